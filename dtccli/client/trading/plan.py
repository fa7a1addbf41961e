"""From what was typed and what is known, to an order, a change or a refusal. No I/O."""

from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from typing import NamedTuple

from msgspec.structs import replace

from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.state import AccountState
from dtccli.client.account.wire import PRICE_FIELDS
from dtccli.client.symbols import Name
from dtccli.config.settings import EVERY_SYMBOL, Settings
from dtccli.errors import OrderNotSent
from dtccli.model import safety
from dtccli.model.distances import ENTRY, TOUCH_PRICES, Distance, base_of, parse_distance
from dtccli.model.instrument import Instrument
from dtccli.model.market import Quote
from dtccli.model.orderids import leg_id, new_order_id
from dtccli.model.orders import Order
from dtccli.model.prices import decimal_of, plain
from dtccli.model.ticket import Amendment, OrderPlan, Ticket, market_price


class Change(NamedTuple):
    """A checked change to one order."""

    order: OrderState
    instrument: Instrument
    before: Order
    asked: dict[str, Decimal]
    warnings: tuple[str, ...]

    @property
    def after(self) -> Order:
        return replace(self.before, **self.asked)


class Facts(NamedTuple):
    account: str
    instrument: Instrument
    quote: Quote | None
    entry: Decimal | None = None
    """The average price of the position, if a price is measured from it."""
    has_brackets: bool = True


def needs_quote(ticket: Ticket) -> bool:
    """Whether a quote could change what is sent, or stop it."""
    if ticket.bases - {ENTRY} or (ticket.is_bracket and ticket.type == "market"):
        return True
    is_checked = ticket.type != "market" or ticket.quantity >= safety.PRICE_SIZED
    return is_checked and not ticket.options.get("force")


def plan_order(ticket: Ticket, facts: Facts, settings: Settings) -> OrderPlan:
    instrument, quote = facts.instrument, facts.quote
    market, force = market_price(quote, ticket.side), ticket.options.get("force")
    is_pair = ticket.options.get("target") is not None
    is_unpriced = ticket.has_distant_exits and (
        market is None or instrument.delayed or safety.is_old(quote)
    )
    fills_first = (
        ticket.is_bracket
        and ticket.type == "market"
        and (is_unpriced or not (is_pair and facts.has_brackets))
    )
    draft = OrderPlan(ticket, instrument, _orders(ticket, facts), quote, fills_first=fills_first)
    entry_prices = draft.orders[0].prices or ([] if market is None else [market])
    active = draft.orders[:1] if ticket.is_bracket else draft.orders
    # With no price to go by, distances are at least checked against the tick.
    exits = priced_exits(draft, entry_prices[0] if entry_prices else Decimal(0))
    exits = [each for each in exits if entry_prices or not _is_distant(ticket, each)]
    orders = (*active, *exits)
    for exit in exits:
        safety.check_exit(exit, instrument, entry_prices)
    pair = exits if ticket.is_bracket else active
    if len(pair) > 1:
        safety.check_pair(pair[0], pair[1], instrument)
    if not force:
        safety.check_not_swapped(orders[0], instrument, quote)
        safety.check_not_a_price(ticket.quantity, [market] if market else [], instrument)
        for order in active:
            safety.check_band(order, instrument, quote, settings.price_band)
            if order.type == "stop":
                safety.check_magnitude(
                    "stop", order.prices[0], [market] if market else [], instrument
                )
        for exit in exits:
            safety.check_exit_against_market(orders[0], exit, instrument, quote)
            label = "target" if exit.type == "limit" else "stop-loss"
            safety.check_magnitude(label, exit.prices[0], entry_prices, instrument)
        if len(pair) > 1:
            low, high = sorted(order.prices[0] for order in pair)
            safety.check_magnitude("price", low, [high], instrument, times=4)
    warnings = [each for order in active for each in safety.warnings_for(order, quote)]
    for base in ticket.bases - {ENTRY}:
        warnings += safety.touch_warnings(base, quote, settings.server)
    if settings.max_position and position_limit(settings, Name(ticket.symbol)) is None:
        warnings.append(f"max_position has no entry for {ticket.symbol}, so it is not limited")
    if exits and not entry_prices:
        warnings.append("there is no quote, so the exits were not checked against the market")
    if settings.missing_config:
        warnings.append(
            f"DTC_CONFIG names {settings.missing_config}, which does not exist, "
            "so no profile's limits apply"
        )
    if force and quote is None:
        warnings = [each for each in warnings if "price band" not in each]
    orders = draft.orders if fills_first else orders
    return replace(draft, orders=orders, warnings=tuple(dict.fromkeys(warnings)))


def _is_distant(ticket: Ticket, exit: Order) -> Distance | None:
    return parse_distance(ticket.options.get("target" if exit.type == "limit" else "stop_loss"))


def priced_exits(plan: OrderPlan, entry_price: Decimal) -> list[Order]:
    """Those given as distances are measured from this price, taken to the nearest tick."""
    ticket, instrument, exits = plan.ticket, plan.instrument, []
    tick = instrument.tick_size or Decimal(1)
    for exit in plan.orders[1:] if ticket.is_bracket else ():
        if distance := _is_distant(ticket, exit):
            side = (1 if ticket.side == "buy" else -1) * (1 if exit.type == "limit" else -1)
            name = "target" if exit.type == "limit" else "stop-loss"
            if distance.sign == -side:
                raise safety.refuse(
                    f"the {name} must be {'above' if side > 0 else 'below'} "
                    f"the entry, not {distance}"
                )
            if distance.points(instrument) % tick:
                raise safety.refuse(
                    f"the {name} of {distance} is not a whole number of ticks of {tick}"
                )
            price = distance.away_from(round(entry_price / tick) * tick, instrument, side)
            exit = replace(exit, **{f"{exit.type}_price": plain(price)})
        exits.append(exit)
    return exits


def _price(
    typed: object, side: str | None, facts: Facts, own: Decimal | None, *, force: bool
) -> Decimal | None:
    """`own` is the price that is being changed."""
    instrument, distance = facts.instrument, parse_distance(typed)
    if distance is None:
        return safety.price_on_tick(typed, instrument)
    if distance.base == ENTRY:
        if facts.entry is None:
            raise safety.refuse(
                f"there is no position in {instrument.symbol} whose entry price is known"
            )
        # An average lies between ticks. This way, an exit there makes no loss.
        tick, way = (
            instrument.tick_size or Decimal(1),
            ROUND_CEILING if side == "sell" else ROUND_FLOOR,
        )
        own = (facts.entry / tick).to_integral_value(way) * tick
    elif distance.base:
        own = decimal_of(safety.touch_price(distance.base, instrument, facts.quote, force=force))
    if own is None:
        raise safety.refuse(
            f"the order's price is not known, so {typed} cannot be measured from it"
        )
    return safety.price_on_tick(distance.away_from(own, instrument), instrument)


def _orders(ticket: Ticket, facts: Facts) -> tuple[Order, ...]:
    """Exits that are given as distances have no price yet."""
    options, account = ticket.options, facts.account

    def price(name: str) -> Decimal | None:
        if name in ("target", "stop_loss") and parse_distance(options.get(name)):
            return None
        return _price(options.get(name), ticket.side, facts, None, force=bool(options.get("force")))

    def leg(of: Order, suffix: str, kind: str, name: str) -> Order:
        prices = {f"{kind}_price": price(name)}
        return replace(of, client_order_id=leg_id(first_id, suffix), type=kind, **prices)

    first_id = options.get("client_order_id") or new_order_id()
    base = Order(
        client_order_id=first_id,
        account=account or None,
        symbol=ticket.symbol,
        side=ticket.side,
        quantity=ticket.quantity,
        time_in_force=ticket.tif,
        until=ticket.until,
        text=options.get("text") or None,
    )
    if ticket.type == "oco":
        return leg(base, "", "limit", "limit"), leg(base, "-S", "stop", "stop")
    trigger = price("if_touched" if ticket.type == "market_if_touched" else "stop")
    entry = replace(base, type=ticket.type, limit_price=price("limit"), stop_price=trigger)
    if not ticket.is_bracket:
        return (entry,)
    # Exits that expire, are immediate or are all-or-none would leave the position unprotected.
    exit = replace(
        base,
        side="sell" if ticket.side == "buy" else "buy",
        time_in_force="gtc" if ticket.tif in ("gtc", "gtd") else "day",
        until=None,
        parent_order_id=first_id,
    )
    target = [leg(exit, "-T", "limit", "target")] if options.get("target") is not None else []
    return entry, *target, leg(exit, "-S", "stop", "stop_loss")


def plan_change(
    amendment: Amendment,
    order: OrderState,
    state: AccountState,
    facts: Facts,
    settings: Settings,
) -> Change:
    instrument, quote = facts.instrument, facts.quote
    before, asked, warnings = order.as_order(instrument), dict[str, Decimal](), list[str]()
    fields, force = PRICE_FIELDS.get(before.type, {}), bool(amendment.options.get("force"))
    for name, price in amendment.prices.items():
        if name == "price" and len(fields) > 1:
            raise safety.refuse(f"order {order.id} has a stop and a limit. Say which to move.")
        name = next(iter(fields), name) if name == "price" else name
        if name not in fields:
            words = f"order {order.id} is a {before.type} order, with no {name.replace('_', ' ')}"
            raise safety.refuse(words)
        if base_of(price) in TOUCH_PRICES:
            warnings += safety.touch_warnings(base_of(price), quote, settings.server)
        new = _price(price, before.side, facts, getattr(before, name), force=force)
        asked[name] = new or Decimal(0)
    priced = list(asked)
    if amendment.quantity is not None:
        asked["quantity"] = amendment.quantity
        if amendment.quantity <= before.filled:
            raise safety.refuse(
                f"the quantity is the new total, and {before.filled} has filled already"
            )
    after = replace(before, **asked)
    market, parent = market_price(quote, before.side), state.parent_of(order)
    references = before.prices[:1] if market is None else [market] * order.is_stop
    if amendment.prices and before.status == "pending_child":  # it meets no market yet
        references = parent.as_order(instrument).prices if parent else []
        safety.check_exit(after, instrument, references)
    elif amendment.prices and not (force and quote is None):
        if not force:
            safety.check_band(after, instrument, quote, settings.price_band)
        warnings += safety.warnings_for(after, quote)
    if amendment.quantity is not None and not force:
        safety.check_not_a_price(amendment.quantity, before.prices, instrument)
    for name in () if force or not references else priced:
        safety.check_magnitude(name.split("_")[0], asked[name], references, instrument)
    for exit in (
        each for each in state.tied_to(order) if priced and state.parent_of(each) is order
    ):
        try:
            safety.check_exit(exit.as_order(instrument), instrument, after.prices[:1])
        except OrderNotSent:
            warnings.append(f"exit {exit.id} will be on the wrong side, unless the server moves it")
    if parent and float(amendment.quantity or 0) > parent.wire.OrderQuantity:
        warnings.append("the exit is larger than its entry, so it could open a position")
    if before.type == "stop_limit" and amendment.prices:
        warnings.append("Sierra Chart moves a stop-limit's limit with its stop, keeping the gap")
    return Change(order, instrument, before, asked, tuple(warnings))


def choose_account(names: Sequence[str]) -> str:
    if len(names) > 1:
        raise safety.refuse(f"choose an account with --account: {', '.join(names)}")
    return names[0] if names else ""


def check_nothing_is_meant(typed: Name, held: Sequence[Name], what: str, *, is_real: bool) -> str:
    """Nothing has the name that was typed. A slip must not pass for that; the truth is returned."""
    words = f"there is no {what} in {typed}"
    words += f", but there is in {', '.join(map(str, dict.fromkeys(held)))}" * bool(held)
    if any(map(typed.resembles, held)) or (held and not is_real):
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
