"""The depth command: the book as rows, or as a ladder to watch or trade from."""

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import command, symbol_argument
from dtccli.cli.live import Limit, follow_market, levels_option, live_options


@command("dtc --demo depth ESZ4", "dtc --demo depth ZNZ4 --levels 5 --once")
@symbol_argument
@levels_option(help="A side (10); 0 for all.")
@live_options
@pass_app
def depth(
    app: App,
    symbol: str | None,
    levels: int,
    once: bool,
    no_reconnect: bool,
    count: int | None,
    duration: float | None,
) -> None:
    """Show the order book as a ladder, with trades and your orders."""
    from dtccli.model.market import Depth, Timed
    from dtccli.ui import columns
    from dtccli.ui.screens.ladder import Ladder
    from dtccli.ui.stream import Stream

    names, client, output = (
        app.symbols(symbol),
        app.client,
        app.output if once else app.stream_output,
    )
    as_rows = output.form in ("csv", "table")
    if once:
        book = client.depth(names[0], levels)
        if output.form == "table":
            output.listing(book.side_by_side(), columns.BOOK, empty="the book is empty")
        else:
            output.results(book.rows() if as_rows else [book], columns.LEVELS, single=True)
        return
    kinds = [Depth] if count or not app.shows_screens else []
    watch = app.services.watch(names, kinds, levels=levels, reconnect=not no_reconnect)
    stream = Stream(output, columns.LEVELS, [column.key for column in columns.LEVELS])
    account = None
    if app.shows_screens and client.logon.capabilities["trading"]:
        account = app.cleanup.enter_context(app.services.live_account(app.settings.account))

    def records(book: Timed) -> list[dict[str, object]]:
        return book.rows() if as_rows and isinstance(book, Depth) else [book.as_record()]

    follow_market(
        app, watch, Limit(count, duration), Ladder(watch, levels, account), stream, records
    )
