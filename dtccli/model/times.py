"""Times, spans and bar intervals: parsing what people type, and the units between."""

import re
from datetime import UTC, date, datetime, timedelta, tzinfo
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
MINUTE, DAY, WEEK = 60 * SECOND, 86_400 * SECOND, 604_800 * SECOND
_MONDAY = 4 * DAY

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


def now_micros() -> int:
    return clock.micros()


def from_micros(micros: int) -> datetime:
    # Not fromtimestamp, which on Windows fails before 1970.
    return EPOCH + timedelta(microseconds=micros)


def to_micros(moment: datetime) -> int:
    return (moment - EPOCH) // timedelta(microseconds=1)


def format_time(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat().replace("+00:00", "Z")


def format_micros(micros: int) -> str:
    return format_time(from_micros(micros))


def show_micros(micros: int) -> str:
    """For a message to a person: in their zone, with its offset."""
    return shown(from_micros(micros)).isoformat().replace("+00:00", "Z")


def native(value: object) -> object:
    """A numpy time as Python's own. Those of pandas are subclasses of them already."""
    kind = type(value).__name__
    if kind in ("datetime64", "timedelta64", "NaTType") and str(value) == "NaT":
        raise InvalidInput("NaT is not a time")
    if kind in ("datetime64", "timedelta64") and hasattr(value, "astype"):
        converted: object = value.astype(f"{kind}[us]").item()
        return converted
    return value


def parse_span(text: str) -> float | None:
    """Seconds, from text such as `90s` or `3d`."""
    match = _SPAN.fullmatch(text.strip())
    if match and match[2] == "M":
        raise InvalidInput(f"{text} could mean months or minutes. Write {match[1]}m for minutes.")
    unit = _UNITS.get(match[2].lower()) if match else None
    return float(match[1]) * unit if match and unit else None


class Interval(NamedTuple):
    """A bar's length; with neither seconds nor a quota it means ticks."""

    seconds: int
    quota: int = 0
    """How many trades (unit `t`) or how much volume (`v`) ends a bar."""
    unit: str = ""

    @classmethod
    def parse(cls, given: Span, *, quotas: bool = False) -> "Interval":
        text = native(given)
        if isinstance(text, timedelta):
            text = f"{text.total_seconds():f}s"
        if not isinstance(text, str):
            raise TypeError(
                f"an interval must be text such as '5m', or a timedelta, not {given!r:.40}"
            )
        if text.strip().lower() in ("tick", "ticks"):
            return cls(0)
        if match := _QUOTA.fullmatch(text.strip().lower()):
            if not quotas:
                raise InvalidInput(
                    f"a server has no {text} bars. Download with --interval tick, "
                    "and build them with `dtc resample`."
                )
            return cls(0, int(match[1]), match[2][0])
        word = _INTERVAL_WORDS.get(text.strip().lower(), text.strip())
        seconds = parse_span(f"1{word}" if word.isalpha() else word)
        if not seconds or seconds % 1 or seconds >= 2**31:
            last = "1d, 1w, 500t or 1000v" if quotas else "1d or 1w"
            raise InvalidInput(f"{text!r:.40} is not an interval. Try tick, 5s, 1m, 4h, {last}.")
        return cls(int(seconds))

    def __str__(self) -> str:
        if self.is_tick:
            return "tick"
        if self.quota:
            return f"{self.quota}{self.unit}"
        unit = next(unit for unit in _UNIT_NAMES if self.seconds % unit == 0)
        return f"{self.seconds // unit}{_UNIT_NAMES[unit][0]}"

    @property
    def is_tick(self) -> bool:
        return not (self.seconds or self.quota)

    @property
    def is_daily(self) -> bool:
        return self.micros >= DAY

    @property
    def micros(self) -> int:
        """For ticks, the one second that a request's times resolve."""
        return max(self.seconds, 1) * SECOND

    @property
    def origin(self) -> int:
        """Weeks start on Monday; every other grid starts at the epoch."""
        return _MONDAY if self.micros % WEEK == 0 else 0

    def floor(self, micros: int) -> int:
        return micros - (micros - self.origin) % self.micros

    def ceiling(self, micros: int) -> int:
        return self.floor(micros + self.micros - 1)


def parse_time(
    given: Moment, zone: tzinfo = UTC, *, ahead: bool = False, now: datetime | None = None
) -> datetime:
    """A moment in UTC. A span such as `3d` counts back from now, or with `ahead`, forward."""
    value, now = native(given), now or clock.now()
    if isinstance(value, timedelta):
        return now + (value if ahead else -abs(value))
    if not isinstance(value, str | date):
        raise TypeError(
            f"a time must be text, a date, a datetime or a timedelta, not {given!r:.40}"
        )
    text = value.strip() if isinstance(value, str) else value.isoformat()
    try:
        if text.lower() == "now":
            return now
        if (span := parse_span(text.removesuffix(" ago"))) is not None:
            return now + timedelta(seconds=span if ahead and not text.endswith("ago") else -span)
        if match := _MOMENT.fullmatch(text.lower()):
            return _in_utc(text, _moment(match, zone, now))
        from dtccli.model import dates

        if found := dates.parse_calendar_span(text, now, ahead=ahead):
            return found
        if found := dates.parse_date(text, zone, now):
            return _in_utc(text, found)
    except InvalidInput:
        raise
    except (ValueError, OverflowError) as error:
        raise InvalidInput(f"{text!r:.40} is not a valid time: {error}") from None
    raise InvalidInput(
        f'{text!r:.40} is not a time. Try 2024-11-01, "Nov 1 2024 09:30", 09:30, yesterday or 3d.'
    )


def _moment(match: re.Match[str], zone: tzinfo, now: datetime) -> datetime:
    if match["offset"] and match["offset"][0] in "+-" and not match["clock"]:
        raise ValueError("an offset needs a time of day")
    zone = parse_zone(match["offset"]) if match["offset"] else zone
    if match["date"] in _DAY_WORDS:
        day = now.astimezone(zone).date() + timedelta(days=_DAY_WORDS[match["date"]])
    else:
        day = date(*(int(part) for part in match.groups()[1:7] if part))
    clock = [part for part in match.groups()[8:15] if part]
    hour, minute, second, fraction = [*clock, "0", "0", "0", "0"][:4]
    micros = int(fraction.ljust(6, "0")[:6])
    return datetime(day.year, day.month, day.day, int(hour), int(minute), int(second), micros, zone)


def _in_utc(text: str, local: datetime) -> datetime:
    first, second_reading = (local.replace(fold=fold).astimezone(UTC) for fold in (0, 1))
    if first != second_reading:
        cause = "happens twice" if first < second_reading else "does not exist"
        raise InvalidInput(
            f"{text} {cause} in {local.tzinfo}, as the clocks change then. "
            "Add an offset, like -05:00."
        )
    return first
