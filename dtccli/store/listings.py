"""This module turns records into an Arrow table, whose columns are typed even with no rows."""

from collections.abc import Iterable, Mapping
from datetime import date, datetime
from decimal import Decimal
from typing import get_origin, get_type_hints

import msgspec
import pyarrow as pa

from dtccli.model.arguments import wrong_type
from dtccli.model.market import Depth
from dtccli.model.orders import column_types
from dtccli.store.tables import TIME

_ARROW: Mapping[object, pa.DataType] = {
    str: pa.string(),
    bool: pa.bool_(),
    int: pa.int64(),
    float: pa.float64(),
    Decimal: pa.float64(),
    datetime: TIME,
    date: pa.date32(),
}


def to_table(records: Iterable[object], kind: type | None = None) -> pa.Table:
    """Return records of one kind, such as a listing of orders, as a `pyarrow.Table`.

    Decimals become float64, and a `Depth` gives a row for each level. `kind` is the class whose
    columns an empty table gets; a listing knows its own. Raises TypeError if the records are of
    several kinds, or are not dtccli's.
    """
    if not isinstance(records, Iterable) or isinstance(records, str | Mapping):
        raise wrong_type("records", "a list of records", records)
    items = list(records)
    kind = _kind_of(items) or kind or getattr(records, "kind", None)
    if kind is None:
        return pa.table({})
    if not issubclass(kind, msgspec.Struct) or _is_nested(kind):
        raise wrong_type("each record", "one of dtccli's, such as an Order", items[0])
    rows = [_with_floats(row) for item in items for row in _rows(item)]
    fields = [(name, _ARROW[each]) for name, each in column_types(kind).items()]
    return pa.Table.from_pylist(rows, pa.schema(fields))


def _kind_of(items: list[object]) -> type | None:
    """Return the one class of all the items, or None if there are no items."""
    kinds = {type(item) for item in items}
    if len(kinds) > 1:
        names = ", ".join(sorted(each.__name__ for each in kinds))
        raise TypeError(f"a table holds one kind of record, and these are {names}")
    return kinds.pop() if kinds else None


def _with_floats(row: Mapping[str, object]) -> dict[str, object]:
    return {key: float(item) if isinstance(item, Decimal) else item for key, item in row.items()}


def _is_nested(kind: type) -> bool:
    return any(get_origin(hint) is dict for hint in get_type_hints(kind).values())


def _rows(item: object) -> Iterable[Mapping[str, object]]:
    if isinstance(item, Depth):
        return item.rows()
    assert isinstance(item, msgspec.Struct)
    return [item.as_record() if hasattr(item, "as_record") else msgspec.structs.asdict(item)]
