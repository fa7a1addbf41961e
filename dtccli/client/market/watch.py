"""Watching symbols: their live state for a screen, and their updates for a stream."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from copy import copy
from typing import Self

from dtccli.client.market.backlog import Backlog
from dtccli.client.market.feed import Feed
from dtccli.client.market.ticker import Event, Ticker
from dtccli.client.session.waiting import SLICE, Deadline
from dtccli.client.symbols import Symbols
from dtccli.errors import DtcError, LinkError, NoAnswer
from dtccli.model.instrument import Instrument
from dtccli.model.market import BookChange, Depth, Gap, Quote
from dtccli.model.traderun import TradeRun

_PRICE_WAIT = 2.0


class Watch:
    """Subscribes on entry and unsubscribes on exit.

    `kinds` are the event classes to queue; gaps always are. `levels` asks for depth, 0 for all.
    With `reconnect`, a lost link is a gap and not an error. `patience` shortens the wait for
    first data, and `quiet` leaves out warnings and suggestions.
    """

    def __init__(
        self,
        feed: Feed,
        definitions: Symbols,
        symbols: Sequence[str],
        kinds: Sequence[type] = (),
        *,
        levels: int | None = None,
        reconnect: bool = True,
        patience: float | None = None,
        quiet: bool = False,
    ) -> None:
        self.feed = feed
        self.symbols = list(dict.fromkeys(symbols))
        self.tickers: dict[str, Ticker] = {}
        self.backlog = Backlog(levels or None)
        self._definitions = definitions
        self._connection = connection = feed.connection
        self._kinds: tuple[type, ...] = (*kinds, Gap)
        self._needs_depth = levels is not None
        self._needs_quotes = not self._needs_depth or BookChange in kinds
        self._levels = levels
        self._reconnect = reconnect
        self._patience = min(patience or connection.settings.timeout, connection.settings.timeout)
        self._quiet = quiet
        self._due: dict[str, Deadline] = {}
        self._explained: dict[str, tuple[DtcError | None, DtcError]] = {}
        self._warned: set[str] = set()
        self._unavailable: set[str] = set()
        self._setup_error: DtcError | None = None
        self._closed = threading.Event()
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as on_failure:
            self._cleanup.enter_context(self._connection.reconnecting(self._reconnect))
            self.feed.after_batch.append(self.backlog.publish)
            on_failure.push(self)
            self._start()
            on_failure.pop_all()
        return self

    def _start(self) -> None:
        self._connection.logon.require("market_depth" if self._needs_depth else "market_data")
        self._follow_the_touch()
        threading.Thread(target=self._subscribe_all, name="dtc-subscribe", daemon=True).start()

    def _follow_the_touch(self) -> None:
        """Some servers give the best bid and ask only through the book."""
        capabilities = self._connection.logon.capabilities
        depth_has_touch = capabilities["depth_updates_best_bid_and_ask"]
        if self._levels is None and depth_has_touch and capabilities["market_depth"]:
            self._levels = 0

    def __exit__(self, *_: object) -> None:
        self.feed.after_batch.remove(self.backlog.publish)
        self._cleanup.close()
        with self.feed.lock:
            self._closed.set()
            for ticker in self.tickers.values():
                for kind in self._kinds:
                    ticker.sinks[kind].remove(self.backlog)
                self.feed.release(ticker, self._levels)

    def __iter__(self) -> Iterator[Event]:
        while True:
            yield from self.poll(SLICE)

    def poll(self, wait: float) -> list[Event]:
        """The events so far. Raises once they are used up and no more can come."""
        return _singly(self.poll_runs(wait))

    def allow_runs(self) -> None:
        """Until exit, a burst of trades may be queued as one `TradeRun`.

        Its quotes have only the touch, so this is not for those who want the rest of each.
        """
        self.backlog.takes_runs = True
        self._cleanup.enter_context(self.feed.reading_runs())

    def poll_runs(self, wait: float) -> list[Event | TradeRun]:
        """`poll`, with runs left whole."""
        finished = self._fatal_error()
        events = self.backlog.take(0 if finished else wait)
        if finished and not events:
            raise finished
        self._warn()
        return events

    def finish(self) -> list[Event]:
        """Everything still queued, with any gap that is still open closed now."""
        with self.feed.lock:
            for ticker in self.tickers.values():
                ticker.close_gap()
                for kind in self._kinds:
                    ticker.sinks[kind].remove(self.backlog)
            self._kinds = ()
        batches = iter(lambda: self.backlog.take(0), [])
        return [event for batch in batches for event in _singly(batch)]

    def has_data(self, symbol: str) -> bool:
        ticker = self.tickers.get(symbol)
        return ticker is not None and (ticker.has_book if self._needs_depth else ticker.has_quote)

    def failure(self, symbol: str) -> DtcError | None:
        """Why the symbol gives nothing. It may ask the server, so hold no lock."""
        ticker = self.tickers.get(symbol)
        if ticker is None:
            return None
        refusal = self._refusal(ticker)
        if not refusal and (ticker.heard_at or not self._due[symbol].passed):
            return None
        if not refusal and not self._connection.is_up:
            return None
        if symbol not in self._explained or self._explained[symbol][0] is not refusal:
            self._explained[symbol] = refusal, self._explain(ticker, refusal)
        return self._explained[symbol][1]

    def require_data(self, seconds: float) -> None:
        """For the end of a watch that lasted this long."""
        if not any(ticker.heard_at for ticker in self.tickers.values()):
            raise NoAnswer(f"no data came within {seconds:g} s")

    def report_missing(self) -> None:
        """For the end of a watch: tell of the symbols that the server never announced."""

    def _refusal(self, ticker: Ticker) -> DtcError | None:
        refusal = ticker.quote_error if self._needs_quotes else None
        return refusal or (ticker.depth_error if self._needs_depth else None)

    def _explain(self, ticker: Ticker, refusal: DtcError | None) -> DtcError:
        error = refusal or NoAnswer(f"no data for {ticker.symbol} within {self._patience:g} s")
        if self._quiet or (refusal and not ticker.instrument.is_stub):
            return error
        hint = self._definitions.suggestion(ticker.symbol)
        if not (hint or refusal) and ticker.instrument.is_stub:
            hint = self._definitions.exchange_hint()
        return type(error)(f"{str(error).rstrip('.')}.{hint}") if hint else error

    def _fatal_error(self) -> DtcError | None:
        if failure := self._connection.lasting_failure(reconnect=self._reconnect):
            return failure
        failures = [self.failure(symbol) for symbol in self.symbols]
        return self._setup_error or (failures[-1] if all(failures) else None)

    def _warn(self) -> None:
        if self._quiet:
            return
        connection = self._connection
        for symbol in self.symbols:
            ticker = self.tickers.get(symbol)
            if ticker is None or ticker.available:
                self._unavailable.discard(symbol)
            elif self.feed.available and symbol not in self._unavailable:
                self._unavailable.add(symbol)
                connection.notify(f"the server's feed for {symbol} is unavailable")
            if symbol in self._warned:
                continue
            if (error := self.failure(symbol)) and len(self.symbols) > 1:
                self._warned.add(symbol)
                connection.notify(str(error))
            elif ticker and ticker.instrument.is_stub and self.has_data(symbol):
                self._warned.add(symbol)
                connection.notify(self._unscaled_warning(symbol))

    def _unscaled_warning(self, symbol: str) -> str:
        why, hint = self._definitions.no_definition(symbol), self._definitions.suggestion(symbol)
        return f"{why} Prices are as sent, and may be unscaled.{hint}"

    def _subscribe_all(self) -> None:
        while not self._closed.is_set():
            missing = [symbol for symbol in self.symbols if symbol not in self.tickers]
            try:
                for instrument in self._definitions.define_all(missing):
                    if not self._subscribe(instrument):
                        break
                return
            except DtcError as error:
                recovering = self._connection.is_up or self._connection.is_reconnecting
                if not (isinstance(error, LinkError) and recovering):
                    self._setup_error = error
                    return
            self._closed.wait(SLICE)

    def _subscribe(self, instrument: Instrument) -> bool:
        with self.feed.lock:
            if self._closed.is_set():
                return False
            ticker = self.feed.acquire(instrument, self._levels)
            self._due[instrument.symbol] = Deadline(self._patience)
            self.tickers[instrument.symbol] = ticker
            for kind in self._kinds:
                ticker.sinks[kind].append(self.backlog)
            # Someone else may have subscribed first, and no snapshot will come again.
            if Quote in self._kinds and ticker.has_quote and not ticker.in_gap:
                self.backlog.offer(copy(ticker.quote))
            if Depth in self._kinds and ticker.has_book and not ticker.in_gap:
                self.backlog.offer(ticker.depth(self.backlog.levels))
        return True

    def first(self, wanted: Callable[[Event], bool]) -> Event:
        deadline = Deadline(self._patience)
        while not deadline.passed:
            for event in self.poll(deadline.slice):
                if not isinstance(event, Gap) and wanted(event):
                    return event
        raise NoAnswer(f"nothing came for {', '.join(self.symbols)} within {self._patience:g} s")

    def first_of_each(self) -> dict[str, Event | DtcError]:
        """Each symbol's first event, or why it has none.

        Some servers send an empty snapshot and the prices just after, so such a quote waits a bit.
        """
        found: dict[str, Event | DtcError] = {}
        blank: dict[str, Quote] = {}
        grace: dict[str, Deadline] = {}
        overall: Deadline | None = None
        while len(found) < len(self.symbols):
            link_failure = self._setup_error or self._connection.failure
            events = _singly(self.backlog.take(0 if link_failure else SLICE))
            for event in events:
                if isinstance(event, Quote) and {event.bid, event.ask, event.last} == {None}:
                    blank[event.symbol] = event
                    grace.setdefault(event.symbol, Deadline(min(_PRICE_WAIT, self._patience / 4)))
                elif not isinstance(event, Gap):
                    found.setdefault(event.symbol, event)
            if link_failure and not events:
                raise link_failure
            if overall is None and len(self.tickers) == len(self.symbols):
                overall = Deadline(self._patience)
            for symbol in self.symbols:
                if symbol not in found and (error := self.failure(symbol)):
                    found[symbol] = error
                elif symbol in blank:
                    if grace[symbol].passed:
                        found.setdefault(symbol, blank[symbol])
                elif symbol not in found and overall and overall.passed:
                    found[symbol] = self._explain(self.tickers[symbol], None)
        self._warned.update(name for name, item in found.items() if isinstance(item, DtcError))
        self._warn()
        return {symbol: found[symbol] for symbol in self.symbols}


def _singly(queued: list[Event | TradeRun]) -> list[Event]:
    events: list[Event] = []
    for each in queued:
        if isinstance(each, TradeRun):
            events += each.events()
        else:
            events.append(each)
    return events
