"""Looks out for what an order's fill would do, whether it is being placed, changed or cancelled."""

from collections.abc import Iterable
from decimal import Decimal

from dtccli.client.account.lag import lags
from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.state import AccountState
from dtccli.client.trading.advice import Advisor, Alarm, joined
from dtccli.client.trading.exposure import ZERO, quantity_of
from dtccli.model.orders import Order, price_of
from dtccli.model.prices import format_number
from dtccli.model.ticket import has_exit_at_a_price

_CROSSING_FILL_LAGS = 0.25


def meets_a_stop(order: OrderState, state: AccountState) -> bool:
    """Tell whether another stop is working, which this order's fill could leave the wrong size."""
    others = state.working(order.account, order.name)
    return any(other.is_stop and other is not order for other in others)


def fill_is_due_within(order: Order, market: Decimal | None, *, meets_a_stop: bool) -> float:
    """Return how long to wait for the fill of an order whose price may be through the market."""
    price = price_of(order)
    if price is None:
        return 0
    if market is None:
        return lags(_CROSSING_FILL_LAGS / 2) if meets_a_stop else 0
    fills_on_a_rise = (order.side == "buy") == (order.type in ("stop", "stop_limit"))
    is_through = market >= price if fills_on_a_rise else market <= price
    return lags(_CROSSING_FILL_LAGS) if is_through else 0


def alarm_if_beyond_stop(entry: OrderState, exits: Iterable[OrderState], advisor: Advisor) -> Alarm:
    """Say so if an entry has filled beyond its own stop-loss."""
    fill_price = advisor.describe(entry).average_price
    if fill_price is None:
        return Alarm()
    row = entry.journal_row
    has_fixed_stop = row is not None and has_exit_at_a_price(row.fingerprint, is_stop=True)
    for stop in (each for each in exits if each.is_stop and each.heard_at):
        stop_price = advisor.describe(stop).stop_price
        is_own_part = stop.wire.OrderQuantity >= entry.filled or has_fixed_stop
        if stop_price is None or not is_own_part:
            continue
        if (fill_price - stop_price) * entry.direction <= 0:
            headline = (
                f"{entry.wire.Symbol} filled at {format_number(fill_price)}, "
                f"which is beyond the stop-loss of {format_number(stop_price)}"
            )
            return _with_fate_of(stop, headline, advisor)
    return Alarm()


def _with_fate_of(stop: OrderState, headline: str, advisor: Advisor) -> Alarm:
    if stop.status == "filled":
        return Alarm([f"{headline}, so the stop has closed the trade"], [])
    if stop.has_ended:
        return Alarm([headline], [])
    command = advisor.flatten_command(stop.account, stop.name)
    return Alarm([f"{headline}, so the stop may fill at once"], [f"To get out now: {command}"])


class WaitingExits:
    """Compares the exits of entries that have not filled yet, before and after an action."""

    def __init__(self) -> None:
        self._uncovered_before: dict[OrderState, Decimal] = {}
        self._surplus_before: dict[tuple[OrderState, OrderState], Decimal] = {}

    def remember(self, orders: Iterable[OrderState], state: AccountState) -> None:
        """Note the brackets that these orders belong to, before anything is sent about them."""
        for entry in dict.fromkeys(state.parent_of(order) or order for order in orders):
            if not _is_resting(entry):
                continue
            if covered := _covered(entry, state):
                self._uncovered_before[entry] = max(quantity_of(entry.remaining) - covered, ZERO)
            for exit in state.exits_of(entry):
                self._surplus_before[entry, exit] = _surplus(entry, exit)

    def alarm(self, advisor: Advisor) -> Alarm:
        """Name each entry that would now fill with too small a stop-loss, or too large an exit."""
        too_small = [self._stop_alarm(entry, advisor) for entry in self._uncovered_before]
        too_large = [self._size_alarm(entry, exit, advisor) for entry, exit in self._surplus_before]
        return joined([*too_small, *too_large])

    def _stop_alarm(self, entry: OrderState, advisor: Advisor) -> Alarm:
        quantity = quantity_of(entry.remaining)
        covered = _covered(entry, advisor.state)
        if not _is_resting(entry) or quantity - covered <= self._uncovered_before[entry]:
            return Alarm()
        stop = f"a stop-loss for only {format_number(covered)}" if covered else "no stop-loss"
        headline = f"entry {entry.id} is working for {format_number(quantity)}, with {stop}"
        return Alarm([headline], [f"To cancel the entry: {advisor.cancel_command([entry])}"])

    def _size_alarm(self, entry: OrderState, exit: OrderState, advisor: Advisor) -> Alarm:
        if not _is_resting(entry) or _surplus(entry, exit) <= self._surplus_before[entry, exit]:
            return Alarm()
        quantity = quantity_of(entry.remaining)
        headline = (
            f"entry {entry.id} is working for {format_number(quantity)}, but its exit {exit.id} "
            f"is for {format_number(quantity_of(exit.remaining))}, and could open a position"
        )
        return Alarm([headline], [advisor.how_to_reduce(exit, quantity)])


def _is_resting(entry: OrderState) -> bool:
    return bool(entry.heard_at) and not (entry.has_ended or entry.filled or entry.cancel_sent_at)


def _surplus(entry: OrderState, exit: OrderState) -> Decimal:
    if exit.has_ended or not exit.heard_at:
        return ZERO
    return max(quantity_of(exit.remaining - entry.remaining), ZERO)


def stops_of(entry: OrderState, state: AccountState) -> list[OrderState]:
    """Return an entry's stop-losses that are at the server and have not ended."""
    exits = state.exits_of(entry)
    return [exit for exit in exits if exit.is_stop and exit.heard_at and not exit.has_ended]


def _covered(entry: OrderState, state: AccountState) -> Decimal:
    return sum((quantity_of(stop.remaining) for stop in stops_of(entry, state)), ZERO)
