"""This module reads and writes prices as people do, and undoes the noise of float32."""

import re
import struct
from decimal import Decimal

from dtccli.errors import InvalidInput
from dtccli.protocol.enums import PriceDisplayFormat

# Unset is FLT_MAX or DBL_MAX of either sign, rounded or not. No real value comes near.
UNSET_ABOVE = 1e30

_FLOAT32 = struct.Struct("<f")
_FLOAT32_DIGITS = 9  # enough to tell any two float32 values apart
_FLOAT32_SURE_DIGITS = 7
_FINEST_FRACTION = 256
_MOST_DECIMAL_PLACES = 9  # a display format up to this is a number of decimal places
_DECIMAL = re.compile(r"[+-]?(\d{1,15}(\.\d{0,15})?|\.\d{1,15})", re.ASCII)
_FRACTION = re.compile(r"([+-]?)(\d{1,9})'(\d{1,3})(\.\d{1,3}|\+)?", re.ASCII)
_RATIO = re.compile(r"([+-]?)(\d{1,9}) (\d{1,3}(?:\.\d{1,3})?)/(2|4|8|16|32|64|128|256)", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3}(,\d{3})*\.\d+|(,\d{3}){2,})", re.ASCII)
_LOOK_ALIKES = str.maketrans("\u2019\u2018\u2032\u00b4\u2212", "''''-")

_Format = PriceDisplayFormat
_SPLIT_32NDS = (
    _Format.DENOMINATOR_32_HALVES,
    _Format.DENOMINATOR_32_QUARTERS,
    _Format.DENOMINATOR_32_EIGHTHS,
)
# The display format of a fraction is 100 plus its denominator.
_DENOMINATORS: dict[int, int] = {100 + 2**power: 2**power for power in range(1, 9)}
_DENOMINATORS |= dict.fromkeys(_SPLIT_32NDS, 32)
# Traders write the eighths of a 32nd as a third digit: 110'165 is 16.5/32.
_THIRD_DIGITS = "01235678"


def as_float32(value: float) -> float:
    return float(_FLOAT32.unpack(_FLOAT32.pack(value))[0])


def without_float32_noise(value: float) -> float:
    """Return the number that a float32 stood for: 1.0853999853 gives 1.0854. True doubles pass."""
    narrow = as_float32(value)
    # In text, a float32 may come with more digits than it has, yet too few to be exact.
    written_out = abs(narrow - value) <= abs(value) * 1e-10 and float(f"{value:.9g}") != value
    if narrow.is_integer() or (narrow != value and not written_out):
        return value
    for digits in range(1, _FLOAT32_DIGITS + 1):
        short = float(f"{narrow:.{digits}g}")
        if as_float32(short) == narrow:
            # 110.0078125 is a price in 128ths, though 110.00781 is the same float32.
            if digits > _FLOAT32_SURE_DIGITS and (narrow * _FINEST_FRACTION).is_integer():
                return narrow
            return short
    return narrow


def decimal_of(value: float) -> Decimal:
    """Return the shortest decimal that stands for this float."""
    return plain(Decimal(repr(float(value))))


def plain(value: Decimal) -> Decimal:
    """Return the value without trailing zeros, an exponent or a sign on zero."""
    return Decimal(f"{value.normalize() + 0:f}")


def denominator_of(display_format: int) -> int | None:
    """Return the denominator of a fractional display format, or None for a decimal one."""
    return _DENOMINATORS.get(display_format)


def _as_text(value: object) -> str:
    if isinstance(value, float):  # sums of floats are off in their last digits
        value = Decimal(str(round(float(f"{value:.15g}"), 12)))
    return f"{value:f}" if isinstance(value, Decimal) else str(value).strip()


def parse_positive(value: object, what: str) -> Decimal:
    """Read a number above 0. `what` names it in the error."""
    text = _as_text(value)
    if re.fullmatch(r"\d(\.\d{1,9})?e-0?\d", text, re.ASCII):  # multipliers reach 1e-7
        text = _as_text(Decimal(text))
    if not _DECIMAL.fullmatch(text) or Decimal(text) <= 0:
        raise InvalidInput(f"{what} must be a positive number, not {text!r:.40}")
    return plain(Decimal(text))


def tidy_price(text: str) -> str:
    """Undo the ways that keyboards, spreadsheets and exchanges write a price: 5,700.25, 110-16."""
    text = text.strip().translate(_LOOK_ALIKES)
    if _GROUPED.fullmatch(text):
        return text.replace(",", "")
    return re.sub(r"^([+-]?\d+)-(?=\d\d)", r"\1'", text)


def is_price(text: str) -> bool:
    text = tidy_price(text)
    return any(form.fullmatch(text) for form in (_DECIMAL, _FRACTION, _RATIO))


def check_price_syntax(value: object) -> None:
    """Raise InvalidInput, with a hint, unless the value is a price for some instrument."""
    text = _as_text(value)
    if is_price(text):
        return
    if re.fullmatch(r"[+-]?\d{1,3},\d{3}", text):
        both = f"{text.replace(',', '')} or {text.replace(',', '.')}"
        raise InvalidInput(f"{text} could mean {both}. Write one of those.")
    hint = "Use a point and no commas" if "," in text else "Write it like 5900.25 or 110'16"
    raise InvalidInput(f"{text!r:.40} is not a price. {hint}.")


def parse_price(value: object, display_format: int = _Format.UNSET) -> Decimal:
    """Read a price: a number, `110'16` in the instrument's fraction, or `110 16/32`."""
    text = tidy_price(_as_text(value))
    check_price_syntax(text)
    if match := _RATIO.fullmatch(text):
        denominator: int | None = int(match[4])
        numerator = Decimal(match[3])
    elif match := _FRACTION.fullmatch(text):
        denominator = denominator_of(display_format)
        numerator = _numerator(text, match[3], match[4] or "", denominator)
    else:
        return plain(Decimal(text))
    if denominator is None:
        raise InvalidInput(f"{text} is a fraction, but this instrument is priced in decimals")
    if numerator >= denominator:
        raise InvalidInput(f"{text} is not a price: the fraction must be below {denominator}")
    sign, whole = match.group(1, 2)
    size = int(whole) + numerator / denominator
    return plain(-size if sign == "-" else size)


def _numerator(text: str, digits: str, rest: str, denominator: int | None) -> Decimal:
    """Read what follows the apostrophe: `digits`, and as `rest` any decimals or a + for a half."""
    if denominator == 32 and len(digits) == 3:
        if rest or digits[2] not in _THIRD_DIGITS:
            raise InvalidInput(f"{text} is not a price in 32nds, like 110'16, 110'165 or 110'16.5")
        return int(digits[:2]) + Decimal(_THIRD_DIGITS.index(digits[2])) / 8
    return Decimal(digits + (".5" if rest == "+" else rest))


def format_number(value: float | Decimal | None) -> str:
    """Write every digit that the value has, and no exponent."""
    if value is None:
        return ""
    return f"{plain(value if isinstance(value, Decimal) else Decimal(repr(value))):f}"


def format_price(value: float | Decimal | None, display_format: int, tick: Decimal | None) -> str:
    """Write a price in the instrument's format, with more digits if that would hide some."""
    if value is None:
        return ""
    price = Decimal(format_number(value))
    if fraction := _format_fraction(price, display_format):
        return fraction
    format_places = display_format if display_format <= _MOST_DECIMAL_PLACES else 0
    places = max(format_places, _places(tick), _places(price))
    return f"{price:.{places}f}"


def _places(value: Decimal | None) -> int:
    return len(format_number(value).partition(".")[2])


def _format_fraction(price: Decimal, display_format: int) -> str:
    """Write a price such as 110'16, or return "" if the format has no fraction that fits it."""
    denominator = denominator_of(display_format)
    if denominator is None:
        return ""
    split = 8 if display_format in _SPLIT_32NDS else 1
    whole = int(abs(price))
    parts = (abs(price) - whole) * denominator * split
    if parts % 1:
        return ""
    numerator, eighths = divmod(int(parts), split)
    third_digit = _THIRD_DIGITS[eighths] if split > 1 else ""
    sign = "-" if price < 0 else ""
    width = len(str(denominator - 1))
    return f"{sign}{whole}'{numerator:0{width}}{third_digit}"
