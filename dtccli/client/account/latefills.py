"""Tells when the server's list of fills lacks a trade that is known to have happened.

The daily loss is worked out from that list, and the list can be seconds late. Say your stop sells 2
at a loss and you buy again at once. The position already shows the sale, but the list does not, so
the loss limit would let the new order through. `DayResults` asks `LateFills` whether to wait.

Three sources tell how much has been bought and sold: the fills that the server pushes as they
happen, the changes in its position, and the list. A fill is missing if either of the first two has
grown by more than the list has, since all three last agreed.

A missing fill is not waited for without end. If only the position shows it, it is given up after a
few seconds, since resetting a simulated account changes the position with no fill. If it was
pushed, it is "overdue", and counts as missing for up to a minute after the latest pushed fill.
"""

from typing import NamedTuple

from dtccli.client.account.fillhistory import InstrumentFills
from dtccli.client.account.lag import lags
from dtccli.client.account.positionstate import PositionState, rounded
from dtccli.client.session.waiting import now

WAIT_LAGS = 4
"""How long the list is given to catch up, in the unit of `lags`."""
_OVERDUE_FOR = 60.0  # seconds, after which a pushed fill that was never listed is given up
BySide = dict[int, float]
"""The quantity bought under 1, and the quantity sold under -1."""


class _Turnovers(NamedTuple):
    """How much has been traded, by each of the three sources."""

    pushed: BySide
    """By the fills that the server pushed as they happened."""
    shown: BySide
    """By the rises and falls of the server's position."""
    listed: BySide
    """By the server's list of fills."""


class LateFills:
    """Compares one instrument's listed fills with its position. Use it with the state's lock."""

    def __init__(self, fills: InstrumentFills, position: PositionState) -> None:
        self._fills = fills
        self._position = position
        self._agreed = _Turnovers({1: 0, -1: 0}, {1: 0, -1: 0}, {1: 0, -1: 0})
        """The totals when the three last agreed."""

    def count_from_now(self) -> None:
        """Make the present totals the baseline that later trades are counted from.

        The newest listed fills are left out of it, since the position may not show them yet.
        """
        position = self._position
        self._agreed = _Turnovers(
            dict(position.pushed), dict(position.shown), self._fills.turnover_before_latest()
        )

    @property
    def is_awaited(self) -> bool:
        """Whether a fill is missing, and so new that the list is likely to have it in a moment."""
        position = self._position
        is_new = now() < max(position.filled_at, position.moved_at) + lags(WAIT_LAGS)
        return is_new and self.is_missing

    @property
    def is_missing(self) -> bool:
        """Whether the list lacks a fill that was pushed, or one that the position has shown."""
        return self.is_overdue or self._exceeds_list(self._position.shown, self._agreed.shown)

    @property
    def is_overdue(self) -> bool:
        """Whether the list lacks a fill that was pushed, which no reset can explain."""
        position = self._position
        is_given_up = now() > position.filled_at + _OVERDUE_FOR
        return not is_given_up and self._exceeds_list(position.pushed, self._agreed.pushed)

    def restart_count_if_settled(self) -> None:
        """Take a new baseline, unless a fill may still be on its way to one of the sources."""
        if self.is_overdue or self.is_awaited:
            return
        is_quiet = self._position.shows_its_fills and not self._fills.was_just_listed
        # A fill that is missing but no longer awaited is given up: the account may have been reset.
        if is_quiet or self.is_missing:
            self.count_from_now()

    def _exceeds_list(self, traded: BySide, agreed: BySide) -> bool:
        """Tell whether a source has grown by more than the list has, since they last agreed."""
        listed = self._fills.turnover
        return any(
            rounded(traded[side] - agreed[side]) > rounded(listed[side] - self._agreed.listed[side])
            for side in (1, -1)
        )
