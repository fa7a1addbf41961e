"""The range of a listing, from its start, its end and its days, which combine as for history."""

from collections.abc import Callable
from datetime import datetime, timedelta, tzinfo
from typing import NamedTuple

from dtccli import clock
from dtccli.errors import InvalidInput
from dtccli.model.times import Moment, parse_time

_MOST_DAYS = 99_999


class TimeRange(NamedTuple):
    """A range includes its start and leaves out its end. None is no limit."""

    start: datetime | None = None
    end: datetime | None = None
    days: int | None = None
    """The last so many days, which a server counts by its own clock. Only without the others."""

    @classmethod
    def read(
        cls,
        since: "Moment | None",
        until: "Moment | None",
        days: int | None,
        zone: tzinfo,
        *,
        default_days: int | None = None,
        parse: Callable[[Moment, tzinfo], datetime] = parse_time,
    ) -> "TimeRange":
        """Check what a user gave. `default_days` applies if that is neither a start nor days."""
        if days is not None and not 0 < days <= _MOST_DAYS:
            raise InvalidInput(f"--days must be from 1 to {_MOST_DAYS}, not {days}")
        start = None if since is None else parse(since, zone)
        end = None if until is None else parse(until, zone)
        if start is None:
            days = days or default_days
            if end and days:
                return cls(parse_time(f"{days}d", now=end), end)
            return cls(None, end, days)
        if end and days:
            raise InvalidInput("give two of start, end and days, not all three")
        if days:
            end = calendar_days_after(start, days, zone)
        if end and end <= start:
            raise InvalidInput("the end must come after the start; the end itself is left out")
        return cls(start, end)

    def on_our_clock(self) -> "TimeRange":
        """Return the range with its days, if any, counted back from now."""
        return TimeRange(clock.now() - timedelta(days=self.days)) if self.days else self

    def holds(self, moment: datetime | None) -> bool:
        """Tell whether a moment lies in the range. An unknown one does, so that no row is lost."""
        if moment is None:
            return True
        is_early = self.start is not None and moment < self.start
        is_late = self.end is not None and moment >= self.end
        return not (is_early or is_late)


def calendar_days_after(first: datetime, days: int, zone: tzinfo) -> datetime:
    """Count whole days on the clock of the zone, where one may be an hour longer or shorter."""
    last = parse_time(f"{days}d", ahead=True, now=first)
    offset_before = first.astimezone(zone).utcoffset() or timedelta(0)
    offset_after = last.astimezone(zone).utcoffset() or timedelta(0)
    return last + (offset_before - offset_after)
