"""This module reads the numbers and sides in a table's cells, as programs and people write them."""

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple, NoReturn, TypeAlias

import pyarrow as pa
import pyarrow.compute

Values: TypeAlias = Any
"""An Arrow column of any type."""
pc: Any = pyarrow.compute  # its stubs cannot follow a column whose type only the file knows

_MISSING = r"(?i)^(|nan|null|none|na|n/a|<na>|nat|-)$"
_NUMBER = r"(?i)^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)$"
_SPACES = "[ \xa0\u202f'\u2019]"
# Spreadsheets shorten big numbers to this, and the lost digits cannot be told from zeros.
_ROUNDED = r"E\+[1-9]\d$"
_ROUNDED_FROM = 1e10
_ABBREVIATED = r"^[\d.,]+ ?[kKMB]$"
_MAY_BE_THOUSANDS = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"
_AMOUNTS = ("volume", "size", "trades", "open_interest", "bid_volume", "ask_volume")
_SIDES = {
    **dict.fromkeys(("buy", "b", "buyer", "bought", "1"), "buy"),
    **dict.fromkeys(("sell", "s", "seller", "sold", "-1"), "sell"),
    **dict.fromkeys(("unknown", "n", "0"), None),
}


class BadCell(Exception):
    """A cell cannot be read. `index` counts the rows of its batch."""

    def __init__(self, column: str, index: int, complaint: str) -> None:
        super().__init__(complaint)
        self.column = column
        self.index = index


def strings_of(values: Values) -> Values:
    """Return values of any type as text. On Windows, Arrow cannot do that for times in a zone."""
    if pa.types.is_timestamp(values.type) and values.type.tz:
        moments = values.cast(pa.timestamp("us", values.type.tz), safe=False).to_pylist()
        return pa.array([each and each.isoformat(" ") for each in moments], pa.string())
    return values.cast(pa.string())


class Cells(NamedTuple):
    """These are one column's cells in a batch, under dtc's name for the column."""

    name: str
    values: Values

    @property
    def are_text(self) -> bool:
        return bool(self.values.type == pa.string())

    def as_text(self) -> "Cells":
        """Return the cells as trimmed text, with null for every way of saying "nothing"."""
        text = pc.utf8_trim(strings_of(self.values), ' \t\xa0"')
        return Cells(self.name, pc.if_else(pc.match_substring_regex(text, _MISSING), None, text))

    def matching(self, pattern: str) -> Values:
        return pc.match_substring_regex(self.values, pattern)

    def has(self, pattern: str) -> bool:
        return bool(pc.any(self.matching(pattern)).as_py())

    def refuse(self, bad: Values, complaint: str) -> None:
        """Raise for the first cell that the mask marks, if there is one."""
        index = pc.index(bad, True).as_py()
        if index >= 0:
            self.refuse_at(index, complaint)

    def refuse_at(self, index: int, complaint: str) -> NoReturn:
        text = strings_of(self.values.slice(index, 1))[0].as_py()
        shown = f"{text!r:.50}" if text else "an empty cell"
        raise BadCell(self.name, index, f"{shown} {complaint}")


def plain_values(column: Values) -> Values:
    """Return a column without the encodings that pandas and Polars choose."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if column.type in (pa.large_string(), pa.string_view(), pa.binary(), pa.null()):
        return column.cast(pa.string())
    return column


def read_sides(cells: Cells) -> Values:
    if cells.are_text and set(pc.unique(cells.values).to_pylist()) <= {"buy", "sell", None}:
        return cells.values
    text = cells.as_text()
    found = pc.index_in(pc.utf8_lower(text.values), pa.array(list(_SIDES)))
    text.refuse(
        pc.and_(found.is_null(), text.values.is_valid()),
        "is not buy or sell. To do without sides, give --columns side=",
    )
    return pc.take(pa.array(list(_SIDES.values())), found)


def as_counts(cells: Cells) -> Values:
    """Turn floats that are whole into integers."""
    is_whole = pc.equal(pc.floor(cells.values), cells.values)
    fits = pc.less(pc.abs(cells.values), float(2**63))
    cells.refuse(pc.invert(pc.and_(is_whole, fits)), "is not a whole number")
    return cells.values.cast(pa.int64(), safe=False)


class NumberReader:
    """This reads a file's numbers as floats. All of them must have the same decimal mark."""

    def __init__(self, delimiter: str) -> None:
        self._may_have_commas = delimiter == ";"
        self._mark: str | None = None

    def read(self, columns: Mapping[str, Cells]) -> dict[str, Values]:
        texts = [cells for cells in columns.values() if cells.are_text]
        numbers = {name: _floats(cells) for name, cells in columns.items() if not cells.are_text}
        numbers |= self._read_plain(texts) or self._read_styled(texts)
        return {name: _without_nan(values) for name, values in numbers.items()}

    def _read_plain(self, texts: list[Cells]) -> dict[str, Values]:
        """Read numbers as programs write them, which is fast. Return nothing for any others."""
        if self._mark == "," or (self._may_have_commas and self._mark is None):
            return {}
        with contextlib.suppress(pa.ArrowInvalid):
            numbers = {cells.name: cells.values.cast(pa.float64()) for cells in texts}
            for cells in texts:
                if (pc.max(pc.abs(numbers[cells.name])).as_py() or 0) >= _ROUNDED_FROM:
                    cells.refuse(cells.matching(_ROUNDED), "has been rounded")
            if self._mark is None and any(cells.has(r"\.") for cells in texts):
                self._mark = "."
            return numbers
        return {}

    def _read_styled(self, texts: list[Cells]) -> dict[str, Values]:
        texts = [_without_decoration(cells.as_text()) for cells in texts]
        self._mark = self._mark or _decimal_mark(texts)
        return {cells.name: _parse(cells, self._mark or ".") for cells in texts}


def _floats(cells: Cells) -> Values:
    kind = cells.values.type
    if kind == pa.float32() or pa.types.is_decimal(kind):
        # By way of text, 4000.51 stays that, and does not become 4000.510009765625.
        return cells.values.cast(pa.string()).cast(pa.float64())
    if not (pa.types.is_floating(kind) or pa.types.is_integer(kind)):
        raise BadCell(cells.name, 0, f"it holds {kind}, not numbers")
    return cells.values.cast(pa.float64(), safe=False)


def _without_nan(values: Values) -> Values:
    is_nan = pc.is_nan(values)
    return pc.if_else(is_nan, None, values) if pc.any(is_nan).as_py() else values


def _without_decoration(cells: Cells) -> Cells:
    """Drop a currency sign and spaces between thousands, and make a typeset minus plain."""
    text = pc.replace_substring(cells.values, "\u2212", "-")
    text = pc.replace_substring_regex(text, r"^(-?)[$€£¥] ?| ?[$€£¥]$", r"\1")
    is_spaced = pc.match_substring_regex(text, rf"^-?\d{{1,3}}({_SPACES}\d{{3}})+([.,]\d+)?$")
    closed_up = pc.replace_substring_regex(text, _SPACES, "")
    return Cells(cells.name, pc.if_else(is_spaced, closed_up, text))


def _decimal_mark(texts: list[Cells]) -> str | None:
    """Return the decimal mark that most of the numbers prove, or None if they have no mark."""
    proofs = {mark: sum(_count_proofs(cells, mark) for cells in texts) for mark in ".,"}
    if any(proofs.values()):
        return max(proofs, key=lambda mark: proofs[mark])
    for cells in texts:
        # Prices with three decimals are common, but such amounts are not.
        if cells.has(",") or cells.name in _AMOUNTS:
            cells.refuse(
                cells.matching(_MAY_BE_THOUSANDS),
                "could have decimals or thousands, and no other number tells which. "
                "Save the file with decimal points and no thousands separators",
            )
    return "." if any(cells.has(r"\.") for cells in texts) else None


def _count_proofs(cells: Cells, mark: str) -> int:
    """Count the numbers that make sense only with this decimal mark."""
    other = "," if mark == "." else "."
    has_decimals = cells.matching(rf"^[-+]?[\d{other}]*[{mark}]\d+([eE][-+]?\d+)?$")
    has_millions = cells.matching(rf"^[-+]?\d{{1,3}}([{other}]\d{{3}}){{2,}}$")
    is_sure = pc.and_not(pc.or_(has_decimals, has_millions), cells.matching(_MAY_BE_THOUSANDS))
    return int(pc.sum(is_sure).as_py() or 0)


def _parse(cells: Cells, mark: str) -> Values:
    other = "," if mark == "." else "."
    is_grouped = cells.matching(rf"^[-+]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d+)?$")
    text = pc.if_else(is_grouped, pc.replace_substring(cells.values, other, ""), cells.values)
    marks = "a point, where other numbers have commas"
    if mark == ".":
        marks = "a comma, where other numbers have points"
    cells.refuse(pc.match_substring_regex(text, rf"^[-+]?\d*[{other}]\d+$"), f"has {marks}")
    text = pc.replace_substring(text, mark, ".")
    if cells.name in _AMOUNTS:
        advice = f"To do without this column, give --columns {cells.name}="
        cells.refuse(cells.matching(_ABBREVIATED), f"has been rounded. {advice}")
    cells.refuse(pc.invert(pc.match_substring_regex(text, _NUMBER)), "is not a number")
    cells.refuse(cells.matching(_ROUNDED), "has been rounded")
    return text.cast(pa.float64())
