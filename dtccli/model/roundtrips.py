"""Round trips from fills, first in, first out. Fees are left out."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date, datetime, tzinfo
from decimal import Decimal

import msgspec

from dtccli.model.instrument import Instrument
from dtccli.model.orders import Fill, Position
from dtccli.model.prices import plain

Key = tuple[str | None, str]
"""An account and a symbol."""


class RoundTrip(msgspec.Struct, frozen=True):
    """Its entry, points and pnl are None where it was opened before the range."""

    account: str | None
    symbol: str
    side: str
    """`long` or `short`."""
    quantity: Decimal
    entry_time: datetime | None
    exit_time: datetime | None
    entry_price: Decimal | None
    exit_price: Decimal | None
    points: Decimal | None
    """For one unit."""
    pnl: Decimal | None
    currency: str | None


class Total(msgspec.Struct, frozen=True):
    """Of the round trips in one currency, and of one day or one symbol."""

    day: date | None
    symbol: str | None
    currency: str | None
    trades: int
    wins: int
    losses: int
    unknown: int
    """How many of the trades have no pnl, and so are not in the sum."""
    pnl: Decimal | None


def signed(fill: Fill) -> Decimal:
    return (fill.quantity or Decimal(0)) * {"buy": 1, "sell": -1}.get(fill.side or "", 0)


def round_trips(
    fills: Iterable[Fill], opening: Mapping[Key, Decimal], define: Callable[[str], Instrument]
) -> list[RoundTrip]:
    """`opening` is what was held before the first fill."""
    lots: dict[Key, deque[tuple[Decimal, Fill | None]]] = defaultdict(deque)
    for key, held in opening.items():
        lots[key].extend([(held, None)] * bool(held))
    trips = []
    for fill in fills:
        queue, left = lots[fill.account, fill.symbol], signed(fill)
        while queue and queue[0][0] * left < 0:
            held, entry = queue.popleft()
            closed = min(held, -left, key=abs)
            queue.extendleft([(held - closed, entry)] * (held != closed))
            left += closed
            trips.append(_trip(entry, fill, closed, define(fill.symbol)))
        queue.extend([(left, fill)] * bool(left))
    return trips


def _trip(entry: Fill | None, exit: Fill, held: Decimal, instrument: Instrument) -> RoundTrip:
    points = pnl = None
    if entry and entry.price is not None and exit.price is not None:
        points = plain((exit.price - entry.price) * (1 if held > 0 else -1))
        pnl = plain(points * abs(held) * value) if (value := instrument.point_value) else None
    return RoundTrip(
        account=exit.account,
        symbol=exit.symbol,
        side="long" if held > 0 else "short",
        quantity=plain(abs(held)),
        entry_time=entry.time if entry else None,
        exit_time=exit.time,
        entry_price=entry.price if entry else None,
        exit_price=exit.price,
        points=points,
        pnl=pnl,
        currency=instrument.currency,
    )


def totals(trips: Sequence[RoundTrip], by: str, zone: tzinfo) -> list[Total]:
    """By `day` of the exit, by `symbol`, or else by currency alone."""
    groups: dict[tuple[date | None, str | None, str | None], list[RoundTrip]] = defaultdict(list)
    for trip in trips:
        day = trip.exit_time.astimezone(zone).date() if by == "day" and trip.exit_time else None
        # Where the currency is not given, two symbols may not share one.
        symbol = trip.symbol if by == "symbol" or not trip.currency else None
        groups[day, symbol, trip.currency].append(trip)
    return [_total(key, group) for key, group in groups.items()]


def _total(key: tuple[date | None, str | None, str | None], trips: list[RoundTrip]) -> Total:
    points = [trip.points for trip in trips if trip.points is not None]
    known = [trip.pnl for trip in trips if trip.pnl is not None]
    wins, losses = sum(each > 0 for each in points), sum(each < 0 for each in points)
    pnl = plain(sum(known, Decimal(0))) if known else None
    return Total(*key, len(trips), wins, losses, len(trips) - len(known), pnl)


def open_profit(
    position: Position, last: Decimal | None, point_value: Decimal | None
) -> Decimal | None:
    """At the live price where there is one, and otherwise as the server last gave it."""
    if last is None or position.average_price is None or not point_value:
        return position.open_pnl
    return (last - position.average_price) * position.quantity * point_value
