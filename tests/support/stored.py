"""History files written without dtc's writer, and rows read back without its reader."""

import json
from datetime import UTC, datetime

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from dtccli.store.history.schemas import BARS, TICKS


def micros(text):
    return int(datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()) * 10**6


def label_of(symbol, interval):
    empty = dict.fromkeys(("start", "end", "days", "price_multiplier", "tick_size"), "")
    known = {"format_version": "1", "adjusted": "false", "complete": "true", "server": "there:1"}
    named = {"symbol": symbol, "interval": interval}
    return {f"dtc.{key}": value for key, value in (empty | known | named).items()}


def write(path, symbol, interval, group_rows=1000, **columns):
    schema = (TICKS if interval == "tick" else BARS).with_metadata(label_of(symbol, interval))
    unset = [None] * len(columns["time"])
    table = pa.table({name: columns.get(name, unset) for name in schema.names}, schema=schema)
    pq.write_table(table, path, row_group_size=group_rows)


def metadata(path):
    if str(path).endswith(".parquet"):
        return {
            key.decode(): text.decode() for key, text in pq.read_metadata(path).metadata.items()
        }
    with open(f"{path}.meta.json", encoding="utf-8") as file:
        return json.load(file)


def rows(source, columns="* EXCLUDE (time)"):
    return duckdb.sql(f"SELECT epoch_us(time), {columns} FROM '{source}'").fetchall()
