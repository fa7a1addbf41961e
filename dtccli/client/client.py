"""The client that programs use, and that every command is a few lines over."""

from collections.abc import Iterator, Sequence
from datetime import date
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, Unpack, cast

from dtccli.client.services import Services
from dtccli.client.session.logon import Logon
from dtccli.errors import DtcError, NoAnswer, combined
from dtccli.model.instrument import Instrument
from dtccli.model.market import BookChange, Depth, Gap, Quote, Trade
from dtccli.model.orders import Account, Balance, Fill, Order, Position
from dtccli.model.series import SeriesOptions
from dtccli.model.ticket import (
    Number,
    OrderId,
    OrderOptions,
    PriceOptions,
    Ticket,
    check_name,
    make_amendment,
    make_ticket,
    order_id_of,
)

if TYPE_CHECKING:
    from dtccli.client.trading.execute import Outcome
    from dtccli.store.history.updating import Saved


class Client:
    """Every call blocks until it has its answer, or raises a `DtcError`."""

    def __init__(self, services: Services) -> None:
        self._services = services

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._services.close()

    @property
    def logon(self) -> Logon:
        return self._services.connection.logon

    def instrument(self, symbol: str) -> Instrument:
        self._services.connection.ensure()
        return self._services.symbols.info(symbol)

    def quote(self, symbol: str) -> Quote:
        return cast(Quote, self._first(symbol, Quote))

    def depth(self, symbol: str, levels: int = 10) -> Depth:
        return cast(Depth, self._first(symbol, Depth, levels=levels))

    def quotes(self, *symbols: str, reconnect: bool = True) -> Iterator[Quote | Gap]:
        """Every change of these quotes, without end."""
        return self._stream(symbols, Quote, reconnect)

    def trades(self, *symbols: str, reconnect: bool = True) -> Iterator[Trade | Gap]:
        return self._stream(symbols, Trade, reconnect)

    def record(
        self,
        symbols: Sequence[str],
        out: str | PathLike[str],
        *,
        levels: int | None = None,
        flush: float = 5.0,
        duration: float | None = None,
        reconnect: bool = True,
    ) -> dict[str, int]:
        """Keep live data in a dataset, with depth if `levels` is given. Returns the row counts."""
        from dtccli.client.market.recorder import record
        from dtccli.store.recording import SCHEMAS, Recording

        kinds = [Trade, Quote] if levels is None else [Trade, Quote, BookChange]
        watch = self._services.watch(symbols, kinds, levels=levels, reconnect=reconnect)
        scaled = {
            each.symbol: not each.is_stub for each in self._services.symbols.define_all(symbols)
        }
        for symbol in scaled:
            # The answer that did not come may have had a multiplier, and files outlive warnings.
            if not scaled[symbol] and self._services.symbols.met_silence(symbol):
                raise NoAnswer(
                    f"nothing was recorded: {self._services.symbols.no_definition(symbol)}"
                )
        with (
            Recording(Path(out).expanduser(), scaled, self._services.settings.server) as recording,
            watch,
        ):
            record(watch, recording, flush, duration)
            if missing := [each for each in map(watch.failure, watch.symbols) if each]:
                raise combined(missing)
        return {table: recording.written[table] for table in SCHEMAS}

    def _first(self, symbol: str, kind: type, **options: Any) -> object:
        with self._services.watch([symbol], [kind], reconnect=False, **options) as watch:
            found = watch.first_of_each()[symbol]
        if isinstance(found, DtcError):
            raise found
        return found

    def _stream(self, symbols: Sequence[str], kind: type, reconnect: bool) -> Iterator[Any]:
        with self._services.watch(symbols, [kind], reconnect=reconnect) as watch:
            yield from watch

    def _told(self, outcome: "Outcome") -> "Outcome":
        for notice in outcome.notices:
            self._services.connection.notify(notice)
        return outcome

    def buy(
        self, quantity: Number, symbol: str, *, wait: bool = False, **options: Unpack[OrderOptions]
    ) -> Order:
        """Check, journal and send an order. For a bracket, this returns the entry."""
        return self._place(make_ticket("buy", quantity, symbol, **options), wait)[0]

    def sell(
        self, quantity: Number, symbol: str, *, wait: bool = False, **options: Unpack[OrderOptions]
    ) -> Order:
        return self._place(make_ticket("sell", quantity, symbol, **options), wait)[0]

    def oco(
        self,
        side: str,
        quantity: Number,
        symbol: str,
        *,
        wait: bool = False,
        **options: Unpack[OrderOptions],
    ) -> list[Order]:
        """A limit order and a stop order, where a fill of either cancels the other."""
        options["oco"] = True
        return self._place(make_ticket(side, quantity, symbol, **options), wait)

    def _place(self, ticket: Ticket, wait: bool) -> list[Order]:
        return self._told(self._services.desk.place(ticket, wait=wait)).orders

    def modify(
        self, order_id: OrderId, *, quantity: Number | None = None, **options: Unpack[PriceOptions]
    ) -> Order:
        change = self._services.desk.plan_change(make_amendment(order_id, quantity, options))
        return self._told(self._services.desk.modify(change)).orders[0]

    def cancel(self, *order_ids: OrderId) -> list[Order]:
        return self._told(self._services.desk.cancel(list(map(order_id_of, order_ids)))).orders

    def cancel_all(self, symbol: str | None = None) -> list[Order]:
        symbol = None if symbol is None else check_name(symbol, "the symbol")
        return self._told(self._services.desk.cancel_all(symbol)).orders

    def flatten(self, symbol: str, *, by_order: bool = False) -> list[Position]:
        """Cancel the symbol's orders, close its position, and return what is left."""
        if symbol is None:
            raise TypeError("name a symbol, or call flatten_all")
        outcome = self._services.desk.flatten(check_name(symbol, "the symbol"), by_order=by_order)
        return self._told(outcome).positions

    def flatten_all(self, *, by_order: bool = False) -> list[Position]:
        return self._told(self._services.desk.flatten(None, by_order=by_order)).positions

    def orders(self) -> list[Order]:
        """The working orders. Like each listing, of all accounts unless one is chosen."""
        return self._services.reports.orders()

    def positions(self, *, closed: bool = False) -> list[Position]:
        return [each for each in self._services.reports.positions() if closed or each.quantity]

    def fills(
        self,
        *,
        days: int | None = None,
        since: str | date | None = None,
        tz: str | None = None,
        order_id: OrderId | None = None,
    ) -> list[Fill]:
        return self._services.reports.fills(
            days, since, tz, None if order_id is None else order_id_of(order_id)
        )

    def accounts(self) -> list[Account]:
        self._services.connection.ensure()
        return self._services.desk.listings.accounts()

    def balances(self) -> list[Balance]:
        return self._services.reports.balances()

    def history(self, symbol: str, interval: str = "1m", **options: Unpack[SeriesOptions]) -> Any:
        """The whole range as one `pyarrow.Table`."""
        import pyarrow as pa

        from dtccli.store.history.schemas import schema_for

        series = self._services.series(symbol, interval, **options)
        empty = schema_for(series.interval).empty_table()
        return pa.concat_tables([empty, *self._services.download(series)])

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
        from dtccli.store.history.destination import save

        series = self._services.series(symbol, interval, **options)
        return save(
            self._services.download,
            series,
            out,
            self._services.connection.notify,
            force=force,
            update=update,
        )
