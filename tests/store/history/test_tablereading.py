"""Tables of bars and ticks as people have them.

In fixtures/tables, bars.parquet and ticks.parquet are the demo's. pandas 3.1 and Polars 2.2 saved
them again as the other files.
"""

import gzip
import random
import shutil
from contextlib import ExitStack
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dtccli.errors import FileError
from dtccli.model.times import format_time
from dtccli.sim.replay.player import open_replay
from dtccli.store.history import textreading
from dtccli.store.history.columnnames import ReadOptions, parse_columns
from dtccli.store.history.stored import open_stored

SAMPLES = Path(__file__).parents[2] / "fixtures" / "tables"
NEW_YORK = ZoneInfo("America/New_York")
HEADER = "time,open,high,low,close,volume\n"
ROWS = "2024-11-13 09:30:00,5000,5002.5,4999,5001.25,1200\n2024-11-13 09:31:00,1,4,1,2,7\n"
TWO_BARS = [
    ("2024-11-13T14:30:00Z", 5000, 5002.5, 4999, 5001.25, 1200),
    ("2024-11-13T14:31:00Z", 1, 4, 1, 2, 7),
]


def read(path, columns=None, zone=NEW_YORK, date_order=None):
    """Return a file's interval and its rows."""
    options = ReadOptions(parse_columns(columns), zone, date_order)
    with ExitStack() as cleanup:
        stored = open_stored(Path(path), cleanup, lambda _: None, options)
        rows = [row for table in stored.tables(None, None) for row in table.to_pylist()]
    return str(stored.series.interval), [row | {"time": format_time(row["time"])} for row in rows]


def read_text(text, **options):
    Path("X.txt").write_text(text, "utf-8")
    return read("X.txt", **options)


def ticks_at(*times):
    return "time;price\n" + "".join(f"{time};1\n" for time in times)


@pytest.fixture
def small_blocks(monkeypatch):
    """Read text a line or two at a time."""
    blocks = textreading._blocks
    monkeypatch.setattr(textreading, "_blocks", lambda path, size=20: blocks(path, size))


@pytest.mark.parametrize("name", sorted(each.name for each in SAMPLES.glob("*-*")))
def test_what_pandas_and_polars_saved_reads_as_the_original(name):
    original = name.partition("-")[0] + ".parquet"
    assert read(SAMPLES / name, zone=UTC) == read(SAMPLES / original)


LAYOUTS = {
    "plain": HEADER + ROWS,
    "a charting program's": "Date, Time, Open, High, Low, Last, Volume, NumberOfTrades\n"
    "2024/11/13, 09:30:00, 5000, 5002.5, 4999, 5001.25, 1200, 3.0\n"
    "2024/11/13, 09:31:00, 1, 4, 1, 2, 7, 1\n",
    "titles and totals": f"My bars, by time\nDate,today\n\n{HEADER}ET,$,$,$,$,lots\n"
    f"{ROWS}Total,,,,,1207\n",
    "a closing sentence": f'{HEADER}{ROWS}"Downloaded from somewhere on 11-14-2024"\n',
    "newest first": HEADER + "".join(reversed(ROWS.splitlines(True))),
    "spaces": "date " + (HEADER + ROWS).replace(",", "  "),
    "German": "Time;Open;High;Low;Close;Vol.\n13.11.2024 09:30;5.000;5.002,5;4.999;5.001,25;1.200\n"
    "13.11.2024 09:31;1;4;1;2;7\n",
    "notes": ',V,C,L,H,O,Note,T\n0,"1,200","$5,001.25",4999,5002.5,5000,"a,\nb",1731508200\n'
    "1,7,2,1,4,1,,1731508260\n",
    "a header of three rows": "Price,Open,High,Low,Close,Volume\nTicker,6E,6E,6E,6E,6E\n"
    f"Datetime,,,,,\n{ROWS}",
    "an array below a comment": '// bars\n[{"t":1731508200,"o":5000,"h":5002.5,"l":4999,'
    '"c":5001.25,"v":1200},{"t":1731508260,"o":1,"h":4,"l":1,"c":2,"v":7}]\n',
    "mixed JSON": '{"t":1731508200000,"o":"5000","h":5002.5,"l":4999,"c":5001.25,"v":1200}\n'
    '{"t":1731508260000,"o":1,"h":4,"l":1,"c":2,"v":7,"note":[1]}\n',
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(layout):
    interval, rows = read_text(LAYOUTS[layout])
    assert (interval, [tuple(row.values())[:6] for row in rows]) == ("1m", TWO_BARS)
    assert rows[0]["bid_volume"] is None


def test_columns_by_number_by_name_and_left_out():
    _, rows = read_text(ROWS, columns="time=1,open=2,high=3,low=4,close=5,volume=6")
    assert [tuple(row.values())[:6] for row in rows] == TWO_BARS
    text = "Stamp,High,Last,side\n2024-11-13 09:30,3,2,bid\n"
    interval, (row,) = read_text(text, columns="time=stamp,price=Last,side=")
    assert (interval, row["price"], row["side"], row["size"]) == ("tick", 2, None, None)


@pytest.mark.parametrize(
    ("written", "utc"),
    [
        ("11/13/2024 2:30 PM", "2024-11-13T19:30:00Z"),
        ("11/13/24 12:05:01 am", "2024-11-13T05:05:01Z"),
        ("13-Nov-2024 09:30:00,25", "2024-11-13T14:30:00.250000Z"),
        ("Jul 4, 2024 9:30", "2024-07-04T13:30:00Z"),
        ("20241113 093000", "2024-11-13T14:30:00Z"),
        ("20241113093000", "2024-11-13T14:30:00Z"),
        ("2024-11-13 14:30:00 UTC", "2024-11-13T14:30:00Z"),
        ("2024-11-13T14:30:00.123456789+01:00", "2024-11-13T13:30:00.123456Z"),
        ("1731508200.5", "2024-11-13T14:30:00.500000Z"),
        ("1731508200123456789", "2024-11-13T14:30:00.123456Z"),
        ("2024-11-03 00:59:59", "2024-11-03T04:59:59Z"),
        ("2024-11-03 02:00:00", "2024-11-03T07:00:00Z"),
    ],
)
def test_times(written, utc):
    assert read_text(ticks_at(written))[1][0]["time"] == utc


@pytest.mark.parametrize(
    "days",
    [
        ("2024-11-01", "2024-11-04", "2024-11-05"),
        ("20241101", "20241104", "20241105"),
        ("2024-11-01 00:00:00", "2024-11-04 00:00:00", "2024-11-05 00:00:00"),
        ("2024-11-01 00:00:00-04:00", "2024-11-04 00:00:00-05:00", "2024-11-05 00:00:00-05:00"),
    ],
)
def test_daily_bars_keep_their_dates_and_need_no_zone(days):
    interval, rows = read_text("Date,Close\n" + "".join(f"{day},1\n" for day in days), zone=None)
    assert (interval, rows[1]["time"]) == ("1d", "2024-11-04T00:00:00Z")


# Monday 28 October to Monday 4 November. New York's clocks change between the last two.
WEEKDAYS = [date(2024, 10, 28) + timedelta(days) for days in (0, 1, 2, 3, 4, 7)]


@pytest.mark.parametrize("hours", [0, 9.5, 17, 19.5, -6])
@pytest.mark.parametrize("clock", ["naive", "offset", "utc"])
def test_daily_bars_with_times_of_day_get_their_trading_dates(hours, clock):
    midnights = [datetime(*day.timetuple()[:3], tzinfo=NEW_YORK) for day in WEEKDAYS]
    times = [midnight + timedelta(hours=hours) for midnight in midnights]
    if clock == "naive":
        times = [time.replace(tzinfo=None) for time in times]
    if clock == "utc":
        times = [time.astimezone(UTC) for time in times]
    interval, rows = read_text("Date,Close\n" + "".join(f"{at},1\n" for at in times), zone=None)
    assert interval == "1d"
    assert [row["time"] for row in rows] == [f"{day}T00:00:00Z" for day in WEEKDAYS]


@pytest.mark.parametrize("interval", ["3t", "200v"])
def test_tick_and_volume_bars_that_were_piped_to_a_file(dtc, interval):
    rng = random.Random(1)
    times = sorted(1731508200 + rng.randrange(120_000) / 1000 for _ in range(3000))
    ticks = "".join(f"{time:.3f},{rng.randrange(9)},{rng.randint(1, 3)}\n" for time in times)
    Path("T.csv").write_text("time,price,size\n" + ticks, "utf-8")
    Path("X.csv").write_text(dtc("resample", "T.csv", "--interval", interval).out, "utf-8")
    assert read("X.csv")[0] == interval
    result = dtc("resample", "X.csv", "--interval", "1h")
    assert result.out == dtc("resample", "T.csv", "--interval", "1h").out
    assert "each counts whole at its start" in result.err
    chart = dtc("chart", "X.csv", "--interval", "1m")
    assert (chart.code, "X 1m" in chart.out) == (0, True)


def test_range_bars_may_share_a_second():
    times = ["09:30:01", "09:30:01", "09:30:08"]
    _, rows = read_text(
        "time,close\n" + "".join(f"2024-11-13 {at},{n}\n" for n, at in enumerate(times))
    )
    assert [row["close"] for row in rows] == [0, 1, 2]


def test_ticks_under_the_columns_of_bars():
    interval, rows = read_text(
        "Date, Time, Open, High, Low, Last, Volume, NumberOfTrades, BidVolume, AskVolume\n"
        "2024/11/13, 09:30:00.001, 0, 5.25, 5, 5.25, 3, 1, 0, 3\n"
        "2024/11/13, 09:30:00.002, 5, 5, 5, 5, 2, 1, 2, 0\n"
    )
    assert interval == "tick"
    assert [tuple(row.values())[1:6] for row in rows] == [
        (5.25, 3, "buy", 5, 5.25),
        (5, 2, "sell", None, None),
    ]


def test_parquet_with_two_rows_of_headings():
    pq.write_table(pa.table({"('Close', 'ES=F')": [1, 2], "Date": WEEKDAYS[:2]}), "X.parquet")
    assert [row["close"] for row in read("X.parquet")[1]] == [1, 2]


def test_a_first_bar_at_midnight_does_not_make_bars_daily(small_blocks):
    _, rows = read_text("time,close\n2024-11-13 00:00,1\n2024-11-13 01:00,1\n")
    assert rows[0]["time"] == "2024-11-13T05:00:00Z"


def test_a_later_date_or_the_flag_settles_the_order_of_day_and_month(small_blocks):
    early = ["01/02/2024 09:30"] * 5
    assert read_text(ticks_at(*early, "13/02/2024 09:30"))[1][0]["time"].startswith("2024-02-01")
    assert read_text(ticks_at(*early), date_order="mdy")[1][0]["time"].startswith("2024-01-02")


def test_ticks_of_one_time_are_turned_round_with_a_file_that_runs_backwards():
    text = "time,price\n1731508201,3\n1731508200,2\n1731508200,1\n"
    assert [row["price"] for row in read_text(text)[1]] == [1, 2, 3]


REFUSED = {
    "row 3, column time: '2024-11-03 01:30' happens twice": ticks_at(
        "2024-11-03 00:30", "2024-11-03 01:30"
    ),
    "does not exist in America/New_York": ticks_at("2024-03-10 02:30"),
    "could be 2024-01-02 or 2024-02-01": ticks_at("01/02/2024 09:30"),
    "row 3, column time: '02/13/2024 09:30' has its day and month": ticks_at(
        "13/02/2024 09:30", "02/13/2024 09:30"
    ),
    "'2024-11-31 09:30' is not a time": ticks_at("2024-11-31 09:30"),
    "'2024-11-13 25:30' is not a time": ticks_at("2024-11-13 25:30"),
    "row 4, column time: '#N/A' is not a time": HEADER + ROWS + "#N/A,1,1,1,1,1\n",
    "row 8, column high: 'x' is not a number": f"Title\n{HEADER}{ROWS}\n{ROWS}"
    "2024-11-13 09:32,1,x,1,1,1",
    "row 4 has 2 cells": HEADER + ROWS + "2024-11-13 09:32,50",
    "row 2, column Count: '1.5' is not a whole number": "t,price,Count\n1731508200,1,1.5\n",
    "row 2, column p: 'x' is not": '{"t":1731508200,"p":1}\n{"t":1731508201,"p":"x"}\n',
    "'1,234' could have decimals or thousands": "t;price\n1731508200;1,234\n",
    "has a comma, where other numbers have points": "t;p\n1731508200;1.5\n1731508201;2.5\n"
    "1731508202;1,5\n",
    "could be 'Vol' (column 3) or 'Qty' (column 4)": "t,price,Vol,Qty\n1731508200,1,1,1\n",
    "Its header is 'Stamp, Px'. Say which with --columns time=NAME": "Stamp,Px\n1731508200,1\n",
    "It has no header": ROWS,
    "'NQ' is a second symbol": "symbol,t,price\nES,1731508200,1\nNQ,1731508200,2\n",
    "two bars at": HEADER + ROWS + ROWS,
    "'45609.6' looks like a spreadsheet's day number": ticks_at("45609.6"),
    "it is not valid JSON near": '[{"t":1731508200,"p":1},]',
    "'1.25M' has been rounded. To do without": "t,close,Vol.\n1731508200,1,1.25M\n",
    "it is empty": "\n",
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_is_bad_or_ambiguous_is_named(words, small_blocks):
    with pytest.raises(FileError) as refusal:
        read_text(REFUSED[words])
    assert words in str(refusal.value)


@pytest.mark.parametrize(
    "command",
    [
        "resample ESZ4.txt --interval 5m",
        "stitch ESZ4.txt ESH5.txt --roll 2024-11-13T09:31",
        "chart ESZ4.txt",
        "data info ESZ4.txt",
    ],
)
def test_each_command_asks_for_columns_and_a_zone_and_takes_them(dtc, command):
    for name in ("ESZ4.txt", "ESH5.txt"):
        Path(name).write_text("Stamp,open,high,low,Px,volume\n" + ROWS, "utf-8")
    words = command.split()
    assert "--columns time=NAME,close=NAME" in dtc(*words).err
    words += ["--columns", "time=Stamp,close=Px"]
    assert "has no time zone" in dtc(*words).err
    result = dtc(*words, "--tz", "UTC")
    assert (result.code, "09:30" in result.out) == (0, True)


def test_a_replay_takes_the_same_flags(dtc):
    Path("ESZ4.txt").write_text("Stamp,Px\n2024-11-13 09:31,2\n2024-11-13 09:30,1\n", "utf-8")
    flags = ["--columns", "time=Stamp,close=Px", "--tz", "ET", "--start", "2025-01-01"]
    refusal = dtc("sim", "--port", "0", "--tick-size", "1", "--replay", "ESZ4.txt", *flags).err
    assert "runs from 2024-11-13T09:30:00-05:00" in refusal
    reading = ReadOptions({"time": "Stamp", "close": "Px"}, UTC)
    replay = open_replay([Path("ESZ4.txt")], lambda _: None, tick_sizes=["1"], reading=reading)
    assert [event.price for event in replay.market("ESZ4").events][-1] == 2


def test_bars_of_ticks_that_have_no_sizes_have_no_volume(dtc):
    Path("X.csv").write_text("time,price\n1731508200,1\n1731508201,2\n", "utf-8")
    bar = dtc("resample", "X.csv", "--interval", "1m").out.splitlines()[1]
    assert bar == "2024-11-13T14:30:00.000000Z,1,2,1,2,,2,,,"


def test_bars_of_ticks_that_have_no_sides_have_no_bid_or_ask_volume(dtc):
    Path("X.csv").write_text("time,price,size\n1731508200,1,3\n1731508201,2,4\n", "utf-8")
    bar = dtc("resample", "X.csv", "--interval", "1m").out.splitlines()[1]
    assert bar == "2024-11-13T14:30:00.000000Z,1,2,1,2,7,2,,,"


@pytest.mark.parametrize("name", ["X.jsonl", "X.json", "X.csv"])
def test_a_file_that_dtc_wrote_with_no_rows(dtc, name):
    dtc(
        "resample",
        SAMPLES / "bars.parquet",
        "--interval",
        "5m",
        "--end",
        "2020-01-01",
        "--out",
        name,
    )
    assert read(name) == ("5m", [])


def update(dtc):
    flags = ["--interval", "1m", "--end", "2024-11-13T14:45", "--out", "b.parquet", "--update"]
    return dtc("--demo", "history", "ESZ4", *flags)


@pytest.mark.parametrize("name", ["bars-pandas.parquet", "bars-polars.parquet"])
def test_update_of_parquet_that_was_saved_again(dtc, name):
    shutil.copy(SAMPLES / name, "b.parquet")
    assert update(dtc).code == 0
    _, rows = read("b.parquet")
    assert (len(rows), rows[:12]) == (15, read(SAMPLES / "bars.parquet")[1])


CHANGES = {
    "the column 'signal'": lambda table: table.append_column("signal", table["close"]),
    "the metadata 'note'": lambda table: table.replace_schema_metadata({"note": "mine"}),
    "lacks volume": lambda table: table.drop_columns("volume"),
    "with a zone": lambda table: table.set_column(
        0, "time", table["time"].cast(pa.timestamp("us"))
    ),
}


@pytest.mark.parametrize("words", CHANGES)
def test_update_leaves_parquet_that_the_user_changed(dtc, words):
    pq.write_table(CHANGES[words](pq.read_table(SAMPLES / "bars-polars.parquet")), "b.parquet")
    before = Path("b.parquet").read_bytes()
    result = update(dtc)
    assert (result.code, Path("b.parquet").read_bytes()) == (1, before)
    assert words in result.err


@pytest.mark.parametrize("layout", ["plain", "German", "mixed JSON"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_gzipped_text(layout, encoding):
    Path("X.csv.gz").write_bytes(gzip.compress(LAYOUTS[layout].encode(encoding)))
    assert read("X.csv.gz") == read_text(LAYOUTS[layout])


def test_a_gzipped_file_is_charted_under_its_symbol(dtc):
    Path("ESZ4.csv.gz").write_bytes(gzip.compress((HEADER + ROWS).encode()))
    assert dtc("chart", "ESZ4.csv.gz", "--tz", "UTC").out.startswith("ESZ4 1m")


@pytest.mark.parametrize("end", [b"", b"\0" * 12])
def test_a_gzipped_file_that_is_cut_or_damaged_is_refused(end, small_blocks):
    Path("X.csv.gz").write_bytes(gzip.compress((HEADER + ROWS).encode())[:-12] + end)
    with pytest.raises(FileError, match="damaged or cut short"):
        read("X.csv.gz")


@pytest.mark.parametrize(("price", "volume"), [("", 7), ("NaN", 7), ("5", 10)])
def test_a_tick_with_no_price_is_not_left_out_silently(dtc, price, volume):
    rows = [f"2024-11-13T14:00:0{n}Z,{each}" for n, each in enumerate([f"{price},3", "5,3", "6,4"])]
    Path("t.csv").write_text("\n".join(["time,price,size", *rows]), "utf-8")
    result = dtc("resample", "t.csv", "--interval", "1m", "--format", "jsonl")
    assert result.lines[0]["volume"] == volume
    assert ("no price in 1 of its ticks" in result.err) == (price != "5")
