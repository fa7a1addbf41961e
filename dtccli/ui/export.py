"""A listing to the file that `--out` names."""

from collections.abc import Sequence
from pathlib import Path

from dtccli.errors import FileError
from dtccli.files import check_replaceable, is_stream, publish, refuse_folder
from dtccli.model import replay
from dtccli.model.orders import column_types
from dtccli.store.listings import to_table
from dtccli.store.tables import VERSION_KEY, format_of
from dtccli.ui.formats import record_of, render

LISTING_VERSION = 1


def check_target(path: Path, *, force: bool) -> None:
    refuse_folder(path)
    format_of(path)
    if is_stream(path):
        return
    if path.exists() and not force:
        raise FileError(f"{path} exists. Add --force to replace it.")
    check_replaceable(path)


def export(items: Sequence[object], kind: type, path: Path, server: str) -> None:
    if (form := format_of(path)) != "parquet":
        publish(path, render(list(map(record_of, items)), list(column_types(kind)), form).encode())
        return
    import pyarrow as pa
    import pyarrow.parquet as pq

    label = {VERSION_KEY: str(LISTING_VERSION), "dtc.server": server}
    label |= replay.metadata(server)
    buffer = pa.BufferOutputStream()
    pq.write_table(to_table(items, kind).replace_schema_metadata(label), buffer, compression="zstd")
    publish(path, buffer.getvalue().to_pybytes())
