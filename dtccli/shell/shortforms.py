"""The short forms of order entry, rewritten as the flags that the commands take."""

from collections import deque
from collections.abc import Collection

from dtccli.errors import InvalidInput, did_you_mean
from dtccli.model.distances import TOUCH_PRICES, parse_distance
from dtccli.model.prices import is_price
from dtccli.model.ticket import TIME_IN_FORCE

SENDING = frozenset(("buy", "sell", "oco", "modify", "cancel", "flatten", "close", "reverse"))
WITH_VALUE = {
    "@": "--limit",
    "limit": "--limit",
    "lmt": "--limit",
    "stop": "--stop",
    "stp": "--stop",
    "if-touched": "--if-touched",
    "target": "--target",
    "stop-loss": "--stop-loss",
    "qty": "--quantity",
}
ALONE = {"mkt": "--market", "market": "--market", "reduce-only": "--reduce-only"} | {
    tif: f"--tif={tif}" for tif in TIME_IN_FORCE
}
_KEYWORDS = WITH_VALUE.keys() | ALONE.keys()
_LEADING = {"buy": 1, "sell": 1, "oco": 2, "modify": 1}
"""How many plain words come before the symbol or the prices."""

EXAMPLES = """\
  buy 2 ESZ4 @ 5900.25          sell 1 mkt          buy 1 @ bid gtc
  sell 1 stop 5890 limit 5889   buy 1 @ bid-2t target 10pt stop-loss 8t
  modify 1001 @ 5901 qty 3      modify 1003 stop +2t   cancel all   flatten"""


def expand(words: list[str], value_flags: Collection[str]) -> list[str]:
    """`value_flags` are the command's flags that take a value, which passes through untouched."""
    name, *rest = words
    first = " ".join(rest[:1])
    if (name, first.lower()) == ("cancel", "all") or (name, first) == ("flatten", "all"):
        of_symbol = name == "cancel" and rest[1:] and not rest[1].startswith("-")
        return [name, "--all", *["--symbol"] * bool(of_symbol), *rest[1:]]
    return [name, *_Order(name, rest, value_flags).expand()] if name in _LEADING else words


def is_short(name: str, words: list[str], value_flags: Collection[str]) -> bool:
    """Whether a command line holds a keyword where it can be neither a value nor the symbol."""
    pairs = zip(["", *words], words, strict=False)
    plain = [
        word.lower() for before, word in pairs if before not in value_flags and word[:1] != "-"
    ]
    is_typed = any(word.split("=")[0] in ("--market", *WITH_VALUE.values()) for word in words)
    skipped = _LEADING[name] + (is_typed and name != "modify")
    return any(word in _KEYWORDS for word in plain[skipped:])


def _is_value(word: str) -> bool:
    return is_price(word) or parse_distance(word) is not None


class _Order:
    def __init__(self, name: str, words: list[str], value_flags: Collection[str]) -> None:
        self._name = name
        self._left = deque(words)
        self._value_flags = value_flags
        self._plain: list[str] = []
        self._flags: list[str] = []
        self._keywords: list[str] = []
        self._named: list[str] = []

    def expand(self) -> list[str]:
        while self._left:
            self._take(self._left.popleft())
        self._check_symbol_is_no_slip()
        named = self._named
        both = self._name in ("buy", "sell") and "--limit" in named and "--stop" in named
        short = any(WITH_VALUE.get(keyword) in ("--limit", "--stop") for keyword in self._keywords)
        if (
            both
            and short
            and ("@" in self._keywords or named.index("--limit") < named.index("--stop"))
        ):
            raise InvalidInput(
                "that could mean two things. For a stop-limit, write `stop PRICE limit PRICE`; "
                "to protect a limit order, write `target PRICE stop-loss PRICE`."
            )
        return [*self._flags, "--", *self._plain]

    def _take(self, word: str) -> None:
        before, at, price = word.partition("@")
        if word.startswith("-") and not is_price(word):
            self._add(word, *[self._value(word)] if word in self._value_flags else [])
        elif at and word != "@" and (not price or _is_value(price)):
            self._left.extendleft(reversed([each for each in (before, at, price) if each]))
        elif len(self._plain) < _LEADING[self._name] or self._is_symbol(word):
            self._plain.append(word)
        else:
            self._keyword(word.lower())

    def _is_symbol(self, word: str) -> bool:
        if self._name == "modify" or self._keywords or len(self._plain) > _LEADING[self._name]:
            return False
        if word in _KEYWORDS or self._is_only_a_keyword(word.lower()):
            return False
        if word.lower() in _KEYWORDS or word in TOUCH_PRICES or is_price(word):
            # A symbol may be spelt DAY or 7203, but only a price flag after it shows that.
            following = self._left[0] if self._left else ""
            if following.split("=")[0] not in ("--market", "--limit", "--stop", "--if-touched"):
                meant = (
                    f"write `@ {word}`"
                    if word.lower() not in _KEYWORDS
                    else f"write `{word.lower()}`"
                )
                raise InvalidInput(
                    f"{word} could be a symbol or part of the order. For the latter, {meant}."
                )
        return True

    def _is_only_a_keyword(self, word: str) -> bool:
        """In capitals it could be a symbol, but not if the rest would then be no order."""
        rest = [each.lower().split("=")[0] for each in self._left]
        if word in WITH_VALUE:
            return bool(rest) and _is_value(rest[0])
        kinds = (*WITH_VALUE, *WITH_VALUE.values(), "mkt", "market", "--market")
        return word in ("mkt", "market") and not any(
            each in kinds for each in [*rest, *self._named]
        )

    def _check_symbol_is_no_slip(self) -> None:
        """In `sell 1 stopp 5800`, the misspelt word stands where a symbol may."""
        for word in self._plain[_LEADING[self._name] :] if not self._named else ():
            if word.islower() and (hint := did_you_mean(word, _KEYWORDS)):
                raise InvalidInput(f"what is {word} in this order?{hint}")

    def _keyword(self, word: str) -> None:
        if word not in _KEYWORDS:
            self._check_symbol_is_no_slip()
            hint = did_you_mean(word, _KEYWORDS) or " See `help`."
            raise InvalidInput(f"what is {word} in this order?{hint}")
        self._keywords.append(word)
        flag = "--price" if (self._name, word) == ("modify", "@") else WITH_VALUE.get(word)
        self._add(ALONE.get(word) or f"{flag}={self._value(word)}")

    def _add(self, flag: str, *value: str) -> None:
        if (name := flag.split("=")[0]) in self._named:
            raise InvalidInput(f"that could mean two things: it gives {name} twice")
        self._named.append(name)
        self._flags += [flag, *value]

    def _value(self, after: str) -> str:
        if not self._left:
            raise InvalidInput(f"{after} needs a value after it")
        return self._left.popleft()
