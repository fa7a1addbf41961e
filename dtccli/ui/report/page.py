"""Turn a review into the sections of the report, and write them through the template."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta, tzinfo
from decimal import Decimal
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import jinja2

from dtccli import __version__
from dtccli.errors import InvalidInput
from dtccli.files import is_stream, publish, refuse_folder, user_path
from dtccli.model.arguments import check_flags, wrong_type
from dtccli.model.review import Period, Review, Stats, equity_curve, stats_of
from dtccli.model.roundtrips import Group, RoundTrip, grouped
from dtccli.ui.export import check_may_write
from dtccli.ui.report.plots import Plot, PlotBar, Tick, bars, label_ticks, plot
from dtccli.ui.text import counted, money, printable

_UNKNOWN = "unknown"
_NO_FIGURE = "\u2013"
_EQUITY_STEPS = 5
_DRAWDOWN_STEPS = 2
_TIME_LABELS = 5
_LONGEST_LABELLED_BY_TIME = timedelta(days=4)
_UNITS = (("d", 86_400), ("h", 3600), ("m", 60), ("s", 1))


def save_report(review: Review, out: str | PathLike[str], *, force: bool = False) -> Path:
    """Write one page that needs no network, with statistics, charts and the trades.

    Args:
        review: What `Client.review` returned.
        out: The file, whose name ends in .html.
        force: Replace the file if it exists.

    Returns the file's path. Raises `FileError` if it exists or cannot be written, and
    `InvalidInput` if its name has another ending.
    """
    if not isinstance(review, Review):
        raise wrong_type("review", "what Client.review returns", review)
    check_flags(force=force)
    path = user_path(out)
    check_report_path(path, force=force)
    publish(path, render(review).encode())
    return path


def check_report_path(path: Path, *, force: bool) -> None:
    """Refuse a path that cannot take the report, by the rules of --out."""
    refuse_folder(path)
    if path.suffix.lower() not in (".html", ".htm") and not is_stream(path):
        raise InvalidInput(f"a report is a web page, so the name {path} must end in .html")
    check_may_write(path, force=force)


class ResultRow(NamedTuple):
    """One day, symbol or hour in a table of results."""

    label: str
    stats: Stats
    bar: PlotBar


class Curves(NamedTuple):
    equity: Plot
    drawdown: Plot
    times: list[Tick]


class ReportSection(NamedTuple):
    """All that the page shows of one account in one currency."""

    stats: Stats
    trades: Sequence[RoundTrip]
    results: list[Decimal]
    """The results that are known, after fees."""
    curves: Curves | None
    days: list[ResultRow]
    symbols: list[ResultRow]
    hours: list[ResultRow]


def render(review: Review) -> str:
    period = review.period
    groups = grouped(review.positions)
    source = files(__package__).joinpath("page.html.jinja").read_text("utf-8")
    template = _environment(review).from_string(source)
    return template.render(
        sections=[_section(group, trades, period) for group, trades in groups.items()],
        notes=[*review.warnings, *review.open_position_notes()],
        period=period,
        zone=_zone_name(period.zone, period.end),
        day_start=_day_start(period),
        only_symbol=review.only_symbol,
        is_demo=review.is_demo,
        is_replay=review.is_replay,
        version=__version__,
    )


def _environment(review: Review) -> jinja2.Environment:
    instruments = {each.symbol: each.instrument for each in review.holdings}

    def on_the_clock(moment: datetime | None, pattern: str = "%Y-%m-%d %H:%M:%S") -> str:
        return moment.astimezone(review.period.zone).strftime(pattern) if moment else _NO_FIGURE

    def price(value: Decimal | None, symbol: str) -> str:
        return instruments[symbol].format_average(value) or _NO_FIGURE

    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_inert,
    )
    environment.filters |= {
        "money": lambda amount: money(amount) or _NO_FIGURE,
        "signed": lambda amount: money(amount, signed=bool(amount)) or _NO_FIGURE,
        "percent": lambda share: _NO_FIGURE if share is None else f"{share:.0%}",
        "number": lambda number: f"{number:,}",
        "sentence": lambda text: text[0].upper() + text[1:],
        "counted": counted,
        "tone": _tone,
        "held_for": _held_for,
        "time": on_the_clock,
        "price": price,
    }
    return environment


def _inert(value: object) -> object:
    """Escape control characters, which HTML escaping leaves and which can reorder a line."""
    is_markup = hasattr(value, "__html__")
    return printable(value) if isinstance(value, str) and not is_markup else value


def _section(group: Group, trades: Sequence[RoundTrip], period: Period) -> ReportSection:
    def day_of(trade: RoundTrip) -> str:
        return f"{period.days.day_of(trade.exit_time):%Y-%m-%d %a}" if trade.exit_time else _UNKNOWN

    def hour_of(trade: RoundTrip) -> str:
        return f"{trade.entry_time.astimezone(period.zone):%H}:00" if trade.entry_time else _UNKNOWN

    known = [trade for trade in trades if trade.net is not None]
    results = [trade.net for trade in trades if trade.net is not None]
    return ReportSection(
        stats=stats_of(group, trades),
        trades=trades,
        results=results,
        curves=_curves(results, _exit_labels(known, period.zone)) if results else None,
        days=_rows(group, trades, day_of),
        symbols=_rows(group, trades, lambda trade: trade.symbol),
        hours=_rows(group, trades, hour_of),
    )


def _rows(
    group: Group, trades: Sequence[RoundTrip], label_of: Callable[[RoundTrip], str]
) -> list[ResultRow]:
    by_label = defaultdict(list)
    for trade in trades:
        by_label[label_of(trade)].append(trade)
    labels = sorted(by_label)
    stats = [stats_of(group, by_label[label]) for label in labels]
    return list(map(ResultRow, labels, stats, bars([each.net or Decimal(0) for each in stats])))


def _curves(results: Sequence[Decimal], labels: Sequence[str]) -> Curves:
    curve = equity_curve(results)
    return Curves(
        equity=plot([point.total for point in curve], _EQUITY_STEPS),
        drawdown=plot([-point.drawdown for point in curve], _DRAWDOWN_STEPS),
        times=label_ticks(labels, _TIME_LABELS),
    )


def _exit_labels(trades: Sequence[RoundTrip], zone: tzinfo) -> list[str]:
    exits = [trade.exit_time for trade in trades if trade.exit_time]
    is_short = bool(exits) and exits[-1] - exits[0] < _LONGEST_LABELLED_BY_TIME
    pattern = "%a %H:%M" if is_short else "%d %b %y"
    return [
        trade.exit_time.astimezone(zone).strftime(pattern) if trade.exit_time else ""
        for trade in trades
    ]


def _zone_name(zone: tzinfo, moment: datetime) -> str:
    name = getattr(zone, "key", None) or str(moment.astimezone(zone).tzname())
    return name.rpartition("/")[2].replace("_", " ")


def _day_start(period: Period) -> str:
    """Say when a trading day begins, or return "" if that is midnight on the page's clock."""
    days = period.days
    if days.zone == period.zone and not days.head_start:
        return ""
    start = days.start_of(days.day_of(period.end)).astimezone(days.zone)
    return f"{start:%H:%M} {_zone_name(days.zone, start)} time"


def _tone(amount: Decimal | None) -> str:
    if not amount:
        return ""
    return "gain" if amount > 0 else "loss"


def _held_for(trade: RoundTrip) -> str:
    """Return the trade's length in its two largest units, such as `3m 20s`."""
    if not (trade.entry_time and trade.exit_time):
        return _NO_FIGURE
    seconds = int((trade.exit_time - trade.entry_time).total_seconds())
    parts: list[str] = []
    for unit, length in _UNITS:
        count, seconds = divmod(seconds, length)
        if count or parts:
            parts.append(f"{count}{unit}")
    return " ".join(parts[:2]) or "0s"
