"""What one command line runs with: its settings, its client and its output."""

import re
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import TYPE_CHECKING, Any

import click

from dtccli.config.settings import Settings
from dtccli.errors import InvalidInput, OrderNotSent
from dtccli.ui.messages import is_consent, notify, question_text, write_line
from dtccli.ui.terminal import is_terminal

if TYPE_CHECKING:
    from dtccli.client.client import Client
    from dtccli.client.services import RelayServices, Services
    from dtccli.model.orders import Order
    from dtccli.ui.output import Output

DEMO_NOTICE = "demo: simulated market and account; nothing here is real"


class App:
    is_dry_run = False

    def __init__(self) -> None:
        self.flags: dict[str, Any] = {}
        self.cleanup = ExitStack()
        self._symbols_used: list[str] = []

    @cached_property
    def settings(self) -> Settings:
        from dtccli.config.zones import parse_zone, show_times_in

        settings = self.resolve()
        show_times_in(parse_zone(settings.tz))
        return settings

    def resolve(self) -> Settings:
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
        return self.settings.format == "table" and is_terminal(sys.stdout)

    @property
    def stream_output(self) -> "Output":
        """For live data that is not going to a screen: JSON lines, unless a format was chosen."""
        output = self.output
        output.form = output.form if "format" in self.settings.sources else "jsonl"
        return output

    def symbols(self, *given: str | None) -> list[str]:
        symbols = [symbol for symbol in given if symbol is not None] or [self.settings.symbol]
        if any(symbol is not None and not symbol.strip() for symbol in given):
            raise InvalidInput("the symbol is empty")
        if not all(symbols):
            raise InvalidInput("name a symbol, or set a default with DTC_SYMBOL or in the profile")
        if any(re.fullmatch(r"[\w./-]+,([\w./-]+,?)*", symbol) for symbol in symbols):
            apart = " ".join(symbols).replace(",", " ").split()
            name = click.get_current_context().info_name
            raise InvalidInput(f"symbols are separated by spaces: `dtc {name} {' '.join(apart)}`")
        self._symbols_used += symbols
        return symbols

    def live_symbols(self, *given: str | None, relay: bool) -> list[str]:
        """With `relay`, none given stays none, which stands for all that the server relays."""
        return [] if relay and set(given) <= {None} else self.symbols(*given)

    def use_relay(self, symbols: Sequence[str]) -> "RelayServices":
        """For the rest of the command, its connection is a relay. The shell's own is untouched."""
        self.services = relay = self.cleanup.enter_context(self.services.relay(symbols))
        return relay

    def remember_symbols(self) -> None:
        if self._symbols_used:
            from dtccli.config.recent import remember_symbols

            remember_symbols(self._symbols_used)

    def note_reported(self, orders: Sequence["Order"]) -> None:
        """For the shell, which would otherwise tell of them again."""

    def approves(self, yes_flag: bool, word: str | None) -> bool:
        """Whether an order may go without the question."""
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
