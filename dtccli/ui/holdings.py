"""The listing of `dtc data info`."""

from datetime import datetime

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
_MISSING_COLUMNS = (SYMBOL, Column("day", "NO ROWS ON"))
_GAP_COLUMNS = (
    SYMBOL,
    Column("start", "GAP FROM (UTC)"),
    Column("end", "TO (UTC)"),
    Column("reason", drop=1),
)


def show_holdings(output: Output, holdings: list[InventoryItem]) -> None:
    """List what is stored. For a person, tables of the first gaps and the missing days follow."""
    if output.form == "table":
        output.listing([_table_record(each) for each in holdings], _COLUMNS)
        _show_gaps(output, holdings)
        _show_missing_days(output, holdings)
    elif output.form == "csv":
        output.listing([_csv_record(each) for each in holdings], _COLUMNS)
    else:
        output.listing([_record(each) for each in holdings], _COLUMNS)


def _show_gaps(output: Output, holdings: list[InventoryItem]) -> None:
    gaps = [{"symbol": each.series.symbol, **gap} for each in holdings for gap in _gaps(each)]
    if not gaps:
        return
    write("\n")
    output.listing(gaps[:_MOST_GAPS_SHOWN], _GAP_COLUMNS)
    if len(gaps) > _MOST_GAPS_SHOWN:
        write(f"and {len(gaps) - _MOST_GAPS_SHOWN:,} more, which --format json lists\n")


def _show_missing_days(output: Output, holdings: list[InventoryItem]) -> None:
    if all(each.missing is None for each in holdings):
        return
    write("\n")
    days = [
        {"symbol": each.series.symbol, "day": f"{day:%Y-%m-%d %a}"}
        for each in holdings
        for day in each.missing or ()
    ]
    if days:
        output.listing(days, _MISSING_COLUMNS)
    else:
        write("no weekday is missing\n")


def _record(holding: InventoryItem) -> Record:
    series = holding.series
    record: dict[str, object] = {
        "symbol": series.symbol,
        "interval": str(series.interval) if holding.is_length_known else None,
        "session": str(series.session) if series.session else None,
        "rows": holding.rows,
        "quotes": holding.quotes,
        "depth": holding.depth,
        "first": None if holding.first is None else from_micros(holding.first),
        "last": None if holding.last is None else from_micros(holding.last),
        "complete": holding.complete,
        "gaps": _gaps(holding),
        "demo": series.is_demo,
        "replay": bool(series.replayed),
    }
    if holding.missing is not None:
        record["missing"] = [day.isoformat() for day in holding.missing]
    return record


def _csv_record(holding: InventoryItem) -> Record:
    gaps = holding.series.gaps
    spans = [f"{format_micros(gap.start)}/{format_micros(gap.end)}" for gap in gaps]
    record = {**_record(holding), "gaps": " ".join(spans)}
    if holding.missing is not None:
        record["missing"] = " ".join(record["missing"])
    return record


def _table_record(holding: InventoryItem) -> Record:
    record = dict(_record(holding))
    is_daily = holding.series.interval.is_daily
    record["first"] = _time_text(record["first"], is_daily)
    record["last"] = _time_text(record["last"], is_daily)
    record["gaps"] = len(holding.series.gaps)
    if record["demo"]:
        record["source"] = "demo"
    elif record["replay"]:
        record["source"] = "replay"
    return record


def _time_text(moment: datetime | None, is_daily: bool) -> str:
    """Write a row's time. A daily bar's time is its date, which is the same in every zone."""
    return moment.date().isoformat() if moment and is_daily else readable(moment)


def _gaps(holding: InventoryItem) -> list[Record]:
    return [
        {"start": from_micros(start), "end": from_micros(end), "reason": reason}
        for start, end, reason in holding.series.gaps
    ]
