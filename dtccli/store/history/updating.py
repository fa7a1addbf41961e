"""What saving to a file and to a dataset have in common."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import msgspec

from dtccli.errors import DtcError, FileError, InvalidInput
from dtccli.model.series import Series
from dtccli.model.storedgaps import StoredGap, touching
from dtccli.model.times import show_micros
from dtccli.store.history.backfilling import Backfill
from dtccli.store.history.reading import HistoryFile
from dtccli.store.history.sources import Notify, Source, hole_told_by
from dtccli.store.tables import Table


class Saved(msgspec.Struct, frozen=True):
    symbol: str
    path: str
    rows: int
    """How many were added."""


def partial_of(path: Path) -> Path:
    return path.with_name(f"{path.stem}.partial{path.suffix}")


def whole_of(path: Path) -> Path:
    return path.with_name(path.stem.removesuffix(".partial") + path.suffix)


class Plan(NamedTuple):
    series: Series
    """What the target will hold."""
    earlier: bool = False
    later: bool = True


def continuation(
    stored: HistoryFile, asked: Series, notify: Notify, front: HistoryFile | None = None
) -> Plan:
    """How `stored` is brought up to date. This scans the file.

    In a dataset, `stored` is the last part, and `front` is the first, scanned if a start is asked.
    """
    stored.require_same(asked)
    stored.scan(asked)
    before = stored.label.series if stored.label else asked.changed(start=None)
    if front and front.label:
        before = before.changed(start=front.label.series.start, days=front.label.series.days)
    unfinished = stored.label is not None and not stored.label.complete
    last, earlier = stored.tally.last, _reaches_further_back(asked, before, front or stored)
    end = before.end if asked.end is None and unfinished else asked.end
    later = end is None or last is None or end > last
    if not later and not earlier:
        raise InvalidInput(f"{stored.path} already reaches past {show_micros(end or 0)}")
    if before.server != asked.server:
        notify(
            f"warning: {stored.path} came from {before.server}, and {asked.server} now adds to it"
        )
    # A hole after the last row is met again, unless the server has its rows by now.
    holes = before.holes if stored.is_cut else touching(before.holes, None, last)
    series = asked.changed(end=end if later else before.end, holes=holes)
    if stored.is_cut and stored.tally.first is not None:
        notify(f"{stored.path} does not end as it was written, so all its rows are fetched again")
        stored.tail = []
        starts = (before.start, stored.tally.first, asked.start)
        return Plan(series.changed(start=min(at for at in starts if at is not None), days=None))
    if earlier or (not stored.tail and asked.start is not None):
        return Plan(series, earlier, later or unfinished)
    return Plan(series.changed(start=before.start, days=before.days))


def _reaches_further_back(asked: Series, before: Series, front: HistoryFile) -> bool:
    if asked.start is None or front.earliest is None:
        return False
    begins = front.earliest if before.start is None else min(before.start, front.earliest)
    if asked.end is not None and asked.end < begins:
        raise InvalidInput(
            f"what is stored starts at {show_micros(begins)}, so an end at "
            f"{show_micros(asked.end)} would leave a gap. Give --start alone."
        )
    return asked.start < begins


def already_there(path: Path) -> FileError:
    return FileError(f"{path} exists. --force replaces it; for a download, --update extends it.")


class Extension:
    """Writes the earlier rows, the stored ones and the later ones. `series` gains the holes met."""

    def __init__(self, source: Source, plan: Plan, notify: Notify) -> None:
        self.series = plan.series
        self._source, self._plan, self._notify = source, plan, notify

    def run(
        self, stored: HistoryFile | None, write: Callable[[Table], None]
    ) -> BaseException | None:
        """What stops the later rows is returned and not raised, so that they can be kept first.

        Earlier rows are of no use until they reach the stored ones, so what stops those is raised.
        """
        if stored and stored.tail:
            first = self._write_earlier(stored, write) if self._plan.earlier else 0
            # The last row comes again from the source.
            end = stored.tally.rows - self._plan.later
            for table in stored.tables(self.series):
                write(table[max(first, 0) : max(end, 0)])
                first, end = first - table.num_rows, end - table.num_rows
        return self._write_later(stored, write) if self._plan.later else None

    def _write_earlier(self, stored: HistoryFile, write: Callable[[Table], None]) -> int:
        """How many of the first stored rows they replace."""
        backfill = Backfill(self._source, self.series, stored, self._notify)
        self.series = self.series.changed(holes=touching(self.series.holes, stored.earliest, None))
        try:
            for table in backfill:
                if backfill.replaced == stored.tally.rows and self._plan.later:
                    stored.tail, table = [table], table[:-1]  # the later rows join on to these
                write(table)
        except (DtcError, KeyboardInterrupt):
            self._notify("the backfill did not finish, so nothing was changed")
            raise
        self._note(*backfill.holes)
        return backfill.replaced

    def _write_later(
        self, stored: HistoryFile | None, write: Callable[[Table], None]
    ) -> BaseException | None:
        if stored and stored.tail:
            tables = iter(self._source(self.series, stored.tail, strict=stored.must_match))
        else:
            tables = iter(self._source(self.series))
        try:
            while True:
                try:
                    fresh = next(tables, None)
                except DtcError as error:
                    return error
                if stored:
                    stored.require_same_source(self.series.server)
                if fresh is None:
                    return None
                if hole := hole_told_by(fresh):
                    self._note(hole)
                else:
                    write(fresh)
        except KeyboardInterrupt as interrupt:
            return interrupt

    def _note(self, *holes: StoredGap) -> None:
        self.series = self.series.changed(holes=tuple(sorted({*self.series.holes, *holes})))
