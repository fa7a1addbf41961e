"""Prices given as distances: 8t, 10pt, +2t, bid-2t, entry."""

import re
from decimal import Decimal
from typing import NamedTuple

from dtccli.errors import InvalidInput
from dtccli.model.instrument import Instrument

TOUCH_PRICES = ("bid", "ask", "last")
ENTRY = "entry"
_FORM = re.compile(
    r"(bid|ask|last|entry)?(?:([+-]?)(\d{1,9}(?:\.\d{1,9})?|\.\d{1,9})(t|ticks?|pts?|points?))?",
    re.ASCII,
)


class Distance(NamedTuple):
    base: str
    """A touch price, `entry`, or empty for what the option implies."""
    sign: int
    """0 where the option implies that too, as a stop-loss does."""
    amount: Decimal
    in_ticks: bool

    def __str__(self) -> str:
        size = f"{self.amount:f}{'t' if self.in_ticks else 'pt'}" * bool(
            self.amount or not self.base
        )
        return self.base + {1: "+", -1: "-", 0: ""}[self.sign] * bool(size) + size

    def points(self, instrument: Instrument) -> Decimal:
        return self.amount * ((instrument.tick_size or 0) if self.in_ticks else 1)

    def away_from(self, price: Decimal, instrument: Instrument, side: int = 0) -> Decimal:
        return price + (self.sign or side) * self.points(instrument)


def parse_distance(value: object) -> Distance | None:
    """None for anything else, such as a plain price."""
    text = re.sub(r"\s", "", value).lower().replace("\u2212", "-") if isinstance(value, str) else ""
    found = _FORM.fullmatch(text) if text else None
    if not found or (found[1] and found[3] and not found[2]):
        return None
    sign, in_ticks = {"+": 1, "-": -1}.get(found[2] or "", 0), (found[4] or "t")[0] == "t"
    distance = Distance(found[1] or "", sign, Decimal(found[3] or 0).normalize() + 0, in_ticks)
    if in_ticks and distance.amount % 1:
        raise InvalidInput(f"{value} is not a whole number of ticks")
    return distance


def base_of(value: object) -> str:
    return found.base if (found := parse_distance(value)) else ""
