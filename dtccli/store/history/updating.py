"""This module plans and carries out an update, alike for one file and for a dataset."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import msgspec

from dtccli.errors import DtcError, FileError, InvalidInput
from dtccli.model.replay import FIRST_DEMO_EDITION
from dtccli.model.series import Series
from dtccli.model.storedgaps import StoredGap, touching
from dtccli.model.times import show_micros
from dtccli.store.history.backfilling import Backfill
from dtccli.store.history.reading import HistoryFile
from dtccli.store.history.sources import Notify, TableSource, gap_marked_by
from dtccli.store.tables import Table, times_of


class Saved(msgspec.Struct, frozen=True):
    """This is the result of saving history.

    Attributes:
        symbol: The symbol that was saved.
        path: The file, or the symbol's folder in a dataset.
        rows: How many rows were added.
    """

    symbol: str
    path: str
    rows: int


def partial_of(path: Path) -> Path:
    """Return the name under which an unfinished download is kept."""
    return path.with_name(f"{path.stem}.partial{path.suffix}")


def whole_of(path: Path) -> Path:
    """Return the name that a partial file gets when it is finished."""
    return path.with_name(path.stem.removesuffix(".partial") + path.suffix)


class UpdatePlan(NamedTuple):
    """An update plan says which rows to fetch."""

    series: Series
    """What the target will hold."""
    earlier: bool = False
    """Whether to fetch rows from before the stored ones."""
    later: bool = True
    """Whether to fetch rows from after them."""


def continuation(
    stored: HistoryFile, asked: Series, notify: Notify, front: HistoryFile | None = None
) -> UpdatePlan:
    """Scan `stored`, and plan how to bring it up to date.

    In a dataset, `stored` is the last part, and `front` is the first, scanned if a start is asked.
    """
    stored.require_same(asked)
    stored.scan(asked)
    before = _series_so_far(stored, asked, front)
    last = stored.tally.last
    earlier = _reaches_further_back(asked, front or stored)
    end = _end_to_reach(stored, before, asked)
    later = end is None or last is None or end > last
    if not later and not earlier:
        raise InvalidInput(f"{stored.path} already reaches past {show_micros(end or 0)}")
    warn_of_another_server(stored, before, asked, notify)
    # A gap after the last row is met again, unless the server has its rows by now.
    gaps = before.gaps if stored.is_cut else touching(before.gaps, None, last)
    series = asked.changed(
        end=end if later else before.end, gaps=gaps, demo_edition=before.demo_edition
    )
    if stored.is_cut and stored.tally.first is not None:
        return _plan_to_fetch_again(stored, before, series, notify)
    if earlier or (not stored.tail and asked.start is not None):
        return UpdatePlan(series, earlier, later or stored.is_unfinished)
    return UpdatePlan(series.changed(start=before.start, days=before.days))


def _series_so_far(stored: HistoryFile, asked: Series, front: HistoryFile | None) -> Series:
    """Return the series that is stored. A file with no label is taken to hold what is asked."""
    series = stored.label.series if stored.label else asked.changed(start=None)
    if front and front.label:
        return series.changed(start=front.label.series.start, days=front.label.series.days)
    return series


def _end_to_reach(stored: HistoryFile, before: Series, asked: Series) -> int | None:
    """Return the asked end. If none is asked, an unfinished download keeps its own."""
    return before.end if asked.end is None and stored.is_unfinished else asked.end


def warn_of_another_server(
    stored: HistoryFile, before: Series, asked: Series, notify: Notify
) -> None:
    if before.server != asked.server:
        notify(
            f"warning: {stored.path} came from {before.server}, and {asked.server} now adds to it"
        )


def _plan_to_fetch_again(
    stored: HistoryFile, before: Series, series: Series, notify: Notify
) -> UpdatePlan:
    notify(f"{stored.path} does not end as it was written, so all its rows are fetched again")
    stored.tail = []  # with no tail, none of the stored rows is copied
    starts = (before.start, stored.tally.first, series.start)
    return UpdatePlan(series.changed(start=min(at for at in starts if at is not None), days=None))


def _reaches_further_back(asked: Series, front: HistoryFile) -> bool:
    """Say whether the asked start lies before the first row.

    That it was asked for before does not count, since the server may have more rows by now.
    """
    if asked.start is None or front.earliest is None:
        return False
    begins = front.earliest
    if asked.end is not None and asked.end < begins:
        raise InvalidInput(
            f"what is stored starts at {show_micros(begins)}, so an end at "
            f"{show_micros(asked.end)} would leave a gap. Give --start alone."
        )
    return asked.start < begins


def already_there(path: Path) -> FileError:
    return FileError(f"{path} exists. --force replaces it; for a download, --update extends it.")


class Extension:
    """An extension writes the earlier rows, the stored ones and the later ones, in turn.

    Its `series` gains the gaps that are met on the way.
    """

    def __init__(self, source: TableSource, plan: UpdatePlan, notify: Notify) -> None:
        self.series = plan.series
        self._source = source
        self._plan = plan
        self._notify = notify

    def run(
        self, stored: HistoryFile | None, write: Callable[[Table], None]
    ) -> BaseException | None:
        """Write all the rows, and return the error that stopped the later ones, if any.

        It is returned and not raised, so that the caller can keep those rows first. Earlier rows
        are of no use until they reach the stored ones, so an error among those is raised.
        """
        if stored and stored.tail:
            if stored.label is None and self.series.is_demo:
                self._recognise_demo_edition(stored)
            replaced = self._write_earlier(stored, write) if self._plan.earlier else 0
            self._write_stored(stored, replaced, write)
        return self._write_later(stored, write) if self._plan.later else None

    def _recognise_demo_edition(self, stored: HistoryFile) -> None:
        """Go on in the demo's first edition, if that has a row of a file that lost its label."""
        series = self.series.changed(demo_edition=FIRST_DEMO_EDITION)
        names = ["price", "size"] if series.interval.is_tick else ["close", "volume"]
        [row] = stored.head[-1].select(["time", *names]).to_pylist()
        start = int(times_of(stored.head[-1])[0])
        probe = series.changed(start=start, end=series.interval.ceiling(start + 1), days=None)
        if any(row in table.select(list(row)).to_pylist() for table in list(self._source(probe))):
            self.series = series

    def _write_stored(
        self, stored: HistoryFile, first: int, write: Callable[[Table], None]
    ) -> None:
        """Copy the stored rows, from the one numbered `first`."""
        end = stored.tally.rows
        if self._plan.later:
            end -= 1  # the last row comes again from the source
        passed = 0
        for table in stored.tables(self.series):
            write(table[max(first - passed, 0) : max(end - passed, 0)])
            passed += table.num_rows

    def _write_earlier(self, stored: HistoryFile, write: Callable[[Table], None]) -> int:
        """Write the earlier rows, and return how many of the first stored rows they replace."""
        backfill = Backfill(self._source, self.series, stored, self._notify)
        self.series = self.series.changed(gaps=touching(self.series.gaps, stored.earliest, None))
        try:
            for table in backfill:
                if backfill.replaced == stored.tally.rows and self._plan.later:
                    stored.tail = [table]  # the later rows join on to these
                    table = table[:-1]
                write(table)
        except (DtcError, KeyboardInterrupt):
            self._notify("the backfill did not finish, so nothing was changed")
            raise
        self._note(*backfill.gaps)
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
                if gap := gap_marked_by(fresh):
                    self._note(gap)
                else:
                    write(fresh)
        except KeyboardInterrupt as interrupt:
            return interrupt

    def _note(self, *gaps: StoredGap) -> None:
        self.series = self.series.changed(gaps=tuple(sorted({*self.series.gaps, *gaps})))
