"""From what was typed and what is known, to an order, a change or a refusal. No I/O.

A price that is old or delayed can still show up a slip, so the checks that --force lifts use it,
with a warning. It never prices an exit, and never decides a refusal that --force cannot lift.
"""

from collections.abc import Iterable, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from typing import NamedTuple

from msgspec.structs import replace

from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.state import AccountState
from dtccli.client.account.wire import PRICE_FIELDS
from dtccli.client.symbols import Name
from dtccli.config.settings import EVERY_SYMBOL, Settings
from dtccli.model import safety
from dtccli.model.distances import ENTRY, Distance, base_of, parse_distance
from dtccli.model.instrument import Instrument
from dtccli.model.orderids import leg_id, new_order_id, part_id
from dtccli.model.orderquote import OrderQuote, QuotedPrice, market_for
from dtccli.model.orders import Order, price_of
from dtccli.model.prices import plain
from dtccli.model.targets import shares_of
from dtccli.model.ticket import Amendment, OrderPlan, Ticket

_WIDEST_PAIR = 4
"""Each order of a pair may be twice or half the market, so one may be four times the other."""
_GUARD_WARNING = (
    "DTC has no bracket with a stop-loss alone, so dtc places the stop as the entry fills. When "
    "dtc stops waiting, it cancels the rest. If dtc is killed, the entry keeps working, and what "
    "fills then has no stop."
)
_STANDING_WARNINGS = (_GUARD_WARNING, "there is no quote,", "max_position has", "DTC_CONFIG names")
"""How the warnings begin that every order of a kind brings."""


class Change(NamedTuple):
    """A checked change to one order."""

    order: OrderState
    instrument: Instrument
    before: Order
    asked: dict[str, Decimal]
    warnings: tuple[str, ...]
    market: Decimal | None = None
    """Where the order would trade, if it is being moved and there is a quote."""

    @property
    def after(self) -> Order:
        return replace(self.before, **self.asked)


class Facts(NamedTuple):
    account: str
    instrument: Instrument
    quote: OrderQuote | None
    entry: Decimal | None = None
    """The average price of the position, if a price is measured from it."""
    has_brackets: bool = True
    open_profit: Decimal | None = None
    """The position's, by the server. With no quote, it is the only sign of where the market is."""


# A new order


def needs_quote(ticket: Ticket) -> bool:
    """Say whether a quote could change what is sent, or stop it."""
    if ticket.bases - {ENTRY} or ticket.is_market_bracket:
        return True
    if ticket.is_forced:
        return False
    return ticket.type != "market" or ticket.quantity >= safety.PRICE_SIZED


def plan_order(ticket: Ticket, facts: Facts, settings: Settings) -> OrderPlan:
    """Price a ticket's orders and check them. Raise `OrderNotSent` if one breaks a rule."""
    fills_first = _fills_first(ticket, facts)
    if ticket.targets:
        return _plan_in_parts(ticket, facts, settings, fills_first=fills_first)
    return _plan_one(ticket, facts, settings, fills_first=fills_first)


def _plan_in_parts(
    ticket: Ticket, facts: Facts, settings: Settings, *, fills_first: bool
) -> OrderPlan:
    """Plan a bracket for each target. Each is checked with the whole quantity, and then cut."""
    first_id = ticket.options.get("client_order_id") or new_order_id()
    brackets = []
    for number, target in enumerate(ticket.targets, 1):
        own_ticket = ticket.part(target, part_id(first_id, number))
        brackets.append(_plan_one(own_ticket, facts, settings, fills_first=fills_first))

    shares, remainder = shares_of(ticket.quantity, ticket.targets)
    if remainder:
        sharing = [at for at, target in enumerate(ticket.targets) if target.quantity is None]
        nearest = _nearest_target([brackets[at] for at in sharing])
        shares[sharing[nearest]] += remainder
    parts = tuple(map(_resized, brackets, shares))
    return replace(
        parts[0],
        ticket=ticket,
        orders=tuple(order for part in parts for order in part.orders),
        warnings=_once_each([warning for part in parts for warning in part.warnings]),
        parts=parts,
    )


def _nearest_target(brackets: Sequence[OrderPlan]) -> int:
    """Return the place in the list of the bracket whose target is nearest to the entry."""
    first = brackets[0]
    are_distances = {bool(each.ticket.distance_of(each.exits[0])) for each in brackets}
    if first.entry_price is None and len(are_distances) > 1:
        raise safety.refuse(
            "without a quote, it is not known which target is the nearest. "
            "Give each its quantity, as in 2@8t."
        )
    entry_price = first.entry_price or Decimal(0)
    prices = [priced_exits(each, entry_price)[0].prices[0] for each in brackets]
    return prices.index(min(prices) if first.ticket.side == "buy" else max(prices))


def _resized(plan: OrderPlan, quantity: Decimal) -> OrderPlan:
    orders = tuple(replace(order, quantity=plain(quantity)) for order in plan.orders)
    return replace(plan, ticket=replace(plan.ticket, quantity=quantity), orders=orders)


def _plan_one(ticket: Ticket, facts: Facts, settings: Settings, *, fills_first: bool) -> OrderPlan:
    orders = _draft_orders(ticket, facts)
    draft = OrderPlan(ticket, facts.instrument, orders, facts.quote, fills_first=fills_first)
    if not ticket.is_forced:
        _check_for_bare_distances(draft)
    _check_sides(draft)
    if not ticket.is_forced:
        _check_for_slips(draft, settings)
    warnings = _quote_warnings(draft) + _settings_warnings(ticket, settings)
    if ticket.is_guarded:
        warnings.append(_GUARD_WARNING)
    return replace(draft, orders=_final_orders(draft), warnings=_once_each(warnings))


def _fills_first(ticket: Ticket, facts: Facts) -> bool:
    """Say whether the exits must wait for the entry's fill, instead of going with the entry."""
    if not ticket.is_market_bracket:
        return ticket.is_guarded
    if not (ticket.has_target and facts.has_brackets):
        return True
    if not ticket.has_distant_exits:
        return False
    market = market_for(facts.quote, ticket.side)
    if facts.quote is None or market is None:
        return True
    # A fast replay has moved on by the time that the order arrives.
    return facts.quote.is_replayed or not market.is_fresh


def _draft_orders(ticket: Ticket, facts: Facts) -> tuple[Order, ...]:
    """Build the ticket's orders. Exits that are given as distances have no price yet."""

    def price(option: str) -> Decimal | None:
        return resolve_price(ticket.options.get(option), ticket.side, facts, ticket.is_forced)

    first_id = ticket.options.get("client_order_id") or new_order_id()
    first = Order(
        client_order_id=first_id,
        account=facts.account or None,
        symbol=ticket.symbol,
        side=ticket.side,
        quantity=ticket.quantity,
        time_in_force=ticket.tif,
        until=ticket.until,
        text=ticket.options.get("text") or None,
    )
    if ticket.type == "oco":
        limit = replace(first, type="limit", limit_price=price("limit"))
        stop = replace(first, type="stop", stop_price=price("stop"))
        return limit, replace(stop, client_order_id=leg_id(first_id, "-S"))
    trigger = price("if_touched" if ticket.type == "market_if_touched" else "stop")
    entry = replace(first, type=ticket.type, limit_price=price("limit"), stop_price=trigger)
    if not ticket.is_bracket:
        return (entry,)
    return entry, *_draft_exits(ticket, first, facts.instrument)


def _draft_exits(ticket: Ticket, entry: Order, instrument: Instrument) -> list[Order]:
    def price(option: str) -> Decimal | None:
        typed = ticket.options.get(option)
        return None if parse_distance(typed) else safety.price_on_tick(typed, instrument)

    # Exits that expire, are immediate or are all-or-none would leave the position unprotected.
    exit = replace(
        entry,
        side="sell" if ticket.side == "buy" else "buy",
        time_in_force="gtc" if ticket.tif in ("gtc", "gtd") else "day",
        until=None,
        parent_order_id=entry.client_order_id,
    )
    exits = []
    if ticket.has_target:
        target_id = leg_id(entry.id, "-T")
        exits.append(
            replace(exit, client_order_id=target_id, type="limit", limit_price=price("target"))
        )
    stop_id = leg_id(entry.id, "-S")
    exits.append(replace(exit, client_order_id=stop_id, type="stop", stop_price=price("stop_loss")))
    return exits


def priced_exits(plan: OrderPlan, entry_price: Decimal) -> list[Order]:
    """Return the plan's exits, with distances measured from the tick nearest `entry_price`."""
    exits = []
    for exit in plan.exits:
        distance = plan.ticket.distance_of(exit)
        if distance is None:
            exits.append(exit)
            continue
        price = _exit_price(exit, distance, entry_price, plan.instrument)
        if exit.type == "limit":
            exits.append(replace(exit, limit_price=price))
        else:
            exits.append(replace(exit, stop_price=price))
    return exits


def _exit_price(
    exit: Order, distance: Distance, entry_price: Decimal, instrument: Instrument
) -> Decimal:
    name = safety.exit_name(exit)
    tick = instrument.tick_size or Decimal(1)
    winning = 1 if exit.side == "sell" else -1
    direction = winning if exit.type == "limit" else -winning
    if distance.sign == -direction:
        where = safety.above_or_below(direction)
        raise safety.refuse(f"the {name} must be {where} the entry, not {distance}")
    if distance.points(instrument) % tick:
        raise safety.refuse(f"the {name} of {distance} is not a whole number of ticks of {tick}")
    nearest_tick = round(entry_price / tick) * tick
    return plain(distance.away_from(nearest_tick, instrument, direction))


def _final_orders(draft: OrderPlan) -> tuple[Order, ...]:
    if draft.fills_first or not draft.ticket.has_distant_exits:
        return draft.orders
    assert draft.entry_price is not None  # or else the entry would fill first
    return draft.orders[0], *priced_exits(draft, draft.entry_price)


def _typed_exits(draft: OrderPlan) -> list[Order]:
    """Return the exits that were given as prices."""
    return [exit for exit in draft.exits if exit.prices]


def _checkable_exits(draft: OrderPlan, entry_price: Decimal | None) -> list[Order]:
    """Return the exits whose prices are known, if the entry is at this price or is not known."""
    if entry_price is not None:
        return priced_exits(draft, entry_price)
    priced_exits(draft, Decimal(0))  # a distance that is off the tick is refused all the same
    return _typed_exits(draft)


def _entry_prices(draft: OrderPlan) -> list[Decimal]:
    """Return the entry's own prices or, for a market order, the market's."""
    return draft.orders[0].prices or _price_list(draft.market)


def _check_for_bare_distances(draft: OrderPlan) -> None:
    """Refuse `--stop-loss 8` before the other checks can, since they would not suggest 8t."""
    exits = sorted(_typed_exits(draft), key=lambda exit: exit.prices)
    for exit in exits:
        safety.check_not_a_distance(exit, _entry_prices(draft), draft.instrument)
    if len(exits) == 2 and not _entry_prices(draft):
        lower, higher = exits
        safety.check_not_a_distance(lower, higher.prices, draft.instrument, _WIDEST_PAIR)


def _check_sides(draft: OrderPlan) -> None:
    """Refuse exits, or an OCO pair, whose prices are surely on the wrong sides."""
    if draft.stale_entry:
        exits = _checkable_exits(draft, None)
    else:
        exits = _checkable_exits(draft, draft.entry_price)
        for exit in exits:
            safety.check_exit(exit, draft.instrument, _entry_prices(draft))
    pair = exits or draft.active_orders
    if len(pair) == 2:
        safety.check_pair(pair[0], pair[1], draft.instrument)


def _check_for_slips(draft: OrderPlan, settings: Settings) -> None:
    instrument = draft.instrument
    market = draft.market
    entry = draft.orders[0]
    safety.check_not_swapped(entry, instrument, market)
    safety.check_not_a_price(draft.ticket.quantity, _price_list(market), instrument)
    for order in draft.active_orders:
        if market:
            safety.check_band(order, instrument, market, settings.price_band)
        if order.type == "stop":
            safety.check_magnitude("stop", order.prices[0], _price_list(market), instrument)
    exits = _checkable_exits(draft, draft.entry_price)
    for exit in exits:
        if market:
            safety.check_exit_against_market(entry, exit, instrument, market)
        name = safety.exit_name(exit)
        safety.check_magnitude(name, exit.prices[0], _entry_prices(draft), instrument)
    pair = exits or draft.active_orders
    if len(pair) == 2:
        low, high = sorted(order.prices[0] for order in pair)
        safety.check_magnitude("price", low, [high], instrument, _WIDEST_PAIR)


def _quote_warnings(draft: OrderPlan) -> list[str]:
    instrument = draft.instrument
    warnings = _touch_warnings(draft.ticket.bases, draft.quote, instrument)
    for order in draft.active_orders:
        warnings += _market_warnings(order, draft.market, instrument, draft.ticket.is_forced)
    if _typed_exits(draft):
        if draft.stale_entry:
            warnings.append(_not_fresh(draft.stale_entry, instrument))
        elif draft.entry_price is None:
            warnings.append("there is no quote, so the exits were not checked against the market")
    return warnings


def _settings_warnings(ticket: Ticket, settings: Settings) -> list[str]:
    warnings = []
    if settings.max_position and position_limit(settings, Name(ticket.symbol)) is None:
        warnings.append(f"max_position has no entry for {ticket.symbol}, so it is not limited")
    if settings.missing_config:
        warnings.append(
            f"DTC_CONFIG names {settings.missing_config}, which does not exist, "
            "so no profile's limits apply"
        )
    return warnings


# A change to an order


def plan_change(
    amendment: Amendment,
    order: OrderState,
    state: AccountState,
    facts: Facts,
    settings: Settings,
) -> Change:
    """Price a change to an order and check it. Raise `OrderNotSent` if it breaks a rule."""
    instrument = facts.instrument
    before = order.as_order(instrument)
    is_waiting_exit = before.status == "pending_child"
    parent = state.parent_of(order)
    entry_prices = []
    if is_waiting_exit and parent:
        entry = parent.as_order(instrument)
        entry_prices = entry.prices
        facts = facts._replace(entry=price_of(entry))

    asked = _new_prices(amendment, before, facts)
    if amendment.quantity is not None:
        _check_new_quantity(amendment.quantity, before, instrument, amendment.is_forced)
        asked["quantity"] = amendment.quantity
    change = Change(order, instrument, before, asked, ())
    if not amendment.prices:
        return change

    warnings = _touch_warnings(map(base_of, amendment.prices.values()), facts.quote, instrument)
    if is_waiting_exit:  # it meets no market yet
        safety.check_exit(change.after, instrument, entry_prices)
        if not amendment.is_forced:
            _check_new_magnitudes(change, entry_prices)
    else:
        market = market_for(facts.quote, before.side)
        if not amendment.is_forced:
            _check_move_for_slips(change, market, settings)
        warnings += _market_warnings(change.after, market, instrument, amendment.is_forced)
        change = change._replace(market=market.price if market else None)
    warnings += _side_effects_of_move(change, state)
    return change._replace(warnings=_once_each(warnings))


def _new_prices(amendment: Amendment, before: Order, facts: Facts) -> dict[str, Decimal]:
    prices = {}
    for name, typed in amendment.prices.items():
        field = _price_field(name, before)
        own = getattr(before, field)
        price = resolve_price(typed, before.side, facts, amendment.is_forced, own)
        assert price is not None
        prices[field] = price
    return prices


def _price_field(name: str, order: Order) -> str:
    """Return the order's field that `name` means. `price` means whichever price it has."""
    fields = list(PRICE_FIELDS.get(order.type, {}))
    if name == "price" and len(fields) > 1:
        raise safety.refuse(f"order {order.id} has a stop and a limit. Say which to move.")
    if name == "price" and fields:
        return fields[0]
    if name not in fields:
        missing = name.replace("_", " ")
        raise safety.refuse(f"order {order.id} is a {order.type} order, with no {missing}")
    return name


def _check_new_quantity(
    quantity: Decimal, before: Order, instrument: Instrument, is_forced: bool
) -> None:
    if quantity <= before.filled:
        raise safety.refuse(
            f"the quantity is the new total, and {before.filled} has filled already"
        )
    if not is_forced:
        safety.check_not_a_price(quantity, before.prices, instrument)


def _check_move_for_slips(change: Change, market: QuotedPrice | None, settings: Settings) -> None:
    if market is None:
        _check_new_magnitudes(change, change.before.prices[:1])
        return
    safety.check_band(change.after, change.instrument, market, settings.price_band)
    if change.before.type in ("stop", "stop_limit"):
        _check_new_magnitudes(change, [market.price])


def _check_new_magnitudes(change: Change, references: list[Decimal]) -> None:
    if not references:
        return
    for field, price in change.asked.items():
        if field != "quantity":
            name = field.removesuffix("_price")
            safety.check_magnitude(name, price, references, change.instrument)


def _side_effects_of_move(change: Change, state: AccountState) -> list[str]:
    instrument = change.instrument
    warnings = []
    for tied in state.tied_to(change.order):
        if state.parent_of(tied) is not change.order:
            continue
        exit = tied.as_order(instrument)
        if any(safety.wrong_side(exit, instrument, price) for price in change.after.prices):
            warnings.append(f"exit {tied.id} will be on the wrong side, unless the server moves it")
    if change.before.type == "stop_limit":
        warnings.append("Sierra Chart moves a stop-limit's limit with its stop, keeping the gap")
    return warnings


# Prices and warnings, for both


def resolve_price(
    typed: object, side: str | None, facts: Facts, is_forced: bool, own: Decimal | None = None
) -> Decimal | None:
    """Turn a typed price or distance into a price. `own` is the price that is being changed."""
    instrument = facts.instrument
    distance = parse_distance(typed)
    if distance is None:
        return safety.price_on_tick(typed, instrument)
    if distance.base == ENTRY:
        start = _break_even(side, facts)
    elif distance.base:
        start = safety.touch_price(distance.base, instrument, facts.quote, force=is_forced).price
    elif own is not None:
        start = own
    else:
        raise safety.refuse(
            f"the order's price is not known, so {typed} cannot be measured from it"
        )
    return safety.price_on_tick(distance.away_from(start, instrument), instrument)


def _break_even(side: str | None, facts: Facts) -> Decimal:
    """Return the position's average, rounded to the tick at which this exit makes no loss."""
    if facts.entry is None:
        raise safety.refuse(
            f"there is no position in {facts.instrument.symbol} whose entry price is known"
        )
    tick = facts.instrument.tick_size or Decimal(1)
    rounding = ROUND_CEILING if side == "sell" else ROUND_FLOOR
    return (facts.entry / tick).to_integral_value(rounding) * tick


def _touch_warnings(
    bases: Iterable[str], quote: OrderQuote | None, instrument: Instrument
) -> list[str]:
    """Warn of each bid, ask or last that a price was taken from and that is not fresh."""
    if quote is None:
        return []
    touches = [quote.prices[base] for base in sorted(bases) if base in quote.prices]
    return [_not_fresh(touch, instrument) for touch in touches if not touch.is_fresh]


def _market_warnings(
    order: Order, market: QuotedPrice | None, instrument: Instrument, is_forced: bool
) -> list[str]:
    """Warn if the order's prices could not be held against the market, or it may fill at once."""
    if not order.prices:
        return []
    if market is None:
        return [] if is_forced else ["there is no quote, so the price band was not checked"]
    warnings = []
    if not market.is_fresh:
        warnings.append(_not_fresh(market, instrument))
    if order.stop_price is not None and safety.is_triggered(order, market.price):
        warnings.append("the market is already past the trigger, so the order may fill at once")
    return warnings


def _not_fresh(quoted: QuotedPrice, instrument: Instrument) -> str:
    price = instrument.format(quoted.price)
    return f"the {quoted.name} is not fresh{quoted.note}, so the market may not be at {price}"


def _price_list(market: QuotedPrice | None) -> list[Decimal]:
    return [market.price] if market else []


def is_standing_warning(warning: str) -> bool:
    """Say whether a warning is about the set-up, so that the next order would bring it again."""
    return warning.startswith(_STANDING_WARNINGS)


def _once_each(warnings: list[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(warnings))


# Accounts and symbols


def choose_account(names: Sequence[str]) -> str:
    """Return the server's only account. Refuse to guess between several."""
    if len(names) > 1:
        raise safety.refuse(f"choose an account with --account: {', '.join(names)}")
    return names[0] if names else ""


def check_nothing_is_meant(typed: Name, held: Sequence[Name], what: str, *, is_real: bool) -> str:
    """Return the words for a symbol that has nothing, or refuse if it may be a slip."""
    words = f"there is no {what} in {typed}"
    if not held:
        return words
    others = ", ".join(str(name) for name in dict.fromkeys(held))
    words += f", but there is in {others}"
    if not is_real or any(typed.resembles(name) for name in held):
        raise safety.refuse(words)
    return words


def position_limit(settings: Settings, name: Name) -> Decimal | None:
    """Find a symbol's `max_position`. An entry for ES covers ESZ4, in any spelling."""
    limits = settings.max_position
    alike = [
        limit
        for symbol, limit in limits.items()
        if symbol != EVERY_SYMBOL and Name(symbol).resembles(name)
    ]
    return limits.get(name.symbol, min(alike, default=limits.get(EVERY_SYMBOL)))
