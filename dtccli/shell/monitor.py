"""What the shell knows without asking: kept fresh in the background, for the prompt to read."""

import contextlib
import threading
from decimal import Decimal
from functools import partial
from typing import Self

from dtccli.client.account.live import Event, Loaded, Refusal
from dtccli.client.account.onesymbol import is_in_symbol
from dtccli.client.account.wire import within
from dtccli.client.market.watch import Watch
from dtccli.client.session.connection import Listener
from dtccli.client.session.waiting import Background
from dtccli.client.symbols import Name
from dtccli.config.recent import recent_symbols
from dtccli.errors import DtcError
from dtccli.model.market import Gap
from dtccli.model.orders import Fill, Order, Position
from dtccli.model.prices import decimal_of
from dtccli.model.roundtrips import open_profit
from dtccli.shell.session import Session
from dtccli.ui.messages import notify
from dtccli.ui.text import counted
from dtccli.ui.trading import fill_in_words, order_in_words, position_in_words


class Monitor(Listener):
    def __init__(self, session: Session) -> None:
        self.accounts: list[str] = []
        self.symbols: dict[str, str] = dict.fromkeys(recent_symbols(), "")
        """Each with its description."""
        self.watch: Watch | None = None
        self._session = session
        self._services = session.services
        self.live = self._services.live_account("", self._on_event, fills=True)
        self._followed = ""
        self._held: list[Order] = []
        session.after_sending = self._tell_held
        self._watching = contextlib.ExitStack()
        self._cleanup = contextlib.ExitStack()

    def __enter__(self) -> Self:
        self._cleanup.enter_context(self._services.connection.reconnecting())
        self._cleanup.enter_context(self._watching)
        self._services.connection.listen(self)
        self._cleanup.callback(self._services.connection.unlisten, self)
        if self._services.connection.logon.capabilities["trading"]:
            self._cleanup.enter_context(self.live)
        threading.Thread(target=self._learn_names, name="dtc-names", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def on_link_down(self, error: DtcError, *, final: bool) -> None:
        if final:
            notify(f"{error}. Not reconnecting; type reconnect to log on again.")

    @property
    def account(self) -> str:
        """The one that an order would go to, if that is known."""
        return self._session.settings.account or (
            self.accounts[0] if len(self.accounts) == 1 else ""
        )

    @property
    def orders(self) -> list[Order]:
        chosen = self._session.settings.account
        return [order for order in self.live.orders.values() if within(chosen, order.account or "")]

    @property
    def positions(self) -> list[Position]:
        chosen, symbol = self._session.settings.account, self._session.settings.symbol
        delimiter = self._services.connection.delimiter
        return [
            each
            for each in self.live.positions.values()
            if each.quantity and within(chosen, each.account or "")
            if not symbol or is_in_symbol(each, Name(symbol), delimiter)
        ]

    @property
    def held_under_other_names(self) -> list[str]:
        """So that a slip in the symbol does not show as flat."""
        typed = Name(self._session.settings.symbol)
        held = (each.symbol for each in self.live.positions.values() if each.quantity)
        return [each for each in held if each != typed.symbol and typed.resembles(Name(each))]

    def open_pnl(self, position: Position) -> Decimal | None:
        ticker = self.watch.tickers.get(position.symbol) if self.watch else None
        if ticker is None or (last := ticker.quote.last) is None:
            return position.open_pnl
        return open_profit(position, decimal_of(last), ticker.instrument.point_value)

    def follow_symbol(self) -> None:
        symbol = self._session.settings.symbol
        if symbol and (self._followed != symbol):
            self._watching.close()
            self.watch = None
            self._followed = symbol
            Background(partial(self._watch, symbol)).wait(
                0.2
            )  # a feed that is down must not hold the prompt
            self.symbols = {symbol: ""} | self.symbols

    def _watch(self, symbol: str) -> None:
        try:
            watch = self._services.watch([symbol], quiet=True)
            if self._followed == symbol:
                self.watch = self._watching.enter_context(watch)
        except DtcError:
            self._followed = ""  # so that it is tried again

    def _learn_names(self) -> None:
        with contextlib.suppress(DtcError):
            self.accounts = [each.account for each in self._services.listings.accounts()]
        with contextlib.suppress(DtcError):
            listed = self._services.symbols.of_exchange(self._session.settings.exchange)
            self.symbols = self.symbols | {each.symbol: each.description or "" for each in listed}

    def _tell_held(self) -> None:
        """A command prints the orders that it touches; what is left over is news."""
        self.live.catch_up()
        held, self._held = self._held, []
        for order in {each.id: each for each in held}.values():
            if order.id not in self._session.reported and (words := self._words(order)):
                notify(words)

    def _on_event(self, event: Event) -> None:
        if isinstance(event, Order) and self._session.is_sending and not self.live.is_loading:
            self._held.append(event)
            return
        if self.live.tried.is_set() and (words := self._words(event)):
            missed = self.live.is_loading and not isinstance(event, Loaded)
            notify(f"meanwhile, {words}" if missed else words)

    def _words(self, event: Event) -> str:
        known, live = self._services.symbols.known, not self.live.is_loading
        if isinstance(event, Gap):
            return ""
        if isinstance(event, Loaded):
            news = counted(event.changes, "change") if event.changes else "nothing changed"
            return f"orders, positions and fills are reloaded: {news}"
        if isinstance(event, Refusal):
            return (
                ""
                if self._session.is_sending
                else f"refused for order {event.order.id}: {event.words}"
            )
        where = f" in {event.account}" * (len(self.accounts) > 1)
        if isinstance(event, Fill):
            order = f", order {event.server_order_id}" * bool(event.server_order_id)
            return f"fill: {fill_in_words(event, known(event.symbol))}{where}{order}"
        if isinstance(event, Position):
            return (
                "" if live else f"position: {position_in_words(event, known(event.symbol))}{where}"
            )
        if live and "filled" in event.status:  # a fill has its own line
            return ""
        why = f" ({event.info})" * bool(event.info and not event.is_working)
        what = order_in_words(event, known(event.symbol))
        return f"{event.status.replace('_', ' ')}: order {event.id}, {what}{where}{why}"
