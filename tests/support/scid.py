"""The bytes of a .scid file, packed by hand."""

import struct

from tests.support.archive import T0

HEADER = struct.pack("<4sIIH", b"SCID", 56, 40, 1).ljust(56, b"\0")
SINCE_1899 = T0 + 25_569 * 86_400


def trade(seconds, price, open=0.0, as_days=False):
    moment = SINCE_1899 + seconds
    time = (
        struct.pack("<d", moment / 86_400)
        if as_days
        else struct.pack("<q", round(moment * 1000) * 1000)
    )
    return time + struct.pack("<4f4I", open, price, price - 0.25, price, 1, 2, 0, 2)
