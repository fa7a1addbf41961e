"""Which names are one instrument."""

import re
from typing import NamedTuple

CONTRACT = re.compile(r"(?:F\.US\.)?([A-Z0-9]{1,6}?)([FGHJKMNQUVXZ])(\d{1,4})(?![A-Z0-9])")


class Name(NamedTuple):
    """An instrument as one message or one user spells it."""

    symbol: str
    exchange: str = ""

    def __str__(self) -> str:
        return self.symbol + f" on {self.exchange}" * bool(self.exchange)

    def split(self, delimiter: str) -> "Name":
        """ESU6-CME as ESU6 on CME. A spread's second leg or a share class is no exchange."""
        symbol, _, suffix = self.symbol.rpartition(delimiter) if delimiter else ("", "", "")
        is_exchange = suffix == self.exchange or (suffix.isalpha() and len(suffix) > 1)
        return Name(symbol, suffix) if symbol and is_exchange else self

    def is_same(self, other: "Name", delimiter: str) -> bool:
        """Either may leave the exchange out."""
        if delimiter and (
            delimiter.join(self) == other.symbol or delimiter.join(other) == self.symbol
        ):
            return True
        one, two = self.split(delimiter), other.split(delimiter)
        exchanges = {one.exchange.casefold(), two.exchange.casefold()} - {""}
        return one.symbol == two.symbol and len(exchanges) < 2

    def resembles(self, other: "Name") -> bool:
        """Whether someone who typed one may have meant the other. Two expiries do not."""
        ours, theirs = self.symbol.upper().strip(), other.symbol.upper()
        one, two = CONTRACT.search(ours), CONTRACT.search(theirs)
        if one and two:
            return same_contract(one, two[0])
        stems = [
            {re.sub(r"[\W_]", "", name), re.split(r"[\W_]", name)[0], found[1] if found else name}
            for name, found in ((ours, one), (theirs, two))
        ]
        return re.sub(r"[\W_]", "", ours) in stems[1] or re.sub(r"[\W_]", "", theirs) in stems[0]


def same_contract(typed: re.Match[str], name: str) -> bool:
    other = CONTRACT.match(name.upper())
    if other is None or other.groups()[:2] != typed.groups()[:2]:
        return False
    return other[3].endswith(typed[3]) or typed[3].endswith(other[3])
