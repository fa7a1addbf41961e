"""Today's profit in one account and instrument, kept up to date fill by fill.

A fill closes today's entries before it closes a position carried from an earlier day. So a scalp
beside an old position has its own result, whatever that position cost.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

from dtccli.model.executions import FLAT, Execution, possible_positions
from dtccli.model.instrument import Instrument
from dtccli.model.orders import Fill, Position
from dtccli.model.roundtrips import Lot, Lots, open_lots, open_profit

ZERO = Decimal(0)
_QUOTE_MAY_TRAIL = timedelta(minutes=1)  # in a quiet market, or by another server's clock


class Prices(NamedTuple):
    """What a quote says about an instrument's value."""

    current: Decimal | None = None
    time: datetime | None = None
    settlement: Decimal | None = None


class Valuation(NamedTuple):
    """Today's profit in one instrument, in its currency. The amounts are the known parts."""

    instrument: Instrument
    closed: Decimal
    open: Decimal
    fees: Decimal
    """The cost of today's fills, entries too. The other amounts are before fees."""
    open_by_server: Decimal
    """The server's open profit, or else its average price against a quote, or else `open`."""
    earlier_loss: Decimal
    """How much of the open loss had come about by the prior settlement. It is never positive."""
    is_carried: bool
    closed_gap: str
    """Why a part of the closed profit is unknown."""
    open_gap: str
    is_priced: bool
    """False for a position that has neither a quote nor a figure from the server."""


class DayBook:
    """Amounts here are in points times quantity, until `value` turns them into money."""

    def __init__(self, carried: Sequence[Lot] = ()) -> None:
        self._carried = Lots()
        for lot in carried:
            self._carried.add(lot)
        self._entered = Lots()
        self._carried_exits: list[tuple[Lot, Decimal]] = []
        self._first_price: Decimal | None = None
        self._latest: Fill | None = None
        self._has_unpriced_trade = False
        self.day_trade_points = ZERO
        self.traded = ZERO
        """The quantity of today's fills, bought and sold together."""
        self.relies_on_position = bool(carried)
        """Whether it holds or has dropped something that today's fills do not account for."""

    @property
    def held(self) -> Decimal:
        return self._carried.held + self._entered.held

    @property
    def lacks_entry(self) -> bool:
        """Tell whether a carried position has no entry price, which older fills may give."""
        lots = [*self._carried.open, *(lot for lot, _ in self._carried_exits)]
        return any(lot.price is None for lot in lots)

    @property
    def needs_prices(self) -> bool:
        return bool(self.held or self._carried_exits)

    def take(self, execution: Execution) -> None:
        fill = execution.fill
        self.traded += abs(execution.change)
        day_trades, rest = self._entered.close(execution.change)
        carried, rest = self._carried.close(rest)
        if rest:
            self._entered.add(Lot(rest, fill.price, fill.time))
        if fill.price is None:
            self._has_unpriced_trade |= bool(day_trades or carried)
            return
        for lot in day_trades:
            if lot.price is None:
                self._has_unpriced_trade = True
            else:
                self.day_trade_points += (fill.price - lot.price) * lot.quantity
        self._carried_exits += [(lot, fill.price) for lot in carried]
        if self._first_price is None:
            self._first_price = fill.price
        self._latest = fill

    def restate(self, held: Decimal) -> None:
        """Accept a position that no fill led to. It counts as carried, from an unknown entry."""
        if held != self.held:
            self.relies_on_position = True
            self._entered.restate(FLAT)
            self._carried.restate(FLAT)
            self._carried.add(Lot(held))

    def value(
        self, instrument: Instrument, rows: Sequence[Position], prices: Prices, fee: Decimal = ZERO
    ) -> Valuation:
        """Value the day so far. `rows` is the position as the server lists it.

        `fee` is the cost of one unit on one side.
        """
        quoted = self._quoted_price(prices)
        current = _price_behind(rows, instrument) if quoted is None else quoted
        if self._latest and sum(row.quantity for row in rows) != self.held:
            rows = []  # they trail the fills, and could count a closed loss a second time
        closed = self._closed_points(prices.settlement)
        opened = self._open_points(current, prices.settlement)
        point_value = instrument.point_value or ZERO
        figures = [row.open_pnl or open_profit(row, quoted, point_value) for row in rows]
        by_server = sum(filter(None, figures), ZERO)
        is_priced = bool(by_server) or (current is not None and bool(point_value))
        return Valuation(
            instrument=instrument,
            closed=closed * point_value,
            open=opened * point_value,
            fees=self.traded * fee,
            open_by_server=by_server or opened * point_value,
            earlier_loss=self._earlier_loss(rows, prices.settlement) * point_value,
            is_carried=bool(self._carried.held),
            closed_gap=self._closed_gap(instrument, closed, prices.settlement),
            open_gap="" if is_priced else self._open_gap(instrument, rows, opened),
            is_priced=is_priced or not self.held,
        )

    def _quoted_price(self, prices: Prices) -> Decimal | None:
        """Return the quote's price, unless a fill shows that the market has moved on since."""
        filled_at = self._latest.time if self._latest else None
        if filled_at and prices.time and prices.time + _QUOTE_MAY_TRAIL < filled_at:
            return None
        return prices.current

    def _closed_points(self, settlement: Decimal | None) -> Decimal:
        points = self.day_trade_points
        for lot, exit_price in self._carried_exits:
            today = self._carried_points(lot, exit_price, settlement)
            whole = _points(lot, lot.price, exit_price)
            # A loss counts in full on the day that it is taken.
            points += min(today, whole) if whole < 0 else today
        return points

    def _open_points(self, current: Decimal | None, settlement: Decimal | None) -> Decimal:
        carried = list(self._carried.open)
        if current is None and self._latest:
            # Today's fills show only how the price has moved today.
            current = self._latest.price
            carried = [Lot(lot.quantity) for lot in carried]
        if current is None:
            return ZERO
        points = [_points(lot, lot.price, current) for lot in self._entered.open]
        points += [self._carried_points(lot, current, settlement) for lot in carried]
        return sum(points, ZERO)

    def _carried_points(self, lot: Lot, price: Decimal, settlement: Decimal | None) -> Decimal:
        """Return today's part of an old lot's profit. If that is not known, only a loss counts."""
        if settlement is not None:
            return _points(lot, settlement, price)
        return min(ZERO, _points(lot, lot.price, price), _points(lot, self._first_price, price))

    def _earlier_loss(self, rows: Sequence[Position], settlement: Decimal | None) -> Decimal:
        if settlement is None:
            return ZERO
        average = _average_price(rows)
        points = ZERO
        for lot in self._carried.open:
            points += _points(lot, average if lot.price is None else lot.price, settlement)
        return min(points, ZERO)

    def _closed_gap(
        self, instrument: Instrument, points: Decimal, settlement: Decimal | None
    ) -> str:
        if self._has_unpriced_trade:
            return f"a fill in {instrument.symbol} has no price"
        if settlement is None and any(lot.price is None for lot, _ in self._carried_exits):
            return f"a position in {instrument.symbol} was closed whose entry is not known"
        if points < 0 and not instrument.point_value:
            return f"{instrument.symbol} has a loss, but no tick value"
        return ""

    def _open_gap(self, instrument: Instrument, rows: Sequence[Position], points: Decimal) -> str:
        if points < 0 and not instrument.point_value:
            return f"{instrument.symbol} has a loss, but no tick value"
        if not self._latest and any(row.open_pnl is None for row in rows):
            return f"there is no quote for {instrument.symbol}"
        return ""


def day_book(
    earlier: Sequence[Execution],
    today: Sequence[Execution],
    held_now: Decimal | None,
    rows: Sequence[Position],
) -> DayBook:
    """Build the book from scratch. If a reset fits in several places, the worse result counts."""
    books = []
    for positions in possible_positions(today, held_now):
        book = DayBook(_carried_lots(earlier, today, positions[0], rows))
        for execution, held in zip(today, positions, strict=False):
            book.restate(held)
            book.take(execution)
        book.restate(positions[-1])
        books.append(book)
    return min(books, key=lambda book: book.day_trade_points)


def _carried_lots(
    earlier: Sequence[Execution],
    today: Sequence[Execution],
    carried: Decimal,
    rows: Sequence[Position],
) -> list[Lot]:
    if not carried:
        return []
    average = _average_price(rows)
    if average is not None and not today:
        return [Lot(carried, average)]
    lots = open_lots(earlier, carried)
    is_still_held = sum(row.quantity for row in rows) * carried > 0
    if is_still_held and all(each.change * carried < 0 for each in today):
        # Nothing was added, so the server's average price is still that of the old entries.
        return [Lot(lot.quantity, average) if lot.price is None else lot for lot in lots]
    return lots


def _points(lot: Lot, start: Decimal | None, end: Decimal) -> Decimal:
    return ZERO if start is None else (end - start) * lot.quantity


def _average_price(rows: Sequence[Position]) -> Decimal | None:
    quantity = sum(row.quantity for row in rows)
    costs = [row.average_price * row.quantity for row in rows if row.average_price is not None]
    return sum(costs, ZERO) / quantity if quantity and len(costs) == len(rows) else None


def _price_behind(rows: Sequence[Position], instrument: Instrument) -> Decimal | None:
    """Return the price at which the server valued the position. A profit of 0 may be no figure."""
    for row in rows:
        if row.open_pnl and row.average_price is not None and instrument.point_value:
            return row.average_price + row.open_pnl / (row.quantity * instrument.point_value)
    return None
