"""Every option and setting that names a file treats it alike."""

import os
import stat
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dtccli
from dtccli import files
from tests.support.archive import bar

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX modes or pipes")
WRITERS = ["check", "accounts", "symbols exchanges", "history ESZ4 --interval 1h --days 1"]


@pytest.fixture
def home(isolated, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(isolated))
    return isolated


@pytest.fixture
def save(dtc, archive):
    archive.rows = [bar(60 * n) for n in range(5)]
    return lambda out, *flags: dtc(archive, "history", "X", "--out", out, *flags)


@pytest.fixture
def held(monkeypatch):
    """The names that cannot be replaced, as on Windows while Excel has them open."""
    names, replace = set(), os.replace

    def refusing(source, target):
        if Path(target).name in names:
            raise PermissionError
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)
    return names


@pytest.mark.parametrize("line", WRITERS)
def test_an_output_expands_the_tilde_and_makes_its_folder(dtc, sim, home, line):
    assert dtc(sim, *line.split(), "--out", "~/new/er/x.csv").code == 0
    assert (home / "new/er/x.csv").stat().st_size


def test_an_input_expands_the_tilde(dtc, secure, archive, home):
    Path("ca.pem").rename(home / "ca.pem")
    (home / "list").write_bytes(b"X")
    (home / "beat").write_bytes(b'{"Type":3}')
    assert dtc(secure(), "logon", "--ca-file", "~/ca.pem").code == 0
    assert dtc(archive, "history", "--symbols-from", "~/list").code == 0
    assert dtc("wire", "encode", "~/beat").code == 0
    assert "needs --cert" in dtc("sim", "--port", "0", "--key", "~/ca.pem").err


def test_a_tilde_that_names_no_user_is_part_of_the_name(dtc, sim):
    assert dtc(sim, "accounts", "--out", "~$x.csv").code == 0
    assert Path("~$x.csv").exists()


@pytest.mark.parametrize("out", ['My Data"', 'My Data" --force'])
def test_a_closing_quote_that_a_backslash_swallowed(dtc, save, sim, out):
    results = [save(out), dtc(sim, "accounts", "--out", out)]
    results += [dtc(sim, "record", "ESZ4", "--out", out, "--duration", "1")]
    assert [(each.code, '"My Data/"' in each.err) for each in results] == [(2, True)] * 3
    assert dtc(sim, "check", "--out", out).code == 3
    assert not list(Path().iterdir())


@pytest.mark.parametrize("line", WRITERS)
def test_the_null_device(dtc, sim, held, line):
    held.add(Path(os.devnull).name)  # so that no fault of ours can replace the real one
    assert dtc(sim, *line.split(), "--out", os.devnull).code == 0
    assert not list(Path().iterdir())


def through_a_pipe(name, write):
    os.mkfifo(name)
    with open(name, "r+b", buffering=0) as keeper, open(name, "rb") as reader:
        with ThreadPoolExecutor(1) as thread:
            reading = thread.submit(reader.read)
            try:
                code = write().code
            finally:
                keeper.close()
        assert [(path.name, path.is_fifo()) for path in Path().iterdir()] == [(name, True)]
        return code, reading.result()


@posix
@pytest.mark.parametrize(
    ("line", "start"),
    list(zip(WRITERS, [b"DTC OK", b"account", b"exchange", b"time,"], strict=True)),
)
def test_a_pipe_is_written_to(dtc, sim, line, start):
    code, data = through_a_pipe("pipe", lambda: dtc(sim, *line.split(), "--out", "pipe"))
    assert (code, data[: len(start)]) == (0, start)


@posix
def test_parquet_in_a_pipe_is_readable_only_if_whole(save, archive):
    code, data = through_a_pipe("p.parquet", lambda: save("p.parquet"))
    assert (code, pq.read_table(pa.BufferReader(data)).num_rows) == (0, 5)
    assert save("p.parquet", "--update").code == 2
    Path("p.parquet").unlink()
    archive.cuts = [3] + [0] * 9
    code, data = through_a_pipe("p.parquet", lambda: save("p.parquet"))
    assert code == 3
    with pytest.raises(pa.ArrowInvalid):
        pq.read_table(pa.BufferReader(data))


@posix
def test_a_descriptor_that_leads_to_a_log_does_not_replace_it(dtc, sim):
    Path("log").write_bytes(b"earlier\n")
    with open("log", "ab") as log:
        assert dtc(sim, "check", "--out", f"/dev/fd/{log.fileno()}").code == 0
    assert Path("log").read_bytes().startswith(b"earlier\nDTC OK")


@posix
def test_a_check_does_not_wait_for_a_reader(dtc, sim):
    os.mkfifo("pipe")
    result = dtc(sim, "check", "--out", "pipe")
    assert (result.code, "nothing is reading" in result.out) == (3, True)


def test_a_folder_is_no_file(dtc, sim):
    result = dtc(sim, "check", "--out", "/")
    assert (result.code, "is a folder" in result.out) == (3, True)


@posix
@pytest.mark.parametrize("out", ["b.csv", "b.parquet", "data/"])
@pytest.mark.parametrize("flag", ["--force", "--update"])
def test_the_mode_is_kept(save, out, flag):
    save(out)
    modes = {path: 0o750 if path.is_dir() else 0o600 for path in Path().rglob("*")}
    for path, mode in modes.items():
        path.chmod(mode)
    assert save(out, flag).code == 0
    modes.pop(Path("data/symbol=X/_SUCCESS"), None)
    assert {path: stat.S_IMODE(path.stat().st_mode) for path in modes} == modes


@posix
def test_the_folder_is_synced_after_the_rename(monkeypatch):
    synced = []

    def note(number):
        synced.append((stat.S_ISDIR(os.fstat(number).st_mode), Path("x").exists()))

    monkeypatch.setattr(os, "fsync", note)
    files.publish(Path("x"), b"data")
    assert synced == [(False, False), (True, True)]


def test_a_held_file_is_noticed_before_the_download(save, archive, held):
    Path("b.csv").write_bytes(b"precious")
    held.add("b.csv")
    result = save("b.csv", "--force")
    assert (result.code, archive.requests, "open in another" in result.err) == (1, [], True)


@pytest.mark.skipif(sys.platform != "win32", reason="only Windows holds an open file")
def test_a_file_that_is_really_open(save, archive):
    Path("b.csv").write_bytes(b"precious")
    with open("b.csv", "rb"):
        assert (save("b.csv", "--force").code, archive.requests) == (1, [])
    assert save("b.csv", "--force").code == 0


def test_a_file_taken_during_the_download_costs_no_rows(save, archive, held):
    save("b.csv")
    before = [Path(name).read_bytes() for name in ("b.csv", "b.csv.meta.json")]
    Path("b.new.csv").write_bytes(b"precious")
    archive.rows, serve = [bar(60 * n) for n in range(9)], archive.server.on[800]
    archive.server.on[800] = lambda *both: (held.add("b.csv"), serve(*both))
    result = save("b.csv", "--force")
    assert (result.code, "9 rows are kept in b.new1.csv" in result.err) == (1, True)
    assert [Path(name).read_bytes() for name in ("b.csv", "b.csv.meta.json")] == before
    assert Path("b.new1.csv").read_bytes().count(b"\n") == 10
    assert save("b.new1.csv", "--update").code == 0


def test_the_api_too(sim, home):
    with dtccli.connect(port=sim.port) as client:
        client.save_history("ESZ4", "1h", "~/new/b.csv", days=1)
    assert (home / "new/b.csv").exists()
