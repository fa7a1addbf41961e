"""Prices given as distances: 8t, 10pt, +2t, bid-2t, entry."""

import re
from decimal import Decimal
from typing import NamedTuple

from dtccli.errors import InvalidInput
from dtccli.model.instrument import Instrument

TOUCH_PRICES = ("bid", "ask", "last")
ENTRY = "entry"
_SIGNS = {"+": 1, "-": -1}
_SIGN_TEXTS = {1: "+", -1: "-", 0: ""}
_FORM = re.compile(
    r"""(?P<base> bid|ask|last|entry )?
    (?:
        (?P<sign> [+-]? )
        (?P<amount> \d{1,9}(?:\.\d{1,9})? | \.\d{1,9} )
        (?P<unit> t|ticks?|pts?|points? )
    )?""",
    re.ASCII | re.VERBOSE,
)


class Distance(NamedTuple):
    """A distance is a number of ticks or points from a base price: `bid-2t` has all four parts."""

    base: str
    """It is "bid", "ask", "last" or "entry", or "" if none was typed and the caller chooses."""
    sign: int
    """It is 1 or -1, or 0 if none was typed, as in `--stop-loss 8t`, whose direction is known."""
    amount: Decimal
    in_ticks: bool

    def __str__(self) -> str:
        if self.base and not self.amount:
            return self.base
        unit = "t" if self.in_ticks else "pt"
        return f"{self.base}{_SIGN_TEXTS[self.sign]}{self.amount:f}{unit}"

    def points(self, instrument: Instrument) -> Decimal:
        """Return the size in points. Ticks come to 0 if the instrument has no tick size."""
        if self.in_ticks:
            return self.amount * (instrument.tick_size or 0)
        return self.amount

    def away_from(self, price: Decimal, instrument: Instrument, direction: int = 0) -> Decimal:
        """Return the price this far from `price`. `direction` serves where it has no sign."""
        return price + (self.sign or direction) * self.points(instrument)


def parse_distance(value: object) -> Distance | None:
    """Read a distance. Return None for anything else, such as a plain price."""
    if not isinstance(value, str):
        return None
    text = re.sub(r"\s", "", value).lower().replace("\N{MINUS SIGN}", "-")
    found = _FORM.fullmatch(text)
    if not text or not found:
        return None
    if not found["amount"]:
        return Distance(found["base"], 0, Decimal(0), in_ticks=True)
    if found["base"] and not found["sign"]:
        return None
    amount = Decimal(found["amount"]).normalize() + 0  # adding 0 turns 1E+1 back into 10
    in_ticks = found["unit"].startswith("t")
    if in_ticks and amount % 1:
        raise InvalidInput(f"{value} is not a whole number of ticks")
    return Distance(found["base"] or "", _SIGNS.get(found["sign"], 0), amount, in_ticks)


def base_of(value: object) -> str:
    """Return what a typed price is measured from, or nothing."""
    distance = parse_distance(value)
    return distance.base if distance else ""
