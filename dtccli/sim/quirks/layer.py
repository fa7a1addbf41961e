"""Puts the chosen quirks between the clients and the honest services."""

from collections import deque
from collections.abc import Callable, Iterable
from functools import partial

from dtccli.protocol.fields import Message
from dtccli.sim.quirks import (
    cancels,
    delays,
    exits,
    identity,
    listings,
    orders,
    quotes,
    silence,
    symbols,
    updates,
)
from dtccli.sim.quirks.names import quirks_meant_by
from dtccli.sim.quirks.quirk import Onward, Quirk
from dtccli.sim.session import Options, SimServices, SimSession

WIRE_TO_BROKER: tuple[type[Quirk], ...] = (
    # The form of what is sent. Sparseness is judged on what the client would really have got.
    delays.SlowAnswers,
    quotes.CompactQuotes,
    updates.NegativeUnset,
    updates.SparseUpdates,
    updates.ExitsStatusZero,
    updates.NoOpenPnl,
    updates.FillTimesInSeconds,
    updates.PendingOpenFirst,
    # Names and ids. Further in, every quirk sees those of the ledger.
    symbols.PositionWithoutExchange,
    symbols.SymbolDelimiter,
    symbols.ExchangeRequired,
    identity.ListingsOmitClientId,
    identity.FillsWithoutOrderId,
    identity.ReplaceAsCancel,
    identity.NewIdOnReplace,
    identity.OthersWithoutClientId,
    identity.OthersNotPushed,
    # Requests that never reach the broker. Where two would answer, the first does.
    silence.FlattenIgnored,
    silence.CancelIgnored,
    silence.CancelNeedsAllIds,
    silence.FillsIgnored,
    silence.DefinitionsIgnored,
    silence.QuotesIgnored,
    symbols.DottedDefinitions,
    symbols.StubDefinitions,
    quotes.QuotesRefused,
    quotes.ZeroQuotes,
    quotes.DelayedQuotes,
    listings.OpenOrdersRejected,
    listings.FillsRejected,
    listings.FillsNeedPeriod,
    listings.AccountRequired,
    listings.UnknownAccountEmpty,
    listings.NoBalances,
    listings.NoSimBalances,
    listings.FillsOpenClose,
    delays.LatePositions,
    orders.TradingOff,
    orders.OrderNeedsAccount,
    orders.LongRejectText,
    # What happens to orders. Those that react to the ledger's news get it before it is held up.
    cancels.RefusalBeforeFill,
    cancels.FillUnderCancel,
    cancels.CancelRefused,
    cancels.AlreadyPendingCancel,
    orders.StopAsStopLimit,
    orders.StopLimitKeepsGap,
    orders.TriggeredPricesSwapped,
    exits.LinkedExitMoves,
    exits.ExitKeepsOffset,
    exits.StopLossRejected,
    exits.ExitsFollowFill,
    exits.ExitsKeepQuantity,
)
"""Requests pass the quirks in this order, and what the server sends passes them in reverse."""


def _chain(hooks: Iterable[Callable[..., None]], last: Onward) -> Onward:
    """Join hooks into one call, in which each has the next as its `onward`, and then `last`."""
    chain = last
    for hook in reversed(list(hooks)):
        chain = partial(hook, onward=chain)
    return chain


class QuirkyServices(SimServices):
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        chosen = quirks_meant_by(options.quirks)
        self.quirks = [kind(self) for kind in WIRE_TO_BROKER if kind.name in chosen]
        self._push = _chain((quirk.on_push for quirk in reversed(self.quirks)), self._tell_all)
        self._news: deque[Message] = deque()
        self._is_pushing = False

    @property
    def is_settled(self) -> bool:
        """Tell whether every quirk has sent all that it held back."""
        return not any(quirk.waiting for quirk in self.quirks)

    def open_session(self) -> SimSession:
        return QuirkySession(self)

    def _broadcast(self, messages: list[Message]) -> None:
        # A quirk may change the ledger as it reads the news. That change is told afterwards.
        self._news.extend(messages)
        if self._is_pushing:
            return
        self._is_pushing = True
        try:
            while self._news:
                self._push(self._news.popleft())
        finally:
            self._is_pushing = False

    def _tell_all(self, update: Message) -> None:
        super()._broadcast([update])


class QuirkySession(SimSession):
    def __init__(self, services: QuirkyServices) -> None:
        super().__init__(services)
        self._quirks = services.quirks
        request_hooks = [partial(quirk.on_request, self) for quirk in self._quirks]
        send_hooks = [partial(quirk.on_send, self) for quirk in reversed(self._quirks)]
        self._inward = _chain(request_hooks, super()._serve)
        self._outward = _chain(send_hooks, super().send)

    def _serve(self, request: Message) -> None:
        self._inward(request)

    def send(self, *messages: Message) -> None:
        for message in messages:
            self._outward(message)

    def frame(self, message: Message) -> bytes:
        frame = super().frame(message)
        for quirk in self._quirks:
            frame = quirk.on_frame(self, frame)
        return frame
