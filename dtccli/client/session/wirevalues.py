"""Numbers and times as servers really send them."""

from collections.abc import Callable
from datetime import datetime
from decimal import Decimal
from enum import Enum
from functools import lru_cache

from dtccli.model.prices import UNSET_ABOVE, decimal_of
from dtccli.model.times import from_micros

_MAX_CACHED = 50_000


def is_set(value: float) -> bool:
    return -UNSET_ABOVE < value < UNSET_ABOVE


@lru_cache(maxsize=1024)  # a long listing repeats a few quantities
def decimal_or_none(value: float) -> Decimal | None:
    return decimal_of(float(f"{value:.15g}")) if is_set(value) else None


def recent_micros(value: float) -> int:
    """A time after 1973 in seconds, milliseconds or microseconds, told apart by size; or 0."""
    if not 0 < value < 1e17:
        return 0
    return round(value * 1_000_000 if value < 1e11 else value * 1000 if value < 1e14 else value)


def recent_time(value: float) -> datetime | None:
    micros = recent_micros(value)
    return from_micros(micros) if micros else None


@lru_cache(maxsize=256)
def name_of(kind: type[Enum], value: int) -> str | None:
    """An enum value's name for output; None for 0, which is unset, and for unlisted values."""
    return next((item.name.lower() for item in kind if value and item.value == value), None)


class Converted(dict[float, float | None]):
    """Remembers a conversion, since a feed repeats the same few prices and sizes."""

    def __init__(self, convert: Callable[[float], float | Decimal]) -> None:
        self._convert = convert

    def __missing__(self, wire: float) -> float | None:
        if len(self) > _MAX_CACHED:
            self.clear()
        self[wire] = value = float(self._convert(float(wire))) if is_set(wire) else None
        return value
