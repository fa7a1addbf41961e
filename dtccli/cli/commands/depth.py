"""The depth command: the book as rows, or as a ladder to watch or trade from."""

import sys

import click

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import command, symbol_argument
from dtccli.cli.live import Limit, follow_market, levels_option, live_options
from dtccli.errors import InvalidInput, OutcomeUnknown
from dtccli.ui.terminal import is_terminal


@command(
    "dtc --demo depth ESZ4",
    "dtc --demo depth ZNZ4 --levels 5 --once",
    "dtc depth ESZ4 --trade --target 12t --stop-loss 8t",
)
@symbol_argument
@levels_option(help="A side (10); 0 for all.")
@click.option("--trade", is_flag=True, help="Work orders from the ladder; ? shows its keys.")
@click.option("--quantity", metavar="N", help="With --trade: the quantity at first (1).")
@click.option("--target", metavar="DISTANCE", help="With --trade: each entry's target, like 12t.")
@click.option("--stop-loss", metavar="DISTANCE", help="With --target: its stop, like 2pt.")
@live_options
@pass_app
def depth(
    app: App,
    symbol: str | None,
    levels: int,
    trade: bool,
    quantity: str | None,
    target: str | None,
    stop_loss: str | None,
    once: bool,
    no_reconnect: bool,
    count: int | None,
    duration: float | None,
    relay: bool,
) -> None:
    """Show the order book as a ladder, and with --trade, trade from it."""
    if trade:
        if relay:
            raise InvalidInput("--trade does not go with --relay: a relay carries no orders")
        if once or count:
            raise InvalidInput("--trade does not go with --once or --count")
        is_default = (
            click.get_current_context().get_parameter_source("levels")
            is click.core.ParameterSource.DEFAULT
        )
        terms = quantity or "1", target, stop_loss
        _trade(app, symbol, 0 if is_default else levels, *terms, duration, not no_reconnect)
    elif (quantity, target, stop_loss) != (None, None, None):
        raise InvalidInput("--quantity, --target and --stop-loss need --trade")
    else:
        name = app.symbols(symbol)[0]
        if relay:
            app.use_relay([name])
        _watch(app, name, levels, once, no_reconnect, count, duration)


def _watch(
    app: App,
    symbol: str,
    levels: int,
    once: bool,
    no_reconnect: bool,
    count: int | None,
    duration: float | None,
) -> None:
    from dtccli.model.market import Depth, Timed
    from dtccli.ui import columns
    from dtccli.ui.ladder.view import DepthLadder
    from dtccli.ui.stream import Stream

    client, output = app.client, app.output if once else app.stream_output
    as_rows = output.form in ("csv", "table")
    if once:
        book = client.depth(symbol, levels)
        if output.form == "table":
            output.listing(book.side_by_side(), columns.BOOK, empty="the book is empty")
        else:
            output.results(book.rows() if as_rows else [book], columns.LEVELS, single=True)
        return
    kinds = [Depth] if count or not app.shows_screens else []
    watch = app.services.watch([symbol], kinds, levels=levels, reconnect=not no_reconnect)
    stream = Stream(output, columns.LEVELS, [column.key for column in columns.LEVELS])
    account = None
    if app.shows_screens and not watch.feed.is_relay and client.logon.capabilities["trading"]:
        account = app.cleanup.enter_context(app.services.live_account(app.settings.account))

    def records(book: Timed) -> list[dict[str, object]]:
        return book.rows() if as_rows and isinstance(book, Depth) else [book.as_record()]

    follow_market(
        app, watch, Limit(count, duration), DepthLadder(watch, levels, account), stream, records
    )


def _trade(
    app: App,
    symbol: str | None,
    levels: int,
    quantity: str,
    target: str | None,
    stop_loss: str | None,
    duration: float | None,
    reconnect: bool,
) -> None:
    from dtccli.model.prices import parse_positive
    from dtccli.ui.ladder.orders import bracket_of
    from dtccli.ui.ladder.run import run_ladder

    name, size = app.symbols(symbol)[0], parse_positive(quantity, "the quantity")
    bracket = bracket_of(target, stop_loss)
    if app.is_dry_run or not (app.shows_screens and is_terminal(sys.stdin)):
        raise InvalidInput("--trade needs a terminal. In a script, use `dtc buy` and `dtc sell`.")
    if not run_ladder(app.services, name, size, bracket, levels, duration, reconnect=reconnect):
        raise click.exceptions.Exit(OutcomeUnknown.exit_code)
