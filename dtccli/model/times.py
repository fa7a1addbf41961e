"""This module reads the times, dates, spans and bar intervals that people type.

It also converts between datetimes and microseconds since 1970, in which dtc counts time.
"""

import re
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from dtccli import clock
from dtccli.config.zones import parse_zone, shown
from dtccli.errors import InvalidInput

if TYPE_CHECKING:
    import numpy as np

Span: TypeAlias = "str | timedelta | np.timedelta64"
Moment: TypeAlias = "str | date | timedelta | np.datetime64 | np.timedelta64"

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 86_400 * SECOND
WEEK = 7 * DAY
_MONDAY = 4 * DAY  # the first one after the epoch
_INTERVAL_LIMIT = 2**31  # seconds; a request holds the interval as an int32

_UNIT_NAMES = {
    604_800: "w wk week weeks",
    86_400: "d day days",
    3600: "h hr hour hours",
    60: "m min mins minute minutes",
    1: "s sec secs second seconds",
}
_UNITS = {name: seconds for seconds, names in _UNIT_NAMES.items() for name in names.split()}
_INTERVAL_WORDS = {"hourly": "h", "daily": "d", "weekly": "w"}
_SPAN = re.compile(r"(\d{1,9}(?:\.\d{1,6})?) ?([A-Za-z]+)", re.ASCII)
_QUOTA = re.compile(r"([1-9]\d{0,11}) ?(t|ticks?|trades?|v|vol|volume)", re.ASCII)
_DATE = r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)|(\d{4})(\d\d)(\d\d)"
_CLOCK = r"(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?|(\d\d)(\d\d)(\d\d)?"
_MOMENT = re.compile(
    rf"(?P<date>{_DATE}|today|yesterday|tomorrow)(?:(?:t| +)(?P<clock>{_CLOCK}))?"
    r" ?(?P<offset>z|utc|(?<=\d)[+-]\d\d(?::?\d\d)?|(?<= )[+-]\d\d(?::?\d\d)?)?",
    re.ASCII,
)
_DAY_WORDS = {"yesterday": -1, "today": 0, "tomorrow": 1}

# Few commands need these patterns, so they are not compiled at start-up.
_MONTHS_OR_YEARS = r"(?i)(\d{1,4}) ?(mo|mos|mon|months?|y|yr|yrs|years?)( ago)?"
_TIME_OF_DAY = r"(?i)(\d\d?(:\d\d){1,2}(\.\d+)? ?([ap]\.?m\.?)?|\d\d? ?[ap]\.?m\.?)( ?\S+)?"
_YEAR = r"(?<![\d:+])\d{4}(?![\d:])"
_DATE_WITH_SHORT_YEAR = r"\d\d?([-/.])\d\d?\1\d\d(?!\d)"
_NAMED_OFFSET = r"(?i)(?<![a-z])(?:utc|gmt|z) *([+-]) *(\d\d?)(?::?(\d\d))?(?![\d.])"
_NAME_WITH_OFFSET = r"(?<![A-Za-z])([A-Za-z]{1,5})[+-]\d"
_OFFSET_CALLED_UTC = r"(?i)[+-](?!00:?00)\d\d:?\d\d \((?:utc|gmt)\)"


def now_micros() -> int:
    return clock.micros()


def from_micros(micros: int) -> datetime:
    # Not fromtimestamp, which on Windows fails before 1970.
    return EPOCH + timedelta(microseconds=micros)


def to_micros(moment: datetime) -> int:
    return (moment - EPOCH) // timedelta(microseconds=1)


def format_time(moment: datetime) -> str:
    """Write a moment for programs: ISO 8601, in UTC."""
    return moment.astimezone(UTC).isoformat().replace("+00:00", "Z")


def format_micros(micros: int) -> str:
    return format_time(from_micros(micros))


def show_micros(micros: int) -> str:
    """Write a moment for a message to a person: in their zone, with its offset."""
    return shown(from_micros(micros)).isoformat().replace("+00:00", "Z")


def native(value: object) -> object:
    """Turn a numpy time into Python's own. Those of pandas are subclasses of them already."""
    kind = type(value).__name__
    if kind in ("datetime64", "timedelta64", "NaTType") and str(value) == "NaT":
        raise InvalidInput("NaT is not a time")
    if kind in ("datetime64", "timedelta64") and hasattr(value, "astype"):
        converted: object = value.astype(f"{kind}[us]").item()
        return converted
    return value


def parse_span(text: str) -> float | None:
    """Read text such as `90s` or `3d` as seconds. Return None if it is no span."""
    match = _SPAN.fullmatch(text.strip())
    if match and match[2] == "M":
        raise InvalidInput(f"{text} could mean months or minutes. Write {match[1]}m for minutes.")
    unit = _UNITS.get(match[2].lower()) if match else None
    return float(match[1]) * unit if match and unit else None


class Interval(NamedTuple):
    """An interval is the length of a bar. With neither seconds nor a quota, it means ticks."""

    seconds: int
    quota: int = 0
    """How many trades (unit `t`) or how much volume (`v`) ends a bar."""
    unit: str = ""
    months: int = 0
    """The calendar months in a bar, which only another program's file can have.

    Such bars lie on no grid, and `seconds` is only the most that one can last.
    """

    @classmethod
    def of_months(cls, months: int) -> "Interval":
        return cls(months * 31 * DAY // SECOND, months=months)

    @classmethod
    def parse(cls, given: Span, *, quotas: bool = False) -> "Interval":
        """Read an interval such as `5m`, `daily` or `tick`. `quotas` allows `500t` and `1000v`."""
        text = native(given)
        if isinstance(text, timedelta):
            text = f"{text.total_seconds():f}s"
        if not isinstance(text, str):
            raise TypeError(
                f"an interval must be text such as '5m', or a timedelta, not {given!r:.40}"
            )
        lowered = text.strip().lower()
        if lowered in ("tick", "ticks"):
            return cls(0)
        if match := _QUOTA.fullmatch(lowered):
            if not quotas:
                raise InvalidInput(
                    f"a server has no {text} bars. Download with --interval tick, "
                    "and build them with `dtc resample`."
                )
            return cls(0, quota=int(match[1]), unit=match[2][0])
        word = _INTERVAL_WORDS.get(lowered, text.strip())
        seconds = parse_span(f"1{word}" if word.isalpha() else word)
        if not seconds or seconds % 1 or seconds >= _INTERVAL_LIMIT:
            last = "1d, 1w, 500t or 1000v" if quotas else "1d or 1w"
            raise InvalidInput(f"{text!r:.40} is not an interval. Try tick, 5s, 1m, 4h, {last}.")
        return cls(int(seconds))

    def __str__(self) -> str:
        if self.is_tick:
            return "tick"
        if self.quota:
            return f"{self.quota}{self.unit}"
        if self.months:
            return f"{self.months}mo" if self.months % 12 else f"{self.months // 12}y"
        unit = max(unit for unit in _UNIT_NAMES if self.seconds % unit == 0)
        letter = _UNIT_NAMES[unit][0]
        return f"{self.seconds // unit}{letter}"

    @property
    def is_tick(self) -> bool:
        return not (self.seconds or self.quota)

    @property
    def is_daily(self) -> bool:
        """Say whether a bar lasts a day or longer."""
        return self.micros >= DAY

    @property
    def micros(self) -> int:
        """Return the length. For ticks it is one second, the finest step of a request's times."""
        return max(self.seconds, 1) * SECOND

    @property
    def origin(self) -> int:
        """Return where the bars count from: a Monday for weeks, and otherwise the epoch."""
        return _MONDAY if self.micros % WEEK == 0 else 0

    def floor(self, micros: int) -> int:
        """Return the latest start of a bar that is at or before this moment."""
        return micros - (micros - self.origin) % self.micros

    def ceiling(self, micros: int) -> int:
        """Return the earliest start of a bar that is at or after this moment."""
        return self.floor(micros + self.micros - 1)


def parse_time(
    given: Moment, zone: tzinfo = UTC, *, ahead: bool = False, now: datetime | None = None
) -> datetime:
    """Read a moment and return it in UTC. One that names no zone is on the clock of `zone`.

    A span such as `3d` counts back from now, or with `ahead`, forward.
    """
    value = native(given)
    now = now or clock.now()
    if isinstance(value, timedelta):
        return now + (value if ahead else -abs(value))
    if not isinstance(value, str | date):
        raise TypeError(
            f"a time must be text, a date, a datetime or a timedelta, not {given!r:.40}"
        )
    text = value.strip() if isinstance(value, str) else value.isoformat()
    try:
        moment = _parse_relative(text, now, ahead=ahead) or _parse_absolute(text, zone, now)
    except InvalidInput:
        raise
    except (ValueError, OverflowError) as error:
        raise InvalidInput(f"{text!r:.40} is not a valid time: {error}") from None
    if moment is None:
        raise InvalidInput(
            f"{text!r:.40} is not a time. "
            'Try 2024-11-01, "Nov 1 2024 09:30", 09:30, yesterday or 3d.'
        )
    return moment


def _parse_relative(text: str, now: datetime, *, ahead: bool) -> datetime | None:
    """Read `now`, or a distance from now such as `3d` or `2 months ago`."""
    if text.lower() == "now":
        return now
    seconds = parse_span(text.removesuffix(" ago"))
    if seconds is not None:
        is_forward = ahead and not text.endswith("ago")
        return now + timedelta(seconds=seconds if is_forward else -seconds)
    match = re.fullmatch(_MONTHS_OR_YEARS, text)
    if not match:
        return None
    from dateutil.relativedelta import relativedelta

    count, unit, ago = match.groups()
    months = int(count) * 12 if unit.lower().startswith("y") else int(count)
    return now + relativedelta(months=months if ahead and not ago else -months)


def _parse_absolute(text: str, zone: tzinfo, now: datetime) -> datetime | None:
    """Read a date, a time of day or both, and return the moment in UTC."""
    if match := _MOMENT.fullmatch(text.lower()):
        return _in_utc(text, _year_first_moment(match, zone, now))
    local = _parse_free_form(text, zone, now)
    return _in_utc(text, local) if local else None


def _year_first_moment(match: re.Match[str], zone: tzinfo, now: datetime) -> datetime:
    """Build the moment that `_MOMENT` has matched."""
    offset = match["offset"]
    if offset:
        if offset.startswith(("+", "-")) and not match["clock"]:
            raise ValueError("an offset needs a time of day")
        zone = parse_zone(offset)
    if match["date"] in _DAY_WORDS:
        day = now.astimezone(zone).date() + timedelta(days=_DAY_WORDS[match["date"]])
    else:
        day = date(*map(int, _parts_of(_DATE, match["date"])))
    # The parts that were left out are 0.
    clock_parts = [*_parts_of(_CLOCK, match["clock"] or ""), "0", "0", "0", "0"]
    hour, minute, second, fraction = clock_parts[:4]
    micros = int(fraction.ljust(6, "0")[:6])
    return datetime(day.year, day.month, day.day, int(hour), int(minute), int(second), micros, zone)


def _parts_of(pattern: str, text: str) -> list[str]:
    """Return the groups of the pattern that the text fills."""
    match = re.fullmatch(pattern, text)
    return [part for part in match.groups() if part] if match else []


def _parse_free_form(text: str, zone: tzinfo, now: datetime) -> datetime | None:
    """Read a date in words or with the year last, or a time of day. Return None for other text.

    The result is in the zone that the text names, if any. A time of day alone is today's.
    """
    first_word, _, rest = text.partition(" ")
    days_from_today = _DAY_WORDS.get(first_word.lower())
    words = text if days_from_today is None else rest
    is_time_of_day = bool(re.fullmatch(_TIME_OF_DAY, words))
    words = re.sub(_NAMED_OFFSET, _plain_offset, words)
    if re.match(_DATE_WITH_SHORT_YEAR, words):
        raise InvalidInput(
            f"{text!r:.40} is ambiguous: any part may be the year. Write it as YYYY-MM-DD."
        )
    is_date = days_from_today is None and re.search(_YEAR, words) and not words.isdigit()
    if not (is_time_of_day or is_date):
        return None
    _refuse_doubtful_offset(text, words)
    today = now.astimezone(zone).replace(hour=0, minute=0, second=0, microsecond=0, tzinfo=None)
    if is_time_of_day:
        default = today + timedelta(days=days_from_today or 0)
    else:
        default = today.replace(month=1, day=1)
    found = _only_reading(text, words, default)
    if found is None:
        return None
    if not is_time_of_day and str(found.year) not in words:
        return None  # the four digits were taken for something else than the year
    return found if found.tzinfo else found.replace(tzinfo=zone)


def _plain_offset(named: re.Match[str]) -> str:
    """Turn UTC+2 into +02:00, since dateutil reads the former as POSIX does, two hours behind."""
    sign, hours, minutes = named.groups()
    return f"{sign}{hours:0>2}:{minutes or '00'}"


def _refuse_doubtful_offset(text: str, words: str) -> None:
    """Refuse an offset such as EST-5, which POSIX counts westwards and most people eastwards."""
    from dateutil.parser import parserinfo

    known = parserinfo()
    names = re.findall(_NAME_WITH_OFFSET, words)
    zones = [name for name in names if known.month(name) is None and known.ampm(name) is None]
    has_zone = any(known.weekday(name) is None and not known.jump(name) for name in zones)
    if has_zone or re.search(_OFFSET_CALLED_UTC, words):
        raise InvalidInput(
            f"{text!r:.40} is ambiguous: give a zone such as ET or an offset such as -05:00, "
            "not both."
        )


def _only_reading(text: str, words: str, default: datetime) -> datetime | None:
    """Read the words with the month first and with the day first, and require that both agree.

    `default` supplies what the words leave out, and `text` is what the user typed.
    """
    from dateutil import parser

    try:
        readings = {parser.parse(words, default=default, dayfirst=False, tzinfos=_zone_of)}
        if not re.match(_YEAR, words):  # after a leading year, the month always comes first
            readings.add(parser.parse(words, default=default, dayfirst=True, tzinfos=_zone_of))
    except parser.ParserError:
        return None
    if len(readings) > 1:
        both = " or ".join(f"{each:%Y-%m-%d}" for each in sorted(readings))
        raise InvalidInput(f"{text!r:.40} is ambiguous: it could be {both}. Write one of those.")
    return readings.pop()


def _zone_of(name: str | None, offset: int | None) -> tzinfo | None:
    if offset is not None:
        return timezone(timedelta(seconds=offset))
    return parse_zone(name) if name else None


def _in_utc(text: str, local: datetime) -> datetime:
    """Convert a local time to UTC. Refuse one that a change of the clocks skips or repeats."""
    first = local.replace(fold=0).astimezone(UTC)
    second = local.replace(fold=1).astimezone(UTC)
    if first != second:
        cause = "happens twice" if first < second else "does not exist"
        raise InvalidInput(
            f"{text} {cause} in {local.tzinfo}, as the clocks change then. "
            "Add an offset, like -05:00."
        )
    return first
