"""Order entry as a broker sees it: each request is accepted whole or refused with a reason."""

import math
from collections.abc import Sequence
from decimal import Decimal

from dtccli.errors import InvalidInput
from dtccli.model.prices import decimal_of
from dtccli.model.times import DAY, SECOND
from dtccli.protocol import messages as m
from dtccli.protocol.enums import BuySell, OrderStatus, OrderType, OrderUpdateReason, TimeInForce
from dtccli.protocol.fields import Message, field_named
from dtccli.protocol.text import encode_text
from dtccli.sim.catalog import Contract
from dtccli.sim.trading.ledger import SimOrder
from dtccli.sim.trading.matching import Engine

MAX_WORKING_ORDERS = 2000
_Reason = OrderUpdateReason
_UNPRICED = (OrderType.MARKET, OrderType.MARKET_LIMIT)
_TWO_PRICES = (OrderType.STOP_LIMIT, OrderType.LIMIT_IF_TOUCHED)
_LEG_FIELDS = ("ClientOrderID", "OrderType", "BuySell", "Price1", "Price2", "Quantity")
_PAIR_FIELDS = (
    "Symbol",
    "TradeAccount",
    "TimeInForce",
    "GoodTillDateTime",
    "FreeFormText",
    "OpenOrClose",
)

Single = m.SubmitNewSingleOrder
Amendment = m.CancelOrder | m.CancelReplaceOrder


class _Refused(Exception):
    pass


def rejection(
    request: Message,
    reason: int,
    words: str,
    status: int = OrderStatus.REJECTED,
    **extra: str,
) -> Message:
    names = [name for name in ("Symbol", "ClientOrderID", "TradeAccount") if hasattr(request, name)]
    echoed = {name: getattr(request, name) for name in names}
    echoed.update(extra)
    return m.OrderUpdate(
        **echoed,
        TotalNumMessages=1,
        MessageNumber=1,
        OrderStatus=int(status),
        OrderUpdateReason=int(reason),
        InfoText=words,
    )


def legs_of(pair: m.SubmitNewOCOOrder, entry: Single | None) -> list[Single]:
    shared = {name: getattr(pair, name) for name in _PAIR_FIELDS}
    legs = [
        Single(**shared, **{name: getattr(pair, f"{name}_{n}") for name in _LEG_FIELDS})
        for n in (1, 2)
    ]
    if entry and pair.UseOffsets:
        for leg, offset in zip(legs, (pair.OffsetFromParent1, pair.OffsetFromParent2), strict=True):
            above = (leg.OrderType == OrderType.LIMIT) == (entry.BuySell == BuySell.BUY)
            leg.Price1 = entry.Price1 + (offset if above else -offset)
    return legs


class Entry:
    """Each method returns the messages for the requester alone; the rest go to every client."""

    def __init__(
        self, engine: Engine, accounts: Sequence[str], *, resizes_exits: bool = True
    ) -> None:
        self._engine = engine
        self._ledger = engine.ledger
        self._accounts = accounts
        self._resizes_exits = resizes_exits

    def submit(self, requests: list[Single], partial_fill_handling: int = 0) -> list[Message]:
        """One order, an OCO pair, or an entry followed by its pair."""
        self._engine.forget_old_orders()
        try:
            orders = [self._order(request) for request in requests]
            if len({order.client_id for order in orders}) < len(orders):
                raise _Refused("Duplicate ClientOrderID")
            if len({(order.symbol, order.account) for order in orders}) > 1:
                raise _Refused("A bracket needs one symbol and one account")
        except _Refused as why:
            return [
                rejection(request, _Reason.NEW_ORDER_REJECTED, str(why)) for request in requests
            ]
        for order in orders:
            self._ledger.last_order += 1
            order.id, order.full_quantity = str(self._ledger.last_order), order.quantity
            self._ledger.orders[order.id] = order
        if len(orders) > 1:
            self._link(orders, partial_fill_handling)
        for order in orders:
            self._engine.announce(order, _Reason.NEW_ORDER_ACCEPTED)
        for order in orders:
            self._engine.activate(order)
        return []

    def _link(self, orders: list[SimOrder], partial_fill_handling: int) -> None:
        *entry, first, second = orders
        first.linked, second.linked = second.id, first.id
        for leg in (first, second):
            leg.partial_fill_handling = partial_fill_handling
            if entry:
                leg.parent, leg.status = entry[0].id, OrderStatus.PENDING_CHILD.value

    def _order(self, request: Single) -> SimOrder:
        contract = self._engine.source.contract(request.Symbol)
        account = self._account(request.TradeAccount)
        if contract is None:
            raise _Refused("Unknown symbol")
        self._check_identity(request, account)
        if request.BuySell not in (BuySell.BUY, BuySell.SELL):
            raise _Refused("BuySell is not set")
        if not request.OrderType or request.OrderType not in list(OrderType):
            raise _Refused("Unknown order type")
        self._check_open(request.Symbol, closing=self._closes(request, account))
        tif = request.TimeInForce or TimeInForce.DAY.value
        return SimOrder(
            id="",
            client_id=request.ClientOrderID,
            account=account,
            symbol=request.Symbol,
            side=request.BuySell,
            type=request.OrderType,
            price1=None if request.OrderType in _UNPRICED else _ticks(request.Price1, contract),
            price2=_ticks(request.Price2, contract) if request.OrderType in _TWO_PRICES else None,
            quantity=_quantity(request.Quantity, contract),
            time_in_force=tif,
            expires=self._expiry(tif, request.GoodTillDateTime),
            received=self._engine.now,
            text=request.FreeFormText,
            open_or_close=request.OpenOrClose if request.OpenOrClose in (1, 2) else 0,
        )

    def _closes(self, request: Single, account: str) -> bool:
        position = self._ledger.positions.get(account, {}).get(request.Symbol)
        held = float(position.quantity) if position else 0
        room = held if request.BuySell == BuySell.SELL else -held
        return request.OrderType == OrderType.MARKET and request.Quantity <= room

    def _check_open(self, symbol: str, *, closing: bool) -> None:
        if why := self._engine.market_of(symbol).why_no_order(closing=closing):
            raise _Refused(why)

    def _account(self, name: str) -> str:
        if not name and len(self._accounts) == 1:
            return self._accounts[0]
        if name not in self._accounts:
            raise _Refused("Unknown trade account")
        return name

    def _check_identity(self, request: Single, account: str) -> None:
        # The texts must fit fixed binary, since every client is told of the order.
        try:
            for name in ("ClientOrderID", "FreeFormText"):
                encode_text(name, getattr(request, name), field_named(Single, name).length)
        except InvalidInput as error:
            raise _Refused(str(error)) from None
        if not request.ClientOrderID:
            raise _Refused("ClientOrderID is empty")
        orders = self._ledger.orders.values()
        if any(
            (order.account, order.client_id) == (account, request.ClientOrderID) for order in orders
        ):
            raise _Refused("Duplicate ClientOrderID")
        if len(self._engine.working()) >= MAX_WORKING_ORDERS:
            raise _Refused("Too many working orders")

    def _expiry(self, tif: int, good_till: float) -> int | None:
        now = self._engine.now
        if tif not in list(TimeInForce):
            raise _Refused("Unknown time in force")
        if tif != TimeInForce.GOOD_TILL_DATE_TIME:
            return (now // DAY + 1) * DAY if tif == TimeInForce.DAY else None
        if not now < good_till * SECOND < 2**62:
            raise _Refused("GoodTillDateTime is not in the future")
        return int(good_till) * SECOND

    def flatten(self, request: m.SubmitFlattenPositionOrder) -> list[Message]:
        account = request.TradeAccount or self._accounts[0]
        position = self._ledger.positions.get(account, {}).get(request.Symbol)
        if not position or not position.quantity:
            return [
                rejection(request, _Reason.NEW_ORDER_REJECTED, "There is no position to flatten")
            ]
        order = Single(
            Symbol=request.Symbol,
            TradeAccount=request.TradeAccount,
            ClientOrderID=request.ClientOrderID,
            OrderType=OrderType.MARKET.value,
            BuySell=(BuySell.SELL if position.quantity > 0 else BuySell.BUY).value,
            Quantity=float(abs(position.quantity)),
            FreeFormText=request.FreeFormText,
        )
        return self.submit([order])

    def amend(self, request: Amendment) -> list[Message]:
        is_cancel = isinstance(request, m.CancelOrder)
        reason = (
            _Reason.ORDER_CANCEL_REJECTED if is_cancel else _Reason.ORDER_CANCEL_REPLACE_REJECTED
        )
        order = self._ledger.orders.get(request.ServerOrderID)
        if order is None or request.TradeAccount not in ("", order.account):
            return [rejection(request, reason, "Unknown order")]
        try:
            if request.ClientOrderID != order.client_id:
                raise _Refused("ClientOrderID does not match the order")
            if not order.is_working:
                raise _Refused("The order is no longer working")
            if isinstance(request, m.CancelOrder):
                self._cancel(order)
            else:
                self._replace(order, request)
        except _Refused as why:
            return [
                rejection(
                    request,
                    reason,
                    str(why),
                    order.status,
                    ServerOrderID=order.id,
                    Symbol=order.symbol,
                )
            ]
        return []

    def _cancel(self, order: SimOrder) -> None:
        self._engine.end(order, "Canceled")
        linked = [] if order.parent else [self._ledger.orders.get(order.linked)]
        for other in (*linked, *self._engine.exits_of(order)):
            if other and other.is_working:
                self._engine.end(other, f"Canceled with order {order.id}")

    def _replace(self, order: SimOrder, request: m.CancelReplaceOrder) -> None:
        self._check_open(order.symbol, closing=False)
        contract = self._engine.market_of(order.symbol).contract
        price1, price2, shift = order.price1, order.price2, 0
        if request.Price1IsSet and price1 is not None:
            shift = _ticks(request.Price1, contract) - price1
            price1 += shift
        if price2 is not None:
            price2 = _ticks(request.Price2, contract) if request.Price2IsSet else price2 + shift
        quantity = _quantity(request.Quantity, contract) if request.Quantity else order.quantity
        if quantity <= order.filled:
            raise _Refused("The quantity must exceed what has filled")
        if tif := request.TimeInForce:
            order.expires, order.time_in_force = self._expiry(tif, request.GoodTillDateTime), tif
        growth = quantity - order.quantity
        order.price1, order.price2, order.quantity = price1, price2, quantity
        order.full_quantity += growth
        self._engine.announce(order, _Reason.ORDER_CANCEL_REPLACE_COMPLETE)
        for exit in self._engine.exits_of(order):
            if self._resizes_exits:
                exit.full_quantity += growth
            if not exit.is_active:
                exit.quantity = max(exit.full_quantity, contract.product.smallest_order)
                exit.shift(shift)
                self._engine.announce(exit, _Reason.GENERAL_ORDER_UPDATE)
        self._engine.activate(order)


def _ticks(wire: float, contract: Contract) -> int:
    ticks = contract.ticks(wire)
    if not abs(ticks) < 1e12 or abs(ticks - round(ticks)) > 1e-4:
        raise _Refused("The price is not a multiple of the tick size")
    return round(ticks)


def _quantity(wire: float, contract: Contract) -> Decimal:
    product = contract.product
    if not (math.isfinite(wire) and wire > 0):
        raise _Refused("The quantity must be above zero")
    if wire > product.most_lots * product.lot:
        raise _Refused(f"The quantity is above the limit of {product.most_lots * product.lot:f}")
    if decimal_of(wire) % product.smallest_order:
        raise _Refused(f"The quantity must be a multiple of {product.smallest_order:f}")
    return decimal_of(wire)
