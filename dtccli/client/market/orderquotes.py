"""One quote for an order's checks, asked for before the symbol's definition has come."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from dtccli.client.market.feed import Feed
from dtccli.client.market.ticker import Ticker
from dtccli.client.session.waiting import Deadline
from dtccli.model.instrument import Instrument
from dtccli.model.market import Quote
from dtccli.model.prices import decimal_of
from dtccli.model.ticket import TOUCH_PRICES

QUOTE_WAIT = 2.0
_REFUSAL_LIFE = 60.0  # not for ever: a passing refusal must not switch the price band off
_POLL = 0.002


class OrderQuotes:
    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self._refused: dict[str, Deadline] = {}

    @contextmanager
    def asking(
        self, known: Instrument, exchange: str = "", *, wanted: bool
    ) -> Iterator[Callable[[Instrument], Quote | None]]:
        """Subscribes now. What it yields waits for the quote, in the scale that it is given."""
        connection = self._feed.connection
        can, refused = connection.logon.capabilities, self._refused.get(known.symbol)
        if not (wanted and can["market_data"]) or (refused and not refused.passed):
            yield lambda instrument: None
            return
        levels = 0 if can["depth_updates_best_bid_and_ask"] and can["market_depth"] else None
        deadline = Deadline(min(QUOTE_WAIT, connection.settings.timeout))
        ticker = self._feed.acquire(known, levels, exchange)
        try:
            yield lambda instrument: self._read(ticker, instrument, deadline)
        finally:
            self._feed.release(ticker, levels)

    def _read(self, ticker: Ticker, instrument: Instrument, deadline: Deadline) -> Quote | None:
        while True:
            with self._feed.lock:
                if ticker.has_quote and not ticker.in_gap:
                    return _rescaled(ticker.quote, ticker.instrument, instrument)
            if ticker.quote_error:
                self._refused[ticker.symbol] = Deadline(_REFUSAL_LIFE)
            if ticker.quote_error or deadline.passed:
                return None
            self._feed.connection.link  # noqa: B018 (raises if it is lost)
            time.sleep(_POLL)


def _rescaled(quote: Quote, read_as: Instrument, instrument: Instrument) -> Quote:
    scaled = Quote(quote.symbol, quote.micros)
    for name in TOUCH_PRICES:
        if (price := getattr(quote, name)) is not None:
            setattr(scaled, name, float(instrument.from_wire(read_as.to_wire(decimal_of(price)))))
    return scaled
