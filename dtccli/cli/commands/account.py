"""The commands that read the account: orders, positions, fills, balances, profit, the journal."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import command, complete_symbol, options, range_options, symbol_argument
from dtccli.cli.listing import ListingSpec, deliver_listing, listing, out_options
from dtccli.cli.live import Cutoff, follow, print_updates, stop_options
from dtccli.config.commandline import shell_word
from dtccli.config.settings import server_key
from dtccli.errors import InvalidInput
from dtccli.files import user_path
from dtccli.ui.messages import notify
from dtccli.ui.text import counted

if TYPE_CHECKING:
    from dtccli.client.account.live import LiveAccountEvent
    from dtccli.model.orders import Order, Position
    from dtccli.model.review import Review

_NO_ROUND_TRIPS = "no round trips in that period"
_NO_SYMBOLS = {
    "all": "with no symbol, every symbol is listed",
    "today": "a range begins with --start today",
    "yesterday": "a range begins with --start yesterday",
}
"""Words that would pass for a symbol with nothing to list. In capitals, they may be shares."""

watch_options = options(
    symbol_argument,
    click.option("--watch", is_flag=True, help="Keep it up to date."),
    stop_options,
    out_options,
)


def _only_symbol(app: App, typed: str | None) -> str | None:
    """Return the symbol that a listing is narrowed to. The default symbol never narrows one."""
    if typed is None:
        return None
    if typed in _NO_SYMBOLS:
        raise InvalidInput(f"{typed} is not a symbol: {_NO_SYMBOLS[typed]}")
    return app.symbol(typed)


def _in(symbol: str | None) -> str:
    return f" in {symbol}" if symbol else ""


@command("dtc --demo orders ESZ4", "dtc --demo orders --watch --duration 1")
@watch_options
@pass_app
def orders(app: App, symbol: str | None, **flags: Any) -> None:
    """List the working orders, or those of one symbol."""
    from dtccli.model.orders import Order
    from dtccli.ui import columns

    symbol = _only_symbol(app, symbol)

    def fetch() -> list[Order]:
        return app.client.orders(symbol)

    spec = ListingSpec(fetch, Order, columns.ORDERS, f"no working orders{_in(symbol)}")
    _list_or_watch(app, spec, symbol, closed=False, **flags)


@command("dtc order 1001", "dtc order entry-7 --format json")
@click.argument("order_id", metavar="ID")
@pass_app
def order(app: App, order_id: str) -> None:
    """Show how one order stands, working or not."""
    from dtccli.ui import columns

    app.output.results([app.client.order(order_id)], columns.ORDERS, single=True)


@command("dtc --demo positions", "dtc --demo positions --all --format json")
@click.option("--all", "closed", is_flag=True, help="Include closed positions.")
@watch_options
@pass_app
def positions(app: App, symbol: str | None, closed: bool, **flags: Any) -> None:
    """List the open positions, or that of one symbol."""
    from dtccli.model.orders import Position
    from dtccli.ui import columns

    symbol = _only_symbol(app, symbol)

    def fetch() -> list[Position]:
        return app.client.positions(symbol, closed=closed)

    spec = ListingSpec(fetch, Position, columns.POSITIONS, f"no open positions{_in(symbol)}")
    _list_or_watch(app, spec, symbol, closed=closed, **flags)


@command("dtc --demo fills --days 30", "dtc --demo fills ESZ4 --start yesterday --out fills.csv")
@symbol_argument
@range_options(default_days=7)
@click.option("--order", "order_id", metavar="ID", help="Only this order's.")
@listing
def fills(
    app: App,
    symbol: str | None,
    start: str | None,
    end: str | None,
    days: int | None,
    order_id: str | None,
) -> ListingSpec:
    """List fills, oldest first."""
    from dtccli.model.orders import Fill
    from dtccli.ui import columns

    symbol = _only_symbol(app, symbol)

    def fetch() -> list[Fill]:
        return app.client.fills(symbol, days=days, start=start, end=end, order_id=order_id)

    return ListingSpec(fetch, Fill, columns.FILLS, f"no fills{_in(symbol)} in that period")


@command("dtc --demo events --duration 1", "dtc events --count 1")
@stop_options
@pass_app
def events(app: App, count: int | None, duration: float | None, no_reconnect: bool) -> None:
    """Print each change of an order or a position, and each fill.

    Each is a line of JSON whose `event` is order, fill, position or gap. After a gap, which is a
    lost link, comes what changed meanwhile.
    """
    from dtccli.model.market import Gap
    from dtccli.model.orders import Fill, Order, Position
    from dtccli.ui import columns
    from dtccli.ui.formats import record_of
    from dtccli.ui.stream import StreamPrinter

    kinds = (Order, Fill, Position, Gap)
    keys = dict.fromkeys(["event", *(key for kind in kinds for key in kind.__struct_fields__)])
    reconnect = not no_reconnect
    with app.services.changes(app.settings.account, fills=True, reconnect=reconnect) as changes:
        changes.skip_present_state()
        notify("listening for events; Ctrl-C stops it")
        print_updates(
            lambda wait: [each for each in changes.poll(wait) if isinstance(each, kinds)],
            Cutoff(count, duration),
            StreamPrinter(app.stream_output, columns.ACCOUNT_EVENTS, list(keys)),
            lambda item: [{"event": type(item).__name__.lower(), **record_of(item)}],
        )


@command("dtc --demo accounts")
@listing
def accounts(app: App) -> ListingSpec:
    """List the trade accounts."""
    from dtccli.model.orders import Account
    from dtccli.ui import columns

    return ListingSpec(app.client.accounts, Account, columns.ACCOUNTS, "no accounts")


@command("dtc --demo balance", "dtc --demo balance --history --days 90")
@click.option("--history", is_flag=True, help="List the changes of cash, oldest first.")
@range_options(default_days=30)
@listing
def balance(
    app: App, history: bool, start: str | None, end: str | None, days: int | None
) -> ListingSpec:
    """List the accounts' balances, or how their cash has changed."""
    from dtccli.model.orders import Balance, CashChange
    from dtccli.ui import columns

    def fetch_changes() -> list[CashChange]:
        return app.client.balance_history(days=days, start=start, end=end)

    if history:
        if_empty = "no change of cash in that period"
        return ListingSpec(fetch_changes, CashChange, columns.CASH_CHANGES, if_empty)
    if (start, end, days) != (None, None, None):
        raise InvalidInput("--start, --end and --days need --history")
    return ListingSpec(app.client.balances, Balance, columns.BALANCES, "no balances")


@command(
    "dtc --demo pnl --days 30",
    "dtc --demo pnl --start today --by symbol --format json",
    "dtc --demo pnl --by day --session 18:00-17:00 --tz America/New_York",
    "dtc --demo pnl --days 30 --stats",
    "dtc --demo pnl --days 30 --report month.html",
)
@symbol_argument
@range_options(default_days=7)
@click.option(
    "--by",
    type=click.Choice(["trade", "position", "day", "symbol"]),
    help="What a row is (trade). A position runs from flat to flat.",
)
@click.option(
    "--session", metavar="OPEN-CLOSE", help="The trading day in --tz, such as 18:00-17:00."
)
@click.option("--stats", is_flag=True, help="Win rate, profit factor and drawdown, after fees.")
@click.option(
    "--report",
    type=click.Path(dir_okay=False, readable=False, path_type=Path),
    help="Write an .html page with statistics, charts and the trades.",
)
@out_options
@pass_app
def pnl(
    app: App,
    symbol: str | None,
    start: str | None,
    end: str | None,
    by: str | None,
    stats: bool,
    report: Path | None,
    out: Path | None,
    force: bool,
    **choice: Any,
) -> None:
    """List round trips and their profit, first in, first out.

    `pnl` is before fees, and `net` is after those of the fees setting. A position opened before
    the range has no entry, and so no result. Accounts and currencies are never added together.
    """
    if stats and by not in (None, "position"):
        raise InvalidInput(f"--stats covers trades from flat to flat, so it takes no --by {by}")
    _check_pnl_files(report, out, force)
    review = app.client.review(_only_symbol(app, symbol), start=start, end=end, **choice)
    if stats:
        _deliver_stats(app, review, out, force)
    elif by or out or not report:
        _deliver_trades(app, review, by or "trade", out, force)
    if report:
        _write_report(review, user_path(report), force)
    if stats or report or by == "position":
        for note in review.open_position_notes():
            notify(note)
    if not app.settings.fees:
        notify("fees are left out")


def _check_pnl_files(report: Path | None, out: Path | None, force: bool) -> None:
    """Refuse either file before the server is asked, and before the other is written."""
    if report:
        from dtccli.ui.report import check_report_path

        check_report_path(user_path(report), force=force)
    if out:
        from dtccli.ui.export import check_target

        check_target(user_path(out), force=force)


def _deliver_trades(app: App, review: "Review", by: str, out: Path | None, force: bool) -> None:
    from dtccli.model.roundtrips import RoundTrip, Total
    from dtccli.ui import columns
    from dtccli.ui.output import print_lines
    from dtccli.ui.results import summary

    fetch = partial(review.rows, by)
    if by in ("day", "symbol"):
        spec = ListingSpec(fetch, Total, columns.TOTALS, _NO_ROUND_TRIPS)
    else:
        spec = ListingSpec(fetch, RoundTrip, columns.ROUND_TRIPS, _NO_ROUND_TRIPS)
    if review.has_fees:
        spec = spec._replace(columns=columns.with_fees(spec.columns))
    deliver_listing(app, spec, out, force)
    trips = review.positions if by == "position" else review.trips
    if trips and app.shows_screens and not out:
        print_lines(summary(trips))


def _deliver_stats(app: App, review: "Review", out: Path | None, force: bool) -> None:
    from dtccli.model.review import Stats
    from dtccli.ui import columns

    spec = ListingSpec(review.stats, Stats, columns.STATS, _NO_ROUND_TRIPS)
    deliver_listing(app, spec, out, force)
    unknown = sum(trade.net is None for trade in review.positions)
    if unknown:
        notify(f"the figures leave out {counted(unknown, 'trade')} of unknown result")


def _write_report(review: "Review", path: Path, force: bool) -> None:
    from dtccli.ui.report import save_report

    save_report(review, path, force=force)
    notify(f"wrote a report of {counted(len(review.positions), 'trade')} to {path}")


@command(
    "dtc journal --start today --out today.csv",
    "dtc --demo journal --refresh --format json",
    "dtc journal --events entry-7",
)
@click.argument("order_id", metavar="[ID]", required=False)
@click.option("--events", is_flag=True, help="Every request and answer, in place of the orders.")
@click.option(
    "--refresh", is_flag=True, help="First ask the server about orders last seen working."
)
@click.option("--symbol", shell_complete=complete_symbol, help="Only this symbol's.")
@range_options()
@click.option("--last", type=click.IntRange(1), metavar="N", help="Only the newest N.")
@listing
def journal(
    app: App,
    order_id: str | None,
    events: bool,
    refresh: bool,
    symbol: str | None,
    start: str | None,
    end: str | None,
    days: int | None,
    last: int | None,
) -> ListingSpec:
    """List the orders sent from this machine, and what became of them.

    It covers every server, unless a flag, a variable or a profile names one. A status is the
    last one seen; `unknown` means sent with no answer. ID picks one order, by any id it had.
    """
    from dtccli.config.zones import parse_zone
    from dtccli.model.timerange import TimeRange
    from dtccli.store import journal as stored
    from dtccli.ui import columns
    from dtccli.ui.output import Output

    settings = app.settings
    names_server = settings.profile or settings.sources.keys() & {"host", "port", "server_command"}
    asked = TimeRange.read(start, end, days, parse_zone(settings.tz)).on_our_clock()
    selection = stored.Selection(
        server=server_key(settings.server) if names_server else None,
        account=settings.account or None,
        order_id=order_id,
        symbol=symbol and app.contract(symbol),
        since=asked.start,
        until=asked.end,
        last=last,
    )

    def fetch() -> Sequence[stored.JournalRow | stored.JournalEvent]:
        if refresh or settings.demo:  # the demo is always at hand
            app.services.desk.refresh_journal()
        try:
            return stored.list_events(selection) if events else stored.list_rows(selection)
        except InvalidInput:
            _refuse_symbol_as_an_id(order_id)
            raise

    is_narrowed = symbol or asked.start or asked.end
    empty = "the journal holds no such orders" if is_narrowed else "the journal holds no orders"
    offline_output = Output(settings.format)
    if events:
        return ListingSpec(fetch, stored.JournalEvent, columns.EVENTS, empty, offline_output)
    return ListingSpec(fetch, stored.JournalRow, columns.JOURNAL, empty, offline_output)


def _refuse_symbol_as_an_id(order_id: str | None) -> None:
    """Point `journal ESZ4` to --symbol, if the journal has orders in such a symbol."""
    from dtccli.store import journal as stored

    if order_id and stored.list_rows(stored.Selection(symbol=order_id, last=1)):
        flag = f"--symbol {shell_word(order_id)}"
        raise InvalidInput(f"{order_id} is a symbol, not an order's id. For its orders, use {flag}")


def _list_or_watch(
    app: App,
    spec: ListingSpec,
    symbol: str | None,
    *,
    closed: bool,
    watch: bool,
    count: int | None,
    duration: float | None,
    no_reconnect: bool,
    out: Path | None,
    force: bool,
) -> None:
    """List orders or positions once, or with --watch, keep them up to date."""
    if not watch:
        if count or duration or no_reconnect:
            raise InvalidInput("--count, --duration and --no-reconnect need --watch")
        deliver_listing(app, spec, out, force)
        return
    if out:
        raise InvalidInput("--watch does not go with --out; send its output to a file instead")
    watched = _WatchedListing(app, spec, symbol, closed=closed)
    watched.follow(Cutoff(count, duration), reconnect=not no_reconnect)


class _WatchedListing:
    """The orders or the positions, as --watch shows them while they change."""

    def __init__(self, app: App, spec: ListingSpec, symbol: str | None, *, closed: bool) -> None:
        self._app = app
        self._spec = spec
        self._symbol = symbol
        self._shows_closed = closed
        self._has_loaded = False

    def follow(self, cutoff: Cutoff, *, reconnect: bool) -> None:
        """Show a table that stays current, or in a pipe, print each change."""
        from dtccli.model.orders import Order, Position
        from dtccli.ui.formats import record_of
        from dtccli.ui.screens.blotter import Blotter
        from dtccli.ui.stream import StreamPrinter

        app = self._app
        services = app.services
        columns = self._spec.columns
        of_positions = self._spec.record_type is Position
        keys = Position.__struct_fields__ if of_positions else Order.__struct_fields__
        if self._symbol is not None:
            self._spec.fetch()  # the plain listing refuses a mistyped symbol
        with services.changes(app.settings.account, profits=True, reconnect=reconnect) as changes:
            live = changes.account
            if of_positions and live.positions_error:
                raise live.positions_error

            def rows() -> list[Order | Position]:
                known: list[Order | Position] = [*live.orders.values(), *live.positions.values()]
                return [each for each in known if self._is_wanted(each, is_change=False)]

            def is_current() -> bool:
                return live.is_current and not (of_positions and live.positions_error)

            follow(
                app,
                lambda wait: self._updates_among(changes.poll(wait)),
                cutoff,
                Blotter(rows, is_current, columns, app.output),
                StreamPrinter(app.stream_output, columns, keys),
                lambda item: [record_of(item)],
            )

    def _updates_among(self, events: Sequence["LiveAccountEvent"]) -> list["Order | Position"]:
        from dtccli.client.account.live import Loaded
        from dtccli.model.orders import Order, Position

        updates = []
        for event in events:
            if isinstance(event, Loaded):
                self._has_loaded = True
                if event.is_again:
                    notify("orders and positions are up to date again")
            elif isinstance(event, Order | Position):
                is_change = self._has_loaded
                if self._is_wanted(event, is_change=is_change):
                    updates.append(event)
        return updates

    def _is_wanted(self, item: "Order | Position", *, is_change: bool) -> bool:
        """Tell whether to show it. A position that closes while it is watched is always news."""
        from dtccli.client.account.onesymbol import is_in_symbol
        from dtccli.client.symbols import Name

        if not isinstance(item, self._spec.record_type):
            return False
        if item.quantity == 0 and not (self._shows_closed or is_change):
            return False
        if self._symbol is None:
            return True
        return is_in_symbol(item, Name(self._symbol), self._app.services.connection.delimiter)
