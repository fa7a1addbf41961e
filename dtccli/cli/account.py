"""The commands that list: orders, positions, fills, accounts, balance and journal."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import command, options
from dtccli.cli.listing import deliver_listing, out_options
from dtccli.cli.live import Limit, follow, stop_options
from dtccli.errors import InvalidInput

if TYPE_CHECKING:
    from dtccli.ui.grid import Column

_PNL_REFRESH = 2.0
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
        _watch(app, Position, columns.POSITIONS, **watching)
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


@command("dtc journal", "dtc --demo journal --refresh --format json")
@click.option(
    "--refresh", is_flag=True, help="First ask the server about orders last seen working."
)
@click.option("--last", type=click.IntRange(1), metavar="N", help="Only the newest N.")
@pass_app
def journal(app: App, refresh: bool, last: int | None) -> None:
    """List the orders sent from this machine, and what became of them.

    It covers every server, unless a flag, a variable or a profile names one. A status is the
    last one seen; `unknown` means sent with no answer.
    """
    from dtccli.model.orders import Order
    from dtccli.store.journal import read_entries, server_key
    from dtccli.ui import columns
    from dtccli.ui.output import Output

    settings = app.settings
    if refresh or settings.demo:  # the demo is always at hand
        app.client.desk.refresh_journal()
    named = settings.profile or settings.sources.keys() & {"host", "port"}
    server = server_key(settings.server) if named else None
    entries = read_entries(server=server, account=settings.account or None)[-(last or 0) :]
    keys = ("sent", "checked", "server", *Order.__struct_fields__)
    Output(settings.format).listing(entries, columns.JOURNAL, keys, "the journal holds no orders")


def _is_watching(out: object, watch: bool, **limits: Any) -> bool:
    if watch and out:
        raise InvalidInput("--watch does not go with --out; send its output to a file instead")
    if not watch and any(limits.values()):
        raise InvalidInput("--count, --duration and --no-reconnect need --watch")
    return watch


def _watch(app: App, kind: Any, columns: Sequence["Column"], **how: Any) -> None:
    from dtccli.client.trading.changes import Changes
    from dtccli.model.orders import Position
    from dtccli.ui.blotter import Blotter
    from dtccli.ui.formats import record_of
    from dtccli.ui.stream import Stream

    refresh = _PNL_REFRESH if kind is Position else None
    reports, reconnect = app.client.desk.reports, not how["no_reconnect"]
    with Changes(reports, app.settings.account, kind, refresh, reconnect=reconnect) as changes:
        view = Blotter(changes, columns, app.output)
        stream = Stream(app.stream_output, columns, kind.__struct_fields__)
        limit = Limit(how["count"], how["duration"])
        follow(app, changes.poll, limit, view, stream, lambda item: [record_of(item)])
