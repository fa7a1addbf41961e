"""What a trader does next, given what the account holds. Each habit returns None if it cannot."""

from decimal import Decimal

from dtccli.protocol.enums import OrderType
from tests.support.ordinary.broker import THEIRS, is_stop, place_of
from tests.support.ordinary.commands import Command
from tests.support.ordinary.market import COIN, price_of
from tests.support.ordinary.protection import exits, is_exit, stops_among

_COIN_SIZES = tuple(map(Decimal, ("0.1", "0.3", "0.7", "0.8", "0.8")))
_SIZES = tuple(map(Decimal, (1, 1, 2, 2, 3)))


def some_size(random, symbol):
    return random.choice(_COIN_SIZES if symbol == COIN else _SIZES)


def smallest_size(symbol):
    return _COIN_SIZES[0] if symbol == COIN else _SIZES[0]


def _side(direction):
    return "buy" if direction > 0 else "sell"


class Habits:
    def __init__(self, random, broker, truth, place):
        self._random = random
        self._broker = broker
        self._truth = truth
        self._place = place
        self._held = truth.held(place)
        self._last = truth.last_prices[place.symbol]
        self._unit = smallest_size(place.symbol)
        self._direction = random.choice((1, -1))
        """The position's side, or when flat the side that the trader fancies."""
        if self._held:
            self._direction = 1 if self._held > 0 else -1

    def choose(self):
        weights = {
            self.enter: 3,
            self.enter_with_bracket: 5 if self._held else 12,
            self.rest_an_entry: 2,
            self.add_an_exit: 5,
            self.protect: 5,
            self.sell_out: 3,
            self.chase: 3,
            self.close: 4,
            self.reverse: 1.5,
            self.move_order: 5,
            self.resize_order: 4,
            self.cancel: 2,
            self.clear_up: 1.5,
            self.wait: 1.5,
        }
        while True:
            (habit,) = self._random.choices(list(weights), list(weights.values()))
            if command := habit():
                return command

    def _size(self):
        return some_size(self._random, self._place.symbol)

    def _part(self):
        """Return all of the position, or some of it."""
        return min(
            abs(self._held), self._random.choice((abs(self._held), self._size(), self._unit))
        )

    def _distance(self):
        return self._random.randrange(16, 60)

    def _price(self, ticks):
        return price_of(self._place.symbol, ticks)

    def _away(self, direction):
        return self._price(self._last + direction * self._distance())

    def _command(self, verb, *arguments, **options):
        arguments = (*arguments, self._place.symbol)
        return Command(verb, arguments, options, self._place, self._place.account)

    def _about(self, order, verb, **options):
        name = self._broker.shown_id(order)
        if not order.client_id.startswith(THEIRS) and self._random.random() < 0.3:
            name = order.client_id
        return Command(verb, (name,), options, self._place, order_id=order.id)

    def _active_order(self):
        """Choose a working order, and a stop more often than its share."""
        active = [order for order in self._truth.working(self._place) if order.is_active]
        stops = stops_among(exits(self._truth, self._place))
        choices = [order for order in active + stops if not order.triggered]
        return self._random.choice(choices) if choices else None

    def enter(self):
        return self._command(_side(self._direction), self._size(), market=True)

    def enter_with_bracket(self):
        kind = self._random.choice(("market", "market", "crossing", "limit", "stop", "stop-limit"))
        rests = kind not in ("market", "crossing")
        direction = self._random.choice((1, -1)) if rests else self._direction
        entry, options = self._entry(kind, direction)
        risk = self._distance()
        reward = self._distance()
        exit_prices = (entry - direction * risk, entry + direction * reward)
        if kind != "crossing" and self._random.random() < 0.4:
            options |= {"stop_loss": f"{risk}t", "target": f"{reward}t"}
            if not rests:
                exit_prices = ()
        else:
            options["stop_loss"], options["target"] = map(self._price, exit_prices)
        if kind == "market" and self._random.random() < 0.6:
            del options["target"]
            exit_prices = exit_prices[:1]
        size = self._size()
        if "target" in options and size > self._unit and reward % 2:
            further = entry + direction * (reward + 8)
            is_distance = isinstance(options["target"], str)
            second = f"{reward + 8}t" if is_distance else self._price(further)
            options["target"] = [options["target"], second]
            if exit_prices:
                exit_prices = (*exit_prices, further)
        command = self._command(_side(direction), size, **options)
        command.exit_prices = exit_prices
        command.fills_slowly = "target" not in options
        return command

    def _entry(self, kind, direction):
        """Return the price that exits are measured from, and the order's options."""
        if kind == "market":
            return self._last, {"market": True}
        if kind == "crossing":
            return self._last, {"limit": self._price(self._last + direction * 8)}
        if kind == "limit":
            limit = self._last - direction * self._distance()
            return limit, {"limit": self._price(limit)}
        trigger = self._last + direction * self._distance()
        options = {"stop": self._price(trigger)}
        if kind == "stop-limit":
            options["limit"] = self._price(trigger + direction * 8)
        return trigger, options

    def rest_an_entry(self):
        direction = self._random.choice((1, -1))
        _, options = self._entry(self._random.choice(("limit", "stop")), direction)
        if self._random.random() < 0.6:
            options["intent"] = "open"
        return self._command(_side(direction), self._size(), **options)

    def protect(self):
        if not self._held:
            return None
        options = {"stop_loss": self._away(-self._direction)}
        if self._random.random() < 0.5:
            options["target"] = self._away(self._direction)
        return self._command("protect", **options)

    def add_an_exit(self):
        """Add a stop, a target or both, without looking at those that are there."""
        if not self._held:
            return None
        side = _side(-self._direction)
        stop = {"stop": self._away(-self._direction)}
        target = {"limit": self._away(self._direction)}
        options = self._random.choice((stop, stop, target, stop | target))
        is_pair = len(options) == 2
        if self._random.random() < 0.3:
            options["reduce_only"] = True
        if is_pair:
            return self._command("oco", side, self._part(), **options)
        return self._command(side, self._part(), **options)

    def chase(self):
        """Try to get out at the bid or the ask. It moves away, so the order rests."""
        if not self._held:
            return None
        touch = self._last if self._held > 0 else self._last + 1
        options = {"limit": self._price(touch)}
        if self._random.random() < 0.6:
            options["reduce_only"] = True
        command = self._command(_side(-self._direction), abs(self._held), **options)
        command.slip = -2 * self._direction
        return command

    def sell_out(self):
        """Trade against the position with a plain order, which leaves the exits as they are."""
        if not self._held:
            return None
        quantity = self._random.choice((self._part(), self._part(), abs(self._held) + self._unit))
        crossing = {"limit": self._price(self._last - self._direction * 2), "tif": "ioc"}
        options = self._random.choice(({"market": True}, {"market": True}, crossing))
        return self._command(_side(-self._direction), quantity, **options)

    def close(self):
        if not self._held:
            return None
        part = self._part()
        if part == abs(self._held):
            return self._command("close")
        return self._command("close", quantity=part)

    def reverse(self):
        return self._command("reverse") if self._held else None

    def move_order(self):
        order = self._active_order()
        if order is None:
            return None
        gap = order.price1 - self._last
        outward = 1 if gap > 0 else -1
        comes_closer = abs(gap) > 8 and self._random.random() < 0.6
        price = self._price(order.price1 + outward * (-4 if comes_closer else 4))
        if is_stop(order):
            return self._about(order, "modify", stop=price)
        return self._about(order, "modify", limit=price)

    def resize_order(self):
        order = self._active_order()
        if order is None or (order.parent and not is_exit(self._truth, order)):
            return None
        quantity = order.quantity + self._unit * self._random.choice((-1, 1, 2))
        if quantity <= order.filled:
            return None
        return self._about(order, "modify", quantity=quantity)

    def cancel(self):
        order = self._active_order()
        return self._about(order, "cancel") if order else None

    def clear_up(self):
        if self._truth.working(self._place) and self._random.random() < 0.3:
            return self._command("cancel_all")
        if self._held or self._truth.working(self._place):
            return self._command("flatten")
        return None

    def wait(self):
        """Ask about one of dtc's resting orders that has ended, perhaps while no dtc ran."""
        ended = [
            order
            for order in self._truth.orders.values()
            if place_of(order) == self._place and not order.is_working
            if order.type != OrderType.MARKET and not order.client_id.startswith(THEIRS)
        ]
        return self._about(self._random.choice(ended[-3:]), "wait") if ended else None
