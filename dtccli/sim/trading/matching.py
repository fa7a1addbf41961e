"""Matches orders against the market, and carries out what each fill sets off."""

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
from dtccli.sim.source import BaseMarket, MarketSource, Print, Wake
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
    """Return where the order next acts. A buy stop waits above the market, and other buys below."""
    if not _awaits_trigger(order):
        return _limit_of(order) or 0, -order.direction
    side = order.direction if order.type in _STOPS else -order.direction
    return order.price1 or 0, side


def _where_triggered(trade: Print, trigger: int) -> Print:
    """Return the print that a triggered order meets.

    A bar's move passes through the trigger. Any other trade may have gapped beyond it.
    """
    if trade.swept_from is None:
        return trade
    low, high = sorted((trade.swept_from, trade.price))
    price = min(max(trigger, low), high)
    return trade._replace(bid=math.floor(price), ask=math.ceil(price))


class Engine:
    """An engine matches, fills and ends the orders of a ledger, within one transaction."""

    def __init__(self, ledger: Ledger, source: MarketSource) -> None:
        self.ledger = ledger
        self.source = source
        self.market_of = source.market
        self.now = max(source.now(), ledger.matched_until)
        self._time = self.now
        """The time of what is being matched, which is before `now` while catching up."""

    def catch_up(self) -> None:
        """Match every trade since the last call, be that a moment or a month ago."""
        ledger = self.ledger
        for symbol in {order.symbol for order in self.working()}:
            for trade in self._relevant_prints(self.market_of(symbol), ledger.matched_until):
                self._time = trade.time
                for order in self.working(symbol):
                    self._expire_if_due(order)
                    if order.is_active:
                        self._meet(order, trade, resting=True)
        self._time = self.now
        ledger.matched_until = self.now
        for order in self.working():
            self._expire_if_due(order)

    def working(self, symbol: str | None = None) -> list[SimOrder]:
        orders = self.ledger.orders.values()
        return [order for order in orders if order.is_working and symbol in (None, order.symbol)]

    def calm_bands(self) -> dict[str, tuple[float, float]]:
        """Return, by symbol, the prices between which nothing happens to the active orders."""
        bands: dict[str, tuple[float, float]] = {}
        for order in self.working():
            if order.is_active:
                below, above = bands.get(order.symbol, (-math.inf, math.inf))
                price, side = _wakes_at(order)
                if side > 0:
                    above = min(above, price)
                else:
                    below = max(below, price)
                bands[order.symbol] = (below, above)
        return bands

    def _relevant_prints(self, market: BaseMarket, after: int) -> Iterator[Print]:
        """Yield the prints since a time that may affect an order, for as long as any is working."""
        while orders := self.working(market.contract.symbol):
            wakes = [_wakes_at(order) for order in orders if order.is_active]
            prints, after = market.stretch(after, self.now, wakes)
            yield from prints
            self._time = after
            for order in orders:
                self._expire_if_due(order)
            if after >= self.now:
                return

    def _expire_if_due(self, order: SimOrder) -> None:
        if order.is_working and order.expires is not None and order.expires <= self._time:
            self.end(order, "Expired")

    def activate(self, order: SimOrder) -> None:
        """Let an order that is new, changed or released meet the market."""
        if order.is_active:
            self._meet(order, self.market_of(order.symbol).last_print(self._time), resting=False)

    def _meet(self, order: SimOrder, trade: Print, *, resting: bool) -> None:
        """Trigger and fill an order as far as this print allows."""
        if _awaits_trigger(order):
            trigger, side = _wakes_at(order)
            has_reached = (trade.price - trigger) * side >= 0
            if not has_reached:
                return
            order.triggered = True
            self.announce(order, _Reason.GENERAL_ORDER_UPDATE, InfoText="Triggered")
            # From here on it meets the market as a new order does.
            resting = False
            trade = _where_triggered(trade, trigger)
        if order.type == OrderType.MARKET_LIMIT and order.price1 is None:
            order.price1 = trade.ask if order.direction > 0 else trade.bid
        self._take(order, self._offers(order, trade, resting))
        if order.is_working and order.time_in_force in _IMMEDIATE:
            self.end(order, "Not filled at once")

    def _take(self, order: SimOrder, offers: list[tuple[int, Decimal]]) -> None:
        if order.time_in_force in _WHOLE_ONLY and sum(size for _, size in offers) < order.remaining:
            return
        for price, size in offers:
            if order.is_working:
                self.fill(order, price, min(size, order.remaining))

    def _offers(self, order: SimOrder, trade: Print, resting: bool) -> list[tuple[int, Decimal]]:
        """Return the prices and sizes that the order can have now."""
        market = self.market_of(order.symbol)
        limit = _limit_of(order)
        wanted = order.remaining
        offers = []
        for price, size in market.offers(trade, order.direction, self._time, resting=resting):
            is_beyond_limit = limit is not None and (price - limit) * order.direction > 0
            if wanted <= 0 or is_beyond_limit:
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
        """Fill part or all of an order, announce it, and adjust the orders that depend on it."""
        order.filled += quantity
        order.cost += price * quantity
        status = OrderStatus.PARTIALLY_FILLED if order.remaining else OrderStatus.FILLED
        order.status = status.value
        fill = self._record_fill(order, price, quantity)
        self._announce_fill(order, fill)
        self._reduce_linked(order, quantity)
        self._end_entry_of(order)
        self._release_exits(order)

    def _record_fill(self, order: SimOrder, price: int, quantity: Decimal) -> SimFill:
        """Enter a fill in the ledger's positions, profits and fills."""
        ledger = self.ledger
        positions = ledger.positions.setdefault(order.account, {})
        position = positions.setdefault(order.symbol, SimPosition())
        closes = position.quantity * order.direction < 0
        ticks_realized = _add_to_position(position, quantity * order.direction, price)
        realized = ticks_realized * statements.tick_value(self.market_of(order.symbol))
        ledger.realized[order.account] = ledger.realized.get(order.account, Decimal(0)) + realized
        fill = SimFill(
            id=f"{order.id}.{ledger.last_notice}",
            order_id=order.id,
            account=order.account,
            symbol=order.symbol,
            side=order.side,
            price=price,
            quantity=quantity,
            time=self._time,
            realized=realized,
            closes=closes,
        )
        ledger.fills.append(fill)
        del ledger.fills[:-_FILLS_KEPT]
        return fill

    def _announce_fill(self, order: SimOrder, fill: SimFill) -> None:
        """Announce the order, then its position, then the account's balance."""
        market = self.market_of(order.symbol)
        self.announce(
            order,
            _Reason.ORDER_FILLED_PARTIALLY if order.remaining else _Reason.ORDER_FILLED,
            LastFillPrice=market.contract.wire(fill.price),
            LastFillQuantity=float(fill.quantity),
            LastFillDateTime=self._time // 1000,
            LastFillExecutionID=fill.id,
        )
        position = self.ledger.positions[order.account][order.symbol]
        for update in (
            statements.position_update(order.account, position, market, self._time),
            statements.balance_update(self.ledger, order.account, self.market_of, self._time),
        ):
            update.Unsolicited = 1
            self._publish(update)

    def _reduce_linked(self, order: SimOrder, quantity: Decimal) -> None:
        """Shrink the other leg of an OCO pair by what has just filled, or cancel it."""
        other = self.ledger.orders.get(order.linked)
        if other is None or not other.is_working:
            return
        cancels_at_once = order.partial_fill_handling == PartialFillHandling.IMMEDIATE_CANCEL
        if cancels_at_once or not order.remaining or other.remaining <= quantity:
            self.end(other, "The linked order filled")
        else:
            other.quantity -= quantity
            other.full_quantity -= quantity
            self.announce(other, _Reason.GENERAL_ORDER_UPDATE)

    def _end_entry_of(self, order: SimOrder) -> None:
        """Cancel what is left of an entry, if this order is its exit and has filled."""
        entry = self.ledger.orders.get(order.parent)
        if entry and entry.is_working and not order.remaining:
            self.end(entry, "Its exit filled")

    def _release_exits(self, entry: SimOrder) -> None:
        """Open an entry's exits, each for as much as has filled and is still held."""
        for exit in self.exits_of(entry):
            other = self.ledger.orders.get(exit.linked)
            covered = entry.filled - (other.filled if other else 0)
            exit.quantity = max(min(covered, exit.full_quantity), exit.filled)
            if exit.status == OrderStatus.PENDING_CHILD:
                exit.status = OrderStatus.OPEN.value
            self.announce(exit, _Reason.GENERAL_ORDER_UPDATE)

    def exits_of(self, entry: SimOrder) -> list[SimOrder]:
        return [order for order in self.working(entry.symbol) if order.parent == entry.id]

    def end(self, order: SimOrder, why: str) -> None:
        """Cancel an order, and any exits that still wait for it."""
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
        """Drop ended orders that are over a day old, so that their client ids may be used again."""
        orders = self.ledger.orders
        needed = {
            name for order in self.working() for name in (order.id, order.parent, order.linked)
        }
        for order in list(orders.values()):
            if order.id not in needed and order.received < self.now - DAY:
                del orders[order.id]


def _add_to_position(position: SimPosition, quantity: Decimal, price: int) -> Decimal:
    """Add a signed quantity to a position, and return the ticks of profit that this realizes."""
    before = position.quantity
    after = before + quantity
    position.quantity = after
    if before * quantity >= 0:
        position.average = (position.average * before + price * quantity) / after
        return Decimal(0)
    closed = min(abs(quantity), abs(before))
    direction = 1 if before > 0 else -1
    realized = (price - position.average) * closed * direction
    if after == 0:
        position.average = Decimal(0)
    elif after * before < 0:
        position.average = Decimal(price)
    return realized
