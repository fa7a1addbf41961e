"""This module finds the columns of bars or ticks in a header, by their usual names or as told."""

import re
from collections.abc import Mapping, Sequence
from datetime import tzinfo
from typing import NamedTuple

from dtccli.errors import InvalidInput, did_you_mean
from dtccli.model.times import Interval, Span

# A column is found by dtc's own name, or failing that by one of these. See `plain_name`.
_OTHER_NAMES = {
    "time": "datetime timestamp ts t dt tsevent opentime bartime starttime timeutc utctime "
    "gmttime datetimeutc timestamputc localtime epoch unix unixtime",
    "date": "day tradedate tradingdate",
    "period_start": "weekstarting",
    "period_end": "weekending",
    "open": "o openprice first",
    "high": "h highprice max",
    "low": "l lowprice min",
    "close": "c closeprice last lastprice closelast price",
    "volume": "v vol totalvolume size qty quantity",
    "trades": "numberoftrades numtrades oftrades tradecount count transactions",
    "open_interest": "oi openint",
    "bid_volume": "bidvol sellvolume",
    "ask_volume": "askvol buyvolume",
    "price": "p px last lastprice tradeprice",
    "size": "v q vol volume qty quantity lastsize tradesize",
    "side": "aggressor aggressorside takerside",
    "bid": "bidprice",
    "ask": "askprice offer",
    "contract": "",
    "symbol": "ticker",
}
_OF_BOTH = ("time", "date", "trades", "contract", "symbol")
_BAR_PRICES = ("open", "high", "low", "close")
_BAR_AMOUNTS = ("volume", "open_interest", "bid_volume", "ask_volume")
_OF_BARS = (*_OF_BOTH, "period_start", "period_end", *_BAR_PRICES, *_BAR_AMOUNTS)
_OF_TICKS = (*_OF_BOTH, "price", "size", "side", "bid", "ask")
_LONGEST_HEADER_SHOWN = 300
_MONTHS_IN = {"1mo": 1, "2mo": 2, "3mo": 3, "6mo": 6, "12mo": 12, "1y": 12, "monthly": 1}


class Unreadable(ValueError):
    """A table cannot be read. The text says why, and the catcher adds the file's name."""


class ReadOptions(NamedTuple):
    """These say what a file does not say about itself."""

    columns: Mapping[str, str] = {}
    """The file's name for each of dtc's columns. An empty one leaves the column out."""
    zone: tzinfo | None = None
    """The zone of times that name none."""
    date_order: str | None = None
    """`mdy`, `dmy` or `ymd`, for dates that could be read in several ways."""
    interval: Interval | None = None
    """The length of the bars, which is otherwise worked out from their spacing."""


NO_OPTIONS = ReadOptions()


def parse_source_interval(given: "Span | None") -> Interval | None:
    """Read the value of --source-interval, which unlike other intervals may be months."""
    if given is None:
        return None
    if isinstance(given, str) and (months := _MONTHS_IN.get(given.strip().lower())):
        return Interval.of_months(months)
    interval = Interval.parse(given, quotas=True)
    if interval.is_tick:
        raise InvalidInput(
            "--source-interval is the length of bars. To read rows as ticks, name their price "
            "with --columns price=NAME."
        )
    return interval


def parse_columns(text: str | None) -> dict[str, str]:
    """Read the value of --columns, such as `time=Stamp,close=Px`."""
    columns: dict[str, str] = {}
    for pair in filter(None, (text or "").split(",")):
        typed, equals, title = pair.partition("=")
        name = typed.strip().lower()
        if not equals:
            raise InvalidInput(f"--columns takes pairs like time=Stamp,close=Px, not {pair!r:.40}")
        if name not in _OTHER_NAMES:
            hint = did_you_mean(name, list(_OTHER_NAMES)) or f" It has {', '.join(_OTHER_NAMES)}."
            raise InvalidInput(f"--columns: dtc has no column {name!r:.40}.{hint}")
        if name in columns:
            raise InvalidInput(f"--columns names {name} twice")
        columns[name] = title.strip()
    return columns


def plain_name(title: str) -> str:
    """Return a title without case, spaces or punctuation: `<Bid Volume>` is `bidvolume`."""
    return re.sub(r"[\W_]", "", title.casefold())


def count_known(titles: Sequence[str], given: Mapping[str, str]) -> int:
    """Count the titles that name a column, which tells a header from the lines around it."""
    usual = " ".join([*_OTHER_NAMES, *_OTHER_NAMES.values()]).split()
    known = {plain_name(each) for each in (*usual, *given.values()) if not each.isdigit()}
    return len(known.intersection(filter(None, map(plain_name, titles))))


def holds_ticks(header: Sequence[str], given: Mapping[str, str]) -> bool:
    """Say whether a table with this header holds ticks, and not bars."""
    if given.get("price"):
        return True
    if any(given.get(name) for name in _BAR_PRICES):
        return False
    titles = set(map(plain_name, header))
    if {"price", "size"} <= titles and "close" not in titles:
        return True
    has_range = any(titles & _names_of(name) for name in ("open", "high", "low"))
    return not has_range and bool(titles & _names_of("price"))


def _names_of(name: str) -> set[str]:
    return {plain_name(name), *_OTHER_NAMES[name].split()}


def find_columns(header: Sequence[str], given: Mapping[str, str], *, ticks: bool) -> dict[str, int]:
    """Return the place in the header of each column that is there."""
    wanted = _OF_TICKS if ticks else _OF_BARS
    places = {}
    for name, title in given.items():
        if title and name not in wanted:
            kind = "ticks" if ticks else "bars"
            raise Unreadable(f"--columns names {name}, but it holds {kind}, which have none")
        if title:
            places[name] = _place_of(title, header)
    free = {at: plain_name(title) for at, title in enumerate(header) if at not in places.values()}
    for name in (each for each in wanted if each not in given):
        found = [at for at, title in free.items() if title == plain_name(name)]
        if not found:
            found = [at for at, title in free.items() if title in _names_of(name)]
        if len(found) > 1:
            both = " or ".join(f"{header[at]!r} (column {at + 1})" for at in found)
            raise Unreadable(
                f"its {name} could be {both}. Choose one, as in --columns {name}={found[0] + 1}"
            )
        if found:
            places[name] = found[0]
    return places


def _place_of(title: str, header: Sequence[str]) -> int:
    """Return the place of a column that the user named, by its title or its number."""
    found = [at for at, each in enumerate(header) if each == title]
    if not found:
        found = [at for at, each in enumerate(header) if each.casefold() == title.casefold()]
    if len(found) > 1:
        raise Unreadable(f"it has several columns {title!r}. Give --columns the number of one")
    if found:
        return found[0]
    if title.isdecimal() and 1 <= int(title) <= len(header):
        return int(title) - 1
    raise Unreadable(f"it has no column {title!r}. {describe_header(header)}")


def describe_header(header: Sequence[str]) -> str:
    if list(header) == numbered_header(len(header)):
        return f"It has no header, so its columns go by their numbers, 1 to {len(header)}"
    return f"Its header is {', '.join(header)[:_LONGEST_HEADER_SHOWN]!r}"


def numbered_header(width: int) -> list[str]:
    """Return the titles for a table that has none."""
    return [str(number) for number in range(1, width + 1)]
