"""Reads numbers and times as servers really send them."""

from collections.abc import Callable
from datetime import datetime
from decimal import Decimal
from enum import Enum
from functools import lru_cache

from dtccli.model.prices import UNSET_ABOVE, decimal_of
from dtccli.model.times import from_micros

_MAX_CACHED = 50_000
# Each of these is in the year 5138 in its own unit, and in 1973 in the next smaller unit.
MAX_SECONDS = 10**11
MAX_MILLIS = 10**14
MAX_MICROS = 10**17


def is_set(value: float) -> bool:
    return -UNSET_ABOVE < value < UNSET_ABOVE


@lru_cache(maxsize=1024)  # a long listing repeats a few quantities
def decimal_or_none(value: float) -> Decimal | None:
    """Return the value to the 15 digits that a double holds for sure, or None if it is unset."""
    return decimal_of(float(f"{value:.15g}")) if is_set(value) else None


def recent_micros(value: float) -> int:
    """Return a time after 1973 in microseconds, or 0 if the value is no time.

    Servers send seconds, milliseconds or microseconds, which are told apart by size.
    """
    if not 0 < value < MAX_MICROS:
        return 0
    if value < MAX_SECONDS:
        return round(value * 1_000_000)
    if value < MAX_MILLIS:
        return round(value * 1000)
    return round(value)


def recent_time(value: float) -> datetime | None:
    micros = recent_micros(value)
    return from_micros(micros) if micros else None


@lru_cache(maxsize=256)
def name_of(kind: type[Enum], value: int) -> str | None:
    """Return an enum value's name for output, or None if it is unlisted or 0, which is unset."""
    if not value:
        return None
    for member in kind:
        if member.value == value:
            return member.name.lower()
    return None


class Converted(dict[float, float | None]):
    """Remembers a conversion, since a feed repeats the same few prices and sizes."""

    def __init__(self, convert: Callable[[float], float | Decimal]) -> None:
        self._convert = convert

    def __missing__(self, wire: float) -> float | None:
        if len(self) > _MAX_CACHED:
            self.clear()
        # Adding 0 turns -0 into 0. They are one key, so the first seen would stand for both.
        value = float(self._convert(wire + 0.0)) if is_set(wire) else None
        self[wire] = value
        return value
