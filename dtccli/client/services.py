"""The parts of the client that share one connection. `Client` is their public face."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from datetime import datetime
from functools import partial
from typing import TYPE_CHECKING, Self, Unpack

from dtccli import clock
from dtccli.client.market.feed import Feed
from dtccli.client.market.relay import RelayedSymbols, RelayFeed
from dtccli.client.market.watch import RequestedSymbols, SymbolSource, Watch
from dtccli.client.session.connection import Connection
from dtccli.client.session.inprocess import InProcessConnection
from dtccli.client.session.link import Notify
from dtccli.client.session.relay import NO_REQUESTS, RelayConnection
from dtccli.client.session.waiting import TimeLimit, scheduler
from dtccli.client.symbols import Symbols
from dtccli.config.settings import Settings
from dtccli.errors import ReplayEnded, Unsupported
from dtccli.model.instrument import Instrument
from dtccli.model.times import Span

if TYPE_CHECKING:
    from dtccli.client.account.changes import Changes
    from dtccli.client.account.listings import Listings
    from dtccli.client.account.live import LiveAccount, LiveAccountEvent
    from dtccli.client.account.reports import Reports
    from dtccli.client.trading.desk import Desk
    from dtccli.client.trading.executor import Outcome
    from dtccli.model.series import Series, SeriesOptions
    from dtccli.store.tables import Table

_MOST_SLEEPS_AFTER_THE_END = 100


class Services:
    """Owns a connection, and makes the parts that work over it as they are needed.

    It logs on at its first request. Trading and history are imported only when used, so that
    other commands start fast. `make_data` connects to the data profile's server.
    """

    _connection_type = Connection
    began_at: datetime | None = None
    """When the account began, if that is known. Listings then go back so far by default."""

    def __init__(
        self, settings: Settings, notify: Notify, make_data: "Callable[[], Services] | None" = None
    ) -> None:
        self.connection = self._connection_type(settings, notify)
        self.symbols = Symbols(self.connection)
        self._feed = self._make_feed()
        self.cleanup = ExitStack()
        self._listings: Listings | None = None
        self._desk: Desk | None = None
        self._data: Services | None = None
        self._make_data = make_data
        self._account_lock = threading.RLock()
        self._data_lock = threading.Lock()
        self.symbols.on_late_definition = self._feed.on_late_definition

    def _make_feed(self) -> Feed:
        return Feed(self.connection)

    def _make_symbol_source(self, watch: Watch) -> SymbolSource:
        if not self.connection.is_reconnecting:
            self.connection.ensure()
        return RequestedSymbols(watch)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with self.cleanup:
            self.connection.close()

    @property
    def settings(self) -> Settings:
        return self.connection.settings

    @property
    def data(self) -> "Services":
        """The services for market data and history: the data profile's, or else these."""
        if not (self._make_data and self.settings.data_profile):
            return self
        with self._data_lock:
            if self._data is None:
                self._data = self.cleanup.enter_context(self._make_data())
            return self._data

    def relay(self, symbols: Sequence[str]) -> "RelayServices":
        """Make a relay connection to the data's server, for these symbols or else for all."""
        return RelayServices(self.data.settings, self.data.connection.notify, symbols)

    def known(self, symbol: str) -> Instrument:
        """Return the definition that either server has given so far, without asking for it."""
        own = self.symbols.known(symbol)
        return self._data.symbols.known(symbol) if own.is_stub and self._data else own

    def watch(
        self,
        symbols: Sequence[str],
        kinds: Sequence[type] = (),
        *,
        levels: int | None = None,
        reconnect: bool = True,
        quiet: bool = False,
    ) -> Watch:
        """Make a watch of the data's server. `Watch` explains the arguments."""
        data = self.data
        return Watch(
            data._feed,
            data.symbols,
            data._make_symbol_source,
            symbols,
            kinds,
            levels=levels,
            reconnect=reconnect,
            quiet=quiet,
        )

    @property
    def listings(self) -> "Listings":
        from dtccli.client.account.listings import Listings

        with self._account_lock:  # two threads must not each get an account state of their own
            if self._listings is None:
                self._listings = Listings(self.connection, self.symbols)
                self.cleanup.callback(self._listings.close)
            return self._listings

    @property
    def desk(self) -> "Desk":
        from dtccli.client.market.orderquotes import OrderQuotes
        from dtccli.client.trading.desk import Desk

        def data_feed() -> tuple[Feed, Symbols]:
            return self.data._feed, self.data.symbols

        with self._account_lock:
            if self._desk is None:
                quotes = OrderQuotes(self._feed, self.symbols, data_feed)
                self._desk = Desk(self.connection, self.symbols, self.listings, quotes)
            return self._desk

    @property
    def reports(self) -> "Reports":
        from dtccli.client.account.reports import Reports

        return Reports(self.connection, self.symbols, self.listings)

    def live_account(
        self,
        account: str,
        on_event: Callable[["LiveAccountEvent"], None] = lambda event: None,
        *,
        fills: bool = False,
        profits: bool = False,
    ) -> "LiveAccount":
        from dtccli.client.account.live import LiveAccount

        return LiveAccount(
            self.connection,
            self.symbols,
            self.listings,
            account,
            on_event,
            fills=fills,
            profits=profits,
        )

    def changes(
        self, account: str, *, reconnect: bool, fills: bool = False, profits: bool = False
    ) -> "Changes":
        from dtccli.client.account.changes import Changes

        follow = partial(self.live_account, account, fills=fills, profits=profits)
        return Changes(self.connection, follow, reconnect=reconnect)

    def wait_for(self, order_id: str, max_wait: float | None) -> "Outcome":
        """Wait until the order has filled, been cancelled or been rejected."""
        deadline = TimeLimit(max_wait)
        return self.desk.wait(self.reports.find(order_id), deadline)

    def sleep(self, seconds: float) -> bool:
        """Let time pass, and tell whether the market goes on."""
        limit = TimeLimit(seconds)
        while not limit.passed:
            scheduler().wait_for_news(limit.slice, limit.remaining)
        return not scheduler().has_data_ended

    def series(self, symbol: str, interval: Span, **options: "Unpack[SeriesOptions]") -> "Series":
        """Describe the history to download, with defaults for the zone and the range."""
        return self.series_as_asked(symbol, interval, **options).with_default_range()

    def series_as_asked(
        self, symbol: str, interval: Span, **options: "Unpack[SeriesOptions]"
    ) -> "Series":
        """Describe history with no default range, since an update would backfill to that."""
        options["tz"] = options.get("tz") or self.settings.tz
        from dtccli.model.series import make_series

        return make_series(symbol, interval, self.data.settings.server, **options)

    def download(
        self, series: "Series", tail: Sequence["Table"] = (), *, strict: bool = False
    ) -> Iterator["Table"]:
        """Download a series as tables. `Download` explains `tail` and `strict`."""
        from dtccli.client.history.download import Download

        download = Download(self.data.settings, series, self.connection.notify, tail, strict=strict)
        return iter(download)


class ReplayServices(Services):
    """Works with a replay in this process. Use it only with the replay's scheduler in force."""

    _connection_type = InProcessConnection

    def __init__(self, settings: Settings, notify: Notify) -> None:
        from dtccli.client.account.expiry import ExpiryWarning

        super().__init__(settings, notify)
        self.began_at = clock.now().replace(microsecond=0)  # fills are listed in whole seconds
        self._sleeps_after_the_end = 0
        state = self.listings.state
        state.observers.append(ExpiryWarning(state, notify))

    def sleep(self, seconds: float) -> bool:
        """Stop at the end of the data. After that, let a program finish, but not loop for ever."""
        self.connection.ensure()
        if not scheduler().has_data_ended:
            return super().sleep(seconds)
        self._sleeps_after_the_end += 1
        if self._sleeps_after_the_end > _MOST_SLEEPS_AFTER_THE_END:
            raise ReplayEnded("the replay has ended. Leave the loop when `sleep` returns False.")
        scheduler().sleep(seconds)
        return False


class RelayServices(Services):
    """Takes market data as the server pushes it, and requests nothing.

    History still works, since it has a connection of its own, which is no relay.
    """

    _connection_type = RelayConnection
    _feed: RelayFeed

    def __init__(self, settings: Settings, notify: Notify, symbols: Sequence[str]) -> None:
        self._settings = settings
        self._wanted = symbols
        super().__init__(settings, notify)

    def _make_feed(self) -> RelayFeed:
        return RelayFeed(self.connection, self._wanted)

    def _make_symbol_source(self, watch: Watch) -> SymbolSource:
        return RelayedSymbols(self._feed, watch)

    @property
    def settings(self) -> Settings:
        return self._settings

    @property
    def relayed_symbols(self) -> list[str]:
        """The wanted symbols that the server has announced so far."""
        return list(self._feed.tickers)

    @property
    def listings(self) -> "Listings":
        raise Unsupported(NO_REQUESTS)

    def known(self, symbol: str) -> Instrument:
        ticker = self._feed.tickers.get(symbol)
        return ticker.instrument if ticker else Instrument(symbol)
