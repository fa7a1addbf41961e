"""A listing to the file that `--out` names."""

from collections.abc import Sequence
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path
from typing import Any, get_args, get_type_hints

from dtccli.errors import FileError
from dtccli.files import publish
from dtccli.ui.formats import record_of, render

LISTING_VERSION = 1


def check_target(path: Path, *, force: bool) -> None:
    from dtccli.store.tables import format_of

    format_of(path)
    if path.exists() and not force:
        raise FileError(f"{path} exists. Add --force to replace it.")


def export(items: Sequence[Any], kind: type, path: Path, server: str) -> None:
    from dtccli.store.tables import format_of

    records, types = [record_of(item) for item in items], get_type_hints(kind)
    if (form := format_of(path)) != "parquet":
        publish(path, render(records, list(types), form).encode())
        return
    import pyarrow as pa
    import pyarrow.parquet as pq

    from dtccli.store.tables import TIME, VERSION_KEY

    arrow = {str: pa.string(), Decimal: pa.float64(), bool: pa.bool_(), int: pa.int64()}
    arrow |= {datetime: TIME, date: pa.date32()}
    fields = [(name, arrow[(get_args(hint) or [hint])[0]]) for name, hint in types.items()]
    schema = pa.schema(fields, {VERSION_KEY: str(LISTING_VERSION), "dtc.server": server})
    rows = [
        {k: float(v) if isinstance(v, Decimal) else v for k, v in row.items()} for row in records
    ]
    buffer = pa.BufferOutputStream()
    pq.write_table(pa.Table.from_pylist(rows, schema), buffer, compression="zstd")
    publish(path, buffer.getvalue().to_pybytes())
