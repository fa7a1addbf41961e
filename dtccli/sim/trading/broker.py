"""Serves trading requests: it answers the client that asked, and pushes updates to all."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, get_args

from dtccli.errors import FileError
from dtccli.model.times import DAY, SECOND
from dtccli.protocol import jsonform
from dtccli.protocol import messages as m
from dtccli.protocol.enums import OrderUpdateReason
from dtccli.protocol.fields import Message
from dtccli.protocol.registry import MESSAGE_TYPES
from dtccli.sim.peer import Peer
from dtccli.sim.source import MarketSource, Print
from dtccli.sim.trading import statements
from dtccli.sim.trading.entry import OrderEntry, legs_of, rejection
from dtccli.sim.trading.ledger import MemoryStore, Notice
from dtccli.sim.trading.matching import Engine
from dtccli.sim.trading.rules import DEFAULT_RULES, FillRules

Listing = (
    m.OpenOrdersRequest
    | m.CurrentPositionsRequest
    | m.HistoricalOrderFillsRequest
    | m.AccountBalanceRequest
)
Request = (
    Listing
    | m.TradeAccountsRequest
    | m.HistoricalAccountBalancesRequest
    | m.SubmitNewSingleOrder
    | m.SubmitNewOCOOrder
    | m.SubmitFlattenPositionOrder
    | m.CancelOrder
    | m.CancelReplaceOrder
)
REQUESTS: tuple[type[Request], ...] = get_args(Request)
Row = (
    m.OrderUpdate
    | m.PositionUpdate
    | m.HistoricalOrderFillResponse
    | m.AccountBalanceUpdate
    | m.TradeAccountResponse
)
_FOR_THE_MARKET = (
    m.SubmitNewSingleOrder,
    m.SubmitNewOCOOrder,
    m.SubmitFlattenPositionOrder,
    m.CancelOrder,
    m.CancelReplaceOrder,
)
_LISTED = OrderUpdateReason.OPEN_ORDERS_REQUEST_RESPONSE.value


class ListingReplies(NamedTuple):
    reject: Callable[..., Message]
    empty_row: Callable[[], Row]
    """Makes the answer for when there is nothing to list."""


LISTINGS: dict[type[Message], ListingReplies] = {
    m.OpenOrdersRequest: ListingReplies(
        m.OpenOrdersReject,
        lambda: m.OrderUpdate(OrderUpdateReason=_LISTED, NoOrders=1),
    ),
    m.CurrentPositionsRequest: ListingReplies(
        m.CurrentPositionsReject, lambda: m.PositionUpdate(NoPositions=1)
    ),
    m.HistoricalOrderFillsRequest: ListingReplies(
        m.HistoricalOrderFillsReject,
        lambda: m.HistoricalOrderFillResponse(NoOrderFills=1),
    ),
    m.AccountBalanceRequest: ListingReplies(
        m.AccountBalanceReject,
        lambda: m.AccountBalanceUpdate(NoAccountBalances=1),
    ),
}


class _Sent(NamedTuple):
    """This is a request on its way to the market."""

    arrives: int
    peer: Peer
    request: Request
    entry: m.SubmitNewSingleOrder | None
    """The entry, if the request is a bracket's pair of exits."""


class Broker:
    """A broker keeps the accounts. It knows no time but that of its source."""

    def __init__(
        self,
        store: MemoryStore,
        accounts: Sequence[str],
        source: MarketSource,
        broadcast: Callable[[list[Message]], None],
        rules: FillRules = DEFAULT_RULES,
    ) -> None:
        self.store = store
        self.rules = rules
        self.next_due: int | None = None
        """The market time at which a delayed request next arrives or an order expires, if any.

        Whoever moves the clock should stop there, after the events of that time, and call `step`.
        """
        self.resizes_exits = True
        """Whether a change to an entry's quantity is passed on to its exits."""
        self._accounts = accounts
        self._source = source
        self._broadcast = broadcast
        self._held_entries: dict[Peer, m.SubmitNewSingleOrder] = {}
        self._pushed: int | None = None
        """The last notice sent. None until the first request, so a demo quote opens no account."""
        self._calm_bands: dict[str, tuple[float, float]] = {}
        """For each symbol, the prices between which nothing happens to its orders."""
        self._in_flight: deque[_Sent] = deque()
        self._next_expiry: int | None = None
        source.before_event = self._act_before

    @property
    def is_waiting(self) -> bool:
        """Tell whether an order is working, or a request is on its way."""
        has_orders = self._pushed is not None and not self.store.is_idle(self._pushed)
        return has_orders or bool(self._in_flight)

    def step(self) -> None:
        """Match the orders up to the present, and push what has happened."""
        self._deliver_arrived()
        if self._pushed is None or self.store.is_idle(self._pushed):
            return
        with contextlib.suppress(FileError), self.engine():
            pass  # Opening the engine does the matching, and closing it does the pushing.

    def _act_before(self, time: int) -> None:
        """Do all that is due before this time, each thing at its own moment."""
        while self.next_due is not None and self.next_due < time:
            if self._in_flight and self._in_flight[0].arrives == self.next_due:
                self._carry_out(self._in_flight.popleft())
            else:
                with self.engine(self.next_due):
                    pass

    def _deliver_arrived(self) -> None:
        """Carry out the requests that have arrived. Once the clock has stopped, that is all."""
        while self._in_flight:
            now = self._source.now()
            if self._in_flight[0].arrives > now and not self._source.is_over:
                return
            sent = self._in_flight.popleft()
            self._carry_out(sent._replace(arrives=min(sent.arrives, now)))

    def _carry_out(self, sent: _Sent) -> None:
        with self.engine(sent.arrives) as engine:
            answers = self._answer(sent.request, sent.entry, engine)
        sent.peer.send(*answers)

    def _note_next_due(self) -> None:
        times = [self._in_flight[0].arrives] if self._in_flight else []
        if self._next_expiry is not None:
            times.append(self._next_expiry)
        self.next_due = min(times, default=None)

    def on_print(self, symbol: str, trade: Print) -> None:
        """Match a print if it reaches an order. Most are far off, and need no transaction."""
        band = self._calm_bands.get(symbol)
        if band is None:
            return
        below, above = band
        prices = (trade.price, trade.bid, trade.ask)
        if min(prices) <= below or max(prices) >= above:
            self.step()

    def forget(self, peer: Peer) -> None:
        self._held_entries.pop(peer, None)

    def reject_held_entry(self, peer: Peer, following: Message) -> None:
        """Reject a bracket's entry, unless the very next request is its pair of exits."""
        entry = self._held_entries.get(peer)
        if entry and getattr(following, "ParentTriggerClientOrderID", None) != entry.ClientOrderID:
            self.forget(peer)
            words = "A parent order must be followed by its OCO pair"
            peer.send(rejection(entry, OrderUpdateReason.NEW_ORDER_REJECTED, words))

    def on_request(self, peer: Peer, request: Request) -> None:
        if isinstance(request, m.SubmitNewSingleOrder) and request.IsParentOrder:
            self._held_entries[peer] = request
            return
        entry = self._held_entries.pop(peer, None)
        is_for_market = isinstance(request, _FOR_THE_MARKET)
        if is_for_market:
            # Nothing arrives or trades until a replay has started.
            self._source.ensure_started()
        now = self._source.now()
        if self.rules.latency and is_for_market:
            self._in_flight.append(_Sent(now + self.rules.latency, peer, request, entry))
            self._note_next_due()
            self._deliver_arrived()
        else:
            self._deliver_arrived()
            self._carry_out(_Sent(now, peer, request, entry))

    @contextlib.contextmanager
    def engine(self, time: int | None = None) -> Iterator[Engine]:
        """Open one transaction on the ledger, at a time or else now. It ends with a push."""
        with self.store.transaction() as ledger:
            now = self._source.now() if time is None else time
            engine = Engine(ledger, self._source, self.rules, now)
            if self._pushed is None:
                self._pushed = ledger.last_notice
            self._pushed = min(self._pushed, ledger.last_notice)  # it may have been reset
            engine.catch_up()
            yield engine
            self._calm_bands = engine.calm_bands()
            self._next_expiry = engine.next_expiry()
        self._note_next_due()
        fresh = [
            engine.published.get(notice.number) or _message_of(notice)
            for notice in ledger.notices_after(self._pushed)
        ]
        self._pushed = ledger.last_notice
        if fresh:
            self._broadcast(fresh)

    def _answer(
        self, request: Request, entry: m.SubmitNewSingleOrder | None, engine: Engine
    ) -> Sequence[Message]:
        order_entry = OrderEntry(engine, self._accounts, resizes_exits=self.resizes_exits)
        if isinstance(request, m.SubmitNewSingleOrder):
            return order_entry.submit([request])
        if isinstance(request, m.SubmitNewOCOOrder):
            legs = legs_of(request, entry)
            orders = [entry, *legs] if entry else legs
            return order_entry.submit(orders, request.PartialFillHandling)
        if isinstance(request, m.SubmitFlattenPositionOrder):
            return order_entry.flatten(request)
        if isinstance(request, m.CancelOrder | m.CancelReplaceOrder):
            return order_entry.amend(request)
        if isinstance(request, m.TradeAccountsRequest):
            rows = [m.TradeAccountResponse(TradeAccount=name) for name in self._accounts]
            return numbered(rows, request.RequestID)
        if isinstance(request, m.HistoricalAccountBalancesRequest):
            return self._cash_history(request, engine)
        return self._listing(request, engine)

    def _cash_history(
        self, request: m.HistoricalAccountBalancesRequest, engine: Engine
    ) -> Sequence[Message]:
        if request.TradeAccount not in self._accounts:
            return [m.HistoricalAccountBalancesReject(request.RequestID, "Unknown trade account")]
        return statements.cash_history(engine.ledger, request)

    def _listing(self, request: Listing, engine: Engine) -> Sequence[Message]:
        replies = LISTINGS[type(request)]
        if request.TradeAccount not in ("", *self._accounts):
            return [replies.reject(request.RequestID, "Unknown trade account")]
        accounts = [request.TradeAccount] if request.TradeAccount else self._accounts
        rows = self._rows(request, accounts, engine)
        return numbered(rows or [replies.empty_row()], request.RequestID)

    def _rows(self, request: Listing, accounts: Sequence[str], engine: Engine) -> Sequence[Row]:
        ledger = engine.ledger
        market_of = engine.market_of
        now = engine.now
        if isinstance(request, m.AccountBalanceRequest):
            return [statements.balance_update(ledger, name, market_of, now) for name in accounts]
        if isinstance(request, m.CurrentPositionsRequest):
            return [
                statements.position_update(name, position, market_of(symbol), now)
                for name in accounts
                for symbol, position in ledger.positions.get(name, {}).items()
            ]
        if isinstance(request, m.OpenOrdersRequest):
            return [
                statements.order_update(order, _LISTED, market_of(order.symbol), order.received)
                for order in engine.working()
                if order.account in accounts and request.ServerOrderID in ("", order.id)
            ]
        start = _start_of_fills(request, now)
        return [
            statements.fill_response(fill, market_of(fill.symbol))
            for fill in ledger.fills_since(start)
            if fill.account in accounts and request.ServerOrderID in ("", fill.order_id)
        ]


def _message_of(notice: Notice) -> Message:
    return jsonform.from_object(MESSAGE_TYPES[notice.message["Type"]], notice.message)


def _start_of_fills(request: m.HistoricalOrderFillsRequest, now: int) -> int:
    if request.StartDateTime:
        return request.StartDateTime * SECOND
    if request.NumberOfDays:
        return now - request.NumberOfDays * DAY
    return 0


def numbered(rows: Sequence[Row], request_id: int) -> Sequence[Message]:
    """Mark each row of a listing with its request, its number and the total, and return them."""
    for number, row in enumerate(rows, 1):
        row.RequestID = request_id
        row.MessageNumber = number
        if isinstance(row, m.OrderUpdate):
            row.TotalNumMessages = len(rows)
        else:
            row.TotalNumberMessages = len(rows)
    return rows
