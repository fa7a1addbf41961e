"""Encodes and decodes DTC text, which is 8-bit and in no declared character set."""

from dtccli.errors import InvalidInput

# Windows-1252 leaves five bytes undefined; those keep their Latin-1 meaning.
_WINDOWS_1252 = {byte: bytes([byte]).decode("cp1252", "ignore") or byte for byte in range(128, 160)}


def decode_text(raw: bytes) -> str:
    """Read up to the first NUL as UTF-8, or else as Windows-1252. Never fails."""
    raw = raw.partition(b"\0")[0]
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("latin-1").translate(_WINDOWS_1252)


def encode_text(name: str, text: str, room: int = 0) -> bytes:
    """Encode a field's text; `room` counts the NUL. Errors never quote it: it may be a password."""
    try:
        raw = text.encode("utf-8")
    except UnicodeEncodeError:
        raise InvalidInput(f"{name} is not valid text") from None
    if b"\0" in raw:
        raise InvalidInput(f"{name} cannot hold a NUL character")
    if room and len(raw) >= room:
        raise InvalidInput(f"{name} is too long: {len(raw)} bytes, where DTC holds {room - 1}")
    return raw
