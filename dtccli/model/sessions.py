"""This module says when a trading session is open, and where each bar begins and ends."""

from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import NamedTuple

from dtccli.config.hours import parse_hours
from dtccli.config.zones import parse_zone
from dtccli.errors import InvalidInput
from dtccli.model.times import DAY, EPOCH, Interval, to_micros

# Days since 1970, a little inside what datetime can hold.
_FIRST_DAY = -719_000
_LAST_DAY = 2_932_000


class Window(NamedTuple):
    """A window is one day's session, in microseconds since 1970. The close is left out."""

    date: int
    """Midnight UTC of the day on which it ends, as daily bars are stamped."""
    opens: int
    closes: int


class TradingHours(NamedTuple):
    """Trading hours are the daily open and close of a session, on the clock of a zone."""

    opens: int
    """Seconds on the clock since midnight."""
    closes: int
    zone: str

    @classmethod
    def parse(cls, text: str, zone: tzinfo) -> "TradingHours":
        """Read hours such as `18:00-17:00` or `9:30am to 4pm`."""
        hours = parse_hours(text)
        return cls(hours.opens, hours.closes, _name_of(zone))

    def __str__(self) -> str:
        return f"{self.hours} {self.zone}"

    @property
    def hours(self) -> str:
        return f"{_clock(self.opens)}-{_clock(self.closes)}"

    def ending_on(self, date: int) -> Window:
        """Return the session that ends on this date, which is given in microseconds."""
        return _window(self, min(max(date // DAY, _FIRST_DAY), _LAST_DAY))

    def around(self, micros: int) -> Window:
        """Return the session that is open at this moment, or else the next one."""
        windows = [self.ending_on(micros + days * DAY) for days in range(-1, 3)]
        for window in windows:
            if micros < window.closes:
                return window
        return windows[-1]


def _clock(seconds: int) -> str:
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}".removesuffix(":00")


def _name_of(zone: tzinfo) -> str:
    if isinstance(zone, timezone):
        return timezone(zone.utcoffset(None)).tzname(None)
    key = getattr(zone, "key", None)
    if not key:
        raise InvalidInput(
            "a session needs a zone that means the same on every machine. "
            "Name yours, as in --tz America/Chicago."
        )
    return str(key)


_zone_named = lru_cache(parse_zone)


@lru_cache(256)
def _window(session: TradingHours, day: int) -> Window:
    def moment(days: int, seconds: int) -> int:
        clock: datetime = EPOCH + timedelta(days, seconds)
        return to_micros(clock.replace(tzinfo=_zone_named(session.zone)).astimezone(UTC))

    is_overnight = session.opens >= session.closes
    first_day = day - 1 if is_overnight else day
    opens = moment(first_day, session.opens)
    # A time that the clocks skip counts as an hour later, which may pass the next edge.
    closes = min(moment(day, session.closes), moment(first_day + 1, session.opens))
    return Window(day * DAY, opens, max(opens, closes))


class Grid(NamedTuple):
    """A grid lays out bars of one length.

    In a session the bars count from its open, and a daily bar has the date on which it ends.
    """

    interval: Interval
    session: TradingHours | None = None

    def makes(self, longer: Interval) -> bool:
        """Say whether each `longer` bar, in the same session, is a whole number of these bars."""
        own = self.interval
        if own.quota or own.months:
            return False
        # The bars of a session all end with it, so they make up its days whatever their length.
        if self.session and longer.is_daily and not own.is_daily:
            return longer.micros % DAY == 0
        return longer.micros % own.micros == 0 and own.floor(longer.origin) == longer.origin

    def stamp(self, micros: int) -> int:
        """Return the time of the bar that holds this moment, or between sessions, the next bar."""
        if self.session is None:
            return self.interval.floor(micros)
        window = self.session.around(micros)
        if self.interval.is_daily:
            return self.interval.floor(window.date)
        return max(micros - (micros - window.opens) % self.interval.micros, window.opens)

    def begins(self, stamp: int) -> int:
        """Return the moment at which the first bar stamped at or after `stamp` begins.

        All the bars that are stamped earlier lie before this moment, and no others do.
        """
        if self.session is None:
            return self.interval.ceiling(stamp)
        if self.interval.is_daily:
            return self.session.ending_on(self.interval.ceiling(stamp)).opens
        window = self.session.around(stamp)
        ceiling = stamp + (window.opens - stamp) % self.interval.micros
        return min(max(ceiling, window.opens), window.closes)

    def ends(self, stamp: int) -> int:
        """Return the moment at which the bar with this stamp ends."""
        if self.session and self.interval.is_daily:
            return self.session.ending_on(self.interval.ceiling(stamp + 1) - DAY).closes
        return self.begins(stamp + 1)

    def reach(self, start: int | None, end: int | None) -> tuple[int | None, int | None]:
        """Return the times to read, so that each bar stamped in this range comes out whole."""
        if self.interval.is_tick:
            return start, end
        if not self.interval.quota:
            return (
                None if start is None else self.begins(start),
                None if end is None else self.begins(end),
            )
        if self.session is None:
            return None, None
        return (
            None if start is None else self.session.around(start).opens,
            None if end is None else self.session.around(end).closes,
        )
