"""A whole series, through dropped links and retry rejects."""

import time
from collections.abc import Iterable, Iterator

from dtccli.client.history.fetch import Fetch, TryLater
from dtccli.client.history.seam import Seam
from dtccli.client.history.sessionbars import session_bars
from dtccli.client.session.link import Notify
from dtccli.config.settings import Settings
from dtccli.errors import DtcError, LinkError, NoAnswer, Rejected, may_reconnect
from dtccli.model.bars import in_session
from dtccli.model.series import Series
from dtccli.model.times import show_micros
from dtccli.store.history.backfilling import is_rescaled, not_the_same
from dtccli.store.history.schemas import Tabulator
from dtccli.store.history.sources import gap_marker
from dtccli.store.tables import Table

RECONNECT_PAUSES = (0.1, 0.5, 1.0, 2.0)
"""Before each attempt since the last one that brought new rows."""
MAX_RETRIES, MAX_RETRY_WAIT = 3, 60


class _Unjoinable(LinkError):
    """The link was lost, and no new request can carry on from there."""


class Download:
    """Iterate for tables. If it raises, all that came before was good.

    `tail` is the end of a stored series, from its last timestamp on. The tables then start with
    the last of those rows, fetched again. With `strict`, it must come back the same.

    A server knows no sessions, so their bars are built here from a download of finer ones.
    """

    def __init__(
        self,
        settings: Settings,
        series: Series,
        notify: Notify,
        tail: Iterable[Table] = (),
        *,
        strict: bool = False,
        exact: bool = False,
    ) -> None:
        self._settings = settings
        self._series = series
        self._notify = notify
        self._strict = strict
        self._exact = exact
        self._seam = Seam()
        self._rows = 0
        self._tabulate = Tabulator(
            series, notify, open_interest=series.interval.is_daily, infer_sides=True
        )
        for table in tail:
            self._seam.admit(table)

    def __iter__(self) -> Iterator[Table]:
        seam, series = self._seam, self._series
        try:
            if series.session and not series.interval.is_tick:
                bars = session_bars(series, self._finer, seam.held)
                yield from self._joined(bars, resuming=False)
            else:
                yield from self._with_retries()
        except (DtcError, KeyboardInterrupt):
            if seam.held is not None:
                yield seam.held
            raise
        if seam.held is not None:
            yield seam.held

    def _finer(self, series: Series) -> "Download":
        return Download(self._settings, series, self._notify, exact=True)

    def _with_retries(self) -> Iterator[Table]:
        failures = retries = 0
        was_answered = False
        while True:
            series, rows_before = self._series, self._rows
            if self._seam.time is not None:
                series = series.changed(start=self._seam.earliest, days=None)
            fetch = Fetch(self._settings, series, self._notify, exact=self._exact)
            try:
                yield from self._joined(self._tables(fetch), resuming=self._rows > 0)
                return
            except TryLater as error:
                retries += 1
                if retries > MAX_RETRIES or error.seconds > MAX_RETRY_WAIT:
                    raise Rejected(f"{error} (it asks for a retry in {error.seconds} s)") from None
                pause, why = float(max(error.seconds, 1)), f"{error}; asking again"
            except _Unjoinable:
                raise
            except LinkError as error:
                was_answered |= fetch.answered
                failures = 0 if self._rows > rows_before else failures
                # A stall costs a whole timeout, so it counts for more than a drop.
                failures += 2 if isinstance(error, NoAnswer) else 1
                if not (was_answered and may_reconnect(error)) or failures > len(RECONNECT_PAUSES):
                    raise
                pause, why = RECONNECT_PAUSES[failures - 1], f"{error}; reconnecting"
            self._notify(f"{why} in {pause:g} s")
            time.sleep(pause)

    def _tables(self, fetch: Fetch) -> Iterator[Table]:
        series = self._series
        for records in fetch:
            records = records.between(series.start, series.end)
            if series.session:
                records = records.take(in_session(records.time, series.session))
            yield self._tabulate(records)

    def _joined(self, tables: Iterable[Table], *, resuming: bool) -> Iterator[Table]:
        seam, joined_at = self._seam, self._seam.time
        seam.reopen()
        for table in tables:
            was_open, held = seam.is_open, seam.held
            settled = seam.admit(table)
            if was_open and not seam.is_open:
                try:
                    self._check_join(joined_at, resuming)
                except DtcError:
                    seam.held = held
                    raise
                if seam.hole:
                    yield gap_marker(seam.hole, table)
            self._rows += sum(table.num_rows for table in settled)
            yield from settled
        if seam.is_open:
            seam.missed = True
            self._check_join(joined_at, resuming)

    def _check_join(self, joined_at: int | None, resuming: bool) -> None:
        seam, where = self._seam, show_micros(joined_at or 0)
        if seam.missed and resuming:
            raise _Unjoinable(f"cannot resume: the server no longer sends the rows at {where}")
        before, now = seam.revised or (None, None)
        if is_rescaled(before, now) or (self._strict and (seam.missed or seam.revised)):
            raise not_the_same(self._series, joined_at or 0)
        if seam.missed:
            self._notify(f"the server no longer has the rows at {where}; a gap may follow them")
        elif seam.revised:
            self._notify(
                f"warning: the server has changed the price at {where} from {before} to {now}"
            )
