"""The simulator's trading service: requests in, answers and pushed updates out."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import get_args

from dtccli.errors import FileError
from dtccli.model.times import DAY, SECOND
from dtccli.protocol import jsonform
from dtccli.protocol import messages as m
from dtccli.protocol.enums import OrderUpdateReason
from dtccli.protocol.fields import Message
from dtccli.protocol.registry import MESSAGE_TYPES
from dtccli.sim.peer import Peer
from dtccli.sim.source import Print, Source
from dtccli.sim.trading import statements
from dtccli.sim.trading.entry import Entry, legs_of, rejection
from dtccli.sim.trading.ledger import MemoryStore
from dtccli.sim.trading.matching import Engine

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
LISTINGS: dict[type[Message], tuple[Callable[..., Message], Callable[[], Row]]] = {
    m.OpenOrdersRequest: (
        m.OpenOrdersReject,
        lambda: m.OrderUpdate(OrderUpdateReason=1, NoOrders=1),
    ),
    m.CurrentPositionsRequest: (m.CurrentPositionsReject, lambda: m.PositionUpdate(NoPositions=1)),
    m.HistoricalOrderFillsRequest: (
        m.HistoricalOrderFillsReject,
        lambda: m.HistoricalOrderFillResponse(NoOrderFills=1),
    ),
    m.AccountBalanceRequest: (
        m.AccountBalanceReject,
        lambda: m.AccountBalanceUpdate(NoAccountBalances=1),
    ),
}
"""For each: its reject, and its answer when there is nothing to list."""


class Broker:
    def __init__(
        self,
        store: MemoryStore,
        accounts: Sequence[str],
        source: Source,
        broadcast: Callable[[list[Message]], None],
    ) -> None:
        self.store = store
        self.resizes_exits = True
        """Whether a change to an entry's quantity is passed on to its exits."""
        self._accounts = accounts
        self._source = source
        self._broadcast = broadcast
        self._held_entries: dict[Peer, m.SubmitNewSingleOrder] = {}
        self._pushed: int | None = None
        """The last notice sent. None until the first request, so a demo quote opens no account."""
        self._calm: dict[str, tuple[float, float]] = {}

    def step(self) -> None:
        if self._pushed is not None:
            with contextlib.suppress(FileError), self.engine():
                pass

    def on_print(self, symbol: str, trade: Print) -> None:
        """Most prints are far from every order, and need no transaction."""
        if band := self._calm.get(symbol):
            below, above = band
            if (
                min(trade.price, trade.bid, trade.ask) <= below
                or max(trade.price, trade.bid, trade.ask) >= above
            ):
                self.step()

    def forget(self, peer: Peer) -> None:
        self._held_entries.pop(peer, None)

    def reject_held_entry(self, peer: Peer, following: Message) -> None:
        """A bracket's entry is held only as long as its pair is the very next request."""
        entry = self._held_entries.get(peer)
        if entry and getattr(following, "ParentTriggerClientOrderID", None) != entry.ClientOrderID:
            self.forget(peer)
            words = "A parent order must be followed by its OCO pair"
            peer.send(rejection(entry, OrderUpdateReason.NEW_ORDER_REJECTED, words))

    def on_request(self, peer: Peer, request: Request) -> None:
        if isinstance(request, m.SubmitNewSingleOrder) and request.IsParentOrder:
            self._held_entries[peer] = request
            return
        with self.engine() as engine:
            answers = self._answer(peer, request, engine)
        peer.send(*answers)

    @contextlib.contextmanager
    def engine(self) -> Iterator[Engine]:
        """One transaction on the ledger. What it announces is pushed when it ends."""
        with self.store.transaction() as ledger:
            engine = Engine(ledger, self._source)
            if self._pushed is None:
                self._pushed = ledger.last_notice
            self._pushed = min(self._pushed, ledger.last_notice)  # it may have been reset
            engine.catch_up()
            yield engine
            self._calm = engine.calm_bands()
        fresh = [notice.message for notice in ledger.notices if notice.number > self._pushed]
        self._pushed = ledger.last_notice
        if fresh:
            self._broadcast(
                [jsonform.from_object(MESSAGE_TYPES[each["Type"]], each) for each in fresh]
            )

    def _answer(self, peer: Peer, request: Request, engine: Engine) -> Sequence[Message]:
        entry = Entry(engine, self._accounts, resizes_exits=self.resizes_exits)
        if isinstance(request, m.SubmitNewSingleOrder):
            return entry.submit([request])
        if isinstance(request, m.SubmitNewOCOOrder):
            parent = self._held_entries.pop(peer, None)
            orders = [*filter(None, [parent]), *legs_of(request, parent)]
            return entry.submit(orders, request.PartialFillHandling)
        if isinstance(request, m.SubmitFlattenPositionOrder):
            return entry.flatten(request)
        if isinstance(request, m.CancelOrder | m.CancelReplaceOrder):
            return entry.amend(request)
        if isinstance(request, m.TradeAccountsRequest):
            return numbered(
                [m.TradeAccountResponse(TradeAccount=name) for name in self._accounts],
                request.RequestID,
            )
        if isinstance(request, m.HistoricalAccountBalancesRequest):
            if request.TradeAccount not in self._accounts:
                words = "Unknown trade account"
                return [m.HistoricalAccountBalancesReject(request.RequestID, words)]
            return statements.cash_history(engine.ledger, request)
        reject, nothing = LISTINGS[type(request)]
        if request.TradeAccount not in ("", *self._accounts):
            return [reject(request.RequestID, "Unknown trade account")]
        accounts = [request.TradeAccount] if request.TradeAccount else self._accounts
        return numbered(self._rows(request, accounts, engine) or [nothing()], request.RequestID)

    def _rows(self, request: Listing, accounts: Sequence[str], engine: Engine) -> Sequence[Row]:
        ledger, market_of, now = engine.ledger, engine.market_of, engine.now
        if isinstance(request, m.AccountBalanceRequest):
            return [statements.balance_update(ledger, name, market_of, now) for name in accounts]
        if isinstance(request, m.CurrentPositionsRequest):
            return [
                statements.position_update(name, position, market_of(symbol), now)
                for name in accounts
                for symbol, position in ledger.positions.get(name, {}).items()
            ]
        if isinstance(request, m.OpenOrdersRequest):
            reason = OrderUpdateReason.OPEN_ORDERS_REQUEST_RESPONSE
            return [
                statements.order_update(order, reason, market_of(order.symbol), order.received)
                for order in engine.working()
                if order.account in accounts and request.ServerOrderID in ("", order.id)
            ]
        days_back = now - request.NumberOfDays * DAY if request.NumberOfDays else 0
        start = request.StartDateTime * SECOND or days_back
        return [
            statements.fill_response(fill, market_of(fill.symbol))
            for fill in ledger.fills
            if fill.account in accounts
            and fill.time >= start
            and request.ServerOrderID in ("", fill.order_id)
        ]


def numbered(rows: Sequence[Row], request_id: int) -> Sequence[Message]:
    for number, row in enumerate(rows, 1):
        row.RequestID, row.MessageNumber = request_id, number
        total = "TotalNumMessages" if isinstance(row, m.OrderUpdate) else "TotalNumberMessages"
        setattr(row, total, len(rows))
    return rows
