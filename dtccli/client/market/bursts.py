"""Applies a burst of market messages as columns, with the same result as `Ticker` one by one.

The frames are sorted by symbol, and stay in their order of arrival within each. So each step can
work on all the symbols at once, and a ticker's own rows are one slice.
"""

from collections.abc import Iterator, Mapping
from functools import reduce
from typing import cast

import numpy as np
from msgspec.structs import replace

from dtccli.client.market.backlog import Backlog
from dtccli.client.market.ticker import (
    BID_ASK_KINDS,
    DELETE,
    DEPTH_KINDS,
    FIGURE_KINDS,
    MORE_FOLLOW,
    NOT_LAST,
    TAPE_LENGTH,
    TRADE_KINDS,
    DepthUpdate,
    Figure,
    QuoteCause,
    Ticker,
    with_volume,
)
from dtccli.client.session.wirevalues import MAX_MICROS, MAX_MILLIS, MAX_SECONDS
from dtccli.model.book import ASK, BID
from dtccli.model.market import BookChange, Quote, Trade
from dtccli.model.prices import UNSET_ABOVE
from dtccli.model.records import Column
from dtccli.model.times import now_micros
from dtccli.model.updates import (
    ChangeColumns,
    Columns,
    QuoteColumns,
    TradeColumns,
    Updates,
    by_symbol,
    take,
    with_none,
)
from dtccli.protocol.binary import layout_of
from dtccli.protocol.frameindex import FrameIndex

_EXACT_BELOW = 2.0**53  # a float holds every whole number below this
_QUOTE_KINDS = (*TRADE_KINDS, *BID_ASK_KINDS, *FIGURE_KINDS)
"""Each message of these kinds gives its symbol a new quote."""


def apply_burst(frames: FrameIndex, by_id: Mapping[int, Ticker], now: float) -> bool:
    """Apply the frames. Return False, with nothing changed, if they must go one by one."""
    burst = _SortedFrames.sorted_by_symbol(frames, by_id)
    tickers = burst.tickers
    if not tickers:
        return True
    book_tickers = [ticker for ticker, _ in burst.only(DEPTH_KINDS).by_ticker()]
    backlogs = _backlogs_of(tickers)
    if backlogs is None or any(ticker.in_gap for ticker in tickers):
        return False
    if not all(ticker.book_takes_columns for ticker in book_tickers):
        return False
    if unfinished := b"".join(map(_waiting_frames, book_tickers)):
        burst = _SortedFrames.sorted_by_symbol(frames.preceded_by(unfinished), by_id)
    for ticker in tickers:
        ticker.heard_at = now

    with np.errstate(all="ignore"):  # the wire may hold any bits
        quotes, trades = _apply_quotes_and_trades(burst.only(_QUOTE_KINDS))
        changes = _book_changes(burst.only(DEPTH_KINDS))
    for backlog in backlogs:
        updates = Updates(
            [ticker.symbol for ticker in tickers],
            _wanted(quotes, Quote, tickers, backlog),
            _wanted(trades, Trade, tickers, backlog),
            _wanted(changes, BookChange, tickers, backlog),
        )
        backlog.offer_updates(updates)
    _change_books(changes, tickers)  # last, since a book that has grown too large raises
    return True


def _backlogs_of(tickers: list[Ticker]) -> list[Backlog] | None:
    """Return the queues that these tickers' updates go to, or None if any wants single events."""
    kinds = (Quote, Trade, BookChange)
    sinks = {sink for ticker in tickers for kind in kinds for sink in ticker.sinks[kind]}
    backlogs = [sink for sink in sinks if isinstance(sink, Backlog) and sink.takes_columns]
    return backlogs if len(backlogs) == len(sinks) else None


def _wanted(table: Columns, kind: type, tickers: list[Ticker], backlog: Backlog) -> Columns:
    """Return the rows of the symbols for which the backlog has asked for this kind of event."""
    is_wanted = np.array([backlog in ticker.sinks[kind] for ticker in tickers])
    return table if is_wanted.all() else take(table, np.flatnonzero(is_wanted[table.symbol]))


def _waiting_frames(ticker: Ticker) -> bytes:
    """Encode the depth updates that wait for the end of their batch, to be read with the burst."""
    # A relay may have given the symbol another id since they came.
    updates = [replace(update, SymbolID=ticker.symbol_id) for update in ticker.waiting_updates]
    return b"".join(layout_of(type(update)).encode(update) for update in updates)


class _SortedFrames:
    """Holds frames that are sorted by symbol, and reads their fields as displayed values."""

    def __init__(self, frames: FrameIndex, symbol: Column, tickers: list[Ticker]) -> None:
        self.frames = frames
        self.symbol = symbol
        """For each frame, a place in `tickers`."""
        self.tickers = tickers

    @classmethod
    def sorted_by_symbol(cls, frames: FrameIndex, by_id: Mapping[int, Ticker]) -> "_SortedFrames":
        """Keep the frames that have a ticker. A relay also sends symbols that nobody wants."""
        frames = frames.take(frames.is_any_of((*_QUOTE_KINDS, *DEPTH_KINDS)))
        ids, id_place = np.unique(frames.column("SymbolID", np.int64), return_inverse=True)
        has_ticker = np.array([each in by_id for each in ids.tolist()], bool)
        tickers = [by_id[each] for each in ids[has_ticker].tolist()]
        # numpy sorts the narrowest integers by counting, which is several times as fast.
        order = np.argsort(id_place.astype(np.min_scalar_type(len(ids))), kind="stable")
        order = order[has_ticker[id_place[order]]]
        ticker_place = np.cumsum(has_ticker) - 1
        return cls(frames.take(order), ticker_place[id_place[order]], tickers)

    def take(self, mask: Column) -> "_SortedFrames":
        rows = np.flatnonzero(mask)  # row numbers select faster than a mask does
        return _SortedFrames(self.frames.take(rows), self.symbol[rows], self.tickers)

    def only(self, kinds: tuple[type, ...]) -> "_SortedFrames":
        return self.take(self.frames.is_any_of(kinds))

    def by_ticker(self) -> Iterator[tuple[Ticker, slice]]:
        return by_symbol(self.symbol, self.tickers)

    def integers(self, name: str) -> Column:
        return self.frames.column(name, np.int64)

    def micros(self) -> Column:
        """Return each frame's time, or 0 if it has none."""
        return self.frames.column("DateTime", np.int64, _recent_micros)

    def prices(self, name: str) -> Column:
        """Return a price field, with NaN where it is unset."""
        wire = self.frames.column(name, np.float64)
        # A price often repeats that of the row above, so only the last of each stretch is read.
        ends_stretch = _ends_group(self.symbol) | _ends_group(wire)
        prices = self._displayed(self.symbol[ends_stretch], wire[ends_stretch])
        repeated: Column = prices[_group_numbers(ends_stretch)]
        return repeated

    def _displayed(self, symbol: Column, wire: Column) -> Column:
        """Have the tickers convert the prices, once for each distinct pair of symbol and price."""
        distinct, place = np.unique(wire, return_inverse=True)
        pairs, pair_place = np.unique(symbol * len(distinct) + place, return_inverse=True)
        owners, places = np.divmod(pairs, len(distinct))
        asked = zip(owners.tolist(), distinct[places].tolist(), strict=True)
        prices = [self.tickers[owner].prices[value] for owner, value in asked]
        return np.array(prices, np.float64)[pair_place]

    def sizes(self, name: str) -> Column:
        """Return a size field, with NaN where it is unset. Whole numbers need no conversion."""
        sizes = self.frames.column(name, np.float64) + 0.0  # adding 0 turns -0 into 0
        is_odd = (sizes != sizes.round()) | (np.abs(sizes) >= UNSET_ABOVE)
        distinct, place = np.unique(sizes[is_odd], return_inverse=True)
        # Sizes have no scale, so one ticker's conversion serves them all.
        converted = [self.tickers[0].sizes[wire] for wire in distinct.tolist()]
        sizes[is_odd] = np.array(converted, np.float64)[place]
        return sizes

    def latest_given(self, is_given: Column) -> Column:
        """Say, for each row, where its symbol's latest value is.

        That is a place in a column that has first each ticker's value from before the burst, and
        then a value for each row where `is_given`.
        """
        owners = np.concatenate([np.arange(len(self.tickers)), self.symbol[is_given]])
        # Counting the given rows finds the latest of them, which may be an earlier symbol's.
        latest = len(self.tickers) - 1 + np.cumsum(is_given)
        return np.where(owners[latest] == self.symbol, latest, self.symbol)


def _recent_micros(stamps: Column) -> Column:
    """Do `wirevalues.recent_micros` on a column. Integers stay so, as a float would round them."""
    if stamps.dtype.kind != "f":
        stamps = stamps.astype(np.int64)
    stamps = np.where((stamps > 0) & (stamps < MAX_MICROS), stamps, 0)
    unit = np.where(stamps < MAX_SECONDS, 1_000_000, np.where(stamps < MAX_MILLIS, 1000, 1))
    micros: Column = (stamps * unit).round()
    return micros


def _is_bid_or_ask(side: Column) -> Column:
    mask: Column = (side == BID) | (side == ASK)
    return mask


# Quotes and trades


def _apply_quotes_and_trades(rows: _SortedFrames) -> tuple[QuoteColumns, TradeColumns]:
    """Bring each ticker's quote and tape up to date. Return each row's quote, and the trades."""
    rows, trade_prices = _without_unpriced_trades(rows)
    is_trade = rows.frames.is_any_of(TRADE_KINDS)
    is_bid_ask = rows.frames.is_any_of(BID_ASK_KINDS)
    micros = _advance_times(rows, is_trade, is_bid_ask)

    quotes = QuoteColumns(rows.symbol, rows.frames.start, micros, *_touches(rows, is_bid_ask))
    _set_latest_touches(quotes, rows.tickers)

    trade_rows = rows.take(is_trade)
    side = trade_rows.integers("AtBidOrAsk")
    trades = TradeColumns(
        symbol=trade_rows.symbol,
        arrival=trade_rows.frames.start,
        micros=micros[is_trade],
        price=trade_prices,
        size=trade_rows.sizes("Volume"),
        side=np.where(_is_bid_or_ask(side), side, 0),
    )
    sets_last = trade_rows.integers("TradeCondition") & NOT_LAST == 0
    _add_trades_and_figures(rows, is_trade, trades, sets_last)
    return quotes, trades


def _without_unpriced_trades(rows: _SortedFrames) -> tuple[_SortedFrames, Column]:
    """Leave out the trades whose price is unset. Also return the prices of the other trades."""
    is_trade = rows.frames.is_any_of(TRADE_KINDS)
    prices = rows.take(is_trade).prices("Price")
    is_priced = ~np.isnan(prices)
    if is_priced.all():
        return rows, prices
    is_kept = ~is_trade
    is_kept[is_trade] = is_priced
    return rows.take(is_kept), prices[is_priced]


def _advance_times(rows: _SortedFrames, is_trade: Column, is_bid_ask: Column) -> Column:
    """Return the quote's time after each row. Each depends on the one before, so this is a loop."""
    kinds = [QuoteCause.TRADE, QuoteCause.BID_ASK]
    causes = np.select([is_trade, is_bid_ask], kinds, QuoteCause.FIGURE)
    stamps = rows.micros()
    is_news = _may_move_times(rows.symbol, causes, stamps)
    news_causes = causes[is_news].tolist()
    news_stamps = stamps[is_news].tolist()
    times: list[int] = []
    for ticker, own in by_symbol(rows.symbol[is_news], rows.tickers):
        times += ticker.advance_times(news_causes[own], news_stamps[own])
    latest_news = np.cumsum(is_news) - 1
    micros: Column = np.array(times, np.int64)[latest_news]
    return micros


def _may_move_times(symbol: Column, causes: Column, stamps: Column) -> Column:
    """Return a mask of the first row of each cause, in each stretch of rows with one stamp.

    The others change no time. Most feeds stamp whole seconds, so that spares most of the loop.
    """
    ends_stretch = _ends_group(symbol) | _ends_group(stamps) | (stamps == 0)
    stretch = _group_numbers(ends_stretch)
    _, firsts = np.unique(stretch * len(QuoteCause) + causes, return_index=True)
    is_first = np.zeros(len(stamps), bool)
    is_first[firsts] = True
    return is_first


def _touches(rows: _SortedFrames, is_bid_ask: Column) -> list[Column]:
    """Return the bid, its size, the ask and its size, as they stand after each row."""
    bid_asks = rows.take(is_bid_ask)
    bid, bid_size = _price_and_size(bid_asks, "BidPrice", "BidQuantity")
    ask, ask_size = _price_and_size(bid_asks, "AskPrice", "AskQuantity")
    quotes = [ticker.quote for ticker in rows.tickers]
    before = np.array(
        [(each.bid, each.bid_size, each.ask, each.ask_size) for each in quotes], np.float64
    )
    latest = rows.latest_given(is_bid_ask)
    return [
        np.concatenate([earlier, given])[latest]
        for earlier, given in zip(before.T, (bid, bid_size, ask, ask_size), strict=True)
    ]


def _price_and_size(rows: _SortedFrames, price_name: str, size_name: str) -> tuple[Column, Column]:
    """Convert bids or asks. A price of 0 with no size means that there is none."""
    price = rows.prices(price_name)
    size = rows.sizes(size_name)
    has_no_size = np.isnan(size) | (size == 0)
    is_absent = np.isnan(price) | ((price == 0) & has_no_size)
    price[is_absent] = np.nan
    size[is_absent] = np.nan
    return price, size


def _set_latest_touches(quotes: QuoteColumns, tickers: list[Ticker]) -> None:
    latest = take(quotes, np.flatnonzero(_ends_group(quotes.symbol)))
    touches = zip(*map(with_none, latest.touch), strict=True)
    for symbol, touch in zip(latest.symbol.tolist(), touches, strict=True):
        ticker = tickers[symbol]
        ticker.quote.bid, ticker.quote.bid_size, ticker.quote.ask, ticker.quote.ask_size = touch
        ticker.has_quote = True


def _add_trades_and_figures(
    rows: _SortedFrames, is_trade: Column, trades: TradeColumns, sets_last: Column
) -> None:
    """Add the trades to their tickers, pausing to set each session figure where it came.

    The order matters, since trades add to the session's volume, and move its high and low.
    """
    symbols = [ticker.symbol for ticker in rows.tickers]
    own_trades = dict(by_symbol(trades.symbol, rows.tickers))
    added = {ticker: own.start for ticker, own in own_trades.items()}

    def add_until(ticker: Ticker, end: int) -> None:
        if ticker in added and added[ticker] < end:
            due = slice(added[ticker], end)
            _add_trades(ticker, take(trades, due), sets_last[due], symbols)
            added[ticker] = end

    is_figure = rows.frames.is_any_of(FIGURE_KINDS)
    figures = cast(list[Figure], rows.frames.take(is_figure).messages())
    owners = [rows.tickers[symbol] for symbol in rows.symbol[is_figure].tolist()]
    trades_before = np.cumsum(is_trade)[is_figure].tolist()
    for figure, ticker, count in zip(figures, owners, trades_before, strict=True):
        add_until(ticker, count)
        ticker.set_figure(figure)
    for ticker, own in own_trades.items():
        add_until(ticker, own.stop)


def _add_trades(
    ticker: Ticker, trades: TradeColumns, sets_last: Column, symbols: list[str]
) -> None:
    """Add some of one symbol's trades to its tape and its quote."""
    quote = ticker.quote
    ticker.tape.extend(take(trades, slice(-TAPE_LENGTH, None)).events(symbols))
    if quote.volume is not None:
        quote.volume = _with_volumes(quote.volume, trades.size)
    if not sets_last.any():
        return
    prices = trades.price[sets_last]
    quote.last = float(prices[-1])
    [quote.last_size] = with_none(trades.size[sets_last][-1:])
    ticker.last_micros = int(trades.micros[sets_last][-1]) or now_micros()
    if quote.high is not None:
        quote.high = max(quote.high, float(prices.max()))
    if quote.low is not None:
        quote.low = min(quote.low, float(prices.min()))


def _with_volumes(volume: float, sizes: Column) -> float:
    sizes = sizes[np.abs(sizes) > 0]  # NaN fails this too
    are_whole = volume.is_integer() and (sizes == sizes.round()).all()
    if are_whole and abs(volume) + np.abs(sizes).sum() < _EXACT_BELOW:
        return volume + float(sizes.sum())
    return reduce(with_volume, sizes.tolist(), volume)  # each step is rounded, so order matters


# Depth


def _book_changes(rows: _SortedFrames) -> ChangeColumns:
    """Return the changes of the whole batches, and leave the other updates waiting."""
    rows = _whole_batches(rows)
    ends_batch = _ends_batch(rows)
    batch = _group_numbers(ends_batch)
    batch_micros = _advance_depth_times(rows)[ends_batch]
    batch_arrival = rows.frames.start[ends_batch]

    side = rows.integers("Side")
    price = rows.prices("Price")
    usable = np.flatnonzero(_is_bid_or_ask(side) & ~np.isnan(price))
    kept = usable[_last_of_each_level(batch[usable], side[usable], price[usable])]

    size = rows.sizes("Quantity")
    size[rows.integers("UpdateType") == DELETE] = np.nan
    orders = np.where(np.isnan(size), 0, rows.integers("NumOrders"))
    return ChangeColumns(
        symbol=rows.symbol[kept],
        arrival=batch_arrival[batch[kept]],
        micros=batch_micros[batch[kept]],
        side=side[kept],
        price=price[kept],
        size=size[kept],
        orders=orders[kept],
        ends_batch=_ends_group(batch[kept]),
    )


def _ends_batch(rows: _SortedFrames) -> Column:
    return np.isin(rows.integers("FinalUpdateInBatch"), MORE_FOLLOW, invert=True, kind="sort")


def _whole_batches(rows: _SortedFrames) -> _SortedFrames:
    """Return the rows up to each symbol's last end of a batch. Those after it go on waiting."""
    ends = np.flatnonzero(_ends_batch(rows))
    last_end = np.full(len(rows.tickers), -1)
    np.maximum.at(last_end, rows.symbol[ends], ends)
    is_whole = np.arange(len(rows.symbol)) <= last_end[rows.symbol]

    for ticker, _ in rows.by_ticker():
        ticker.waiting_updates.clear()  # they are among the rows
    unfinished = rows.take(~is_whole)
    updates = cast(list[DepthUpdate], unfinished.frames.messages())
    for ticker, own in unfinished.by_ticker():
        ticker.waiting_updates += updates[own]
    return rows.take(is_whole)


def _advance_depth_times(rows: _SortedFrames) -> Column:
    """Return the book's time after each row, and note that its ticker has a book as of the last."""
    has_stamp = rows.frames.column("DateTime", bool)
    before = np.array([ticker.depth_micros for ticker in rows.tickers], np.int64)
    micros: Column = np.concatenate([before, rows.micros()[has_stamp]])[
        rows.latest_given(has_stamp)
    ]
    for ticker, own in rows.by_ticker():
        ticker.depth_micros = int(micros[own.stop - 1])
        ticker.has_book = True
    return micros


def _change_books(changes: ChangeColumns, tickers: list[Ticker]) -> None:
    """Bring each book to where the changes leave it."""
    final = take(changes, _last_of_each_level(changes.symbol, changes.side, changes.price))
    sizes_and_orders = zip(with_none(final.size), final.orders.tolist(), strict=True)
    resting = [None if size is None else (size, orders) for size, orders in sizes_and_orders]
    levels = list(zip(final.side.tolist(), final.price.tolist(), resting, strict=True))
    for ticker, own in by_symbol(final.symbol, tickers):
        ticker.book.staged += levels[own]
        ticker.book.commit()


def _last_of_each_level(group: Column, side: Column, price: Column) -> Column:
    """Return the last row of each side and price in each group, ordered by their first rows."""
    distinct, price_place = np.unique(price, return_inverse=True)
    level = (group * 2 + (side == ASK)) * len(distinct) + price_place  # one number for all three
    order = np.argsort(level, kind="stable")
    is_last = _ends_group(level[order])
    is_first = np.roll(is_last, 1)
    last_by_first = np.full(len(level), -1)
    last_by_first[order[is_first]] = order[is_last]
    lasts: Column = last_by_first[last_by_first >= 0]
    return lasts


def _ends_group(keys: Column) -> Column:
    """Return a mask of the last row of each stretch of equal keys."""
    is_last = np.ones(len(keys), bool)
    is_last[:-1] = keys[:-1] != keys[1:]
    return is_last


def _group_numbers(ends_group: Column) -> Column:
    """Number each row by its group, which is how many groups have ended before it."""
    numbers: Column = np.cumsum(ends_group) - ends_group
    return numbers
