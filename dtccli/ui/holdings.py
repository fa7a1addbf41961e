"""The listing of `dtc data info`."""

from datetime import datetime

from dtccli.config.settings import DEMO
from dtccli.model.times import format_micros, from_micros
from dtccli.store.history.inventory import InventoryItem
from dtccli.ui.columns import SYMBOL, number
from dtccli.ui.formats import Record
from dtccli.ui.grid import Column
from dtccli.ui.output import Output, write
from dtccli.ui.text import readable

_MOST_GAPS_SHOWN = 20
_COLUMNS = (
    SYMBOL,
    Column("interval", drop=1),
    Column("session", drop=5),
    number("rows"),
    number("quotes", drop=3),
    number("depth", drop=4),
    Column("first", "FIRST (UTC)"),
    Column("last", "LAST (UTC)"),
    Column("complete"),
    number("gaps"),
    Column("source", drop=2),
)
_GAP_COLUMNS = (
    SYMBOL,
    Column("start", "GAP FROM (UTC)"),
    Column("end", "TO (UTC)"),
    Column("reason", drop=1),
)


def show_holdings(output: Output, holdings: list[InventoryItem]) -> None:
    output.listing([_record(each, output.form) for each in holdings], _COLUMNS)
    gaps = [{"symbol": each.series.symbol, **gap} for each in holdings for gap in _gaps(each)]
    if gaps and output.form == "table":
        write("\n")
        output.listing(gaps[:_MOST_GAPS_SHOWN], _GAP_COLUMNS)
        if len(gaps) > _MOST_GAPS_SHOWN:
            write(f"and {len(gaps) - _MOST_GAPS_SHOWN:,} more, which --format json lists\n")


def _record(holding: InventoryItem, form: str) -> Record:
    series = holding.series
    first, last = (None if at is None else from_micros(at) for at in (holding.first, holding.last))
    labels = {"demo": series.server == DEMO, "replay": bool(series.replayed)}
    record = {
        "symbol": series.symbol,
        "interval": str(series.interval),
        "session": str(series.session) if series.session else None,
        "rows": holding.rows,
        "quotes": holding.quotes,
        "depth": holding.depth,
        "first": first,
        "last": last,
        "complete": holding.complete,
        "gaps": _gaps(holding),
        **labels,
    }
    if form == "csv":
        spans = (f"{format_micros(each.start)}/{format_micros(each.end)}" for each in series.gaps)
        return record | {"gaps": " ".join(spans)}
    if form != "table":
        return record
    return record | {
        "first": _shown(first, series.interval.is_daily),
        "last": _shown(last, series.interval.is_daily),
        "gaps": len(series.gaps),
        "source": next((name for name, is_so in labels.items() if is_so), None),
    }


def _shown(moment: datetime | None, is_date: bool) -> str:
    """A daily bar's date is the same in every zone."""
    return moment.date().isoformat() if moment and is_date else readable(moment)


def _gaps(holding: InventoryItem) -> list[Record]:
    return [
        {"start": from_micros(start), "end": from_micros(end), "reason": reason}
        for start, end, reason in holding.series.gaps
    ]
