"""Keeps track of who is subscribed to what, and sends each subscriber its updates."""

from collections.abc import Callable
from typing import NamedTuple

from msgspec.structs import replace

from dtccli.protocol import messages as m
from dtccli.protocol.enums import RequestAction
from dtccli.protocol.fields import Message
from dtccli.sim.peer import Peer
from dtccli.sim.source import MarketSource, Publisher

Request = m.MarketDataRequest | m.MarketDepthRequest
_NO_DEPTH = 0


def reject_for(request: Request, reason: str) -> Message:
    if isinstance(request, m.MarketDepthRequest):
        return m.MarketDepthReject(request.SymbolID, reason)
    return m.MarketDataReject(request.SymbolID, reason)


class _Subscriber(NamedTuple):
    peer: Peer
    symbol_id: int
    levels: int
    """The levels of depth that it gets, or `_NO_DEPTH` if it gets quotes and trades."""


class MarketData:
    def __init__(self, source: MarketSource, clock: Callable[[], int]) -> None:
        self._source = source
        self._clock = clock
        self._publishers: dict[str, Publisher] = {}
        self._subscribers: dict[str, list[_Subscriber]] = {}

    def on_request(self, peer: Peer, request: Request) -> None:
        """Subscribe, unsubscribe or send a snapshot. Each ends the earlier use of its SymbolID."""
        wants_depth = isinstance(request, m.MarketDepthRequest)

        def is_same_feed(other: _Subscriber) -> bool:
            has_depth = other.levels != _NO_DEPTH
            return other.peer is peer and has_depth == wants_depth

        self._remove(lambda other: is_same_feed(other) and other.symbol_id == request.SymbolID)
        if request.RequestAction == RequestAction.UNSUBSCRIBE:
            return
        subscribes = request.RequestAction != RequestAction.SNAPSHOT
        others = self._subscribers.get(request.Symbol, [])
        if self._source.contract(request.Symbol) is None:
            peer.send(reject_for(request, "Unknown symbol"))
        elif subscribes and any(is_same_feed(other) for other in others):
            peer.send(reject_for(request, "Already subscribed with another SymbolID"))
        else:
            subscriber = _Subscriber(peer, request.SymbolID, self._levels_for(request))
            self._start(request.Symbol, subscriber, subscribes)

    def _levels_for(self, request: Request) -> int:
        if not isinstance(request, m.MarketDepthRequest):
            return _NO_DEPTH
        most = self._source.market(request.Symbol).book_levels
        return request.NumLevels if 0 < request.NumLevels < most else most

    def _start(self, symbol: str, subscriber: _Subscriber, subscribes: bool) -> None:
        """Send the first snapshot, and keep the subscriber if it wants the updates too."""
        levels = subscriber.levels
        publisher = self._publishers.get(symbol) or self._source.publisher(symbol, self._clock())
        first = publisher.depth_snapshot(levels) if levels else [publisher.snapshot()]
        subscriber.peer.send(*_addressed(first, subscriber.symbol_id))
        if subscribes:
            self._publishers[symbol] = publisher
            self._subscribers.setdefault(symbol, []).append(subscriber)
            self._source.ensure_started()

    @property
    def has_subscribers(self) -> bool:
        return bool(self._subscribers)

    def is_congested(self) -> bool:
        """Tell whether any subscriber is not keeping up with what it is sent."""
        return any(each.peer.is_behind for group in self._subscribers.values() for each in group)

    def forget(self, peer: Peer) -> None:
        self._remove(lambda other: other.peer is peer)

    def _remove(self, leaving: Callable[[_Subscriber], bool]) -> None:
        for symbol, subscribers in list(self._subscribers.items()):
            subscribers[:] = [other for other in subscribers if not leaving(other)]
            if not subscribers:
                del self._subscribers[symbol]
                del self._publishers[symbol]

    def publish_all(self) -> None:
        now = self._clock()
        for symbol in self._publishers:
            self.publish(symbol, now)

    def publish(self, symbol: str, now: int) -> None:
        publisher = self._publishers.get(symbol)
        if publisher is None:
            return
        # Subscribers to the same number of levels share one list of updates.
        updates = {_NO_DEPTH: publisher.advance(now)}
        for peer, symbol_id, levels in self._subscribers[symbol]:
            if levels not in updates:
                updates[levels] = publisher.depth_updates(levels)
            if updates[levels]:
                peer.send(*_addressed(updates[levels], symbol_id))


def _addressed(messages: list[Message], symbol_id: int) -> list[Message]:
    return [replace(message, SymbolID=symbol_id) for message in messages]
