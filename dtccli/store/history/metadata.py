"""This module writes and reads what a history file says about itself.

A Parquet file holds that in its footer. A text file has it in a JSON file beside it, its sidecar.
"""

import json
import math
import os
import zlib
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple, get_args

import pyarrow as pa

from dtccli.config.zones import parse_zone
from dtccli.errors import FileError
from dtccli.model import replay
from dtccli.model.prices import format_number
from dtccli.model.rolls import Roll
from dtccli.model.series import Series, SeriesLayout
from dtccli.model.sessions import TradingHours
from dtccli.model.storedgaps import StoredGap
from dtccli.model.times import Interval, format_micros, parse_time, to_micros
from dtccli.store.tables import VERSION_KEY, Table, is_parquet, times_of

PLAIN_VERSION = "1"
RESEARCH_VERSION = "2"
"""A file has this version only if it needs it, which keeps older releases from extending it."""
REPLAY_KEY = "dtc.replay"
_DEMO_EDITION_KEY = "dtc.demo_edition"
_SAMPLED_BYTES = 1 << 16


class Label(NamedTuple):
    """A label says which series a file holds, and whether its download finished."""

    series: Series
    complete: bool

    def as_metadata(self) -> dict[str, str]:
        series = self.series
        replayed = replay.is_replay(series.server) if series.replayed is None else series.replayed
        metadata = {
            VERSION_KEY: PLAIN_VERSION,
            "dtc.symbol": series.symbol,
            "dtc.interval": str(series.interval),
            "dtc.start": "" if series.start is None else format_micros(series.start),
            "dtc.end": "" if series.end is None else format_micros(series.end),
            "dtc.days": str(series.days or ""),
            "dtc.adjusted": str(series.adjusted).lower(),
            "dtc.price_multiplier": format_number(series.price_multiplier),
            "dtc.tick_size": format_number(series.tick_size),
            "dtc.server": series.server,
            **replay.demo_metadata(series.is_demo),
            "dtc.complete": str(self.complete).lower(),
        }
        if series.is_demo:
            metadata[_DEMO_EDITION_KEY] = str(series.demo_edition)
        if replayed:
            metadata[REPLAY_KEY] = "true"
        return metadata | _research_keys(series)

    @classmethod
    def from_metadata(cls, metadata: dict[str, str], path: Path) -> "Label":
        version = metadata.get(VERSION_KEY)
        if version is None:
            raise FileError(
                f"{path} was not written by dtc, so its symbol and interval are unknown"
            )
        if version not in (PLAIN_VERSION, RESEARCH_VERSION):
            raise FileError(f"{path} has format version {version}, which needs a newer dtc")
        try:
            series = _with_research(_series(metadata), metadata)
            return cls(series, complete=metadata["dtc.complete"] == "true")
        except (KeyError, ValueError, TypeError, AttributeError, ArithmeticError) as error:
            raise FileError(f"the description of {path} is damaged: {error}") from None


def _research_keys(series: Series) -> dict[str, str]:
    """Return the keys of version 2, or nothing if the series needs none of them."""
    session = series.session
    built = series.interval.quota or series.roll_rule
    if not (session or built or series.layout != "plain" or series.gaps):
        return {}
    gaps = [
        gap._asdict() | {"start": format_micros(gap.start), "end": format_micros(gap.end)}
        for gap in series.gaps
    ]
    rolls = [roll._asdict() | {"time": format_micros(roll.time)} for roll in series.rolls]
    return {
        VERSION_KEY: RESEARCH_VERSION,
        "dtc.session": session.hours if session else "",
        "dtc.tz": session.zone if session else "",
        "dtc.layout": series.layout,
        "dtc.roll": series.roll_rule,
        "dtc.roll_adjustment": series.roll_adjustment,
        "dtc.rolls": json.dumps(rolls),
        "dtc.gaps": json.dumps(gaps),
    }


def _with_research(series: Series, metadata: dict[str, str]) -> Series:
    """Add to the series what the keys of version 2 say."""
    if metadata[VERSION_KEY] == PLAIN_VERSION:
        return series
    hours = metadata["dtc.session"]
    rolls = json.loads(metadata["dtc.rolls"])
    if metadata["dtc.layout"] not in get_args(SeriesLayout):
        raise ValueError("its layout is unknown")
    return series.changed(
        session=TradingHours.parse(hours, parse_zone(metadata["dtc.tz"])) if hours else None,
        layout=metadata["dtc.layout"],
        roll_rule=metadata["dtc.roll"],
        roll_adjustment=metadata["dtc.roll_adjustment"],
        rolls=tuple(Roll(**each | {"time": _micros(each["time"])}) for each in rolls),
        gaps=tuple(
            StoredGap(_micros(each["start"]), _micros(each["end"]), str(each["reason"]))
            for each in json.loads(metadata.get("dtc.gaps", "[]"))
        ),
    )


def _micros(text: str) -> int:
    return to_micros(parse_time(text))


def _series(metadata: dict[str, str]) -> Series:
    def moment(key: str) -> int | None:
        return _micros(metadata[key]) if metadata[key] else None

    def number(key: str) -> Decimal | None:
        return Decimal(metadata[key]) if metadata[key] else None

    return Series(
        symbol=metadata["dtc.symbol"],
        interval=Interval.parse(metadata["dtc.interval"], quotas=True),
        start=moment("dtc.start"),
        end=moment("dtc.end"),
        days=int(metadata["dtc.days"] or 0) or None,
        adjusted=metadata["dtc.adjusted"] == "true",
        price_multiplier=number("dtc.price_multiplier"),
        tick_size=number("dtc.tick_size"),
        server=metadata["dtc.server"],
        replayed=REPLAY_KEY in metadata,
        demo=metadata.get("dtc.demo") == "true",
        demo_edition=int(metadata.get(_DEMO_EDITION_KEY, replay.FIRST_DEMO_EDITION)),
    )


def sidecar_of(path: Path) -> Path:
    return path.with_name(path.name + ".meta.json")


def coming_sidecar_of(path: Path) -> Path:
    """Return where a new sidecar waits while its file is replaced, in case of a crash."""
    return path.with_name(f".{path.name}.meta.json.new")


def fingerprint(path: Path) -> str:
    """Return the size and a checksum of both ends, which tell which file a sidecar is for."""
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        start = file.read(_SAMPLED_BYTES)
        file.seek(max(size - _SAMPLED_BYTES, 0))
        return f"{size}:{zlib.crc32(start + file.read()):08x}"


class Tally:
    """A tally knows enough about a file's rows to notice that another program changed them."""

    def __init__(self, path: Path) -> None:
        self.rows = 0
        self.in_order = True
        self.first: int | None = None
        self.last: int | None = None
        self.sums: dict[str, float] = {}
        self._is_text = not is_parquet(path)

    def add(self, table: Table) -> None:
        if not table.num_rows:
            return
        times = times_of(table)
        follows = self.last is None or times[0] >= self.last
        self.in_order &= bool(follows and (times[1:] >= times[:-1]).all())
        if self.first is None:
            self.first = int(times[0])
        self.last = int(times[-1])
        self.rows += len(times)
        if self._is_text:
            import pyarrow.compute as pc

            for field in table.schema:
                if field.type in (pa.float64(), pa.int64()):
                    total = pc.sum(pc.abs(table[field.name])).as_py() or 0
                    self.sums[field.name] = self.sums.get(field.name, 0) + total

    def reaches_back_to(self, other: "Tally") -> bool:
        return other.first is None or (self.first is not None and self.first <= other.first)

    def differs_from(self, sidecar: dict[str, Any]) -> str:
        """Say how the rows differ from what the sidecar says, or return "".

        If the last rows are gone, there is nothing to compare with, and no difference is reported.
        """
        if not self.in_order and sidecar.get("in_order", True):
            return "is not in time order"
        if self.last is None or sidecar.get("last") != self.last:
            return ""
        if sidecar.get("rows") != self.rows:
            return (
                f"has {self.rows} rows up to {format_micros(self.last)}, not {sidecar.get('rows')}"
            )
        for name, total in self.sums.items():
            if not math.isclose(total, sidecar.get("sums", {}).get(name, total), rel_tol=1e-12):
                return f"holds other values in {name} than were written"
        return ""


def sidecar_text(label: Label, tally: Tally, written: Path) -> bytes:
    facts = {name: getattr(tally, name) for name in ("rows", "first", "last", "in_order", "sums")}
    facts["fingerprint"] = fingerprint(written)
    return json.dumps(label.as_metadata() | facts, indent=2).encode() + b"\n"
