from collections import Counter

import duckdb

import dtccli
from dtccli.model.times import from_micros


def unaccounted_trades(folder, symbol, port):
    """Where a recording and the simulator's history differ, outside the recorded gaps."""

    def rows(select, table):
        return duckdb.sql(
            f"SELECT {select} FROM '{folder}/{table}/**/*.parquet' WHERE symbol = '{symbol}'"
        ).fetchall()

    recorded = Counter(rows("epoch_us(time), price, size, side", "trades"))
    gaps = rows("epoch_us(time), epoch_us(until)", "gaps")
    first, last = min(recorded)[0], max(recorded)[0]
    with dtccli.connect(port=port) as client:
        ticks = client.history(symbol, "tick", start=from_micros(first), end=from_micros(last + 1))
    columns = [ticks["time"].cast("int64"), ticks["price"], ticks["size"], ticks["side"]]
    true = Counter(zip(*(column.to_pylist() for column in columns), strict=True))
    missing = [
        row for row in true - recorded if not any(start <= row[0] <= end for start, end in gaps)
    ]
    return missing + list(recorded - true)
