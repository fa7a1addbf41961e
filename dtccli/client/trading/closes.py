"""Searches the server's list of fills for a recent close that dtc has not heard of.

Another program may close a position without the server pushing that fill. The server's position
trails its fills, so for a moment only the list shows the close.
"""

from contextlib import suppress
from datetime import timedelta

from dtccli import clock
from dtccli.client.account.fillhistory import FillHistory
from dtccli.client.account.listings import DAYS_FOR_OLD_ENTRIES, DEFAULT_FILL_DAYS, Listings
from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.positionstate import PositionState, rounded
from dtccli.client.account.wire import FillRow, name_in
from dtccli.client.session.waiting import now
from dtccli.client.session.wirevalues import recent_time
from dtccli.client.symbols import Symbols
from dtccli.client.trading.actions.backing import ListedClose
from dtccli.client.trading.exposure import quantity_of
from dtccli.errors import DtcError
from dtccli.model.executions import Execution, positions_before
from dtccli.protocol.enums import BuySell

_RECENT = timedelta(seconds=15)
"""If the position has not followed a fill after this long, the position is believed."""


class CloseSearch:
    """Looks for closes of one position. With an `entry`, only those after its fills count."""

    def __init__(
        self,
        listings: Listings,
        symbols: Symbols,
        position: PositionState,
        direction: int,
        entry: OrderState | None = None,
    ) -> None:
        self._listings = listings
        self._state = listings.state
        self._symbols = symbols
        self._position = position
        self._closing_side = BuySell.SELL if direction > 0 else BuySell.BUY
        self._entry = entry

    def finds_a_close(self) -> bool:
        """Tell whether the recent fills have an unheard close. This is the quick, first look."""
        if not self._listings.gives_recent_fills:
            return False
        try:
            latest = self._listings.fills(self._position.account, None, clock.now() - _RECENT)
        except DtcError:
            return False
        with self._state.changed:
            return any(map(self._is_unheard_close, latest))

    def read(self) -> ListedClose | None:
        """Return the positions that the recent fills went through, or None if no close is found.

        This lists the earlier fills too, since a position can only be worked out from its start.
        """
        traded = self._position.traded
        try:
            rows, executions = self._fills(DEFAULT_FILL_DAYS)
        except DtcError:
            return None
        if positions_before(executions, None)[-1] != quantity_of(self._position.reported):
            # The server's figure lacks the close, or else the position is older than these fills.
            with suppress(DtcError):
                rows, executions = self._fills(DAYS_FOR_OLD_ENTRIES)
        with self._state.changed:
            if not any(map(self._is_unheard_close, self._after_the_entry(rows))):
                return None
        path = positions_before(executions, None)
        recent_count = sum(map(_is_recent, rows))
        return ListedClose(path[-(recent_count + 1) :], traded)

    def _fills(self, days: int) -> tuple[list[FillRow], list[Execution]]:
        account = self._position.account
        history = FillHistory(self._state, self._symbols)
        history.take(self._listings.fills(account, days, None), now())
        rows = history.of(account, self._position.name).rows
        return rows, history.executions(rows)

    def _is_unheard_close(self, row: FillRow) -> bool:
        is_own_instrument = self._state.is_same(self._position.name, name_in(row))
        if not (is_own_instrument and row.BuySell == self._closing_side and _is_recent(row)):
            return False
        order = self._state.order_of(row)
        return order is None or order.filled < row.Quantity

    def _after_the_entry(self, rows: list[FillRow]) -> list[FillRow]:
        """Return the rows from the entry's first fill on, or none if the list trails its fills."""
        if self._entry is None:
            return rows
        own = [row for row in rows if self._state.order_of(row) is self._entry]
        if not own or rounded(sum(row.Quantity for row in own)) < self._entry.filled:
            return []
        return rows[rows.index(own[0]) :]


def _is_recent(row: FillRow) -> bool:
    filled_at = recent_time(row.DateTime)
    return filled_at is not None and filled_at >= clock.now() - _RECENT
