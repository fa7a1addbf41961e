"""Finds the frames in a piece of a binary stream, and reads a field of them all as one column."""

from collections.abc import Callable, Collection, Iterator
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dtccli.protocol.binary import HEADER, layout_of
from dtccli.protocol.fields import Message, field_named, type_of
from dtccli.protocol.registry import MESSAGE_TYPES

_Column = NDArray[Any]
_Kinds = tuple[type[Message], ...]
_POSSIBLE_TYPES = 1 << 16
_PADDING = bytes(128)  # so that a field which a short frame lacks still lies within the buffer


def frame_edges(buffer: bytes) -> list[int]:
    """Return where each whole frame starts, and where the last one ends.

    It stops before a frame whose Size is impossible, which the ordinary decoder reports.
    """
    # This runs once for each frame, so Size is read without a call, and the end is checked once.
    header_size = HEADER.size
    last_header = len(buffer) - header_size
    edges = [0]
    at = 0
    while at <= last_header:
        size = buffer[at] + 256 * buffer[at + 1]
        if size < header_size:
            break
        at += size
        edges.append(at)
    if at > len(buffer):
        edges.pop()
    return edges


def unaligned(buffer: bytes, form: str) -> _Column:
    """View the buffer so that item `n` is the number that starts at byte `n`."""
    return np.ndarray((len(buffer) - 8,), form, buffer, strides=(1,))


class FrameIndex:
    """Says where some frames lie in a buffer. It has a row for each, and they may be of any types.

    `start` is a frame's place in the buffer, and so also gives the order of arrival.
    """

    def __init__(self, buffer: bytes, start: _Column, size: _Column, number: _Column) -> None:
        self.start = start
        self._buffer = buffer
        self._size = size
        self._number = number

    @classmethod
    def of(cls, data: bytes) -> "FrameIndex":
        """Index the whole frames at the start of the data."""
        edges = np.array(frame_edges(data), np.int64)
        buffer = data + _PADDING
        start = edges[:-1]
        number = unaligned(buffer, "<u2")[start + 2]  # Type follows the two bytes of Size
        return cls(buffer, start, np.diff(edges), number)

    def __len__(self) -> int:
        return len(self.start)

    def take(self, which: slice | _Column) -> "FrameIndex":
        """Return the rows that a slice, a mask or an array of row numbers selects."""
        return FrameIndex(self._buffer, self.start[which], self._size[which], self._number[which])

    def preceded_by(self, data: bytes) -> "FrameIndex":
        """Return an index of the frames in `data`, and then of these."""
        earlier = FrameIndex.of(data)
        return FrameIndex(
            data + self._buffer,
            np.concatenate([earlier.start, self.start + len(data)]),
            np.concatenate([earlier._size, self._size]),
            np.concatenate([earlier._number, self._number]),
        )

    def is_any_of(self, kinds: _Kinds) -> _Column:
        """Return a mask of the frames of these kinds."""
        mask: _Column = _mask_by_type(kinds)[self._number]
        return mask

    def stretches(self, kinds: _Kinds, shortest: int) -> Iterator[slice]:
        """Yield the rows of each long stretch that has only these kinds and undeclared types."""
        is_declared = self.is_any_of(tuple(MESSAGE_TYPES.values()))
        others = np.flatnonzero(is_declared & ~self.is_any_of(kinds))
        firsts = np.append(0, others + 1)
        ends = np.append(others, len(self))
        is_long = ends - firsts >= shortest
        return map(slice, firsts[is_long].tolist(), ends[is_long].tolist())

    @property
    def span(self) -> slice:
        """The bytes from the start of the first frame to the end of the last."""
        return slice(int(self.start[0]), int(self.start[-1] + self._size[-1]))

    def raw(self) -> bytes:
        """Return the bytes of these frames, which must be neighbours."""
        return self._buffer[self.span]

    def messages(self) -> list[Message]:
        """Decode these frames one by one. Their types must be declared."""
        rows = zip(self.start.tolist(), self._size.tolist(), self._number.tolist(), strict=True)
        return [
            layout_of(MESSAGE_TYPES[number]).decode(self._buffer[start : start + size])
            for start, size, number in rows
        ]

    def column(
        self, name: str, dtype: DTypeLike, convert: Callable[[_Column], _Column] = np.asarray
    ) -> _Column:
        """Read one field of every frame, with 0 where a frame's kind has no such field.

        `convert` is given each kind's values in the type that they have on the wire.
        """
        column = np.zeros(len(self), dtype)
        for kind, rows, start, size in self._by_kind:
            if name in kind.__struct_fields__:
                column[rows] = convert(self._field(kind, name, start, size))
        return column

    def _field(self, kind: type[Message], name: str, start: _Column, size: _Column) -> _Column:
        field = field_named(kind, name)
        offset = layout_of(kind).offsets[name]
        values: _Column = unaligned(self._buffer, "<" + field.code)[start + offset]
        values[size < offset + values.itemsize] = field.default  # an older server's frame is short
        return values

    @cached_property
    def _by_kind(self) -> list[tuple[type[Message], _Column, _Column, _Column]]:
        """Each kind that is present, with the row numbers, starts and sizes of its frames."""
        groups = []
        for number in np.flatnonzero(np.bincount(self._number)).tolist():
            rows = np.flatnonzero(self._number == number)
            groups.append((MESSAGE_TYPES[number], rows, self.start[rows], self._size[rows]))
        return groups


@cache
def _mask_by_type(kinds: Collection[type[Message]]) -> _Column:
    mask = np.zeros(_POSSIBLE_TYPES, bool)
    mask[[type_of(kind) for kind in kinds]] = True
    return mask
