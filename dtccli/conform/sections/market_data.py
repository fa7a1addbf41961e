"""Checks subscriptions to quotes and trades, and the figures that they bring."""

from collections.abc import Sequence
from typing import NamedTuple

from dtccli.client.session.wirevalues import is_set, recent_micros
from dtccli.conform.answers import Replies, ServerAnswer
from dtccli.conform.case import Section
from dtccli.conform.frames import name_of
from dtccli.conform.judging import Broken, Skip, counted, has_text, holds, none_of
from dtccli.conform.notes import ZERO_SNAPSHOT
from dtccli.conform.parameters import CLOCK_SKEW
from dtccli.conform.sections import symbols
from dtccli.conform.sections.logon import logged_on
from dtccli.conform.server import ServerUnderTest, observation
from dtccli.conform.subscriptions import (
    SubscriptionResult,
    ask_unknown,
    request_for,
    subscribe,
)
from dtccli.conform.swaps import is_swapped_update, swapped_fields
from dtccli.model.times import DAY, SECOND, now_micros
from dtccli.protocol import messages as m
from dtccli.protocol.enums import AtBidOrAsk, RequestAction, TradingStatus
from dtccli.protocol.fields import Message, fields_of
from dtccli.protocol.registry import MESSAGE_TYPES

section = Section("market_data")
must = section.must
should = section.should
_UPDATES = [kind for kind in MESSAGE_TYPES.values() if kind.__name__.startswith("MarketDataUpdate")]
REPLIES: Replies[Message] = Replies((m.MarketDataSnapshot, *_UPDATES), m.MarketDataReject)
_ENOUGH = 20  # rows, after which a subscription need not be watched any longer
_SIZES = ("BidQuantity", "AskQuantity", "Volume", "LastTradeVolume", "SessionVolume")
_PRICES = [name for name in m.MarketDataSnapshot.__struct_fields__ if name.endswith("Price")]
_AUCTIONS = (TradingStatus.PRE_OPEN, TradingStatus.TRADING_HALT)
_EARLIEST = 315_532_800_000_000  # 1980


def _trades(rows: Sequence[Message]) -> list[Message]:
    return [row for row in rows if hasattr(row, "AtBidOrAsk")]


@observation
def quotes(server: ServerUnderTest) -> SubscriptionResult:
    def enough(rows: Sequence[Message]) -> bool:
        return len(rows) > _ENOUGH and bool(_trades(rows))

    server.require("market_data")
    return subscribe(server, m.MarketDataRequest, symbols.known_symbol(server), REPLIES, enough)


def snapshot_request(server: ServerUnderTest) -> Message:
    name = symbols.symbol_under_test(server)
    return request_for(server, m.MarketDataRequest, name, RequestAction.SNAPSHOT)


@observation
def snapshot_alone(server: ServerUnderTest) -> tuple[ServerAnswer[Message], bool]:
    """Ask for a snapshot alone. Return the answer, and whether nothing followed it."""
    server.require("market_data")
    request = snapshot_request(server)
    probe = server.session()
    collector = server.collect(request, REPLIES, probe)
    probe.send(request)
    answer = server.finish(collector, settle=False)
    if answer.rows:
        collector.watch(server.waits.quiet, enough=lambda rows: len(rows) > 1)
    nothing_followed = len(answer.rows) <= 1
    if not nothing_followed:
        server.close()  # to end the updates that were not asked for
    return answer, nothing_followed


@observation
def unknown(server: ServerUnderTest) -> ServerAnswer[Message]:
    return ask_unknown(server, m.MarketDataRequest, REPLIES)


def _rows(server: ServerUnderTest) -> list[Message]:
    return quotes(server).answer.rows


def snapshots(rows: Sequence[Message]) -> list[m.MarketDataSnapshot]:
    return [row for row in rows if isinstance(row, m.MarketDataSnapshot)]


def _updates(server: ServerUnderTest) -> list[Message]:
    return [row for row in _rows(server) if not isinstance(row, m.MarketDataSnapshot)]


def _price_rows(server: ServerUnderTest) -> list[Message]:
    """Return the rows, or skip the case if their prices are really sizes."""
    if any(map(swapped_fields, snapshots(_rows(server)))):
        raise Skip("the snapshot's prices and sizes are swapped: see market_data.4")
    return _rows(server)


def _check_no_swap(rows: Sequence[Message], *, having: str) -> None:
    """Check that no update has its prices and sizes swapped.

    `having` is a field that picks the updates: only quotes have BidPrice, and trades AtBidOrAsk.
    """
    snapshot = None
    for row in rows:
        if isinstance(row, m.MarketDataSnapshot):
            snapshot = row
        elif snapshot and hasattr(row, having) and is_swapped_update(row, snapshot):
            raise Broken(f"prices and sizes are swapped in {name_of(row)}")


def _is_all_zeros(row: Message) -> bool:
    return isinstance(row, m.MarketDataSnapshot) and not any(getattr(row, name) for name in _PRICES)


class _Figure(NamedTuple):
    row: Message
    name: str
    value: float


def _figures(rows: Sequence[Message], *names: str) -> list[_Figure]:
    """List the values of these fields, in the rows that have them set."""
    figures = []
    for row in rows:
        for name in names:
            if hasattr(row, name) and is_set(getattr(row, name)):
                figures.append(_Figure(row, name, getattr(row, name)))
    return figures


def check_times(rows: Sequence[Message]) -> str:
    """Check that each time in the rows lies between 1980 and now. A session's date may lie ahead.

    A whole number may be in any unit, since that changed between versions. A float is in seconds.
    """
    values = []
    faults = []
    for row in rows:
        for field in fields_of(type(row)):
            value = getattr(row, field.name)
            if not (field.is_time and value):
                continue
            values.append(value)
            micros = value * 1e6 if field.is_float else recent_micros(value)
            is_date = "Session" in field.name or "Session" in type(row).__name__
            leeway = 7 * DAY if is_date else CLOCK_SKEW * SECOND
            if not _EARLIEST < micros < now_micros() + leeway:
                faults.append(f"{field.name} {value:.16g} in {name_of(row)}")
    return none_of(faults, values, "time")


@must(1, "A subscription is answered", "a snapshot (104) or a reject (103)", logged_on)
def answered(server: ServerUnderTest) -> str:
    return quotes(server).answer.came()


@should(2, "The symbol under test has market data", "data, not a reject", answered)
def served(server: ServerUnderTest) -> str:
    return quotes(server).answer.was_served()


@must(3, "Market data carries the request's id", "the same SymbolID", answered)
def echoed(server: ServerUnderTest) -> str:
    return quotes(server).answer.with_strays().echoed_id()


@must(4, "A subscription starts with a snapshot", "MarketDataSnapshot (104)", served)
def starts_whole(server: ServerUnderTest) -> str:
    first = _rows(server)[0]
    if isinstance(first, m.MarketDataSnapshot) and (swap := swapped_fields(first)):
        raise Broken(f"a snapshot whose {swap}")
    return holds(isinstance(first, m.MarketDataSnapshot), f"{name_of(first)} first")


@should(5, "Changes come as updates, not as snapshots", "3 snapshots at most", starts_whole)
def few_snapshots(server: ServerUnderTest) -> str:
    found = snapshots(_rows(server))
    return holds(len(found) <= 3, counted(found, "snapshot"))


@should(6, "A price that is not known is unset, not 0", "DBL_MAX, or no such key", starts_whole)
def unset_is_not_zero(server: ServerUnderTest) -> str:
    first = _rows(server)[0]
    if _is_all_zeros(first):
        raise Broken("a snapshot with every price at 0", ZERO_SNAPSHOT)
    faults = [f"{name} 0" for name in _PRICES if not getattr(first, name)]
    for row in _updates(server):
        for side in ("Bid", "Ask"):
            if getattr(row, f"{side}Price", None) == 0 and not getattr(row, f"{side}Quantity", 0):
                faults.append(f"{side}Price 0 with no size in {name_of(row)}")
    return none_of(faults, _PRICES, "price")


@must(7, "The session's high is not below its low", "high >= low", starts_whole)
def high_and_low(server: ServerUnderTest) -> str:
    found = [(row.SessionHighPrice, row.SessionLowPrice) for row in snapshots(_rows(server))]
    ranges = [(high, low) for high, low in found if is_set(high) and is_set(low) and high and low]
    if not ranges:
        raise Skip("the snapshot has no high and low")
    high, low = min(ranges, key=lambda pair: pair[0] - pair[1])
    return holds(high >= low, f"high {high:.10g}, low {low:.10g}")


def skip_in_auction(server: ServerUnderTest) -> None:
    """Skip the case if the quotes seen so far show a pre-open or a halt. It asks for nothing."""
    seen = quotes.if_made(server)
    if seen and any(row.TradingStatus in _AUCTIONS for row in snapshots(seen.answer.rows)):
        raise Skip("the market is not open, and an auction's prices may cross")


@must(8, "The bid is not above the ask", "bid <= ask", served)
def not_crossed(server: ServerUnderTest) -> str:
    rows = _price_rows(server)
    _check_no_swap(rows, having="BidPrice")
    skip_in_auction(server)
    sides = ((getattr(row, "BidPrice", 0), getattr(row, "AskPrice", 0)) for row in rows)
    pairs = [(bid, ask) for bid, ask in sides if bid and ask and is_set(bid) and is_set(ask)]
    faults = (f"bid {bid:.10g}, ask {ask:.10g}" for bid, ask in pairs if bid > ask)
    return none_of(faults, pairs, "quote")


@must(9, "Bids and asks lie on the tick", "whole ticks", served, symbols.has_tick)
def quotes_on_tick(server: ServerUnderTest) -> str:
    rows = _price_rows(server)
    _check_no_swap(rows, having="BidPrice")
    prices = _figures(rows, "BidPrice", "AskPrice")
    return symbols.check_on_tick(server, [price.value for price in prices])


@should(10, "Trades lie on the tick", "whole ticks", served, symbols.has_tick)
def trades_on_tick(server: ServerUnderTest) -> str:
    rows = _price_rows(server)
    _check_no_swap(rows, having="AtBidOrAsk")
    prices = _figures(_trades(rows), "Price") + _figures(rows, "LastTradePrice")
    return symbols.check_on_tick(server, [price.value for price in prices])


@must(11, "No size is negative", "0 or more", served)
def sizes(server: ServerUnderTest) -> str:
    found = _figures(_rows(server), *_SIZES)
    faults = (f"{name} {size:g} in {name_of(row)}" for row, name, size in found if size < 0)
    return none_of(faults, found, "size")


@must(12, "Times count from 1970, in their field's unit", "a time from 1980 to now", served)
def times(server: ServerUnderTest) -> str:
    return check_times(_rows(server))


@must(13, "A trade's side is the bid, the ask or unset", "AtBidOrAsk 0, 1 or 2", served)
def sides(server: ServerUnderTest) -> str:
    found = [side.value for side in _figures(_rows(server), "AtBidOrAsk")]
    faults = (f"AtBidOrAsk {side}" for side in found if side not in list(AtBidOrAsk))
    return none_of(faults, found, "trade")


@must(14, "A second id for the same symbol is rejected", "MarketDataReject (103)", served, echoed)
def no_second(server: ServerUnderTest) -> str:
    return quotes(server).refused_second()


@must(15, "Unsubscribing stops the updates", "no more updates", served, echoed)
def stops(server: ServerUnderTest) -> str:
    return quotes(server).stopped(_updates(server))


@must(16, "A snapshot can be had without subscribing", "a snapshot or a reject", served, echoed)
def snapshot_comes(server: ServerUnderTest) -> str:
    answer, _ = snapshot_alone(server)
    holds(answer.reject or snapshots(answer.rows), str(answer))
    answer.echoed_id()
    return str(answer)


@must(
    17,
    "No updates follow a snapshot that was asked for alone",
    "the snapshot alone",
    snapshot_comes,
)
def snapshot_is_all(server: ServerUnderTest) -> str:
    answer, nothing_followed = snapshot_alone(server)
    if answer.reject:
        raise Skip(str(answer))
    holds(nothing_followed, "updates, as for SUBSCRIBE")
    return "the snapshot alone"


@must(18, "Market data for an unknown symbol is rejected", "MarketDataReject (103)", answered)
def unknown_rejected(server: ServerUnderTest) -> str:
    answer = unknown(server)
    if not answer.reject and answer.rows and _is_all_zeros(answer.rows[0]):
        raise Broken("a snapshot with every price at 0", ZERO_SNAPSHOT)
    return holds(answer.reject, str(answer))


@must(19, "A market data reject carries the request's id", "the same SymbolID", unknown_rejected)
def reject_echoed(server: ServerUnderTest) -> str:
    return unknown(server).echoed_id()


@should(20, "A market data reject says why", "some RejectText", unknown_rejected)
def reject_explained(server: ServerUnderTest) -> str:
    return has_text("RejectText", unknown(server).reject_text)


@should(21, "Market data that is served is advertised", "the flag at 1, or no service", logged_on)
def advertised(server: ServerUnderTest) -> str:
    def request() -> Message:
        name = symbols.symbol_under_test(server)
        return request_for(server, m.MarketDataRequest, name, RequestAction.SUBSCRIBE)

    return server.unadvertised("market_data", request, REPLIES)
