"""One account's position in one instrument, held against the fills that it trails."""

from dtccli.client.session.waiting import now
from dtccli.client.session.wirevalues import is_set
from dtccli.client.symbols import Name
from dtccli.protocol import messages as m

_FILL_LIFE = 15.0  # after which a position that never followed is believed again


class PositionState:
    def __init__(self, account: str, name: Name, *, is_known: bool) -> None:
        self.account = account
        self.name = name
        self.rows: list[m.PositionUpdate] = []
        """As the server last gave it: one row, unless it keeps several positions a symbol."""
        self.is_known = is_known
        self.has_fills = False
        self.listed_at = self.unsure_until = 0.0
        self._pushed: dict[str, tuple[float, m.PositionUpdate]] = {}
        self._drift = 0.0
        """The recent fills, less the recent changes of the position."""
        self._drift_ends = 0.0
        self._unplaced = 0.0
        """Fills from just before the first listing, which may or may not count them."""

    @property
    def reported(self) -> float:
        return round(sum(row.Quantity for row in self.rows if is_set(row.Quantity)), 9)

    @property
    def is_open(self) -> bool:
        return any(row.Quantity for row in self.rows)

    @property
    def expected(self) -> float:
        """What the fills make it."""
        return round(self.reported + self._drift * (now() < self._drift_ends), 9)

    @property
    def readings(self) -> set[float]:
        """All that it may be."""
        unplaced = self._unplaced * (now() < self.unsure_until)
        return {self.reported, self.expected, round(self.expected + unplaced, 9)}

    @property
    def is_settled(self) -> bool:
        return self.is_known and self.expected == self.reported and now() >= self.unsure_until

    def add_fill(self, quantity: float) -> None:
        self.has_fills = True
        self._drift, self._drift_ends = self.expected - self.reported + quantity, now() + _FILL_LIFE

    def distrust(self, until: float) -> None:
        """After a lost link, in which anything may have filled."""
        self.is_known, self.unsure_until, self._drift = False, until, 0

    def take_push(self, row: m.PositionUpdate, lag: float) -> None:
        self._pushed[row.PositionIdentifier] = now(), row
        self._set(_with(self.rows, row), lag)

    def take_listing(self, rows: list[m.PositionUpdate], asked_at: float, lag: float) -> None:
        """What was pushed while it was on its way may be newer."""
        if asked_at >= self.listed_at:
            self._pushed = {key: each for key, each in self._pushed.items() if each[0] > asked_at}
            for _, row in self._pushed.values():
                rows = _with(rows, row)
            self.listed_at = asked_at
            self._set(rows, lag)

    def _set(self, rows: list[m.PositionUpdate], lag: float) -> None:
        before, expected, self.rows = self.reported, self.expected, rows
        if not self.is_known:
            if self._drift and expected != self.reported:
                # With no earlier figure, only time can tell whether this one counts the fills.
                self.unsure_until = max(self.unsure_until, self._drift_ends - _FILL_LIFE + 3 * lag)
            self._unplaced, self._drift = expected - before, 0
        elif self.reported != before:
            self._unplaced *= self.reported - before != self._unplaced
            # Its fill may still be to come, or was never pushed.
            self._drift, self._drift_ends = expected - self.reported, now() + lag
        self.is_known = True


def _with(rows: list[m.PositionUpdate], row: m.PositionUpdate) -> list[m.PositionUpdate]:
    own = row.PositionIdentifier
    return [*(each for each in rows if own and each.PositionIdentifier not in ("", own)), row]
