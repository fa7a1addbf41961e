"""`dtc history`."""

import sys
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING

import click

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import command, options, symbols_argument
from dtccli.cli.paths import InputFile
from dtccli.errors import DtcError, InvalidInput, LogonRefused
from dtccli.files import user_path
from dtccli.ui.messages import notify
from dtccli.ui.text import counted

if TYPE_CHECKING:
    from dtccli.client.history.lookups import Lookups
    from dtccli.model.series import Series, SeriesOptions
    from dtccli.store.history.sources import TableSource
    from dtccli.store.tables import Table

range_options = options(
    click.option("--start", metavar="TIME", help="Inclusive: 2024-11-01, '2024-11-01 09:30', 3d."),
    click.option("--end", metavar="TIME", help="Exclusive."),
    click.option(
        "--days", type=int, metavar="N", help="N days from --start, or back from the end."
    ),
)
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
    range_options,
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
@click.option(
    "--symbols-from", type=InputFile(), metavar="FILE", help="A list or a CSV of symbols."
)
@click.option(
    "--interval", help="tick, or a length: 5s, 1m, 4h, 1d, 1w (1m, or what --update finds)."
)
@series_options
@click.option("--update", is_flag=True, help="Bring --out up to date, and back to --start.")
@click.option("--adjusted", is_flag=True, help="Ask for dividend-adjusted prices.")
@pass_app
def history(
    app: App,
    symbols: tuple[str, ...],
    symbols_from: IO[bytes] | None,
    out: str | None,
    force: bool,
    update: bool,
    interval: str | None,
    adjusted: bool,
    start: str | None,
    end: str | None,
    days: int | None,
    session: str | None,
    price_multiplier: str | None,
    tick_size: str | None,
) -> None:
    """Download bars or ticks to Parquet, CSV or JSON lines.

    With no range it takes the newest 30 days that the server has: one day for ticks, and
    everything for daily bars. Prices are stored as the server sends them. --update takes the
    symbols and the interval from --out.
    """
    from dtccli.cli.commands.historyslips import refuse_slips
    from dtccli.client.history.lookups import Lookups
    from dtccli.model.series import SeriesOptions
    from dtccli.store.history.destination import stored_series, stored_symbols

    refuse_slips(app.settings, symbols, interval, out)
    if symbols_from:
        from dtccli.config.symbolfile import read_symbols

        name = getattr(symbols_from, "name", "the input")
        symbols += tuple(read_symbols(symbols_from.read(), name))
    if update and not out:
        raise InvalidInput("--update needs --out, the file or dataset to bring up to date")
    if interval is None:
        stored = stored_series(out) if update and out else None
        interval = str(stored.interval) if stored else "1m"
    described = SeriesOptions(
        start=start,
        end=end,
        days=days,
        tz=app.settings.tz,
        session=session,
        price_multiplier=price_multiplier,
        tick_size=tick_size,
        adjusted=adjusted,
    )
    held = stored_symbols(out) if update and out and not symbols else {}
    wanted = [
        app.services.series(name, interval, **_priced_as(held.get(name), described))
        for name in held or dict.fromkeys(app.symbols(*symbols))
    ]
    lookups = Lookups(app.services.data.symbols)
    deliver(app, app.services.download, wanted, out, lookups, force=force, update=update)


def _priced_as(stored: "Series | None", described: "SeriesOptions") -> "SeriesOptions":
    """What the target says fills in for the flags that were not given."""
    options = described.copy()
    if stored:
        options["adjusted"] |= stored.adjusted
        options["price_multiplier"] = options["price_multiplier"] or stored.price_multiplier
        options["tick_size"] = options["tick_size"] or stored.tick_size
    return options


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
    start: str | None,
    end: str | None,
    days: int | None,
    session: str | None,
    price_multiplier: str | None,
    tick_size: str | None,
) -> None:
    """Read a Sierra Chart .scid file into the same tables as history."""
    from dtccli.model.series import SeriesOptions, make_series
    from dtccli.model.times import Interval
    from dtccli.store.history.destination import is_dataset
    from dtccli.store.history.scid import ScidFile

    described = SeriesOptions(
        start=start,
        end=end,
        days=days,
        tz=app.settings.tz,
        session=session,
        price_multiplier=price_multiplier,
        tick_size=tick_size,
    )
    length = Interval.parse(interval, quotas=True)
    series = make_series(symbol or file.stem, length, f"file {file.name}", **described)
    scid = ScidFile(user_path(file), notify)
    read = partial(scid.tables, in_order=bool(out and is_dataset(out)))
    deliver(app, from_start(read), [series], out, None, force=force)


def from_start(read: Callable[["Series"], Iterable["Table"]]) -> "TableSource":
    """A source for the commands that have no --update."""
    return lambda series, tail=(), *, strict=False: read(series)


def deliver(
    app: App,
    source: "TableSource",
    wanted: list["Series"],
    out: str | None,
    lookups: "Lookups | None",
    **how: bool,
) -> None:
    from dtccli.store.history.destination import is_dataset, save
    from dtccli.store.partitions import warn_of_numeric_symbols
    from dtccli.ui import columns

    if len(wanted) > 1 and not (out and is_dataset(out)):
        raise InvalidInput("several symbols need a dataset: give --out DIR/, with its slash")
    announced = partial(_announced, source, lookups)
    if not out or out == "-":
        _print(app, announced(wanted[0], progress=app.shows_screens), wanted[0], lookups)
        return
    results, failures = [], dict[str, DtcError]()
    for series in wanted:
        try:
            results.append(saved := save(announced, series, out, notify, one_of_many=True, **how))
        except DtcError as error:
            # Repeating a refused logon for each symbol could lock the account.
            if len(wanted) == 1 or isinstance(error, LogonRefused):
                raise
            notify(f"error: {series.symbol}: {error}")
            failures[series.symbol] = error
        else:
            rows = counted(saved.rows, "new row" if how.get("update") else "row")
            notify(f"wrote {rows} to {saved.path}")
    if results and is_dataset(out):
        warn_of_numeric_symbols(user_path(out), notify)
    if app.settings.format != "table":
        app.output.results(results, columns.SAVED, single=len(wanted) == 1)
    for first in failures.values():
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
    from dtccli.model.times import now_micros
    from dtccli.store.tables import times_of
    from dtccli.ui.progress import with_progress

    asked = series.changed(start=int(times_of(tail[0])[0])) if tail else series
    notify(f"{series.title}: {asked.range_in_words}")
    tables, interval, last = source(series, tail, strict=strict), series.interval, None
    tables = lookups.explaining(series.symbol, tables) if lookups else tables
    for table in with_progress(tables, series, local=lookups is None) if progress else tables:
        last = int(times_of(table)[-1]) if table.num_rows else last
        yield table
    if last is None:
        hint = lookups.spelling(series.symbol) if lookups else ""
        warning = f"warning: there are no records of {series.symbol} in that range"
        notify(f"{warning}.{hint}" if hint else warning)
    elif interval.seconds and series.grid.ends(last) > now_micros():
        notify(f"the last bar, at {series.shown(last)}, is still forming")


def _print(
    app: App, tables: Iterable["Table"], series: "Series", lookups: "Lookups | None"
) -> None:
    from dtccli.model.instrument import Instrument
    from dtccli.store.history.schemas import schema_for
    from dtccli.store.tables import WRITERS

    define = lookups.definition if lookups else Instrument
    if app.shows_screens:
        from dtccli.ui.output import print_lines, terminal_width
        from dtccli.ui.preview import preview

        width = terminal_width() or 80
        rows, lines = preview(tables, series, width, define)
        if rows:
            print_lines(lines)
            notify(f"{counted(rows, 'row')}; to keep them, add --out FILE.parquet")
        return
    # A pipe gets every row, as CSV unless a format was chosen.
    if app.settings.format == "table" and "format" in app.settings.sources:
        from dtccli.ui.output import write
        from dtccli.ui.preview import every_row

        for page in every_row(tables, series, define):
            write(page)
        return
    form = "csv" if app.settings.format == "table" else app.settings.format
    writer = WRITERS[form](sys.stdout.buffer, schema_for(series.interval, series.layout))
    for table in tables:
        writer.write(table)
    writer.finish({})
    sys.stdout.buffer.flush()
