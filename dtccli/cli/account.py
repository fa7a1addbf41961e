"""The commands that list: orders, positions, fills, accounts, balance and journal."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import command, options
from dtccli.cli.listing import deliver_listing, out_options
from dtccli.cli.live import Limit, follow, stop_options
from dtccli.errors import InvalidInput
from dtccli.ui.messages import notify

if TYPE_CHECKING:
    from dtccli.ui.grid import Column

watch_options = options(
    click.option("--watch", is_flag=True, help="Keep it up to date."), stop_options
)


@command("dtc --demo orders", "dtc --demo orders --watch --duration 1")
@watch_options
@out_options
@pass_app
def orders(app: App, out: Any, force: bool, **watching: Any) -> None:
    """List the working orders."""
    from dtccli.model.orders import Order
    from dtccli.ui import columns

    if _is_watching(out, **watching):
        _watch(app, Order, columns.ORDERS, **watching)
    else:
        deliver_listing(
            app, app.client.orders, Order, columns.ORDERS, "no working orders", out, force
        )


@command("dtc --demo positions", "dtc --demo positions --all --format json")
@click.option("--all", "closed", is_flag=True, help="Include closed positions.")
@watch_options
@out_options
@pass_app
def positions(app: App, closed: bool, out: Any, force: bool, **watching: Any) -> None:
    """List the open positions."""
    from dtccli.model.orders import Position
    from dtccli.ui import columns

    if _is_watching(out, **watching):
        _watch(app, Position, columns.POSITIONS, closed, **watching)
        return

    def fetch() -> list[Position]:
        return app.client.positions(closed=closed)

    deliver_listing(app, fetch, Position, columns.POSITIONS, "no open positions", out, force)


@command("dtc --demo fills --days 30", "dtc --demo fills --since yesterday --out fills.csv")
@click.option("--days", type=int, metavar="N", help="The last N days (7).")
@click.option("--since", metavar="TIME", help="From this time on.")
@click.option("--tz", metavar="ZONE", help="The zone of --since (UTC).")
@click.option("--order", "order_id", metavar="ID", help="Only this order's.")
@out_options
@pass_app
def fills(app: App, out: Any, force: bool, **which: Any) -> None:
    """List fills, oldest first."""
    from dtccli.model.orders import Fill
    from dtccli.ui import columns

    empty = "no fills in that period"
    deliver_listing(app, lambda: app.client.fills(**which), Fill, columns.FILLS, empty, out, force)


@command("dtc --demo accounts")
@out_options
@pass_app
def accounts(app: App, out: Any, force: bool) -> None:
    """List the trade accounts."""
    from dtccli.model.orders import Account
    from dtccli.ui import columns

    deliver_listing(app, app.client.accounts, Account, columns.ACCOUNTS, "no accounts", out, force)


@command("dtc --demo balance")
@out_options
@pass_app
def balance(app: App, out: Any, force: bool) -> None:
    """List the accounts' balances."""
    from dtccli.model.orders import Balance
    from dtccli.ui import columns

    deliver_listing(app, app.client.balances, Balance, columns.BALANCES, "no balances", out, force)


@command(
    "dtc journal", "dtc --demo journal --refresh --format json", "dtc journal --events entry-7"
)
@click.argument("order_id", metavar="[ID]", required=False)
@click.option("--events", is_flag=True, help="Every request and answer, in place of the orders.")
@click.option(
    "--refresh", is_flag=True, help="First ask the server about orders last seen working."
)
@click.option("--last", type=click.IntRange(1), metavar="N", help="Only the newest N.")
@pass_app
def journal(app: App, order_id: str | None, events: bool, refresh: bool, last: int | None) -> None:
    """List the orders sent from this machine, and what became of them.

    It covers every server, unless a flag, a variable or a profile names one. A status is the
    last one seen; `unknown` means sent with no answer. ID picks one order, by any id it had.
    """
    from dtccli.model.orders import Order
    from dtccli.store import journal as stored
    from dtccli.ui import columns
    from dtccli.ui.output import Output

    settings = app.settings
    if refresh or settings.demo:  # the demo is always at hand
        app.services.desk.refresh_journal()
    named = settings.profile or settings.sources.keys() & {"host", "port"}
    server, account = stored.server_key(settings.server) if named else None, settings.account
    read = stored.read_events if events else stored.read_entries
    rows: Sequence[stored.Entry | stored.Event] = read(server=server, account=account or None)
    if order_id is not None:
        rows = stored.about(order_id, rows, stored.read_events(server=server))
    keys = stored.EVENT_KEYS if events else ("sent", "checked", "server", *Order.__struct_fields__)
    shown = columns.EVENTS if events else columns.JOURNAL
    Output(settings.format).listing(
        rows[-(last or 0) :], shown, keys, "the journal holds no orders"
    )


def _is_watching(out: object, watch: bool, **limits: Any) -> bool:
    if watch and out:
        raise InvalidInput("--watch does not go with --out; send its output to a file instead")
    if not watch and any(limits.values()):
        raise InvalidInput("--count, --duration and --no-reconnect need --watch")
    return watch


def _watch(
    app: App, kind: Any, columns: Sequence["Column"], closed: bool = False, **how: Any
) -> None:
    from dtccli.client.trading.changes import Changes
    from dtccli.client.trading.live import Loaded
    from dtccli.model.orders import Order, Position
    from dtccli.ui.formats import record_of
    from dtccli.ui.screens.blotter import Blotter
    from dtccli.ui.stream import Stream

    services, has_loaded = app.services, False
    start = partial(services.live_account, app.settings.account, profits=True)

    def rows() -> list[Order] | list[Position]:
        if kind is Order:
            return list(live.orders.values())
        return [each for each in live.positions.values() if closed or each.quantity]

    def poll(wait: float) -> list[object]:
        nonlocal has_loaded
        wanted: list[object] = []
        for event in changes.poll(wait):
            if isinstance(event, Loaded):
                has_loaded = True
                if event.is_again:
                    notify("orders and positions are up to date again")
            elif isinstance(event, kind) and (has_loaded or closed or event.quantity != 0):
                wanted.append(event)
        return wanted

    def is_current() -> bool:
        return live.is_current and (kind is Order or not live.positions_error)

    with Changes(services.connection, start, reconnect=not how["no_reconnect"]) as changes:
        live = changes.account
        if kind is Position and live.positions_error:
            raise live.positions_error
        view = Blotter(rows, is_current, columns, app.output)
        stream = Stream(app.stream_output, columns, kind.__struct_fields__)
        limit = Limit(how["count"], how["duration"])
        follow(app, poll, limit, view, stream, lambda item: [record_of(item)])
