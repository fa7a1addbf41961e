"""Match fills into round trips, first in, first out, and add those up. Fees are left out."""

from collections import defaultdict, deque
from collections.abc import Sequence
from datetime import date, datetime, tzinfo
from decimal import Decimal
from typing import NamedTuple

import msgspec

from dtccli.model.executions import FLAT, Execution, positions_before
from dtccli.model.instrument import Instrument
from dtccli.model.orders import Position
from dtccli.model.prices import plain


class RoundTrip(msgspec.Struct, frozen=True):
    """An entry and its exit. The entry, points and pnl are None where the entry is not known."""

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
    """The sum of one account's round trips in one currency, for a day or a symbol."""

    day: date | None
    symbol: str | None
    currency: str | None
    trades: int
    wins: int
    losses: int
    unknown: int
    """How many of the trades have no pnl, and so are not in the sum."""
    pnl: Decimal | None
    account: str | None


class Lot(NamedTuple):
    """A part of a position that was entered at one price. A short quantity is negative."""

    quantity: Decimal
    price: Decimal | None = None
    time: datetime | None = None


class Lots:
    """The open lots of one account in one instrument, oldest first."""

    def __init__(self) -> None:
        self.open: deque[Lot] = deque()
        self.held = FLAT

    def add(self, lot: Lot) -> None:
        if lot.quantity:
            self.open.append(lot)
            self.held += lot.quantity

    def close(self, change: Decimal) -> tuple[list[Lot], Decimal]:
        """Close what a fill of this size can. Return those lots, and the rest of the fill."""
        closed = []
        while self.held * change < 0:
            oldest = self.open.popleft()
            quantity = min(oldest.quantity, -change, key=abs)
            if quantity != oldest.quantity:
                self.open.appendleft(oldest._replace(quantity=oldest.quantity - quantity))
            closed.append(Lot(quantity, oldest.price, oldest.time))
            self.held -= quantity
            change += quantity
        return closed, change

    def take(self, execution: Execution) -> list[Lot]:
        """Apply a fill, and return the lots that it closed."""
        closed, rest = self.close(execution.change)
        self.add(Lot(rest, execution.fill.price, execution.fill.time))
        return closed

    def restate(self, held: Decimal) -> None:
        """Accept a position that no fill led to. Its entry is not known."""
        if held != self.held:
            self.open.clear()
            self.held = FLAT
            self.add(Lot(held))


def round_trips(
    executions: Sequence[Execution], held_now: Decimal | None, instrument: Instrument
) -> list[RoundTrip]:
    """Match one account's fills in one instrument, which are given oldest first."""
    early = positions_before(executions, held_now)
    late = positions_before(executions, held_now, latest_reset=True)
    lots = Lots()
    trips = []
    for index, execution in enumerate(executions):
        lots.restate(early[index])
        closed = lots.take(execution)
        if early[index] != late[index]:
            # Which entry this fill closed depends on when the account was reset.
            closed = [Lot(lot.quantity) for lot in closed]
        trips += [_round_trip(lot, execution, instrument) for lot in closed]
    return trips


def open_lots(executions: Sequence[Execution], held_now: Decimal) -> list[Lot]:
    """Return the lots that make up the position after these fills."""
    lots = Lots()
    for execution, held in zip(executions, positions_before(executions, held_now), strict=False):
        lots.restate(held)
        lots.take(execution)
    lots.restate(held_now)
    return list(lots.open)


def _round_trip(lot: Lot, closing: Execution, instrument: Instrument) -> RoundTrip:
    exit = closing.fill
    is_long = lot.quantity > 0
    points = None
    pnl = None
    if lot.price is not None and exit.price is not None:
        points = plain(exit.price - lot.price if is_long else lot.price - exit.price)
        if instrument.point_value:
            pnl = plain(points * abs(lot.quantity) * instrument.point_value)
    return RoundTrip(
        account=exit.account,
        symbol=instrument.symbol,
        side="long" if is_long else "short",
        quantity=plain(abs(lot.quantity)),
        entry_time=lot.time,
        exit_time=exit.time,
        entry_price=lot.price,
        exit_price=exit.price,
        points=points,
        pnl=pnl,
        currency=instrument.currency,
    )


class Group(NamedTuple):
    """What the round trips in one total have in common."""

    account: str | None
    day: date | None
    symbol: str | None
    currency: str | None


def grouped(trips: Sequence[RoundTrip], by: str, zone: tzinfo) -> dict[Group, list[RoundTrip]]:
    """Group by account and currency, and also by `day` of the exit or by `symbol` if asked."""
    groups = defaultdict(list)
    for trip in trips:
        day = trip.exit_time.astimezone(zone).date() if by == "day" and trip.exit_time else None
        # Where the currency is not given, two symbols may not share one.
        symbol = trip.symbol if by == "symbol" or not trip.currency else None
        groups[Group(trip.account, day, symbol, trip.currency)].append(trip)
    return groups


def totals(trips: Sequence[RoundTrip], by: str, zone: tzinfo) -> list[Total]:
    return [total_of(group, own) for group, own in grouped(trips, by, zone).items()]


def total_of(group: Group, trips: Sequence[RoundTrip]) -> Total:
    points = [trip.points for trip in trips if trip.points is not None]
    known = [trip.pnl for trip in trips if trip.pnl is not None]
    return Total(
        **group._asdict(),
        trades=len(trips),
        wins=sum(each > 0 for each in points),
        losses=sum(each < 0 for each in points),
        unknown=len(trips) - len(known),
        pnl=plain(sum(known, Decimal(0))) if known else None,
    )


def open_profit(
    position: Position, last: Decimal | None, point_value: Decimal | None
) -> Decimal | None:
    """Value a position at the live price, or without one as the server last did."""
    if last is None or position.average_price is None or not point_value:
        return position.open_pnl
    return (last - position.average_price) * position.quantity * point_value
