"""Writing a listing to the file that `--out` names."""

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
    """Refuse a path that cannot take a listing, before the server is asked for one."""
    refuse_folder(path)
    format_of(path)
    check_may_write(path, force=force)


def check_may_write(path: Path, *, force: bool) -> None:
    """Refuse a file that exists, unless `force` is given and the file can be replaced."""
    if is_stream(path):
        return
    if path.exists() and not force:
        raise FileError(f"{path} exists. Add --force to replace it.")
    check_replaceable(path)


def export(items: Sequence[object], kind: type, path: Path, server: str) -> None:
    """Write items of the class `kind` in the format that the path's ending names."""
    form = format_of(path)
    if form == "parquet":
        publish(path, _as_parquet(items, kind, server))
    else:
        records = [record_of(item) for item in items]
        publish(path, render(records, list(column_types(kind)), form).encode())


def _as_parquet(items: Sequence[object], kind: type, server: str) -> bytes:
    import pyarrow as pa
    import pyarrow.parquet as pq

    metadata = {VERSION_KEY: str(LISTING_VERSION), "dtc.server": server}
    metadata |= replay.metadata(server)
    table = to_table(items, kind).replace_schema_metadata(metadata)
    buffer = pa.BufferOutputStream()
    pq.write_table(table, buffer, compression="zstd", write_page_checksum=True)
    return bytes(buffer.getvalue())
