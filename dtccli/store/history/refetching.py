"""This module replaces a range of stored rows with the server's, for a file or a dataset."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from dtccli.errors import InvalidInput, Rejected
from dtccli.model.series import Series
from dtccli.model.storedgaps import StoredGap
from dtccli.model.times import DAY, format_micros, show_micros
from dtccli.store.history.backfilling import is_rescaled
from dtccli.store.history.reading import HistoryFile
from dtccli.store.history.schemas import values_of
from dtccli.store.history.sources import Notify, TableSource
from dtccli.store.history.updating import warn_of_another_server
from dtccli.store.tables import Table, times_of

_SAMPLED_PRICES = 1000


def nothing_to_refetch(path: Path) -> InvalidInput:
    return InvalidInput(
        f"{path} holds no finished download, so there is nothing to refetch. "
        "Run --update without --refetch first."
    )


class _Summary:
    """A summary knows enough about the rows of a range to compare the old ones with the new."""

    def __init__(self) -> None:
        self.rows = 0
        self.days: set[int] = set()
        self.first_prices: list[float] = []

    def add(self, table: Table) -> None:
        self.rows += table.num_rows
        self.days.update(np.unique(times_of(table) // DAY).tolist())
        sample = table[: _SAMPLED_PRICES - len(self.first_prices)]
        prices = values_of(sample, "price" if "price" in table.column_names else "close", np.nan)
        self.first_prices += prices[~np.isnan(prices)].tolist()


class Refetch:
    """A refetch writes the stored rows before a range, the server's in it, and the stored after.

    `held` is the series that is stored, and `extent` has the times of its first and last rows.
    `described` is the file that stands for it in checks. The caller publishes what was written only
    once `run` has returned.
    """

    def __init__(
        self, asked: Series, held: Series, extent: tuple[int, int], described: HistoryFile
    ) -> None:
        assert asked.start is not None and asked.end is not None
        self.start = asked.start
        self.end = asked.end
        asked = asked.changed(demo_edition=held.demo_edition)
        self.series = asked.changed(
            start=None if held.start is None else min(held.start, self.start),
            end=None if held.end is None else max(held.end, self.end),
            days=held.days,
            gaps=held.gaps,
        )
        """What the target will hold, with the gaps that it had."""
        self.filled: set[StoredGap] = set()
        """The gaps that lie within the range, and for which rows have now come."""
        self._asked = asked
        self._held = held
        self._described = described
        self._old = _Summary()
        self._new = _Summary()
        described.require_same(asked)
        first, last = extent
        if self.end < first or self.start > last:
            raise InvalidInput(
                f"what is stored runs from {show_micros(first)} to {show_micros(last)}, so it has "
                "none of that range. To extend it, run --update without --refetch."
            )

    @property
    def rows_added(self) -> int:
        return max(self._new.rows - self._old.rows, 0)

    def without_filled_gaps(self, series: Series) -> Series:
        return series.changed(gaps=tuple(gap for gap in series.gaps if gap not in self.filled))

    def run(
        self,
        source: TableSource,
        files: Sequence[HistoryFile],
        write: Callable[[Table], None],
        notify: Notify,
    ) -> None:
        """Write the rows of these files with the range replaced, or raise if that would do harm."""
        warn_of_another_server(self._described, self._held, self._asked, notify)
        for table in self._stored_tables(files):
            times = times_of(table)
            self._old.add(table.filter(pa.array((times >= self.start) & (times < self.end))))
            write(table.filter(pa.array(times < self.start)))
        for table in source(self._asked):
            self._new.add(table)
            self._note_filled_gaps(table)
            write(table)
        self._described.require_same_source(self._asked.server)
        self._require_every_day()
        self._require_same_scale()
        for table in self._stored_tables(files):
            write(table.filter(pa.array(times_of(table) >= self.end)))
        if self._new.rows < self._old.rows:
            notify(
                f"warning: the server has {self._new.rows:,} rows in that range, "
                f"in place of the {self._old.rows:,} that were stored"
            )

    def _stored_tables(self, files: Sequence[HistoryFile]) -> Iterator[Table]:
        for file in files:
            yield from file.tables(self._asked)

    def _note_filled_gaps(self, table: Table) -> None:
        times = times_of(table)
        for gap in self._held.gaps:
            # A gap's ends are stored rows, so the range need only hold what lies between them.
            is_covered = self.start <= gap.start + self._asked.interval.micros
            is_covered = is_covered and gap.end <= self.end
            if is_covered and ((times > gap.start) & (times < gap.end)).any():
                self.filled.add(gap)

    def _require_every_day(self) -> None:
        """Refuse to lose a day, since servers drop their oldest data."""
        lost = self._old.days - self._new.days
        if lost:
            day = format_micros(min(lost) * DAY)[: len("YYYY-MM-DD")]
            raise Rejected(
                f"the server has no rows of {self._asked.title} on {day}, and the stored ones "
                "would be lost, so nothing was changed. Leave that day out of the range."
            )

    def _require_same_scale(self) -> None:
        """Refuse prices that would not fit among the others. A few wrong ones do not count."""
        old = self._old.first_prices
        new = self._new.first_prices
        if not (old and new):
            return
        is_readjusted = self._described.must_match and old[0] != new[0]
        if is_readjusted or is_rescaled(float(np.median(old)), float(np.median(new))):
            raise InvalidInput(
                f"the server's prices for {self._asked.title} are not on the scale of the stored "
                "ones, so nothing was changed. If only a few stored prices are wrong, start the "
                "range earlier; otherwise --force downloads it all anew."
            )
