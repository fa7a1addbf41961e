"""Works out the requests that give a position the exits that it should have. No I/O.

The requests go in three stages, and each waits for the one before. What is too much goes first.
Then exits are moved, enlarged and placed. A stop that must give way to a new order is cancelled
last, so that the position is never without one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple

from msgspec.structs import replace

from dtccli.client.account.orderstate import OrderState
from dtccli.client.symbols import Name
from dtccli.client.trading.exposure import ZERO, Exposure, Kind, WorkingOrder, in_pairs, total
from dtccli.client.trading.limits import Proposal, proposal_of_change, proposed
from dtccli.client.trading.plan import Change, Facts, resolve_price
from dtccli.errors import InvalidInput
from dtccli.model import safety
from dtccli.model.distances import ENTRY, Distance, parse_distance
from dtccli.model.instrument import Instrument
from dtccli.model.orderquote import OrderQuote, QuotedPrice, market_for
from dtccli.model.orders import Order, left_of, price_of
from dtccli.model.prices import plain
from dtccli.model.protectticket import ProtectTicket

Group = list[WorkingOrder]
"""One exit alone, or the two legs of an OCO pair."""

_TERMS = ("stop_price", "limit_price", "quantity")
_COVERED_TWICE = "covered twice for a moment: the old stop is cancelled once the new one works"
_NOT_LINKED = "the stop and the target are not linked: when one fills, cancel the other"


class Abilities(NamedTuple):
    """What the server can do."""

    can_modify: bool
    can_link: bool


@dataclass
class ProtectStage:
    """Requests that go in one write."""

    cancels: list[OrderState] = field(default_factory=list)
    changes: list[Change] = field(default_factory=list)
    new: list[tuple[Order, ...]] = field(default_factory=list)
    """Each is one order, or a target and a stop as an OCO pair. They get their ids as they go."""

    def __bool__(self) -> bool:
        return bool(self.cancels or self.changes or self.new)


@dataclass
class ProtectPlan:
    name: Name
    facts: Facts
    exposure: Exposure
    trail: Distance | None = None
    trail_start: Decimal | None = None
    """Where the trail would put the stop now."""
    cuts: ProtectStage = field(default_factory=ProtectStage)
    covers: ProtectStage = field(default_factory=ProtectStage)
    superseded: ProtectStage = field(default_factory=ProtectStage)
    widenings: list[Change] = field(default_factory=list)
    """The stops that end up further away, whether they are changed or replaced."""
    warnings: list[str] = field(default_factory=list)

    @property
    def held(self) -> Decimal:
        return self.exposure.position

    @property
    def stages(self) -> list[ProtectStage]:
        return [stage for stage in (self.cuts, self.covers, self.superseded) if stage]

    @property
    def exits(self) -> list[OrderState]:
        """The exits that the position has now."""
        return [_source(exit) for exit in self.exposure.exits]

    @property
    def untouched(self) -> list[OrderState]:
        touched = [order for stage in self.stages for order in stage.cancels]
        touched += [change.order for stage in self.stages for change in stage.changes]
        return [order for order in self.exits if order not in touched]

    @property
    def result(self) -> list[Order]:
        """The exits that the position will have."""
        orders = [self.describe(order) for order in self.untouched]
        for stage in self.stages:
            orders += [change.after for change in stage.changes]
            orders += [order for legs in stage.new for order in legs]
        return sorted(orders, key=lambda order: proposed(order).kind is not Kind.STOP)

    @property
    def stops_for(self) -> Decimal:
        """The quantity that will have a stop."""
        return total(order for order in map(proposed, self.result) if order.kind is Kind.STOP)

    @property
    def proposals(self) -> list[Proposal]:
        """The plan as the limits see it: new orders in place of the old, and each wider stop."""
        proposals = [proposal_of_change(change) for change in self.widenings]
        for legs in self.covers.new:
            orders = tuple(map(proposed, legs))
            quantity = left_of(legs[0])
            cancels = frozenset(self.exits)
            proposals.append(
                Proposal(self.facts.account, self.name, orders, quantity, cancels=cancels)
            )
        return proposals

    def describe(self, order: OrderState) -> Order:
        return order.as_order(self.facts.instrument)

    def is_as(self, other: "ProtectPlan") -> bool:
        """Tell whether both would send the same."""

        def requests(plan: ProtectPlan) -> list[object]:
            return [
                (stage.cancels, [(each.order, each.asked) for each in stage.changes], stage.new)
                for stage in plan.stages
            ]

        return self.held == other.held and requests(self) == requests(other)


def plan_protection(
    ticket: ProtectTicket, name: Name, exposure: Exposure, facts: Facts, abilities: Abilities
) -> ProtectPlan:
    """Plan the exits that a ticket asks for. Raise `OrderNotSent` if they break a rule."""
    _check_exits_are_steady(exposure)
    plan = ProtectPlan(name, facts, exposure, ticket.trail)
    if ticket.trail:
        plan.trail_start = _trail_start(ticket.trail, plan)
    stop, target = _wanted_exits(ticket, plan)
    if ticket.stop_loss is None and target:
        has_one_price = _stopped_at(plan, stop.stop_price) == total(exposure.stops)
        _Fitter(plan, stop, target, abilities, moves_stops=has_one_price).fit()
    elif ticket.stop_loss is None:  # a trail takes the stops as they are, and needs one for all
        _add_stop(plan, stop, exposure.uncovered)
    elif ticket.quantity:
        _add_stop(plan, stop, ticket.quantity - _stopped_at(plan, stop.stop_price))
    else:
        _Fitter(plan, stop, target, abilities, moves_stops=True).fit()
    if not ticket.is_forced:
        _check_for_slips(plan)
    plan.warnings = _warnings(plan, ticket)
    return plan


def plan_tightening(name: Name, exposure: Exposure, facts: Facts, price: Decimal) -> ProtectPlan:
    """Plan to move each stop that is looser than `price` to it, and nothing else."""
    plan = ProtectPlan(name, facts, exposure)
    for stop in map(_source, exposure.stops):
        before = plan.describe(stop)
        if before.stop_price is None or stop.status.startswith("pending"):
            continue
        if (price - before.stop_price) * plan.held > 0:
            plan.covers.changes.append(_change(plan, stop, _moved(before, price)))
    return plan


def trailing_price(quote: OrderQuote | None, held: Decimal) -> Decimal | None:
    """Return the bid for a long position and the ask for a short one, if that price is sound."""
    if _is_crossed(quote):
        return None
    market = market_for(quote, _exit_side(held))
    return market.price if market and market.is_fresh else None


def _is_crossed(quote: OrderQuote | None) -> bool:
    """Tell whether the bid is above the ask, so that one of them is wrong."""
    if quote is None or quote.bid is None or quote.ask is None:
        return False
    return quote.bid > quote.ask


def behind(price: Decimal, distance: Distance, held: Decimal, instrument: Instrument) -> Decimal:
    """Return the tick that is this far from a price, on the position's losing side."""
    tick = instrument.tick_size or Decimal(1)
    nearest_tick = round(price / tick) * tick
    return plain(distance.away_from(nearest_tick, instrument, -1 if held > 0 else 1))


# What is wanted


def _exit_side(held: Decimal) -> str:
    return "sell" if held > 0 else "buy"


def _wanted_exits(ticket: ProtectTicket, plan: ProtectPlan) -> tuple[Order, Order | None]:
    """Return a new stop and a new target, as yet without a quantity."""
    winning = 1 if plan.held > 0 else -1
    old_stops = [plan.describe(_source(stop)) for stop in plan.exposure.stops]
    lasts = any(stop.time_in_force in ("gtc", "gtd") for stop in old_stops)
    exit = Order(
        account=plan.facts.account or None,
        symbol=plan.name.symbol,
        side=_exit_side(plan.held),
        time_in_force=ticket.tif or ("gtc" if lasts else "day"),
    )
    price = plan.trail_start
    if ticket.stop_loss is not None:
        price = _exit_price(ticket.stop_loss, -winning, ticket, plan)
    elif ticket.target is not None and (old_stops or price is None):
        price = _kept_price(old_stops, plan)
    assert price is not None
    stop = replace(exit, type="stop", stop_price=price)
    if ticket.stop_limit is not None:
        limit = _exit_price(ticket.stop_limit, -winning, ticket, plan)
        stop = replace(stop, type="stop_limit", limit_price=limit)
    elif old_stops and old_stops[0].type == "stop_limit" and not ticket.quantity:
        stop = replace(stop, type="stop_limit", limit_price=_moved(old_stops[0], price).limit_price)
    if ticket.target is None:
        return stop, None
    limit = _exit_price(ticket.target, winning, ticket, plan)
    target = replace(exit, type="limit", limit_price=limit)
    if not ticket.is_forced:  # before the next check, which would not suggest 8t
        safety.check_not_a_distance(target, _references(plan), plan.facts.instrument)
        safety.check_not_a_distance(stop, _references(plan), plan.facts.instrument)
    safety.check_pair(target, stop, plan.facts.instrument)
    return stop, target


def _kept_price(stops: Sequence[Order], plan: ProtectPlan) -> Decimal:
    """Return the price of the tightest stop. Raise unless the stops say where all of it exits."""
    prices = {_price(stop) for stop in stops}
    if not prices:
        raise InvalidInput(
            f"--target needs --stop-loss, since {plan.name.symbol} has no stop to keep"
        )
    if len(prices) > 1 and plan.exposure.uncovered:
        raise InvalidInput(
            f"--target needs --stop-loss, since a part of {plan.name.symbol} has no stop, "
            "and the other stops are at several prices"
        )
    return max(prices) if plan.held > 0 else min(prices)


def _exit_price(typed: object, direction: int, ticket: ProtectTicket, plan: ProtectPlan) -> Decimal:
    """Price an exit. A bare distance counts from the entry, in `direction` unless it has a sign."""
    distance = parse_distance(typed)
    if distance and not distance.base:
        typed = str(distance._replace(base=ENTRY, sign=distance.sign or direction))
    price = resolve_price(typed, _exit_side(plan.held), plan.facts, ticket.is_forced)
    assert price is not None
    return price


def _trail_start(distance: Distance, plan: ProtectPlan) -> Decimal:
    """Return where a trail would put the stop now. Refuse a trail that could not run."""
    instrument = plan.facts.instrument
    if distance.points(instrument) % (instrument.tick_size or 1):
        raise safety.refuse(
            f"the trail of {distance} is not a whole number of ticks of {instrument.tick_size}"
        )
    if _is_crossed(plan.facts.quote):
        raise safety.refuse(f"--trail cannot start: the bid of {plan.name.symbol} is above its ask")
    price = trailing_price(plan.facts.quote, plan.held)
    if price is None:
        market = _market(plan)
        lack = f"the {market.name} is not fresh{market.note}" if market else "there are none"
        raise safety.refuse(
            f"--trail needs live quotes for {plan.name.symbol}, and {lack}. "
            "The data_profile setting takes them from another server."
        )
    return behind(price, distance, plan.held, instrument)


# The requests


def _stopped_at(plan: ProtectPlan, price: Decimal | None) -> Decimal:
    stops = plan.exposure.stops
    return total(stop for stop in stops if plan.describe(_source(stop)).stop_price == price)


def _add_stop(plan: ProtectPlan, stop: Order, quantity: Decimal) -> None:
    """Place a stop beside the others, for no more than has none."""
    quantity = min(quantity, plan.exposure.uncovered)
    if quantity > 0:
        plan.covers.new.append((replace(stop, quantity=quantity),))


class _Fitter:
    """Fills a plan with the requests that give the whole position its stop and one target.

    With `moves_stops`, every stop goes to the price of `stop`. Otherwise each keeps its own.
    """

    def __init__(
        self,
        plan: ProtectPlan,
        stop: Order,
        target: Order | None,
        abilities: Abilities,
        *,
        moves_stops: bool,
    ) -> None:
        self._plan = plan
        self._stop = stop
        self._target = target
        self._abilities = abilities
        self._moves_stops = moves_stops

    def fit(self) -> None:
        size = abs(self._plan.held)
        groups = in_pairs(self._plan.exposure.exits)
        pairs = [group for group in groups if _kinds(group) == {Kind.STOP, Kind.LIMIT}]
        stops = [group for group in groups if _kinds(group) == {Kind.STOP}]
        targets = [group for group in groups if _kinds(group) == {Kind.LIMIT}]
        if self._target is None:
            self._share_out(size, pairs + stops, (self._stop,))
        elif self._abilities.can_link:
            unpaired = max(size - sum(map(_size_of, pairs)), ZERO)
            paired_anew = (
                ZERO if self._moves_stops else self._pair_up(stops, self._target, unpaired)
            )
            self._share_out(size - paired_anew, pairs, (self._target, self._stop))
            self._retire(stops + targets, needed=unpaired)
        else:
            self._share_out(size, pairs + stops, (self._stop,))
            unpaired = max(size - sum(map(_size_of, pairs)), ZERO)
            self._share_out(unpaired, targets, (self._target,))
        if self._moves_stops:
            self._plan.widenings = self._widenings()

    def _pair_up(self, stops: list[Group], target: Order, room: Decimal) -> Decimal:
        """Place a pair with the prices of each lone stop. Return how much of `room` they take."""
        taken = ZERO
        for group in stops:
            size = min(_size_of(group), room - taken)
            if size:
                stop = _anew(self._plan.describe(_source(group[0])))
                terms = {"quantity": size, "time_in_force": target.time_in_force}
                self._plan.covers.new.append((replace(target, **terms), replace(stop, **terms)))
            taken += size
        return taken

    def _share_out(self, room: Decimal, groups: list[Group], legs: tuple[Order, ...]) -> None:
        """Share a quantity among groups. What is over enlarges one like `legs`, or is placed."""
        sizes = []
        for group in groups:
            sizes.append(min(_size_of(group), room))
            room -= sizes[-1]
        kinds = {proposed(leg).kind for leg in legs}
        for group, size in zip(groups, sizes, strict=True):
            if self._abilities.can_modify and _kinds(group) == kinds:
                size += room
                room = ZERO
            self._refit(group, size)
        if room:
            self._plan.covers.new.append(tuple(replace(leg, quantity=room) for leg in legs))

    def _refit(self, group: Group, size: Decimal) -> None:
        plan = self._plan
        if not size:
            self._retire([group], needed=ZERO)
            return
        # The stop goes first, so that a pair's target is never for more than its stop.
        legs = sorted(group, key=lambda leg: leg.kind is not Kind.STOP)
        changes = [_change(plan, _source(leg), self._refitted(leg, size)) for leg in legs]
        if not any(change.asked for change in changes):
            return
        if not self._abilities.can_modify:
            plan.covers.new.append(tuple(_anew(change.after) for change in reversed(changes)))
            self._retire([group], needed=size)
            return
        for change in changes:
            if left_of(change.after) < left_of(change.before):
                plan.cuts.changes.append(change)
            elif change.asked:
                plan.covers.changes.append(change)

    def _refitted(self, leg: WorkingOrder, size: Decimal) -> Order:
        order = self._plan.describe(_source(leg))
        wanted = self._stop if leg.kind is Kind.STOP else self._target
        if wanted is None:  # a target that was not asked about only shrinks with its stop
            return replace(order, quantity=order.filled + min(leg.left, size))
        if self._moves_stops or leg.kind is not Kind.STOP:
            order = _moved(order, _price(wanted))
        return replace(order, quantity=order.filled + size)

    def _retire(self, groups: list[Group], needed: Decimal) -> None:
        """Cancel groups. Stops for the `needed` quantity stay until their successors work."""
        for group in groups:
            orders = map(_source, group)
            if needed > 0 and Kind.STOP in _kinds(group):
                self._plan.superseded.cancels += orders
                needed -= _size_of(group)
            else:
                self._plan.cuts.cancels += orders

    def _widenings(self) -> list[Change]:
        plan = self._plan
        price = _price(self._stop)
        changes = []
        for stop in map(_source, plan.exposure.stops):
            before = plan.describe(stop)
            if (price - _price(before)) * plan.held < 0:
                changes.append(_change(plan, stop, _moved(before, price)))
        return changes


def _source(order: WorkingOrder) -> OrderState:
    assert order.source is not None  # only a proposed order has none
    return order.source


def _kinds(group: Group) -> set[Kind]:
    return {order.kind for order in group}


def _size_of(group: Group) -> Decimal:
    """Return what a group is for. In a pair the stop counts, since it is what protects."""
    stops = [order for order in group if order.kind is Kind.STOP]
    return total(stops or group)


def _price(order: Order) -> Decimal:
    price = price_of(order)
    if price is None:
        raise safety.refuse(f"the server does not give the price of order {order.id}")
    return price


def _moved(order: Order, price: Decimal) -> Order:
    """Return the order at another price. A stop-limit keeps the gap to its limit."""
    move = price - _price(order)
    if order.stop_price is None:
        return replace(order, limit_price=price)
    limit = None if order.limit_price is None else plain(order.limit_price + move)
    return replace(order, stop_price=price, limit_price=limit)


def _change(plan: ProtectPlan, order: OrderState, after: Order) -> Change:
    before = plan.describe(order)
    terms = {name: getattr(after, name) for name in _TERMS}
    asked = {name: value for name, value in terms.items() if value != getattr(before, name)}
    return Change(order, plan.facts.instrument, before, asked, ())


def _anew(order: Order) -> Order:
    """Return a new order with the terms of what is left of this one."""
    return Order(
        account=order.account,
        symbol=order.symbol,
        side=order.side,
        type=order.type,
        quantity=left_of(order),
        limit_price=order.limit_price,
        stop_price=order.stop_price,
        time_in_force="gtc" if order.time_in_force in ("gtc", "gtd") else "day",
    )


# Checks and warnings


def _check_exits_are_steady(exposure: Exposure) -> None:
    """Refuse to count on an exit that may be about to fill, go or change."""
    for exit in exposure.exits:
        order = _source(exit)
        if exit.kind is Kind.MARKET:
            raise safety.refuse(f"order {order.id} is closing the position")
        if not exit.is_confirmed or order.status.startswith("pending_cancel"):
            raise safety.refuse(f"order {order.id} still waits for an answer. See `dtc orders`.")


def _market(plan: ProtectPlan) -> QuotedPrice | None:
    return market_for(plan.facts.quote, _exit_side(plan.held))


def _references(plan: ProtectPlan) -> list[Decimal]:
    """Return a price that an exit should not be far from, if one is known."""
    if market := _market(plan):
        return [market.price]
    return [] if plan.facts.entry is None else [plan.facts.entry]


def _newly_priced(plan: ProtectPlan) -> Sequence[Order]:
    """Return the orders that are placed or moved."""
    changes = [change for stage in plan.stages for change in stage.changes]
    moved = [change.after for change in changes if change.after.prices != change.before.prices]
    return [*moved, *(order for legs in plan.covers.new for order in legs)]


def _check_for_slips(plan: ProtectPlan) -> None:
    instrument = plan.facts.instrument
    market = _market(plan)
    for order in _newly_priced(plan):
        name = "stop-loss" if proposed(order).kind is Kind.STOP else "target"
        safety.check_not_a_distance(order, _references(plan), instrument)
        for price in order.prices:
            safety.check_magnitude(name, price, _references(plan), instrument)
        if market and _fills_at_once(order, market):
            raise safety.refuse(
                f"the {name} {instrument.format(_price(order))} would fill at once: the "
                f"{market.name} is {instrument.format(market.price)}{market.note}. "
                f"{safety.FORCE_HINT}"
            )
        if not market and _is_past_a_losing_entry(order, plan.facts):
            raise safety.refuse(
                f"the {name} {instrument.format(_price(order))} would fill at once: the server "
                f"shows the position at a loss. {safety.FORCE_HINT}"
            )


def _is_past_a_losing_entry(order: Order, facts: Facts) -> bool:
    """Tell whether a stop is at break-even or better, though the market is on the losing side."""
    if order.stop_price is None or facts.entry is None or not facts.open_profit:
        return False
    return facts.open_profit < 0 and safety.is_triggered(order, facts.entry)


def _fills_at_once(order: Order, market: QuotedPrice) -> bool:
    if order.stop_price is not None:
        return safety.is_triggered(order, market.price)
    return (_price(order) - market.price) * proposed(order).direction >= 0


def _warnings(plan: ProtectPlan, ticket: ProtectTicket) -> list[str]:
    warnings = []
    if plan.superseded:
        warnings.append(_COVERED_TWICE)
    if _leaves_a_lone_target(plan) and not ticket.quantity:
        warnings.append(_NOT_LINKED)
    for entry in _partly_filled_entries(plan.exposure):
        warnings.append(
            f"entry {entry.id} has only partly filled. If more of it fills, its own exits may not "
            "fit the position: then protect it again"
        )
    if _newly_priced(plan):
        market = _market(plan)
        if market is None:
            warnings.append("there is no quote, so the exits were not checked against the market")
        elif not market.is_fresh:
            warnings.append(
                f"the exits were checked against a {market.name} that is not fresh{market.note}"
            )
    return warnings


def _leaves_a_lone_target(plan: ProtectPlan) -> bool:
    cancelled = [order for stage in plan.stages for order in stage.cancels]
    staying = plan.exposure.without(cancelled).targets
    is_placed = any(legs[-1].type == "limit" for legs in plan.covers.new)
    return is_placed or any(target.pair is None for target in staying)


def _partly_filled_entries(exposure: Exposure) -> list[OrderState]:
    entries = dict.fromkeys(order.entry for order in exposure.orders)
    return [entry for entry in entries if entry and entry.filled and exposure.find(entry)]
