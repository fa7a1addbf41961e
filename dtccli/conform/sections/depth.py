"""The order book."""

from collections.abc import Iterator, Sequence
from itertools import pairwise, takewhile
from typing import NamedTuple

from dtccli.client.session.wirevalues import is_set
from dtccli.conform.answers import Answer, Replies
from dtccli.conform.case import Section, Skip, counted, holds, none_of
from dtccli.conform.frames import name_of
from dtccli.conform.sections import market_data, symbols
from dtccli.conform.sections.logon import logged_on
from dtccli.conform.subscriptions import (
    LEVELS,
    Subscription,
    ask_unknown,
    request_for,
    subscribe,
)
from dtccli.conform.survey import Survey, observation
from dtccli.model.book import ASK, BID
from dtccli.protocol import messages as m
from dtccli.protocol.enums import DepthUpdateType, FinalUpdateInBatch, RequestAction
from dtccli.protocol.fields import Message

section = Section("depth")
must, should = section.must, section.should
Level = m.MarketDepthSnapshotLevel | m.MarketDepthSnapshotLevelFloat
Update = (
    m.MarketDepthUpdateLevel
    | m.MarketDepthUpdateLevelV2
    | m.MarketDepthUpdateLevelFloatWithMilliseconds
    | m.MarketDepthUpdateLevelNoTimestamp
)
REPLIES: Replies[Message] = Replies((*Level.__args__, *Update.__args__), m.MarketDepthReject)
_Mark = FinalUpdateInBatch
_ENOUGH = 60
_SIDES = {BID: "bid", ASK: "ask"}


class _Batch(NamedTuple):
    """Where a level of a snapshot says that it stands."""

    is_first: bool
    is_last: bool


def _place(level: Level) -> _Batch:
    if isinstance(level, m.MarketDepthSnapshotLevel):
        return _Batch(bool(level.IsFirstMessageInBatch), bool(level.IsLastMessageInBatch))
    mark = level.FinalUpdateInBatch
    return _Batch(mark == _Mark.BEGIN_BATCH, mark == _Mark.TRUE)


def _deletes(rows: Sequence[Message]) -> list[Update]:
    updates = (row for row in rows if isinstance(row, Update))
    return [row for row in updates if row.UpdateType == DepthUpdateType.DELETE_LEVEL]


@observation
def book(server: Survey) -> Subscription:
    def enough(rows: Sequence[Message]) -> bool:
        return len(rows) > _ENOUGH and bool(_deletes(rows))

    server.require("market_depth")
    return subscribe(server, m.MarketDepthRequest, symbols.subject(server), REPLIES, enough)


@observation
def unknown(server: Survey) -> Answer[Message]:
    return ask_unknown(server, m.MarketDepthRequest, REPLIES)


def _rows(server: Survey) -> list[Level | Update]:
    return [row for row in book(server).answer.rows if isinstance(row, Level | Update)]


def _snapshot(server: Survey) -> list[Level]:
    """The first one. Some servers send each change as another."""
    levels: list[Level] = []
    for row in takewhile(lambda row: isinstance(row, Level), _rows(server)):
        assert isinstance(row, Level)
        if levels and _place(levels[-1]).is_last and _starts_over(levels[0], row):
            break
        levels.append(row)
    return levels


def _starts_over(first: Level, row: Level) -> bool:
    return _place(row).is_first and (row.Side, row.Level) == (first.Side, first.Level)


def _priced(server: Survey) -> list[Level | Update]:
    """Less the one blank level that stands for an empty book."""
    return [row for row in _rows(server) if isinstance(row, Update) or row.Price or row.Quantity]


def _side(server: Survey, side: int) -> list[Level]:
    return sorted((row for row in _snapshot(server) if row.Side == side), key=lambda row: row.Level)


def _updates(server: Survey) -> list[Update]:
    return [row for row in _rows(server) if isinstance(row, Update)]


@must(1, "A depth subscription is answered", "levels (122) or a reject (121)", logged_on)
def answered(server: Survey) -> str:
    return book(server).answer.came()


@should(2, "The symbol under test has depth", "levels, not a reject", answered)
def served(server: Survey) -> str:
    defined = symbols.definition.if_made(server)
    if (
        book(server).answer.reject
        and defined
        and any(not r.HasMarketDepthData for r in defined.rows)
    ):
        raise Skip("the symbol's definition says that it has no depth")
    return book(server).answer.was_served()


@must(3, "Depth carries the request's id", "the same SymbolID", answered)
def echoed(server: Survey) -> str:
    answer = book(server).answer
    return Answer(answer.request, REPLIES, answer.own + answer.strays).echoed_id()


@must(4, "Depth starts with a snapshot of the book", "snapshot levels (122 or 145)", served)
def starts_whole(server: Survey) -> str:
    first = _rows(server)[0]
    return holds(isinstance(first, Level), f"{name_of(first)} first")


@must(5, "The snapshot marks its first and last level", "each mark once, at its end", starts_whole)
def bounded(server: Survey) -> str:
    levels = _snapshot(server)
    places = [_place(level) for level in levels]
    is_lone_float = len(levels) == 1 and isinstance(levels[0], m.MarketDepthSnapshotLevelFloat)
    holds(places[0].is_first or is_lone_float, "the first level is not marked as first")
    holds(places[-1].is_last, "the last level is not marked as last")
    inner = [each.is_first for each in places[1:]] + [each.is_last for each in places[:-1]]
    holds(not any(inner), f"marks in the middle of {counted(levels, 'level')}")
    return f"{counted(levels, 'level')}, marked at both ends"


@must(6, "Each level is on the bid or the ask", "Side 1 or 2", served)
def sided(server: Survey) -> str:
    rows = _priced(server)
    faults = (f"Side {row.Side} in {name_of(row)}" for row in rows if row.Side not in _SIDES)
    return none_of(faults, rows, "level")


@must(7, "Each side's levels are numbered from 1", "Level 1, 2, 3 and so on", bounded, sided)
def numbered(server: Survey) -> str:
    faults = (
        f"Level {row.Level} for {name} number {number}"
        for side, name in _SIDES.items()
        for number, row in enumerate(_side(server, side), 1)
        if row.Level != number
    )
    return none_of(faults, _side(server, BID) + _side(server, ASK), "level")


@must(8, "Level 1 has the best price", "bids that fall and asks that rise", numbered)
def ordered(server: Survey) -> str:
    faults = (
        f"{name} {inner.Price:.10g} at level {inner.Level}, then {outer.Price:.10g}"
        for side, name in _SIDES.items()
        for inner, outer in pairwise(_side(server, side))
        if (outer.Price - inner.Price) * (1 if side == ASK else -1) <= 0
    )
    return none_of(faults, _snapshot(server), "level")


@must(9, "The snapshot's bids are not above its asks", "bid <= ask", bounded, sided)
def not_crossed(server: Survey) -> str:
    market_data.skip_in_auction(server)
    bids, asks = ([row.Price for row in _side(server, side)] for side in _SIDES)
    if not (bids and asks):
        raise Skip("the book lacks a side")
    return holds(max(bids) <= min(asks), f"bid {max(bids):.10g}, ask {min(asks):.10g}")


@must(10, "Levels lie on the tick", "whole ticks", served, symbols.has_tick)
def on_tick(server: Survey) -> str:
    return symbols.off_tick(server, [row.Price for row in _priced(server) if is_set(row.Price)])


@should(11, "No more levels come than were asked for", f"{LEVELS} a side at most", bounded)
def limited(server: Survey) -> str:
    deepest = max((_side(server, side) for side in _SIDES), key=len)
    return holds(len(deepest) <= LEVELS, f"{counted(deepest, 'level')} on a side")


@must(12, "An update sets a level or deletes it", "UpdateType 1 to 4", served)
def typed(server: Survey) -> str:
    kinds = [row.UpdateType for row in _updates(server)]
    faults = (f"UpdateType {kind}" for kind in kinds if not 1 <= kind <= max(DepthUpdateType))
    return none_of(faults, kinds, "update")


@should(13, "A deleted level has no quantity", "Quantity 0", typed)
def deletes_are_empty(server: Survey) -> str:
    rows = _deletes(_rows(server))
    return none_of((f"Quantity {row.Quantity:g}" for row in rows if row.Quantity), rows, "delete")


@must(14, "A batch of updates ends before the next begins", "FinalUpdateInBatch 1", served)
def batches_end(server: Survey) -> str:
    marks = [row.FinalUpdateInBatch for row in _updates(server)]

    def faults() -> Iterator[str]:
        yield from (f"FinalUpdateInBatch {mark}" for mark in marks if mark not in list(_Mark))
        for before, mark in pairwise(marks):
            if mark == _Mark.BEGIN_BATCH and before in (_Mark.FALSE, _Mark.BEGIN_BATCH):
                yield f"a new batch after FinalUpdateInBatch {before}"

    return none_of(faults(), marks, "update")


@must(15, "Depth times count from 1970, in their unit", "a time from 1980 to now", served)
def times(server: Survey) -> str:
    return market_data.bad_times(_rows(server))


@should(16, "A second id for the same book is rejected", "MarketDepthReject (121)", served, echoed)
def no_second(server: Survey) -> str:
    return book(server).refused_second()


@must(17, "Unsubscribing stops the depth", "no more updates", served, echoed)
def stops(server: Survey) -> str:
    return book(server).stopped(_rows(server)[len(_snapshot(server)) :])


@must(18, "Depth for an unknown symbol is rejected", "MarketDepthReject (121)", answered)
def unknown_rejected(server: Survey) -> str:
    return holds(unknown(server).reject, str(unknown(server)))


@must(19, "A depth reject carries the request's id", "the same SymbolID", unknown_rejected)
def reject_echoed(server: Survey) -> str:
    return unknown(server).echoed_id()


@should(20, "Depth that is served is advertised", "the flag at 1, or no service", logged_on)
def advertised(server: Survey) -> str:
    def request() -> Message:
        name = symbols.subject(server)
        return request_for(server, m.MarketDepthRequest, name, RequestAction.SUBSCRIBE)

    return server.unadvertised("market_depth", request, REPLIES)
