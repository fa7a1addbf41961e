"""The commands that read the account: orders, order, positions, fills, events and so on."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import command, options
from dtccli.cli.listing import deliver_listing, out_options, since_option, symbol_option
from dtccli.cli.live import Limit, follow, print_updates, stop_options
from dtccli.errors import InvalidInput
from dtccli.ui.messages import notify

if TYPE_CHECKING:
    from dtccli.model.orders import Order, Position

watch_options = options(
    symbol_option,
    click.option("--watch", is_flag=True, help="Keep it up to date."),
    stop_options,
    out_options,
)


@command("dtc --demo orders --symbol ESZ4", "dtc --demo orders --watch --duration 1")
@watch_options
@pass_app
def orders(
    app: App,
    symbol: str | None,
    watch: bool,
    count: int | None,
    duration: float | None,
    no_reconnect: bool,
    out: Path | None,
    force: bool,
) -> None:
    """List the working orders."""
    from dtccli.model.orders import Order
    from dtccli.ui import columns

    if _is_watching(watch, out, count or duration or no_reconnect):
        _watch(app, Order, symbol, Limit(count, duration), reconnect=not no_reconnect)
    else:
        empty = "no working orders"
        deliver_listing(
            app, lambda: app.client.orders(symbol), Order, columns.ORDERS, empty, out, force
        )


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
def positions(
    app: App,
    closed: bool,
    symbol: str | None,
    watch: bool,
    count: int | None,
    duration: float | None,
    no_reconnect: bool,
    out: Path | None,
    force: bool,
) -> None:
    """List the open positions."""
    from dtccli.model.orders import Position
    from dtccli.ui import columns

    def fetch() -> list[Position]:
        return app.client.positions(symbol, closed=closed)

    if _is_watching(watch, out, count or duration or no_reconnect):
        _watch(
            app, Position, symbol, Limit(count, duration), reconnect=not no_reconnect, closed=closed
        )
    else:
        deliver_listing(app, fetch, Position, columns.POSITIONS, "no open positions", out, force)


@command("dtc --demo fills --days 30", "dtc --demo fills --since yesterday --out fills.csv")
@click.option("--days", type=int, metavar="N", help="The last N days (7).")
@since_option
@symbol_option
@click.option("--order", "order_id", metavar="ID", help="Only this order's.")
@out_options
@pass_app
def fills(
    app: App,
    days: int | None,
    since: str | None,
    symbol: str | None,
    order_id: str | None,
    out: Path | None,
    force: bool,
) -> None:
    """List fills, oldest first."""
    from dtccli.model.orders import Fill
    from dtccli.ui import columns

    def fetch() -> list[Fill]:
        return app.client.fills(symbol, days=days, since=since, order_id=order_id)

    deliver_listing(app, fetch, Fill, columns.FILLS, "no fills in that period", out, force)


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
    from dtccli.ui.stream import Stream

    kinds = (Order, Fill, Position, Gap)
    keys = dict.fromkeys(["event", *(key for kind in kinds for key in kind.__struct_fields__)])
    with app.services.changes(
        app.settings.account, fills=True, reconnect=not no_reconnect
    ) as changes:
        changes.skip_present_state()
        notify("listening for events; Ctrl-C stops it")
        print_updates(
            lambda wait: [each for each in changes.poll(wait) if isinstance(each, kinds)],
            Limit(count, duration),
            Stream(app.stream_output, columns.ACCOUNT_EVENTS, list(keys)),
            lambda item: [{"event": type(item).__name__.lower(), **record_of(item)}],
        )


@command("dtc --demo accounts")
@out_options
@pass_app
def accounts(app: App, out: Path | None, force: bool) -> None:
    """List the trade accounts."""
    from dtccli.model.orders import Account
    from dtccli.ui import columns

    deliver_listing(app, app.client.accounts, Account, columns.ACCOUNTS, "no accounts", out, force)


@command("dtc --demo balance", "dtc --demo balance --history --days 90")
@click.option("--history", is_flag=True, help="List the changes of cash, oldest first.")
@click.option("--days", type=int, metavar="N", help="With --history: the last N days (30).")
@since_option
@out_options
@pass_app
def balance(
    app: App, history: bool, days: int | None, since: str | None, out: Path | None, force: bool
) -> None:
    """List the accounts' balances, or how their cash has changed."""
    from dtccli.model.orders import Balance, CashChange
    from dtccli.ui import columns

    def fetch() -> list[CashChange]:
        return app.client.balance_history(days=days, since=since)

    if history:
        empty = "no change of cash in that period"
        deliver_listing(app, fetch, CashChange, columns.CASH_CHANGES, empty, out, force)
    elif days is not None or since is not None:
        raise InvalidInput("--days and --since need --history")
    else:
        deliver_listing(
            app, app.client.balances, Balance, columns.BALANCES, "no balances", out, force
        )


def _is_watching(watch: bool, out: Path | None, has_limits: object) -> bool:
    if watch and out:
        raise InvalidInput("--watch does not go with --out; send its output to a file instead")
    if not watch and has_limits:
        raise InvalidInput("--count, --duration and --no-reconnect need --watch")
    return watch


def _watch(
    app: App,
    kind: "type[Order] | type[Position]",
    symbol: str | None,
    limit: Limit,
    *,
    reconnect: bool,
    closed: bool = False,
) -> None:
    from dtccli.client.account.live import Loaded
    from dtccli.client.account.onesymbol import is_in_symbol
    from dtccli.client.symbols import Name
    from dtccli.model.orders import Order, Position
    from dtccli.ui import columns
    from dtccli.ui.formats import record_of
    from dtccli.ui.screens.blotter import Blotter
    from dtccli.ui.stream import Stream

    services, has_loaded = app.services, False
    if symbol is not None:  # which refuses a slip in the symbol
        (app.client.orders if kind is Order else app.client.positions)(symbol)

    def is_wanted(item: Order | Position, *, is_change: bool = False) -> bool:
        is_named = symbol is None or is_in_symbol(item, Name(symbol), live.delimiter)
        return isinstance(item, kind) and is_named and (closed or is_change or item.quantity != 0)

    def rows() -> list[Order | Position]:
        known: list[Order | Position] = [*live.orders.values(), *live.positions.values()]
        return [each for each in known if is_wanted(each)]

    def poll(wait: float) -> list[Order | Position]:
        nonlocal has_loaded
        wanted = []
        for event in changes.poll(wait):
            if isinstance(event, Loaded):
                has_loaded = True
                if event.is_again:
                    notify("orders and positions are up to date again")
            elif isinstance(event, Order | Position) and is_wanted(event, is_change=has_loaded):
                wanted.append(event)
        return wanted

    def is_current() -> bool:
        return live.is_current and (kind is Order or not live.positions_error)

    with services.changes(app.settings.account, profits=True, reconnect=reconnect) as changes:
        live, shown = changes.account, columns.ORDERS if kind is Order else columns.POSITIONS
        if kind is Position and live.positions_error:
            raise live.positions_error
        view = Blotter(rows, is_current, shown, app.output)
        stream = Stream(app.stream_output, shown, kind.__struct_fields__)
        follow(app, poll, limit, view, stream, lambda item: [record_of(item)])
