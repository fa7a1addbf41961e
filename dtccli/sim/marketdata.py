"""The simulator's market data service: who is subscribed to what."""

from collections.abc import Callable
from typing import NamedTuple

from msgspec.structs import replace

from dtccli.protocol import messages as m
from dtccli.protocol.enums import RequestAction
from dtccli.protocol.fields import Message
from dtccli.sim.peer import Peer
from dtccli.sim.source import Publisher, Source

Request = m.MarketDataRequest | m.MarketDepthRequest


class _Subscriber(NamedTuple):
    peer: Peer
    symbol_id: int
    levels: int
    """0 for quotes and trades."""


class MarketData:
    def __init__(self, source: Source, clock: Callable[[], int]) -> None:
        self._source = source
        self._clock = clock
        self._publishers: dict[str, Publisher] = {}
        self._subscribers: dict[str, list[_Subscriber]] = {}

    def on_request(self, peer: Peer, request: Request) -> None:
        depth = isinstance(request, m.MarketDepthRequest)
        reject = m.MarketDepthReject if depth else m.MarketDataReject

        def is_own(other: _Subscriber) -> bool:
            return other.peer is peer and bool(other.levels) == depth

        self._remove(lambda other: is_own(other) and other.symbol_id == request.SymbolID)
        if request.RequestAction == RequestAction.UNSUBSCRIBE:
            return
        staying = request.RequestAction != RequestAction.SNAPSHOT
        if self._source.contract(request.Symbol) is None:
            peer.send(reject(request.SymbolID, "Unknown symbol"))
        elif staying and any(map(is_own, self._subscribers.get(request.Symbol, ()))):
            peer.send(reject(request.SymbolID, "Already subscribed with another SymbolID"))
        else:
            asked = getattr(request, "NumLevels", 0)
            most = self._source.market(request.Symbol).book_levels
            levels = 0 if not depth else asked if 0 < asked < most else most
            self._start(request.Symbol, _Subscriber(peer, request.SymbolID, levels), staying)

    def _start(self, symbol: str, subscriber: _Subscriber, staying: bool) -> None:
        levels = subscriber.levels
        publisher = self._publishers.get(symbol) or self._source.publisher(symbol, self._clock())
        first = publisher.depth_snapshot(levels) if levels else [publisher.snapshot()]
        subscriber.peer.send(*_addressed(first, subscriber.symbol_id))
        if staying:
            self._publishers[symbol] = publisher
            self._subscribers.setdefault(symbol, []).append(subscriber)
            self._source.on_subscription()

    def is_congested(self) -> bool:
        return any(each.peer.is_behind for group in self._subscribers.values() for each in group)

    def forget(self, peer: Peer) -> None:
        self._remove(lambda other: other.peer is peer)

    def _remove(self, leaving: Callable[[_Subscriber], bool]) -> None:
        for symbol, subscribers in list(self._subscribers.items()):
            subscribers[:] = [other for other in subscribers if not leaving(other)]
            if not subscribers:
                del self._subscribers[symbol], self._publishers[symbol]

    def publish_all(self) -> None:
        now = self._clock()
        for symbol in self._publishers:
            self.publish(symbol, now)

    def publish(self, symbol: str, now: int) -> None:
        if publisher := self._publishers.get(symbol):
            by_levels: dict[int, list[Message]] = {0: publisher.advance(now)}
            for peer, symbol_id, levels in self._subscribers[symbol]:
                if levels not in by_levels:
                    by_levels[levels] = publisher.depth_updates(levels)
                if by_levels[levels]:
                    peer.send(*_addressed(by_levels[levels], symbol_id))


def _addressed(messages: list[Message], symbol_id: int) -> list[Message]:
    return [replace(message, SymbolID=symbol_id) for message in messages]
