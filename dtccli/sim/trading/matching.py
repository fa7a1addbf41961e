"""Matches orders against the market, and carries out what each fill sets off."""

import math
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import Unpack

from dtccli.model.prices import decimal_of, format_number
from dtccli.model.replay import DATA_ENDED, EXPIRED
from dtccli.model.times import SECOND
from dtccli.protocol import jsonform
from dtccli.protocol import messages as m
from dtccli.protocol.enums import (
    OrderStatus,
    OrderType,
    OrderUpdateReason,
    PartialFillHandling,
    TimeInForce,
)
from dtccli.protocol.fields import Message
from dtccli.sim.source import BaseMarket, MarketSource, Print, Supply
from dtccli.sim.trading import statements
from dtccli.sim.trading.ledger import Ledger, Notice, SimFill, SimPosition
from dtccli.sim.trading.order import SimOrder
from dtccli.sim.trading.rules import FillRules

_Reason = OrderUpdateReason
_IMMEDIATE = (TimeInForce.IMMEDIATE_OR_CANCEL, TimeInForce.FILL_OR_KILL)
_WHOLE_ONLY = (TimeInForce.ALL_OR_NONE, TimeInForce.FILL_OR_KILL)
_NOTICE_LIFE = 30 * SECOND
_SETTLED = "settled-"
"""Begins the id of a fill that no trade or quoted size stands behind."""

Offer = tuple[int, Decimal]
"""A price in ticks, and the size to be had there."""


def _less(offers: Iterable[Offer], taken: Decimal) -> Iterator[Offer]:
    """Yield what is left of the offers, once other orders have taken the best of them."""
    for price, size in offers:
        if size > taken:
            yield price, size - taken
        taken = max(taken - size, Decimal(0))


def _within(offers: Iterable[Offer], order: SimOrder, limit: int | None) -> list[Offer]:
    """Return as many of the offers as the order needs, at the limit or better."""
    wanted = order.remaining
    usable = []
    for price, size in offers:
        is_beyond_limit = limit is not None and (price - limit) * order.direction > 0
        if wanted <= 0 or is_beyond_limit:
            break
        usable.append((price, size))
        wanted -= size
    return usable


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

    def __init__(self, ledger: Ledger, source: MarketSource, rules: FillRules, now: int) -> None:
        self.ledger = ledger
        self.published: dict[int, Message] = {}
        """Its own notices by number, as messages, which spares decoding them again."""
        self.source = source
        self.market_of = source.market
        self.now = max(now, ledger.matched_until, source.start)
        self._rules = rules
        self._index = ledger.index
        self._time = self.now
        """The time of what is being matched, which is before `now` while catching up."""

    def catch_up(self) -> None:
        """Match every trade since the last call, be that a moment or a month ago."""
        for symbol in list(self._index.symbols):
            self._catch_up_on(self.market_of(symbol), symbol)
        self._time = self.now
        self.ledger.matched_until = self.now

    def _catch_up_on(self, market: BaseMarket, symbol: str) -> None:
        after = self.ledger.matched_until
        while orders := self._index.symbols.get(symbol):
            prints, reached = market.stretch(after, self.now, orders.wakes())
            for trade in prints:
                # A trade that is stored out of order must not date a fill before its order.
                self._move_to(max(trade.time, after), symbol)
                self._match(symbol, trade)
            self._move_to(reached, symbol)
            after = reached
            if after >= self.now:
                break
        if market.is_over:
            self._end_market_orders(symbol)

    def _move_to(self, time: int, symbol: str) -> None:
        """Go on to this time, and end the symbol's orders that have expired by then."""
        self._time = time
        orders = self._index.symbols.get(symbol)
        while orders and (order := orders.first_expired(time)):
            self.end(order, EXPIRED)

    def _end_market_orders(self, symbol: str) -> None:
        """Settle or cancel the market orders that wait for trades which will never come."""
        for order in self.working():
            is_at_market = order.is_active and order.limit is None and not order.awaits_trigger
            if order.symbol == symbol and is_at_market:
                self.activate(order)

    def _match(self, symbol: str, trade: Print) -> None:
        """Let each order that a print reaches meet it, and then the exits that this releases."""
        orders = self._index.symbols.get(symbol)
        if orders is None:
            return
        for order in orders.reached_by(trade):
            waiting_exits = [exit for exit in self.exits_of(order) if not exit.is_active]
            for each in (order, *waiting_exits):
                if each.is_active:
                    self._meet(each, trade, resting=not each.awaits_open)

    def working(self) -> list[SimOrder]:
        return list(self._index.working.values())

    def calm_bands(self) -> dict[str, tuple[float, float]]:
        """Return, by symbol, the prices between which nothing happens to the active orders."""
        return {symbol: orders.calm_band() for symbol, orders in self._index.symbols.items()}

    def next_expiry(self) -> int | None:
        expiries = (orders.next_expiry for orders in self._index.symbols.values())
        return min((each for each in expiries if each is not None), default=None)

    def send_to_back(self, order: SimOrder) -> None:
        """Put an order behind all others at its price. The caller then announces it."""
        order.queued = self.ledger.last_notice

    def admit(self, order: SimOrder) -> None:
        """Activate a new order. If its data has ended, cancel it, unless it is a close."""
        is_too_late = self.market_of(order.symbol).is_over and not self._only_reduces(order)
        if order.is_active and is_too_late:
            self._log_unfilled(order)
            self.end(order, DATA_ENDED)
        else:
            self.activate(order)

    def activate(self, order: SimOrder) -> None:
        """Let an order that is new, changed or released meet the market, or wait for it to open."""
        if not order.is_active:
            return
        market = self.market_of(order.symbol)
        if market.next_open(self._time) is None:
            self._meet(order, market.last_print(self._time), resting=False)
        else:
            order.awaits_open = True
            self._index.update(order)

    def _meet(self, order: SimOrder, trade: Print, *, resting: bool) -> None:
        """Trigger and fill an order as far as this print allows."""
        if order.awaits_open:
            order.awaits_open = False
            self._index.update(order)
        if order.awaits_trigger:
            trigger, side = order.trigger
            has_reached = (trade.price - trigger) * side >= 0
            if not has_reached:
                return
            order.triggered = True
            self.send_to_back(order)
            self.announce(order, _Reason.GENERAL_ORDER_UPDATE, InfoText="Triggered")
            # From here on it meets the market as a new order does.
            resting = False
            trade = _where_triggered(trade, trigger)
        if order.type == OrderType.MARKET_LIMIT and order.price1 is None:
            order.price1 = trade.ask if order.direction > 0 else trade.bid
            self._index.update(order)
        if self.market_of(order.symbol).is_over:
            self._meet_last_quote(order, trade)
        else:
            self._take(order, trade, resting)
        if order.is_working and order.time_in_force in _IMMEDIATE:
            self.end(order, "Not filled at once")

    def _meet_last_quote(self, order: SimOrder, last: Print) -> None:
        """Fill an order after the end of its data, but only if it just reduces the position."""
        is_at_market = order.limit is None
        if self._only_reduces(order):
            self._take(order, last, resting=False)
            if order.is_working and is_at_market:
                self._settle(order, last)
        else:
            self._log_unfilled(order)
            if is_at_market:
                self.end(order, DATA_ENDED)

    def _only_reduces(self, order: SimOrder) -> bool:
        held = self.ledger.quantity_held(order.account, order.symbol)
        return order.remaining <= -held * order.direction

    def _settle(self, order: SimOrder, last: Print) -> None:
        """Book the rest of a close at the worst price on offer, and say that it did not trade.

        Left open, the position would be missing from the statistics, along with any loss.
        """
        market = self.market_of(order.symbol)
        *_, (price, _) = market.offers(last, order.direction, self._time, resting=False)
        rest = format_number(order.remaining)
        words = f"{rest} of order {order.id} could not trade: settled at the last quote"
        self._log_end_of_data(order, words)
        self.fill(order, price, order.remaining, id_prefix=_SETTLED)

    def _log_unfilled(self, order: SimOrder) -> None:
        words = f"order {order.id} does not fill: a position can now only be closed"
        self._log_end_of_data(order, words)

    def _log_end_of_data(self, order: SimOrder, consequence: str) -> None:
        # The symbol is cut so that the text fits fixed binary.
        text = f"the data of {order.symbol:.30} has ended, so {consequence}"
        self._publish(m.GeneralLogMessage(text))

    def _take(self, order: SimOrder, trade: Print, resting: bool) -> None:
        """Fill an order from what other orders have left."""
        market = self.market_of(order.symbol)
        supply = market.supply(trade, order.direction, resting=resting)
        taken = self._taken_from(supply, order.symbol)
        offers = self._offers(order, trade, resting, taken)
        if order.time_in_force in _WHOLE_ONLY and sum(size for _, size in offers) < order.remaining:
            return
        for price, size in offers:
            if order.is_working:
                quantity = min(size, order.remaining)
                taken += quantity
                self.fill(order, price, quantity)
        if supply:
            self.ledger.taken[order.symbol, supply.side] = (supply, taken)
        elif taken:
            market.use_up(trade, order.direction, taken, resting=resting)

    def _taken_from(self, supply: Supply | None, symbol: str) -> Decimal:
        latest = self.ledger.taken.get((symbol, supply.side)) if supply else None
        return latest[1] if latest and latest[0] == supply else Decimal(0)

    def _offers(self, order: SimOrder, trade: Print, resting: bool, taken: Decimal) -> list[Offer]:
        """Return the prices and sizes that the order can have now."""
        market = self.market_of(order.symbol)
        offers = _less(market.offers(trade, order.direction, self._time, resting=resting), taken)
        limit = order.limit
        if not resting or limit is None:
            return _within(offers, order, limit)
        # A resting order trades at its own price: with the book that crossed it, or with a print.
        must_reach = limit - order.direction if self._rules.through else limit
        if crossing := _within(offers, order, must_reach):
            return [(limit, sum((size for _, size in crossing), Decimal(0)))]
        passed_by = (limit - trade.price) * order.direction
        is_reached = passed_by > 0 if self._rules.through else passed_by >= 0
        if trade.traded and is_reached:
            volume = decimal_of(trade.lots) * market.contract.product.lot
            return list(_less([(limit, volume)], taken))
        return []

    def fill(self, order: SimOrder, price: int, quantity: Decimal, id_prefix: str = "") -> None:
        """Fill part or all of an order, announce it, and adjust the orders that depend on it."""
        order.filled += quantity
        order.cost += price * quantity
        status = OrderStatus.PARTIALLY_FILLED if order.remaining else OrderStatus.FILLED
        order.status = status.value
        fill = self._record_fill(order, price, quantity, id_prefix)
        self._announce_fill(order, fill)
        self._reduce_linked(order, quantity)
        self._end_entry_of(order)
        self._release_exits(order)

    def _record_fill(
        self, order: SimOrder, price: int, quantity: Decimal, id_prefix: str
    ) -> SimFill:
        """Enter a fill in the ledger's positions, profits and fills."""
        ledger = self.ledger
        positions = ledger.positions.setdefault(order.account, {})
        position = positions.setdefault(order.symbol, SimPosition())
        closes = position.quantity * order.direction < 0
        ticks_realized = _add_to_position(position, quantity * order.direction, price)
        realized = ticks_realized * statements.tick_value(self.market_of(order.symbol))
        fill = SimFill(
            id=f"{id_prefix}{order.id}.{ledger.last_notice}",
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
        ledger.add_fill(fill)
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
                self.send_to_back(exit)
            self.announce(exit, _Reason.GENERAL_ORDER_UPDATE)

    def exits_of(self, entry: SimOrder) -> list[SimOrder]:
        return self._index.exits_of(entry)

    def end(self, order: SimOrder, why: str) -> None:
        """Cancel an order, and any exits that still wait for it."""
        order.status = OrderStatus.CANCELED.value
        self.announce(order, _Reason.ORDER_CANCELED, InfoText=why)
        for exit in self.exits_of(order):
            if not exit.is_active:
                self.end(exit, "Its entry ended")

    def announce(self, order: SimOrder, reason: int, **extra: Unpack[statements.News]) -> None:
        """Tell the clients and the index of a change to an order. Every change ends here."""
        self._index.update(order)
        self._publish(
            statements.order_update(
                order, reason, self.market_of(order.symbol), self._time, **extra
            )
        )

    def _publish(self, message: Message) -> None:
        ledger = self.ledger
        ledger.last_notice += 1
        self.published[ledger.last_notice] = message
        ledger.notices.append(
            Notice(ledger.last_notice, self.now, jsonform.to_object(message, nulls=True))
        )
        while ledger.notices[0].time < self.now - _NOTICE_LIFE:
            del ledger.notices[0]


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
