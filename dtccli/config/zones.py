"""Time zones as people name them, and the one in which times are shown to a person."""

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
_OFFSET = re.compile(r"(?:UTC|GMT)?([+-])(\d\d?)(?::?([0-5]\d))?", re.ASCII)

_shown: list[tzinfo] = [UTC]


def parse_zone(name: Zone) -> tzinfo:
    if isinstance(name, tzinfo):
        # A pytz zone gives a wrong offset unless it is used through its own methods.
        return parse_zone(key) if (key := getattr(name, "zone", None)) else name
    if not isinstance(name, str | None):
        raise TypeError(f"tz must be a zone's name or a ZoneInfo, not {name!r:.40}")
    word = (name or "UTC").strip().upper().replace(" ", "_")
    if word in ("UTC", "Z", "GMT"):
        return UTC
    if word == "LOCAL":
        from dateutil.tz import tzlocal

        return tzlocal()
    if (found := _OFFSET.fullmatch(word)) and int(found[2]) < 24:
        span = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return timezone(-span if found[1] == "-" else span)
    return _named(US_ZONES.get(_WORDS.get(word, word)) or (name or "").strip(), word)


def _named(name: str, word: str) -> tzinfo:
    from zoneinfo import ZoneInfo, available_timezones

    if "/" in name and name[0].isupper():  # which spares reading the whole database
        try:
            return ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            pass
    known = sorted(available_timezones())
    found = [key for key in known if key.upper() == word]
    found = found or [key for key in known if key.upper().endswith(f"/{word}")]
    seasons = [datetime(clock.now().year, month, 1, tzinfo=UTC) for month in (1, 7)]
    rules = {tuple(each.astimezone(ZoneInfo(key)).utcoffset() for each in seasons) for key in found}
    if len(rules) > 1:
        raise InvalidInput(f"{name} could mean {' or '.join(found)}")
    if not found:
        hint = did_you_mean(name, known) if len(name) > 4 else ""
        raise InvalidInput(
            f"{name!r:.40} is not a time zone.{hint or ' Try New York, London, ET or local.'}"
        )
    return ZoneInfo(found[0])


def show_times_in(zone: tzinfo) -> None:
    """For the whole process, since notices come from any thread. Only the commands set it."""
    _shown[0] = zone


def shown(moment: datetime) -> datetime:
    return moment.astimezone(_shown[0])


def shown_zone() -> str:
    """Its name, short enough for a heading."""
    key = getattr(_shown[0], "key", None) or _shown[0].tzname(
        None if isinstance(_shown[0], timezone) else clock.now()
    )
    return str(key).rpartition("/")[2].replace("_", " ")
