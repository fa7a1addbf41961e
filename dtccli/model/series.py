"""A series says what a run of history is. It is both the request and the label on the file."""

from collections.abc import Callable
from datetime import UTC, datetime, time, timedelta, tzinfo
from decimal import Decimal
from typing import Literal, TypedDict, Unpack

import msgspec

from dtccli.config.zones import Zone, parse_zone
from dtccli.errors import InvalidInput, check_keywords
from dtccli.model import replay
from dtccli.model.arguments import check_name, count_of
from dtccli.model.prices import parse_positive
from dtccli.model.rolls import Roll
from dtccli.model.sessions import Grid, TradingHours
from dtccli.model.storedgaps import StoredGap
from dtccli.model.timerange import calendar_days_after
from dtccli.model.times import (
    DAY,
    Interval,
    Moment,
    Span,
    format_micros,
    parse_time,
    show_micros,
    to_micros,
)

DEFAULT_DAYS = 30
DEFAULT_TICK_DAYS = 1
_MOST_DAYS = 99_999
SeriesLayout = Literal["plain", "profile", "stitched"]
"""A profile has a row for each price of a bar. Stitched rows end in their contract."""


class Series(msgspec.Struct, frozen=True):
    """A series names one symbol's ticks or bars: their range, their scale and their source."""

    symbol: str
    interval: Interval
    start: int | None = None
    """Microseconds since the epoch, inclusive."""
    end: int | None = None
    """Exclusive."""
    days: int | None = None
    """Without a start: this many days back from the end, or from the newest record."""
    adjusted: bool = False
    price_multiplier: Decimal | None = None
    tick_size: Decimal | None = None
    server: str = ""
    session: TradingHours | None = None
    layout: SeriesLayout = "plain"
    rolls: tuple[Roll, ...] = ()
    roll_rule: str = ""
    roll_adjustment: str = ""
    gaps: tuple[StoredGap, ...] = ()
    replayed: bool | None = None
    """Whether it came from a replay. It is None for a download, where only the logon will tell."""
    demo: bool | None = None
    """Whether it is made up. It too is None for a download, so ask `is_demo`."""
    demo_edition: int = replay.DEMO_EDITION
    """The edition of the demo's market that made it up. It means nothing for other data."""

    def __post_init__(self) -> None:
        if self.session and self.interval.is_daily and self.interval.micros % DAY:
            raise InvalidInput(
                f"with a session, bars are under a day or whole days, not {self.interval}"
            )

    @property
    def grid(self) -> Grid:
        return Grid(self.interval, self.session)

    @property
    def is_demo(self) -> bool:
        return replay.is_demo(self.server) if self.demo is None else self.demo

    def changed(self, **changes: object) -> "Series":
        """Return a copy with these fields changed."""
        return msgspec.structs.replace(self, **changes)

    def with_range(
        self, start: "Moment | None", end: "Moment | None", days: int | None, zone: tzinfo = UTC
    ) -> "Series":
        """Return a copy with the range that a user gave, after checking it."""
        first = None if start is None else parse_time(start, zone)
        last = None if end is None else parse_time(end, zone)
        days = _checked_days(days)
        if first and days:
            if last:
                raise InvalidInput("give two of start, end and days, not all three")
            last = calendar_days_after(first, days, zone)
            days = None
        if self.interval.is_daily:
            first = _as_trading_date(first, zone) if first else None
            last = _as_trading_date(last, zone) if last else None
        if first and last and last - first <= timedelta(0):
            raise InvalidInput("the end must come after the start; the end itself is left out")
        return self.changed(
            start=to_micros(first) if first else None,
            end=to_micros(last) if last else None,
            days=days,
        )

    def counted_back(self, newest: Callable[[], int | None]) -> "Series":
        """Return a copy with its days turned into a start. `newest` gives the last row's time."""
        if not self.days or self.start is not None:
            return self
        end = newest() if self.end is None else self.end
        return self.changed(start=None if end is None else end - self.days * DAY, days=None)

    def with_default_range(self) -> "Series":
        """Return a copy with the default number of days, if an intraday series has no start."""
        if self.start is not None or self.days or self.interval.is_daily:
            return self
        return self.changed(days=DEFAULT_TICK_DAYS if self.interval.is_tick else DEFAULT_DAYS)

    @property
    def title(self) -> str:
        kind = "profiles" if self.layout == "profile" else "bars"
        rows = "ticks" if self.interval.is_tick else f"{self.interval} {kind}"
        return f"{self.symbol} {rows}" + (f" of the session {self.session}" if self.session else "")

    @property
    def range_in_words(self) -> str:
        until = "" if self.end is None else f" up to {self.shown(self.end)} (exclusive)"
        if self.start is not None:
            return f"from {self.shown(self.start)}{until or ' to the newest'}"
        if self.days:
            unit = "days" if self.days > 1 else "day"
            return f"the newest {self.days} {unit} available{until}"
        return f"everything available{until}"

    def shown(self, micros: int) -> str:
        """Write a time of this series for a person. A session's daily bar has only its date."""
        is_date = self.session and self.interval.is_daily and not micros % DAY
        return format_micros(micros)[:10] if is_date else show_micros(micros)


def _checked_days(days: int | None) -> int | None:
    if days is None:
        return None
    if not isinstance(days, int):
        days = count_of(days, "days")
    if not 1 <= days <= _MOST_DAYS:
        raise InvalidInput(f"days must be from 1 to {_MOST_DAYS}, not {days}")
    return days


def _as_trading_date(moment: datetime, zone: tzinfo) -> datetime:
    """Turn a local midnight into midnight UTC of that date, as daily bars are stamped."""
    local = moment.astimezone(zone)
    return local.replace(tzinfo=UTC) if local.time() == time() else moment


class SeriesOptions(TypedDict, total=False):
    """These are the keywords of a request for history."""

    start: "Moment | None"
    end: "Moment | None"
    days: int | None
    tz: Zone
    session: str | None
    adjusted: bool
    price_multiplier: Decimal | float | str | None
    tick_size: Decimal | float | str | None


def make_series(
    symbol: str, interval: "Span | Interval", server: str, **options: Unpack[SeriesOptions]
) -> Series:
    """Make a series from what a user typed or a program passed."""
    check_keywords(options, SeriesOptions)
    multiplier = options.get("price_multiplier")
    tick = options.get("tick_size")
    zone = parse_zone(options.get("tz"))
    hours = options.get("session")
    series = Series(
        check_name(symbol),
        interval if isinstance(interval, Interval) else Interval.parse(interval),
        adjusted=options.get("adjusted", False),
        price_multiplier=None if multiplier is None else parse_positive(multiplier, "a multiplier"),
        tick_size=None if tick is None else parse_positive(tick, "a tick size"),
        server=server,
        session=None if hours is None else TradingHours.parse(hours, zone),
    )
    return series.with_range(options.get("start"), options.get("end"), options.get("days"), zone)
