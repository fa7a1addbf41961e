"""Finding and mending what stored history lacks, and saying what is not known."""

import re
import struct
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import dtccli
from tests.store.history.test_upkeep import BACK, TARGETS, expected, held, info, save, update
from tests.support.archive import T0, bar, tick
from tests.support.scid import HEADER, trade
from tests.support.stored import metadata, rows, write

__all__ = ["info", "save", "update"]  # fixtures

DAY = 86_400
# Four ticks a day, in equal pairs, from Friday 1 November to Friday 8 November.
TICKS = [tick(n // 2 * DAY // 2, price=100 + n) for n in range(32)]
HOURS = [bar(3600 * n, close=100 + n % 9) for n in range(24 * 12)]
REFETCH = ["--refetch", "--start", "2024-11-05", "--end", "2024-11-06 06:00"]


def repriced(served, change):
    return [(*row[:4], change(row[4]), *row[5:]) for row in served]


@pytest.mark.parametrize("out", TARGETS)
def test_the_same_start_backfills_once_the_server_has_more(save, update, out):
    save(out, HOURS[-10:], "1h", *BACK)
    assert update(out, HOURS[-10:], *BACK).code == 0
    assert update(out, HOURS, *BACK).code == 0
    assert held(out, "close") == expected(HOURS)


@pytest.mark.parametrize("out", TARGETS)
def test_days_backfill_only_when_they_are_given(save, update, out):
    save(out, HOURS[-48:-2], "1h")
    update(out, HOURS)
    assert held(out, "close") == expected(HOURS[-48:])
    assert update(out, HOURS, "--days", "10").code == 0
    assert held(out, "close") == expected(HOURS[-241:])


@pytest.mark.parametrize("out", TARGETS)
def test_a_refetch_replaces_its_range_and_nothing_else(save, update, archive, out):
    save(out, TICKS[:16] + TICKS[20:])
    changed = repriced(TICKS, lambda price: price + 1)
    archive.cuts = [2.5]
    assert "gained 4 new rows" in update(out, changed, *REFETCH).err
    assert held(out) == expected(TICKS[:16] + changed[16:22] + TICKS[22:])
    assert "wrote 0 new rows" in update(out, TICKS).err


@pytest.mark.parametrize("out", TARGETS)
def test_a_refetch_may_reach_past_both_ends(save, update, out):
    save(out, TICKS[10:20])
    assert update(out, TICKS, "--refetch", *BACK, "--days", "30").code == 0
    assert held(out) == expected(TICKS)


@pytest.mark.parametrize("out", TARGETS)
def test_a_refetch_that_fails_or_would_do_harm_changes_nothing(save, update, archive, out):
    save(out, TICKS)
    archive.cuts = [3] + [0] * 4
    assert update(out, repriced(TICKS, lambda price: price + 1), *REFETCH).code == 3
    assert "no rows of X ticks on 2024-11-05" in update(out, TICKS[20:], *REFETCH).err
    assert "scale" in update(out, repriced(TICKS, lambda price: price * 100), *REFETCH).err
    assert "give --start and --end" in update(out, TICKS, *REFETCH[:3]).err
    later = ["--refetch", "--start", "2024-12-01", "--days", "1"]
    assert "none of that range" in update(out, TICKS, *later).err
    assert held(out) == expected(TICKS)


@pytest.mark.parametrize("out", TARGETS)
def test_a_missing_day_is_listed_and_filled(dtc, save, update, info, out):
    def missing(*flags):
        return dtc("data", "info", out, "--missing", *flags)

    save(out, TICKS[:4] + TICKS[12:16])
    update(out, TICKS[20:])
    assert missing("--json").json[0]["missing"] == ["2024-11-05"]
    assert "2024-11-05 Tue" in missing().out
    assert missing("--format", "csv").out.endswith(",2024-11-05\n")
    update(out, TICKS[:16] + TICKS[20:], "--refetch", "--start", "2024-11-04", "--days", "3")
    assert len(info(out)[0]["gaps"]) == 1
    update(out, TICKS, "--refetch", "--start", "2024-11-04", "--days", "3")
    assert (info(out)[0]["gaps"], missing("--json").json[0]["missing"]) == ([], [])


def test_missing_days_go_by_the_session_and_by_the_length_of_a_bar(dtc, save):
    def missing(*flags):
        dtc("resample", "t.parquet", "--out", "b.parquet", "--force", "--interval", *flags)
        return dtc("data", "info", "b.parquet", "--missing", "--json").json[0]["missing"]

    save("t.parquet", HOURS[: 24 * 4 - 6] + HOURS[24 * 5 - 6 :], "1h")
    assert missing("1h") == missing("1w") == []
    assert missing("1h", "--session", "18:00-17:00") == ["2024-11-05"]


def test_a_refetch_through_the_api(save, archive):
    save("t.parquet", HOURS[:30] + HOURS[40:], "1h")
    archive.rows = HOURS
    asked = {"refetch": True, "start": "2024-11-02", "end": "2024-11-03"}
    with dtccli.connect(port=archive.port) as client:
        assert client.save_history("X", "1h", "t.parquet", update=True, **asked).rows == 10
        with pytest.raises(dtccli.InvalidInput, match="needs --update"):
            client.save_history("X", "1h", "t.parquet", **asked)
    assert held("t.parquet", "close") == expected(HOURS)


def test_no_flag_is_passed_over_in_silence(dtc, archive):
    assert dtc(archive, "history", "X", *REFETCH).code == 2
    assert dtc(archive, "history", "X", "--update", "--out", "-").code == 2
    assert "--force does nothing" in dtc(archive, "history", "X", "--force").err


@pytest.mark.parametrize("out", ["t.parquet", "t/"])
def test_every_reader_refuses_a_damaged_page(dtc, save, update, out):
    save(out, HOURS, "1h")
    path = next(Path().rglob("*.parquet"))
    times = pq.read_metadata(path).row_group(0).column(0)
    data = bytearray(path.read_bytes())
    data[times.data_page_offset + times.total_compressed_size - 1] ^= 1
    path.write_bytes(data)
    for result in (
        dtc("resample", out, "--interval", "1d"),
        dtc("data", "info", out, "--missing"),
        update(out, HOURS),
        update(out, HOURS, *REFETCH),
    ):
        assert result.code == 1 and "checksum" in result.err


def test_an_unknown_count_stays_unknown(dtc):
    times = [(T0 + day * DAY) * 10**6 for day in (3, 4, 10, 11, 17, 18)]
    prices = {name: [5.0] * 6 for name in ("open", "high", "low", "close")}
    write("d.parquet", "X", "1d", time=times, trades=[None, None, 1, None, 2, 3], **prices)
    dtc("resample", "d.parquet", "--interval", "1w", "--out", "w.parquet")
    assert [count for _, count in rows("w.parquet", "trades")] == [None, None, 5]


def test_each_source_says_when_it_may_cut_a_bar(dtc, save, archive):
    save("t.parquet", HOURS[5:40], "1h")  # by the default days, so its label has no start or end
    Path("ES.scid").write_bytes(HEADER + b"".join(trade(n * 3600, 10) for n in range(5, 40)))
    for line in (["resample", "t.parquet"], ["convert", "ES.scid"]):
        said = dtc(*line, "--interval", "1d").err
        assert "first bar may not be whole" in said and "last bar may not be whole" in said
    assert "whole" not in dtc("resample", "t.parquet", "--interval", "1h").err
    archive.rows = [bar(n * 3600) for n in range(5, 40)]
    session = ["--interval", "1d", "--session", "01:00-20:00"]
    assert "first bar may not be whole" in dtc(archive, "history", "X", *session).err


def cut_bars(dtc, source, *flags):
    result = dtc("resample", source, "--interval", *flags)
    assert result.code == 0
    return re.findall(r"the (first|last) bar .* whole", result.err)


@pytest.mark.parametrize("interval", ["1m", "5m", "1h", "1d", "1w", "7t", "50v"])
def test_ordinary_ticks_cut_no_bar(dtc, interval):
    seconds = [day * DAY + 14 * 3600 + at for day in range(3, 8) for at in range(1800, 9000, 7)]
    times = [(T0 + second) * 10**6 + 345_000 for second in seconds]
    write("t.parquet", "X", "tick", time=times, price=[1] * len(times), size=[1] * len(times))
    assert cut_bars(dtc, "t.parquet", interval) == []


@pytest.mark.parametrize(
    ("start", "end", "flags", "cut"),
    [
        ("2024-11-04", "2024-11-16", ["1w"], []),
        ("2024-11-05", "2024-11-15", ["1w"], ["first", "last"]),
        ("2024-11-04", "2024-11-05", ["12t"], []),
        ("2024-11-04", "2024-11-05", ["10t"], ["last"]),
        ("2024-11-04", "2024-11-05", ["10t", "--session", "09:00-16:00"], []),
        (
            "2024-11-04 10:00",
            "2024-11-05 12:00",
            ["10v", "--session", "09:00-16:00"],
            ["first", "last"],
        ),
    ],
)
def test_a_stated_range_cuts_weeks_and_tick_bars(dtc, start, end, flags, cut):
    hours = [hour for hour in range(24 * 21) if hour // 24 % 7 not in (1, 2)]  # from a Friday
    ones = [1] * len(hours)
    times = [(T0 + hour * 3600) * 10**6 for hour in hours]
    write("all.parquet", "X", "tick", time=times, price=ones, size=ones)
    limits = ["--start", start, "--end", end]
    dtc("resample", "all.parquet", "--interval", "tick", *limits, "--out", "t.parquet")
    assert cut_bars(dtc, "t.parquet", *flags) == cut


def save_again(part, change=lambda table: table):
    table = pq.ParquetFile(part).read().replace_schema_metadata(None)
    pq.write_table(change(table), part)


@pytest.mark.parametrize("which", [slice(1), slice(3, 4), slice(-1, None), slice(None)])
def test_a_dataset_with_parts_that_were_saved_again(dtc, save, update, info, which):
    save("d/", TICKS[:28], "tick", *BACK)
    before = dtc("resample", "d", "--interval", "1d").out
    for part in sorted(Path("d").rglob("*.parquet"))[which]:
        save_again(part)
    assert dtc("resample", "d", "--interval", "1d").out == before != ""
    assert update("d/", TICKS, "X", "--interval", "tick").code == 0
    assert [(each["symbol"], each["rows"]) for each in info("d")] == [("X", len(TICKS))]


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.append_column("signal", table["price"]),
        lambda table: table.drop_columns("time").append_column("time", table["time"]),
    ],
    ids=["added", "indexed"],
)
def test_a_part_that_the_user_changed_is_read_and_never_rewritten(dtc, save, update, change):
    save("d/", TICKS, "tick", *BACK)
    before = dtc("resample", "d", "--interval", "1d").out
    (part,) = Path("d").glob("*/date=2024-11-05/*.parquet")
    save_again(part, change)
    changed = part.read_bytes()
    assert dtc("resample", "d", "--interval", "1d").out == before
    assert "It is untouched" in update("d/", TICKS, *REFETCH).err
    assert part.read_bytes() == changed


def test_a_scid_bar_holds_its_open_and_close(dtc):
    record = trade(0, 1)[:8] + struct.pack("<4f4I", 180, 160, 160, -240, 1, 1, 0, 0)
    Path("TICK.scid").write_bytes(HEADER + record)
    result = dtc("convert", "TICK.scid", "--interval", "1m", "--format", "jsonl")
    prices = [result.lines[0][name] for name in ("open", "high", "low", "close")]
    assert prices == [180, 180, -240, -240] and "widened" in result.err


def test_history_from_the_simulator_is_demo_data(dtc, sim, info, update):
    dtc(sim, "history", "ESZ4", "--interval", "1h", *BACK, "--days", "1", "--out", "t.csv")
    dtc("resample", "t.csv", "--interval", "1d", "--out", "d.parquet")
    assert (info("t.csv")[0]["demo"], metadata("d.parquet")["dtc.demo"]) == (True, "true")
    assert "demo data and real data cannot share" in update("t.csv", []).err


def test_a_chart_warns_of_the_bars_that_its_source_cuts(dtc, save):
    served = [bar(60 * n) for n in range(7, 140)]
    save("t.csv", served, "1m", "--start", "2024-11-01 00:07", "--end", "2024-11-01 02:20")
    warnings = dtc("chart", "t.csv", "--interval", "1h").err
    assert re.findall("the (first|last) bar is not whole", warnings) == ["first", "last"]
    assert dtc("chart", "t.csv", "--interval", "1m").err == ""
