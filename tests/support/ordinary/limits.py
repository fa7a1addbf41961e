"""Which commands the halt and the limits must refuse, and which they must let pass."""

import time
from dataclasses import dataclass, field
from decimal import Decimal

from msgspec.structs import replace

from tests.support.ordinary.broker import THEIRS, is_stop
from tests.support.ordinary.market import COIN, price_of
from tests.support.ordinary.money import day_result
from tests.support.ordinary.protection import exits, is_exit, size_of, stops_among, targets_among

PLACING = ("buy", "sell", "oco")
_WELL_WITHIN_A_MINUTE = 45


@dataclass
class Limits:
    max_position: int | None = None
    max_quantity: int | None = None
    max_daily_loss: int | None = None
    max_orders_per_minute: int | None = None
    is_halted: bool = False
    order_times: list = field(default_factory=list)
    """When each order that added risk was asked for."""

    def settings(self):
        names = ("max_position", "max_quantity", "max_daily_loss", "max_orders_per_minute")
        chosen = {name: getattr(self, name) for name in names if getattr(self, name)}
        if self.max_position:
            chosen["max_position"] = f"{COIN}={self.largest_position(COIN)},*={self.max_position}"
        return chosen

    def largest_position(self, symbol):
        return Decimal(self.max_position) / 2 if symbol == COIN else self.max_position


class Ruling:
    """What the limits say of one command. With no reason and no doubt, it must pass."""

    def __init__(self, command, truth, limits, *, has_balance):
        self.reasons = []
        """Why it must be refused."""
        self.is_in_doubt = False
        self.adds_risk = False
        self._truth = truth
        self._limits = limits
        self._place = command.place
        self._has_balance = has_balance
        if command.verb in PLACING:
            self._judge_order(command)
        elif command.verb == "modify":
            self._judge_change(truth.orders[command.order_id], command.options)
        elif command.verb == "reverse":
            self._judge_reversal()
        elif command.verb == "protect":
            self._judge_protection(command.options["stop_loss"])

    def _judge_protection(self, price):
        stops = stops_among(exits(self._truth, self._place))
        if any((price - price_of(o.symbol, o.price1)) * o.direction > 0 for o in stops):
            self._check_halt_and_loss()

    def _judge_order(self, command):
        options = command.options
        side = command.arguments[0] if command.verb == "oco" else command.verb
        direction = 1 if side == "buy" else -1
        quantity = command.arguments[-2]
        if self._only_reduces(command, direction, quantity):
            return
        if options.get("reduce_only"):
            self.reasons.append("it is reduce-only, and does more than reduce")
        self._check_halt_and_loss()
        self._check_rate()
        self._check_quantity(quantity)
        self._check_position(direction, self._truth.working(self._place), quantity)

    def _only_reduces(self, command, direction, quantity):
        options = command.options
        if "stop_loss" in options or options.get("intent") == "open":
            return False
        room = -direction * self._truth.held(self._place)
        standing = exits(self._truth, self._place)
        rivals = [0]
        if "stop" in options:
            rivals.append(size_of(stops_among(standing)))
        has_target = command.verb == "oco" or ("limit" in options and "stop" not in options)
        if has_target and options.get("tif") not in ("ioc", "fok"):
            rivals.append(size_of(targets_among(standing)))
        return max(rivals) + quantity <= room

    def _judge_change(self, order, options):
        if "quantity" in options:
            self._judge_resize(order, options["quantity"])
            return
        if is_exit(self._truth, order) and is_stop(order):
            moved = options["stop"] - price_of(order.symbol, order.price1)
            if moved * order.direction < 0:
                return
        elif is_exit(self._truth, order):
            # Targets that are too large could be moved to the market, and open a position.
            targets = targets_among(exits(self._truth, self._place))
            if size_of(targets) <= abs(self._truth.held(self._place)):
                return
        self._check_halt_and_loss()
        self._doubt_quantity(order.quantity)

    def _judge_resize(self, order, quantity):
        if quantity < order.quantity:
            return
        grown = replace(order, quantity=quantity)
        if is_exit(self._truth, order):
            kind_among = stops_among if is_stop(order) else targets_among
            others = [each for each in exits(self._truth, self._place) if each.id != order.id]
            if size_of(kind_among([*others, grown])) <= abs(self._truth.held(self._place)):
                return
        self._check_halt_and_loss()
        self._check_quantity(quantity)
        others = [each for each in self._truth.working(self._place) if each.id != order.id]
        self._check_position(order.direction, [*others, grown], 0)

    def _judge_reversal(self):
        held = self._truth.held(self._place)
        staying = [o for o in self._truth.working(self._place) if not is_exit(self._truth, o)]
        self._check_halt_and_loss()
        self._check_rate()
        self._check_quantity(abs(held))
        self._doubt_quantity(2 * abs(held))  # Half of the order only closes.
        self._check_position(-1 if held > 0 else 1, staying, 2 * abs(held))

    def _check_halt_and_loss(self):
        self.adds_risk = True
        if self._limits.is_halted:
            self.reasons.append("trading is halted")
        if limit := self._limits.max_daily_loss:
            account = self._place.account
            least, most = day_result(self._truth, account, has_balance=self._has_balance)
            if most <= -limit:
                self.reasons.append(f"{account} has lost {-most:.2f} or more today")
            elif least <= -limit:
                self.is_in_doubt = True

    def _check_rate(self):
        if limit := self._limits.max_orders_per_minute:
            since = time.monotonic() - _WELL_WITHIN_A_MINUTE
            recent = [moment for moment in self._limits.order_times if moment > since]
            orders = self._truth.orders.values()
            sent = [order for order in orders if not order.client_id.startswith(THEIRS)]
            if len(recent) >= limit:
                self.reasons.append(f"{len(recent)} orders went in the last minute")
            elif len(sent) >= limit:
                self.is_in_doubt = True

    def _check_quantity(self, quantity):
        if self._limits.max_quantity and quantity > self._limits.max_quantity:
            self.reasons.append(f"{quantity} is above max_quantity")

    def _doubt_quantity(self, quantity):
        if self._limits.max_quantity and quantity > self._limits.max_quantity:
            self.is_in_doubt = True

    def _check_position(self, direction, working, quantity):
        if self._limits.max_position:
            same_side = [o for o in working if o.is_active and o.direction == direction]
            reach = direction * self._truth.held(self._place) + size_of(same_side) + quantity
            if reach > self._limits.largest_position(self._place.symbol):
                self.reasons.append(f"the position could reach {reach}")
