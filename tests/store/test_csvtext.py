"""CSV lines against Arrow's own writer and Python's times."""

import csv
import io
from datetime import UTC, datetime, timedelta

import pyarrow as pa
import pyarrow.csv
from hypothesis import given
from hypothesis import strategies as st

from dtccli.store.tables import TIME, CsvWriter

SCHEMA = pa.schema({"time": TIME, "price": pa.float64(), "count": pa.int64(), "side": pa.string()})
ROWS = st.tuples(
    st.integers(-62_135_596_800 * 10**6, 253_402_300_799 * 10**6),
    st.none() | st.floats() | st.sampled_from([0.0, -0.0, 5900.25]),
    st.none() | st.integers(-(2**63), 2**63 - 1),
    st.sampled_from([None, "buy", "sell", "ÉSZ4"]),
)


@given(rows=st.lists(ROWS, min_size=1, max_size=12), skipped=st.integers(0, 3))
def test_the_same_bytes(monkeypatch, rows, skipped):
    monkeypatch.setattr("dtccli.store.csvtext._ROWS_AT_ONCE", 5)
    check(rows, skipped)


@given(
    step=st.sampled_from([1, 4, 10, 100]),
    base=st.integers(-5, 5) | st.integers(-(10**10), 10**10),
    odd=st.sampled_from([None, -0.0, 1e-9, 0.3]) | st.floats(),
)
def test_values_on_a_grid_and_one_that_is_not(step, base, odd):
    rows = [(n, (base + n % 5) / step, base + n % 3, "buy") for n in range(200)]
    check(rows, 3)
    check([*rows[:7], (0, odd, base, "buy"), *rows[7:]], 3)


def check(rows, skipped):
    table = pa.table(list(map(list, zip(*rows, strict=True))), schema=SCHEMA)[skipped:]
    moments = (
        datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=row[0]) for row in rows[skipped:]
    )
    times = pa.array(
        [each.isoformat("T", "microseconds")[:26] + "Z" for each in moments], pa.string()
    )
    ours, theirs = io.BytesIO(), io.BytesIO()
    CsvWriter(ours, SCHEMA).write(table)
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
    pyarrow.csv.write_csv(table.set_column(0, "time", times), theirs, options)
    assert ours.getvalue() == b"time,price,count,side\n" + theirs.getvalue()


def test_text_is_quoted_and_never_a_formula():
    texts = ['a,"b"', "=1+1", " -2", "x\r\ny\0", "", None]
    table = pa.table([[0] * 6, [1.0] * 6, [1] * 6, texts], schema=SCHEMA)
    output = io.BytesIO()
    CsvWriter(output, SCHEMA).write(table)
    cells = [row["side"] for row in csv.DictReader(io.StringIO(output.getvalue().decode()))]
    assert cells == ['a,"b"', "'=1+1", "' -2", r"x\r\ny\x00", "", ""]
