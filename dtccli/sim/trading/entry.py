"""Takes on new orders, cancels and changes. Each is accepted whole, or refused with a reason."""

import math
from collections.abc import Sequence
from decimal import Decimal

from dtccli.errors import InvalidInput
from dtccli.model.prices import decimal_of
from dtccli.model.times import DAY, SECOND
from dtccli.protocol import messages as m
from dtccli.protocol.enums import (
    BuySell,
    OpenCloseTrade,
    OrderStatus,
    OrderType,
    OrderUpdateReason,
    TimeInForce,
)
from dtccli.protocol.fields import Message, field_named
from dtccli.protocol.text import encode_text
from dtccli.sim.catalog import SimContract
from dtccli.sim.trading.matching import Engine
from dtccli.sim.trading.order import SimOrder

MAX_WORKING_ORDERS = 2000
_LATEST_EXPIRY = 2**62
_MOST_TICKS = 1e12
_TICK_TOLERANCE = 1e-4
_OPEN_OR_CLOSE = (OpenCloseTrade.OPEN, OpenCloseTrade.CLOSE)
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


class _RequestRefused(Exception):
    """The request is refused. The exception's text is the reason that the client gets."""


def rejection(
    request: Message,
    reason: int,
    words: str,
    status: int = OrderStatus.REJECTED,
    **extra: str,
) -> Message:
    """Make the update that rejects a request. It repeats the request's symbol, id and account."""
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
    """Split an OCO pair into two single orders, with any offsets from `entry` turned to prices."""
    first = _leg(pair, 1)
    second = _leg(pair, 2)
    if entry and pair.UseOffsets:
        first.Price1 = _offset_price(first, entry, pair.OffsetFromParent1)
        second.Price1 = _offset_price(second, entry, pair.OffsetFromParent2)
    return [first, second]


def _leg(pair: m.SubmitNewOCOOrder, number: int) -> Single:
    shared = {name: getattr(pair, name) for name in _PAIR_FIELDS}
    own = {name: getattr(pair, f"{name}_{number}") for name in _LEG_FIELDS}
    return Single(**shared, **own)


def _offset_price(exit: Single, entry: Single, offset: float) -> float:
    """Place a target on the winning side of its entry, and a stop on the losing side."""
    gain = offset if entry.BuySell == BuySell.BUY else -offset
    is_target = exit.OrderType == OrderType.LIMIT
    return entry.Price1 + gain if is_target else entry.Price1 - gain


def refusal_reason(request: Amendment) -> OrderUpdateReason:
    if isinstance(request, m.CancelOrder):
        return _Reason.ORDER_CANCEL_REJECTED
    return _Reason.ORDER_CANCEL_REPLACE_REJECTED


class OrderEntry:
    """Order entry checks each request, and carries it out through the engine.

    The public methods return the rejections, which are for the requester alone. All other news goes
    to every client.
    """

    def __init__(
        self, engine: Engine, accounts: Sequence[str], *, resizes_exits: bool = True
    ) -> None:
        self._engine = engine
        self._ledger = engine.ledger
        self._accounts = accounts
        self._resizes_exits = resizes_exits

    def submit(self, requests: list[Single], partial_fill_handling: int = 0) -> list[Message]:
        """Take on one order, an OCO pair, or an entry followed by its pair."""
        self._ledger.index.forget_old_orders(self._engine.now)
        try:
            orders = [self._checked_order(request) for request in requests]
            if len({order.client_id for order in orders}) < len(orders):
                raise _RequestRefused("Duplicate ClientOrderID")
            if len({(order.symbol, order.account) for order in orders}) > 1:
                raise _RequestRefused("A bracket needs one symbol and one account")
        except _RequestRefused as why:
            return [
                rejection(request, _Reason.NEW_ORDER_REJECTED, str(why)) for request in requests
            ]
        for order in orders:
            self._ledger.last_order += 1
            order.id = str(self._ledger.last_order)
            order.full_quantity = order.quantity
            self._ledger.orders[order.id] = order
        if len(orders) > 1:
            self._link(orders, partial_fill_handling)
        for order in orders:
            self._engine.send_to_back(order)
            self._ledger.index.add(order)
            self._engine.announce(order, _Reason.NEW_ORDER_ACCEPTED)
        for order in orders:
            self._engine.admit(order)
        return []

    def _link(self, orders: list[SimOrder], partial_fill_handling: int) -> None:
        """Make a pair of the last two orders. If an entry comes before them, they wait for it."""
        first, second = orders[-2:]
        has_entry = len(orders) > 2
        first.linked = second.id
        second.linked = first.id
        for leg in (first, second):
            leg.partial_fill_handling = partial_fill_handling
            if has_entry:
                leg.parent = orders[0].id
                leg.status = OrderStatus.PENDING_CHILD.value

    def _checked_order(self, request: Single) -> SimOrder:
        contract = self._engine.source.contract(request.Symbol)
        account = self._account(request.TradeAccount)
        if contract is None:
            raise _RequestRefused("Unknown symbol")
        self._check_identity(request, account)
        if request.BuySell not in (BuySell.BUY, BuySell.SELL):
            raise _RequestRefused("BuySell is not set")
        if not request.OrderType or request.OrderType not in list(OrderType):
            raise _RequestRefused("Unknown order type")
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
            expires=self._expiry(request.Symbol, tif, request.GoodTillDateTime),
            received=self._engine.now,
            text=request.FreeFormText,
            open_or_close=request.OpenOrClose if request.OpenOrClose in _OPEN_OR_CLOSE else 0,
        )

    def _closes(self, request: Single, account: str) -> bool:
        """Tell whether this is a market order that only reduces the position."""
        held = float(self._ledger.quantity_held(account, request.Symbol))
        room = held if request.BuySell == BuySell.SELL else -held
        return request.OrderType == OrderType.MARKET and request.Quantity <= room

    def _check_open(self, symbol: str, *, closing: bool) -> None:
        why = self._engine.market_of(symbol).why_no_order(closing=closing)
        if why:
            raise _RequestRefused(why)

    def _account(self, name: str) -> str:
        if not name and len(self._accounts) == 1:
            return self._accounts[0]
        if name not in self._accounts:
            raise _RequestRefused("Unknown trade account")
        return name

    def _check_identity(self, request: Single, account: str) -> None:
        # The texts must fit fixed binary, since every client is told of the order.
        try:
            for name in ("ClientOrderID", "FreeFormText"):
                encode_text(name, getattr(request, name), field_named(Single, name).length)
        except InvalidInput as error:
            raise _RequestRefused(str(error)) from None
        if not request.ClientOrderID:
            raise _RequestRefused("ClientOrderID is empty")
        if self._ledger.index.has_client_id(account, request.ClientOrderID):
            raise _RequestRefused("Duplicate ClientOrderID")
        if len(self._ledger.index.working) >= MAX_WORKING_ORDERS:
            raise _RequestRefused("Too many working orders")

    def _expiry(self, symbol: str, tif: int, good_till: float) -> int | None:
        """Return when an order expires, if it does."""
        now = self._engine.now
        if tif not in list(TimeInForce):
            raise _RequestRefused("Unknown time in force")
        if tif == TimeInForce.DAY:
            return self._end_of_day(symbol)
        if tif != TimeInForce.GOOD_TILL_DATE_TIME:
            return None
        if not now < good_till * SECOND < _LATEST_EXPIRY:
            raise _RequestRefused("GoodTillDateTime is not in the future")
        return int(good_till) * SECOND

    def _end_of_day(self, symbol: str) -> int:
        """Return the UTC midnight that ends the day in which an order first meets the market."""
        now = self._engine.now
        meets_at = self._engine.market_of(symbol).next_open(now) or now
        return (meets_at // DAY + 1) * DAY

    def flatten(self, request: m.SubmitFlattenPositionOrder) -> list[Message]:
        account = request.TradeAccount or self._accounts[0]
        held = self._ledger.quantity_held(account, request.Symbol)
        if not held:
            return [
                rejection(request, _Reason.NEW_ORDER_REJECTED, "There is no position to flatten")
            ]
        order = Single(
            Symbol=request.Symbol,
            TradeAccount=request.TradeAccount,
            ClientOrderID=request.ClientOrderID,
            OrderType=OrderType.MARKET.value,
            BuySell=(BuySell.SELL if held > 0 else BuySell.BUY).value,
            Quantity=float(abs(held)),
            FreeFormText=request.FreeFormText,
        )
        return self.submit([order])

    def amend(self, request: Amendment) -> list[Message]:
        """Cancel or change an order."""
        reason = refusal_reason(request)
        order = self._ledger.orders.get(request.ServerOrderID)
        if order is None or request.TradeAccount not in ("", order.account):
            return [rejection(request, reason, "Unknown order")]
        try:
            if request.ClientOrderID != order.client_id:
                raise _RequestRefused("ClientOrderID does not match the order")
            if not order.is_working:
                raise _RequestRefused("The order is no longer working")
            if isinstance(request, m.CancelOrder):
                self._cancel(order)
            else:
                self._replace(order, request)
        except _RequestRefused as why:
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
        """Cancel an order with its exits and its OCO partner. A bracket's exit goes alone."""
        self._engine.end(order, "Canceled")
        dependents = self._engine.exits_of(order)
        partner = self._ledger.orders.get(order.linked)
        if partner and not order.parent:
            dependents.insert(0, partner)
        for other in dependents:
            if other.is_working:
                self._engine.end(other, f"Canceled with order {order.id}")

    def _replace(self, order: SimOrder, request: m.CancelReplaceOrder) -> None:
        # Everything is checked before the order is touched, so a refusal leaves it as it was.
        self._check_open(order.symbol, closing=False)
        contract = self._engine.market_of(order.symbol).contract
        shift = 0
        if request.Price1IsSet and order.price1 is not None:
            shift = _ticks(request.Price1, contract) - order.price1
        new_price2 = None
        if request.Price2IsSet and order.price2 is not None:
            new_price2 = _ticks(request.Price2, contract)
        quantity = _quantity(request.Quantity, contract) if request.Quantity else order.quantity
        if quantity <= order.filled:
            raise _RequestRefused("The quantity must exceed what has filled")
        if request.TimeInForce:
            order.expires = self._expiry(
                order.symbol, request.TimeInForce, request.GoodTillDateTime
            )
            order.time_in_force = request.TimeInForce

        limit_before = order.limit
        order.shift(shift)
        if new_price2 is not None:
            order.price2 = new_price2
        growth = quantity - order.quantity
        if shift or growth > 0 or order.limit != limit_before:
            self._engine.send_to_back(order)
        order.quantity = quantity
        order.full_quantity += growth
        self._engine.announce(order, _Reason.ORDER_CANCEL_REPLACE_COMPLETE)
        self._pass_on_to_exits(order, shift, growth)
        self._engine.activate(order)

    def _pass_on_to_exits(self, entry: SimOrder, shift: int, growth: Decimal) -> None:
        """Resize a changed entry's exits, and move those that still wait by as many ticks."""
        product = self._engine.market_of(entry.symbol).contract.product
        for exit in self._engine.exits_of(entry):
            if self._resizes_exits:
                exit.full_quantity += growth
            if not exit.is_active:
                exit.quantity = max(exit.full_quantity, product.smallest_order)
                exit.shift(shift)
                self._engine.announce(exit, _Reason.GENERAL_ORDER_UPDATE)


def _ticks(wire: float, contract: SimContract) -> int:
    ticks = contract.ticks(wire)
    is_in_range = abs(ticks) < _MOST_TICKS  # also false for NaN
    if not is_in_range or abs(ticks - round(ticks)) > _TICK_TOLERANCE:
        raise _RequestRefused("The price is not a multiple of the tick size")
    return round(ticks)


def _quantity(wire: float, contract: SimContract) -> Decimal:
    product = contract.product
    if not (math.isfinite(wire) and wire > 0):
        raise _RequestRefused("The quantity must be above zero")
    if wire > product.most_lots * product.lot:
        raise _RequestRefused(
            f"The quantity is above the limit of {product.most_lots * product.lot:f}"
        )
    if decimal_of(wire) % product.smallest_order:
        raise _RequestRefused(f"The quantity must be a multiple of {product.smallest_order:f}")
    return decimal_of(wire)
