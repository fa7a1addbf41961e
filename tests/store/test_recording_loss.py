"""Every row that reaches a recording is stored once or lies in a gap, whatever stops the run."""

import errno
import itertools
import os
import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from dtccli import files
from dtccli.errors import FileError
from dtccli.model.market import BookChange, Gap, Quote, Trade
from dtccli.model.times import from_micros, to_micros
from dtccli.store.recording import SCHEMAS, Recording

LIVE = Path("live")
MIDNIGHT = 1_730_505_600 * 10**6
SYMBOLS = ("ES", "NQ")
TABLES = {Trade: "trades", Quote: "quotes", BookChange: "depth", Gap: "gaps"}
# What comes between flushes, in seconds from midnight. Some rows are stamped before stored ones.
BATCHES = [
    [Quote("ES", -900, 1), BookChange("ES", -30), Quote("NQ", -29, 1), Trade("ES", -20)],
    [Quote("ES", -19, 2), Trade("ES", -10), Trade("NQ", -9), Trade("ES", 5), Quote("ES", 6, 3)],
    [Gap("NQ", -8, 7, "link"), Trade("ES", -500), BookChange("ES", 8), Trade("ES", 9)],
]


def timed(event):
    if isinstance(event, Gap):
        start, end = (from_micros(MIDNIGHT + at * 10**6) for at in (event.start, event.end))
        return Gap(event.symbol, start, end, event.reason)
    values = [event.bid] if isinstance(event, Quote) else []
    return type(event)(event.symbol, MIDNIGHT + event.micros * 10**6, *values)


def record(reached, after_each=lambda: None):
    """Run as `dtc record` does, which flushes once more after a failure."""
    with Recording(LIVE, dict.fromkeys(SYMBOLS, True), "here") as recording:
        try:
            for batch in BATCHES:
                for event in map(timed, batch):
                    recording.add(event)
                    reached.append(event)
                    after_each()
                recording.flush()
        finally:
            recording.flush()


def run_again(root):
    with Recording(root, dict.fromkeys(SYMBOLS, True), "here") as recording:
        recording.flush()  # before anything has come
        for symbol in SYMBOLS:
            recording.add(timed(Trade(symbol, 60)))
        recording.flush()
    assert list(root.glob(".*.unsaved")) == []


def stored(root, table, symbol):
    parts = root.glob(f"{table}/symbol={symbol}/*/*.parquet")
    return [row for part in parts for row in pq.ParquetFile(part).read().to_pylist()]


def unaccounted(root, reached):
    rows = {key: stored(root, *key) for key in itertools.product(SCHEMAS, SYMBOLS)}
    lost = []
    for event in reached:
        start, end = (event.start, event.end) if isinstance(event, Gap) else (event.time,) * 2
        copies = [row for row in rows[TABLES[type(event)], event.symbol] if row["time"] == start]
        assert len(copies) <= 1 or isinstance(event, Gap)
        gaps = rows["gaps", event.symbol]
        in_gap = any(gap["time"] <= start and end <= gap["until"] for gap in gaps)
        if not in_gap and (isinstance(event, Gap) or not copies):
            lost.append(event)
    return lost


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)


@pytest.mark.parametrize("failures", [1, 2, 1000], ids=["once", "a small part fits", "for good"])
def test_each_write_fails_in_turn(monkeypatch, failures):
    rename = files.rename
    for first in itertools.count():
        writes = itertools.count()

        def failing(source, path, writes=writes, first=first):
            if first <= next(writes) < first + failures:
                raise OSError(errno.ENOSPC, "full")
            rename(source, path)

        reached = []
        with monkeypatch.context() as patch:
            patch.setattr(files, "rename", failing)
            try:
                record(reached)
                break
            except FileError:
                pass
        if failures < 1000:
            assert unaccounted(LIVE, reached) == [], first
        run_again(LIVE)
        assert unaccounted(LIVE, reached) == [], first
        shutil.rmtree(LIVE)
    assert first > 10
    assert [row["reason"] for symbol in SYMBOLS for row in stored(LIVE, "gaps", symbol)] == ["link"]


def test_a_kill_anywhere(monkeypatch):
    """A copy of the folder is what a kill at that moment would leave."""
    reached = []
    kills = []
    rename = files.rename

    def kill():
        copy = shutil.copytree(LIVE, f"kill{len(kills)}", ignore=shutil.ignore_patterns("*.lock"))
        kills.append((Path(copy), list(reached)))

    def rename_then_kill(source, path):
        rename(source, path)
        kill()

    with monkeypatch.context() as patch:
        patch.setattr(files, "rename", rename_then_kill)
        record(reached, kill)
    assert len(kills) > 20
    for root, reached_by_then in kills:
        run_again(root)
        assert unaccounted(root, reached_by_then) == [], root


def test_without_its_mark_a_gap_starts_at_the_last_trade():
    with Recording(LIVE, {"ES": True}, "here") as recording:
        recording.add(timed(Trade("ES", 1)))
        recording.add(timed(Quote("ES", 2, 1)))
        recording.flush()
    run_again(LIVE)
    assert [to_micros(gap["time"]) for gap in stored(LIVE, "gaps", "ES")] == [MIDNIGHT + 10**6]
