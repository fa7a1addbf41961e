"""Match fills into round trips, first in, first out, and add those up."""

from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from datetime import date, datetime
from decimal import Decimal
from typing import Literal, NamedTuple

import msgspec
from msgspec.structs import replace

from dtccli.model.executions import FLAT, Execution, positions_before
from dtccli.model.instrument import Instrument
from dtccli.model.orders import Position
from dtccli.model.prices import plain
from dtccli.model.tradingdays import TradingDays

_SIDES = 2  # a fee is paid on the entry, and again on the exit
_AVERAGE_PLACES = 4  # more than the averaged prices have
_CALENDAR_DAYS = TradingDays()


class RoundTrip(msgspec.Struct, frozen=True):
    """A round trip is an entry with its exit, or a whole position from flat to flat.

    Attributes:
        account, symbol: Where it traded, and what.
        side: "long" or "short".
        quantity: How much was entered and closed again. For a position, all its entries together.
        entry_time, exit_time: In UTC. For a position, the first entry and the last exit.
        entry_price, exit_price: The prices. For a position, their averages by quantity.
        points: The gain in price for one unit. A loss is negative.
        pnl: The profit or loss before fees.
        currency: The currency of `pnl`, `fees` and `net`.
        fees: The cost of both sides by the `fees` setting, or None if the symbol has no entry.
        net: `pnl` less `fees`. Where `fees` is None, nothing is taken off.

    Where the entry is not known, its time and price, `points`, `pnl` and `net` are None. So are
    `pnl` and `net` for a symbol that has no tick value.
    """

    account: str | None
    symbol: str
    side: str
    quantity: Decimal
    entry_time: datetime | None
    exit_time: datetime | None
    entry_price: Decimal | None
    exit_price: Decimal | None
    points: Decimal | None
    pnl: Decimal | None
    currency: str | None
    fees: Decimal | None = None
    net: Decimal | None = None


class Total(msgspec.Struct, frozen=True):
    """A total is the sum of one account's round trips in one currency, for a day or a symbol.

    Attributes:
        day, symbol: The trading day of the exits, or the symbol. Where the currency is not known,
            a day has a total for each symbol.
        account, currency: Whose round trips they are, and the currency of the amounts.
        trades: How many there are.
        wins, losses: How many gained in price, and how many lost. Fees play no part in these.
        unknown: How many have no result, and so are in none of the sums.
        pnl, fees, net: The sum before fees, the fees, and the sum after fees.
        without_fees: How many results have no fee taken off, since none is set for the symbol.

    A sum of which no part is known is None.
    """

    day: date | None
    symbol: str | None
    currency: str | None
    trades: int
    wins: int
    losses: int
    unknown: int
    pnl: Decimal | None
    account: str | None
    fees: Decimal | None = None
    net: Decimal | None = None
    without_fees: int = 0


class Holding(NamedTuple):
    """The round trips of one position, from when it left flat. There is at least one."""

    instrument: Instrument
    trips: list[RoundTrip]
    ending: Literal["flat", "reset", "open"]
    """A fill closed it or reversed it, or it changed with no fill, or a part is still held."""

    @property
    def symbol(self) -> str:
        return self.instrument.symbol

    def before(self, end: datetime) -> "Holding | None":
        """Return the holding as it stood at that moment, or None if none of it had been closed."""
        trips = [trip for trip in self.trips if not trip.exit_time or trip.exit_time < end]
        if len(trips) == len(self.trips):
            return self
        return Holding(self.instrument, trips, "open") if trips else None

    def as_one_trade(self) -> RoundTrip:
        """Join the round trips. If any part of the position has no result, the whole has none."""
        trips = self.trips
        quantities = [trip.quantity for trip in trips]
        whole = replace(
            trips[0],
            quantity=plain(sum(quantities, FLAT)),
            exit_time=trips[-1].exit_time,
            entry_price=_average([trip.entry_price for trip in trips], quantities),
            exit_price=_average([trip.exit_price for trip in trips], quantities),
            points=_average([trip.points for trip in trips], quantities),
            pnl=_sum_of_known(trip.pnl for trip in trips),
            fees=_sum_of_known(trip.fees for trip in trips),
            net=_sum_of_known(trip.net for trip in trips),
        )
        if self.ending == "reset" or whole.points is None:
            return replace(whole, points=None, pnl=None, net=None)
        return whole


def _average(prices: Sequence[Decimal | None], quantities: Sequence[Decimal]) -> Decimal | None:
    """Return the average by quantity, or None if any of the prices is not known."""
    known = [price for price in prices if price is not None]
    if len(known) < len(prices):
        return None
    cost = sum((price * each for price, each in zip(known, quantities, strict=True)), FLAT)
    places = max(len(f"{price:f}".partition(".")[2]) for price in known) + _AVERAGE_PLACES
    return plain(Decimal(f"{cost / sum(quantities):.{places}f}"))


def _sum_of_known(amounts: Iterable[Decimal | None]) -> Decimal | None:
    known = [amount for amount in amounts if amount is not None]
    return plain(sum(known, Decimal(0))) if known else None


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


def match_fills(
    executions: Sequence[Execution],
    held_now: Decimal | None,
    instrument: Instrument,
    fee: Decimal | None = None,
) -> list[Holding]:
    """Match one account's fills in one instrument, which are given oldest first.

    `fee` is the cost of one unit on one side.
    """
    early = positions_before(executions, held_now)
    late = positions_before(executions, held_now, latest_reset=True)
    lots = Lots()
    holdings = []
    trips: list[RoundTrip] = []
    for index, execution in enumerate(executions):
        held = early[index]
        lots.restate(held)
        closed = lots.take(execution)
        if held != late[index]:
            # Which entry this fill closed depends on when the account was reset.
            closed = [Lot(lot.quantity) for lot in closed]
        trips += [_round_trip(lot, execution, instrument, fee) for lot in closed]
        has_closed_all = held * lots.held <= 0
        is_reset_next = lots.held != early[index + 1]
        if trips and (has_closed_all or is_reset_next):
            holdings.append(Holding(instrument, trips, "flat" if has_closed_all else "reset"))
            trips = []
    if trips:
        holdings.append(Holding(instrument, trips, "open"))
    return holdings


def open_lots(executions: Sequence[Execution], held_now: Decimal) -> list[Lot]:
    """Return the lots that make up the position after these fills."""
    lots = Lots()
    for execution, held in zip(executions, positions_before(executions, held_now), strict=False):
        lots.restate(held)
        lots.take(execution)
    lots.restate(held_now)
    return list(lots.open)


def _round_trip(
    lot: Lot, closing: Execution, instrument: Instrument, fee: Decimal | None
) -> RoundTrip:
    exit = closing.fill
    is_long = lot.quantity > 0
    points = None
    pnl = None
    if lot.price is not None and exit.price is not None:
        points = plain(exit.price - lot.price if is_long else lot.price - exit.price)
        if instrument.point_value:
            pnl = plain(points * abs(lot.quantity) * instrument.point_value)
    fees = None if fee is None else plain(_SIDES * fee * abs(lot.quantity))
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
        fees=fees,
        net=plain(pnl - fees) if pnl is not None and fees else pnl,
    )


class Group(NamedTuple):
    """What the round trips in one total have in common."""

    account: str | None
    day: date | None
    symbol: str | None
    currency: str | None


def grouped(
    trips: Sequence[RoundTrip], by: str = "", days: TradingDays = _CALENDAR_DAYS
) -> dict[Group, list[RoundTrip]]:
    """Group by account and currency, and also by `day` of the exit or by `symbol` if asked."""
    groups = defaultdict(list)
    for trip in trips:
        day = days.day_of(trip.exit_time) if by == "day" and trip.exit_time else None
        # Where the currency is not given, two symbols may not share one.
        symbol = trip.symbol if by == "symbol" or not trip.currency else None
        groups[Group(trip.account, day, symbol, trip.currency)].append(trip)
    return groups


def totals(trips: Sequence[RoundTrip], by: str, days: TradingDays) -> list[Total]:
    return [total_of(group, own) for group, own in grouped(trips, by, days).items()]


def total_of(group: Group, trips: Sequence[RoundTrip]) -> Total:
    points = [trip.points for trip in trips if trip.points is not None]
    known = [trip for trip in trips if trip.pnl is not None]
    return Total(
        **group._asdict(),
        trades=len(trips),
        wins=sum(each > 0 for each in points),
        losses=sum(each < 0 for each in points),
        unknown=len(trips) - len(known),
        pnl=_sum_of_known(trip.pnl for trip in known),
        fees=_sum_of_known(trip.fees for trip in known),
        net=_sum_of_known(trip.net for trip in known),
        without_fees=sum(trip.fees is None for trip in known),
    )


def open_profit(
    position: Position, last: Decimal | None, point_value: Decimal | None
) -> Decimal | None:
    """Value a position at the live price, or without one as the server last did."""
    if last is None or position.average_price is None or not point_value:
        return position.open_pnl
    return (last - position.average_price) * position.quantity * point_value
