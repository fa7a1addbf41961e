"""Recording what a server relays. Each symbol joins the dataset with its first data."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from dtccli.client.market import recorder
from dtccli.client.market.relaywatch import RelayWatch
from dtccli.client.market.ticker import Event
from dtccli.client.session.waiting import now
from dtccli.errors import DtcError, FileError, combined
from dtccli.model.traderun import TradeRun
from dtccli.store.partitions import warn_of_numeric_symbols
from dtccli.store.recording import SCHEMAS
from dtccli.store.relayrecording import RelayRecording


def record(watch: RelayWatch, root: Path, flush: float, duration: float | None) -> dict[str, int]:
    """Returns the row counts."""
    connection, started = watch.feed.connection, now()
    watch.feed.keeps_scales = True
    with RelayRecording(root, connection.settings.server) as recording, watch:
        admission = _Admission(watch, recording)
        recorder.record(watch, recording, flush, duration, admission.admit)
        warn_of_numeric_symbols(root, connection.notify, watch.tickers)
        problems = [*admission.refused.values(), *watch.shortfall()]
        if problems:
            raise combined(problems)
        watch.require_data(duration or round(now() - started, 1))
    return {table: recording.written[table] for table in SCHEMAS}


class _Admission:
    """A symbol that the dataset cannot take stops the start, but not a recording under way."""

    def __init__(self, watch: RelayWatch, recording: RelayRecording) -> None:
        self.refused: dict[str, DtcError] = {}
        self._watch = watch
        self._recording = recording
        self._has_begun = self._has_failed = False

    def admit(self, queued: Sequence[Event | TradeRun]) -> Sequence[Event | TradeRun]:
        if self._has_failed:
            return []
        for symbol in sorted({symbol for each in queued for symbol in _symbols_of(each)}):
            if symbol not in self._recording and symbol not in self.refused:
                self._include(symbol)
        self._has_begun |= bool(queued)
        if not self.refused:
            return queued
        singly = (each.events() if isinstance(each, TradeRun) else [each] for each in queued)
        return [event for events in singly for event in events if event.symbol not in self.refused]

    def _include(self, symbol: str) -> None:
        try:
            self._recording.include(
                symbol, scaled=not self._watch.tickers[symbol].instrument.is_stub
            )
        except FileError as error:
            if not self._has_begun:
                self._has_failed = True
                raise
            self.refused[symbol] = FileError(f"{symbol} is left out: {error}")
            self._watch.feed.connection.notify(str(self.refused[symbol]))


def _symbols_of(item: Event | TradeRun) -> Iterable[str]:
    return item.symbols if isinstance(item, TradeRun) else (item.symbol,)
