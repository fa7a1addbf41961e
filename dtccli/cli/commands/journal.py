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

    settings = app.settings
    names_server = settings.profile or settings.sources.keys() & {"host", "port", "server_command"}
    selection = stored.Selection(
        server=server_key(settings.server) if names_server else None,
        account=settings.account or None,
        order_id=order_id,
        symbol=symbol,
        since=None if since is None else parse_time(since, parse_zone(settings.tz)),
        last=last,
    )

    def fetch() -> Sequence[stored.JournalRow | stored.Event]:
        if refresh or settings.demo:  # the demo is always at hand
            app.services.desk.refresh_journal()
        return stored.list_events(selection) if events else stored.list_rows(selection)

    kind = stored.Event if events else stored.JournalRow
    shown = columns.EVENTS if events else columns.JOURNAL
    empty = "the journal holds no such orders" if symbol or since else "the journal holds no orders"
    deliver_listing(app, fetch, kind, shown, empty, out, force, Output(settings.format))
