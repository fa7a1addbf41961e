"""Plays one trading day against one simulator, and keeps a log to read it from."""

import shlex
import time
from contextlib import ExitStack
from decimal import Decimal

from dtccli.protocol.enums import OrderType
from tests.support.ordinary.broker import ACCOUNTS, Place, StagedBroker, is_stop, place_of
from tests.support.ordinary.commands import DOORS, TIMEOUT, Command, Trader
from tests.support.ordinary.habits import Habits, smallest_size, some_size
from tests.support.ordinary.limits import PLACING, Limits, Ruling
from tests.support.ordinary.market import COIN, EURO_FUTURE, FUTURE, OTHER_FUTURE, SPREAD, price_of
from tests.support.ordinary.rules import Case, complaints, complaints_of_advice
from tests.support.results import ENCODINGS


def _some_limits(random):
    if random.random() < 0.2:
        return Limits()
    return Limits(
        max_position=random.choice((None, 2, 4)),
        max_quantity=random.choice((None, None, 1, 2)),
        max_daily_loss=random.choice((None, 400, 1500)),
        max_orders_per_minute=random.choice((None, None, None, 6, 500)),
    )


class Day(ExitStack):
    def __init__(self, random, quirks, dtc, monkeypatch, *, has_old_book):
        super().__init__()
        self._random = random
        self._quirks = quirks
        self._broker = self.enter_context(StagedBroker(quirks))
        self._trader = self.enter_context(Trader(dtc))
        self._limits = _some_limits(random)
        self._priced_exit_ids = set()
        """The exits that were given as prices, which their entry's fill must not move."""
        self._last_door = None

        account, other_account = random.sample(ACCOUNTS, 2)
        symbol = random.choice((FUTURE, FUTURE, COIN))
        self._main_place = Place(account, symbol)
        self._side_places = [
            Place(other_account, symbol),
            Place(account, SPREAD if symbol == FUTURE else FUTURE),
        ]

        settings = {"encoding": random.choice(ENCODINGS), **self._limits.settings()}
        self.log = [f"quirks: {', '.join(quirks) or 'none'}; settings: {settings}"]
        if has_old_book:
            self._broker.let_the_book_grow_old(symbol)
            self.log.append(f"the bid and ask of {symbol} are old, and its last is fresh")
        self.complaints = []
        settings |= {"host": "127.0.0.1", "port": self._broker.sim.port}
        settings |= {"timeout": TIMEOUT, "tz": "UTC"}
        for name, value in settings.items():
            monkeypatch.setenv(f"DTC_{name.upper()}", str(value))

    def play(self, steps):
        self._make_the_past()
        for _ in range(steps):
            self._take_a_step()
        if self._limits.max_daily_loss:
            self._sit_on_a_loss()
        self._look_at_results()
        assert self._broker.sim.failure is None

    def _make_the_past(self):
        broker = self._broker
        broker.turn_clock_to(days_ago=20)
        for place in (self._main_place, *self._side_places):
            if self._random.random() < 0.35:
                self._trade_elsewhere(place, "20 days ago")
        self._win_a_trade(Place(self._main_place.account, EURO_FUTURE), "20 days ago")
        if "sierra-chart" in self._quirks and self._random.random() < 0.5:
            broker.turn_clock_to(days_ago=3)
            self._trade_and_reset(Place("Sim1", OTHER_FUTURE))
        broker.turn_clock_to(days_ago=0)

    def _win_a_trade(self, place, when):
        broker = self._broker
        broker.trade_elsewhere(place, 1)
        broker.move_market(place.symbol, broker.truth().last_prices[place.symbol] + 21)
        broker.trade_elsewhere(place, -1)
        self.log.append(f"{when}: {place.account} makes 100 on {place.symbol}")

    def _trade_and_reset(self, place):
        self._win_a_trade(place, "3 days ago")
        self._broker.trade_elsewhere(place, 1)
        self._broker.reset_to_flat(place)
        self.log.append(f"3 days ago: {place.account} buys {place.symbol} again, and is reset")

    def _take_a_step(self):
        random = self._random
        place = self._main_place
        if random.random() < 0.2:
            place = random.choice(self._side_places)
        if random.random() < 0.35:
            events = (self._move_market, self._fill_part, self._trade_elsewhere, self._cancel)
            (event,) = random.choices(events, (6, 1.5, 1.5, 1))
            event(place)
            self._last_door = None
        if random.random() < (0.2 if self._limits.is_halted else 0.07):
            self._run(Command("resume" if self._limits.is_halted else "halt"))
            self._limits.is_halted = not self._limits.is_halted
        case = self._run(Habits(random, self._broker, self._broker.truth(), place).choose())
        if case.report.takes_care and case.report.advice and random.random() < 0.6:
            self._follow_advice(case)

    def _sit_on_a_loss(self):
        """Add to a position whose open loss is far past the limit, with no halt in the way."""
        place = Place(self._main_place.account, FUTURE)
        if self._limits.is_halted:
            self._run(Command("resume"))
            self._limits.is_halted = False
        self._run(Command("flatten", (FUTURE,), {}, place, place.account))
        self._broker.trade_elsewhere(place, 1)
        self._broker.move_market(FUTURE, self._broker.truth().last_prices[FUTURE] - 400)
        self.log.append(f"another program buys 1 in {' '.join(place)}, which falls by 100")
        self._last_door = None
        self._run(Command("buy", (Decimal(1), FUTURE), {"market": True}, place, place.account))

    def _look_at_results(self):
        self._run(Command("pnl", options={"days": 30}))
        grouping = self._random.choice(("day", "symbol"))
        self._run(Command("pnl", options={"days": 30, "by": grouping}), doors=("dtc", "shell"))

    def _move_market(self, place):
        """Move to where an order fills, or some way up or down."""
        before = self._broker.truth()
        last = before.last_prices[place.symbol] + self._random.randint(-50, 50)
        active = [order for order in before.working(place) if order.is_active]
        if active and self._random.random() < 0.7:
            order = self._random.choice(active)
            beyond = order.direction if is_stop(order) else -order.direction
            last = order.price1 + beyond * self._random.randint(1, 4)
        self._broker.move_market(place.symbol, last)
        self.log.append(f"{place.symbol} moves to {price_of(place.symbol, last)}")
        after = self._broker.truth()
        for key in sorted(self._priced_exit_ids):
            if after.orders[key].price1 != before.orders[key].price1:
                self._complain(f"exits_keep_their_prices: {key} moved with its entry's fill")

    def _fill_part(self, place):
        part = smallest_size(place.symbol)
        for order in self._broker.truth().working(place):
            if order.is_active and order.type == OrderType.LIMIT and order.remaining > part:
                self._broker.fill_part(order, part)
                self.log.append(f"{part} of {order.id} fills")
                return

    def _trade_elsewhere(self, place, when="now"):
        direction = self._random.choice((1, -1))
        quantity = direction * some_size(self._random, place.symbol)
        self._broker.trade_elsewhere(place, quantity)
        if self._random.random() < 0.7:
            stop = self._broker.truth().last_prices[place.symbol] - direction * 70
            self._broker.trade_elsewhere(place, -quantity, stop)
        self.log.append(f"{when}: another program trades {quantity} in {' '.join(place)}")

    def _cancel(self, place):
        if active := [order for order in self._broker.truth().working(place) if order.is_active]:
            order = self._random.choice(active)
            self._broker.cancel_elsewhere(order)
            self.log.append(f"another program cancels {order.id}")

    def _run(self, command, doors=DOORS):
        door = self._random.choice(doors)
        if self._last_door == "api" and "api" in doors and self._random.random() < 0.4:
            door = "api"
        # A bot sends its next order at once, while the position still lags. A person is slower.
        is_main_bot = command.account == self._main_place.account
        if not (is_main_bot and door == self._last_door == "api"):
            self._settle()
        self._last_door = door if is_main_bot else None

        started = time.monotonic()
        line = f"{door} {shlex.join(command.words())}"
        case = self._observe(command, line, lambda: self._trader.run(command, door))
        for complaint in complaints(case):
            self._complain(complaint)
        if command.verb in PLACING and case.ruling.adds_risk and case.new_orders:
            self._limits.order_times.append(started)
        if command.exit_prices and not isinstance(command.options["stop_loss"], str):
            self._priced_exit_ids |= {order.id for order in case.new_orders if order.parent}
        return case

    def _follow_advice(self, warned):
        words = self._random.choice(warned.report.advice)
        self._settle()
        self._last_door = None
        command = Command("advice", tuple(words), place=warned.command.place)
        line = f"as advised: dtc {shlex.join(words)}"
        followed = self._observe(command, line, lambda: self._trader.type([*words, "--yes"]))
        for complaint in complaints_of_advice(warned, followed):
            self._complain(complaint)

    def _settle(self):
        self._broker.settle()
        self._trader.catch_up()

    def _observe(self, command, line, run):
        before = self._broker.truth()
        has_balance = bool(command.place) and self._broker.has_balance(command.place.account)
        ruling = Ruling(command, before, self._limits, has_balance=has_balance)
        if command.place:
            self.log.append(f"      [{before.describe(command.place)}]")
        self.log.append(f"{line}  # as the market moves away" if command.slip else line)
        with self._broker.market_for(command):
            report = run()
        after = self._broker.truth()
        self.log.append(f"   -> exit {report.code}")
        self.log += [f"      {remark}" for remark in report.remarks]
        changed = {place_of(o) for key, o in after.orders.items() if o != before.orders.get(key)}
        self.log += [f"   => {after.describe(place)}" for place in sorted(changed)]
        return Case(command, report, ruling, before, after)

    def _complain(self, complaint):
        self.complaints.append(complaint)
        self.log.append(f"   !! {complaint}")
