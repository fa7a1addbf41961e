"""One quote for an order's checks, asked for before the symbol's definition has come."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from msgspec.structs import replace

from dtccli.client.market.feed import Feed
from dtccli.client.market.ticker import Ticker
from dtccli.client.session.waiting import Background, Deadline
from dtccli.client.symbols import Name, Symbols
from dtccli.errors import InvalidInput
from dtccli.model.distances import TOUCH_PRICES
from dtccli.model.instrument import Instrument
from dtccli.model.market import Quote
from dtccli.model.prices import decimal_of

QUOTE_WAIT = 2.0
_REFUSAL_LIFE = 60.0  # not for ever: a passing refusal must not switch the price band off
_POLL = 0.002


class Answer(NamedTuple):
    instrument: Instrument
    """As it was given, but delayed if the quote is."""
    quote: Quote | None = None
    objection: str = ""
    """Why a second server's data must not be traded on."""


class OrderQuotes:
    """`second` gives the data profile's feed and definitions."""

    def __init__(
        self, feed: Feed, symbols: Symbols, second: Callable[[], tuple[Feed, Symbols]]
    ) -> None:
        self._feed, self._symbols, self._second = feed, symbols, second
        self._refused: dict[str, Deadline] = {}

    @contextmanager
    def asking(self, name: Name, *, wanted: bool) -> Iterator[Callable[[Instrument], Answer]]:
        """Asks now. What it yields waits for the quote, for the instrument that it is given."""
        connection, refused = self._feed.connection, self._refused.get(name.symbol)
        deadline = Deadline(min(QUOTE_WAIT, connection.settings.timeout))
        if not wanted or (refused and not refused.passed):
            yield Answer
        elif connection.settings.data_profile:
            job = Background(lambda: self._from_second(name.symbol, deadline))
            yield lambda instrument: _compared(job, instrument, deadline)
        else:
            with _subscribed(self._feed, self._symbols.known(*name), name.exchange) as ticker:
                yield lambda instrument: Answer(
                    instrument, self._read(self._feed, ticker, instrument, deadline)
                )

    def _from_second(self, symbol: str, deadline: Deadline) -> tuple[Instrument, Quote | None]:
        feed, symbols = self._second()
        feed.connection.ensure()
        with _subscribed(feed, symbols.known(symbol), "") as ticker:
            theirs = symbols.define(symbol)
            # Without a definition, its scale is anyone's guess.
            return theirs, None if theirs.is_stub else self._read(feed, ticker, theirs, deadline)

    def _read(
        self, feed: Feed, ticker: Ticker | None, instrument: Instrument, deadline: Deadline
    ) -> Quote | None:
        while ticker:
            with feed.lock:
                if ticker.has_quote and not ticker.in_gap:
                    return _rescaled(ticker.quote, ticker.instrument, instrument)
            if ticker.quote_error:
                self._refused[ticker.symbol] = Deadline(_REFUSAL_LIFE)
            if ticker.quote_error or deadline.passed:
                break
            feed.connection.link  # noqa: B018 (raises if it is lost)
            time.sleep(_POLL)
        return None


@contextmanager
def _subscribed(feed: Feed, known: Instrument, exchange: str) -> Iterator[Ticker | None]:
    can = feed.connection.logon.capabilities
    if not can["market_data"]:
        yield None
        return
    levels = 0 if can["depth_updates_best_bid_and_ask"] and can["market_depth"] else None
    ticker = feed.acquire(known, levels, exchange)
    try:
        yield ticker
    finally:
        feed.release(ticker, levels)


def _compared(
    job: Background[tuple[Instrument, Quote | None]], ours: Instrument, deadline: Deadline
) -> Answer:
    """A feed that is down only costs the quote. One that is set up wrongly is an objection."""
    if not job.wait(deadline.remaining + 0.05) or job.error:
        return Answer(ours, None, str(job.error) * isinstance(job.error, InvalidInput))
    theirs, quote = job.result()
    if theirs.tick_size and theirs.tick_size != ours.tick_size:
        return Answer(
            ours,
            None,
            f"{ours.symbol} has a tick of {ours.tick_size} here and of {theirs.tick_size} on the "
            "data profile's server, so they may be two instruments. See data_symbols.",
        )
    return Answer(replace(ours, delayed=theirs.delayed), quote)


def _rescaled(quote: Quote, read_as: Instrument, instrument: Instrument) -> Quote:
    scaled = Quote(quote.symbol, quote.micros)
    for name in (*TOUCH_PRICES, "settlement"):
        if (price := getattr(quote, name)) is not None:
            setattr(scaled, name, float(instrument.from_wire(read_as.to_wire(decimal_of(price)))))
    return scaled
