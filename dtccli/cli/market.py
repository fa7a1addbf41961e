"""`dtc quote`."""

import click

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import command
from dtccli.cli.live import Limit, follow_market, live_options
from dtccli.errors import DtcError
from dtccli.ui.messages import notify


@command(
    "dtc --demo quote ESZ4 NQZ4 ZNZ4 EURUSD",
    "dtc --demo quote ESZ4 --once --format json",
    "dtc --demo quote ESZ4 --count 5 > quotes.jsonl",
)
@click.argument("symbols", nargs=-1, metavar="[SYMBOL]...")
@live_options
@pass_app
def quote(
    app: App,
    symbols: tuple[str, ...],
    once: bool,
    count: int | None,
    duration: float | None,
    no_reconnect: bool,
) -> None:
    """Show live quotes: a board in a terminal, JSON lines in a pipe."""
    from dtccli.model.market import Quote
    from dtccli.ui import columns
    from dtccli.ui.board import Board
    from dtccli.ui.stream import Stream

    names = app.symbols(*symbols)
    if once:
        _quote_once(app, names)
        return
    kinds = [Quote] if count or not app.shows_screens else []
    watch = app.client.watch(names, kinds, reconnect=not no_reconnect)
    stream = Stream(app.stream_output, columns.QUOTE, Quote.record_keys())
    follow_market(app, watch, Limit(count, duration), Board(watch), stream)


def _quote_once(app: App, symbols: list[str]) -> None:
    from dtccli.model.market import Quote
    from dtccli.ui import columns

    with app.client.watch(symbols, [Quote], reconnect=False) as watch:
        found = watch.first_of_each().values()
    quotes = [each for each in found if isinstance(each, Quote)]
    failures = [each for each in found if isinstance(each, DtcError)]
    if quotes:
        app.output.results(quotes, columns.QUOTE, single=len(found) == 1)
    for failure in failures[:-1]:
        notify(f"error: {failure}")
    if failures:
        raise failures[-1]
