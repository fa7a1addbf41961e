"""The live commands: quote, tape and record."""

from functools import partial
from typing import IO

import click

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import command, seconds, symbols_argument
from dtccli.cli.live import (
    Limit,
    follow_market,
    levels_option,
    live_options,
    no_reconnect_option,
    print_trades,
    relay_option,
    trades_of_at_least,
)
from dtccli.cli.paths import InputFile
from dtccli.errors import DtcError, InvalidInput
from dtccli.ui.messages import notify, timed_in_logs
from dtccli.ui.text import counted


@command(
    "dtc --demo quote ESZ4 NQZ4 ZNZ4 EURUSD",
    "dtc --demo quote ESZ4 --once --format json",
    "dtc --demo quote ESZ4 --count 5 > quotes.jsonl",
    "dtc --demo quote --relay --once",
)
@symbols_argument
@live_options
@pass_app
def quote(
    app: App,
    symbols: tuple[str, ...],
    once: bool,
    no_reconnect: bool,
    count: int | None,
    duration: float | None,
    relay: bool,
) -> None:
    """Show live quotes: a board in a terminal, JSON lines in a pipe.

    With --relay and no symbol, it shows all that the server relays.
    """
    from dtccli.model.market import Quote
    from dtccli.ui import columns
    from dtccli.ui.screens.board import Board
    from dtccli.ui.stream import Stream

    names = app.live_symbols(*symbols, relay=relay)
    if relay:
        app.use_relay(names)
    if once:
        _quote_once(app, names)
        return
    kinds = [Quote] if count or not app.shows_screens else []
    watch = app.services.watch(names, kinds, reconnect=not no_reconnect)
    stream = Stream(app.stream_output, columns.QUOTE, Quote.record_keys())
    follow_market(app, watch, Limit(count, duration), Board(watch), stream)


def _quote_once(app: App, symbols: list[str]) -> None:
    from dtccli.model.market import Quote
    from dtccli.ui import columns

    with app.services.watch(symbols, [Quote], reconnect=False) as watch:
        found = watch.first_of_each().values()
    quotes = [each for each in found if isinstance(each, Quote)]
    failures = [each for each in found if isinstance(each, DtcError)]
    if quotes:
        app.output.results(quotes, columns.QUOTE, single=len(set(symbols)) == 1)
    for failure in failures[:-1]:
        notify(f"error: {failure}")
    if failures:
        raise failures[-1]


@command("dtc --demo tape ESZ4 --min-size 10", "dtc --demo tape ESZ4 --count 3 --format csv")
@symbols_argument
@click.option(
    "--min-size", type=click.FloatRange(0), default=0, metavar="N", help="Leave out smaller trades."
)
@live_options
@pass_app
def tape(
    app: App,
    symbols: tuple[str, ...],
    min_size: float,
    once: bool,
    no_reconnect: bool,
    count: int | None,
    duration: float | None,
    relay: bool,
) -> None:
    """Show trades as they print, with the aggressor's side.

    It takes one symbol. With --relay it takes several, or none for all that the server relays.
    """
    from dtccli.model.market import Trade
    from dtccli.ui import columns
    from dtccli.ui.screens.tape import Tape
    from dtccli.ui.stream import Stream

    names, is_large = app.live_symbols(*symbols, relay=relay), trades_of_at_least(min_size)
    if relay:
        app.use_relay(names)
    elif len(names) > 1:
        raise InvalidInput("tape takes one symbol, or with --relay, several")
    watch = app.services.watch(names, [Trade], reconnect=not (once or no_reconnect))
    if once:
        with watch:
            app.output.results([watch.first(is_large)], columns.TRADES, single=True)
        return
    stream = Stream(app.stream_output, columns.TRADES, Trade.record_keys())
    limit = Limit(count, duration)
    if app.shows_screens:
        follow_market(app, watch, limit, Tape(watch, min_size), stream, wanted=is_large)
    else:
        print_trades(app, watch, limit, stream, min_size)


@command("dtc --demo record ESZ4 NQZ4 --depth --out live/ --duration 1")
@symbols_argument
@click.option(
    "--symbols-from", type=InputFile(), metavar="FILE", help="A list or a CSV of symbols."
)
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
    if symbols_from:
        from dtccli.config.symbolfile import read_symbols

        name = getattr(symbols_from, "name", "the input")
        symbols += tuple(read_symbols(symbols_from.read(), name))
    names = list(dict.fromkeys(app.live_symbols(*symbols, relay=relay)))
    keep = partial(_record_relayed, app) if relay else app.client.record
    with timed_in_logs():
        notify(f"recording {', '.join(names) or 'all that is relayed'} into {out}; Ctrl-C stops it")
        written = keep(
            names,
            out,
            levels=levels if depth else None,
            reconnect=not no_reconnect,
            flush=flush,
            duration=duration,
        )
        notify(
            "wrote "
            + ", ".join(f"{counted(rows, 'row')} of {table}" for table, rows in written.items())
        )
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
    from dtccli.client.market import recorder
    from dtccli.files import user_path
    from dtccli.model.market import BookChange, Quote, Trade

    kinds = [Trade, Quote] if levels is None else [Trade, Quote, BookChange]
    watch = app.use_relay(symbols).watch(symbols, kinds, levels=levels, reconnect=reconnect)
    return recorder.record(watch, user_path(out), flush, duration)
