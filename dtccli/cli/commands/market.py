"""The live market data commands: quote, tape, record and depth."""

import sys
from functools import partial
from typing import IO

import click

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import command, is_typed, seconds, symbol_argument, symbols_argument
from dtccli.cli.live import (
    Cutoff,
    levels_option,
    live_options,
    no_reconnect_option,
    print_market,
    print_trades,
    relay_option,
    show_screens,
    trade_from_screens,
    trades_of_at_least,
)
from dtccli.cli.paths import symbols_from_option, symbols_in
from dtccli.errors import DtcError, InvalidInput, OutcomeUnknown
from dtccli.ui.messages import notify, timed_in_logs
from dtccli.ui.terminal import is_terminal
from dtccli.ui.text import counted

_ALL_LEVELS = 0


@command(
    "dtc --demo quote ESZ4 NQZ4 ZNZ4 EURUSD",
    "dtc --demo quote ESZ4 --once --format json",
    "dtc --demo quote ESZ4 --count 5 > quotes.jsonl",
    "dtc --demo quote --relay --once",
)
@symbols_argument
@symbols_from_option
@live_options
@pass_app
def quote(
    app: App,
    symbols: tuple[str, ...],
    symbols_from: IO[bytes] | None,
    once: bool,
    no_reconnect: bool,
    count: int | None,
    duration: float | None,
    relay: bool,
) -> None:
    """Show live quotes: a board in a terminal, JSON lines in a pipe.

    On every screen, Tab goes to the ladder, chart, tape or board, and / to another symbol.
    With --relay and no symbol, it shows all that the server relays.
    """
    from dtccli.model.market import Quote
    from dtccli.ui import columns
    from dtccli.ui.stream import StreamPrinter

    names = app.live_symbols(*symbols, *symbols_in(symbols_from), relay=relay)
    if relay:
        app.use_relay(names)
    if once:
        _quote_once(app, names)
        return
    cutoff = Cutoff(count, duration)
    if app.shows_screens:
        show_screens(app, "board", names, cutoff, reconnect=not no_reconnect)
        return
    watch = app.services.watch(names, [Quote], reconnect=not no_reconnect)
    print_market(
        watch, cutoff, StreamPrinter(app.stream_output, columns.QUOTE, Quote.record_keys())
    )


def _quote_once(app: App, symbols: list[str]) -> None:
    """Print the first quote of each symbol, and then fail if any symbol had none."""
    from dtccli.model.market import Quote
    from dtccli.ui import columns

    with app.services.watch(symbols, [Quote], reconnect=False) as watch:
        found = watch.first_of_each().values()
    quotes = [each for each in found if isinstance(each, Quote)]
    failures = [each for each in found if isinstance(each, DtcError)]
    if quotes:
        app.output.results(quotes, columns.QUOTE, single=len(set(symbols)) == 1)
    # The last failure is raised, which prints it and sets the exit code.
    for failure in failures[:-1]:
        notify(f"error: {failure}")
    if failures:
        raise failures[-1]


@command("dtc --demo tape ESZ4 --min-size 10", "dtc --demo tape ESZ4 --count 3 --format csv")
@symbols_argument
@symbols_from_option
@click.option(
    "--min-size", type=click.FloatRange(0), default=0, metavar="N", help="Leave out smaller trades."
)
@live_options
@pass_app
def tape(
    app: App,
    symbols: tuple[str, ...],
    symbols_from: IO[bytes] | None,
    min_size: float,
    once: bool,
    no_reconnect: bool,
    count: int | None,
    duration: float | None,
    relay: bool,
) -> None:
    """Show trades as they print, with the aggressor's side.

    With --relay and no symbol, it shows all that the server relays.
    """
    from dtccli.model.market import Trade
    from dtccli.ui import columns
    from dtccli.ui.stream import StreamPrinter

    names = app.live_symbols(*symbols, *symbols_in(symbols_from), relay=relay)
    is_large = trades_of_at_least(min_size)
    if relay:
        app.use_relay(names)
    cutoff = Cutoff(count, duration)
    if app.shows_screens and not once:
        show_screens(app, "tape", names, cutoff, reconnect=not no_reconnect, min_size=min_size)
        return
    watch = app.services.watch(names, [Trade], reconnect=not (once or no_reconnect))
    if once:
        with watch:
            app.output.results([watch.first(is_large)], columns.TRADES, single=True)
        return
    stream = StreamPrinter(app.stream_output, columns.TRADES, Trade.record_keys())
    print_trades(watch, cutoff, stream, min_size)


@command("dtc --demo record ESZ4 NQZ4 --depth --out live/ --duration 1")
@symbols_argument
@symbols_from_option
@click.option(
    "--out",
    required=True,
    type=click.Path(file_okay=False),
    metavar="DIR",
    help="The dataset's folder.",
)
@click.option("--depth", is_flag=True, help="Keep the order book's changes too.")
@levels_option(help="With --depth (10); 0 for all.")
@click.option(
    "--flush", type=seconds, default="5", help="Between parts: the most a crash costs (5)."
)
@click.option("--duration", type=seconds, help="Stop after this long, such as 30 or 8h.")
@no_reconnect_option
@relay_option
@pass_app
def record(
    app: App,
    symbols: tuple[str, ...],
    symbols_from: IO[bytes] | None,
    out: str,
    depth: bool,
    levels: int,
    no_reconnect: bool,
    flush: float,
    duration: float | None,
    relay: bool,
) -> None:
    """Keep live trades, quotes and depth in a Parquet dataset.

    DIR gets the tables trades, quotes, depth and gaps, partitioned by symbol and date.
    With --relay and no symbol, it keeps all that the server relays.
    """
    symbols += symbols_in(symbols_from)
    names = list(dict.fromkeys(app.live_symbols(*symbols, relay=relay)))
    run_recorder = partial(_record_relayed, app) if relay else app.client.record
    with timed_in_logs():
        notify(f"recording {', '.join(names) or 'all that is relayed'} into {out}; Ctrl-C stops it")
        written = run_recorder(
            names,
            out,
            levels=levels if depth else None,
            reconnect=not no_reconnect,
            flush=flush,
            duration=duration,
        )
        counts = [f"{counted(rows, 'row')} of {table}" for table, rows in written.items()]
        notify(f"wrote {', '.join(counts)}")
    if app.settings.format != "table":
        app.output.details(written)


def _record_relayed(
    app: App,
    symbols: list[str],
    out: str,
    *,
    levels: int | None,
    reconnect: bool,
    flush: float,
    duration: float | None,
) -> dict[str, int]:
    """Record as `Client.record` does, but from a relay."""
    from dtccli.client.market import recorder
    from dtccli.files import user_path
    from dtccli.model.market import BookChange, Quote, Trade

    kinds = [Trade, Quote] if levels is None else [Trade, Quote, BookChange]
    watch = app.use_relay(symbols).watch(symbols, kinds, levels=levels, reconnect=reconnect)
    return recorder.record(watch, user_path(out), flush, duration)


@command(
    "dtc --demo depth ESZ4",
    "dtc --demo depth ZNZ4 --levels 5 --once",
    "dtc depth ESZ4 --trade --target 12t --stop-loss 8t",
)
@symbol_argument
@levels_option(help="A side (10); 0 for all.")
@click.option("--trade", is_flag=True, help="Work orders from the ladder; ? shows its keys.")
@click.option("--quantity", metavar="N", help="With --trade: the quantity at first (1).")
@click.option(
    "--target",
    "targets",
    metavar="DISTANCE",
    multiple=True,
    help="With --stop-loss: each entry's target, like 12t or 2@8t; repeatable.",
)
@click.option("--stop-loss", metavar="DISTANCE", help="With --trade: each entry's stop, like 2pt.")
@live_options
@pass_app
def depth(
    app: App,
    symbol: str | None,
    levels: int,
    trade: bool,
    quantity: str | None,
    targets: tuple[str, ...],
    stop_loss: str | None,
    once: bool,
    no_reconnect: bool,
    count: int | None,
    duration: float | None,
    relay: bool,
) -> None:
    """Show the order book as a ladder, and with --trade, trade from it."""
    reconnect = not no_reconnect
    if trade:
        if relay:
            raise InvalidInput("--trade does not go with --relay: a relay carries no orders")
        if once or count:
            raise InvalidInput("--trade does not go with --once or --count")
        if not is_typed("levels"):
            levels = _ALL_LEVELS
        _trade_from_ladder(app, symbol, levels, quantity, targets, stop_loss, duration, reconnect)
        return
    if (quantity, targets, stop_loss) != (None, (), None):
        raise InvalidInput("--quantity, --target and --stop-loss need --trade")
    name = app.symbol(symbol)
    if relay:
        app.use_relay([name])
    if once:
        _print_book(app, name, levels)
    elif app.shows_screens:
        cutoff = Cutoff(count, duration)
        show_screens(app, "ladder", [name], cutoff, reconnect=reconnect, levels=levels)
    else:
        _follow_book(app, name, levels, Cutoff(count, duration), reconnect)


def _print_book(app: App, symbol: str, levels: int) -> None:
    from dtccli.ui import columns

    book = app.client.depth(symbol, levels)
    output = app.output
    if output.form == "table":
        output.listing(book.side_by_side(), columns.BOOK, empty="the book is empty")
    elif output.form == "csv":
        output.results(book.rows(), columns.LEVELS, single=True)
    else:
        output.results([book], columns.LEVELS, single=True)


def _follow_book(app: App, symbol: str, levels: int, cutoff: Cutoff, reconnect: bool) -> None:
    """Print the book as it changes."""
    from dtccli.model.market import Depth, Timed
    from dtccli.ui import columns
    from dtccli.ui.stream import StreamPrinter

    output = app.stream_output
    has_row_per_level = output.form in ("csv", "table")
    watch = app.services.watch([symbol], [Depth], levels=levels, reconnect=reconnect)
    stream = StreamPrinter(output, columns.LEVELS, [column.key for column in columns.LEVELS])

    def records(book: Timed) -> list[dict[str, object]]:
        if has_row_per_level and isinstance(book, Depth):
            return book.rows()
        return [book.as_record()]

    print_market(watch, cutoff, stream, records)


def _trade_from_ladder(
    app: App,
    symbol: str | None,
    levels: int,
    quantity: str | None,
    targets: tuple[str, ...],
    stop_loss: str | None,
    duration: float | None,
    reconnect: bool,
) -> None:
    from dtccli.ui.ladder.orders import terms_of
    from dtccli.ui.workspace.pages import PageOptions

    name = app.symbol(symbol)
    terms = terms_of(quantity, stop_loss, targets)
    if app.is_dry_run or not (app.shows_screens and is_terminal(sys.stdin)):
        raise InvalidInput("--trade needs a terminal. In a script, use `dtc buy` and `dtc sell`.")
    options = PageOptions(reconnect, levels=levels)
    if not trade_from_screens(app, name, terms, options, duration):
        raise click.exceptions.Exit(OutcomeUnknown.exit_code)
