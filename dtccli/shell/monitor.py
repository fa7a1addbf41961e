"""What the shell knows without asking: kept fresh in the background, for the prompt to read."""

import contextlib
import threading
from decimal import Decimal
from functools import partial
from typing import Self

from dtccli.client.account.live import LiveAccountEvent, Loaded, Refusal
from dtccli.client.account.onesymbol import is_in_symbol
from dtccli.client.account.wire import within
from dtccli.client.market.watch import Watch
from dtccli.client.session.connection import Listener
from dtccli.client.session.waiting import Background
from dtccli.client.symbols import Name
from dtccli.config.recent import recent_symbols
from dtccli.errors import DtcError
from dtccli.model.orders import Fill, Order, Position
from dtccli.model.prices import decimal_of
from dtccli.model.roundtrips import open_profit
from dtccli.shell.session import ShellSession
from dtccli.ui.messages import notify
from dtccli.ui.text import counted
from dtccli.ui.trading import fill_in_words, order_in_words, position_in_words

_WATCH_WAIT = 0.2  # seconds; a feed that is down must not hold the prompt


class Monitor(Listener):
    """Follows the account and the symbol in use, and announces fills and changes of orders."""

    def __init__(self, session: ShellSession) -> None:
        self.accounts: list[str] = []
        self.symbols: dict[str, str] = dict.fromkeys(recent_symbols(), "")
        """Each with its description."""
        self.watch: Watch | None = None
        self._session = session
        self._services = session.services
        self.live = self._services.live_account("", self._on_event, fills=True)
        self._followed = ""
        self._held: list[Order] = []
        """The order changes that came while a command was sending."""
        session.after_sending = self._announce_held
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
        """Return the account that an order would go to, or "" if that is not known."""
        if self._session.settings.account:
            return self._session.settings.account
        return self.accounts[0] if len(self.accounts) == 1 else ""

    @property
    def orders(self) -> list[Order]:
        """Return the working orders of the account in use."""
        chosen = self._session.settings.account
        return [order for order in self.live.orders.values() if within(chosen, order.account or "")]

    @property
    def positions(self) -> list[Position]:
        """Return the open positions of the account in use, and of the symbol if one is in use."""
        account = self._session.settings.account
        return [
            each
            for each in self.live.positions.values()
            if each.quantity and within(account, each.account or "") and self._is_in_use(each)
        ]

    def _is_in_use(self, position: Position) -> bool:
        symbol = self._session.settings.symbol
        if not symbol:
            return True
        return is_in_symbol(position, Name(symbol), self._services.connection.delimiter)

    @property
    def awaits_position(self) -> bool:
        """Whether the fills have opened a position that the server does not show yet."""
        settings = self._session.settings
        state = self._services.desk.state
        name = Name(settings.symbol) if settings.symbol else None
        with state.changed:
            positions = state.positions(settings.account, name)
            return any(each.expected and not each.reported for each in positions)

    @property
    def held_under_other_names(self) -> list[str]:
        """Return the held symbols that resemble the one in use, so that a slip is not "flat"."""
        typed = Name(self._session.settings.symbol)
        held = (each.symbol for each in self.live.positions.values() if each.quantity)
        return [each for each in held if each != typed.symbol and typed.resembles(Name(each))]

    def open_pnl(self, position: Position) -> Decimal | None:
        """Return the profit at the last trade if the symbol is watched, or else the server's."""
        ticker = self.watch.tickers.get(position.symbol) if self.watch else None
        last = ticker.quote.last if ticker else None
        if ticker is None or last is None:
            return position.open_pnl
        return open_profit(position, decimal_of(last), ticker.instrument.point_value)

    def follow_symbol(self) -> None:
        """Start to watch the symbol in use, if it has changed."""
        symbol = self._session.settings.symbol
        if not symbol or symbol == self._followed:
            return
        self._watching.close()
        self.watch = None
        self._followed = symbol
        Background(partial(self._watch, symbol)).wait(_WATCH_WAIT)
        self.symbols = {symbol: ""} | self.symbols

    def _watch(self, symbol: str) -> None:
        try:
            watch = self._services.watch([symbol], quiet=True)
            if self._followed == symbol:
                self.watch = self._watching.enter_context(watch)
        except DtcError:
            self._followed = ""  # so that it is tried again

    def _learn_names(self) -> None:
        """Fetch the accounts and the symbols for tab completion, if the server lists them."""
        with contextlib.suppress(DtcError):
            self.accounts = [each.account for each in self._services.listings.accounts()]
        with contextlib.suppress(DtcError):
            listed = self._services.symbols.of_exchange(self._session.settings.exchange)
            self.symbols = self.symbols | {each.symbol: each.description or "" for each in listed}

    def _announce_held(self) -> None:
        """Announce the orders that changed during a command, unless it printed them itself."""
        self.live.catch_up()
        held, self._held = self._held, []
        latest = {order.id: order for order in held}
        for order in latest.values():
            if order.id not in self._session.reported and (news := self._news_of(order)):
                notify(news)

    def _on_event(self, event: LiveAccountEvent) -> None:
        if isinstance(event, Order) and self._session.is_sending and not self.live.is_loading:
            self._held.append(event)
            return
        if not self.live.tried.is_set():  # the first load is no news
            return
        news = self._news_of(event)
        if news:
            was_missed = self.live.is_loading and not isinstance(event, Loaded)
            notify(f"meanwhile, {news}" if was_missed else news)

    def _news_of(self, event: LiveAccountEvent) -> str:
        """Return the line that announces an event, or "" if it needs none."""
        if isinstance(event, Loaded):
            changes = counted(event.changes, "change") if event.changes else "nothing changed"
            return f"orders, positions and fills are reloaded: {changes}"
        if isinstance(event, Refusal) and not self._session.is_sending:
            return f"refused for order {event.order.id}: {event.words}"
        if isinstance(event, Fill):
            return self._fill_news(event)
        if isinstance(event, Order):
            return self._order_news(event)
        if isinstance(event, Position) and self.live.is_loading:  # otherwise a fill has told of it
            position = position_in_words(event, self._services.symbols.known(event.symbol))
            return f"position: {position}{self._in_account(event.account)}"
        return ""

    def _fill_news(self, fill: Fill) -> str:
        words = fill_in_words(fill, self._services.symbols.known(fill.symbol))
        news = f"fill: {words}{self._in_account(fill.account)}"
        if fill.server_order_id:
            news += f", order {fill.server_order_id}"
        return news

    def _order_news(self, order: Order) -> str:
        if "filled" in order.status and not self.live.is_loading:  # a fill has its own line
            return ""
        if self._session.trails.is_moving(order):
            return ""
        status = order.status.replace("_", " ")
        words = order_in_words(order, self._services.symbols.known(order.symbol))
        news = f"{status}: order {order.id}, {words}{self._in_account(order.account)}"
        if order.info and not order.is_working:
            news += f" ({order.info})"
        return news

    def _in_account(self, account: str | None) -> str:
        """Name the account, but only where there are several."""
        return f" in {account}" if len(self.accounts) > 1 else ""
