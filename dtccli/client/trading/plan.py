"""From what was typed and what is known, to an order, a change or a refusal. No I/O."""

from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from msgspec.structs import replace

from dtccli.client.symbols import Name
from dtccli.client.trading.orderstate import OrderState
from dtccli.client.trading.state import AccountState
from dtccli.client.trading.wire import PRICE_FIELDS
from dtccli.config.settings import Settings
from dtccli.model import safety
from dtccli.model.instrument import Instrument
from dtccli.model.market import Quote
from dtccli.model.orderids import leg_id, new_order_id
from dtccli.model.orders import Order
from dtccli.model.ticket import TOUCH_PRICES, Amendment, Plan, Ticket, market_price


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


def needs_quote(ticket: Ticket) -> bool:
    """Whether a quote could change what is sent, or stop it."""
    if ticket.options.get("limit") in TOUCH_PRICES or (
        ticket.is_bracket and ticket.type == "market"
    ):
        return True
    is_checked = ticket.type != "market" or ticket.quantity >= safety.PRICE_SIZED
    return is_checked and not ticket.options.get("force")


def plan_order(
    ticket: Ticket, account: str, instrument: Instrument, quote: Quote | None, settings: Settings
) -> Plan:
    orders = _orders(ticket, account, instrument, quote)
    active, exits = (orders[:1], orders[1:]) if ticket.is_bracket else (orders, ())
    market, force = market_price(quote, ticket.side), ticket.options.get("force")
    entry_prices = orders[0].prices or ([] if market is None else [market])
    for exit in exits:
        safety.check_exit(exit, instrument, entry_prices)
    if len(orders) > 1:
        safety.check_pair(orders[-2], orders[-1], instrument)
    if not force:
        safety.check_not_swapped(orders[0], instrument, quote)
        safety.check_not_a_price(ticket.quantity, [market] if market else [], instrument)
        for order in active:
            safety.check_band(order, instrument, quote, settings.price_band)
        for stop in (order for order in orders if order.type == "stop" and order not in exits):
            safety.check_magnitude("stop", stop.prices[0], [market] if market else [], instrument)
        for exit, label in zip(exits, ("target", "stop-loss"), strict=False):
            safety.check_exit_against_market(orders[0], exit, instrument, quote)
            safety.check_magnitude(label, exit.prices[0], entry_prices, instrument)
        if len(orders) > 1:
            low, high = sorted(order.prices[0] for order in orders[-2:])
            safety.check_magnitude("price", low, [high], instrument, times=4)
    warnings = [each for order in active for each in safety.warnings_for(order, quote)]
    if ticket.options.get("limit") in TOUCH_PRICES:
        warnings += safety.touch_warnings(str(ticket.options.get("limit")), quote)
    if exits and not entry_prices:
        warnings.append("there is no quote, so the exits were not checked against the market")
    if settings.missing_config:
        warnings.append(
            f"DTC_CONFIG names {settings.missing_config}, which does not exist, "
            "so no profile's limits apply"
        )
    if force and quote is None:
        warnings = [each for each in warnings if "price band" not in each]
    return Plan(ticket, instrument, orders, quote, tuple(dict.fromkeys(warnings)))


def _orders(
    ticket: Ticket, account: str, instrument: Instrument, quote: Quote | None
) -> tuple[Order, ...]:
    options = ticket.options

    def price(name: str) -> Decimal | None:
        typed = options.get(name)
        if isinstance(typed, str) and typed in TOUCH_PRICES:
            typed = safety.touch_price(typed, instrument, quote, force=bool(options.get("force")))
        return safety.price_on_tick(typed, instrument)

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
    return entry, leg(exit, "-T", "limit", "target"), leg(exit, "-S", "stop", "stop_loss")


def plan_change(
    amendment: Amendment,
    order: OrderState,
    state: AccountState,
    instrument: Instrument,
    quote: Quote | None,
    settings: Settings,
) -> Change:
    before, asked, warnings = order.as_order(instrument), dict[str, Decimal](), list[str]()
    fields, force = PRICE_FIELDS.get(before.type, {}), bool(amendment.options.get("force"))
    for name, price in amendment.prices.items():
        if name == "price" and len(fields) > 1:
            raise safety.refuse(f"order {order.id} has a stop and a limit. Say which to move.")
        name = next(iter(fields), name) if name == "price" else name
        if name not in fields:
            words = f"order {order.id} is a {before.type} order, with no {name.replace('_', ' ')}"
            raise safety.refuse(words)
        if isinstance(price, str) and price in TOUCH_PRICES:
            warnings += safety.touch_warnings(price, quote)
            price = safety.touch_price(price, instrument, quote, force=force)
        asked[name] = safety.price_on_tick(price, instrument) or Decimal(0)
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
