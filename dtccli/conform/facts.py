"""Tells what this server does where the protocol leaves a choice.

It asks the server nothing, and uses only what the cases have gathered.
"""

import zlib
from collections.abc import Iterator
from typing import NamedTuple

from dtccli.client.session.wirevalues import is_set
from dtccli.conform import downloads, spelling
from dtccli.conform.downloads import Bar, Trailer, is_in_micros, seconds_of
from dtccli.conform.judging import quoted
from dtccli.conform.sections import (
    accounts,
    depth,
    heartbeats,
    history,
    market_data,
    negotiation,
    orders,
    symbols,
)
from dtccli.conform.server import ServerUnderTest
from dtccli.protocol import messages as m
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import Message, type_of

_MOST_INFLATED = 64 * 1024 * 1024
_MOST_COUNTS_SHOWN = 8


class Fact(NamedTuple):
    """A fact is one thing that the run has learnt about the server."""

    name: str
    value: str
    setting: str = ""
    """What a user of this server should set, if anything."""


def facts_of(server: ServerUnderTest) -> list[Fact]:
    if server.known_logon is None or server.first.failure:
        return []
    sources = (
        _identity,
        _encodings,
        _heartbeats,
        _deafness,
        _symbol,
        _unknown_symbol,
        _market,
        _history,
        _history_scale,
        _history_ends,
        _listings,
        _balances,
    )
    return [fact for source in sources for fact in source(server)]


def _types(messages: list[Message]) -> str:
    return ", ".join(map(str, sorted({type_of(type(each)) for each in messages})))


def _identity(server: ServerUnderTest) -> Iterator[Fact]:
    logon = server.logon
    yield Fact("server", f"{quoted(logon.ServerName)}, protocol version {logon.ProtocolVersion}")


def _encodings(server: ServerUnderTest) -> Iterator[Fact]:
    used = server.first.probe.encoding
    openings = negotiation.openings_made(server)
    were_all_tried = len(openings) == len(Encoding)
    is_other = server.negotiates and used is not Encoding.named(server.settings.encoding)
    if were_all_tried or is_other:
        spoken = [each for each, opening in openings.items() if negotiation.speaks(opening, each)]
        names = ", ".join(each.label for each in spoken or [used])
        yield Fact("encodings", names, f"--encoding {used.label}" if is_other else "")


def _heartbeats(server: ServerUnderTest) -> Iterator[Fact]:
    idle = heartbeats.idle.if_made(server)
    if not (idle and (idle.pace or idle.only_answers)):
        return
    asked = server.settings.heartbeat
    if idle.only_answers:
        yield Fact("heartbeats", "only in answer to the client's")
    else:
        yield Fact("heartbeats", f"every {idle.pace:.0f} s when asked for {asked} s")
    counts = [beat.NumDroppedMessages for beat in idle.beats]
    if any(counts):
        kind = "may be a running total" if counts == sorted(counts) else "is no running total"
        yield Fact("dropped_messages", f"the count {kind}: {counts[:_MOST_COUNTS_SHOWN]}")


def _deafness(server: ServerUnderTest) -> Iterator[Fact]:
    if server.deafened_by:
        yield Fact("stops_reading", f"after {', '.join(dict.fromkeys(server.deafened_by))}")


def _symbol(server: ServerUnderTest) -> Iterator[Fact]:
    answer = symbols.definition.if_made(server)
    if not answer:
        return
    if answer.rows:
        row = answer.rows[0]
        scale = f"tick {row.MinPriceIncrement:.6g}, multiplier {row.DisplayPriceMultiplier:.6g}"
        if spelling.is_stub(row):
            yield Fact("symbol", f"only a stub for {quoted(row.Symbol)}")
        elif row.Symbol:
            yield Fact("symbol", f"{quoted(row.Symbol)} in type {_types([row])}, {scale}")
    elif not answer.messages and not server.settings.exchange:
        yield Fact("symbol", "no answer, as from servers that need an exchange", "--exchange NAME")


def _unknown_symbol(server: ServerUnderTest) -> Iterator[Fact]:
    answer = symbols.unknown.if_made(server)
    if not answer:
        return
    if any(row.Symbol for row in answer.rows):
        came = "a stub definition"
    elif answer.reject:
        came = "a reject"
    elif answer.rows:
        came = "an empty definition"
    else:
        came = "silence"
    yield Fact("unknown_symbol", came)


def _market(server: ServerUnderTest) -> Iterator[Fact]:
    for name, seen in (("market_data", market_data.quotes), ("depth", depth.book)):
        subscription = seen.if_made(server)
        if not subscription:
            continue
        if subscription.answer.is_exchange_rule:
            yield Fact(
                name, "refused by Sierra Chart's exchange rule", "data_profile in the profile"
            )
        elif rows := subscription.answer.rows:
            yield Fact(name, f"message types {_types(rows)}")


def _history(server: ServerUnderTest) -> Iterator[Fact]:
    port = downloads.port.if_made(server)
    minutes = history.minutes.if_made(server)
    if not (port and minutes and minutes.records):
        return
    is_elsewhere = port.number != server.settings.effective_history_port
    setting = f"--history-port {port.number}" if is_elsewhere else ""
    yield Fact("history_port", str(port.number), setting)

    unit = "microseconds" if is_in_micros(minutes.records[-1]) else "seconds"
    is_aligned = all(seconds_of(row) % history.MINUTE == 0 for row in minutes.records)
    yield Fact("bar_times", f"in {unit}, at the {'minute' if is_aligned else 'first trade'}")

    ticks = history.ticks.if_made(server)
    if ticks and ticks.records:
        words = f"in type {_types([*ticks.records])}"
        if any(row.NumTrades > 1 for row in ticks.bars):
            words += ", as short bars"
        yield Fact("ticks", words)

    days = history.days.if_made(server)
    if days and days.bars:
        yield Fact("daily_count", _daily_count(days.bars, minutes.bars))


def _daily_count(days: list[Bar], minutes: list[Bar]) -> str:
    """Guess whether daily bars hold NumTrades or OpenInterest, since the two share a field."""
    if not any(bar.NumTrades for bar in days):
        return "0 in every daily bar"
    volume = sum(bar.Volume for bar in minutes)
    trades = sum(bar.NumTrades for bar in minutes)
    if not (volume and trades):
        return "set, but the minute bars have no trade count to compare it with"
    expected = sum(bar.Volume for bar in days) * trades / volume
    if _is_roughly(sum(bar.NumTrades for bar in days), expected):
        return "seems to count trades"
    return "not a count of trades, so likely open interest"


def _is_roughly(value: float, expected: float) -> bool:
    """Tell whether the two differ by less than a factor of 1.5."""
    return 2 / 3 * expected < value < 3 / 2 * expected


def _is_near_one(ratio: float) -> bool:
    """Tell whether a ratio of two prices is within a factor of 1.25 of 1."""
    return 0.8 < ratio < 1.25


def _history_scale(server: ServerUnderTest) -> Iterator[Fact]:
    """Tell whether history has the price multiplier applied, by comparing a bar with a quote."""
    minutes = history.minutes.if_made(server)
    defined = symbols.definition.if_made(server)
    if not (minutes and minutes.bars and defined and defined.rows):
        return
    scale = defined.rows[0].DisplayPriceMultiplier
    live = _live_price(server)
    ratio = minutes.bars[-1].LastPrice / live if live else 0
    if not (is_set(scale) and scale > 0) or _is_roughly(scale, 1):
        yield Fact("history_prices", "not told apart: try a symbol whose multiplier is not 1")
    elif _is_near_one(ratio):
        setting = f"dtc history --price-multiplier {scale:.6g}"
        yield Fact("history_prices", "in wire units, like the quotes", setting)
    elif _is_near_one(ratio / scale):
        yield Fact("history_prices", "as displayed: the multiplier is already applied")
    else:
        yield Fact("history_prices", "not known: there is no quote near the last bar")


def _live_price(server: ServerUnderTest) -> float | None:
    quotes = market_data.quotes.if_made(server)
    if not quotes:
        return None
    for snapshot in market_data.snapshots(quotes.answer.rows):
        for price in (snapshot.LastTradePrice, snapshot.BidPrice):
            if price and is_set(price):
                return price
    return None


def _history_ends(server: ServerUnderTest) -> Iterator[Fact]:
    minutes = history.minutes.if_made(server)
    if minutes and minutes.records:
        yield Fact("history_end", _how_history_ends(minutes))
    window = history.window.if_made(server)
    if window and window.records:
        _, end = history.span(server)
        has_it = seconds_of(window.records[-1]) >= end
        yield Fact("end_time", f"the bar of that minute is {'included' if has_it else 'left out'}")
    zipped = history.zipped.if_made(server)
    if zipped and zipped.answer.is_complete:
        yield Fact("zlib", _how_zlib_ends(zipped.compressed))


def _how_history_ends(minutes: downloads.HistoryAnswer) -> str:
    rows = minutes.answer.rows
    marks = []
    if minutes.records[-1].IsFinalRecord:
        marks.append("a final record with data")
    elif any(getattr(row, "IsFinalRecord", 0) for row in rows):
        marks.append("an empty final record")
    if isinstance(rows[-1], Trailer):
        marks.append("a trailer")
    return " and ".join(marks) or "unmarked"


def _how_zlib_ends(data: bytes) -> str:
    streams = 0
    is_ended = False
    while data:
        stream = zlib.decompressobj()
        try:
            stream.decompress(data, _MOST_INFLATED)
        except zlib.error:  # plain messages again
            break
        streams += 1
        is_ended = stream.eof
        data = stream.unused_data
    if not streams:
        return "not used in this encoding"
    count = "one stream" if streams == 1 else f"{streams} streams, back to back"
    return f"{count}, {'ended' if is_ended else 'flushed and left open'}"


def _listings(server: ServerUnderTest) -> Iterator[Fact]:
    kinds = (accounts.positions, accounts.balances, orders.open_orders)
    lists = [kind.seen.if_made(server) for kind in kinds]
    made = [listed for listed in lists if listed]
    if any(listed.best.rows and not listed.first.rows for listed in made):
        yield Fact("listings", "some need an account", "--account NAME")
    elif any(listed.first.rows for listed in made):
        yield Fact("listings", "served without an account")


def _balances(server: ServerUnderTest) -> Iterator[Fact]:
    balances = accounts.balances.seen.if_made(server)
    rows = [row for row in balances.best.rows if not row.NoAccountBalances] if balances else []
    if rows:
        yield Fact("daily_profit", _daily_profit(rows))


def _daily_profit(rows: list[m.AccountBalanceUpdate]) -> str:
    figures = [row.DailyProfitLoss for row in rows if is_set(row.DailyProfitLoss)]
    if any(figures):
        return "given in the balances"
    return "0 in every balance, so it may not be kept" if figures else "not in the balances"
