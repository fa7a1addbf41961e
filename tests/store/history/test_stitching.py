import json
from pathlib import Path

import duckdb
import pytest

from tests.support.stored import metadata, micros, rows, write

DAY, FIRST = 86_400 * 10**6, micros("2024-12-02")
FILES = ["ESH5.parquet", "ESM5.parquet", "ESZ4.parquet"]  # as a shell's * gives them


def contract(symbol, first_day, price, volumes):
    """A daily bar for each volume. Every contract gains a point a day."""
    days = range(first_day, first_day + len(volumes))
    prices = {name: [price + n for n in days] for name in ("open", "high", "low", "close")}
    write(
        f"{symbol}.parquet",
        symbol,
        "1d",
        2,
        time=[FIRST + n * DAY for n in days],
        volume=volumes,
        **prices,
    )


@pytest.fixture(autouse=True)
def contracts():
    contract("ESZ4", 0, 100.1, [9, 9, 4, 1, 1])
    contract("ESH5", 1, 110.3, [1, 5, 9, 9, 9, 2, 1])
    contract("ESM5", 1, 130.5, [2, 1, 1, 1, 1, 8, 9, 9])


@pytest.fixture
def stitch(dtc):
    return lambda *flags, files=FILES: dtc(
        "stitch", *files, "--out", "ES.parquet", "--force", *flags
    )


def used():
    return "".join(name[2] for _, name in rows("ES.parquet", "contract"))


def test_a_volume_roll_comes_the_day_after(stitch):
    result = stitch("--roll", "volume")
    assert used() == "ZZZHHHHMM"
    assert "roll on 2024-12-05: ESZ4 to ESH5, from 102.1 to 112.3" in result.err
    label = metadata("ES.parquet")
    assert (label["dtc.symbol"], json.loads(label["dtc.rolls"])[1]) == (
        "ES",
        {
            "time": "2024-12-09T00:00:00Z",
            "old": "ESH5",
            "new": "ESM5",
            "old_price": 116.3,
            "new_price": 136.5,
        },
    )


def test_later_volume_does_not_move_a_roll(stitch):
    contract("ESZ4", 0, 100.1, [9, 9, 4, 99, 99])
    assert "may be early" in stitch().err
    assert used() == "ZZZHHHHMM"


def test_difference(stitch):
    stitch("--adjust", "difference")
    assert [close for _, close in rows("ES.parquet", "close")] == [130.5 + n for n in range(9)]


def test_ratio_keeps_each_day_s_return(stitch):
    stitch("--adjust", "ratio")
    daily = "close / lag(close) OVER ({} ORDER BY time) AS gain"
    pairs = duckdb.sql(
        f"""SELECT a.gain, b.gain FROM (SELECT *, {daily.format("")} FROM 'ES.parquet') a
        JOIN (SELECT *, {daily.format("PARTITION BY filename")}
            FROM read_parquet({FILES}, filename = true)) b
        ON a.time = b.time AND b.filename = contract || '.parquet' WHERE a.gain IS NOT NULL"""
    ).fetchall()
    assert len(pairs) == 8 and all(ours == pytest.approx(theirs) for ours, theirs in pairs)


def test_dates_from_a_dataset_and_a_range(dtc, stitch):
    for name in FILES:
        dtc("resample", name, "--interval", "1d", "--out", "all/")
    stitch("--roll", "2024-12-04,2024-12-08", "--tz", "Tokyo", "--end", "2024-12-10", files=["all"])
    assert used() == "ZZHHHHMM"


def test_a_contract_that_never_takes_over(stitch):
    contract("ESM5", 1, 130.5, [0.5] * 7)
    assert "ends in ESH5" in stitch().err and used() == "ZZZHHHHH"
    contract("ESM5", 1, 130.5, [0.5] * 8)
    assert "never traded more" in stitch().err and used() == "ZZZHHHHHM"


def test_ticks_roll_at_the_open_of_a_session_by_prices_of_one_moment(dtc, stitch):
    hours = {"A": [15, 16, 23.5], "B": [14, 15.5, 20, 23.5, 60]}
    for name, price in (("A", 10.0), ("B", 20.0)):
        times, count = [FIRST + int(h * 3600e6) for h in hours[name]], len(hours[name])
        prices = [price + n for n in range(count)]
        write("t.parquet", name, "tick", time=times, price=prices, bid=prices, size=[1.0] * count)
        dtc(
            "resample",
            "t.parquet",
            "--interval",
            "tick",
            "--session",
            "18-17",
            "--tz",
            "ET",
            "-o",
            f"{name}.csv",
        )
    for roll in ("volume", "2024-12-03"):
        result = stitch("--roll", roll, "--adjust", "difference", files=["B.csv", "A.csv"])
        assert "roll at 2024-12-02T23:00:00Z: A to B, from 11 to 21" in result.err
        assert [row[1:] for row in rows("ES.parquet", "price, bid, ask, contract")] == [
            (price, price, None, name) for price, name in zip((20, 21, 23, 24), "AABB", strict=True)
        ]


@pytest.mark.parametrize(
    ("change", "flags", "complaint"),
    [
        (("ESM5", 20, 1, [1]), [], "gap from 2024-12-09T00:00:00Z, where ESH5 ends, to 2024-12-22"),
        (None, ["--roll", "2024-12-04"], "2, not 1"),
        (None, ["--roll", "2024-12-08,2024-12-04"], "must rise"),
        (None, ["--roll", "2024-12-08,2024-12-09"], "would leave a gap"),
        (("ESM5", 6, 1, [1, 1]), ["--roll", "2024-12-04,2024-12-06"], "would leave a gap"),
        (None, ["--roll", "2024-12-03,2024-12-08", "--adjust", "ratio"], "nothing to adjust by"),
        (None, ["--roll", "volum"], "takes volume"),
        (("ESZ4", 0, -50, [9, 9, 4]), ["--adjust", "ratio"], "above 0"),
        (("NQZ4", 0, 1, [1]), ["NQZ4.parquet"], "contracts of ES, NQ"),
        (None, ["ESZ4.parquet"], "both hold ESZ4"),
    ],
)
def test_refusals(stitch, change, flags, complaint):
    if change:
        contract(*change)
    result = stitch(*flags)
    assert result.code == 2 and complaint in result.err
    assert not Path("ES.parquet").exists()


def test_a_roll_within_a_bar_is_at_its_end_where_its_prices_are_from(stitch):
    stitch("--roll", "2024-12-04 09:30", files=["ESZ4.parquet", "ESH5.parquet"])
    (roll,) = json.loads(metadata("ES.parquet")["dtc.rolls"])
    assert (roll["time"], roll["old_price"]) == ("2024-12-05T00:00:00Z", 102.1)
    assert used().startswith("ZZZH")


def test_a_stored_symbol_stays_text(dtc):
    name = "ES\n=1+1\x1b[2J\x7f\x9b"
    values = {column: [1.0, 1.0] for column in ("open", "high", "low", "close", "volume")}
    write("odd.parquet", name, "1d", 2, time=[FIRST, FIRST + DAY], **values)
    write("next.parquet", "@ESH5", "1d", 2, time=[FIRST + DAY, FIRST + 2 * DAY], **values)
    words = ["stitch", "odd.parquet", "next.parquet", "--symbol", "ES", "--roll", "2024-12-03"]
    words += ["--end", "2024-12-04"]
    results = {form: dtc(*words, "--format", form) for form in ("csv", "jsonl", "json", "table")}
    for result in results.values():
        assert result.code == 0, result.err
        assert (result.out + result.err).replace("\n", "").isprintable()
    assert [row["contract"] for row in results["jsonl"].lines] == [name, "@ESH5"]
    assert json.loads(results["json"].out) == results["jsonl"].lines
    cells = [row["contract"] for row in results["csv"].csv]
    assert cells == [r"ES\n=1+1\x1b[2J\x7f\x9b", "'@ESH5"]
