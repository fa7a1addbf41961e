"""The checks that an order must pass. Each failure is an `OrderNotSent` that gives the reason."""

from decimal import ROUND_FLOOR, Decimal

from dtccli.config.settings import Settings
from dtccli.errors import OrderNotSent
from dtccli.model.instrument import Instrument
from dtccli.model.market import Quote
from dtccli.model.orders import Order
from dtccli.model.prices import format_number, parse_price
from dtccli.model.ticket import market_price


def refuse(reason: str) -> OrderNotSent:
    return OrderNotSent(f"not sent: {reason}")


def check_writable(settings: Settings) -> None:
    if settings.read_only:
        raise refuse(f"read_only is set ({settings.sources.get('read_only', 'settings')})")


def check_quantity(quantity: Decimal, settings: Settings) -> None:
    if settings.max_quantity is not None and quantity > settings.max_quantity:
        source = settings.sources.get("max_quantity", "settings")
        raise refuse(f"{quantity} is above max_quantity {settings.max_quantity} ({source})")


def price_on_tick(typed: object, instrument: Instrument) -> Decimal | None:
    if typed is None:
        return None
    price, tick = parse_price(typed, instrument.display_format), instrument.tick_size
    assert tick is not None
    below = (price / tick).to_integral_value(ROUND_FLOOR) * tick
    if below != price:
        lower, upper = instrument.format(below), instrument.format(below + tick)
        raise refuse(
            f"{typed} is off the tick of {instrument.symbol}, {format_number(tick)}. "
            f"The nearest prices are {lower} and {upper}."
        )
    return price


def check_band(order: Order, instrument: Instrument, quote: Quote | None, band: Decimal) -> None:
    """A limit far through the market is most likely a slip, such as a digit too many."""
    direction = _direction(order)
    market = market_price(quote, order.side)
    if order.limit_price is None or market is None:
        return
    # A stop-limit meets the market only once that has reached its stop.
    if order.stop_price is not None and (order.stop_price - market) * direction > 0:
        market = order.stop_price
    through = (order.limit_price - market) * direction
    if through > max(abs(market) * band / 100, instrument.tick_size or Decimal(0)):
        raise refuse(
            f"a {order.side} limit of {instrument.format(order.limit_price)} crosses the market "
            f"({instrument.format(market)}) by more than the price_band of {format_number(band)}%. "
            "If that is meant, add --force."
        )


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
            raise OrderNotSent(
                f"{error}, where it would fill at once. If that is meant, add --force."
            ) from None


def _is_triggered(order: Order, market: Decimal) -> bool:
    if order.stop_price is None:
        return True
    beyond = (market - order.stop_price) * _direction(order)
    return beyond <= 0 if order.type == "market_if_touched" else beyond >= 0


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
        return ["there is no quote, so the price band was not checked"] * (
            order.limit_price is not None
        )
    reached = order.stop_price is not None and _is_triggered(order, market)
    return ["the market is already past the trigger, so the order may fill at once"] * reached


def _direction(order: Order) -> int:
    return 1 if order.side == "buy" else -1
