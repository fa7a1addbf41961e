"""Say which trading day a moment belongs to, for `pnl` and for the loss limit.

The days follow each other with no gap, so every fill is in exactly one of them.
"""

import re
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from functools import lru_cache
from typing import NamedTuple

from dtccli import clock
from dtccli.config.hours import parse_hours_and_zone
from dtccli.config.zones import Zone, parse_zone
from dtccli.errors import InvalidInput
from dtccli.model.times import Moment, native, parse_time

_ONE_DAY = timedelta(days=1)
_DAYS_FROM_TODAY = {"yesterday": -_ONE_DAY, "today": timedelta(), "tomorrow": _ONE_DAY}
_TIME_OF_DAY = re.compile(r":|\d ?[ap]m\b|\dt\d", re.IGNORECASE)
# Finding a zone by its city reads the whole database, which the loss limit cannot wait for.
_parse_session = lru_cache(parse_hours_and_zone)


class TradingDays(NamedTuple):
    """Calendar days, or for an overnight session, days that run from one open to the next."""

    zone: tzinfo = UTC
    head_start: timedelta = timedelta()
    """How long on the clock before its own date a day begins: 6 hours for an open at 18:00."""

    @classmethod
    def of(cls, session: str, tz: Zone) -> "TradingDays":
        """Return the days of a session, or without one the calendar days of `tz`."""
        if session == "":
            return cls(parse_zone(tz))
        hours, own_zone = _parse_session(session)
        zone = own_zone or parse_zone(tz)
        if not hours.is_overnight:
            # What is traded before the open or after the close belongs to that date as well.
            return cls(zone)
        return cls(zone, _ONE_DAY - timedelta(seconds=hours.opens))

    def start_of(self, day: date) -> datetime:
        """Return the moment at which the day begins. Of a repeated hour, it is the first."""
        on_the_clock = datetime.combine(day, time(), self.zone) - self.head_start
        return on_the_clock.astimezone(UTC)

    def day_of(self, moment: datetime) -> date:
        day = (moment.astimezone(self.zone) + self.head_start).date()
        # When the clocks change, the time on them can be on the wrong side of a day's start.
        if moment < self.start_of(day):
            return day - _ONE_DAY
        if moment >= self.start_of(day + _ONE_DAY):
            return day + _ONE_DAY
        return day

    def today(self) -> date:
        return self.day_of(clock.now())

    def parse_start(self, since: Moment, zone: tzinfo) -> datetime:
        """Read a time on the clock of `zone`. A day with no time is the start of that day."""
        moment = parse_time(since, zone)
        given = native(since)
        word = given.strip().lower() if isinstance(given, str) else ""
        if word in _DAYS_FROM_TODAY:
            return self.start_of(self.today() + _DAYS_FROM_TODAY[word])
        if isinstance(given, datetime | timedelta) or _TIME_OF_DAY.search(word):
            return moment
        try:
            day = moment.astimezone(zone).date()
            return self.start_of(day) if moment == TradingDays(zone).start_of(day) else moment
        except OverflowError:
            raise InvalidInput(f"{since!r:.40} is not a valid time: it is out of range") from None
