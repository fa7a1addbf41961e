"""The client that programs use, and that every command is a few lines over."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from os import PathLike
from typing import TYPE_CHECKING, Any, Self, Unpack, cast

from dtccli.client.connection import Connection
from dtccli.client.feed import Feed
from dtccli.client.link import Notify
from dtccli.client.logon import Logon
from dtccli.client.symbols import Symbols
from dtccli.client.watch import Watch
from dtccli.config.settings import Settings
from dtccli.errors import DtcError
from dtccli.model.instrument import Instrument
from dtccli.model.market import Depth, Gap, Quote, Trade
from dtccli.model.series import Series, SeriesOptions, make_series

if TYPE_CHECKING:
    from dtccli.store.saving import Saved


class Client:
    """Every call blocks until it has its answer, or raises a `DtcError`."""

    def __init__(self, settings: Settings, notify: Notify) -> None:
        self.connection = Connection(settings, notify)
        self.symbols = Symbols(self.connection)
        self.cleanup = ExitStack()
        self._feed = Feed(self.connection)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with self.cleanup:
            self.connection.close()

    @property
    def settings(self) -> Settings:
        return self.connection.settings

    @property
    def logon(self) -> Logon:
        return self.connection.logon

    def instrument(self, symbol: str) -> Instrument:
        return self.symbols.info(symbol)

    def watch(self, symbols: Sequence[str], kinds: Sequence[type] = (), **options: Any) -> Watch:
        return Watch(self._feed, self.symbols, symbols, kinds, **options)

    def quote(self, symbol: str) -> Quote:
        return cast(Quote, self._first(symbol, Quote))

    def depth(self, symbol: str, levels: int = 10) -> Depth:
        return cast(Depth, self._first(symbol, Depth, levels=levels))

    def quotes(self, *symbols: str, reconnect: bool = True) -> Iterator[Quote | Gap]:
        """Every change of these quotes, without end."""
        return self._stream(symbols, Quote, reconnect)

    def trades(self, *symbols: str, reconnect: bool = True) -> Iterator[Trade | Gap]:
        return self._stream(symbols, Trade, reconnect)

    def _first(self, symbol: str, kind: type, **options: Any) -> object:
        with self.watch([symbol], [kind], reconnect=False, **options) as watch:
            found = watch.first_of_each()[symbol]
        if isinstance(found, DtcError):
            raise found
        return found

    def _stream(self, symbols: Sequence[str], kind: type, reconnect: bool) -> Iterator[Any]:
        with self.watch(symbols, [kind], reconnect=reconnect) as watch:
            yield from watch

    def history(self, symbol: str, interval: str = "1m", **options: Unpack[SeriesOptions]) -> Any:
        """The whole range as one `pyarrow.Table`."""
        import pyarrow as pa

        from dtccli.store.schemas import schema_for

        series = self.series(symbol, interval, **options)
        empty = schema_for(series.interval).empty_table()
        return pa.concat_tables([empty, *self.download(series)])

    def save_history(
        self,
        symbol: str,
        interval: str,
        out: str | PathLike[str],
        *,
        force: bool = False,
        update: bool = False,
        **options: Unpack[SeriesOptions],
    ) -> "Saved":
        """Stream to a file, or to a dataset if `out` is a folder or ends in a slash."""
        from dtccli.store.target import save

        series = self.series(symbol, interval, **options)
        return save(self.download, series, out, self.connection.notify, force=force, update=update)

    def series(self, symbol: str, interval: str, **options: Unpack[SeriesOptions]) -> Series:
        return make_series(symbol, interval, self.settings.server, **options).with_default_range()

    def download(
        self, series: Series, tail: Sequence[Any] = (), *, strict: bool = False
    ) -> Iterator[Any]:
        from dtccli.client.history.download import Download

        return iter(Download(self.settings, series, self.connection.notify, tail, strict=strict))
