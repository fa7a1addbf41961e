"""Decides which names are one instrument. A spread or an option is never the future in its name."""

import re
from functools import lru_cache
from typing import NamedTuple

CONTRACT = re.compile(r"(?:F\.US\.)?([A-Z0-9]{1,6}?)([FGHJKMNQUVXZ])(\d{1,4})(?![A-Z0-9])")
"""Matches the root, month code and year at the start of a future's symbol."""

_MONTH_CODES = "FGHJKMNQUVXZ"
_CQG_PREFIX = re.compile(r"([FCP])\.US\.")  # future, call or put
_LEG = re.compile(r"([A-Z0-9]*?)([FGHJKMNQUVXZ])(\d{1,4})")
_STRIKE = re.compile(r"[CP]\d+|\d+[CP]\d*")
_RIGHTS = {"C": "C", "CALL": "C", "P": "P", "PUT": "P"}
_OPTION_WORDS = {"CALL", "PUT", "OPT", "OPTION", "FOP"}
_SPREAD_WORDS = {"SPREAD", "SPD"}


class Name(NamedTuple):
    """Names an instrument as one message or one user spells it."""

    symbol: str
    exchange: str = ""

    def __str__(self) -> str:
        return f"{self.symbol} on {self.exchange}" if self.exchange else self.symbol

    def split(self, delimiter: str) -> "Name":
        """Return ESU6-CME as ESU6 on CME. A second leg or a share class is no exchange."""
        if not delimiter:
            return self
        symbol, _, suffix = self.symbol.rpartition(delimiter)
        if symbol and (suffix == self.exchange or _could_be_exchange(suffix)):
            return Name(symbol, suffix)
        return self

    def is_same(self, other: "Name", delimiter: str) -> bool:
        """Say whether both are surely one instrument. Either may leave the exchange out."""
        if delimiter and (
            delimiter.join(self) == other.symbol or delimiter.join(other) == self.symbol
        ):
            return True
        one = self.split(delimiter)
        two = other.split(delimiter)
        exchanges = {one.exchange.casefold(), two.exchange.casefold()} - {""}
        return one.symbol == two.symbol and len(exchanges) < 2

    def resembles(self, other: "Name") -> bool:
        """Say whether someone who typed one may have meant the other.

        A root resembles each of its futures, but not their spreads or options. Two expiries differ.
        """
        ours = _read(self.symbol)
        theirs = _read(other.symbol)
        if ours.letters == theirs.letters:
            return True
        if ours.kind != theirs.kind:
            return False
        if ours.legs and theirs.legs:
            return ours.has_terms_of(theirs)
        if ours.kind == "outright":
            return ours.letters in theirs.stems or theirs.letters in ours.stems
        shorter, longer = sorted((ours.words, theirs.words), key=len)
        return longer[: len(shorter)] == shorter


def same_contract(typed: re.Match[str], name: str) -> bool:
    """Say whether `name` is a spelling of the symbol in which `CONTRACT` found `typed`."""
    ours = _read(typed.string)
    theirs = _read(name)
    return ours.kind == theirs.kind and ours.has_terms_of(theirs)


def is_outright(symbol: str) -> bool:
    """Say whether a symbol is spelt like neither a spread nor an option."""
    return _read(symbol).kind == "outright"


def delivery_month(symbol: str, earliest_year: int) -> tuple[int, int] | None:
    """Return the year and month in a name such as ESZ4, taking the first year that fits."""
    legs = _read(symbol).legs
    if not legs:
        return None
    _, month, digits = legs[0]
    year = earliest_year + (int(digits) - earliest_year) % 10 ** len(digits)
    return year, _MONTH_CODES.index(month) + 1


def _could_be_exchange(word: str) -> bool:
    names_a_kind = word in _OPTION_WORDS or word in _SPREAD_WORDS
    return word.isalpha() and len(word) > 1 and not names_a_kind


class _Leg(NamedTuple):
    root: str
    month: str
    year: str

    def is_same(self, other: "_Leg") -> bool:
        is_same_year = self.year.endswith(other.year) or other.year.endswith(self.year)
        return self.root == other.root and self.month == other.month and is_same_year


class _Spelling(NamedTuple):
    """Holds what a symbol's text says about its instrument."""

    words: tuple[str, ...]
    legs: tuple[_Leg, ...]
    strike: str
    """An option's right and strike, such as C5900."""

    @property
    def kind(self) -> str:
        if self.strike or _OPTION_WORDS.intersection(self.words[1:]):
            return "option"
        if len(self.legs) > 1 or _SPREAD_WORDS.intersection(self.words[1:]):
            return "spread"
        return "outright"

    @property
    def letters(self) -> str:
        return "".join(self.words)

    @property
    def stems(self) -> set[str]:
        """Return the shorter names that could stand for the instrument."""
        return {*self.words[:1], *(leg.root for leg in self.legs)}

    def has_terms_of(self, other: "_Spelling") -> bool:
        if self.strike != other.strike or len(self.legs) != len(other.legs):
            return False
        return all(map(_Leg.is_same, self.legs, other.legs))


@lru_cache(maxsize=1024)
def _read(symbol: str) -> _Spelling:
    text = symbol.upper().strip()
    prefix = _CQG_PREFIX.match(text)
    if prefix:
        text = text[prefix.end() :]
    words = re.findall(r"[^\W_]+", text)
    if prefix and prefix[1] in _RIGHTS:
        return _Spelling((prefix[1], *words), (), strike=prefix[1])
    return _Spelling(tuple(words), _legs_in(words), _strike_in(words[1:]))


def _legs_in(words: list[str]) -> tuple[_Leg, ...]:
    """Find the contracts that are named. A later one may leave out the root, as in ESZ6-H7."""
    legs: list[_Leg] = []
    for place, word in enumerate(words):
        found = _LEG.fullmatch(word)
        if not found:
            continue
        root, month, year = found.groups()
        if not root and place > 0:
            root = legs[-1].root if legs else words[0]
        if root:
            legs.append(_Leg(root, month, year))
    return tuple(legs)


def _strike_in(words: list[str]) -> str:
    """Return C5900 for any of C5900, 5900C and 5900 CALL, and nothing if there is no strike."""
    rights = []
    digits = []
    for word in words:
        if word in _RIGHTS:
            rights.append(_RIGHTS[word])
        elif word.isdigit():
            digits.append(word)
        elif _STRIKE.fullmatch(word):
            rights.append("C" if "C" in word else "P")
            digits.append(word.replace(rights[-1], ""))
    if not rights or not digits:
        return ""
    return rights[0] + ".".join(digits)
