"""Completes the word that is being typed in the shell.

It never waits on the network: accounts, orders and symbols come from what `Monitor` already holds.
"""

from collections.abc import Iterable, Mapping

import click
from prompt_toolkit.completion import CompleteEvent, Completer, Completion
from prompt_toolkit.document import Document

from dtccli.model.distances import ENTRY, TOUCH_PRICES
from dtccli.shell import shortforms
from dtccli.shell.lines import as_typed
from dtccli.shell.monitor import Monitor
from dtccli.shell.session import BUILT_IN, PER_COMMAND, ShellSession, spelt_out
from dtccli.ui.text import printable
from dtccli.ui.trading import order_in_words

Choices = dict[str, str]
"""Each word with its description."""
_SUMMARY_WIDTH = 60


class ShellCompleter(Completer):
    """Completes commands, flags, short forms, symbols, accounts and order ids."""

    def __init__(self, session: ShellSession, monitor: Monitor) -> None:
        self._session = session
        self._monitor = monitor

    def get_completions(
        self, document: Document, complete_event: CompleteEvent
    ) -> Iterable[Completion]:
        _, _, last_command = document.current_line_before_cursor.rpartition(";")
        *before, word = last_command.split(" ")
        before = [each for each in before if each]
        for choice, description in self._choices(before, word).items():
            is_offered = choice.lower().startswith(word.lower()) and choice.isprintable()
            if is_offered and (text := as_typed(choice)):
                yield Completion(text, -len(word), display_meta=printable(description))

    def _choices(self, before: list[str], word: str) -> Choices:
        """Return what may follow the words `before`. `word` is the one being typed."""
        commands = self._session.commands
        if not before or before == ["help"]:
            return _summaries(commands) | BUILT_IN
        before = spelt_out(before)
        previous = before[-1]
        if before == ["use"] or previous == "--symbol":
            return self._symbols()
        if before == ["account"] or previous == "--account":
            return dict.fromkeys(self._monitor.accounts, "")
        command = commands.get(before[0])
        if isinstance(command, click.Group):
            if len(before) == 1:
                return _summaries(command.commands)
            command = command.commands.get(before[1])
        return self._arguments(command, before, word) if command else {}

    def _arguments(self, command: click.Command, before: list[str], word: str) -> Choices:
        options = _options_of_a_line(command)
        # A short form is a word that stands for a flag, so it takes the same values.
        previous = (shortforms.WITH_VALUE | {"trail": "--trail"}).get(before[-1], before[-1])
        for option in options:
            if previous in option.opts and not option.is_flag:
                return self._values_of(option, command)
        flags = {flag: option.help or "" for option in options for flag in option.opts}
        if word.startswith("-"):
            return flags
        return self._plain_words(command, before, flags)

    def _values_of(self, option: click.Option, command: click.Command) -> Choices:
        if option.name == "order_id":
            return self._orders()
        if "--limit" in option.opts:
            return dict.fromkeys(TOUCH_PRICES, "")
        if "--stop-loss" in option.opts and command.name == "protect":
            return {ENTRY: "break-even"}
        return dict.fromkeys(getattr(option.type, "choices", ()), "")

    def _plain_words(self, command: click.Command, before: list[str], flags: Choices) -> Choices:
        """Return the order ids, sides, symbols or short forms that the command takes next."""
        name = before[0]
        if before == ["cancel"]:
            return self._orders() | {"all": "every working order"}
        if name == "cancel" or before in (["modify"], ["order"], ["wait"]):
            return self._orders()
        if before == ["oco"]:
            return dict.fromkeys(("buy", "sell"), "")
        takes_symbol = any("symbol" in (each.name or "") for each in command.params)
        choices = self._symbols() if takes_symbol else {}
        return choices | shortforms.keywords_of(name, flags)

    def _symbols(self) -> Choices:
        live = self._monitor.live
        traded = [
            *(each.symbol for each in live.orders.values()),
            *(each.symbol for each in live.positions.values()),
        ]
        return dict.fromkeys(traded, "") | self._monitor.symbols

    def _orders(self) -> Choices:
        known = self._session.services.symbols.known
        return {
            order.id: order_in_words(order, known(order.symbol)) for order in self._monitor.orders
        }


def _options_of_a_line(command: click.Command) -> list[click.Option]:
    """Return the command's own options, and the settings that one line may change."""
    options = shortforms.options_of(command)
    return [each for each in options if each.expose_value or each.name in PER_COMMAND]


def _summaries(commands: Mapping[str, click.Command]) -> Choices:
    return {name: command.get_short_help_str(_SUMMARY_WIDTH) for name, command in commands.items()}
