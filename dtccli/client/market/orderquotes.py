"""Fetching the quote that an order is checked against.

It is asked for before the symbol's definition has come, so that the two share one round trip.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from dtccli.client.market.feed import ALL_LEVELS, Feed
from dtccli.client.market.ticker import Ticker
from dtccli.client.session.waiting import Background, Deadline, scheduler
from dtccli.client.symbols import Name, Symbols
from dtccli.errors import InvalidInput
from dtccli.model.instrument import Instrument
from dtccli.model.orderquote import OrderQuote, QuotedPrice
from dtccli.model.prices import decimal_of
from dtccli.model.replay import is_replay
from dtccli.model.times import SECOND, now_micros

QUOTE_WAIT = 2.0
_REFUSAL_LIFE = 60.0  # not for ever: a passing refusal must not switch the price band off
_POLL = 0.002
_HANDOVER = 0.05  # for a thread that has met the same deadline to give its result


class Answer(NamedTuple):
    """What came of asking for a quote."""

    instrument: Instrument
    """As it was given, but delayed if the quote is."""
    quote: OrderQuote | None = None
    objection: str = ""
    """Why a second server's data must not be traded on."""


class OrderQuotes:
    """Fetches quotes for orders. `second` gives the data profile's feed and definitions."""

    def __init__(
        self, feed: Feed, symbols: Symbols, second: Callable[[], tuple[Feed, Symbols]]
    ) -> None:
        self._feed = feed
        self._symbols = symbols
        self._second = second
        self._refused: dict[str, Deadline] = {}

    @contextmanager
    def asking(self, name: Name, *, wanted: bool) -> Iterator[Callable[[Instrument], Answer]]:
        """Ask for a quote now, and yield a function that takes the instrument and waits for it."""
        settings = self._feed.connection.settings
        deadline = Deadline(min(QUOTE_WAIT, settings.timeout))
        if not wanted or self._was_refused(name.symbol):
            yield Answer  # called with the instrument, it makes an answer with no quote
        elif settings.data_profile:
            job = Background(lambda: self._ask_second_server(name.symbol, deadline))
            yield partial(_answer_for_our_server, job, deadline)
        else:
            with _subscribed(self._feed, self._symbols.known(*name), name.exchange) as ticker:
                yield partial(self._wait_for_quote, self._feed, ticker, deadline)

    @contextmanager
    def following(self, name: Name, ours: Instrument) -> Iterator[Callable[[], OrderQuote | None]]:
        """Stay subscribed, across reconnects, and yield a function that gives the quote of now.

        That function never waits. It gives None while the feed is down.
        """
        feed = self._feed
        instrument = ours
        exchange = name.exchange
        if feed.connection.settings.data_profile:
            feed, symbols = self._second()
            instrument = symbols.define(name.symbol)
            exchange = ""
        with feed.connection.reconnecting(), _subscribed(feed, instrument, exchange) as ticker:
            yield partial(_live_quote, feed, ticker, instrument)

    def _was_refused(self, symbol: str) -> bool:
        return symbol in self._refused and not self._refused[symbol].passed

    def _ask_second_server(self, symbol: str, deadline: Deadline) -> Answer:
        feed, symbols = self._second()
        feed.connection.ensure()
        with _subscribed(feed, symbols.known(symbol), "") as ticker:
            instrument = symbols.define(symbol)
            if instrument.is_stub:  # without a definition, the quote's scale is not known
                return Answer(instrument)
            return self._wait_for_quote(feed, ticker, deadline, instrument)

    def _wait_for_quote(
        self, feed: Feed, ticker: Ticker | None, deadline: Deadline, instrument: Instrument
    ) -> Answer:
        if ticker is None:
            return Answer(instrument)
        is_replayed = _runs_by_itself(feed)
        while True:
            with feed.lock:
                if ticker.has_quote and not ticker.in_gap:
                    return Answer(instrument, _quote_of(ticker, instrument, is_replayed))
            if ticker.quote_error:
                self._refused[ticker.symbol] = Deadline(_REFUSAL_LIFE)
            if ticker.quote_error or deadline.passed:
                return Answer(instrument)
            feed.connection.link  # noqa: B018 (raises if it is lost)
            scheduler().wait_for_news(_POLL, deadline.remaining)


@contextmanager
def _subscribed(feed: Feed, known: Instrument, exchange: str) -> Iterator[Ticker | None]:
    """Yield the instrument's ticker, or None if the server has no market data."""
    if not feed.connection.logon.capabilities["market_data"]:
        yield None
        return
    levels = ALL_LEVELS if feed.quotes_need_depth else None
    ticker = feed.acquire(known, levels, exchange)
    try:
        yield ticker
    finally:
        feed.release(ticker, levels)


def _runs_by_itself(feed: Feed) -> bool:
    """Tell whether the feed is a replay that keeps its own time, and does not wait for us."""
    settings = feed.connection.settings
    return is_replay(settings.server) and not settings.replay


def _live_quote(feed: Feed, ticker: Ticker | None, instrument: Instrument) -> OrderQuote | None:
    if ticker is None or not feed.connection.is_up:
        return None
    with feed.lock:
        if ticker.in_gap or not (ticker.has_quote and ticker.available and feed.available):
            return None
        return _quote_of(ticker, instrument, _runs_by_itself(feed))


def _answer_for_our_server(job: Background[Answer], deadline: Deadline, ours: Instrument) -> Answer:
    """Wait for the second server's quote, and check that it is for our instrument.

    A feed that is down only costs the quote. One that is set up wrongly is an objection.
    """
    if not job.wait(deadline.remaining + _HANDOVER):
        return Answer(ours)
    if isinstance(job.error, InvalidInput):
        return Answer(ours, objection=str(job.error))
    if job.error:
        return Answer(ours)
    theirs, quote, _ = job.result()
    if theirs.tick_size and theirs.tick_size != ours.tick_size:
        objection = (
            f"{ours.symbol} has a tick of {ours.tick_size} here and of {theirs.tick_size} on the "
            "data profile's server, so they may be two instruments. See data_symbols."
        )
        return Answer(ours, objection=objection)
    return Answer(replace(ours, delayed=theirs.delayed), quote)


def _quote_of(ticker: Ticker, instrument: Instrument, is_replayed: bool) -> OrderQuote:
    """Copy the ticker's prices, on the scale of `instrument`, which the ticker may not have had."""

    def rescaled(shown: float) -> Decimal:
        return instrument.from_wire(ticker.instrument.to_wire(decimal_of(shown)))

    prices = {}
    for name, micros in ticker.price_times.items():
        shown = getattr(ticker.quote, name)
        if shown is None:
            continue
        # A replay's times are long past, but its prices are those that its orders meet.
        age = 0.0 if is_replayed else (now_micros() - micros) / SECOND
        prices[name] = QuotedPrice(name, rescaled(shown), age, bool(instrument.delayed))
    settlement = rescaled(ticker.quote.settlement) if ticker.quote.settlement else None
    return OrderQuote(prices, ticker.quote.time, is_replayed, settlement)
