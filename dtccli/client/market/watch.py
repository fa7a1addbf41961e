"""Watching symbols: their live state for a screen, and their updates for a stream.

A `Watch` holds the tickers and queues their events. Its `SymbolSource` brings the symbols and
explains the missing ones: `RequestedSymbols` asks the server for each by name, and
`relay.RelayedSymbols` takes those that a server announces.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from copy import copy
from functools import partial
from typing import Self

from dtccli.client.market.backlog import Backlog
from dtccli.client.market.feed import ALL_LEVELS, Feed
from dtccli.client.market.ticker import MarketEvent, Ticker
from dtccli.client.session.waiting import SLICE, Background, Deadline, scheduler
from dtccli.client.symbols import Symbols
from dtccli.errors import DtcError, LinkError, NoAnswer
from dtccli.model.instrument import Instrument
from dtccli.model.market import BookChange, Depth, Gap, Quote
from dtccli.model.replay import is_replay
from dtccli.model.updates import Updates

_PRICE_WAIT = 2.0
"""The most seconds that a quote with no prices waits for a better one."""

FirstEvents = dict[str, MarketEvent | DtcError]
"""Each symbol's first event, or why it has none."""


class Watch:
    """Follows some symbols, subscribing on entry and unsubscribing on exit.

    `kinds` are the event classes to queue; gaps always are. `levels` asks for depth, 0 for all.
    With `reconnect`, a lost link is a gap and not an error. `quiet` leaves out warnings and
    suggestions.
    """

    def __init__(
        self,
        feed: Feed,
        definitions: Symbols,
        make_source: Callable[["Watch"], "SymbolSource"],
        symbols: Sequence[str],
        kinds: Sequence[type] = (),
        *,
        levels: int | None = None,
        reconnect: bool = True,
        quiet: bool = False,
    ) -> None:
        self.feed = feed
        self.definitions = definitions
        self.symbols = list(dict.fromkeys(symbols))
        self.tickers: dict[str, Ticker] = {}
        self.backlog = Backlog(levels or None)
        self.needs_depth = levels is not None
        self.is_quiet = quiet
        self.patience = feed.connection.settings.timeout
        """The seconds that a symbol has to give its first data."""
        self.warned: set[str] = set()
        """The symbols whose failure, or lack of a scale, the user has been told of."""
        self.closed = scheduler().new_event()
        self._connection = feed.connection
        self._kinds: tuple[type, ...] = (*kinds, Gap)
        self._needs_quotes = not self.needs_depth or BookChange in kinds
        self._levels = levels
        self._reconnect = reconnect
        self._data_due: dict[str, Deadline] = {}
        self._unavailable: set[str] = set()
        self._explanations: dict[str, Background[DtcError | None]] = {}
        self._cleanup = ExitStack()
        self._source = make_source(self)

    def __enter__(self) -> Self:
        with ExitStack() as on_failure:
            self._cleanup.enter_context(self._connection.reconnecting(self._reconnect))
            self.feed.after_batch.append(self.backlog.publish)
            on_failure.push(self)
            self._cleanup.callback(self._source.stop)
            self._source.start()
            on_failure.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self.feed.after_batch.remove(self.backlog.publish)
        self._cleanup.close()
        with self.feed.lock:
            self.closed.set()
            for ticker in self.tickers.values():
                self._stop_queueing(ticker)
                self.feed.release(ticker, self._levels)

    # Reading events

    def __iter__(self) -> Iterator[MarketEvent]:
        while True:
            yield from self.poll(SLICE)

    def poll(self, wait: float) -> list[MarketEvent]:
        """Return the events so far. Raise once they are used up and no more can come."""
        return singly(self.poll_columns(wait))

    def allow_columns(self) -> None:
        """Let the events of a burst be queued as one `Updates`, until exit.

        Its quotes have only the best bid and ask, so this is not for those who want more.
        """
        self.backlog.takes_columns = True
        self._cleanup.enter_context(self.feed.reading_columns())

    def poll_columns(self, wait: float) -> list[MarketEvent | Updates]:
        """Do as `poll` does, but leave each `Updates` whole."""
        fatal_error = self._fatal_error()
        events = self.backlog.take(0 if fatal_error else wait)
        if fatal_error and not events:
            raise fatal_error
        self._warn()
        return events

    def finish(self) -> list[MarketEvent]:
        """Stop queueing, close any open gap, and return everything that is still queued."""
        return singly(self.finish_columns())

    def finish_columns(self) -> list[MarketEvent | Updates]:
        """Do as `finish` does, but leave each `Updates` whole."""
        self._source.stop()
        with self.feed.lock:
            for ticker in self.tickers.values():
                ticker.close_gap()
                self._stop_queueing(ticker)
            self._kinds = ()
        events: list[MarketEvent | Updates] = []
        while batch := self.backlog.take(0):
            events += batch
        return events

    def first(self, wanted: Callable[[MarketEvent], bool]) -> MarketEvent:
        """Wait for the first wanted event of any symbol, and return it."""
        try:
            return self._wait_for(wanted)
        except NoAnswer as error:
            if self.feed.is_relay:  # a symbol that is not relayed says more than the silence
                raise self._fatal_error() or error from None
            raise

    def _wait_for(self, wanted: Callable[[MarketEvent], bool]) -> MarketEvent:
        deadline = Deadline(self.patience)
        while not deadline.passed:
            for event in self.poll(deadline.slice):
                if not isinstance(event, Gap) and wanted(event):
                    return event
        raise NoAnswer(f"nothing came for {', '.join(self.symbols)} within {self.patience:g} s")

    def first_of_each(self) -> FirstEvents:
        """Wait for each symbol's first event, and return them, or why a symbol has none."""
        self._source.wait_for_symbols()
        found = _FirstEventWait(self, self._source).run()
        self.warned.update(symbol for symbol in found if isinstance(found[symbol], DtcError))
        self._warn_of_symbols()  # not of lapses: a silent symbol is among the failures already
        return self._source.without_optional_failures(found)

    def has_ended(self, symbol: str) -> bool:
        """Tell whether a replay has played all of the symbol's data. Some may still be queued."""
        ticker = self.tickers.get(symbol)
        is_closed = ticker is not None and ticker.trading_status == "close"
        return is_closed and is_replay(self._connection.settings.server)

    def is_played_out(self) -> bool:
        """Tell whether a replay has ended for every symbol, and all its events have been taken."""
        have_ended = all(self.has_ended(each) and self.has_data(each) for each in self.symbols)
        if not (self.symbols and have_ended and self.backlog.is_empty):
            return False
        with self.feed.lock:  # the message that told of the end may still be queueing its events
            return self.backlog.is_empty

    # What has failed

    def has_data(self, symbol: str) -> bool:
        ticker = self.tickers.get(symbol)
        if ticker is None:
            return False
        return ticker.has_book if self.needs_depth else ticker.has_quote

    def failure(self, symbol: str) -> DtcError | None:
        """Return why the symbol gives nothing. This may ask the server, so hold no lock."""
        return self._source.failure(symbol)

    def shortfall(self) -> list[DtcError]:
        """Return why each symbol that gave nothing did so. Call it at the end of a watch."""
        return self._source.shortfall()

    def require_data(self, seconds: float) -> None:
        """Raise if no data came at all. Call it at the end of a watch that lasted `seconds`."""
        self._source.require_symbols(seconds)
        if not any(ticker.heard_at for ticker in self.tickers.values()):
            raise NoAnswer(f"no data came within {seconds:g} s")

    def report_missing(self) -> None:
        """Warn of the symbols that the server never announced. Call it at the end of a watch."""
        self._source.report_missing()

    def _fatal_error(self) -> DtcError | None:
        link_failure = self._connection.lasting_failure(reconnect=self._reconnect)
        return link_failure or self._source.fatal_error()

    def _warn(self) -> None:
        self._warn_of_symbols()
        if not self.is_quiet:
            self._source.warn_of_lapses()

    def _warn_of_symbols(self) -> None:
        if self.is_quiet:
            return
        for symbol in self.symbols:
            self._warn_if_unavailable(symbol)
            if symbol not in self.warned and (warning := self._warning_for(symbol)):
                self.warned.add(symbol)
                self._connection.notify(warning)

    def _warn_if_unavailable(self, symbol: str) -> None:
        ticker = self.tickers.get(symbol)
        if ticker is None or ticker.available:
            self._unavailable.discard(symbol)
        elif self.feed.available and symbol not in self._unavailable:
            self._unavailable.add(symbol)
            self._connection.notify(f"the server's feed for {symbol} is unavailable")

    def _warning_for(self, symbol: str) -> str | None:
        ticker = self.tickers.get(symbol)
        # The failure of a sole symbol is raised instead.
        if len(self.symbols) > 1 and self._source.has_failed(symbol):
            error = self._failure_once_explained(symbol)
            return str(error) if error else None
        if ticker and ticker.instrument.is_stub and self.has_data(symbol):
            return self._source.unscaled_warning(symbol)
        return None

    def _failure_once_explained(self, symbol: str) -> DtcError | None:
        """Return why the symbol has failed, or None while the server is being asked about it.

        The other symbols' events must not wait for an answer that may never come.
        """
        if symbol not in self._explanations:
            self._explanations[symbol] = Background(partial(self.failure, symbol))
            self._explanations[symbol].wait(SLICE)
        if not self._explanations[symbol].wait(0):
            return None
        return self._explanations.pop(symbol).result()

    # For the source

    def add_depth_if_quotes_need_it(self) -> None:
        """Ask for depth too, if the server gives the best bid and ask only through the book."""
        if self._levels is None and self.feed.quotes_need_depth:
            self._levels = ALL_LEVELS

    def subscribe(self, instrument: Instrument) -> bool:
        """Start queueing the instrument's events. Return False if the watch has closed."""
        with self.feed.lock:
            if self.closed.is_set():
                return False
            ticker = self.feed.acquire(instrument, self._levels)
            self._data_due[instrument.symbol] = Deadline(self.patience)
            self.tickers[instrument.symbol] = ticker
            for kind in self._kinds:
                ticker.sinks[kind].append(self.backlog)
            # Someone else may have subscribed first, and no snapshot will come again.
            if Quote in self._kinds and ticker.has_quote and not ticker.in_gap:
                self.backlog.offer(copy(ticker.quote))
            if Depth in self._kinds and ticker.has_book and not ticker.in_gap:
                self.backlog.offer(ticker.depth(self.backlog.levels))
        return True

    def is_overdue(self, symbol: str) -> bool:
        """Tell whether the time for a subscribed symbol's first data has passed."""
        return self._data_due[symbol].passed

    def refusal(self, ticker: Ticker) -> DtcError | None:
        """Return the server's refusal of data that this watch needs, if there was one."""
        if self._needs_quotes and ticker.quote_error:
            return ticker.quote_error
        return ticker.depth_error if self.needs_depth else None

    def _stop_queueing(self, ticker: Ticker) -> None:
        for kind in self._kinds:
            ticker.sinks[kind].remove(self.backlog)


class SymbolSource(ABC):
    """Brings a watch its symbols, and explains why one gives nothing."""

    def __init__(self, watch: Watch) -> None:
        self.setup_error: DtcError | None = None
        """Why the symbols could not be subscribed to."""
        self._watch = watch
        self._connection = watch.feed.connection

    @abstractmethod
    def start(self) -> None:
        """Begin to give symbols to `Watch.subscribe`."""

    @abstractmethod
    def failure(self, symbol: str) -> DtcError | None:
        """Return why the symbol gives nothing, or None while it may yet give something."""

    @abstractmethod
    def silence_error(self, ticker: Ticker) -> DtcError:
        """Return the error for a symbol that was not refused, but sent no data in time."""

    @abstractmethod
    def fatal_error(self) -> DtcError | None:
        """Return why no symbol will give anything, if that is so."""

    @abstractmethod
    def unscaled_warning(self, symbol: str) -> str:
        """Return the warning for a symbol whose prices have no definition to scale them."""

    def has_failed(self, symbol: str) -> bool:
        """Tell whether the symbol has a `failure`, without asking the server why."""
        return self.failure(symbol) is not None

    def shortfall(self) -> list[DtcError]:
        """Return the failures of all symbols."""
        failures = [self.failure(symbol) for symbol in self._watch.symbols]
        return [failure for failure in failures if failure]

    # The rest matter only where the server chooses the symbols.

    def stop(self) -> None:
        """Add no more symbols."""
        return

    def wait_for_symbols(self) -> None:
        """Wait until it is known which symbols there are."""
        return

    def require_symbols(self, seconds: float) -> None:
        """Raise if the server offered none of the symbols in a watch of that length."""
        return

    def report_missing(self) -> None:
        """Warn of the symbols that the server never offered."""
        return

    def warn_of_lapses(self) -> None:
        """Warn of the symbols that the server has stopped sending."""
        return

    def without_optional_failures(self, found: FirstEvents) -> FirstEvents:
        """Turn the failures of symbols that the user did not name into warnings."""
        return found


class RequestedSymbols(SymbolSource):
    """Defines each symbol and subscribes to it, on a thread of its own."""

    def __init__(self, watch: Watch) -> None:
        super().__init__(watch)
        self._definitions = watch.definitions
        self._explained: dict[str, tuple[DtcError | None, DtcError]] = {}
        """By symbol, the refusal and the error made of it, since making one may take a request."""

    def start(self) -> None:
        self._connection.logon.require("market_depth" if self._watch.needs_depth else "market_data")
        self._watch.add_depth_if_quotes_need_it()
        scheduler().start(self._subscribe_all)

    def _subscribe_all(self) -> None:
        """Subscribe to every symbol, and try again for as long as a lost link may come back."""
        while not self._watch.closed.is_set():
            try:
                self._subscribe_missing()
                return
            except DtcError as error:
                is_recovering = self._connection.is_up or self._connection.is_reconnecting
                if not (isinstance(error, LinkError) and is_recovering):
                    self.setup_error = error
                    return
            self._watch.closed.wait(SLICE)

    def _subscribe_missing(self) -> None:
        missing = [symbol for symbol in self._watch.symbols if symbol not in self._watch.tickers]
        for instrument in self._definitions.define_all(missing):
            if not self._watch.subscribe(instrument):
                return

    def has_failed(self, symbol: str) -> bool:
        ticker = self._watch.tickers.get(symbol)
        if ticker is None:
            return False
        return self._watch.refusal(ticker) is not None or self._is_silent(ticker)

    def failure(self, symbol: str) -> DtcError | None:
        if not self.has_failed(symbol):
            return None
        ticker = self._watch.tickers[symbol]
        refusal = self._watch.refusal(ticker)
        if symbol in self._explained:
            earlier_refusal, error = self._explained[symbol]
            if earlier_refusal is refusal:
                return error
        error = self._explain_refusal(ticker, refusal) if refusal else self.silence_error(ticker)
        self._explained[symbol] = refusal, error
        return error

    def _is_silent(self, ticker: Ticker) -> bool:
        if ticker.heard_at:
            return False
        return self._watch.is_overdue(ticker.symbol) and self._connection.is_up

    def _explain_refusal(self, ticker: Ticker, refusal: DtcError) -> DtcError:
        if self._watch.is_quiet or not ticker.instrument.is_stub:
            return refusal
        return _with_hint(refusal, self._definitions.suggestion(ticker.symbol))

    def silence_error(self, ticker: Ticker) -> DtcError:
        error = NoAnswer(f"no data for {ticker.symbol} within {self._watch.patience:g} s")
        if self._watch.is_quiet:
            return error
        hint = self._definitions.suggestion(ticker.symbol)
        if not hint and ticker.instrument.is_stub:
            hint = self._definitions.exchange_hint()
        return _with_hint(error, hint)

    def fatal_error(self) -> DtcError | None:
        if self.setup_error:
            return self.setup_error
        if not all(map(self.has_failed, self._watch.symbols)):
            return None
        failures = [self.failure(symbol) for symbol in self._watch.symbols]
        return failures[-1]

    def unscaled_warning(self, symbol: str) -> str:
        why = self._definitions.no_definition(symbol)
        hint = self._definitions.suggestion(symbol)
        return f"{why} Prices are as sent, and may be unscaled.{hint}"


class _FirstEventWait:
    """Waits until each symbol of a watch has given an event or has failed.

    Some servers send an empty snapshot and the prices just after, so such a quote waits a bit.
    """

    def __init__(self, watch: Watch, source: SymbolSource) -> None:
        self._watch = watch
        self._source = source
        self._found: FirstEvents = {}
        self._blank_quotes: dict[str, Quote] = {}
        self._prices_due: dict[str, Deadline] = {}
        self._all_due: Deadline | None = None
        """It starts once every symbol has been subscribed to."""

    def run(self) -> FirstEvents:
        watch = self._watch
        while len(self._found) < len(watch.symbols):
            self._read_events()
            if self._all_due is None and len(watch.tickers) == len(watch.symbols):
                self._all_due = Deadline(watch.patience)
            for symbol in watch.symbols:
                if symbol not in self._found:
                    self._give_up_if_due(symbol)
        return {symbol: self._found[symbol] for symbol in watch.symbols}

    def _read_events(self) -> None:
        failure = self._source.setup_error or self._watch.feed.connection.failure
        events = singly(self._watch.backlog.take(0 if failure else SLICE))
        if failure and not events:
            raise failure
        for event in events:
            if isinstance(event, Quote) and _has_no_prices(event):
                wait = 0 if scheduler().is_lockstep else min(_PRICE_WAIT, self._watch.patience / 4)
                self._blank_quotes[event.symbol] = event
                self._prices_due.setdefault(event.symbol, Deadline(wait))
            elif not isinstance(event, Gap):
                self._found.setdefault(event.symbol, event)

    def _give_up_if_due(self, symbol: str) -> None:
        if error := self._source.failure(symbol):
            self._found[symbol] = error
        elif symbol in self._blank_quotes:
            if self._prices_due[symbol].passed:
                self._found[symbol] = self._blank_quotes[symbol]
        elif self._all_due and self._all_due.passed:
            self._found[symbol] = self._source.silence_error(self._watch.tickers[symbol])


def singly(queued: Iterable[MarketEvent | Updates]) -> list[MarketEvent]:
    """Return the events, with each `Updates` taken apart."""
    events: list[MarketEvent] = []
    for item in queued:
        if isinstance(item, Updates):
            events += item.events()
        else:
            events.append(item)
    return events


def _has_no_prices(quote: Quote) -> bool:
    return quote.bid is None and quote.ask is None and quote.last is None


def _with_hint(error: DtcError, hint: str) -> DtcError:
    if not hint:
        return error
    return type(error)(f"{str(error).rstrip('.')}.{hint}")
