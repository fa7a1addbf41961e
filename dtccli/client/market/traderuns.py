"""Apply a run of trades at once, with the same result as `Ticker.on_trade` for each."""

from collections.abc import Mapping

import numpy as np

from dtccli.client.market.backlog import Backlog
from dtccli.client.market.ticker import NOT_LAST, TAPE_LENGTH, Ticker, with_volume
from dtccli.client.session.wirevalues import Converted
from dtccli.model.market import Quote, Trade
from dtccli.model.records import Column
from dtccli.model.times import now_micros
from dtccli.model.traderun import SIDES, TradeRun
from dtccli.protocol.bulk import columns_of
from dtccli.protocol.codec import Frames

FEWEST_FOR_A_SYMBOL = 32  # on average; below that, numpy's cost for each call outweighs the gain
_EXACT_BELOW = 2.0**53


def take_run(frames: Frames, by_id: Mapping[int, Ticker], now: float) -> bool:
    """Apply the trades. Return False, with nothing changed, if they must go one by one."""
    wire = columns_of(frames)
    ids, places = np.unique(wire["SymbolID"], return_inverse=True)
    is_watched = np.array([each in by_id for each in ids.tolist()])
    if not is_watched.all():  # a relay sends symbols that nobody asked for
        kept = is_watched[places]
        wire = {name: column[kept] for name, column in wire.items()}
        ids, places = np.unique(wire["SymbolID"], return_inverse=True)
    tickers = [by_id[each] for each in ids.tolist()]
    count = len(places)
    if not tickers:
        return True
    if len(tickers) > count // FEWEST_FOR_A_SYMBOL:
        return False
    if (backlog := _sole_consumer(tickers)) is None:
        return False
    quotes = [ticker.quote for ticker in tickers if ticker.sinks[Quote]]
    run = TradeRun(
        [ticker.symbol for ticker in tickers],
        places,
        np.empty(count, np.int64),
        np.empty(count),
        np.empty(count),
        np.where(np.isin(wire["AtBidOrAsk"], range(len(SIDES))), wire["AtBidOrAsk"], 0),
        [(quote.bid, quote.bid_size, quote.ask, quote.ask_size) for quote in quotes],
    )
    with np.errstate(all="ignore"):  # the wire may hold any bits
        for place, ticker in enumerate(tickers):
            ticker.heard_at = now
            _fill_in(run, np.flatnonzero(places == place), wire, ticker)
    backlog.offer_run(run.take(~np.isnan(run.price)))
    return True


def _sole_consumer(tickers: list[Ticker]) -> Backlog | None:
    """Return the one queue that all these trades go to, if it takes runs and no gap is open."""
    trades = tickers[0].sinks[Trade]
    quotes = tickers[0].sinks[Quote]
    if len(trades) != 1 or quotes not in ([], trades):
        return None
    for ticker in tickers:
        if ticker.in_gap or (ticker.sinks[Trade], ticker.sinks[Quote]) != (trades, quotes):
            return None
    return trades[0] if isinstance(trades[0], Backlog) and trades[0].takes_runs else None


def _fill_in(run: TradeRun, rows: Column, wire: dict[str, Column], ticker: Ticker) -> None:
    """Work out one symbol's rows, and bring its ticker to where they leave it."""
    run.price[rows] = _converted(wire["Price"][rows], ticker.prices)
    run.size[rows] = _converted(wire["Volume"][rows], ticker.sizes)
    rows = rows[~np.isnan(run.price[rows])]
    if not len(rows):
        return
    stamps = wire["DateTime"][rows] if "DateTime" in wire else np.zeros(len(rows))
    micros = _carried(_recent_micros(stamps), ticker.trade_time or ticker.quote.micros)
    run.micros[rows] = micros
    ticker.trade_stamp = 0
    ticker.has_quote = True
    ticker.trade_time = ticker.quote.micros = int(micros[-1])
    ticker.tape.extend(run.take(rows[-TAPE_LENGTH:]).trades())
    _add_volume(ticker.quote, run.size[rows])
    if "TradeCondition" in wire:
        rows = rows[wire["TradeCondition"][rows].astype(np.int64) & NOT_LAST == 0]
    if len(rows):
        _set_last(ticker.quote, run.take(rows))
        ticker.last_micros = int(run.micros[rows[-1]]) or now_micros()


def _converted(wire: Column, converted: Converted) -> Column:
    """Convert a column of wire values, with NaN where one is unset."""
    _, first, places = np.unique(wire, return_index=True, return_inverse=True)
    return np.array([converted[value] for value in wire[first].tolist()], np.float64)[places]


def _recent_micros(stamps: Column) -> Column:
    """Do `wirevalues.recent_micros` on a column. Integers stay so, as a float would round them."""
    stamps = stamps if stamps.dtype.kind == "f" else stamps.astype(np.int64)
    stamps = np.where((stamps > 0) & (stamps < 10**17), stamps, 0)
    scaled = stamps * np.where(stamps < 10**11, 1_000_000, np.where(stamps < 10**14, 1000, 1))
    micros: Column = scaled.round().astype(np.int64)
    return micros


def _carried(micros: Column, before: int) -> Column:
    """Give each trade with no time that of the one before."""
    if micros.all():
        return micros
    latest = np.maximum.accumulate(np.where(micros != 0, np.arange(len(micros)), -1))
    return np.where(latest < 0, before, micros[latest])


def _add_volume(quote: Quote, sizes: Column) -> None:
    sizes = sizes[np.abs(sizes) > 0]
    if quote.volume is None or not len(sizes):
        return
    is_whole = quote.volume.is_integer() and (sizes == sizes.round()).all()
    if is_whole and abs(quote.volume) + np.abs(sizes).sum() < _EXACT_BELOW:
        quote.volume += float(sizes.sum())
        return
    for size in sizes.tolist():  # each step is rounded, so their order matters
        quote.volume = with_volume(quote.volume, size)


def _set_last(quote: Quote, run: TradeRun) -> None:
    [last] = run.take(slice(-1, None)).trades()
    quote.last = last.price
    quote.last_size = last.size
    if quote.high is not None:
        quote.high = max(quote.high, float(run.price.max()))
    if quote.low is not None:
        quote.low = min(quote.low, float(run.price.min()))
