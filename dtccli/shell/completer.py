"""Tab completion, from what the monitor already holds: it never waits on the network."""

from collections.abc import Iterable, Mapping

import click
from prompt_toolkit.completion import CompleteEvent, Completer, Completion
from prompt_toolkit.document import Document

from dtccli.model.distances import TOUCH_PRICES
from dtccli.shell import shortforms
from dtccli.shell.monitor import Monitor
from dtccli.shell.session import BUILT_IN, PER_COMMAND, Session, options_of
from dtccli.ui.text import printable
from dtccli.ui.trading import order_in_words

Choices = dict[str, str]
"""Each word with its description."""


class ShellCompleter(Completer):
    def __init__(self, session: Session, monitor: Monitor) -> None:
        self._session = session
        self._monitor = monitor

    def get_completions(
        self, document: Document, complete_event: CompleteEvent
    ) -> Iterable[Completion]:
        *before, word = document.current_line_before_cursor.rpartition(";")[2].split(" ")
        for choice, description in self._choices(list(filter(None, before)), word).items():
            if choice.lower().startswith(word.lower()) and choice.isprintable():
                text = f'"{choice}"' if " " in choice else choice
                yield Completion(text, -len(word), display_meta=printable(description))

    def _choices(self, before: list[str], word: str) -> Choices:
        commands = self._session.commands
        if not before or before == ["help"]:
            return _summaries(commands) | BUILT_IN
        name, previous = before[0], before[-1]
        if before == ["use"] or previous == "--symbol":
            return self._symbols()
        if before == ["account"] or previous == "--account":
            return dict.fromkeys(self._monitor.accounts, "")
        command = commands.get(name)
        if isinstance(command, click.Group):
            if len(before) == 1:
                return _summaries(command.commands)
            command = command.commands.get(before[1])
        return self._arguments(name, command, before, word) if command else {}

    def _arguments(
        self, name: str, command: click.Command, before: list[str], word: str
    ) -> Choices:
        options = [
            each for each in options_of(command) if each.expose_value or each.name in PER_COMMAND
        ]
        previous = shortforms.WITH_VALUE.get(before[-1], before[-1])
        for option in (each for each in options if previous in each.opts and not each.is_flag):
            if option.name == "order_id":
                return self._orders()
            return dict.fromkeys(
                TOUCH_PRICES if previous == "--limit" else getattr(option.type, "choices", ()), ""
            )
        if word.startswith("-"):
            return {flag: option.help or "" for option in options for flag in option.opts}
        if name == "cancel" or before in (["modify"], ["order"], ["wait"]):
            return self._orders() | ({"all": "every working order"} if before == ["cancel"] else {})
        if before == ["oco"]:
            return dict.fromkeys(("buy", "sell"), "")
        flags = {flag for option in options for flag in option.opts}
        forms = (
            (shortforms.WITH_VALUE | shortforms.ALONE).items() if name in shortforms.SENDING else ()
        )
        keywords = {form: flag for form, flag in forms if flag.split("=")[0] in flags}
        takes_symbol = any("symbol" in (each.name or "") for each in command.params)
        return (self._symbols() if takes_symbol else {}) | keywords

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


def _summaries(commands: Mapping[str, click.Command]) -> Choices:
    return {name: command.get_short_help_str(60) for name, command in commands.items()}
