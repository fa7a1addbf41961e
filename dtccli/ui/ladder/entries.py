"""From a key at a price to a ticket. The ladder asks no question, so it refuses two more slips."""

from decimal import Decimal
from typing import NamedTuple

from dtccli.client.trading.exposure import total
from dtccli.errors import InvalidInput
from dtccli.model.distances import parse_distance
from dtccli.model.safety import refuse
from dtccli.model.ticket import OrderOptions, Ticket, make_ticket
from dtccli.ui.ladder.holdings import Holdings
from dtccli.ui.ladder.market import Market


class Bracket(NamedTuple):
    target: str
    stop_loss: str


def bracket_of(target: str | None, stop_loss: str | None) -> Bracket | None:
    if target is None and stop_loss is None:
        return None
    if target is None or stop_loss is None:
        raise InvalidInput("a bracket needs both --target and --stop-loss")
    for flag, typed in (("--target", target), ("--stop-loss", stop_loss)):
        distance = parse_distance(typed)
        if not distance or distance.base or distance.sign or not distance.amount:
            raise InvalidInput(
                f"on the ladder, {flag} is a distance such as 8t or 2pt, not {typed}"
            )
    return Bracket(str(parse_distance(target)), str(parse_distance(stop_loss)))


def check_stop_side(side: str | None, tick: int, market: Market) -> None:
    if market.is_delayed:  # the market may be anywhere by now
        return
    picture = market.picture()
    touch = picture.ask if side == "buy" else picture.bid
    if touch is not None and (tick < touch if side == "buy" else tick > touch):
        where = "above" if side == "buy" else "below"
        raise refuse(f"a {side} stop goes {where} the market. There it would fill at once.")


def ticket_for(
    side: str,
    quantity: Decimal,
    symbol: str,
    price: Decimal,
    bracket: Bracket | None,
    holdings: Holdings,
    *,
    is_stop: bool,
) -> Ticket:
    """An order against the position gets no exits: they would open a position of their own."""
    options: OrderOptions = {"stop": price} if is_stop else {"limit": price}
    direction = 1 if side == "buy" else -1
    if bracket and min(holdings.quantity * direction, holdings.by_fills * direction) < 0:
        exposure = holdings.exposure
        rivals = exposure.stops if is_stop else exposure.targets
        if quantity + total(rivals) > abs(exposure.position or holdings.quantity):
            raise refuse(
                "with the exits that are working, it could turn the position round. "
                "Move an exit with m, or flatten with F."
            )
        options["reduce_only"] = True
    elif bracket:
        options["target"], options["stop_loss"] = bracket
    return make_ticket(side, quantity, symbol, **options)
