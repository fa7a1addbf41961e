"""The commands about positions and risk: close, reverse, halt, resume and pnl."""

from functools import partial
from pathlib import Path

import click

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import command, symbol_argument
from dtccli.cli.commands.orders import number_option, yes_option
from dtccli.cli.listing import deliver_listing, out_options, since_option, symbol_option
from dtccli.cli.sending import approval, report
from dtccli.ui.messages import notify


@command("dtc close ESZ4", "dtc close ESZ4 --quantity 1 --yes")
@symbol_argument
@number_option("--quantity", "Only this much of it.", "N")
@yes_option
@pass_app
def close(app: App, symbol: str | None, quantity: str | None, yes: bool) -> None:
    """Close a position, or part of it, with a market order.

    Exits that would then be too large are reduced or cancelled first. Other orders stay.
    """
    _close(app, symbol, quantity, yes, reverse=False)


@command("dtc reverse ESZ4")
@symbol_argument
@yes_option
@pass_app
def reverse(app: App, symbol: str | None, yes: bool) -> None:
    """Turn a position round with a market order, and cancel its exits."""
    _close(app, symbol, None, yes, reverse=True)


def _close(app: App, symbol: str | None, quantity: str | None, yes: bool, *, reverse: bool) -> None:
    from dtccli.model.prices import parse_positive
    from dtccli.ui import columns, trading

    name = app.symbols(symbol)[0]
    size = None if quantity is None else parse_positive(quantity, "the quantity")
    preview = partial(trading.close_preview, settings=app.settings, known=app.services.known)
    approve = approval(app, yes, preview, "Send?")
    report(
        app,
        partial(app.services.desk.close, name, size, approve, reverse=reverse),
        columns.ORDERS,
        single=False,
    )


@command("dtc halt", "dtc halt --flatten --yes")
@click.option("--flatten", is_flag=True, help="Then flatten every account.")
@yes_option
@pass_app
def halt(app: App, flatten: bool, yes: bool) -> None:
    """Refuse new risk on this server, in every dtc on this machine.

    It holds for running programs too, until `dtc resume`. Cancels, and orders that only reduce
    a position, still go.
    """
    from dtccli.errors import FileError
    from dtccli.store import halts
    from dtccli.ui import columns

    server = app.settings.server
    said, failure = f"{server} is halted: no new risk until `dtc resume`", None
    try:
        halts.halt(server)
    except (FileError, OSError) as error:  # that must not keep anyone from getting out
        failure = FileError(f"NOT halted: {error}")
    try:
        if flatten:
            lines = [("server", server), ("flatten", "every position and order in every account")]
            if ask := approval(app, yes, lambda _: lines, "Flatten?", word="flatten"):
                ask(None)
            report(app, app.services.desk.flatten_every_account, columns.POSITIONS, single=False)
            said += ". Every account is flat."
    finally:
        notify(str(failure) if failure else said)
    if failure:
        raise click.exceptions.Exit(failure.exit_code)


@command("dtc --demo resume")
@pass_app
def resume(app: App) -> None:
    """Lift a halt."""
    from dtccli.store import halts

    server = app.settings.server
    notify(f"{server} takes orders again" if halts.resume(server) else f"{server} was not halted")


@command("dtc --demo pnl --days 30", "dtc --demo pnl --since today --by symbol --format json")
@click.option("--days", type=int, metavar="N", help="The last N days (7).")
@since_option
@symbol_option
@click.option(
    "--by",
    type=click.Choice(["trade", "day", "symbol"]),
    default="trade",
    help="What a row is (trade).",
)
@out_options
@pass_app
def pnl(
    app: App,
    days: int | None,
    since: str | None,
    symbol: str | None,
    by: str,
    out: Path | None,
    force: bool,
) -> None:
    """List round trips and their profit, first in, first out.

    Fees are left out. A position opened before the range has no entry, and so no result.
    Accounts and currencies are never added together.
    """
    from dtccli.config.zones import parse_zone
    from dtccli.model.roundtrips import RoundTrip, Total, totals
    from dtccli.ui import columns
    from dtccli.ui.output import print_lines
    from dtccli.ui.results import summary

    trips = app.client.pnl(symbol, days=days, since=since)
    rows = trips if by == "trade" else totals(trips, by, parse_zone(app.settings.tz))
    kind, shown = (RoundTrip, columns.ROUND_TRIPS) if by == "trade" else (Total, columns.TOTALS)
    deliver_listing(app, lambda: rows, kind, shown, "no round trips in that period", out, force)
    if trips and app.shows_screens and not out:
        print_lines(summary(trips))
    notify("fees are left out")
