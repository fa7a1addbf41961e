"""What a run of history is: the request for it, and the label on the file that holds it."""

from collections.abc import Callable
from datetime import UTC, datetime, time, timedelta, tzinfo
from decimal import Decimal
from typing import Literal, TypedDict, Unpack

import msgspec

from dtccli.config.zones import Zone, parse_zone
from dtccli.errors import InvalidInput, check_keywords
from dtccli.model.arguments import check_name, count_of
from dtccli.model.prices import parse_positive
from dtccli.model.rolls import Roll
from dtccli.model.sessions import Grid, TradingHours
from dtccli.model.storedgaps import StoredGap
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

DEFAULT_DAYS, DEFAULT_TICK_DAYS = 30, 1
Layout = Literal["plain", "profile", "stitched"]
"""A profile has a row for each price of a bar. Stitched rows end in their contract."""


class Series(msgspec.Struct, frozen=True):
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
    layout: Layout = "plain"
    rolls: tuple[Roll, ...] = ()
    roll_rule: str = ""
    roll_adjustment: str = ""
    holes: tuple[StoredGap, ...] = ()
    replayed: bool | None = None
    """Stored data knows. For a download, only the logon will tell."""

    def __post_init__(self) -> None:
        if self.session and self.interval.is_daily and self.interval.micros % DAY:
            raise InvalidInput(
                f"with a session, bars are under a day or whole days, not {self.interval}"
            )

    @property
    def grid(self) -> Grid:
        return Grid(self.interval, self.session)

    def changed(self, **changes: object) -> "Series":
        return msgspec.structs.replace(self, **changes)

    def with_range(
        self, start: "Moment | None", end: "Moment | None", days: int | None, zone: tzinfo = UTC
    ) -> "Series":
        first, last = (None if each is None else parse_time(each, zone) for each in (start, end))
        if days is not None and not isinstance(days, int):
            days = count_of(days, "days")
        if days is not None and not 0 < days < 100_000:
            raise InvalidInput(f"days must be from 1 to 99999, not {days}")
        if first and days:
            if last:
                raise InvalidInput("give two of start, end and days, not all three")
            last, days = parse_time(f"{days}d", ahead=True, now=first), None
            # Calendar days, one of which may be an hour longer or shorter.
            offsets = [each.astimezone(zone).utcoffset() or timedelta(0) for each in (first, last)]
            last += offsets[0] - offsets[1]
        if self.interval.is_daily:
            first, last = (each and _as_trading_date(each, zone) for each in (first, last))
        if first and last and last - first <= timedelta(0):
            raise InvalidInput("the end must come after the start; the end itself is left out")
        begins, ends = (None if each is None else to_micros(each) for each in (first, last))
        return self.changed(start=begins, end=ends, days=days)

    def counted_back(self, newest: Callable[[], int | None]) -> "Series":
        """With its days turned into a start."""
        if not self.days or self.start is not None:
            return self
        end = newest() if self.end is None else self.end
        return self.changed(start=None if end is None else end - self.days * DAY, days=None)

    def with_default_range(self) -> "Series":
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
            return f"the newest {self.days} day{'s' * (self.days > 1)} available{until}"
        return f"everything available{until}"

    def shown(self, micros: int) -> str:
        is_date = self.session and self.interval.is_daily and not micros % DAY
        return format_micros(micros)[:10] if is_date else show_micros(micros)


def _as_trading_date(moment: datetime, zone: tzinfo) -> datetime:
    """Daily bars are stamped with their date, so a local midnight means that date in any zone."""
    local = moment.astimezone(zone)
    return local.replace(tzinfo=UTC) if local.time() == time() else moment


class SeriesOptions(TypedDict, total=False):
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
    """A series from what a user typed or a program passed."""
    check_keywords(options, SeriesOptions)
    multiplier, tick = options.get("price_multiplier"), options.get("tick_size")
    zone, hours = parse_zone(options.get("tz")), options.get("session")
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
