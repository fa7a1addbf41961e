"""`dtc journal`."""

from collections.abc import Sequence
from pathlib import Path

import click

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import command
from dtccli.cli.listing import deliver_listing, out_options, since_option, symbol_option
from dtccli.config.settings import server_key


@command(
    "dtc journal --since today --out today.csv",
    "dtc --demo journal --refresh --format json",
    "dtc journal --events entry-7",
)
@click.argument("order_id", metavar="[ID]", required=False)
@click.option("--events", is_flag=True, help="Every request and answer, in place of the orders.")
@click.option(
    "--refresh", is_flag=True, help="First ask the server about orders last seen working."
)
@symbol_option
@since_option
@click.option("--last", type=click.IntRange(1), metavar="N", help="Only the newest N.")
@out_options
@pass_app
def journal(
    app: App,
    order_id: str | None,
    events: bool,
    refresh: bool,
    symbol: str | None,
    since: str | None,
    last: int | None,
    out: Path | None,
    force: bool,
) -> None:
    """List the orders sent from this machine, and what became of them.

    It covers every server, unless a flag, a variable or a profile names one. A status is the
    last one seen; `unknown` means sent with no answer. ID picks one order, by any id it had.
    """
    from dtccli.config.zones import parse_zone
    from dtccli.model.times import parse_time
    from dtccli.store import journal as stored
    from dtccli.ui import columns
    from dtccli.ui.output import Output

    settings, start = (
        app.settings,
        None if since is None else parse_time(since, parse_zone(app.settings.tz)),
    )
    named = settings.profile or settings.sources.keys() & {"host", "port", "server_command"}
    server = server_key(settings.server) if named else None

    def fetch() -> Sequence[stored.JournalRow | stored.Event]:
        if refresh or settings.demo:  # the demo is always at hand
            app.services.desk.refresh_journal()
        read = stored.read_events if events else stored.read_rows
        rows: Sequence[stored.JournalRow | stored.Event] = read(
            server=server, account=settings.account or None
        )
        if order_id is not None:
            rows = stored.about(order_id, rows, stored.read_events(server=server))
        return [
            row
            for row in rows
            if symbol is None or row.order.symbol.casefold() == symbol.casefold()
            if start is None or (row.time if isinstance(row, stored.Event) else row.sent) >= start
        ][-(last or 0) :]

    kind, shown = (stored.Event, columns.EVENTS) if events else (stored.JournalRow, columns.JOURNAL)
    empty = "the journal holds no such orders" if symbol or since else "the journal holds no orders"
    deliver_listing(app, fetch, kind, shown, empty, out, force, Output(settings.format))
