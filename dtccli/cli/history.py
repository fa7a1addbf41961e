"""`dtc history`."""

import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import click

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import command, options
from dtccli.errors import InvalidInput
from dtccli.ui.messages import notify
from dtccli.ui.text import counted

if TYPE_CHECKING:
    from dtccli.model.series import Series
    from dtccli.store.saving import Source

series_options = options(
    click.option("--start", metavar="TIME", help="Inclusive: 2024-11-01, '2024-11-01 09:30', 3d."),
    click.option("--end", metavar="TIME", help="Exclusive."),
    click.option(
        "--days", type=int, metavar="N", help="N days from --start, or back from the end."
    ),
    click.option("--tz", metavar="ZONE", help="The zone of --start and --end (UTC)."),
    click.option("--price-multiplier", metavar="N", help="Multiply prices by this."),
    click.option("--tick-size", metavar="N", help="Round prices to this, after the multiplier."),
    click.option(
        "--out",
        type=click.Path(readable=False),
        help="A .parquet, .csv, .jsonl or .json file, or DIR/ for a dataset.",
    ),
    click.option("--force", is_flag=True, help="Replace what --out holds."),
)


@command(
    "dtc --demo history ESZ4 --interval 1m --out bars.parquet",
    "dtc --demo history ESZ4 --interval tick --start '2024-11-01 09:30' --end '2024-11-01 09:31'",
)
@click.argument("symbols", nargs=-1, metavar="[SYMBOL]...")
@click.option("--interval", default="1m", help="tick, or a length: 5s, 1m (default), 4h, 1d, 1w.")
@series_options
@click.option("--update", is_flag=True, help="Bring --out up to date, or finish a partial one.")
@click.option("--adjusted", is_flag=True, help="Ask for dividend-adjusted prices.")
@pass_app
def history(
    app: App, symbols: tuple[str, ...], out: str | None, force: bool, update: bool, **described: Any
) -> None:
    """Download bars or ticks to Parquet, CSV or JSON lines.

    With no range it takes the newest 30 days that the server has: one day for ticks, and
    everything for daily bars. Prices are stored as the server sends them.
    """
    wanted = [app.client.series(name, **described) for name in app.symbols(*symbols)]
    if update and not out:
        raise InvalidInput("--update needs --out, the file or dataset to bring up to date")
    deliver(app, app.client.download, wanted, out, force=force, update=update)


def deliver(
    app: App, source: "Source", wanted: list["Series"], out: str | None, **how: bool
) -> None:
    from dtccli.store.target import save
    from dtccli.ui import columns

    if len(wanted) > 1:
        raise InvalidInput("several symbols need a dataset: give --out DIR/, with its slash")
    if not out or out == "-":
        _print(app, _announced(source, wanted[0], progress=app.shows_screens), wanted[0])
        return

    def announced(series: "Series", tail: Sequence[Any] = (), *, strict: bool = False) -> Any:
        return _announced(source, series, tail, strict=strict)

    saved = save(announced, wanted[0], out, notify, **how)
    notify(f"wrote {counted(saved.rows, 'row')} to {saved.path}")
    if app.settings.format != "table":
        app.output.results([saved], columns.SAVED, single=True)


def _announced(
    source: "Source",
    series: "Series",
    tail: Sequence[Any] = (),
    *,
    strict: bool = False,
    progress: bool = True,
) -> Iterable[Any]:
    from dtccli.store.schemas import times_of
    from dtccli.ui.progress import with_progress

    asked = series.changed(start=int(times_of(tail[0])[0])) if tail else series
    notify(f"{series.title}: {asked.range_in_words}")
    tables, rows = source(series, tail, strict=strict), 0
    for table in with_progress(tables, series) if progress else tables:
        rows += table.num_rows
        yield table
    if not rows:
        notify(f"warning: there are no records of {series.symbol} in that range")


def _print(app: App, tables: Iterable[Any], series: "Series") -> None:
    from dtccli.store.schemas import schema_for
    from dtccli.store.writers import WRITERS

    if app.shows_screens:
        from dtccli.ui.output import print_lines, terminal_width
        from dtccli.ui.preview import preview

        rows, lines = preview(tables, series, terminal_width() or 80)
        if rows:
            print_lines(lines)
            notify(f"{counted(rows, 'row')}; to keep them, add --out FILE.parquet")
        return
    # A pipe gets every row, and CSV is the table that can be streamed.
    form = "csv" if app.settings.format == "table" else app.settings.format
    writer = WRITERS[form](sys.stdout.buffer, schema_for(series.interval))
    for table in tables:
        writer.write(table)
    writer.finish({})
    sys.stdout.buffer.flush()
