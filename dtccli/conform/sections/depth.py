"""Checks subscriptions to the order book: its first snapshot, and the updates that follow."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from dtccli.client.session.wirevalues import is_set
from dtccli.conform.answers import Replies, ServerAnswer
from dtccli.conform.case import Section
from dtccli.conform.frames import name_of
from dtccli.conform.judging import Broken, Skip, counted, holds, none_of
from dtccli.conform.sections import market_data, symbols
from dtccli.conform.sections.logon import logged_on
from dtccli.conform.server import ServerUnderTest, observation
from dtccli.conform.subscriptions import (
    LEVELS,
    SubscriptionResult,
    ask_unknown,
    request_for,
    subscribe,
)
from dtccli.conform.swaps import is_swapped_book
from dtccli.model.book import ASK, BID
from dtccli.protocol import messages as m
from dtccli.protocol.enums import DepthUpdateType, FinalUpdateInBatch, RequestAction
from dtccli.protocol.fields import Message

section = Section("depth")
must = section.must
should = section.should
Level = m.MarketDepthSnapshotLevel | m.MarketDepthSnapshotLevelFloat
Update = (
    m.MarketDepthUpdateLevel
    | m.MarketDepthUpdateLevelV2
    | m.MarketDepthUpdateLevelFloatWithMilliseconds
    | m.MarketDepthUpdateLevelNoTimestamp
)
REPLIES: Replies[Message] = Replies((*Level.__args__, *Update.__args__), m.MarketDepthReject)
_ENOUGH = 60  # rows, after which a subscription need not be watched any longer
_LARGEST_BATCH = 4 * LEVELS  # every level of both sides deleted, and another set
_SIDES = {BID: "bid", ASK: "ask"}


class _BatchPlace(NamedTuple):
    """This tells whether a level is marked as the first or the last of its snapshot."""

    is_first: bool
    is_last: bool


def _place(level: Level) -> _BatchPlace:
    if isinstance(level, m.MarketDepthSnapshotLevel):
        return _BatchPlace(bool(level.IsFirstMessageInBatch), bool(level.IsLastMessageInBatch))
    mark = level.FinalUpdateInBatch
    return _BatchPlace(mark == FinalUpdateInBatch.BEGIN_BATCH, mark == FinalUpdateInBatch.TRUE)


def _deletes(rows: Sequence[Message]) -> list[Update]:
    updates = (row for row in rows if isinstance(row, Update))
    return [row for row in updates if row.UpdateType == DepthUpdateType.DELETE_LEVEL]


@observation
def book(server: ServerUnderTest) -> SubscriptionResult:
    def enough(rows: Sequence[Message]) -> bool:
        return len(rows) > _ENOUGH and bool(_deletes(rows))

    server.require("market_depth")
    return subscribe(server, m.MarketDepthRequest, symbols.known_symbol(server), REPLIES, enough)


@observation
def unknown(server: ServerUnderTest) -> ServerAnswer[Message]:
    return ask_unknown(server, m.MarketDepthRequest, REPLIES)


def _rows(server: ServerUnderTest) -> list[Level | Update]:
    return [row for row in book(server).answer.rows if isinstance(row, Level | Update)]


def _snapshot(server: ServerUnderTest) -> list[Level]:
    """Return the levels of the first snapshot. Some servers send each change as a new snapshot."""
    levels: list[Level] = []
    for row in _rows(server):
        if not isinstance(row, Level):
            break
        if levels and _place(levels[-1]).is_last and _starts_over(levels[0], row):
            break
        levels.append(row)
    return levels


def _starts_over(first: Level, row: Level) -> bool:
    return _place(row).is_first and (row.Side, row.Level) == (first.Side, first.Level)


def _priced(server: ServerUnderTest) -> list[Level | Update]:
    """List the rows, without the blank level that stands for an empty book."""
    return [row for row in _rows(server) if isinstance(row, Update) or row.Price or row.Quantity]


def _side(server: ServerUnderTest, side: int) -> list[Level]:
    return sorted((row for row in _snapshot(server) if row.Side == side), key=lambda row: row.Level)


def _is_swapped(server: ServerUnderTest) -> bool:
    levels = [*reversed(_side(server, BID)), *_side(server, ASK)]
    return is_swapped_book([row.Price for row in levels], [row.Quantity for row in levels])


def _is_as_good(side: int, price: float, other: float) -> bool:
    """Tell whether a price is at least as near the top of its side as another."""
    return price <= other if side == ASK else price >= other


def _updates(server: ServerUnderTest) -> list[Update]:
    return [row for row in _rows(server) if isinstance(row, Update)]


@must(1, "A depth subscription is answered", "levels (122) or a reject (121)", logged_on)
def answered(server: ServerUnderTest) -> str:
    return book(server).answer.came()


@should(2, "The symbol under test has depth", "levels, not a reject", answered)
def served(server: ServerUnderTest) -> str:
    defined = symbols.definition.if_made(server)
    has_no_depth = defined and any(not row.HasMarketDepthData for row in defined.rows)
    answer = book(server).answer
    if answer.reject and has_no_depth and not answer.is_exchange_rule:
        raise Skip("the symbol's definition says that it has no depth")
    return answer.was_served()


@must(3, "Depth carries the request's id", "the same SymbolID", answered)
def echoed(server: ServerUnderTest) -> str:
    return book(server).answer.with_strays().echoed_id()


@must(4, "Depth starts with a snapshot of the book", "snapshot levels (122 or 145)", served)
def starts_whole(server: ServerUnderTest) -> str:
    first = _rows(server)[0]
    if _is_swapped(server):
        raise Broken("a snapshot whose prices and sizes are swapped")
    return holds(isinstance(first, Level), f"{name_of(first)} first")


@must(5, "The snapshot marks its first and last level", "each mark once, at its end", starts_whole)
def bounded(server: ServerUnderTest) -> str:
    levels = _snapshot(server)
    places = [_place(level) for level in levels]
    is_lone_float = len(levels) == 1 and isinstance(levels[0], m.MarketDepthSnapshotLevelFloat)
    holds(places[0].is_first or is_lone_float, "the first level is not marked as first")
    holds(places[-1].is_last, "the last level is not marked as last")
    inner = [each.is_first for each in places[1:]] + [each.is_last for each in places[:-1]]
    holds(not any(inner), f"marks in the middle of {counted(levels, 'level')}")
    return f"{counted(levels, 'level')}, marked at both ends"


@must(6, "Each level is on the bid or the ask", "Side 1 or 2", served)
def sided(server: ServerUnderTest) -> str:
    rows = _priced(server)
    faults = (f"Side {row.Side} in {name_of(row)}" for row in rows if row.Side not in _SIDES)
    return none_of(faults, rows, "level")


@must(7, "Each side's levels are numbered from 1", "Level 1, 2, 3 and so on", bounded, sided)
def numbered(server: ServerUnderTest) -> str:
    faults = (
        f"Level {row.Level} for {name} number {number}"
        for side, name in _SIDES.items()
        for number, row in enumerate(_side(server, side), 1)
        if row.Level != number
    )
    return none_of(faults, _side(server, BID) + _side(server, ASK), "level")


@must(8, "Level 1 has the best price", "bids that fall and asks that rise", numbered)
def ordered(server: ServerUnderTest) -> str:
    faults = (
        f"{name} {inner.Price:.10g} at level {inner.Level}, then {outer.Price:.10g}"
        for side, name in _SIDES.items()
        for inner, outer in pairwise(_side(server, side))
        if _is_as_good(side, outer.Price, inner.Price)
    )
    return none_of(faults, _snapshot(server), "level")


@must(9, "The snapshot's bids are not above its asks", "bid <= ask", bounded, sided)
def not_crossed(server: ServerUnderTest) -> str:
    market_data.skip_in_auction(server)
    bids = [row.Price for row in _side(server, BID)]
    asks = [row.Price for row in _side(server, ASK)]
    if not (bids and asks):
        raise Skip("the book lacks a side")
    return holds(max(bids) <= min(asks), f"bid {max(bids):.10g}, ask {min(asks):.10g}")


@must(10, "Levels lie on the tick", "whole ticks", served, symbols.has_tick)
def on_tick(server: ServerUnderTest) -> str:
    if _is_swapped(server):
        raise Skip("the snapshot's prices and sizes are swapped: see depth.4")
    return symbols.check_on_tick(
        server, [row.Price for row in _priced(server) if is_set(row.Price)]
    )


@should(11, "No more levels come than were asked for", f"{LEVELS} a side at most", bounded)
def limited(server: ServerUnderTest) -> str:
    deepest = max((_side(server, side) for side in _SIDES), key=len)
    return holds(len(deepest) <= LEVELS, f"{counted(deepest, 'level')} on a side")


@must(12, "An update sets a level or deletes it", "UpdateType 1 to 4", served)
def typed(server: ServerUnderTest) -> str:
    kinds = [row.UpdateType for row in _updates(server)]
    faults = (f"UpdateType {kind}" for kind in kinds if not 1 <= kind <= max(DepthUpdateType))
    return none_of(faults, kinds, "update")


@should(13, "A deleted level has no quantity", "Quantity 0", typed)
def deletes_are_empty(server: ServerUnderTest) -> str:
    rows = _deletes(_rows(server))
    return none_of((f"Quantity {row.Quantity:g}" for row in rows if row.Quantity), rows, "delete")


@must(14, "A batch of updates ends before the next begins", "FinalUpdateInBatch 1", served)
def batches_end(server: ServerUnderTest) -> str:
    marks = [row.FinalUpdateInBatch for row in _updates(server)]
    faults = [
        f"FinalUpdateInBatch {mark}" for mark in marks if mark not in list(FinalUpdateInBatch)
    ]
    unfinished = (FinalUpdateInBatch.FALSE, FinalUpdateInBatch.BEGIN_BATCH)
    for before, mark in pairwise(marks):
        if mark == FinalUpdateInBatch.BEGIN_BATCH and before in unfinished:
            faults.append(f"a new batch after FinalUpdateInBatch {before}")
    if len(marks) > _LARGEST_BATCH and all(mark in unfinished for mark in marks):
        faults.append(f"{counted(marks, 'update')}, and none ends its batch")
    return none_of(faults, marks, "update")


@must(15, "Depth times count from 1970, in their unit", "a time from 1980 to now", served)
def times(server: ServerUnderTest) -> str:
    return market_data.check_times(_rows(server))


@should(16, "A second id for the same book is rejected", "MarketDepthReject (121)", served, echoed)
def no_second(server: ServerUnderTest) -> str:
    return book(server).refused_second()


@must(17, "Unsubscribing stops the depth", "no more updates", served, echoed)
def stops(server: ServerUnderTest) -> str:
    after_snapshot = _rows(server)[len(_snapshot(server)) :]
    return book(server).stopped(after_snapshot)


@must(18, "Depth for an unknown symbol is rejected", "MarketDepthReject (121)", answered)
def unknown_rejected(server: ServerUnderTest) -> str:
    return holds(unknown(server).reject, str(unknown(server)))


@must(19, "A depth reject carries the request's id", "the same SymbolID", unknown_rejected)
def reject_echoed(server: ServerUnderTest) -> str:
    return unknown(server).echoed_id()


@should(20, "Depth that is served is advertised", "the flag at 1, or no service", logged_on)
def advertised(server: ServerUnderTest) -> str:
    def request() -> Message:
        name = symbols.symbol_under_test(server)
        return request_for(server, m.MarketDepthRequest, name, RequestAction.SUBSCRIBE)

    return server.unadvertised("market_depth", request, REPLIES)
