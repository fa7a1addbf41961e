"""The JSON file beside a text file, which has nowhere to describe itself."""

import json
import math
from pathlib import Path
from typing import Any

import pyarrow as pa

from dtccli.config.files import write_atomically
from dtccli.model.times import format_micros
from dtccli.store.label import Label
from dtccli.store.schemas import Table, times_of
from dtccli.store.writers import format_of


def sidecar_of(path: Path) -> Path:
    return path.with_name(path.name + ".meta.json")


class Tally:
    """Enough about a file's rows to notice that another program has changed them."""

    def __init__(self, path: Path) -> None:
        self.rows, self.in_order = 0, True
        self.first: int | None = None
        self.last: int | None = None
        self.sums: dict[str, float] = {}
        self._is_text = format_of(path) != "parquet"

    def add(self, table: Table) -> None:
        if not table.num_rows:
            return
        times = times_of(table)
        follows = self.last is None or times[0] >= self.last
        self.in_order &= bool(follows and (times[1:] >= times[:-1]).all())
        self.first = int(times[0]) if self.first is None else self.first
        self.rows, self.last = self.rows + len(times), int(times[-1])
        if self._is_text:
            import pyarrow.compute as pc

            for field in table.schema:
                if field.type in (pa.float64(), pa.int64()):
                    total = pc.sum(pc.abs(table[field.name])).as_py() or 0
                    self.sums[field.name] = self.sums.get(field.name, 0) + total

    def reaches_back_to(self, other: "Tally") -> bool:
        return other.first is None or (self.first is not None and self.first <= other.first)

    def differs_from(self, sidecar: dict[str, Any]) -> str:
        """How, if it can be told: with its last rows gone, there is nothing to compare with."""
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


def write_sidecar(path: Path, label: Label, tally: Tally) -> None:
    facts = {name: getattr(tally, name) for name in ("rows", "last", "in_order", "sums")}
    text = json.dumps(label.as_metadata() | facts, indent=2) + "\n"
    write_atomically(sidecar_of(path), text.encode())
