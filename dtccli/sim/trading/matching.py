"""Matching orders against the market, and what each fill sets off."""

import math
from collections.abc import Iterator
from decimal import Decimal
from typing import Unpack

from dtccli.model.prices import decimal_of
from dtccli.model.times import DAY, SECOND
from dtccli.protocol import jsonform
from dtccli.protocol.enums import (
    OrderStatus,
    OrderType,
    OrderUpdateReason,
    PartialFillHandling,
    TimeInForce,
)
from dtccli.protocol.fields import Message
from dtccli.sim.source import BaseMarket, Print, Source, Wake
from dtccli.sim.trading import statements
from dtccli.sim.trading.ledger import Ledger, Notice, SimFill, SimOrder, SimPosition

_Reason = OrderUpdateReason
_STOPS = (OrderType.STOP, OrderType.STOP_LIMIT)
_TOUCHES = (OrderType.MARKET_IF_TOUCHED, OrderType.LIMIT_IF_TOUCHED)
_IMMEDIATE = (TimeInForce.IMMEDIATE_OR_CANCEL, TimeInForce.FILL_OR_KILL)
_WHOLE_ONLY = (TimeInForce.ALL_OR_NONE, TimeInForce.FILL_OR_KILL)
_NOTICE_LIFE = 30 * SECOND
_FILLS_KEPT = 10_000


def _awaits_trigger(order: SimOrder) -> bool:
    return order.type in _STOPS + _TOUCHES and not order.triggered


def _limit_of(order: SimOrder) -> int | None:
    if order.type in (OrderType.LIMIT, OrderType.MARKET_LIMIT):
        return order.price1
    return order.price2


def _wakes_at(order: SimOrder) -> Wake:
    if _awaits_trigger(order):
        return order.price1 or 0, order.direction if order.type in _STOPS else -order.direction
    return _limit_of(order) or 0, -order.direction


def _where_triggered(trade: Print, trigger: int) -> Print:
    """A bar's move passes through the trigger. Any other trade may have gapped beyond it."""
    if trade.swept_from is None:
        return trade
    low, high = sorted((trade.swept_from, trade.price))
    price = min(max(trigger, low), high)
    return trade._replace(bid=math.floor(price), ask=math.ceil(price))


class Engine:
    """Acts on a ledger within one transaction."""

    def __init__(self, ledger: Ledger, source: Source) -> None:
        self.ledger = ledger
        self.source, self.market_of = source, source.market
        self.now = self._time = max(source.now(), ledger.matched_until)

    def catch_up(self) -> None:
        """Match every trade since the last call, be that a moment or a month ago."""
        ledger = self.ledger
        for symbol in {order.symbol for order in self.working()}:
            for trade in self._relevant_prints(self.market_of(symbol), ledger.matched_until):
                self._time = trade.time
                for order in self.working(symbol):
                    if not self._expire(order) and order.is_active:
                        self._meet(order, trade, resting=True)
        self._time = ledger.matched_until = self.now
        for order in self.working():
            self._expire(order)

    def working(self, symbol: str | None = None) -> list[SimOrder]:
        orders = self.ledger.orders.values()
        return [order for order in orders if order.is_working and symbol in (None, order.symbol)]

    def calm_bands(self) -> dict[str, tuple[float, float]]:
        """For each symbol with active orders, the prices between which nothing happens to them."""
        bands: dict[str, tuple[float, float]] = {}
        for order in self.working():
            if order.is_active:
                below, above = bands.get(order.symbol, (-math.inf, math.inf))
                price, side = _wakes_at(order)
                bands[order.symbol] = (
                    (below, min(above, price)) if side > 0 else (max(below, price), above)
                )
        return bands

    def _relevant_prints(self, market: BaseMarket, after: int) -> Iterator[Print]:
        while orders := self.working(market.contract.symbol):
            wakes = [_wakes_at(order) for order in orders if order.is_active]
            prints, after = market.stretch(after, self.now, wakes)
            yield from prints
            self._time = after
            for order in orders:
                self._expire(order)
            if after >= self.now:
                return

    def _expire(self, order: SimOrder) -> bool:
        if order.is_working and order.expires is not None and order.expires <= self._time:
            self.end(order, "Expired")
        return not order.is_working

    def activate(self, order: SimOrder) -> None:
        """Let an order that is new, changed or released meet the market."""
        if order.is_active:
            self._meet(order, self.market_of(order.symbol).last_print(self._time), resting=False)

    def _meet(self, order: SimOrder, trade: Print, *, resting: bool) -> None:
        if _awaits_trigger(order):
            price, side = _wakes_at(order)
            if (trade.price - price) * side < 0:
                return
            order.triggered, resting, trade = True, False, _where_triggered(trade, price)
            self.announce(order, _Reason.GENERAL_ORDER_UPDATE, InfoText="Triggered")
        if order.type == OrderType.MARKET_LIMIT and order.price1 is None:
            order.price1 = trade.ask if order.direction > 0 else trade.bid
        offers = self._offers(order, trade, resting)
        if (
            order.time_in_force not in _WHOLE_ONLY
            or sum(size for _, size in offers) >= order.remaining
        ):
            for price, size in offers:
                if order.is_working:
                    self.fill(order, price, min(size, order.remaining))
        if order.is_working and order.time_in_force in _IMMEDIATE:
            self.end(order, "Not filled at once")

    def _offers(self, order: SimOrder, trade: Print, resting: bool) -> list[tuple[int, Decimal]]:
        """The prices and sizes that the order can have now."""
        market, limit, step = self.market_of(order.symbol), _limit_of(order), order.direction
        wanted, offers = order.remaining, []
        for price, size in market.offers(trade, step, self._time, resting=resting):
            if wanted <= 0 or (limit is not None and (limit - price) * step < 0):
                break
            offers.append((price, size))
            wanted -= size
        if not resting or limit is None:
            return offers
        # A resting order trades at its own price: with the book that crossed it, or with a print.
        if offers:
            return [(limit, sum((size for _, size in offers), Decimal(0)))]
        if trade.price == limit and trade.lots > 0:
            return [(limit, decimal_of(trade.lots) * market.contract.product.lot)]
        return []

    def fill(self, order: SimOrder, price: int, quantity: Decimal) -> None:
        market, ledger = self.market_of(order.symbol), self.ledger
        order.filled += quantity
        order.cost += price * quantity
        order.status = (
            OrderStatus.PARTIALLY_FILLED if order.remaining else OrderStatus.FILLED
        ).value
        position = ledger.positions.setdefault(order.account, {}).setdefault(
            order.symbol, SimPosition()
        )
        closes = position.quantity * order.direction < 0
        realized = _trade(position, quantity * order.direction, price) * statements.tick_value(
            market
        )
        ledger.realized[order.account] = ledger.realized.get(order.account, Decimal(0)) + realized
        fill_id = f"{order.id}.{ledger.last_notice}"
        fill = SimFill(
            fill_id,
            order.id,
            order.account,
            order.symbol,
            order.side,
            price,
            quantity,
            self._time,
            realized,
            closes,
        )
        ledger.fills.append(fill)
        del ledger.fills[:-_FILLS_KEPT]
        self.announce(
            order,
            _Reason.ORDER_FILLED_PARTIALLY if order.remaining else _Reason.ORDER_FILLED,
            LastFillPrice=market.contract.wire(price),
            LastFillQuantity=float(quantity),
            LastFillDateTime=self._time // 1000,
            LastFillExecutionID=fill_id,
        )
        for update in (
            statements.position_update(order.account, position, market, self._time),
            statements.balance_update(ledger, order.account, self.market_of, self._time),
        ):
            update.Unsolicited = 1
            self._publish(update)
        self._adjust_linked(order, quantity)
        self._release_exits(order)

    def _adjust_linked(self, order: SimOrder, quantity: Decimal) -> None:
        other, entry = self.ledger.orders.get(order.linked), self.ledger.orders.get(order.parent)
        if other and other.is_working:
            at_once = order.partial_fill_handling == PartialFillHandling.IMMEDIATE_CANCEL
            if at_once or not order.remaining or other.remaining <= quantity:
                self.end(other, "The linked order filled")
            else:
                other.quantity -= quantity
                other.full_quantity -= quantity
                self.announce(other, _Reason.GENERAL_ORDER_UPDATE)
        if entry and entry.is_working and not order.remaining:
            self.end(entry, "Its exit filled")

    def _release_exits(self, entry: SimOrder) -> None:
        exits = self.exits_of(entry)
        for exit in exits:
            other = self.ledger.orders.get(exit.linked)
            covered = entry.filled - (other.filled if other else 0)
            exit.quantity = max(min(covered, exit.full_quantity), exit.filled)
            if exit.status == OrderStatus.PENDING_CHILD:
                exit.status = OrderStatus.OPEN.value
            self.announce(exit, _Reason.GENERAL_ORDER_UPDATE)

    def exits_of(self, entry: SimOrder) -> list[SimOrder]:
        return [order for order in self.working(entry.symbol) if order.parent == entry.id]

    def end(self, order: SimOrder, why: str) -> None:
        order.status = OrderStatus.CANCELED.value
        self.announce(order, _Reason.ORDER_CANCELED, InfoText=why)
        for exit in self.exits_of(order):
            if not exit.is_active:
                self.end(exit, "Its entry ended")

    def announce(self, order: SimOrder, reason: int, **extra: Unpack[statements.News]) -> None:
        self._publish(
            statements.order_update(
                order, reason, self.market_of(order.symbol), self._time, **extra
            )
        )

    def _publish(self, message: Message) -> None:
        ledger = self.ledger
        ledger.last_notice += 1
        ledger.notices.append(
            Notice(ledger.last_notice, self.now, jsonform.to_object(message, nulls=True))
        )
        while ledger.notices[0].time < self.now - _NOTICE_LIFE:
            del ledger.notices[0]

    def forget_old_orders(self) -> None:
        """After a day an order's client id may be used again."""
        orders = self.ledger.orders
        needed = {
            name for order in self.working() for name in (order.id, order.parent, order.linked)
        }
        for order in list(orders.values()):
            if order.id not in needed and order.received < self.now - DAY:
                del orders[order.id]


def _trade(position: SimPosition, quantity: Decimal, price: int) -> Decimal:
    """Add a signed quantity to a position. Returns the ticks realized."""
    held, total = position.quantity, position.quantity + quantity
    if held * quantity >= 0:
        position.quantity, position.average = (
            total,
            (position.average * held + price * quantity) / total,
        )
        return Decimal(0)
    realized = (price - position.average) * min(abs(quantity), abs(held)) * (1 if held > 0 else -1)
    position.quantity = total
    if total * held <= 0:
        position.average = Decimal(price if total else 0)
    return realized
