"""Small stored series, and a replay whose time the test moves."""

from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from dtccli.model.series import Series
from dtccli.model.times import SECOND, Interval, parse_time, to_micros
from dtccli.sim.replay.player import LEAD_IN, open_replay
from dtccli.sim.server import Simulator
from dtccli.sim.session import Options
from dtccli.store.history.metadata import Label
from dtccli.store.history.schemas import schema_for

OPEN = to_micros(parse_time("2024-11-01 13:30"))


def at(seconds):
    return OPEN + round(seconds * SECOND)


def write_history(rows, symbol="ESZ4", interval="tick", group=None, **series):
    """Each row is seconds from the open, and then the first columns of the table."""
    described = Series(symbol, Interval.parse(interval), server="broker:11099", **series)
    schema = schema_for(described.interval)
    named = [dict(zip(schema.names, (at(row[0]), *row[1:]), strict=False)) for row in rows]
    label = Label(described, True).as_metadata()
    path = Path(f"{symbol}-{interval}.parquet")
    pq.write_table(pa.Table.from_pylist(named, schema.with_metadata(label)), path, group)
    return path


class Played(Simulator):
    def __init__(self, *paths, quirks=(), **options):
        self.said, self._wall = [], 0.0
        self.replay = open_replay(paths, self.said.append, timer=lambda: self._wall, **options)
        super().__init__(Options(source=self.replay, quirks=quirks))

    def wait_for(self, seconds):
        """Let that much time pass on the wall, a second at a time."""
        for step in [*[1] * int(seconds), seconds % 1]:
            self.call(lambda step=step: self._pass(step))

    def _pass(self, seconds):
        self._wall += seconds
        self.services.step()

    def begin(self):
        """Just past the first instant."""
        self.call(self.replay.ensure_started)
        self.wait_for(LEAD_IN + 0.001)
