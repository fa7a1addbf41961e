"""Downloading a whole series, with as many requests as dropped links and busy servers make it."""

from collections.abc import Iterable, Iterator

from dtccli.client.history.fetch import Fetch, TryLater
from dtccli.client.history.seam import Seam
from dtccli.client.history.sessionbars import session_bars
from dtccli.client.session.link import Notify
from dtccli.client.session.waiting import sleep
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
"""The seconds before each attempt since the last one that brought new rows."""
MAX_RETRIES = 3
"""How often a server may answer "try later"."""
MAX_RETRY_WAIT = 60


class _Unjoinable(LinkError):
    """The link was lost, and no new request can carry on from there."""


class _Retries:
    """Counts a download's failed requests, and decides whether to make another, and when."""

    def __init__(self) -> None:
        self._postponements = 0
        self._link_failures = 0
        self._was_answered = False

    def pause_after_try_later(self, error: TryLater) -> float:
        """Return the seconds to wait, or raise if the server asks too often or for too long."""
        self._postponements += 1
        if self._postponements > MAX_RETRIES or error.seconds > MAX_RETRY_WAIT:
            raise Rejected(f"{error} (it asks for a retry in {error.seconds} s)") from None
        return max(error.seconds, 1.0)

    def pause_after_lost_link(self, error: LinkError, *, answered: bool, got_rows: bool) -> float:
        """Return the seconds to wait, or raise the error if another attempt is of no use."""
        if answered:
            self._was_answered = True
        if got_rows:
            self._link_failures = 0
        # A stall costs a whole timeout, so it counts for more than a drop.
        self._link_failures += 2 if isinstance(error, NoAnswer) else 1
        may_recover = self._was_answered and may_reconnect(error)
        if not may_recover or self._link_failures > len(RECONNECT_PAUSES):
            raise error
        return RECONNECT_PAUSES[self._link_failures - 1]


class Download:
    """Yields a series as tables when iterated. If it raises, all that came before was good.

    `tail` is the end of a stored series, from its last timestamp on. The tables then start with
    the last of those rows, fetched again. With `strict`, it must come back the same. With `exact`,
    bars that do not fit into the interval asked for are refused.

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
        try:
            yield from self._settled_tables()
        except (DtcError, KeyboardInterrupt):
            yield from self._last_row()
            raise
        yield from self._last_row()

    def _last_row(self) -> Iterator[Table]:
        if self._seam.held is not None:
            yield self._seam.held

    def _settled_tables(self) -> Iterator[Table]:
        series = self._series
        if series.session and not series.interval.is_tick:
            bars = session_bars(series, self._download_finer, self._seam.held, self._notify)
            return self._joined(bars, resuming=False)
        return self._with_retries()

    def _download_finer(self, series: Series) -> "Download":
        return Download(self._settings, series, self._notify, exact=True)

    def _with_retries(self) -> Iterator[Table]:
        retries = _Retries()
        while True:
            rows_before = self._rows
            fetch = Fetch(self._settings, self._rest_of_series(), self._notify, exact=self._exact)
            try:
                yield from self._joined(self._tables(fetch), resuming=self._rows > 0)
                return
            except TryLater as error:
                pause = retries.pause_after_try_later(error)
                self._notify(f"{error}; asking again in {pause:g} s")
            except _Unjoinable:
                raise
            except LinkError as error:
                pause = retries.pause_after_lost_link(
                    error, answered=fetch.answered, got_rows=self._rows > rows_before
                )
                self._notify(f"{error}; reconnecting in {pause:g} s")
            sleep(pause)

    def _rest_of_series(self) -> Series:
        if self._seam.time is None:
            return self._series
        return self._series.changed(start=self._seam.earliest, days=None)

    def _tables(self, fetch: Fetch) -> Iterator[Table]:
        """Yield a request's records as tables, without those outside the range or the session."""
        series = self._series
        for records in fetch:
            records = records.between(series.start, series.end)
            if series.session:
                records = records.take(in_session(records.time, series.session))
            yield self._tabulate(records)

    def _joined(self, tables: Iterable[Table], *, resuming: bool) -> Iterator[Table]:
        """Yield those rows of a new request that follow what we have."""
        seam = self._seam
        joined_at = seam.time
        seam.reopen()
        for table in tables:
            was_open = seam.is_open
            held_before = seam.held
            settled = seam.admit(table)
            if was_open and not seam.is_open:
                try:
                    self._check_join(joined_at, resuming)
                except DtcError:
                    seam.held = held_before  # no row of a refused request may get out
                    raise
                if seam.gap:
                    yield gap_marker(seam.gap, table)
            self._rows += sum(table.num_rows for table in settled)
            yield from settled
        if seam.is_open:
            seam.missed = True
            self._check_join(joined_at, resuming)

    def _check_join(self, joined_at: int | None, resuming: bool) -> None:
        """Raise or warn if the server no longer has the rows that we have, or has changed them."""
        seam = self._seam
        where = show_micros(joined_at or 0)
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
