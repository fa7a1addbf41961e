from pathlib import Path

import duckdb
import pytest

from dtccli.config.symbolfile import parse_symbols
from dtccli.errors import InvalidInput
from tests.support.archive import bar, header, reject, tick
from tests.support.results import finish, start_process, wait_until

TICKS = [tick(n // 2 * 20_000, price=n) for n in range(40)]  # over five days


def query(select, rest=""):
    return duckdb.sql(f"SELECT {select} FROM read_parquet('data/**/*.parquet') {rest}").fetchall()


def prices():
    return [price for (price,) in query("price", "ORDER BY price")]


@pytest.fixture
def save(dtc, archive):
    archive.rows = TICKS
    return lambda *words: dtc(archive, "history", *words, "--interval", "tick", "--out", "data/")


def test_duckdb_reads_it_as_it_is_and_odd_symbols_stay_inside(save, tmp_path):
    symbols = ["../x", "BTC/USD", "C:ES*", "CON", "ES 50%", "F.US."]
    assert save(*symbols).code == 0
    assert query("symbol, count(*)", "GROUP BY 1 ORDER BY 1") == [(name, 40) for name in symbols]
    assert query("count(*)", "WHERE date != make_timestamp(epoch_us(time))::DATE") == [(0,)]
    assert [path.name for path in tmp_path.iterdir()] == ["data"]
    assert not any(
        set(path.name) & set('<>:"|?*\\') or path.name.endswith(".") for path in tmp_path.rglob("*")
    )


def test_bars_go_by_year(dtc, archive):
    archive.rows = [bar(0), bar(86400 * 61)]
    dtc(archive, "history", "X", "--out", "data/")
    assert query("year", "ORDER BY time") == [(2024,), (2025,)]
    assert dtc(archive, "history", "Y", "--interval", "5m", "--out", "data").code == 2


def test_one_failing_symbol_does_not_stop_the_rest(save, archive):
    serve = archive.server.on[800]
    archive.server.on[800] = lambda client, request: (
        client.send(reject("Unknown")) if b"BAD" in request["raw"] else serve(client, request)
    )
    Path("list.txt").write_bytes("A\r\nBAD # typo\r\n\r\nB\r\n".encode("utf-16"))
    result = save("--symbols-from", "list.txt")
    assert (result.code, query("DISTINCT symbol", "ORDER BY 1")) == (5, [("A",), ("B",)])
    assert "1 of 3 symbols failed: BAD" in result.err


def test_a_cut_off_download_is_marked_and_update_finishes_it(save, archive):
    archive.cuts = [15] + [0] * 9
    assert (save("X").code, prices()) == (3, list(range(15)))
    assert len(list(Path("data").rglob("*.partial.parquet"))) == 1
    assert not list(Path("data").rglob("_SUCCESS"))
    archive.cuts = []
    assert save("X").code == 1
    assert (save("X", "--update").code, prices()) == (0, list(range(40)))
    assert not list(Path("data").rglob("*partial*"))
    assert Path("data/symbol=X/_SUCCESS").exists()


def test_update_completes_it_after_a_kill(save, archive, tmp_path):
    archive.cuts, archive.stalls = [25], True
    process = start_process(
        "--port",
        archive.port,
        "history",
        "X",
        "--interval",
        "tick",
        "--out",
        "data/",
        "--timeout",
        "60",
    )
    wait_until(lambda: len(list(Path("data").rglob("*.parquet"))) == 2)
    assert "another dtc" in save("X", "--update").err
    assert save("Y").code == 0
    process.kill()
    finish(process)
    assert all(
        path.suffix == ".parquet" or not path.stat().st_size
        for path in Path("data").rglob("*")
        if path.is_file()
    )
    assert save("X", "--update").code == 0
    assert prices() == sorted([*range(40)] * 2)
    assert [path.name for path in tmp_path.iterdir()] == ["data"]


def test_force_replaces_a_symbol_only_by_a_whole_one(save, archive):
    save("X")
    archive.rows, archive.cuts = TICKS[20:], [12] + [0] * 9
    assert (save("X", "--force").code, prices()) == (3, list(range(40)))
    archive.cuts = []
    assert (save("X", "--force").code, prices()) == (0, list(range(20, 40)))


def test_an_empty_symbol_can_be_read_and_updated(save, archive):
    serve = archive.server.on[800]
    archive.reply(header(empty=1))
    assert (save("X").code, save("X", "--update").code, prices()) == (0, 0, [])
    archive.server.on[800] = serve
    assert [save("X", "--update").code for _ in range(2)] == [0, 0]
    assert prices() == list(range(40))


@pytest.mark.parametrize("text", ["A\nB C\n", '"A",\n B C ,\n', "Name;Symbol\nfirst;A\nsecond;B C"])
def test_symbol_lists(text):
    assert parse_symbols(text, "f") == ["A", "B C"]


def test_an_ambiguous_symbol_list_is_refused():
    with pytest.raises(InvalidInput, match="line 1"):
        parse_symbols("ES,E-mini\n", "f")
