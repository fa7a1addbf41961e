"""Client order ids."""

import os
import re
import zlib

from dtccli import clock

ID_ROOM = 32
_GENERATED = re.compile(r"dtc-[0-9a-f]{8,9}-[0-9a-f]{10}(-[ST])?")


def new_order_id() -> str:
    return f"dtc-{int(clock.seconds()):x}-{os.urandom(5).hex()}"


def is_generated(order_id: str | None) -> bool:
    """Then no other program has an order with it, as one may with an id that a user chose."""
    return bool(_GENERATED.fullmatch(order_id or ""))


def leg_id(first: str, suffix: str) -> str:
    if len(first.encode()) + len(suffix) >= ID_ROOM:
        first = f"{first.encode()[:18].decode(errors='ignore')}-{zlib.crc32(first.encode()):08x}"
    return first + suffix
