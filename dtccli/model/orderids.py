"""This module makes the ids that dtc gives to its orders, and recognises them."""

import os
import re
import zlib

from dtccli import clock, sandbox

ID_ROOM = 32
"""The bytes that an id has on the wire, with its closing NUL."""
_KEPT_BYTES = 18  # of an id that has to be shortened
_GENERATED = re.compile(r"dtc-[0-9a-f]{8,9}-[0-9a-f]{10}(-P[0-9]+)?(-[ST])?")


def new_order_id() -> str:
    replay = sandbox.in_force.get()
    unique = f"{next(replay.order_numbers):010x}" if replay else os.urandom(5).hex()
    return f"dtc-{int(clock.seconds()):08x}-{unique}"


def is_generated(order_id: str | None) -> bool:
    """Say whether dtc made this id.

    If so, no other program has an order with it, as one may with an id that a user chose.
    """
    return bool(_GENERATED.fullmatch(order_id or ""))


def part_id(first: str, number: int) -> str:
    """Return the id of the entry of one part of an order, counting from 1."""
    return first if number == 1 else leg_id(first, f"-P{number}")


def leg_id(first: str, suffix: str) -> str:
    """Return the id of a further leg: the first order's id, shortened if need be, and a suffix."""
    encoded = first.encode()
    if len(encoded) + len(suffix) < ID_ROOM:
        return first + suffix
    start = encoded[:_KEPT_BYTES].decode(errors="ignore")
    return f"{start}-{zlib.crc32(encoded):08x}{suffix}"
