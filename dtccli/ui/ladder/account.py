"""The account's side of the ladder: the orders and the position in its symbol, and the day."""

import threading
from collections.abc import Callable
from decimal import Decimal
from typing import NamedTuple, Self

from dtccli.client.account.live import LiveAccountEvent, Loaded
from dtccli.client.account.onesymbol import orders_in, positions_in, symbol_of
from dtccli.client.account.orderstate import OrderState
from dtccli.client.services import Services
from dtccli.client.session.waiting import Deadline
from dtccli.client.symbols import Name
from dtccli.client.trading.exposure import ZERO, Exposure
from dtccli.errors import DtcError
from dtccli.model.dayresult import DayResult
from dtccli.model.orders import Fill, Order, Position

# The seconds between two readings of the day's result. A fill brings one sooner.
_READ_WHILE_HELD = 2.0
_READ_WHILE_FLAT = 30.0
_AFTER_FILL = 0.2
"""So that the reading does not slow down the exits that follow a fill."""
_SHORTEST_PAUSE = 1.0
"""Under a loss limit an order waits for a reading, so a run of fills must not bring one each."""
_OVERDUE = 10.0
"""A result whose next reading is this late is no longer shown."""


class Holdings(NamedTuple):
    """The working orders and the position in the ladder's symbol."""

    orders: dict[OrderState, Order]
    positions: list[Position]
    exposure: Exposure
    is_position_known: bool
    similar_names: list[str]
    """Other spellings in which something is held, so that a typing slip does not show as flat."""

    @property
    def quantity(self) -> Decimal:
        """The position as the server gives it."""
        return sum((each.quantity for each in self.positions), ZERO)

    @property
    def by_fills(self) -> Decimal:
        """What the position is about to be, where the server's figure trails."""
        return self.exposure.position

    @property
    def is_settled(self) -> bool:
        return self.is_position_known and self.quantity == self.by_fills


NOTHING_HELD = Holdings({}, [], Exposure(ZERO, ZERO, ZERO, ()), False, [])
"""For a ladder that has no account."""


class LadderAccount:
    """Follows an account for as long as its `with` block lasts. With no name, it follows all."""

    def __init__(
        self,
        services: Services,
        account: str,
        symbol: str,
        on_event: Callable[[LiveAccountEvent], None] = lambda event: None,
    ) -> None:
        self.live = services.live_account(account, self._on_event)
        self._desk = services.desk
        self._name = Name(symbol, services.settings.exchange)
        self._pass_on = on_event
        self._day: DayResult | None = None
        self._day_expires = Deadline(0)
        self._day_has_changed = threading.Event()
        self._closed = threading.Event()

    def __enter__(self) -> Self:
        self.live.__enter__()
        threading.Thread(target=self._follow_day, name="dtc-day", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        self._day_has_changed.set()
        self.live.__exit__()

    @property
    def holdings(self) -> Holdings:
        live = self.live
        orders = orders_in(live, self._name)
        positions = positions_in(live, self._name)
        return Holdings(
            orders=orders,
            positions=positions,
            exposure=self._exposure(orders, positions),
            is_position_known=live.is_current and not live.positions_error,
            similar_names=self._similar_names(),
        )

    def _exposure(self, orders: dict[OrderState, Order], positions: list[Position]) -> Exposure:
        if self.live.name:
            return self._desk.exposure(self.live.name, self._name)
        accounts = {each.account for each in orders} | {each.account or "" for each in positions}
        if len(accounts) <= 1:
            return self._desk.exposure(min(accounts, default=""), self._name)
        # One account's stop does not protect another's position, so nothing is said of stops.
        held = sum((each.quantity for each in positions), ZERO)
        return Exposure(held, held, held, (), is_known=False)

    def _similar_names(self) -> list[str]:
        live = self.live
        open_positions = [each for each in live.positions.values() if each.quantity]
        held = {*map(symbol_of, live.orders), *map(symbol_of, open_positions)}
        others = [each for each in held if not self._name.is_same(each, live.delimiter)]
        return sorted({str(each) for each in others if self._name.resembles(each)})

    # The day's result

    @property
    def day(self) -> DayResult | None:
        """The whole account's result for today, as the loss limit sees it. None if not known."""
        return self._day if self.live.is_current and not self._day_expires.passed else None

    def _on_event(self, event: LiveAccountEvent) -> None:
        if isinstance(event, Fill | Position | Loaded):
            self._day_has_changed.set()
        self._pass_on(event)

    def _follow_day(self) -> None:
        pause = _READ_WHILE_HELD
        while True:
            self._day_has_changed.wait(pause - _SHORTEST_PAUSE)
            if self._closed.wait(_AFTER_FILL):
                return
            self._day_has_changed.clear()
            day = self._read_day()
            is_flat = not any(each.quantity for each in self.live.positions.values())
            pause = _READ_WHILE_FLAT if day and is_flat else _READ_WHILE_HELD
            self._day = day
            self._day_expires = Deadline(pause + _OVERDUE)
            if self._closed.wait(_SHORTEST_PAUSE - _AFTER_FILL):
                return

    def _read_day(self) -> DayResult | None:
        if not self.live.is_current:
            return None
        try:
            return self._desk.results.today(self.live.name or self._desk.account())
        except DtcError:
            return None
