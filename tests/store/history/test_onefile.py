import re
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dtccli
from dtccli.client.services import Services
from dtccli.config.settings import Settings
from tests.support.archive import bar, header, packed, tick
from tests.support.results import finish, start_process, wait_until
from tests.support.system import SIGTERM, send_signal
from tests.support.terminal import Terminal

BARS = [bar(60 * n, close=n + 0.25, open=n + 0.5) for n in range(50)]
EQUAL_TICKS = [tick(n // 7 / 2, price=n % 2) for n in range(50)]
FORMATS = ["parquet", "csv", "jsonl"]


@pytest.fixture
def save(dtc, archive):
    return lambda out, *flags: dtc(archive, "history", "X", "--out", out, *flags)


def contents(path):
    return (
        pq.read_table(path).to_pylist()
        if path.endswith("parquet")
        else Path(path).read_text("utf-8")
    )


def label(path):
    return {key.decode(): value.decode() for key, value in pq.read_schema(path).metadata.items()}


def test_a_parquet_file_describes_itself(save, archive, tmp_path):
    archive.rows = BARS
    assert (
        "from 2024-11-01T00:00:00Z up to"
        in save("out.parquet", "--start", "20241101", "--days", "1").err
    )
    expected = {
        "dtc.format_version": "1",
        "dtc.symbol": "X",
        "dtc.interval": "1m",
        "dtc.start": "2024-11-01T00:00:00Z",
        "dtc.end": "2024-11-02T00:00:00Z",
        "dtc.server": f"127.0.0.1:{archive.port}",
        "dtc.complete": "true",
    }
    assert expected.items() <= label("out.parquet").items()
    assert pq.read_schema("out.parquet").field("time").type == pa.timestamp("us", "UTC")
    assert pq.read_metadata("out.parquet").row_group(0).column(1).compression == "ZSTD"
    assert [path.name for path in tmp_path.iterdir()] == ["out.parquet"]


def test_no_records_gives_a_valid_empty_file(save, archive):
    archive.reply(header(empty=1))
    assert "no records" in save("out.parquet").err
    assert contents("out.parquet") == []
    save("out.csv", "--interval", "tick")
    assert contents("out.csv") == "time,price,size,side,bid,ask,trades\n"


def test_a_file_is_replaced_only_with_force_and_only_by_a_whole_one(save, archive):
    Path("out.csv").write_text("precious", "utf-8")
    archive.rows = BARS
    assert (save("out.csv").code, archive.requests) == (1, [])
    archive.cuts = [20] + [0] * 9
    assert (save("out.csv", "--force").code, contents("out.csv")) == (3, "precious")
    archive.cuts = []
    assert save("out.csv", "--force").code == 0
    assert contents("out.csv").count("\n") == 51
    assert not Path("out.partial.csv").exists()


@given(
    cuts=st.lists(st.integers(0, 120).map(lambda n: n / 3), max_size=3), compressed=st.booleans()
)
def test_dropped_links_leave_no_gap_and_no_duplicate(archive, cuts, compressed):
    archive.rows, archive.cuts, archive.compressed = EQUAL_TICKS, cuts, compressed
    with dtccli.Client(Services(Settings(port=archive.port), repr)) as client:
        table = client.history("X", "tick")
    rows = zip(table["time"].cast("int64").to_pylist(), table["price"].to_pylist(), strict=True)
    assert list(rows) == [(row[0], row[4]) for row in EQUAL_TICKS]


def test_a_resume_that_cannot_find_its_place_is_partial(save, archive):
    archive.rows, archive.cuts = BARS, [20]
    serve = archive.server.on[800]
    archive.server.on[800] = lambda *both: (serve(*both), setattr(archive, "rows", BARS[30:]))
    assert save("out.parquet").code == 3
    assert len(contents("out.partial.parquet")) == 20


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize(("interval", "rows"), [("1m", BARS), ("tick", EQUAL_TICKS)])
def test_a_failing_link_keeps_a_partial_file_that_update_finishes(
    save, archive, form, interval, rows
):
    flags = ["--interval", interval, "--end", "2024-11-01 00:45"]
    archive.rows = rows
    save(f"whole.{form}", *flags)
    archive.cuts = [17.5] + [0] * 9
    assert save(f"out.{form}", *flags).code == 3
    assert not Path(f"out.{form}").exists()
    if form == "parquet":
        assert (
            label("out.partial.parquet")["dtc.complete"],
            len(contents("out.partial.parquet")),
        ) == ("false", 17)
    archive.cuts = []
    assert save(f"out.{form}", "--update").code == 0
    assert contents(f"out.{form}") == contents(f"whole.{form}")
    assert not list(Path().glob("*partial*"))


@pytest.mark.parametrize("form", FORMATS)
def test_update_fetches_the_forming_bar_again(save, archive, form):
    archive.rows = [*BARS[:9], bar(540, close=-1, open=9.5)]
    save(f"out.{form}")
    archive.rows = BARS
    save(f"whole.{form}")
    for added in (40, 0):
        assert f"wrote {added} new rows" in save(f"out.{form}", "--update").err
        assert contents(f"out.{form}") == contents(f"whole.{form}")


def test_a_failed_update_leaves_the_file_and_the_next_one_goes_on(save, archive):
    archive.rows = BARS[:10]
    save("out.parquet")
    archive.rows, archive.cuts = BARS, [21] + [0] * 9
    assert (save("out.parquet", "--update").code, len(contents("out.parquet"))) == (3, 10)
    archive.cuts = []
    save("out.parquet", "--update")
    assert [row["close"] for row in contents("out.parquet")] == [row[4] for row in BARS]
    assert archive.requests[-1]["StartDateTime"] * 10**6 == BARS[29][0]


def test_update_keeps_rows_that_the_server_has_dropped_and_warns(save, archive):
    archive.rows = BARS[:10]
    save("out.parquet")
    archive.rows = BARS[20:]
    assert "a gap may follow" in save("out.parquet", "--update").err
    assert len(contents("out.parquet")) == 40


@pytest.mark.parametrize("form", FORMATS)
def test_update_refuses_another_series(dtc, save, archive, form):
    archive.rows = BARS
    save(f"out.{form}")
    before = Path(f"out.{form}").read_bytes()
    others = [
        save(f"out.{form}", "--update", *flags.split())
        for flags in ("--interval 5m", "--price-multiplier 2", "--adjusted")
    ]
    others += [
        dtc(archive, "history", "Y", "--out", f"out.{form}", "--update"),
        dtc("--demo", "history", "X", "--out", f"out.{form}", "--update"),
    ]
    assert [result.code for result in others] == [2] * 5
    assert Path(f"out.{form}").read_bytes() == before


def test_a_csv_without_its_sidecar_is_checked_against_the_server(save, archive):
    archive.rows = BARS[:10]
    save("out.csv")
    Path("out.csv.meta.json").unlink()
    archive.rows = [bar(60 * n, open=999) for n in range(50)]
    assert save("out.csv", "--update").code == 2
    archive.rows = BARS
    assert save("out.csv", "--update").code == 0


def lines(text):
    return text.splitlines(keepends=True)


READ_RIGHTLY = {
    "BOM and CRLF": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 and tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "decimal commas": lambda text: (
        text.replace(",", ";").replace(".25", ",25").replace(".5", ",5").encode()
    ),
    "quotes and empty rows": lambda text: (
        "".join('"' + line[:-1].replace(",", '","') + '"\n' for line in lines(text)) + ",,,\n\n"
    ).encode(),
}
REFUSED = {
    "not ISO 8601": lambda text: text.replace("2024-11-01T", "11/1/2024 ").replace(
        ":00.000000Z", ""
    ),
    "time order": lambda text: "".join(lines(text)[:1] + lines(text)[:0:-1]),
    "other values in open": lambda text: text.replace(".5,", ","),
    "other values in volume": lambda text: text.replace(",7,", ",NaN,", 1),
    "has 9 rows": lambda text: "".join(lines(text)[:3] + lines(text)[4:]),
    "header": lambda text: "My bars\n" + text,
    "rounded": lambda text: text.replace(",7,", ",1.23457E+11,"),
}


@pytest.mark.parametrize("name", [*READ_RIGHTLY, *REFUSED])
def test_a_csv_that_a_spreadsheet_saved_again(save, archive, name):
    archive.rows = BARS[:10]
    save("out.csv")
    archive.rows = BARS
    save("whole.csv")
    resaved = (
        READ_RIGHTLY[name](contents("out.csv"))
        if name in READ_RIGHTLY
        else REFUSED[name](contents("out.csv")).encode()
    )
    Path("out.csv").write_bytes(resaved)
    result = save("out.csv", "--update")
    if name in READ_RIGHTLY:
        assert (result.code, contents("out.csv")) == (0, contents("whole.csv"))
    else:
        assert (result.code, Path("out.csv").read_bytes()) == (1, resaved)
        assert name in result.err


@pytest.mark.parametrize("stop", ["SIGINT", SIGTERM])
def test_an_interrupt_keeps_what_came_and_a_second_run_is_kept_out(save, archive, stop):
    log = b"\x84\x00\xbd\x02" + b"halfway".ljust(128, b"\0")
    archive.reply(header(), *map(packed, BARS), log)
    process = start_process(
        "--port", archive.port, "history", "X", "--out", "out.parquet", "--timeout", "60"
    )
    wait_until(lambda: b"halfway" in process.stderr.readline())
    assert "another dtc" in save("out.parquet").err
    send_signal(process, stop)
    assert finish(process).code == 130
    assert [path.name for path in Path().iterdir()] == ["out.partial.parquet"]
    assert len(contents("out.partial.parquet")) == 50


@pytest.mark.clock("2026-11-18T15:20:02Z")  # early in a minute, so that the last bar stays forming
def test_a_terminal_gets_a_short_table_and_a_chart():
    with Terminal("--demo", "history", "--days", "2") as terminal:
        assert terminal.exit_code() == 0
    for shown in ("TIME (UTC)", "...", "█", "2,880 rows", "still forming"):
        assert shown in terminal.text
    assert not re.search(r" 5\d{3}(\.\d)? ", "".join(terminal.text.splitlines()[4:15]))
    assert b"rows  " in terminal.raw, "the progress bar"


def test_update_refuses_prices_on_another_scale_and_mentions_a_correction(save, archive):
    archive.rows = BARS[:10]
    save("out.parquet")
    archive.rows = [bar(60 * n, open=(n + 0.5) * 100) for n in range(20)]
    assert (save("out.parquet", "--update").code, len(contents("out.parquet"))) == (2, 10)
    archive.rows = [bar(60 * n, open=n + 0.75) for n in range(20)]
    assert "from 9.5 to 9.75" in save("out.parquet", "--update").err


def test_update_finishes_an_interrupted_force(save, archive):
    archive.rows = BARS
    save("out.parquet", "--start", "2024-11-01 00:30")
    archive.cuts = [5] + [0] * 4
    assert save("out.parquet", "--start", "2024-11-01", "--force").code == 3
    save("out.parquet", "--update")
    assert len(contents("out.parquet")) == 50


def test_a_tick_out_of_order_at_the_join_is_kept(save, archive):
    archive.rows, archive.cuts = (
        [tick(at, price=n) for n, at in enumerate([10, 12, 11, 12, 12, 13])],
        [3],
    )
    save("out.parquet", "--interval", "tick")
    assert [row["price"] for row in contents("out.parquet")] == list(range(6))


def test_a_csv_that_lost_its_end_is_fetched_again_or_left_alone(save, archive):
    archive.rows = BARS
    save("out.csv")
    whole = contents("out.csv")
    Path("out.csv").write_text("".join(lines(whole)[:5] + lines(whole)[9:-1]), "utf-8")
    newer = [bar(60 * n) for n in range(50, 100)]
    for archive.rows in (BARS[20:], BARS[:1] + BARS[20:], BARS[:1] + BARS[20:] + newer):
        assert save("out.csv", "--update").code == 1
    archive.rows = BARS
    assert (save("out.csv", "--update").code, contents("out.csv")) == (0, whole)


def test_a_csv_without_its_sidecar_shows_its_interval_by_its_rows(save, archive):
    archive.rows = BARS[::5]
    save("out.csv", "--interval", "5m")
    Path("out.csv.meta.json").unlink()
    assert [
        save("out.csv", "--update", "--interval", each).code for each in ("1m", "1h", "5m")
    ] == [2, 2, 0]
