"""Profit and loss, worked out from the ledger alone."""

from collections import deque
from decimal import Decimal

from dtccli.model.times import DAY
from tests.support.ordinary.broker import place_of
from tests.support.ordinary.market import tick_value


def _signed(fill):
    return fill.quantity if fill.side == 1 else -fill.quantity


def closed_profit(truth, place):
    """Add up every round trip, first in, first out."""
    lots = deque()
    ticks = Decimal(0)
    for fill in truth.fills:
        if place_of(fill) != place:
            continue
        left = _signed(fill)
        while lots and lots[0][0] * left < 0:
            size, price = lots.popleft()
            closed = min(abs(size), abs(left)).copy_sign(size)
            ticks += closed * (fill.price - price)
            left += closed
            if size != closed:
                lots.appendleft((size - closed, price))
        if left:
            lots.append((left, fill.price))
    return ticks * tick_value(place.symbol)


def day_result(truth, account, *, has_balance):
    """Return the least and the most that a careful client could take today's result to be."""
    least = most = Decimal(0)
    for place in truth.positions:
        if place.account == account:
            low, high = _day_result_in_ticks(truth, place, has_balance)
            # An open position may be valued at the bid, the ask or the last trade.
            slack = abs(truth.held(place))
            least += (low - slack) * tick_value(place.symbol)
            most += (high + slack) * tick_value(place.symbol)
    return least, most


def _day_result_in_ticks(truth, place, has_balance):
    last = truth.last_prices[place.symbol]
    fills = [fill for fill in truth.fills if place_of(fill) == place]
    todays = [fill for fill in fills if fill.time // DAY == truth.time // DAY]
    parts = [_signed(fill) * (last - fill.price) for fill in todays]
    carried = truth.held(place) - sum(map(_signed, todays))
    if not carried:
        return sum(parts), sum(parts)
    # The market has not moved between that entry and today, so its whole result is today's.
    # But dtc cannot know that: it may leave out an old gain, or a trade whose entry it lacks.
    since_entry = carried * (last - fills[0].price)
    # With no settlement, it may also count a loss from today's first fill.
    since_first_fill = carried * (last - todays[0].price) if todays else 0
    losses = sum(part for part in parts if part < 0) + min(since_entry, since_first_fill, 0)
    parts.append(since_entry)
    if has_balance or not todays:
        return losses, sum(parts)
    return losses, sum(part for part in parts if part > 0)
