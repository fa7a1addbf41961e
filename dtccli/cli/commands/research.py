"""`dtc resample` and `dtc stitch`, which work on what dtc has stored."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import command
from dtccli.cli.commands.history import (
    deliver,
    from_start,
    out_options,
    range_options,
    session_option,
)
from dtccli.errors import InvalidInput, did_you_mean
from dtccli.files import user_path
from dtccli.ui.messages import notify

if TYPE_CHECKING:
    from dtccli.model.series import Series
    from dtccli.store.history.stored import StoredSeries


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
@range_options
@out_options
@pass_app
def resample(
    app: App,
    source: str,
    interval: str | None,
    session: str | None,
    profile_by_price: bool,
    symbols: tuple[str, ...],
    start: str | None,
    end: str | None,
    days: int | None,
    out: str | None,
    force: bool,
) -> None:
    """Build time, tick or volume bars from stored ticks or bars.

    SOURCE is a file or a dataset that dtc wrote, or a recording. A daily bar is dated by the day
    on which its session ends.
    """
    from dtccli.model.series import make_series
    from dtccli.model.times import Interval
    from dtccli.store.history import resampling
    from dtccli.store.history.destination import is_dataset

    if interval is None and not profile_by_price:
        raise InvalidInput("give an --interval, such as 5m, 1d, 500t or 1000v")
    length = Interval.parse("1d" if interval is None else interval, quotas=True)
    if profile_by_price and length.is_tick:
        raise InvalidInput("a profile adds up the ticks of a bar: give an --interval such as 30m")
    asked = make_series(
        "any", length, "", start=start, end=end, days=days, tz=app.settings.tz, session=session
    ).changed(layout="profile" if profile_by_price else "plain")
    found = {each.series.symbol: each for each in open_sources(app, [source], symbols, out)}
    if len(found) > 1 and not (out and is_dataset(out)):
        raise InvalidInput(
            f"{source} holds {some_of(list(found))}: choose one with --symbol, or give --out DIR/"
        )
    wanted = [resampling.resampled_series(stored, asked) for stored in found.values()]
    read = from_start(lambda series: resampling.resample(found[series.symbol], series, notify))
    deliver(app, read, wanted, out, None, force=force)


@command(
    "dtc stitch ESU4.parquet ESZ4.parquet --roll volume --adjust difference --out ES.parquet",
    "dtc stitch contracts/ --roll 2024-09-16,2024-12-16 --adjust ratio --out ES.csv",
)
@click.argument(
    "sources", nargs=-1, required=True, metavar="SOURCE...", type=click.Path(readable=False)
)
@click.option(
    "--roll",
    default="volume",
    metavar="volume|DATE,...",
    help="The day after the next contract trades more (default), or its first day.",
)
@click.option(
    "--adjust",
    type=click.Choice(["none", "difference", "ratio"]),
    default="none",
    help="Move earlier prices to close the step at each roll (none).",
)
@click.option("--symbol", help="The symbol to label it with (the contracts' root).")
@range_options
@out_options
@pass_app
def stitch(
    app: App,
    sources: tuple[str, ...],
    roll: str,
    adjust: str,
    symbol: str | None,
    start: str | None,
    end: str | None,
    days: int | None,
    out: str | None,
    force: bool,
) -> None:
    """Join futures contracts into one continuous series.

    Each SOURCE is a file or a dataset that dtc wrote, or a recording. Rows get a contract column,
    and the rolls are printed and kept in the metadata.
    """
    from dtccli.config.zones import parse_zone
    from dtccli.model.arguments import check_name
    from dtccli.model.rolls import corrections, roots_of
    from dtccli.store.history import stitching

    zone, found = parse_zone(app.settings.tz), open_sources(app, sources, (), out)
    roots = sorted(roots_of([each.series.symbol for each in found]))
    if len(roots) > 1 and not symbol:
        raise InvalidInput(
            f"these are contracts of {some_of(roots)}. Name those of one market, such as "
            "DIR/symbol=ESZ4; or if they do belong together, give the series a --symbol."
        )
    by_volume = roll.strip().lower() == "volume"
    times = (
        []
        if by_volume
        else [stitching.roll_time(each, found[0].series, zone) for each in roll.split(",")]
    )
    contracts = stitching.contracts_in_order(found)
    rolls = (
        stitching.rolls_by_volume(contracts, notify)
        if by_volume
        else stitching.rolls_at(contracts, times)
    )
    corrections(rolls, adjust)  # what it refuses is refused before any output
    last = contracts[len(rolls)]
    series = last.stored.series.changed(
        symbol=check_name(symbol) if symbol else roots[0] if roots else "continuous",
        layout="stitched",
        rolls=tuple(rolls),
        roll_rule="volume" if by_volume else "dates",
        roll_adjustment=adjust,
    )
    series = series.with_range(start, end, days, zone).counted_back(lambda: last.last)
    series = series.changed(gaps=stitching.gaps_used(contracts, series))
    _print_rolls(series)
    read = from_start(lambda series: stitching.stitch(contracts, series, notify))
    deliver(app, read, [series], out, None, force=force)


def _print_rolls(series: "Series") -> None:
    from dtccli.model.prices import format_number
    from dtccli.model.times import format_micros, show_micros

    for roll in series.rolls:
        daily = series.interval.is_daily
        when = f"on {format_micros(roll.time)[:10]}" if daily else f"at {show_micros(roll.time)}"
        prices = f", from {format_number(roll.old_price)} to {format_number(roll.new_price)}"
        notify(f"roll {when}: {roll.old} to {roll.new}" + prices * (roll.old_price is not None))


def open_sources(
    app: App, sources: Sequence[str], symbols: Sequence[str], out: str | None
) -> list["StoredSeries"]:
    from dtccli.store.history.stored import find_symbols, open_stored

    paths = [each for source in sources for each in find_symbols(user_path(source))]
    if out and out != "-":
        _refuse_overwriting(paths, user_path(out))
    if symbols and paths[0].is_dir():
        from urllib.parse import unquote

        named = {unquote(path.name.removeprefix("symbol=")): path for path in paths}
        _require(symbols, list(named), sources[0])
        paths = [named[symbol] for symbol in dict.fromkeys(symbols)]
    found = [open_stored(path, app.cleanup, notify) for path in paths]
    _require(symbols, [each.series.symbol for each in found], sources[0])
    return found


def _require(symbols: Sequence[str], held: list[str], source: str) -> None:
    for symbol in (each for each in symbols if each not in held):
        hint = did_you_mean(symbol.upper(), held)
        raise InvalidInput(f"{source} holds {some_of(held)}, not {symbol}.{hint}")


def _refuse_overwriting(sources: list[Path], out: Path) -> None:
    """Even --force must not put bars in the place of the ticks that they came from."""
    target = out.resolve()
    for source in map(Path.resolve, sources):
        symbol_folders = [
            each for each in (source, *source.parents[:2]) if each.name.startswith("symbol=")
        ]
        if any(
            target.is_relative_to(each) for each in (source, *(f.parent for f in symbol_folders))
        ):
            raise InvalidInput(f"--out {out} is, or lies in, what is being read. Choose another.")


def some_of(names: list[str]) -> str:
    return ", ".join(names[:5]) + f" and {len(names) - 5:,} more" * (len(names) > 5)
