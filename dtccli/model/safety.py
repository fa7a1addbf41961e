"""The checks that an order must pass. Each failure is an `OrderNotSent` that gives the reason."""

from collections.abc import Sequence
from datetime import UTC, datetime
from decimal import ROUND_FLOOR, Decimal

from dtccli.config.settings import Settings
from dtccli.errors import OrderNotSent
from dtccli.model.instrument import Instrument
from dtccli.model.market import Quote
from dtccli.model.orders import Order
from dtccli.model.prices import format_number, parse_price, plain
from dtccli.model.replay import is_replay
from dtccli.model.ticket import market_price

PRICE_SIZED = 1000
_FLOAT_NOISE = Decimal("1e-6")
_NEAR_ZERO_TICKS = 200
_OLD_QUOTE_SECONDS = 60
FORCE_HINT = "If that is meant, add --force."


def refuse(reason: str) -> OrderNotSent:
    return OrderNotSent(f"not sent: {reason}")


def check_writable(settings: Settings) -> None:
    if settings.read_only:
        raise refuse(f"read_only is set ({settings.sources.get('read_only', 'settings')})")


def check_quantity(quantity: Decimal | int, settings: Settings) -> None:
    if settings.max_quantity is not None and quantity > settings.max_quantity:
        source = settings.sources.get("max_quantity", "settings")
        raise refuse(f"{quantity} is above max_quantity {settings.max_quantity} ({source})")


def price_on_tick(typed: object, instrument: Instrument) -> Decimal | None:
    if typed is None:
        return None
    price, tick = parse_price(typed, instrument.display_format), instrument.tick_size
    assert tick is not None
    if isinstance(typed, float) and abs(price.remainder_near(tick)) < tick * _FLOAT_NOISE:
        return plain(price - price.remainder_near(tick))
    below = (price / tick).to_integral_value(ROUND_FLOOR) * tick
    if below != price:
        lower, upper = instrument.format(below), instrument.format(below + tick)
        raise refuse(
            f"{typed} is off the tick of {instrument.symbol}, {format_number(tick)}. "
            f"The nearest prices are {lower} and {upper}."
        )
    return price


def check_band(order: Order, instrument: Instrument, quote: Quote | None, band: Decimal) -> None:
    """A limit or a trigger far through the market is most likely a slip, such as an extra digit."""
    if (market := market_price(quote, order.side)) is None:
        return

    def check(name: str, price: Decimal, reference: Decimal, direction: int) -> None:
        allowed = max(abs(reference) * band / 100, instrument.tick_size or Decimal(0))
        if (price - reference) * direction > allowed:
            raise refuse(
                f"a {order.side} {name} of {instrument.format(price)} crosses the market "
                f"({instrument.format(reference)}) by more than the price_band of "
                f"{format_number(band)}%. {FORCE_HINT}"
            )

    if order.stop_price is not None:
        name = "trigger" if _is_if_touched(order) else "stop"
        check(name, order.stop_price, market, -_trigger_side(order))
        # Its limit meets the market only once that has reached the trigger.
        market = market if _is_triggered(order, market) else order.stop_price
    if order.limit_price is not None:
        check("limit", order.limit_price, market, _direction(order))


def check_magnitude(
    name: str, price: Decimal, references: Sequence[Decimal], instrument: Instrument, times: int = 2
) -> None:
    """A distance typed for a price, or a lost digit. Spreads and options do move that far."""
    if any(word in (instrument.type or "") for word in ("strategy", "option")):
        return
    near_zero = _NEAR_ZERO_TICKS * (instrument.tick_size or 0)
    if not references and instrument.type == "futures" and 0 < price < near_zero:
        raise refuse(
            f"the {name} {instrument.format(price)} is far too low for a future: "
            f"give a price, not a distance. {FORCE_HINT}"
        )
    for reference in references:
        if reference >= near_zero and not reference / times <= price <= reference * times:
            raise refuse(
                f"the {name} {instrument.format(price)} is far from "
                f"{instrument.format(reference)}: give a price, not a distance. {FORCE_HINT}"
            )


def check_not_swapped(order: Order, instrument: Instrument, quote: Quote | None) -> None:
    """`sell 5900.25 ESZ4 --limit 2`, which the price band misses without a quote, or on a buy."""
    quantity, market = order.quantity or Decimal(0), market_price(quote, order.side)
    for price in (each for each in order.prices if 0 < each < quantity and not each % 1):
        if market is not None:
            swapped = price < market / 2 and abs(quantity - market) < market / 10
        else:
            is_large = instrument.type == "futures" and quantity > max(20 * price, Decimal(50))
            swapped = is_large or bool(quantity % 1 and instrument.type != "forex")
        if swapped:
            raise refuse(
                f"a quantity of {quantity} at a price of {price} looks swapped. {FORCE_HINT}"
            )


def check_not_a_price(quantity: Decimal, prices: Sequence[Decimal], instrument: Instrument) -> None:
    is_huge = instrument.type == "futures" and quantity >= PRICE_SIZED
    if is_huge and any(abs(quantity - price) < price / 10 for price in prices):
        raise refuse(f"a quantity of {quantity} looks like the price. {FORCE_HINT}")


def touch_price(name: str, instrument: Instrument, quote: Quote | None, *, force: bool) -> float:
    """The bid, ask or last, to price an order from."""
    price: float | None = getattr(quote, name, None)
    if price is None:
        raise refuse(f"there is no {name} price for {instrument.symbol}")
    if instrument.delayed and not force:
        raise refuse(
            f"the server's quotes for {instrument.symbol} are delayed, so the {name} of "
            f"{instrument.format(price)} is not the market's{_age(quote)}. Give a price, "
            "or add --force."
        )
    return price


def touch_warnings(name: str, quote: Quote | None, server: str) -> list[str]:
    if is_replay(server):
        return []
    return [f"the {name} is not fresh{age}"] if (age := _age(quote)) else []


def is_old(quote: Quote | None) -> bool:
    return bool(_age(quote))


def _age(quote: Quote | None) -> str:
    seconds = (datetime.now(UTC) - quote.time).total_seconds() if quote and quote.time else 0
    minutes = round(seconds / 60)
    words = f" (the quote is {minutes} minute{'s' * (minutes != 1)} old)"
    return words if seconds > _OLD_QUOTE_SECONDS else ""


def check_exit(exit: Order, instrument: Instrument, entry_prices: list[Decimal]) -> None:
    """A target must lie on the winning side of the entry, and a stop-loss on the losing side."""
    is_stop = exit.stop_price is not None
    price = exit.stop_price if is_stop else exit.limit_price
    side = _direction(exit) if is_stop else -_direction(exit)
    for entry in entry_prices:
        if price is not None and (price - entry) * side <= 0:
            raise refuse(
                f"the {'stop-loss' if is_stop else 'target'} {instrument.format(price)} must be "
                f"{'above' if side > 0 else 'below'} the entry, {instrument.format(entry)}"
            )


def check_exit_against_market(
    entry: Order, exit: Order, instrument: Instrument, quote: Quote | None
) -> None:
    """An entry that trades at once does so at the market, wherever its own price lies."""
    market, direction = market_price(quote, entry.side), _direction(entry)
    if market is None or not _is_triggered(entry, market):
        return
    if entry.limit_price is None or (entry.limit_price - market) * direction >= 0:
        try:
            check_exit(exit, instrument, [market])
        except OrderNotSent as error:
            raise OrderNotSent(f"{error}, where it would fill at once. {FORCE_HINT}") from None


def _is_if_touched(order: Order) -> bool:
    return "touched" in (order.type or "")


def _trigger_side(order: Order) -> int:
    """1 if the market must rise to its trigger."""
    return -_direction(order) if _is_if_touched(order) else _direction(order)


def _is_triggered(order: Order, market: Decimal) -> bool:
    return order.stop_price is None or (market - order.stop_price) * _trigger_side(order) >= 0


def check_pair(limit: Order, stop: Order, instrument: Instrument) -> None:
    assert limit.limit_price is not None and stop.stop_price is not None
    if (stop.stop_price - limit.limit_price) * _direction(stop) <= 0:
        names = ("target", "stop-loss") if stop.parent_order_id else ("limit", "stop")
        raise refuse(
            f"the {names[0]} {instrument.format(limit.limit_price)} must be "
            f"{'below' if stop.side == 'buy' else 'above'} "
            f"the {names[1]}, {instrument.format(stop.stop_price)}"
        )


def warnings_for(order: Order, quote: Quote | None) -> list[str]:
    market = market_price(quote, order.side)
    if market is None:
        return ["there is no quote, so the price band was not checked"] * bool(order.prices)
    reached = order.stop_price is not None and _is_triggered(order, market)
    return ["the market is already past the trigger, so the order may fill at once"] * reached


def _direction(order: Order) -> int:
    return 1 if order.side == "buy" else -1
