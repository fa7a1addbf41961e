"""The history commands: history, convert, resample, stitch and data.

The first four each describe the series that they want and a source of its rows, and `deliver`
prints or saves those rows. The flags of a series are named after their keys in `SeriesOptions`.
"""

import re
import sys
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import click

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import command, group, options, range_options, symbols_argument
from dtccli.cli.paths import symbols_from_option, symbols_in
from dtccli.cli.sources import read_options, source_options
from dtccli.config.settings import Settings
from dtccli.errors import DtcError, InvalidInput, LogonRefused, combined, did_you_mean
from dtccli.files import user_path
from dtccli.ui.messages import notify
from dtccli.ui.text import counted

if TYPE_CHECKING:
    from dtccli.client.history.lookups import Lookups
    from dtccli.model.series import Series
    from dtccli.store.history.columnnames import ReadOptions
    from dtccli.store.history.sources import TableSource
    from dtccli.store.history.stored import StoredSeries
    from dtccli.store.tables import Table

_MOST_NAMES_SHOWN = 5
_DEFAULT_WIDTH = 80

session_option = click.option(
    "--session",
    metavar="OPEN-CLOSE",
    help="Keep these hours of --tz, such as 18:00-17:00, and start bars at the open.",
)
out_options = options(
    click.option(
        "--out",
        type=click.Path(readable=False),
        help="A .parquet, .csv, .jsonl or .json file, or DIR/ for a dataset.",
    ),
    click.option("--force", is_flag=True, help="Replace what --out holds."),
)
series_options = options(
    range_options(),
    session_option,
    click.option("--price-multiplier", metavar="N", help="Multiply prices by this."),
    click.option("--tick-size", metavar="N", help="Round prices to this, after the multiplier."),
    out_options,
)


@command(
    "dtc --demo history ESZ4 --interval 1m --out bars.parquet",
    "dtc --demo history --out bars.parquet --update",
    'dtc --demo history ESZ4 --interval tick --start "2024-11-01 09:30" --end "2024-11-01 09:31"',
    "dtc --demo history ESZ4 NQZ4 --interval 1h --start 2024-01-01 --end 2024-02-01 --out data/",
)
@symbols_argument
@symbols_from_option
@click.option(
    "--interval", help="tick, or a length: 5s, 1m, 4h, 1d, 1w (1m, or what --update finds)."
)
@series_options
@click.option(
    "--update", is_flag=True, help="Bring --out up to date, and back to --start or --days."
)
@click.option("--refetch", is_flag=True, help="With --update, replace --start to --end.")
@click.option("--adjusted", is_flag=True, help="Ask for dividend-adjusted prices.")
@pass_app
def history(
    app: App,
    symbols: tuple[str, ...],
    symbols_from: IO[bytes] | None,
    out: str | None,
    force: bool,
    update: bool,
    refetch: bool,
    interval: str | None,
    **series_flags: Any,
) -> None:
    """Download bars or ticks to Parquet, CSV or JSON lines.

    With no range it takes the newest 30 days that the server has: one day for ticks, and
    everything for daily bars. Prices are stored as the server sends them. --update takes the
    symbols and the interval from --out.
    """
    from dtccli.client.history.lookups import Lookups
    from dtccli.store.history.destination import (
        check_refetch,
        require_known_interval,
        stored_series,
        stored_symbols,
    )

    _refuse_slips(app.settings, symbols, interval, out)
    symbols += symbols_in(symbols_from)
    stored: dict[str, Series | None] = {}
    if update:
        if not out or out == "-":
            raise InvalidInput("--update needs --out, the file or dataset to bring up to date")
        if interval is None and (existing := stored_series(out)):
            interval = str(existing.interval)
        if not symbols:
            stored = stored_symbols(out)
    length = "1m" if interval is None else interval
    names = list(stored) or list(dict.fromkeys(app.symbols(*symbols)))
    describe = app.services.series_as_asked if update else app.services.series
    wanted = [
        describe(name, length, **_with_stored_pricing(series_flags, stored.get(name)))
        for name in names
    ]
    if update and out and interval is None:
        require_known_interval(out, wanted[0])
    if refetch:
        check_refetch(wanted[0], update=update)
    lookups = Lookups(app.services.data.symbols)
    deliver(
        app,
        app.services.download,
        wanted,
        out,
        lookups,
        force=force,
        update=update,
        refetch=refetch,
    )


def _with_stored_pricing(flags: dict[str, Any], stored: "Series | None") -> dict[str, Any]:
    """Fill in the price flags that were not given from the series that is being updated."""
    if stored is None:
        return flags
    return flags | {
        "adjusted": flags["adjusted"] or stored.adjusted,
        "price_multiplier": flags["price_multiplier"] or stored.price_multiplier,
        "tick_size": flags["tick_size"] or stored.tick_size,
    }


def _refuse_slips(
    settings: Settings, typed: Sequence[str], interval: str | None, out: str | None
) -> None:
    """Refuse commas or an interval among the symbols, and show the command that was meant."""
    from dtccli.config.commandline import command_line, server_flags

    symbols = [part for word in typed for part in re.split(r" *, *", word) if part]
    slips = []
    if any("," in word for word in typed):
        slips.append("symbols take spaces between them, not commas")
    if interval is None:
        interval = _interval_among(symbols, out)
        if interval:
            symbols.remove(interval)
            slips.append(f"{interval} is an interval, not a symbol")
    if not slips:
        return
    corrected: dict[str, object] = {"interval": interval}
    if len(symbols) > 1 and not _is_to_dataset(out):
        corrected["out"] = "data/"
    line = command_line(*server_flags(settings), "history", *symbols, *_typed_flags(corrected))
    raise InvalidInput(f"{'; '.join(slips)}. Did you mean `{line}`?")


def _interval_among(symbols: list[str], out: str | None) -> str | None:
    """Return the last of the symbols that must have been meant as the interval, if any."""
    intervals = [word for word in symbols if _is_interval(word)]
    if len(symbols) == 1 or _is_to_dataset(out):
        # Nothing else is wrong with the line, and in capitals, TICK and 1D may be symbols.
        intervals = [word for word in intervals if word.islower()]
    return intervals[-1] if intervals else None


def _is_interval(word: str) -> bool:
    from dtccli.model.times import Interval

    try:
        Interval.parse(word)
    except InvalidInput:
        return False
    return True


def _typed_flags(corrected: dict[str, object]) -> list[str]:
    """Return the running command's flags as words again, with some values corrected."""
    context = click.get_current_context()
    values = context.params | corrected
    words = []
    for option in context.command.params:
        value = values.get(option.name or "")
        if isinstance(option, click.Option) and value:
            words.append(option.opts[0])
            if value is not True:
                words.append(str(getattr(value, "name", value)))  # an open file, by its name
    return words


@command(
    "dtc convert ESZ24-CME.scid --out ticks.parquet",
    "dtc convert ESZ24-CME.scid --interval 1m --start 2024-11-01 --out bars.csv",
)
@click.argument("file", type=click.Path(path_type=Path, readable=False))
@click.option(
    "--interval", default="tick", help="tick (default), a length such as 1m or 1d, 500t or 1000v."
)
@click.option("--symbol", help="The symbol to label it with (the file's name).")
@series_options
@pass_app
def convert(
    app: App,
    file: Path,
    symbol: str | None,
    out: str | None,
    force: bool,
    interval: str,
    **series_flags: Any,
) -> None:
    """Read a Sierra Chart .scid file into the same tables as history."""
    from dtccli.model.series import make_series
    from dtccli.model.times import Interval
    from dtccli.store.history.scid import ScidFile

    tz = app.settings.tz
    length = Interval.parse(interval, quotas=True)
    series = make_series(symbol or file.stem, length, f"file {file.name}", tz=tz, **series_flags)
    scid = ScidFile(user_path(file), notify)
    read = partial(scid.tables, in_order=_is_to_dataset(out))
    deliver(app, _source_of(read), [series], out, None, force=force)


@command(
    "dtc resample ticks.parquet --interval 5m --out bars.parquet",
    "dtc resample data/ --interval 1d --session 18:00-17:00 --tz America/New_York --out daily/",
    "dtc resample recording/ --symbol ESZ4 --interval 500t",
    "dtc resample ticks.parquet --profile-by-price --session 09:30-16:00 --tz ET",
)
@click.argument("source", type=click.Path(readable=False))
@click.option(
    "--interval", help="A length such as 5m or 1d, 500t (trades), 1000v (volume) or tick."
)
@session_option
@click.option(
    "--profile-by-price", is_flag=True, help="Bid and ask volume at each price of a bar (1d)."
)
@click.option(
    "--symbol", "symbols", multiple=True, help="Only this symbol of a folder; repeatable."
)
@source_options
@range_options()
@out_options
@pass_app
def resample(
    app: App,
    source: str,
    interval: str | None,
    profile_by_price: bool,
    columns: str | None,
    date_order: str | None,
    source_interval: str | None,
    symbols: tuple[str, ...],
    out: str | None,
    force: bool,
    **series_flags: Any,
) -> None:
    """Build time, tick or volume bars from stored ticks or bars.

    SOURCE is a file of bars or ticks, a dataset or a recording. A daily bar is dated by the day
    on which its session ends.
    """
    from dtccli.model.series import make_series
    from dtccli.model.times import Interval
    from dtccli.store.history import resampling

    if interval is None and not profile_by_price:
        raise InvalidInput("give an --interval, such as 5m, 1d, 500t or 1000v")
    length = Interval.parse("1d" if interval is None else interval, quotas=True)
    if profile_by_price and length.is_tick:
        raise InvalidInput("a profile adds up the ticks of a bar: give an --interval such as 30m")
    asked = make_series("any", length, "", tz=app.settings.tz, **series_flags)
    asked = asked.changed(layout="profile" if profile_by_price else "plain")
    reading = read_options(app, columns, date_order, source_interval)
    opened = open_sources(app, [source], symbols, out, reading)
    found = {each.series.symbol: each for each in opened}
    if len(found) > 1 and not _is_to_dataset(out):
        raise InvalidInput(
            f"{source} holds {some_of(list(found))}: choose one with --symbol, or give --out DIR/"
        )
    wanted = [resampling.resampled_series(stored, asked) for stored in found.values()]
    read = _source_of(lambda series: resampling.resample(found[series.symbol], series, notify))
    deliver(app, read, wanted, out, None, force=force)


@command(
    "dtc stitch ESU4.parquet ESZ4.parquet --roll volume --adjust difference --out ES.parquet",
    "dtc stitch contracts/ --roll end-5 --adjust difference --out ES.parquet",
    "dtc stitch contracts/ --roll 2024-09-16,2024-12-16 --adjust ratio --out ES.csv",
)
@click.argument(
    "sources", nargs=-1, required=True, metavar="SOURCE...", type=click.Path(readable=False)
)
@click.option(
    "--roll",
    default="volume",
    metavar="RULE",
    help="When to change contract: volume (default), open-interest, end-N for N trading days "
    "before each contract's end, or DATE,DATE,... for each new contract's first day.",
)
@click.option(
    "--adjust",
    type=click.Choice(["none", "difference", "ratio"]),
    default="none",
    help="Move earlier prices to close the step at each roll (none).",
)
@click.option("--symbol", help="The symbol to label it with (the contracts' root).")
@source_options
@range_options()
@out_options
@pass_app
def stitch(
    app: App,
    sources: tuple[str, ...],
    roll: str,
    adjust: str,
    symbol: str | None,
    columns: str | None,
    date_order: str | None,
    source_interval: str | None,
    start: str | None,
    end: str | None,
    days: int | None,
    out: str | None,
    force: bool,
) -> None:
    """Join futures contracts into one continuous series.

    Each SOURCE is a file of bars or ticks, a dataset or a recording. Rows get a contract column,
    and the rolls are printed and kept in the metadata. A roll by volume or open interest comes the
    day after a later contract takes the lead, and passes over months that never lead.
    """
    from dtccli.config.zones import parse_zone
    from dtccli.model.arguments import check_name
    from dtccli.store.history.stitching import plan_stitching
    from dtccli.store.history.stored import open_alike

    zone = parse_zone(app.settings.tz)
    reading = read_options(app, columns, date_order, source_interval)
    found = open_alike(_source_paths(sources, out), app.cleanup, notify, reading)
    label = check_name(symbol or _common_root(found))
    plan = plan_stitching(found, label, roll, adjust, zone, notify)
    series = plan.series_in_range(start, end, days, zone)
    _print_rolls(series)
    read = _source_of(lambda series: plan.tables(series, notify))
    deliver(app, read, [series], out, None, force=force)


def _common_root(contracts: list["StoredSeries"]) -> str:
    """Return the root that the contracts share, such as ES. Several markets are refused."""
    from dtccli.model.rolls import roots_of

    roots = sorted(roots_of([each.series.symbol for each in contracts]))
    if len(roots) > 1:
        raise InvalidInput(
            f"these are contracts of {some_of(roots)}. Name those of one market, such as "
            "DIR/symbol=ESZ4; or if they do belong together, give the series a --symbol."
        )
    return roots[0] if roots else "continuous"


def _print_rolls(series: "Series") -> None:
    from dtccli.model.prices import format_number
    from dtccli.model.times import format_micros, show_micros

    for roll in series.rolls:
        if series.interval.is_daily:
            day = format_micros(roll.time)[: len("YYYY-MM-DD")]
            line = f"roll on {day}: {roll.old} to {roll.new}"
        else:
            line = f"roll at {show_micros(roll.time)}: {roll.old} to {roll.new}"
        if roll.old_price is not None:
            line += f", from {format_number(roll.old_price)} to {format_number(roll.new_price)}"
        notify(line)


def open_sources(
    app: App,
    sources: Sequence[str],
    symbols: Sequence[str],
    out: str | None,
    reading: "ReadOptions",
) -> list["StoredSeries"]:
    """Open each symbol that the files and folders hold, or only `symbols` if any are given."""
    from dtccli.store.history.stored import open_stored

    paths = _source_paths(sources, out)
    if symbols and paths[0].is_dir():
        from urllib.parse import unquote

        named = {unquote(path.name.removeprefix("symbol=")): path for path in paths}
        _require_held(symbols, list(named), sources[0])
        paths = [named[symbol] for symbol in dict.fromkeys(symbols)]
    found = [open_stored(path, app.cleanup, notify, reading) for path in paths]
    _require_held(symbols, [each.series.symbol for each in found], sources[0])
    return found


def _source_paths(sources: Sequence[str], out: str | None) -> list[Path]:
    """Return the file or folder of each symbol in the sources, none of which may be `out`."""
    from dtccli.store.history.stored import find_symbols

    paths = [each for source in sources for each in find_symbols(user_path(source))]
    if out and out != "-":
        _refuse_overwriting(paths, user_path(out))
    return paths


def _require_held(symbols: Sequence[str], held: list[str], source: str) -> None:
    for symbol in symbols:
        if symbol not in held:
            hint = did_you_mean(symbol.upper(), held)
            raise InvalidInput(f"{source} holds {some_of(held)}, not {symbol}.{hint}")


def _refuse_overwriting(sources: list[Path], out: Path) -> None:
    """Refuse to write into a source or its dataset.

    Even --force must not put bars in the place of the ticks that they came from.
    """
    target = out.resolve()
    for source in map(Path.resolve, sources):
        # A source may be a symbol's folder, a date's folder in that, or a file in that.
        nearby = (source, *source.parents[:2])
        datasets = [each.parent for each in nearby if each.name.startswith("symbol=")]
        if any(target.is_relative_to(each) for each in (source, *datasets)):
            raise InvalidInput(f"--out {out} is, or lies in, what is being read. Choose another.")


def some_of(names: list[str]) -> str:
    """List the first few names for a message, and count the rest."""
    text = ", ".join(names[:_MOST_NAMES_SHOWN])
    if len(names) > _MOST_NAMES_SHOWN:
        text += f" and {len(names) - _MOST_NAMES_SHOWN:,} more"
    return text


@group("dtc data info bars.parquet", "dtc data compact live/")
def data() -> None:
    """Look after stored data."""


@data.command(examples=["dtc data info bars.parquet", "dtc data info data/ --format json"])
@click.argument("path", type=click.Path(readable=False))
@click.option("--missing", is_flag=True, help="Also list the weekdays that have no rows.")
@source_options
@pass_app
def info(
    app: App,
    path: str,
    missing: bool,
    columns: str | None,
    date_order: str | None,
    source_interval: str | None,
) -> None:
    """List each symbol's rows, range and gaps.

    PATH is a file of bars or ticks, a dataset or a recording.
    """
    from dtccli.store.history.inventory import take_inventory
    from dtccli.ui.holdings import show_holdings

    output = app.output  # a bad --format is found before the work
    failures: list[DtcError] = []
    reading = read_options(app, columns, date_order, source_interval)
    found = list(take_inventory(user_path(path), notify, failures.append, reading, missing=missing))
    if found:
        show_holdings(output, found)
    if failures:
        raise combined(failures)


@data.command(examples=["dtc data compact live/"])
@click.argument("folder", metavar="DIR", type=click.Path(readable=False))
@pass_app
def compact(app: App, folder: str) -> None:
    """Merge a recording's small parts.

    DIR is the --out of `dtc record`, which may still be running. Rows keep their order. If this is
    killed, run it again.
    """
    from dtccli.store import compaction
    from dtccli.ui.columns import number
    from dtccli.ui.grid import Column

    output = app.output  # a bad --format is found before the work
    failures: list[DtcError] = []
    results = compaction.compact(user_path(folder), failures.append)
    counts = map(number, ("parts_before", "parts_after", "rows_merged"))
    output.listing(results, (Column("table"), *counts))
    if failures:
        raise combined(failures)


def _source_of(read: Callable[["Series"], Iterable["Table"]]) -> "TableSource":
    """Make a source for a command that has no --update, and so never continues a stored tail."""
    return lambda series, tail=(), *, strict=False: read(series)


def _is_to_dataset(out: str | None) -> bool:
    from dtccli.store.history.destination import is_dataset

    return bool(out and is_dataset(out))


def deliver(
    app: App,
    source: "TableSource",
    wanted: list["Series"],
    out: str | None,
    lookups: "Lookups | None",
    *,
    force: bool,
    update: bool = False,
    refetch: bool = False,
) -> None:
    """Save the rows of each series to `out`, or without it, print them.

    `lookups` asks the server about a symbol. It is None where the rows come from files.
    """
    if len(wanted) > 1 and not _is_to_dataset(out):
        raise InvalidInput("several symbols need a dataset: give --out DIR/, with its slash")
    announced = partial(_announced, source, lookups)
    if out and out != "-":
        _save_each(app, announced, wanted, out, force=force, update=update, refetch=refetch)
    else:
        if force:
            notify("warning: --force does nothing without --out")
        series = wanted[0]
        _print(app, announced(series, progress=app.shows_screens), series, lookups)


def _save_each(
    app: App,
    source: "TableSource",
    wanted: list["Series"],
    out: str,
    *,
    force: bool,
    update: bool,
    refetch: bool,
) -> None:
    """Save every series that can be saved, and then fail if any could not."""
    from dtccli.store.history.destination import is_dataset, save
    from dtccli.store.partitions import warn_of_numeric_symbols
    from dtccli.ui import columns

    results = []
    failures: dict[str, DtcError] = {}
    for series in wanted:
        try:
            saved = save(
                source,
                series,
                out,
                notify,
                force=force,
                update=update,
                refetch=refetch,
                one_of_many=True,
            )
        except DtcError as error:
            # Repeating a refused logon for each symbol could lock the account.
            if len(wanted) == 1 or isinstance(error, LogonRefused):
                raise
            notify(f"error: {series.symbol}: {error}")
            failures[series.symbol] = error
        else:
            results.append(saved)
            rows = counted(saved.rows, "new row" if update else "row")
            if refetch:
                notify(f"replaced that range in {saved.path}, which gained {rows}")
            else:
                notify(f"wrote {rows} to {saved.path}")
    if results and is_dataset(out):
        warn_of_numeric_symbols(user_path(out), notify)
    if app.settings.format != "table":
        app.output.results(results, columns.SAVED, single=len(wanted) == 1)
    if failures:
        first, *_ = failures.values()  # its kind gives the exit code
        first.args = (f"{len(failures)} of {len(wanted)} symbols failed: {', '.join(failures)}",)
        raise first


def _announced(
    source: "TableSource",
    lookups: "Lookups | None",
    series: "Series",
    tail: Sequence["Table"] = (),
    *,
    strict: bool = False,
    progress: bool = True,
) -> Iterable["Table"]:
    """Yield the source's tables, and tell the user of the range, the progress and the end."""
    from dtccli.model.times import now_micros
    from dtccli.store.tables import times_of
    from dtccli.ui.progress import with_progress

    asked = series
    if tail:
        asked = series.changed(start=int(times_of(tail[0])[0]))
    notify(f"{series.title}: {asked.range_in_words}")
    tables = source(series, tail, strict=strict)
    if lookups:
        tables = lookups.explaining(series.symbol, tables)
    if progress:
        tables = with_progress(tables, series, local=lookups is None)
    last_time = None
    for table in tables:
        if table.num_rows:
            last_time = int(times_of(table)[-1])
        yield table
    if last_time is None:
        hint = lookups.spelling(series.symbol) if lookups else ""
        warning = f"warning: there are no records of {series.symbol} in that range"
        notify(f"{warning}.{hint}" if hint else warning)
    elif series.interval.seconds and series.grid.ends(last_time) > now_micros():
        notify(f"the last bar, at {series.shown(last_time)}, is still forming")


def _print(
    app: App, tables: Iterable["Table"], series: "Series", lookups: "Lookups | None"
) -> None:
    """Show a preview in a terminal. A pipe gets every row, as CSV unless a format was chosen."""
    from dtccli.model.instrument import Instrument

    define = lookups.definition if lookups else Instrument
    if app.shows_screens:
        from dtccli.ui.output import print_lines, terminal_width
        from dtccli.ui.preview import preview

        rows, lines = preview(tables, series, terminal_width() or _DEFAULT_WIDTH, define)
        if rows:
            print_lines(lines)
            notify(f"{counted(rows, 'row')}; to keep them, add --out FILE.parquet")
    elif app.settings.format != "table":
        _write_to_stdout(tables, series, app.settings.format)
    elif "format" in app.settings.sources:
        from dtccli.ui.output import write
        from dtccli.ui.preview import every_row

        for page in every_row(tables, series, define):
            write(page)
    else:
        _write_to_stdout(tables, series, "csv")


def _write_to_stdout(tables: Iterable["Table"], series: "Series", form: str) -> None:
    from dtccli.store.history.schemas import schema_for
    from dtccli.store.tables import WRITERS

    writer = WRITERS[form](sys.stdout.buffer, schema_for(series.interval, series.layout))
    for table in tables:
        writer.write(table)
    writer.finish({})
    sys.stdout.buffer.flush()
