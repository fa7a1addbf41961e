"""Inflating zlib as its bytes come, in pieces of bounded size."""

from collections.abc import Iterator
from importlib import import_module
from typing import Protocol

from dtccli.errors import ProtocolError

try:
    zlib = import_module("isal.isal_zlib")
except ImportError:  # no wheel for this processor
    zlib = import_module("zlib")

PIECE = 1 << 20
_HEADER_SIZE = 2


class _Decompressor(Protocol):
    """What zlib's and isal's decompressors share."""

    eof: bool
    unused_data: bytes
    unconsumed_tail: bytes

    def decompress(self, data: bytes, max_length: int, /) -> bytes: ...


class Inflater:
    """Inflates zlib streams that come back to back, flushed or not.

    Plain messages may follow the last stream, and are passed through.
    """

    def __init__(self) -> None:
        self._stream: _Decompressor = zlib.decompressobj()
        self._undecided = b""
        """What has come after a stream, while it is too little to tell whether another begins."""
        self._plain = False

    def feed(self, data: bytes) -> Iterator[bytes]:
        """Yield the plain bytes that this data completes."""
        data = self._undecided + data
        self._undecided = b""
        while not self._plain:
            if self._stream.eof:
                if len(data) < _HEADER_SIZE:
                    self._undecided = data
                    return
                self._plain = not _starts_stream(data)
                self._stream = zlib.decompressobj()
                continue
            try:
                piece = self._stream.decompress(data, PIECE)
            except zlib.error as error:
                raise ProtocolError(f"the compressed data is corrupt: {error}") from None
            data = self._stream.unused_data if self._stream.eof else self._stream.unconsumed_tail
            if piece:
                yield piece
            elif not data and not self._stream.eof:
                return
        yield data


def _starts_stream(data: bytes) -> bool:
    """Tell whether the data begins with a zlib header, as RFC 1950 defines it."""
    is_deflate = data[0] & 0x8F == 0x08  # method 8, with a window of at most 32 KiB
    has_valid_check = int.from_bytes(data[:_HEADER_SIZE]) % 31 == 0
    return is_deflate and has_valid_check
