"""A full disk, an unwritable folder, a closed pipe and kill -9."""

from pathlib import Path

import pyarrow.parquet as pq
import pytest

from tests.support.archive import bar
from tests.support.broker import sent
from tests.support.clock import MIDDAY
from tests.support.results import finish, start_process, wait_until
from tests.support.system import unwritable

DAYS = ["history", "ESZ4", "--start", "2024-11-01", "--days", "20"]


def on_a_full_disk(*arguments, room=20_000):
    """A limit on file size makes writes fail midway, as a full disk does."""
    resource = pytest.importorskip("resource", reason="Windows cannot limit the size of files")
    limit = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))  # noqa: E731
    return finish(start_process(*arguments, preexec_fn=limit))


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize("out", ["bars.parquet", "bars.csv", "data/"])
@pytest.mark.parametrize("mode", ["--force", "--update"])
def test_a_full_disk_leaves_what_was_there(dtc, sim, out, mode):
    dtc(sim, *DAYS[:4], "--end", "2024-11-01 00:10", "--out", out)
    before = files()
    result = on_a_full_disk("--port", sim.port, *DAYS, "--out", out, mode)
    assert (result.code, files()) == (1, before)
    assert "cannot write" in result.err


@pytest.mark.clock(MIDDAY)
def test_a_full_disk_stops_an_order_but_not_a_cancel(dtc, sim, broker):
    assert (
        on_a_full_disk("--port", broker.port, "buy", "1", "ESZ4", "--market", "-y", room=0).code
        == 1
    )
    assert sent(broker) == []
    dtc(sim, "buy", "1", "ESZ4", "--limit", "5000", "-y")
    assert on_a_full_disk("--port", sim.port, "cancel", "--all", room=0).code == 0


def test_a_full_disk_ends_a_recording_with_an_error(sim):
    assert on_a_full_disk("--port", sim.port, "record", "ESZ4", "--out", "live", room=0).code == 1
    assert [path.suffix for path in Path().rglob("*") if path.is_file()] == [".unsaved"]


@pytest.mark.parametrize(
    "line",
    [
        "history ESZ4 --out {}/a.csv",
        "history ESZ4 --out {}/d/",
        "record ESZ4 --out {}/d",
        "accounts --out {}/a.csv",
    ],
)
def test_a_folder_that_cannot_be_written(dtc, sim, line):
    Path("blocked").touch()  # a file in its place stops even root
    result = dtc(sim, *line.format("blocked").split())
    assert result.code == 1
    assert "cannot write" in result.err


@pytest.mark.parametrize("line", [" ".join(DAYS), "tape ESZ4", "depth ESZ4 --format csv"])
def test_a_closed_pipe(sim, line):
    with start_process("--port", sim.port, *line.split()) as process:
        process.stdout.readline()
        process.stdout.close()
        assert process.wait(60) == 0
        assert b"rror" not in process.stderr.read()


def test_stdout_on_a_full_disk(sim):
    with unwritable() as full:
        assert finish(start_process("--port", sim.port, *DAYS, stdout=full)).code == 1


def test_a_killed_download_leaves_no_file_and_no_lock_in_the_way(dtc, archive):
    archive.rows, archive.cuts, archive.stalls = [bar(60 * n) for n in range(9)], [5], True
    line = ["history", "X", "--out", "bars.parquet", "--timeout", "60"]
    process = start_process("--port", archive.port, *line)
    wait_until(lambda: archive.requests)
    process.kill()
    finish(process)
    assert not list(Path().glob("[!.]*"))
    assert dtc(archive, *line).code == 0
    assert (pq.read_table("bars.parquet").num_rows, list(files())) == (9, [Path("bars.parquet")])
