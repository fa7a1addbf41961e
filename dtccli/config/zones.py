"""Reads time zones as people name them, and holds the zone in which times are shown."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo

from dtccli import clock
from dtccli.errors import InvalidInput, did_you_mean

Zone = str | tzinfo | None

# Someone who writes EST in July means New York's time, not the database's fixed offset.
US_ZONES = {
    f"{letter}{season}T": f"America/{city}"
    for letter, city in {"E": "New_York", "C": "Chicago", "M": "Denver", "P": "Los_Angeles"}.items()
    for season in ("", "S", "D")
}
_WORDS = {"EASTERN": "ET", "CENTRAL": "CT", "MOUNTAIN": "MT", "PACIFIC": "PT"}
_OFFSET = re.compile(
    r"(?:UTC|GMT)?(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?", re.ASCII
)

_JANUARY_AND_JULY = (1, 7)
_LONGEST_ABBREVIATION = 4

_shown: tzinfo = UTC


def parse_zone(name: Zone) -> tzinfo:
    """Return the zone for a name such as New York, ET, +05:30 or local. None means UTC."""
    if isinstance(name, tzinfo):
        # A pytz zone gives a wrong offset unless it is used through its own methods.
        pytz_name = getattr(name, "zone", None)
        return parse_zone(pytz_name) if pytz_name else name
    if not isinstance(name, str | None):
        raise TypeError(f"tz must be a zone's name or a ZoneInfo, not {name!r:.40}")
    word = (name or "UTC").strip().upper().replace(" ", "_")
    if word in ("UTC", "Z", "GMT"):
        return UTC
    if word == "LOCAL":
        from dateutil.tz import tzlocal

        return tzlocal()
    offset = _OFFSET.fullmatch(word)
    if offset and int(offset["hours"]) < 24:
        span = timedelta(hours=int(offset["hours"]), minutes=int(offset["minutes"] or 0))
        return timezone(-span if offset["sign"] == "-" else span)
    abbreviation = _WORDS.get(word, word)
    full_name = US_ZONES.get(abbreviation) or (name or "").strip()
    return _from_database(full_name, word)


def _from_database(name: str, word: str) -> tzinfo:
    """Look a zone up by its key or its city. `word` is what was typed, in capitals."""
    from zoneinfo import ZoneInfo, available_timezones

    if "/" in name and name[0].isupper():  # an exact key spares reading the whole database
        try:
            return ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            pass
    known = sorted(available_timezones())
    found = [key for key in known if key.upper() == word]
    if not found:
        found = [key for key in known if key.upper().endswith(f"/{word}")]
    if not found:
        hint = did_you_mean(name, known) if len(name) > _LONGEST_ABBREVIATION else ""
        raise InvalidInput(
            f"{name!r:.40} is not a time zone.{hint or ' Try New York, London, ET or local.'}"
        )
    different_offsets = {_seasonal_offsets(ZoneInfo(key)) for key in found}
    if len(different_offsets) > 1:
        raise InvalidInput(f"{name} could mean {' or '.join(found)}")
    return ZoneInfo(found[0])


def _seasonal_offsets(zone: tzinfo) -> tuple[timedelta | None, ...]:
    """Return this year's winter and summer offsets, which two names of one zone share."""
    year = clock.now().year
    moments = [datetime(year, month, 1, tzinfo=UTC) for month in _JANUARY_AND_JULY]
    return tuple(moment.astimezone(zone).utcoffset() for moment in moments)


def show_times_in(zone: tzinfo) -> None:
    """Set the zone for the whole process, since notices come from any thread.

    Only the commands call this.
    """
    global _shown
    _shown = zone


def shown(moment: datetime) -> datetime:
    """Return the moment in the zone in which times are shown."""
    return moment.astimezone(_shown)


def shown_zone() -> str:
    """Return the name of the zone in which times are shown, short enough for a heading."""
    if isinstance(_shown, timezone):
        name = _shown.tzname(None)
    else:
        name = getattr(_shown, "key", None) or str(_shown.tzname(clock.now()))
    city = name.rpartition("/")[2]
    return city.replace("_", " ")
