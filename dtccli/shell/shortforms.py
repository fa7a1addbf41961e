"""The short forms of order entry, rewritten as the flags that the commands take."""

from collections import deque
from collections.abc import Collection
from itertools import pairwise

import click

from dtccli.errors import InvalidInput, did_you_mean
from dtccli.model.distances import TOUCH_PRICES, parse_distance
from dtccli.model.prices import is_price
from dtccli.model.ticket import TIME_IN_FORCE

SENDING = frozenset(
    ("buy", "sell", "oco", "modify", "cancel", "flatten", "close", "reverse", "protect")
)
EXIT_WORDS = ("sl", "tp", "stop-loss", "target")
"""The keywords that may begin a line, where they stand for `protect` and the keyword."""
_ALSO_SHARES = ("sl", "tp")
WITH_VALUE = {
    "@": "--limit",
    "limit": "--limit",
    "lmt": "--limit",
    "stop": "--stop",
    "stp": "--stop",
    "if-touched": "--if-touched",
    "target": "--target",
    "tp": "--target",
    "stop-loss": "--stop-loss",
    "sl": "--stop-loss",
    "qty": "--quantity",
}
"""The keywords that take the next word as their value, with the flag that each stands for."""
ALONE = {"mkt": "--market", "market": "--market", "reduce-only": "--reduce-only"} | {
    tif: f"--tif={tif}" for tif in TIME_IN_FORCE
}
"""The keywords that take no value, with the flag that each stands for."""
_KEYWORDS = WITH_VALUE.keys() | ALONE.keys()
_MARKET_KEYWORDS = ("mkt", "market")
_ORDER_TYPE_FLAGS = ("--market", "--limit", "--stop", "--if-touched")
_POSITION_FLAGS = {
    "protect": ("--stop-loss", "--target", "--trail", "--quantity", "--tif=day", "--tif=gtc"),
    "close": ("--quantity",),
}
"""The commands about a position, with the flags that a keyword may stand for."""
_LEADING = {"buy": 1, "sell": 1, "oco": 2, "modify": 1}
"""How many plain words come before the symbol or the prices."""

EXAMPLES = """\
  buy 2 ESZ4 @ 5900.25          sell 1 mkt          buy 1 @ bid gtc
  sell 1 stop 5890 limit 5889   buy 1 @ bid-2t target 10pt stop-loss 8t
  modify 1001 @ 5901 qty 3      modify 1003 stop +2t   cancel all   flatten
  protect stop-loss entry       protect trail 8t       close qty 1
  buy 1 mkt sl 8t tp 10pt       sl 8t     tp 10pt      pos"""


def options_of(command: click.Command) -> list[click.Option]:
    """Return a command's options, the settings flags among them."""
    # Click keeps the help option that it makes first, so this context must name -h too.
    context = click.Context(command, help_option_names=["-h", "--help"])
    parameters = command.get_params(context)
    return [each for each in parameters if isinstance(each, click.Option)]


def value_flags_of(command: click.Command) -> set[str]:
    """Return those of a command's flags that take a value."""
    return {flag for option in options_of(command) if not option.is_flag for flag in option.opts}


def expand(words: list[str], value_flags: Collection[str]) -> list[str]:
    """Rewrite a command's short forms as flags. The first word is the command's name.

    The word after one of `value_flags` is that flag's value, and passes through untouched.
    """
    name, *arguments = words
    if name in _LEADING:
        return [name, *_OrderWords(name, arguments, value_flags).expand()]
    if name in _POSITION_FLAGS:
        pairs = pairwise(_with_keywords_in_lower_case(words, value_flags))
        return [name, *(_position_word(name, *pair, value_flags) for pair in pairs)]
    if not arguments:
        return words
    first, *rest = arguments
    if name == "cancel" and first.lower() == "all":
        names_a_symbol = rest and not rest[0].startswith("-")
        if names_a_symbol:
            return [name, "--all", "--symbol", *rest]
        return [name, "--all", *rest]
    if name == "flatten" and first == "all":  # in capitals, it is a share
        return [name, "--all", *rest]
    return words


def _with_keywords_in_lower_case(words: list[str], value_flags: Collection[str]) -> list[str]:
    """Read the TP of `protect TP 8t` as a keyword, since no symbol has a value after it."""
    lowered = list(words)
    for at, (word, following) in enumerate(pairwise(words)):
        is_flag_value = at > 0 and words[at - 1] in value_flags
        if word.lower() in WITH_VALUE and _is_value(following) and not is_flag_value:
            lowered[at] = word.lower()
    return lowered


def _position_word(command: str, previous: str, word: str, value_flags: Collection[str]) -> str:
    """Rewrite a keyword of `protect stop-loss 8t trail 8t`. In capitals, a word is a symbol."""
    flag = (WITH_VALUE | ALONE).get(word, f"--{word}")
    return flag if flag in _POSITION_FLAGS[command] and previous not in value_flags else word


def keywords_of(command: str, flags: Collection[str]) -> dict[str, str]:
    """Return the keywords that a command with these flags reads, each with its flag."""
    keywords = WITH_VALUE | ALONE
    if command in _POSITION_FLAGS:
        keywords["trail"] = "--trail"
        return {word: flag for word, flag in keywords.items() if flag in _POSITION_FLAGS[command]}
    if command in _LEADING:
        return {word: flag for word, flag in keywords.items() if flag_name(flag) in flags}
    return {}


def is_short(name: str, words: list[str], value_flags: Collection[str]) -> bool:
    """Tell whether a command line has a keyword where it can be neither a value nor the symbol."""
    plain = [
        word.lower()
        for previous, word in pairwise(["", *words])
        if previous not in value_flags and not word.startswith("-")
    ]
    has_order_flag = any(flag_name(word) in ("--market", *WITH_VALUE.values()) for word in words)
    first_keyword = _LEADING[name]
    if has_order_flag and name != "modify":
        first_keyword += 1  # the symbol may be spelt like a keyword
    return any(word in _KEYWORDS for word in plain[first_keyword:])


def flag_name(word: str) -> str:
    """Return `--tif` for `--tif=day`."""
    name, _, _ = word.partition("=")
    return name


def _is_value(word: str) -> bool:
    return is_price(word) or parse_distance(word) is not None


class _OrderWords:
    """Reads the words of one order from left to right, and refuses what could mean two things."""

    def __init__(self, command: str, words: list[str], value_flags: Collection[str]) -> None:
        self._command = command
        self._leading = _LEADING[command]
        self._unread = deque(words)
        self._value_flags = value_flags
        self._arguments: list[str] = []
        """The side, quantity, symbol or order id."""
        self._flag_words: list[str] = []
        """The flags with their values, whether they were typed as flags or as keywords."""
        self._flag_names: list[str] = []
        self._keywords: list[str] = []

    def expand(self) -> list[str]:
        """Return the flags, then `--`, then the arguments."""
        while self._unread:
            self._read(self._unread.popleft())
        self._check_symbol_is_no_slip()
        if self._is_doubtful_stop_limit():
            raise InvalidInput(
                "that could mean two things. For a stop-limit, write `stop PRICE limit PRICE`; "
                "to protect a limit order, write `target PRICE stop-loss PRICE`."
            )
        return [*self._flag_words, "--", *self._arguments]

    def _is_doubtful_stop_limit(self) -> bool:
        """Tell whether it reads like `@ 5900 stop 5890`, whose stop may be meant as a stop-loss."""
        flags = self._flag_names
        if self._command not in ("buy", "sell") or "--limit" not in flags or "--stop" not in flags:
            return False
        if not any(WITH_VALUE.get(each) in ("--limit", "--stop") for each in self._keywords):
            return False
        return "@" in self._keywords or flags.index("--limit") < flags.index("--stop")

    def _read(self, word: str) -> None:
        before, at, price = word.partition("@")
        if word.startswith("-") and not is_price(word):
            self._read_flag(word)
        elif at and word != "@" and (not price or _is_value(price)):
            # Read 2@5900 again, as 2 @ 5900.
            parts = [part for part in (before, at, price) if part]
            self._unread.extendleft(reversed(parts))
        elif len(self._arguments) < self._leading or self._is_symbol(word):
            self._arguments.append(word)
        else:
            self._read_keyword(word.lower())

    def _read_flag(self, flag: str) -> None:
        if flag in self._value_flags:
            self._add_flag(flag, self._value_after(flag))
        else:
            self._add_flag(flag)

    def _read_keyword(self, word: str) -> None:
        if word not in _KEYWORDS:
            self._check_symbol_is_no_slip()
            hint = did_you_mean(word, _KEYWORDS) or " See `help`."
            raise InvalidInput(f"what is {word} in this order?{hint}")
        self._keywords.append(word)
        if word in ALONE:
            self._add_flag(ALONE[word])
        elif word == "@" and self._command == "modify":
            self._add_flag(f"--price={self._value_after(word)}")
        else:
            self._add_flag(f"{WITH_VALUE[word]}={self._value_after(word)}")

    def _is_symbol(self, word: str) -> bool:
        """Tell whether this word is the order's symbol. Refuse it if that cannot be told."""
        has_symbol = len(self._arguments) > self._leading
        if self._command == "modify" or self._keywords or has_symbol:
            return False
        if word in _KEYWORDS or self._must_be_a_keyword(word.lower()):
            return False
        # With no value after them, SL and TP are shares.
        is_like_a_keyword = word.lower() in _KEYWORDS and word.lower() not in _ALSO_SHARES
        if not (is_like_a_keyword or word in TOUCH_PRICES or is_price(word)):
            return True
        # A symbol may be spelt DAY or 7203, but only a price flag after it shows that.
        if self._unread and flag_name(self._unread[0]) in _ORDER_TYPE_FLAGS:
            return True
        meant = word.lower() if is_like_a_keyword else f"@ {word}"
        raise InvalidInput(
            f"{word} could be a symbol or part of the order. For the latter, write `{meant}`."
        )

    def _must_be_a_keyword(self, word: str) -> bool:
        """Tell whether the rest would be no order if this word in capitals were a symbol."""
        rest = [flag_name(each.lower()) for each in self._unread]
        if word in WITH_VALUE:
            return bool(rest) and _is_value(rest[0])
        if word not in _MARKET_KEYWORDS:
            return False
        order_words = (*WITH_VALUE, *WITH_VALUE.values(), *_MARKET_KEYWORDS, "--market")
        return not any(each in order_words for each in [*rest, *self._flag_names])

    def _check_symbol_is_no_slip(self) -> None:
        """Refuse `sell 1 stopp 5800`, where a misspelt keyword stands in the symbol's place."""
        if self._flag_names or len(self._arguments) <= self._leading:
            return
        symbol = self._arguments[self._leading]
        if symbol.islower() and (hint := did_you_mean(symbol, _KEYWORDS)):
            raise InvalidInput(f"what is {symbol} in this order?{hint}")

    def _add_flag(self, flag: str, *value: str) -> None:
        name = flag_name(flag)
        if name in self._flag_names and name != "--target":
            raise InvalidInput(f"that could mean two things: it gives {name} twice")
        self._flag_names.append(name)
        self._flag_words += [flag, *value]

    def _value_after(self, word: str) -> str:
        if not self._unread:
            raise InvalidInput(f"{word} needs a value after it")
        return self._unread.popleft()
