"""A whole series, through dropped links and retry rejects."""

import time
from collections.abc import Iterable, Iterator

from dtccli.client.history.fetch import Fetch, TryLater
from dtccli.client.history.seam import Seam
from dtccli.client.session.link import Notify
from dtccli.config.settings import Settings
from dtccli.errors import DtcError, InvalidInput, LinkError, NoAnswer, Rejected, may_reconnect
from dtccli.model.series import Series
from dtccli.model.times import show_micros
from dtccli.store.history.schemas import Tabulator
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
    """

    def __init__(
        self,
        settings: Settings,
        series: Series,
        notify: Notify,
        tail: Iterable[Table] = (),
        *,
        strict: bool = False,
    ) -> None:
        self._settings = settings
        self._series = series
        self._notify = notify
        self._strict = strict
        self._seam = Seam()
        self._rows = 0
        self._tabulate = Tabulator(series, notify, open_interest=series.interval.is_daily)
        for table in tail:
            self._seam.admit(table)

    def __iter__(self) -> Iterator[Table]:
        seam = self._seam
        try:
            yield from self._with_retries()
        except (DtcError, KeyboardInterrupt):
            if seam.held is not None:
                yield seam.held
            raise
        if seam.held is not None:
            yield seam.held

    def _with_retries(self) -> Iterator[Table]:
        failures = retries = 0
        was_answered = False
        while True:
            series, rows_before = self._series, self._rows
            if self._seam.time is not None:
                series = series.changed(start=self._seam.earliest, days=None)
            fetch = Fetch(self._settings, series, self._notify)
            try:
                yield from self._attempt(fetch, resuming=self._rows > 0)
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

    def _attempt(self, fetch: Fetch, *, resuming: bool) -> Iterator[Table]:
        seam, series, joined_at = self._seam, self._series, self._seam.time
        seam.reopen()
        for records in fetch:
            records = records.between(series.start, series.end)
            was_open, held = seam.is_open, seam.held
            settled = seam.admit(self._tabulate(records))
            if was_open and not seam.is_open:
                try:
                    self._check_join(joined_at, resuming)
                except DtcError:
                    seam.held = held
                    raise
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
        # A price may be corrected, but one that has doubled or halved is on another scale.
        rescaled = bool(before and now and not 0.5 < now / before < 2)
        if rescaled or (self._strict and (seam.missed or seam.revised)):
            raise InvalidInput(
                f"the file's row at {where} is not what the server has for {self._series.title}. "
                "It may hold another symbol, or prices on another scale. --force downloads it anew."
            )
        if seam.missed:
            self._notify(f"the server no longer has the rows at {where}; a gap may follow them")
        elif seam.revised:
            self._notify(
                f"warning: the server has changed the price at {where} from {before} to {now}"
            )
