"""The checks that an order must pass. Each failure is an `OrderNotSent` that gives the reason."""

from collections.abc import Sequence
from decimal import ROUND_FLOOR, Decimal

from dtccli.config.settings import Settings
from dtccli.errors import OrderNotSent
from dtccli.model.instrument import Instrument
from dtccli.model.orderquote import OrderQuote, QuotedPrice
from dtccli.model.orders import Order
from dtccli.model.prices import format_number, parse_price, plain

PRICE_SIZED = 1000
"""From here up, a number looks like a price, and not like a quantity or a distance."""
FORCE_HINT = "If that is meant, add --force."
_FLOAT_NOISE = Decimal("1e-6")
_NEAR_ZERO_TICKS = 200


def refuse(reason: str) -> OrderNotSent:
    return OrderNotSent(f"not sent: {reason}")


# Rules that --force does not lift


def check_writable(settings: Settings) -> None:
    if settings.read_only:
        source = settings.sources.get("read_only", "settings")
        raise refuse(f"read_only is set ({source})")


def check_quantity(quantity: Decimal | int, settings: Settings) -> None:
    if settings.max_quantity is not None and quantity > settings.max_quantity:
        source = settings.sources.get("max_quantity", "settings")
        raise refuse(f"{quantity} is above max_quantity {settings.max_quantity} ({source})")


def price_on_tick(typed: object, instrument: Instrument) -> Decimal | None:
    """Read a price, and refuse one between two ticks. A float's noise is rounded away."""
    if typed is None:
        return None
    price = parse_price(typed, instrument.display_format)
    tick = instrument.tick_size
    assert tick is not None
    if isinstance(typed, float) and abs(price.remainder_near(tick)) < tick * _FLOAT_NOISE:
        return plain(price - price.remainder_near(tick))
    below = (price / tick).to_integral_value(ROUND_FLOOR) * tick
    if below != price:
        raise refuse(
            f"{typed} is off the tick of {instrument.symbol}, {format_number(tick)}. The nearest "
            f"prices are {instrument.format(below)} and {instrument.format(below + tick)}."
        )
    return price


def check_exit(exit: Order, instrument: Instrument, entry_prices: list[Decimal]) -> None:
    """Refuse a target on the losing side of the entry, and a stop-loss on the winning side."""
    for entry_price in entry_prices:
        if fault := wrong_side(exit, instrument, entry_price):
            raise refuse(fault)


def wrong_side(exit: Order, instrument: Instrument, entry_price: Decimal) -> str:
    """Say how an exit lies on the wrong side of its entry. Return nothing if it does not."""
    if exit.stop_price is not None:
        price = exit.stop_price
        direction = _direction(exit)
    elif exit.limit_price is not None:
        price = exit.limit_price
        direction = -_direction(exit)
    else:
        return ""
    if (price - entry_price) * direction > 0:
        return ""
    return (
        f"the {exit_name(exit)} {instrument.format(price)} must be {above_or_below(direction)} "
        f"the entry, {instrument.format(entry_price)}"
    )


def check_pair(limit: Order, stop: Order, instrument: Instrument) -> None:
    """Refuse a limit and a stop that do not have room for the market between them."""
    assert limit.limit_price is not None and stop.stop_price is not None
    if (stop.stop_price - limit.limit_price) * _direction(stop) > 0:
        return
    limit_name, stop_name = ("target", "stop-loss") if stop.parent_order_id else ("limit", "stop")
    raise refuse(
        f"the {limit_name} {instrument.format(limit.limit_price)} must be "
        f"{above_or_below(-_direction(stop))} the {stop_name}, {instrument.format(stop.stop_price)}"
    )


# Likely slips, which --force lets through


def check_band(order: Order, instrument: Instrument, market: QuotedPrice, band: Decimal) -> None:
    """Refuse a limit or a trigger far through the market, as an extra digit would put it."""

    def check(name: str, price: Decimal, reference: QuotedPrice, direction: int) -> None:
        allowed = max(abs(reference.price) * band / 100, instrument.tick_size or Decimal(0))
        if (price - reference.price) * direction > allowed:
            raise refuse(
                f"a {order.side} {name} of {instrument.format(price)} crosses the market "
                f"({instrument.format(reference.price)}){reference.note} by more than the "
                f"price_band of {format_number(band)}%. {FORCE_HINT}"
            )

    if order.stop_price is not None:
        name = "trigger" if _is_if_touched(order) else "stop"
        check(name, order.stop_price, market, -_trigger_direction(order))
        if not is_triggered(order, market.price):
            # Its limit meets the market only once that has reached the trigger.
            market = QuotedPrice(name, order.stop_price)
    if order.limit_price is not None:
        check("limit", order.limit_price, market, _direction(order))


def check_exit_against_market(
    entry: Order, exit: Order, instrument: Instrument, market: QuotedPrice
) -> None:
    """Refuse an exit on the wrong side of the market, if its entry would trade there at once."""
    if not _trades_at_once(entry, market.price):
        return
    if fault := wrong_side(exit, instrument, market.price):
        raise refuse(f"{fault}{market.note}, where it would fill at once. {FORCE_HINT}")


def check_magnitude(
    name: str, price: Decimal, references: Sequence[Decimal], instrument: Instrument, times: int = 2
) -> None:
    """Refuse a price that is over `times` a reference or under that part of it."""
    if fault := _wrong_magnitude(price, references, instrument, times):
        raise refuse(f"the {name} {fault}: give a price, not a distance. {FORCE_HINT}")


def check_not_a_distance(
    exit: Order, references: Sequence[Decimal], instrument: Instrument, times: int = 2
) -> None:
    """Refuse `--stop-loss 8` where 8 is no likely price, and say how to write a distance."""
    price = exit.prices[0]
    fault = _wrong_magnitude(price, references, instrument, times)
    if not fault or not 0 < abs(price) < PRICE_SIZED:
        return
    number = format_number(abs(price))
    advice = f"For a distance, write {number}t for ticks or {number}pt for points."
    if price % 1:
        advice = f"For a distance in points, write {number}pt."
    if instrument.type not in ("futures", "forex"):  # a share may really have an exit that far off
        advice += f" {FORCE_HINT}"
    raise refuse(
        f"the {exit_name(exit)} {fault}: a bare number is a price, not a distance. {advice}"
    )


def _wrong_magnitude(
    price: Decimal, references: Sequence[Decimal], instrument: Instrument, times: int
) -> str:
    # Spreads, options and prices near zero do move that far.
    if any(word in (instrument.type or "") for word in ("strategy", "option")):
        return ""
    near_zero = _NEAR_ZERO_TICKS * (instrument.tick_size or 0)
    if not references and instrument.type == "futures" and 0 < price < near_zero:
        return f"{instrument.format(price)} is far too low for a future"
    for reference in references:
        if reference >= near_zero and not reference / times <= price <= reference * times:
            return f"{instrument.format(price)} is far from {instrument.format(reference)}"
    return ""


def check_not_swapped(order: Order, instrument: Instrument, market: QuotedPrice | None) -> None:
    """Refuse `sell 5900.25 ESZ4 --limit 2`, which the band misses without a quote, or on a buy."""
    quantity = order.quantity or Decimal(0)
    for price in order.prices:
        could_be_quantity = 0 < price < quantity and not price % 1
        if could_be_quantity and _looks_swapped(quantity, price, instrument, market):
            raise refuse(
                f"a quantity of {quantity} at a price of {price} looks swapped. {FORCE_HINT}"
            )


def _looks_swapped(
    quantity: Decimal, price: Decimal, instrument: Instrument, market: QuotedPrice | None
) -> bool:
    if market:
        return price < market.price / 2 and _is_near(quantity, market.price)
    if quantity % 1 and instrument.type != "forex":
        return True
    return instrument.type == "futures" and quantity > max(20 * price, Decimal(50))


def check_not_a_price(quantity: Decimal, prices: Sequence[Decimal], instrument: Instrument) -> None:
    """Refuse a huge quantity of a future that is close to its price."""
    is_huge = instrument.type == "futures" and quantity >= PRICE_SIZED
    if is_huge and any(_is_near(quantity, price) for price in prices):
        raise refuse(f"a quantity of {quantity} looks like the price. {FORCE_HINT}")


def _is_near(number: Decimal, price: Decimal) -> bool:
    return abs(number - price) < price / 10


# Prices that are taken from a quote


def touch_price(
    name: str, instrument: Instrument, quote: OrderQuote | None, *, force: bool
) -> QuotedPrice:
    """Return the bid, ask or last to price an order from. A delayed one needs --force."""
    if quote is None or name not in quote.prices:
        raise refuse(f"there is no {name} price for {instrument.symbol}")
    touch = quote.prices[name]
    if touch.is_delayed and not force:
        raise refuse(
            f"the server's quotes for {instrument.symbol} are delayed, so the {name} of "
            f"{instrument.format(touch.price)}{touch.note} is not the market's. Give a price, "
            "or add --force."
        )
    return touch


def is_old(quote: OrderQuote | None) -> bool:
    """Say whether the quote is replayed, or its bid or ask is over a minute old."""
    if quote is None:
        return False
    touches = [each for each in quote.prices.values() if each.name != "last"]
    return quote.is_replayed or any(each.is_old for each in touches)


# Sides and triggers


def exit_name(exit: Order) -> str:
    return "target" if exit.type == "limit" else "stop-loss"


def above_or_below(direction: int) -> str:
    return "above" if direction > 0 else "below"


def is_triggered(order: Order, market: Decimal) -> bool:
    """Say whether the market has reached the order's trigger, or the order has none."""
    if order.stop_price is None:
        return True
    return (market - order.stop_price) * _trigger_direction(order) >= 0


def _trades_at_once(order: Order, market: Decimal) -> bool:
    if not is_triggered(order, market):
        return False
    return order.limit_price is None or (order.limit_price - market) * _direction(order) >= 0


def _is_if_touched(order: Order) -> bool:
    return "touched" in (order.type or "")


def _trigger_direction(order: Order) -> int:
    """Return 1 if the market must rise to the order's trigger, and -1 if it must fall."""
    return -_direction(order) if _is_if_touched(order) else _direction(order)


def _direction(order: Order) -> int:
    return 1 if order.side == "buy" else -1
