"""Dates in words or with the year last. Each is read every way that it can be, and must agree."""

import re
from datetime import datetime, timedelta, timezone, tzinfo

from dateutil import parser
from dateutil.relativedelta import relativedelta

from dtccli.config.zones import parse_zone
from dtccli.errors import InvalidInput

_MONTHS = re.compile(r"(\d{1,4}) ?(mo|mos|mon|months?|y|yr|yrs|years?)( ago)?", re.IGNORECASE)
_CLOCK = re.compile(r"(\d\d?(:\d\d){1,2}(\.\d+)? ?([ap]\.?m\.?)?|\d\d? ?[ap]\.?m\.?)( ?\S+)?", re.I)
_YEAR = re.compile(r"(?<![\d:+])\d{4}(?![\d:])")
_NAMED_OFFSET = re.compile(r"(?:utc|gmt)([+-])(\d\d?)(?::?(\d\d))?", re.IGNORECASE)
_DAYS = {"yesterday": -1, "today": 0, "tomorrow": 1}


def parse_calendar_span(text: str, now: datetime, *, ahead: bool) -> datetime | None:
    if not (match := _MONTHS.fullmatch(text)):
        return None
    months = int(match[1]) * (12 if match[2][0] in "yY" else 1)
    return now + relativedelta(months=months if ahead and not match[3] else -months)


def parse_date(text: str, zone: tzinfo, now: datetime) -> datetime | None:
    """In its own zone if it names one. A time of day alone is today's. None if it is no date."""
    first, _, rest = text.partition(" ")
    days, words = (_DAYS[first.lower()], rest) if first.lower() in _DAYS else (0, text)
    is_clock = bool(_CLOCK.fullmatch(words))
    # dateutil reads UTC+2 as POSIX does, two hours behind.
    words = _NAMED_OFFSET.sub(lambda found: f"{found[1]}{found[2]:0>2}:{found[3] or '00'}", words)
    if re.match(r"\d\d?([-/.])\d\d?\1\d\d(?!\d)", words):
        raise InvalidInput(
            f"{text!r:.40} is ambiguous: any part may be the year. Write it as YYYY-MM-DD."
        )
    if not (
        is_clock or (first.lower() not in _DAYS and _YEAR.search(words) and not words.isdigit())
    ):
        return None
    today = now.astimezone(zone).replace(hour=0, minute=0, second=0, microsecond=0, tzinfo=None)
    default = today + timedelta(days=days) if is_clock else today.replace(month=1, day=1)
    ways = (False,) if _YEAR.match(words) else (False, True)
    try:
        readings = {
            parser.parse(words, default=default, dayfirst=way, tzinfos=_zone_of) for way in ways
        }
    except parser.ParserError:
        return None
    if len(readings) > 1:
        both = " or ".join(f"{each:%Y-%m-%d}" for each in sorted(readings))
        raise InvalidInput(f"{text!r:.40} is ambiguous: it could be {both}. Write one of those.")
    found = readings.pop()
    if not is_clock and str(found.year) not in words:
        return None
    return found if found.tzinfo else found.replace(tzinfo=zone)


def _zone_of(name: str | None, offset: int | None) -> tzinfo | None:
    if offset is not None:
        return timezone(timedelta(seconds=offset))
    return parse_zone(name) if name else None
