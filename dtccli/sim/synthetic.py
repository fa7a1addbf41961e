"""The synthetic market, whose prices are a pure function of a seed and the time.

Each minute's bar is computed directly, and its trades are then made to fit it. So years of bars
cost little, and bars, ticks and quotes always agree. Prices are in whole ticks and sizes in lots.

Every constant here, and the order of the arithmetic, decides the prices that a seed gives.
"""

import copy
import itertools
import zlib
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from functools import lru_cache
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from dtccli.model.bars import build_bars
from dtccli.model.book import ASK, BID
from dtccli.model.records import Column, Records, from_trades, join
from dtccli.model.replay import DEMO_SERVER_NAME
from dtccli.model.sessions import Grid
from dtccli.model.times import DAY, MINUTE, SECOND, Interval
from dtccli.protocol import messages as m
from dtccli.protocol.enums import TradingStatus
from dtccli.protocol.fields import Message
from dtccli.sim import catalog, depth
from dtccli.sim.activity import ActivityCurve, EvenActivityCurve
from dtccli.sim.catalog import SimContract
from dtccli.sim.source import BaseMarket, MarketSource, Move, Print, Publisher, Wake

FIRST_MINUTE = 1_577_836_800 // 60  # 2020-01-01
_WAVE_MINUTES = (32_768, 8192, 2048, 512, 128, 32, 8, 2)
"""The price is the sum of random waves of these lengths."""
_SWING = 0.015
"""The height of the slowest wave. Each faster one has half, so the price stays within 3%."""
_CARRY_PER_MONTH = 0.0003
"""The share of its price by which a future is dearer for each month that it expires later."""
_FEWEST_TRADES = 90
_MOST_TRADES = 240
"""In one minute, at the normal pace."""
_FLOW_OFFSETS = 4096
"""The number of places in the order flow at which a minute's trades may begin."""
_LEVEL_LIFE = 3 * SECOND
_THINNEST_INTEREST = 0.02
"""The share of the open interest that a contract has while others are traded."""
_MASK = 2**64 - 1
_FIRST_MIXER = 0xBF58476D1CE4E5B9
_SECOND_MIXER = 0x94D049BB133111EB
_time_of = attrgetter("time")
# History is made in runs: batches of rows that are small enough to hold in memory.
_TRADES_PER_RUN = 20_000
_MINUTES_PER_RUN = 20_000
_MINUTES_PER_SCAN = 10_000
_CACHED_MINUTES = 4
_CACHED_SYMBOLS = 1024
_SECONDS_PER_DAY = DAY // SECOND
_UNSET_OPEN_INTEREST = 2**32 - 1

# Each random choice draws from a stream of its own, so that no two are related.
_SIZE_STREAM = 1
_TREND_STREAM = 2
_SIDE_STREAM = 3
_HIGH_STREAM = 4
_LOW_STREAM = 5
_COUNT_STREAM = 6
_OFFSET_STREAM = 7
_TIME_STREAM = 8
_TURN_STREAM = 9
_FIRST_WAVE_STREAM = 10
_RIPPLE_STREAM = 30


class _Minutes(NamedTuple):
    """The outlines of consecutive minutes, one row for each."""

    number: Column
    """Minutes since 1970."""
    open: Column
    high: Column
    low: Column
    close: Column
    trade_count: Column
    flow_offset: Column
    """Where in the order flow the minute's trades begin."""
    level: Column
    """How busy the minute is, where 1 is ordinary."""


class _BestPrices(NamedTuple):
    bid: int
    bid_lots: int
    ask: int
    ask_lots: int


class _SideOfFlow(NamedTuple):
    """These are the running totals of the order flow's buys, or of its sales."""

    trades: Column
    extra_lots: Column
    """The lots beyond each trade's first."""

    @classmethod
    def of(cls, lots: Column, is_on_side: Column) -> "_SideOfFlow":
        trades = np.concatenate([[0], np.cumsum(is_on_side)])
        extra_lots = np.concatenate([[0], np.cumsum(np.where(is_on_side, lots - 1, 0))])
        return cls(trades.astype(float), extra_lots.astype(float))

    def lots_before(self, place: Column, level: Column) -> Column:
        """Return the total before a place. The level scales all but each trade's first lot."""
        total: Column = self.trades[place] + np.floor(self.extra_lots[place] * level)
        return total

    def lots_between(self, start: Column, end: Column, level: Column) -> Column:
        return (self.lots_before(end, level) - self.lots_before(start, level)).astype(np.int64)


def _scramble(value: int) -> int:
    """Mix the bits of a number, with the SplitMix64 finaliser."""
    value = ((value ^ (value >> 30)) * _FIRST_MIXER) & _MASK
    value = ((value ^ (value >> 27)) * _SECOND_MIXER) & _MASK
    return value ^ (value >> 31)


def _scramble_in_place(values: Column) -> None:
    """Do the same to a uint64 array, which wraps around by itself."""
    values ^= values >> 30
    values *= np.uint64(_FIRST_MIXER)
    values ^= values >> 27
    values *= np.uint64(_SECOND_MIXER)
    values ^= values >> 31


def _months_after_z4(contract: SimContract) -> int:
    """Count the months from the middle of the decade to a future's expiry. Others have none."""
    return contract.month + 12 * contract.year_digit - 60 if contract.month else 0


def _whole_milliseconds(time: int) -> int:
    return time // 1000 * 1000


class SyntheticMarket(BaseMarket):
    """This is one symbol's made-up market, which can be read at any time since 2020."""

    book_levels = 40
    earliest = FIRST_MINUTE * MINUTE

    def __init__(self, contract: SimContract, seed: int, pace: int = 1) -> None:
        self.contract = contract
        self.busiest_minute = _MOST_TRADES * pace
        self._pace = pace
        product = contract.product
        # A micro future follows its big sibling, and all months of one product move together.
        family = product.root.removeprefix("M")
        self._key = _scramble(((seed << 32) & _MASK) | zlib.crc32(family.encode()))
        self._typical_ticks = product.typical_price / float(product.tick)
        self._carry = round(_months_after_z4(contract) * _CARRY_PER_MONTH * self._typical_ticks)
        self._activity = ActivityCurve(contract)
        # The size in ticks of the noise within a minute: half the height of the fastest wave.
        self._jitter = max(self._typical_ticks * _SWING / 2 ** len(_WAVE_MINUTES), 1.0)
        self._minute_prints = lru_cache(_CACHED_MINUTES)(self._prints_of_minute)

        # The order flow is one long list of sizes and sides, of which each minute takes a stretch.
        # So a minute's volume is the difference of two running totals.
        places = np.arange(_FLOW_OFFSETS + self.busiest_minute)
        # Most trades are small, and a few are of over 30 lots.
        self._lots = (1 / (self._uniform(_SIZE_STREAM, places) + 0.02) ** 0.9).astype(np.int64) + 1
        # Three trades in a row lean to the same side.
        trend = self._uniform(_TREND_STREAM, places // 3)
        self._is_buy = trend + self._uniform(_SIDE_STREAM, places) > 1
        self._buys = _SideOfFlow.of(self._lots, self._is_buy)
        self._sales = _SideOfFlow.of(self._lots, ~self._is_buy)
        self._extra_before = np.where(
            self._is_buy, self._buys.extra_lots[:-1], self._sales.extra_lots[:-1]
        )

    def first_edition(self) -> "SyntheticMarket":
        """Return a copy with even volume, and a carry of one tick for every six months."""
        market = copy.copy(self)
        market._carry = _months_after_z4(self.contract) // 6
        market._activity = EvenActivityCurve(self.contract)
        market._minute_prints = lru_cache(_CACHED_MINUTES)(market._prints_of_minute)
        return market

    def open_interest(self, days: Column) -> Column:
        """Make up a future's open interest for each day, counted from 1970."""
        share = np.maximum(self._activity.share(days), _THINNEST_INTEREST)
        contracts: Column = ((2_000_000 + days % 97 * 1000) * share).astype(np.int64)
        return contracts

    def _uniform(self, stream: int, index: Column) -> Column:
        """Return a number from 0 to 1 for each index, which looks random but is always the same."""
        mixed = index.astype(np.uint64)
        mixed += np.uint64(_scramble(self._key ^ stream))
        _scramble_in_place(mixed)
        mixed >>= 11
        uniform: Column = mixed.view(np.int64) * 2.0**-53
        return uniform

    def _wave(self, stream: int, position: Column) -> Column:
        """Sample a line that joins random heights, from -1 to 1, at the whole positions."""
        knots = np.arange(int(position.min()), int(position.max()) + 2)
        heights: Column = np.interp(position, knots, self._uniform(stream, knots) * 2 - 1)
        return heights

    def _opening_prices(self, minutes: Column) -> Column:
        swing = sum(
            self._wave(_FIRST_WAVE_STREAM + step, minutes / length) * _SWING / 2**step
            for step, length in enumerate(_WAVE_MINUTES)
        )
        prices: Column = np.rint(self._typical_ticks * (1 + swing)).astype(np.int64) + self._carry
        return prices

    def _outline(self, first: int, end: int) -> _Minutes:
        numbers = np.arange(first, end)
        # Each minute closes where the next one opens.
        prices = self._opening_prices(np.arange(first, end + 1))
        open = prices[:-1]
        close = prices[1:]
        above = self._uniform(_HIGH_STREAM, numbers) * self._jitter * 2
        below = self._uniform(_LOW_STREAM, numbers) * self._jitter * 2
        extra_trades = self._uniform(_COUNT_STREAM, numbers) * (_MOST_TRADES - _FEWEST_TRADES)
        return _Minutes(
            number=numbers,
            open=open,
            high=np.maximum(open, close) + np.rint(above).astype(np.int64),
            low=np.minimum(open, close) - np.rint(below).astype(np.int64),
            close=close,
            trade_count=(extra_trades + _FEWEST_TRADES).astype(np.int64) * self._pace,
            flow_offset=(self._uniform(_OFFSET_STREAM, numbers) * _FLOW_OFFSETS).astype(np.int64),
            level=self._activity.level(numbers),
        )

    def minutes(self, first: int, end: int) -> Records:
        """Return the whole bars of the minutes from `first` to before `end`."""
        minutes = self._outline(first, end)
        flow_start = minutes.flow_offset
        flow_end = flow_start + minutes.trade_count
        bought = self._buys.lots_between(flow_start, flow_end, minutes.level)
        sold = self._sales.lots_between(flow_start, flow_end, minutes.level)
        return Records(
            time=minutes.number * MINUTE,
            open=minutes.open,
            high=minutes.high,
            low=minutes.low,
            close=minutes.close,
            volume=bought + sold,
            trades=minutes.trade_count,
            bid_volume=sold,
            ask_volume=bought,
        )

    def trades(self, first: int, end: int) -> Records:
        """Return every trade of the minutes from `first` to before `end`, with its bid and ask."""
        minutes = self._outline(first, end)
        first_trades = np.cumsum(minutes.trade_count) - minutes.trade_count
        # These have one value for each trade. `row` is the row of its minute.
        row = np.repeat(np.arange(len(minutes.number)), minutes.trade_count)
        index = np.arange(len(row))
        place_in_minute = index - first_trades[row]
        place_in_flow = minutes.flow_offset[row] + place_in_minute
        is_buy = self._is_buy[place_in_flow]
        lots = self._sizes(place_in_flow, minutes.level[row])
        time = self._trade_times(minutes, row, place_in_minute, self._lots[place_in_flow])

        corners, corner_prices = self._corners(minutes, first_trades)
        path = np.interp(index, corners, corner_prices).round(6)
        path += self._wave(_RIPPLE_STREAM, time / (2 * SECOND)) * self._jitter * 0.7
        # The spread is one tick, and a buyer pays the ask.
        above_bid = is_buy.astype(np.int64)
        price = np.floor(path).astype(np.int64) + above_bid
        price = np.clip(price, minutes.low[row], minutes.high[row])
        price[corners] = corner_prices
        bid = price - above_bid
        # As in Sierra Chart, a single trade's high holds the ask and its low holds the bid.
        return from_trades(time, price, lots, is_buy, ~is_buy)._replace(high=bid + 1, low=bid)

    def _sizes(self, places: Column, level: Column) -> Column:
        """Return each trade's lots, as the step in its side's total, so that bars agree."""
        before = self._extra_before[places]
        after = before + self._lots[places] - 1
        sizes: Column = (np.floor(after * level) - np.floor(before * level)).astype(np.int64) + 1
        return sizes

    def _trade_times(
        self, minutes: _Minutes, row: Column, place_in_minute: Column, lots: Column
    ) -> Column:
        """Cut each minute into a slot for each trade, and pick a millisecond within the slot."""
        # Some trades print in the same millisecond as the one before, as a sweep does.
        joins_previous = (place_in_minute % 2 == 1) & (lots % 3 == 0)
        slot = np.where(joins_previous, place_in_minute - 1, place_in_minute)
        within_slot = self._uniform(_TIME_STREAM, minutes.flow_offset[row] + slot)
        share_of_minute = (slot + within_slot) / minutes.trade_count[row]
        milliseconds = (share_of_minute * 60_000).astype(np.int64)
        times: Column = minutes.number[row] * MINUTE + milliseconds * 1000
        return times

    def _corners(self, minutes: _Minutes, first_trades: Column) -> tuple[Column, Column]:
        """Pick the trades that make each minute's open, two extremes and close.

        Return their indexes and their prices. A rising minute makes its low first.
        """
        last_trades = first_trades + minutes.trade_count - 1
        share_before_turn = 0.1 + 0.3 * self._uniform(_TURN_STREAM, minutes.number)
        turn = (minutes.trade_count * share_before_turn).astype(np.int64)
        is_rising = minutes.close >= minutes.open
        first_extreme = np.where(is_rising, minutes.low, minutes.high)
        second_extreme = np.where(is_rising, minutes.high, minutes.low)
        indexes = np.stack(
            [first_trades, first_trades + turn, last_trades - turn, last_trades], axis=1
        )
        prices = np.stack([minutes.open, first_extreme, second_extreme, minutes.close], axis=1)
        return indexes.ravel(), prices.ravel()

    def bars(self, start: int, end: int) -> Records:
        """Return minute bars from the one that `start` is in. The last is cut at the time `end`."""
        first = start // MINUTE
        last = end // MINUTE
        forming = self.trades(last, last + 1).between(None, end).as_bars()
        if first >= last:
            return forming
        return join([self.minutes(first, last), forming])

    def _prints_of_minute(self, minute: int) -> list[Print]:
        trades = self.trades(minute, minute + 1)
        columns = (trades.time, trades.close, trades.volume, trades.low, trades.high)
        return [Print(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]

    def prints(self, after: int, until: int) -> Iterator[Print]:
        """Yield the trades later than `after`, up to and including `until`."""
        for minute in range(after // MINUTE, until // MINUTE + 1):
            prints = self._minute_prints(minute)
            first = bisect_right(prints, after, key=_time_of)
            end = bisect_right(prints, until, key=_time_of)
            yield from prints[first:end]

    def last_print(self, time: int) -> Print:
        prints = self._minute_prints(time // MINUTE)
        count = bisect_right(prints, time, key=_time_of)
        if count:
            return prints[count - 1]
        return self._minute_prints(time // MINUTE - 1)[-1]

    def resting(self, price: int, time: int) -> tuple[int, int]:
        """Return the lots and the order count at a price. Each level changes every few seconds."""
        level = _scramble(self._key ^ price)
        era = (time + level % _LEVEL_LIFE) // _LEVEL_LIFE
        lots = 10 + level % 90 + _scramble(level ^ era) % 40
        return lots, 1 + lots // 4

    def offers(
        self, trade: Print, direction: int, time: int, *, resting: bool
    ) -> Iterator[tuple[int, Decimal]]:
        """Yield the book's prices and sizes for a buyer (1) or a seller (-1), best first."""
        for price in itertools.count(trade.ask if direction > 0 else trade.bid, direction):
            lots, _ = self.resting(price, time)
            yield price, lots * self.contract.product.lot

    def stretch(self, after: int, now: int, wakes: list[Wake]) -> tuple[Iterable[Print], int]:
        """Return up to a minute of trades to match orders against, and the time that they reach.

        `wakes` are the prices at which something may happen to an order.
        """
        minute = (after + 1) // MINUTE
        current_minute = now // MINUTE
        if minute < current_minute - 1:
            # After a long pause, the bars show which minutes can be skipped.
            scan_end = min(minute + _MINUTES_PER_SCAN, current_minute)
            minute = self._first_waking_minute(wakes, minute, scan_end)
        until = min((minute + 1) * MINUTE - 1, now)
        return self.prints(max(after, minute * MINUTE - 1), until), until

    def _first_waking_minute(self, wakes: list[Wake], first: int, end: int) -> int:
        """Return the first minute that reaches any of these prices, or `end` if none does."""
        bars = self.minutes(first, end)
        for price, side in wakes:
            reached = bars.high >= price if side > 0 else bars.low <= price
            if reached.any():
                end = min(end, first + int(reached.argmax()))
        return end

    def history(self, interval: Interval, start: int, end: int, now: int) -> Iterator[Records]:
        runs = self._fine_runs(interval, start, end)
        if not interval.is_tick:
            runs = build_bars(runs, Grid(interval))
        for run in runs:
            if interval.is_daily:
                run = self._with_open_interest(run)
            yield self._in_displayed_units(run)

    def _with_open_interest(self, days: Records) -> Records:
        """Fill the count's field with the open interest, as servers do in daily bars."""
        if self.contract.month:
            return days._replace(trades=self.open_interest(days.time // DAY))
        return days._replace(trades=np.zeros_like(days.time))

    def _in_displayed_units(self, run: Records) -> Records:
        contract = self.contract
        return run._replace(
            open=contract.displayed(run.open),
            high=contract.displayed(run.high),
            low=contract.displayed(run.low),
            close=contract.displayed(run.close),
            volume=contract.size(run.volume),
            bid_volume=contract.size(run.bid_volume),
            ask_volume=contract.size(run.ask_volume),
        )

    def _fine_runs(self, interval: Interval, start: int, end: int) -> Iterator[Records]:
        """Yield minute bars if the interval is made of them, and otherwise trades."""
        first_minute = max(start // MINUTE, FIRST_MINUTE)
        end_minute = (end - 1) // MINUTE + 1
        if not interval.is_tick and interval.micros % MINUTE == 0:
            for minute in range(first_minute, end_minute, _MINUTES_PER_RUN):
                yield self.bars(minute * MINUTE, min((minute + _MINUTES_PER_RUN) * MINUTE, end))
        else:
            step = max(_TRADES_PER_RUN // self.busiest_minute, 1)
            for minute in range(first_minute, end_minute, step):
                yield self.trades(minute, min(minute + step, end_minute)).between(start, end)


class SyntheticSource(MarketSource):
    """This source serves the synthetic markets, which follow the clock that it is given."""

    server_name = DEMO_SERVER_NAME
    greeting = "Connected to the simulator. Prices are synthetic and no order is real."
    exchanges = catalog.EXCHANGES

    def __init__(self, seed: int, pace: int, clock: Callable[[], int]) -> None:
        self._clock = clock
        self._open = lru_cache(_CACHED_SYMBOLS)(
            lambda contract: SyntheticMarket(contract, seed, pace)
        )
        self._find = lru_cache(_CACHED_SYMBOLS)(catalog.find)

    def now(self) -> int:
        return self._clock()

    def contract(self, symbol: str) -> SimContract | None:
        return self._find(symbol)

    def listed(self) -> list[SimContract]:
        return catalog.listed()

    def market(self, symbol: str) -> SyntheticMarket:
        return self._open(self._find(symbol))

    def publisher(self, symbol: str, now: int) -> Publisher:
        return _SyntheticPublisher(self.market(symbol), now)

    def ensure_started(self) -> None:
        pass

    def advance(self, is_congested: Callable[[], bool]) -> Iterable[Move]:
        return ()


class _SyntheticPublisher(Publisher):
    def __init__(self, market: SyntheticMarket, now: int) -> None:
        self._market = market
        self._contract = market.contract
        self._time = now
        self._previous_time = now
        self._best = self._best_prices_after(market.last_print(now), now)
        self._start_day()

    def _start_day(self) -> None:
        """Work out the figures of the UTC day so far."""
        self._day = self._time // DAY
        today = self._market.bars(self._day * DAY, self._time + 1)
        self._settlement = self._market.last_print(self._day * DAY - 1).price
        self._open = self._high = self._low = self._settlement
        if today.rows:
            self._open = int(today.open[0])
            self._high = int(today.high.max())
            self._low = int(today.low.min())
        self._lots = float(today.volume.sum())
        self._trades = int(today.trades.sum())
        self._open_interest = _UNSET_OPEN_INTEREST
        if self._contract.month:
            self._open_interest = int(self._market.open_interest(np.array([self._day]))[0])

    def snapshot(self) -> Message:
        wire = self._contract.wire
        size = self._contract.size
        last = self._market.last_print(self._time)
        return m.MarketDataSnapshot(
            SessionSettlementPrice=wire(self._settlement),
            SessionOpenPrice=wire(self._open),
            SessionHighPrice=wire(self._high),
            SessionLowPrice=wire(self._low),
            SessionVolume=size(self._lots),
            SessionNumTrades=self._trades,
            OpenInterest=self._open_interest,
            BidPrice=wire(self._best.bid),
            AskPrice=wire(self._best.ask),
            AskQuantity=size(self._best.ask_lots),
            BidQuantity=size(self._best.bid_lots),
            LastTradePrice=wire(last.price),
            LastTradeVolume=size(last.lots),
            LastTradeDateTime=last.time / SECOND,
            BidAskDateTime=self._time // 1000 / 1000,  # seconds, cut to the millisecond
            SessionSettlementDateTime=(self._day - 1) * _SECONDS_PER_DAY,
            TradingSessionDate=self._day * _SECONDS_PER_DAY,
            TradingStatus=TradingStatus.OPEN.value,
        )

    def advance(self, now: int) -> list[Message]:
        self._previous_time = self._time
        self._time = max(now, self._time)
        updates: list[Message] = []
        for trade in self._market.prints(self._previous_time, self._time):
            updates += self._quote_updates(trade, trade.time)
            updates += self._trade_updates(trade)
        updates += self._quote_updates(self._market.last_print(self._time), self._time)
        if self._time // DAY != self._day:
            self._start_day()
            updates.append(self.snapshot())
        return updates

    def _best_prices_after(self, trade: Print, time: int) -> _BestPrices:
        bid_lots, _ = self._market.resting(trade.bid, time)
        ask_lots, _ = self._market.resting(trade.ask, time)
        return _BestPrices(trade.bid, bid_lots, trade.ask, ask_lots)

    def _quote_updates(self, trade: Print, time: int) -> Iterator[Message]:
        best = self._best_prices_after(trade, time)
        if best != self._best:
            self._best = best
            yield m.MarketDataUpdateBidAsk(
                BidPrice=self._contract.wire(best.bid),
                BidQuantity=self._contract.size(best.bid_lots),
                AskPrice=self._contract.wire(best.ask),
                AskQuantity=self._contract.size(best.ask_lots),
                DateTime=time // SECOND,
            )

    def _trade_updates(self, trade: Print) -> Iterator[Message]:
        price = self._contract.wire(trade.price)
        self._lots += trade.lots
        self._trades += 1
        yield m.MarketDataUpdateTrade(
            AtBidOrAsk=ASK if trade.price == trade.ask else BID,
            Price=price,
            Volume=self._contract.size(trade.lots),
            DateTime=trade.time / SECOND,
        )
        if trade.price > self._high:
            self._high = trade.price
            yield m.MarketDataUpdateSessionHigh(0, price, self._day * _SECONDS_PER_DAY)
        if trade.price < self._low:
            self._low = trade.price
            yield m.MarketDataUpdateSessionLow(0, price, self._day * _SECONDS_PER_DAY)

    def _book(self, time: int, levels: int) -> depth.Levels:
        last = self._market.last_print(time)
        places = [(BID, last.bid - step) for step in range(levels)]
        places += [(ASK, last.ask + step) for step in range(levels)]
        book: depth.Levels = {}
        for side, price in places:
            lots, orders = self._market.resting(price, time)
            book[side, self._contract.wire(price)] = (self._contract.size(float(lots)), orders)
        return book

    def depth_snapshot(self, levels: int) -> list[Message]:
        return depth.snapshot_of(self._book(self._time, levels), _whole_milliseconds(self._time))

    def depth_updates(self, levels: int) -> list[Message]:
        before = self._book(self._previous_time, levels)
        after = self._book(self._time, levels)
        return depth.batch_of(depth.differences(before, after), _whole_milliseconds(self._time))
