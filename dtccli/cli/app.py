"""What one command line runs with: its settings, its client and its output."""

import re
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import click

from dtccli.config.commandline import command_line
from dtccli.config.settings import Settings
from dtccli.errors import InvalidInput, OrderNotSent
from dtccli.ui.messages import is_consent, notify, question_text, timed_in_logs, write_line
from dtccli.ui.terminal import is_terminal

if TYPE_CHECKING:
    from dtccli.client.client import Client
    from dtccli.client.services import RelayServices, Services
    from dtccli.client.trading.trail import Trail
    from dtccli.model.orders import Order
    from dtccli.ui.output import Output

DEMO_NOTICE = "demo: simulated market and account; nothing here is real"
_COMMA_LIST = r"[\w./-]+,([\w./-]+,?)*"


class App:
    """The surroundings of one command. Each part is made when the command first asks for it.

    `flags` holds the settings flags as typed, and `cleanup` is closed when the command ends.
    The shell runs each of its lines with a subclass, which shares the shell's connection.
    """

    is_dry_run = False

    def __init__(self) -> None:
        self.flags: dict[str, Any] = {}
        self.cleanup = ExitStack()
        self._symbols_used: list[str] = []
        self._contracts: dict[str, str] = {}

    @cached_property
    def settings(self) -> Settings:
        from dtccli.config.zones import parse_zone, show_times_in

        settings = self.resolve()
        show_times_in(parse_zone(settings.tz))
        return settings

    def resolve(self) -> Settings:
        """Work out the settings from the flags, the environment and the profile."""
        from dtccli.config.resolve import resolve_settings

        return resolve_settings(self.flags)

    @cached_property
    def services(self) -> "Services":
        from dtccli.api import make_services

        if self.settings.demo:
            notify(DEMO_NOTICE)
        ask = self.ask_password if is_terminal(sys.stdin) else None
        return self.cleanup.enter_context(make_services(self.settings, notify, ask))

    @property
    def client(self) -> "Client":
        from dtccli.client.client import Client

        return Client(self.services)

    @property
    def output(self) -> "Output":
        from dtccli.ui.output import Output

        return Output(self.settings.format, lambda symbol: self.services.known(symbol))

    @property
    def shows_screens(self) -> bool:
        """Tell whether live data is drawn as a screen, and not printed line by line."""
        return self.settings.format == "table" and is_terminal(sys.stdout)

    @property
    def stream_output(self) -> "Output":
        """Return the output for live lines: JSON lines, unless a format was chosen."""
        output = self.output
        if "format" not in self.settings.sources:
            output.form = "jsonl"
        return output

    def symbol(self, given: str | None) -> str:
        """Check and return the symbol that was typed, or else the default symbol."""
        return self.symbols(given)[0]

    def symbols(self, *given: str | None) -> list[str]:
        """Return the typed symbols or else the default one, with ES.front as its contract."""
        return [self.contract(symbol) for symbol in self.typed_symbols(*given)]

    def contract(self, symbol: str) -> str:
        """Turn a name such as ES.front into its contract. Only that needs the server."""
        from dtccli.client.symbols.months import relative_name

        if relative_name(symbol) and symbol not in self._contracts:
            self._contracts[symbol] = self.services.symbols.contract(symbol)
        return self._contracts.get(symbol, symbol)

    def typed_symbols(self, *given: str | None) -> list[str]:
        """Check and return the symbols that were typed, or else the default symbol."""
        typed = [symbol for symbol in given if symbol is not None]
        symbols = typed or [self.settings.symbol]
        if any(not symbol.strip() for symbol in typed):
            raise InvalidInput("the symbol is empty")
        if not all(symbols):
            raise InvalidInput("name a symbol, or set a default with DTC_SYMBOL or in the profile")
        if any(re.fullmatch(_COMMA_LIST, symbol) for symbol in symbols):
            apart = " ".join(symbols).replace(",", " ").split()
            line = command_line(click.get_current_context().info_name or "", *apart)
            raise InvalidInput(f"symbols are separated by spaces: `{line}`")
        self._symbols_used += symbols
        return symbols

    def live_symbols(self, *given: str, relay: bool) -> list[str]:
        """Return the symbols to follow. With `relay` there may be none, which stands for all."""
        if relay and not given:
            return []
        return self.symbols(*given)

    def use_relay(self, symbols: Sequence[str]) -> "RelayServices":
        """Use a relay connection for the rest of this command. The shell's own is untouched."""
        relay = self.cleanup.enter_context(self.services.relay(symbols))
        self.services = relay
        return relay

    def remember_symbols(self) -> None:
        """Keep the symbols that this command used, for tab completion."""
        if self._symbols_used:
            from dtccli.config.recent import remember_symbols

            remember_symbols(self._symbols_used)

    def note_reported(self, orders: Sequence["Order"]) -> None:
        """Note that these orders were printed. The shell would otherwise announce them again."""

    def run_trail(self, trail: "Trail", duration: float | None) -> None:
        """Run a trail to its end. Ctrl-C is an ordinary way to end it."""
        sys.stdout.flush()
        with timed_in_logs():
            notify(f"trailing {trail}. Ctrl-C ends that, and leaves the stop where it is.")
            trail.start(duration)
            with suppress(KeyboardInterrupt):
                trail.wait()
            notify(trail.wait())

    def approves(self, yes_flag: bool, word: str | None) -> bool:
        """Tell whether an order may go without the question. `word` is as for `confirm`."""
        return yes_flag

    def confirm(self, preview: str, question: str, word: str | None) -> bool:
        """Show the preview and ask. `word`, if given, must be typed in place of a yes."""
        if not (is_terminal(sys.stdin) and is_terminal(sys.stderr)):
            raise OrderNotSent("not sent: there is no terminal to ask on. Add --yes to send it.")
        write_line(preview)
        sys.stderr.write(question_text(question, word))
        sys.stderr.flush()
        return is_consent(sys.stdin.readline(), word)

    def ask_password(self) -> str:
        prompt = f"Password for {self.settings.user} at {self.settings.host}"
        return str(click.prompt(prompt, "", hide_input=True, show_default=False, err=True))


pass_app: Callable[[Callable[..., object]], Callable[..., object]] = click.make_pass_decorator(App)
