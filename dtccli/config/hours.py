"""Reads the hours of a session as people write them."""

import re
from datetime import tzinfo
from typing import NamedTuple

from dtccli.config.zones import parse_zone
from dtccli.errors import InvalidInput

_CLOCK = re.compile(r"(\d\d?)(?::?([0-5]\d)(?::([0-5]\d))?)? ?([ap]m)?", re.ASCII)
_BEFORE_A_ZONE = re.compile(r"(?<=[\dm]) +(?!to |[ap]m\b)(?=[a-z])", re.IGNORECASE)
_MIDNIGHT = 86_400  # seconds on the clock at the end of the day


class Hours(NamedTuple):
    """A session's open and close, in seconds on the clock since midnight."""

    opens: int
    closes: int

    @property
    def is_overnight(self) -> bool:
        return self.opens >= self.closes


def parse_hours(text: str) -> Hours:
    """Read hours such as `18:00-17:00` or `9:30am to 4pm`."""
    _check_is_text(text)
    clocks = [_seconds(part) for part in re.split(r"[-\u2013]| to ", text.lower())]
    if len(clocks) != 2 or clocks[0] is None or clocks[1] is None:
        raise InvalidInput(
            f"{text!r:.40} is not a session. Give its open and close on a 24-hour clock: "
            "--session 18:00-17:00 --tz America/New_York."
        )
    # Midnight is the start of the day as an open, and the end of the day as a close.
    return Hours(clocks[0] % _MIDNIGHT, clocks[1] or _MIDNIGHT)


def parse_hours_and_zone(text: str) -> tuple[Hours, tzinfo | None]:
    """Read hours that a zone may follow, as in `18:00-17:00 New York`."""
    _check_is_text(text)
    hours, *zone = _BEFORE_A_ZONE.split(text.strip(), maxsplit=1)
    return parse_hours(hours), parse_zone(zone[0]) if zone else None


def _check_is_text(text: object) -> None:
    if not isinstance(text, str):
        raise TypeError(f"a session must be text such as '18:00-17:00', not {text!r:.40}")


def _seconds(text: str) -> int | None:
    """Read a time of day as seconds since midnight. Return None if the text is not one."""
    match = _CLOCK.fullmatch(text.strip())
    if not match:
        return None
    hour, minute, second = (int(part or 0) for part in match.group(1, 2, 3))
    am_or_pm = match[4]
    if am_or_pm:
        if not 1 <= hour <= 12:
            return None
        hour %= 12
        if am_or_pm == "pm":
            hour += 12
    seconds = hour * 3600 + minute * 60 + second
    return seconds if seconds <= _MIDNIGHT else None
