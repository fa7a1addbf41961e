"""The chart command: live candles, finished bars as lines, or a stored file."""

import os
import shutil
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import command, complete_symbol_or_path, range_options, seconds
from dtccli.cli.live import (
    Cutoff,
    no_reconnect_option,
    print_updates,
    relay_option,
    report_gaps,
    show_screens,
)
from dtccli.cli.sources import read_options, source_options
from dtccli.errors import FileError, InvalidInput
from dtccli.files import safe_name, user_path

if TYPE_CHECKING:
    from dtccli.client.market.watch import Watch
    from dtccli.model.market import Bar
    from dtccli.model.times import Interval
    from dtccli.store.history.columnnames import ReadOptions
    from dtccli.ui.stream import StreamPrinter

_TEXT_ENDINGS = (".csv", ".tsv", ".txt", ".jsonl", ".ndjson", ".json")
_FILE_ENDINGS = (*_TEXT_ENDINGS, ".gz", ".parquet", ".pq", ".scid", "/", os.sep)
_ROWS_FOR_THE_PROMPT = 2


@command(
    "dtc chart ESZ4 --interval 5m",
    "dtc --demo chart ESZ4 --interval 1s --count 2 --format csv",
    "dtc chart bars.parquet",
    "dtc chart data/ --symbol ESZ4",
    'dtc chart ticks.parquet --interval 15s --end "2024-11-01 16:00"',
)
@click.argument(
    "symbol", required=False, metavar="[SYMBOL|PATH]", shell_complete=complete_symbol_or_path
)
@click.option("--interval", help="A bar's length: 5s, 5m, 4h (1m; for a file, what fits it all).")
@click.option("--count", type=click.IntRange(1), metavar="N", help="Stop after N finished bars.")
@click.option("--duration", type=seconds, help="Stop after this long, such as 30 or 5m.")
@no_reconnect_option
@relay_option
@range_options()
@click.option("--symbol", "chosen", help="Which symbol of a dataset or a recording to draw.")
@source_options
@pass_app
def chart(
    app: App,
    symbol: str | None,
    interval: str | None,
    count: int | None,
    duration: float | None,
    no_reconnect: bool,
    relay: bool,
    start: str | None,
    end: str | None,
    days: int | None,
    chosen: str | None,
    columns: str | None,
    date_order: str | None,
    source_interval: str | None,
) -> None:
    """Chart live candles with your orders and fills, or stored data.

    In a pipe, each live bar is a line once it has finished. A PATH is a file of bars or ticks,
    a dataset, a recording, or a .scid. --start, --end and --days are for a PATH.
    """
    if symbol and _is_path(symbol):
        if count or duration or no_reconnect:
            raise InvalidInput("--count, --duration and --no-reconnect are for a live chart")
        if relay:
            raise InvalidInput("--relay is for a live chart")
        reading = read_options(app, columns, date_order, source_interval)
        _draw_file(app, symbol, chosen, interval, start, end, days, reading)
        return
    if columns or date_order or source_interval:
        raise InvalidInput("--source-interval, --columns and --date-order are for a file")
    if start or end or days is not None:
        raise InvalidInput(
            "--start, --end and --days are for a file. For a symbol, use `dtc history`."
        )
    if symbol and chosen and symbol != chosen:
        raise InvalidInput(f"give one symbol, not {symbol} and {chosen}")
    length = _live_interval(interval or "1m")
    name = app.symbol(chosen if symbol is None else symbol)
    if relay:
        app.use_relay([name])
    cutoff = Cutoff(count, duration)
    if app.shows_screens:
        show_screens(app, "chart", [name], cutoff, reconnect=not no_reconnect, interval=length)
    else:
        _follow(app, name, length, cutoff, not no_reconnect)


def _is_path(word: str) -> bool:
    """Tell whether the argument names stored data, and not a symbol.

    A folder that is named after a symbol in it needs its slash, or the chart is a live one.
    """
    if word.lower().endswith(_FILE_ENDINGS):
        return True
    folder = Path(os.path.expanduser(word))
    if not os.path.isdir(folder):
        return False
    if folder.name.startswith("symbol="):
        return True
    held = {each.name for each in (*folder.glob("symbol=*"), *folder.glob("*/symbol=*"))}
    return bool(held) and f"symbol={safe_name(word)}" not in held


def _draw_file(
    app: App,
    file: str,
    chosen: str | None,
    interval: str | None,
    start: str | None,
    end: str | None,
    days: int | None,
    reading: "ReadOptions",
) -> None:
    from dtccli.cli.commands.history import open_sources, some_of
    from dtccli.model.series import SeriesOptions, make_series
    from dtccli.store.history.resampling import warn_of_cut_bars
    from dtccli.ui.chartfile import draw_scid, draw_stored
    from dtccli.ui.messages import notify
    from dtccli.ui.output import print_lines

    settings = app.settings
    if settings.format != "table" and settings.sources["format"].startswith("--"):
        raise InvalidInput(f"a file's chart is a drawing, and has no {settings.format} form")
    asked = SeriesOptions(start=start, end=end, days=days, tz=settings.tz)
    wanted = make_series("file", interval or "1s", "", **asked)
    if wanted.interval.is_tick:
        raise InvalidInput("a candle needs a length, such as --interval 5s")
    columns, rows = shutil.get_terminal_size()
    size = (columns, rows - _ROWS_FOR_THE_PROMPT)
    has_own_interval = bool(interval)
    path = user_path(file)
    if not path.exists():
        raise FileError(f"there is no file or folder {path}")
    if path.suffix.lower() == ".scid" and not path.is_dir():
        print_lines(draw_scid(path, wanted, has_own_interval, size))
        return
    found = open_sources(app, [file], [chosen] if chosen else [], None, reading)
    if len(found) > 1:
        symbols = some_of([each.series.symbol for each in found])
        raise InvalidInput(f"{file} holds {symbols}: choose one with --symbol")
    if interval:
        found[0].require_known_length(unless_merged_to=wanted.interval)
    else:  # for daily bars, a date means that day's bar in any zone
        wanted = make_series("file", found[0].series.interval, "", **asked)
    lines = draw_stored(found[0], wanted, has_own_interval, size)
    if interval:
        warn_of_cut_bars(found[0], wanted, notify)
    print_lines(lines)


def _live_interval(text: str) -> "Interval":
    from dtccli.model.times import Interval

    interval = Interval.parse(text)
    if interval.is_tick:
        raise InvalidInput("a candle needs a length, such as 1s. For each trade, use `dtc tape`.")
    if interval.is_daily:
        raise InvalidInput(
            "live bars are shorter than a day, since a day's bar follows the exchange's session. "
            f"`dtc history --interval {interval}` draws those."
        )
    return interval


def _follow(app: App, symbol: str, interval: "Interval", cutoff: Cutoff, reconnect: bool) -> None:
    from dtccli.model.market import Quote, Trade

    with app.services.watch([symbol], [Trade, Quote], reconnect=reconnect) as watch:
        try:
            _print_bars(app, watch, interval, cutoff)
        finally:
            report_gaps(watch.finish())
        if cutoff.deadline.passed:
            watch.require_data(cutoff.deadline.seconds or 0)


def _print_bars(app: App, watch: "Watch", interval: "Interval", cutoff: Cutoff) -> None:
    from dtccli.client.market.bars import Bars
    from dtccli.client.streams import stored_bars

    bars = Bars(watch, interval, partial(stored_bars, app.services, watch.symbols[0]))
    cutoff.end_with(lambda: watch.is_played_out() and bars.next_start is None)
    print_updates(
        lambda wait: _bars_among(bars.poll(wait)),
        cutoff,
        _bar_stream(app),
        lambda bar: [bar.as_record()],
    )


def _bar_stream(app: App) -> "StreamPrinter":
    from dtccli.model.market import Bar
    from dtccli.ui.columns import SYMBOL, TIME, number, price
    from dtccli.ui.stream import StreamPrinter

    columns = (SYMBOL, TIME, *map(price, ("open", "high", "low", "close")), number("volume"))
    return StreamPrinter(app.stream_output, columns, Bar.record_keys())


def _bars_among(events: Sequence[object]) -> list["Bar"]:
    """Return the bars among the events, and report the gaps."""
    from dtccli.model.market import Bar

    report_gaps(events)
    return [event for event in events if isinstance(event, Bar)]
