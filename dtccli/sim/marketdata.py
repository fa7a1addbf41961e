"""The simulator's market data service: who is subscribed to what."""

from collections.abc import Callable
from typing import NamedTuple

from dtccli.protocol import messages as m
from dtccli.protocol.enums import RequestAction
from dtccli.protocol.fields import Message
from dtccli.sim.market import Market
from dtccli.sim.peer import Peer
from dtccli.sim.publisher import BOOK_LEVELS, Publisher, addressed

Request = m.MarketDataRequest | m.MarketDepthRequest


class _Subscriber(NamedTuple):
    peer: Peer
    symbol_id: int
    levels: int
    """0 for quotes and trades."""


class MarketData:
    def __init__(self, market_of: Callable[[str], Market | None], clock: Callable[[], int]) -> None:
        self._market_of = market_of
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
        if (market := self._market_of(request.Symbol)) is None:
            peer.send(reject(request.SymbolID, "Unknown symbol"))
        elif staying and any(map(is_own, self._subscribers.get(request.Symbol, ()))):
            peer.send(reject(request.SymbolID, "Already subscribed with another SymbolID"))
        else:
            asked = getattr(request, "NumLevels", 0)
            levels = 0 if not depth else asked if 0 < asked < BOOK_LEVELS else BOOK_LEVELS
            self._start(market, _Subscriber(peer, request.SymbolID, levels), staying)

    def _start(self, market: Market, subscriber: _Subscriber, staying: bool) -> None:
        symbol, levels = market.contract.symbol, subscriber.levels
        publisher = self._publishers.get(symbol) or Publisher(market, self._clock())
        first = publisher.depth_snapshot(levels) if levels else [publisher.snapshot()]
        subscriber.peer.send(*addressed(first, subscriber.symbol_id))
        if staying:
            self._publishers[symbol] = publisher
            self._subscribers.setdefault(symbol, []).append(subscriber)

    def forget(self, peer: Peer) -> None:
        self._remove(lambda other: other.peer is peer)

    def _remove(self, leaving: Callable[[_Subscriber], bool]) -> None:
        for symbol, subscribers in list(self._subscribers.items()):
            subscribers[:] = [other for other in subscribers if not leaving(other)]
            if not subscribers:
                del self._subscribers[symbol], self._publishers[symbol]

    def publish(self) -> None:
        now = self._clock()
        for symbol, publisher in self._publishers.items():
            by_levels: dict[int, list[Message]] = {0: publisher.advance(now)}
            for peer, symbol_id, levels in self._subscribers[symbol]:
                if levels not in by_levels:
                    by_levels[levels] = publisher.depth_updates(levels)
                peer.send(*addressed(by_levels[levels], symbol_id))
