"""The calls that programs use, as docs/api.md names them."""

from collections.abc import Generator, Iterable, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Self, TypeVar, Unpack

from dtccli.client import streams
from dtccli.client.services import Services
from dtccli.client.session.logon import Logon
from dtccli.config.zones import Zone
from dtccli.model.arguments import (
    Duration,
    OrderId,
    check_flags,
    check_name,
    count_of,
    optional_name,
    order_id_of,
    seconds_of,
    spread,
    symbols_of,
)
from dtccli.model.instrument import Instrument
from dtccli.model.market import Bar, Depth, Gap, Quote, Trade
from dtccli.model.orders import Account, Balance, CashChange, Fill, Listing, Order, Position, unsent
from dtccli.model.prices import parse_positive
from dtccli.model.roundtrips import RoundTrip
from dtccli.model.series import Series, SeriesOptions
from dtccli.model.ticket import (
    Number,
    OrderOptions,
    PriceOptions,
    Ticket,
    make_amendment,
    make_ticket,
)
from dtccli.model.times import Moment, Span
from dtccli.store import halts

if TYPE_CHECKING:
    import pyarrow as pa

    from dtccli.client.trading.executor import Outcome
    from dtccli.store.history.updating import Saved

Item = TypeVar("Item")
Stream = Generator[Item, None, None]


class Client:
    """Every call blocks until it has its answer, or raises a `DtcError`."""

    def __init__(self, services: Services) -> None:
        self._services = services

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<dtccli.Client of {self._services.settings.server}>"

    def close(self) -> None:
        self._services.close()

    @property
    def logon(self) -> Logon:
        return self._services.connection.logon

    def instrument(self, symbol: str) -> Instrument:
        self._services.connection.ensure()
        return self._services.symbols.info(check_name(symbol))

    def quote(self, symbol: str) -> Quote:
        return streams.first(self._services, check_name(symbol), Quote)

    def depth(self, symbol: str, levels: int = 10) -> Depth:
        return streams.first(self._services, check_name(symbol), Depth, count_of(levels, "levels"))

    def quotes(
        self,
        *symbols: str | Iterable[str],
        duration: "Duration | None" = None,
        reconnect: bool = True,
    ) -> Stream[Quote | Gap]:
        """Every change of these quotes."""
        how = streams.Until(seconds_of(duration, "duration"), reconnect)
        return streams.market(self._services, symbols_of(*symbols), Quote, how)

    def trades(
        self,
        *symbols: str | Iterable[str],
        duration: "Duration | None" = None,
        reconnect: bool = True,
    ) -> Stream[Trade | Gap]:
        how = streams.Until(seconds_of(duration, "duration"), reconnect)
        return streams.market(self._services, symbols_of(*symbols), Trade, how)

    def books(
        self,
        symbol: str,
        levels: int = 10,
        *,
        duration: "Duration | None" = None,
        reconnect: bool = True,
    ) -> Stream[Depth | Gap]:
        """The book after each whole batch of changes. 0 levels means all."""
        how = streams.Until(seconds_of(duration, "duration"), reconnect)
        return streams.market(
            self._services, symbols_of(symbol), Depth, how, count_of(levels, "levels")
        )

    def bars(
        self,
        symbol: str,
        interval: Span = "1m",
        *,
        duration: "Duration | None" = None,
        reconnect: bool = True,
    ) -> Stream[Bar | Gap]:
        """Each whole bar as it finishes."""
        how = streams.Until(seconds_of(duration, "duration"), reconnect)
        return streams.bars(self._services, check_name(symbol), streams.bar_interval(interval), how)

    def events(
        self, *, duration: "Duration | None" = None, reconnect: bool = True
    ) -> Stream[Order | Fill | Position | Gap]:
        """Each change of the account from this call on, however late it is first iterated."""
        how = streams.Until(seconds_of(duration, "duration"), reconnect)
        return streams.account(self._services, how)

    def record(
        self,
        symbols: str | Iterable[str],
        out: str | PathLike[str],
        *,
        levels: int | None = None,
        flush: "Duration" = 5.0,
        duration: "Duration | None" = None,
        reconnect: bool = True,
    ) -> dict[str, int]:
        """Keep live data in a dataset, with depth if `levels` is given. Returns the row counts."""
        how = streams.Until(seconds_of(duration, "duration"), reconnect)
        levels = None if levels is None else count_of(levels, "levels")
        every = seconds_of(flush, "flush") or 5.0
        return streams.record(self._services, symbols_of(symbols), out, levels, every, how)

    def buy(
        self,
        quantity: Number,
        symbol: str,
        *,
        wait: bool = False,
        max_wait: "Duration | None" = None,
        dry_run: bool = False,
        **options: Unpack[OrderOptions],
    ) -> Order:
        """Check, journal and send an order. For a bracket, this returns the entry."""
        return self._place(self._ticket("buy", quantity, symbol, options), wait, max_wait, dry_run)[
            0
        ]

    def sell(
        self,
        quantity: Number,
        symbol: str,
        *,
        wait: bool = False,
        max_wait: "Duration | None" = None,
        dry_run: bool = False,
        **options: Unpack[OrderOptions],
    ) -> Order:
        return self._place(
            self._ticket("sell", quantity, symbol, options), wait, max_wait, dry_run
        )[0]

    def oco(
        self,
        side: str,
        quantity: Number,
        symbol: str,
        *,
        wait: bool = False,
        max_wait: "Duration | None" = None,
        dry_run: bool = False,
        **options: Unpack[OrderOptions],
    ) -> list[Order]:
        """A limit order and a stop order, where a fill of either cancels the other."""
        options["oco"] = True
        return self._place(self._ticket(side, quantity, symbol, options), wait, max_wait, dry_run)

    def modify(
        self,
        order_id: OrderId,
        *,
        price: Number | None = None,
        quantity: Number | None = None,
        dry_run: bool = False,
        **options: Unpack[PriceOptions],
    ) -> Order:
        desk = self._services.desk
        change = desk.plan_change(make_amendment(order_id, quantity, options, price))
        if dry_run:
            self._notify(f"warning: {each}" for each in change.warnings)
            return unsent(change.after)
        return self._told(desk.modify(change)).orders[0]

    def order(self, order_id: OrderId) -> Order:
        """How it stands now, whether or not it is still working."""
        return self._services.reports.order(order_id_of(order_id))

    def wait(self, order: OrderId, max_wait: "Duration | None" = None) -> Order:
        """Until it has ended. Raises `StillWorking` once `max_wait` is over."""
        order_id, seconds = order_id_of(order), seconds_of(max_wait, "max_wait")
        return self._told(self._services.wait_for(order_id, seconds)).orders[0]

    def cancel(self, *order_ids: OrderId | Iterable[OrderId]) -> list[Order]:
        ids = [order_id_of(each) for each in spread(order_ids)]
        return Listing(Order, self._told(self._services.desk.cancel(ids)).orders)

    def cancel_all(self, symbol: str | None = None) -> list[Order]:
        return Listing(
            Order, self._told(self._services.desk.cancel_all(optional_name(symbol))).orders
        )

    def flatten(self, symbol: str, *, by_order: bool = False) -> list[Position]:
        """Cancel the symbol's orders, close its position, and return what is left."""
        if symbol is None:
            raise TypeError("name a symbol, or call flatten_all")
        check_flags(by_order=by_order)
        outcome = self._services.desk.flatten(check_name(symbol), by_order=by_order)
        return Listing(Position, self._told(outcome).positions)

    def flatten_all(self, *, by_order: bool = False) -> list[Position]:
        check_flags(by_order=by_order)
        outcome = self._services.desk.flatten(None, by_order=by_order)
        return Listing(Position, self._told(outcome).positions)

    def close_position(self, symbol: str, quantity: Number | None = None) -> list[Order]:
        """The market order, and the exits that were cut down or cancelled. Nothing if flat."""
        size = None if quantity is None else parse_positive(quantity, "the quantity")
        return Listing(
            Order, self._told(self._services.desk.close(check_name(symbol), size)).orders
        )

    def reverse(self, symbol: str) -> list[Order]:
        outcome = self._services.desk.close(check_name(symbol), None, reverse=True)
        return Listing(Order, self._told(outcome).orders)

    def halt(self) -> None:
        """Refuse new risk on this server in every process of this machine, until `resume`."""
        halts.halt(self._services.settings.server)

    def resume(self) -> None:
        halts.resume(self._services.settings.server)

    def pnl(
        self,
        symbol: str | None = None,
        *,
        days: int | None = None,
        since: "Moment | None" = None,
        tz: Zone = None,
    ) -> list[RoundTrip]:
        days = None if days is None else count_of(days, "days")
        trips = self._services.reports.round_trips(
            optional_name(symbol), days, since, tz or self._zone
        )
        return Listing(RoundTrip, trips)

    def orders(self, symbol: str | None = None) -> list[Order]:
        """The working orders. Like each listing, of all accounts unless one is chosen."""
        return Listing(Order, self._services.reports.orders(optional_name(symbol)))

    def positions(self, symbol: str | None = None, *, closed: bool = False) -> list[Position]:
        found = self._services.reports.positions(optional_name(symbol))
        return Listing(Position, (each for each in found if closed or each.quantity))

    def fills(
        self,
        symbol: str | None = None,
        *,
        days: int | None = None,
        since: "Moment | None" = None,
        tz: Zone = None,
        order_id: OrderId | None = None,
    ) -> list[Fill]:
        own = None if order_id is None else order_id_of(order_id)
        days = None if days is None else count_of(days, "days")
        return Listing(
            Fill,
            self._services.reports.fills(optional_name(symbol), days, since, tz or self._zone, own),
        )

    def accounts(self) -> list[Account]:
        self._services.connection.ensure()
        return Listing(Account, self._services.listings.accounts())

    def balances(self) -> list[Balance]:
        return Listing(Balance, self._services.reports.balances())

    def balance_history(
        self, *, days: int | None = None, since: "Moment | None" = None, tz: Zone = None
    ) -> list[CashChange]:
        days = None if days is None else count_of(days, "days")
        return Listing(
            CashChange, self._services.reports.cash_changes(days, since, tz or self._zone)
        )

    def history(
        self, symbol: str, interval: Span = "1m", **options: Unpack[SeriesOptions]
    ) -> "pa.Table":
        """The whole range as one table."""
        import pyarrow as pa

        from dtccli.store.history.schemas import schema_for

        series = self._services.series(symbol, interval, **options)
        empty = schema_for(series.interval).empty_table()
        return pa.concat_tables([empty, *self._download(series)])

    def save_history(
        self,
        symbol: str,
        interval: Span,
        out: str | PathLike[str],
        *,
        force: bool = False,
        update: bool = False,
        **options: Unpack[SeriesOptions],
    ) -> "Saved":
        """Stream to a file, or to a dataset if `out` is a folder or ends in a slash."""
        from dtccli.store.history.destination import save

        check_flags(force=force, update=update)
        services = self._services
        series, notify = services.series(symbol, interval, **options), services.connection.notify
        return save(self._download, series, out, notify, force=force, update=update)

    def _place(self, ticket: Ticket, wait: bool, max_wait: object, dry_run: bool) -> list[Order]:
        check_flags(wait=wait, dry_run=dry_run)
        desk, seconds = self._services.desk, seconds_of(max_wait, "max_wait")
        if not dry_run:
            return self._told(desk.place(ticket, wait=wait, max_wait=seconds)).orders
        plan = desk.plan(ticket, valued=False)
        self._notify(f"warning: {each}" for each in plan.warnings)
        return [unsent(order) for order in plan.orders]

    def _ticket(self, side: str, quantity: Number, symbol: str, options: OrderOptions) -> Ticket:
        options["tz"] = options.get("tz") or self._zone
        return make_ticket(side, quantity, symbol, **options)

    @property
    def _zone(self) -> Zone:
        return self._services.settings.tz

    def _download(
        self, series: Series, tail: Sequence["pa.Table"] = (), *, strict: bool = False
    ) -> Iterable["pa.Table"]:
        from dtccli.client.history.lookups import Lookups

        tables = self._services.download(series, tail, strict=strict)
        return Lookups(self._services.data.symbols).explaining(series.symbol, tables)

    def _told(self, outcome: "Outcome") -> "Outcome":
        self._notify(outcome.notices)
        return outcome

    def _notify(self, lines: Iterable[str]) -> None:
        for line in lines:
            self._services.connection.notify(line)
