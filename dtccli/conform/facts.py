"""What the protocol leaves open and this server does, from what the cases have gathered."""

import zlib
from collections.abc import Iterator
from typing import NamedTuple

from dtccli.client.session.wirevalues import is_set
from dtccli.conform import downloads
from dtccli.conform.case import quoted
from dtccli.conform.downloads import Bar, Trailer, is_in_micros, seconds_of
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
from dtccli.conform.survey import Survey
from dtccli.protocol import messages as m
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import Message, type_of

_MOST_INFLATED = 1 << 26


class Fact(NamedTuple):
    name: str
    value: str
    setting: str = ""
    """What a user of this server should set, if anything."""


def facts_of(server: Survey) -> list[Fact]:
    if server.known_logon is None or server.first.failure:
        return []
    sources = (_session, _symbols, _market, _history, _history_scale, _history_ends, _account)
    return [fact for source in sources for fact in source(server)]


def _types(messages: list[Message]) -> str:
    return ", ".join(map(str, sorted({type_of(type(each)) for each in messages})))


def _session(server: Survey) -> Iterator[Fact]:
    logon, used = server.logon, server.first.probe.encoding
    yield Fact("server", f"{quoted(logon.ServerName)}, protocol version {logon.ProtocolVersion}")
    tried = {each: seen.if_made(server) for each, seen in negotiation.OPENINGS.items()}
    spoken = [each for each, seen in tried.items() if seen and negotiation.speaks(seen, each)]
    is_other = server.negotiates and used is not Encoding.named(server.settings.encoding)
    if all(tried.values()) or is_other:
        names = ", ".join(each.label for each in spoken or [used])
        yield Fact("encodings", names, f"--encoding {used.label}" * is_other)
    if (idle := heartbeats.idle.if_made(server)) and idle.pace:
        asked = server.settings.heartbeat
        yield Fact("heartbeats", f"every {idle.pace:.0f} s when asked for {asked} s")
        if any(counts := [each.NumDroppedMessages for each in idle.beats]):
            kind = "may be a running total" if counts == sorted(counts) else "is no running total"
            yield Fact("dropped_messages", f"the count {kind}: {counts[:8]}")


def _symbols(server: Survey) -> Iterator[Fact]:
    if (defined := symbols.definition.if_made(server)) and defined.rows:
        row = defined.rows[0]
        scale = f"tick {row.MinPriceIncrement:.6g}, multiplier {row.DisplayPriceMultiplier:.6g}"
        if row.Symbol:
            yield Fact("symbol", f"{quoted(row.Symbol)} in type {_types([row])}, {scale}")
    elif defined and not defined.messages and not server.settings.exchange:
        yield Fact("symbol", "no answer, as from servers that need an exchange", "--exchange NAME")
    if answer := symbols.unknown.if_made(server):
        named = "a stub definition" if any(row.Symbol for row in answer.rows) else ""
        other = "a reject" if answer.reject else "an empty definition" if answer.rows else "silence"
        yield Fact("unknown_symbol", named or other)


def _market(server: Survey) -> Iterator[Fact]:
    for name, seen in (("market_data", market_data.quotes), ("depth", depth.book)):
        if not (subscription := seen.if_made(server)):
            continue
        if subscription.answer.is_exchange_rule:
            yield Fact(
                name, "refused by Sierra Chart's exchange rule", "data_profile in the profile"
            )
        elif rows := subscription.answer.rows:
            yield Fact(name, f"message types {_types(rows)}")


def _history(server: Survey) -> Iterator[Fact]:
    where, settings = downloads.port.if_made(server), server.settings
    if not (where and (minutes := history.minutes.if_made(server)) and minutes.records):
        return
    is_elsewhere = where.number != settings.effective_history_port
    yield Fact("history_port", str(where.number), f"--history-port {where.number}" * is_elsewhere)
    unit = "microseconds" if is_in_micros(minutes.records[-1]) else "seconds"
    is_aligned = not any(seconds_of(row) % history.MINUTE for row in minutes.records)
    yield Fact("bar_times", f"in {unit}, at the {'minute' if is_aligned else 'first trade'}")
    if (ticks := history.ticks.if_made(server)) and ticks.records:
        is_bars = any(row.NumTrades > 1 for row in ticks.bars)
        yield Fact("ticks", f"in type {_types([*ticks.records])}" + ", as short bars" * is_bars)
    if (days := history.days.if_made(server)) and days.bars:
        yield Fact("daily_count", _daily_count(days.bars, minutes.bars))


def _daily_count(days: list[Bar], minutes: list[Bar]) -> str:
    """NumTrades and OpenInterest share a field."""
    if not any(bar.NumTrades for bar in days):
        return "0 in every daily bar"
    volume, trades = (sum(getattr(bar, key) for bar in minutes) for key in ("Volume", "NumTrades"))
    if not (volume and trades):
        return "set, but the minute bars have no trade count to compare it with"
    expected = sum(bar.Volume for bar in days) * trades / volume
    is_trades = 2 / 3 * expected < sum(bar.NumTrades for bar in days) < 3 / 2 * expected
    return (
        "seems to count trades" if is_trades else "not a count of trades, so likely open interest"
    )


def _history_scale(server: Survey) -> Iterator[Fact]:
    minutes, defined = history.minutes.if_made(server), symbols.definition.if_made(server)
    if not (minutes and minutes.bars and defined and defined.rows):
        return
    scale, quotes = defined.rows[0].DisplayPriceMultiplier, market_data.quotes.if_made(server)
    snapshots = market_data.snapshots(quotes.answer.rows) if quotes else []
    prices = [price for row in snapshots for price in (row.LastTradePrice, row.BidPrice)]
    live = next((price for price in prices if is_set(price) and price), None)
    ratio = minutes.bars[-1].LastPrice / live if live else 0
    if not (is_set(scale) and scale > 0) or 2 / 3 < scale < 3 / 2:
        yield Fact("history_prices", "not told apart: try a symbol whose multiplier is not 1")
    elif 0.8 < ratio < 1.25:
        setting = f"dtc history --price-multiplier {scale:.6g}"
        yield Fact("history_prices", "in wire units, like the quotes", setting)
    elif 0.8 < ratio / scale < 1.25:
        yield Fact("history_prices", "as displayed: the multiplier is already applied")
    else:
        yield Fact("history_prices", "not known: there is no quote near the last bar")


def _history_ends(server: Survey) -> Iterator[Fact]:
    if (minutes := history.minutes.if_made(server)) and minutes.records:
        finals = [row for row in minutes.answer.rows if getattr(row, "IsFinalRecord", 0)]
        ends = [
            "a final record with data"
            if minutes.records[-1].IsFinalRecord
            else "an empty final record"
        ]
        ends = ends * bool(finals) + ["a trailer"] * isinstance(minutes.answer.rows[-1], Trailer)
        yield Fact("history_end", " and ".join(ends) or "unmarked")
    if (window := history.window.if_made(server)) and window.records:
        has_it = seconds_of(window.records[-1]) >= history.span(server)[1]
        yield Fact("end_time", f"the bar of that minute is {'included' if has_it else 'left out'}")
    if (zipped := history.zipped.if_made(server)) and zipped.answer.is_complete:
        yield Fact("zlib", _how_zlib_ends(zipped.compressed))


def _how_zlib_ends(data: bytes) -> str:
    streams, is_ended = 0, False
    while data:
        stream = zlib.decompressobj()
        try:
            stream.decompress(data, _MOST_INFLATED)
        except zlib.error:  # plain messages again
            break
        streams, is_ended, data = streams + 1, stream.eof, stream.unused_data
    if not streams:
        return "not used in this encoding"
    count = "one stream" if streams == 1 else f"{streams} streams, back to back"
    return f"{count}, {'ended' if is_ended else 'flushed and left open'}"


def _account(server: Survey) -> Iterator[Fact]:
    lists = (accounts.positions, accounts.balances, orders.open_orders)
    if seen := [listed for each in lists if (listed := each.seen.if_made(server))]:
        if any(each.best.rows and not each.first.rows for each in seen):
            yield Fact("listings", "some need an account", "--account NAME")
        elif any(each.first.rows for each in seen):
            yield Fact("listings", "served without an account")
    if (balances := accounts.balances.seen.if_made(server)) and balances.best.rows:
        yield Fact("daily_profit", _daily_profit(balances.best.rows))


def _daily_profit(rows: list[m.AccountBalanceUpdate]) -> str:
    figures = [row.DailyProfitLoss for row in rows if is_set(row.DailyProfitLoss)]
    if any(figures):
        return "given in the balances"
    return "0 in every balance, so it may not be kept" if figures else "not in the balances"
