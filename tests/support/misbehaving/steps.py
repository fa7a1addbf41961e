"""Draws what a user does next, and what goes wrong meanwhile, from the state of the ledger."""

from dataclasses import dataclass, replace
from itertools import count

from tests.support.misbehaving.commands import Command
from tests.support.misbehaving.witness import ACCOUNT

SYMBOLS = ("ESZ4", "MESZ4")
FAR = 300
"""In ticks. The market does not get there, so an order fills only when a step makes it."""
LINK_FAULTS = ("cut before", "cut inside", "stall", "corrupt")
PATIENT_TIMEOUT = 3
_KINDS = ("market", "market", "limit", "stop", "stop limit", "if_touched", "oco")
_BRACKETS = ("market bracket", "limit bracket")


@dataclass
class Step:
    commands: list
    together: bool = False
    """From two threads at once. Otherwise each follows the last without a pause."""
    link: str = ""
    link_at: int = 0
    then_refuse: bool = False
    journal: str = ""
    racing: float = 0
    """The share of an order that fills just before its cancel or change is read."""

    @property
    def link_is_sound(self):
        return self.link not in LINK_FAULTS

    def mishaps(self):
        link = f"{self.link} message {self.link_at}" if not self.link_is_sound else self.link
        return [
            *[f"link: {link}"] * bool(link),
            *["no way back in"] * self.then_refuse,
            *[f"journal {self.journal}"] * bool(self.journal),
            *[f"{self.racing:.0%} fills first"] * bool(self.racing),
            *["two threads"] * self.together,
        ]


class Steps:
    """Without `hazards`, nothing goes wrong and no name is mistyped."""

    def __init__(self, random, witness, quirks, hazards):
        self._random, self._witness, self._quirks, self._hazards = random, witness, quirks, hazards
        self._numbers = count(1)
        self.retriable = []

    def _chance(self, share):
        return self._random.random() < share

    def _hazard(self, share):
        return self._hazards and self._chance(share)

    def opening(self):
        """Something to get out of."""
        kind = self._random.choice(_BRACKETS)
        return Step([self._dress(self._place(SYMBOLS[0], kind))])

    def closing(self):
        return self._with_mishaps(Step([self._dress(self._flatten(SYMBOLS[0]))]))

    def draw(self):
        weights = {self._single: 10, self._hasty: 1}
        weights |= {self._slip: 2, self._together: 1.5} if self._hazards else {}
        return self._random.choices(list(weights), list(weights.values()))[0]()

    def _single(self):
        symbol = self._random.choices(SYMBOLS, (3, 1))[0]
        weights = {self._place: 4, self._retry: 2, self._modify: 2, self._cancel: 3}
        weights |= {self._cancel_all: 1.5, self._flatten: 2, self._list: 1}
        command = self._random.choices(list(weights), list(weights.values()))[0](symbol)
        return self._with_mishaps(Step([self._dress(command or self._place(symbol))]))

    def _hasty(self):
        """Out again before the position has caught up with the fill."""
        symbol = self._random.choice(SYMBOLS)
        entry, out = self._place(symbol, "market"), self._flatten(symbol)
        entry.options["wait"], entry.by_order = True, out.by_order
        return Step([entry, out])

    def _together(self):
        first, second = self._random.sample(SYMBOLS, 2)
        order, out = self._place(first), self._flatten(SYMBOLS[0], alone=False)
        order.options["client_order_id"] = f"twice-{next(self._numbers)}"
        pairs = [
            [order, replace(order)],
            [order, self._place(second)],
            [order, self._flatten(second, alone=False)],
            [out, replace(out)],
            [out, Command("cancel_all", (out.arguments[0],), symbol=out.symbol)],
        ]
        commands = self._random.choice(pairs)
        for command in commands:
            command.by_order = any(each.by_order for each in commands)
        return self._with_mishaps(Step(commands, together=True))

    def _dress(self, command):
        command.on_command_line = self._chance(0.4)
        gets_out = command.verb.startswith(("cancel", "flatten"))
        if command.on_command_line and gets_out and self._chance(0.4):
            command.timeout = PATIENT_TIMEOUT  # long enough that waiting it out would show
        return command

    def _with_mishaps(self, step):
        command, choice = step.commands[0], self._random.choice
        gets_out = all(each.verb.startswith(("cancel", "flatten")) for each in step.commands)
        waits = any(each.options.get("wait") for each in step.commands)
        if self._hazard(0.2) and command.timeout != PATIENT_TIMEOUT:
            # A wait has no deadline: it would sit out a stall, and knock for ever if refused.
            step.link = choice(LINK_FAULTS[:2] if waits else LINK_FAULTS)
            step.link_at = self._random.randrange(10) + 4 * command.on_command_line
            step.then_refuse = not waits and self._chance(0.2)
        elif self._hazard(0.15):
            step.link = choice(("drip", "dropped while idle"))
        if self._hazard(0.25 if gets_out else 0.05) and not command.is_retry:
            step.journal = choice(("damaged", "locked")) if gets_out else "damaged"
        if (gets_out or command.verb == "modify") and self._hazard(0.2):
            step.racing = choice((0.5, 1))
        return step

    def _spelled(self, symbol):
        joins = "symbol-delimiter" in self._quirks and self._chance(0.6)
        return f"{symbol}-CME" if joins else symbol

    def _scale(self, symbol):
        if "definitions-ignored" not in self._quirks:
            return {}
        return {"tick_size": "0.25", "price_multiplier": "0.01" if symbol == "ESZ4" else "1"}

    def _place(self, symbol, kind=None):
        kind = kind or self._random.choice(_KINDS + _BRACKETS)
        side, direction = self._random.choice((("buy", 1), ("sell", -1)))

        def price(steps):
            return self._witness.price(symbol, steps * FAR * direction)

        options = {
            "market": {"market": True},
            "limit": {"limit": price(-1)},
            "stop": {"stop": price(1)},
            "stop limit": {"stop": price(1), "limit": price(1) + direction},
            "if_touched": {"if_touched": price(-1)},
            "oco": {"limit": price(-1), "stop": price(1)},
        }[kind.removesuffix(" bracket")] | {"tif": "gtc", **self._scale(symbol)}
        if kind in _BRACKETS:
            options |= {"target": price(1), "stop_loss": price(-2)}
        if self._chance(0.6):
            options["client_order_id"] = f"mine-{next(self._numbers)}"
        if self._chance(0.5 if "market" in kind else 0.15):
            options["wait"] = True
        arguments = (self._random.choice((1, 2, 2, 3, 8)), self._spelled(symbol))
        if kind == "oco":
            return Command("oco", (side, *arguments), options, symbol)
        return Command(side, arguments, options, symbol)

    def _retry(self, symbol):
        if not self.retriable:
            return None
        first = self._random.choice(self.retriable)
        options = {name: value for name, value in first.options.items() if name != "wait"}
        return replace(first, options=options, is_retry=True)

    def _may_cancel(self, orders):
        """To cancel a stop is a hazard too."""
        now = self._witness.now
        return self._hazards or not any(order in now.stops(order.symbol) for order in orders)

    def _name(self, order):
        hidden = {"others-without-client-id", "listings-omit-client-id"} & self._quirks
        if self._chance(0.5) and not (hidden and order.client_id.startswith("theirs")):
            return order.client_id
        return self._witness.shown_id(order.id)

    def _modify(self, symbol):
        if not (working := self._witness.now.working()):
            return None
        order = self._random.choice(working)
        name = "stop" if order.stop_price else "limit"
        moved = (order.stop_price or order.limit_price) + self._random.choice((-1, 1))
        change = {name: moved} if self._chance(0.7) else {"quantity": int(order.quantity) + 1}
        options = change | self._scale(order.symbol)
        return Command("modify", (self._name(order),), options, order.symbol, (order.id,))

    def _cancel(self, symbol):
        working = self._witness.now.working()
        orders = self._random.sample(working, min(len(working), self._random.choice((1, 1, 2))))
        if not (orders and self._may_cancel(orders)):
            return None
        return Command(
            "cancel",
            tuple(map(self._name, orders)),
            targets=tuple(order.id for order in orders),
            account=None if self._chance(0.2) else ACCOUNT,
        )

    def _cancel_all(self, symbol):
        if not self._may_cancel(self._witness.now.working()):
            return None
        if self._chance(0.5):
            return Command("cancel_all")
        return Command("cancel_all", (self._spelled(symbol),), symbol=symbol)

    def _flatten(self, symbol, alone=True):
        by_order = self._hazard(0.6 if "flatten-ignored" in self._quirks else 0.25)
        if alone and self._chance(0.3):
            return Command("flatten_all", by_order=by_order)
        return Command("flatten", (self._spelled(symbol),), symbol=symbol, by_order=by_order)

    def _list(self, symbol):
        verb = self._random.choice(("orders", "positions"))
        return Command(verb, account=self._random.choice((ACCOUNT, None)))

    def _slip(self):
        choice, symbol = self._random.choice, SYMBOLS[0]
        by_symbol = choice(("flatten", "cancel_all"))
        by_account = choice(("flatten_all", "cancel_all", "positions", "orders"))
        near = choice((symbol.lower(), symbol[:2], f"{symbol}.CME"))
        command = choice(
            [
                Command(by_symbol, (near,), symbol=symbol, slip="near"),
                Command(by_symbol, (near,), symbol=symbol, slip="near"),
                Command(by_symbol, ("",), slip="wrong"),
                Command(by_account, account=ACCOUNT[:-1], slip="wrong"),
                Command(by_account, account=ACCOUNT[:-1], slip="wrong"),
                Command(choice(("flatten_all", "cancel_all")), account="", slip="wrong"),
                Command("cancel", (choice(("", "100", "mine")),), slip="wrong"),
                Command("modify", (choice(("", "100")),), {"quantity": 5}, slip="wrong"),
            ]
        )
        # To the API, an empty setting is one that is not given.
        command.on_command_line = command.account == "" or self._chance(0.5)
        return Step([command])
