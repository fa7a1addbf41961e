"""Shares an order's quantity among several targets, evenly or as `2@8t` says."""

from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from dtccli.errors import InvalidInput
from dtccli.model.prices import format_number, parse_positive, plain

_FINEST_FRACTION = Decimal("0.00000001")


class Target(NamedTuple):
    """One of an order's targets, as it was typed."""

    price: Decimal | int | float | str
    """A price or a distance."""
    quantity: Decimal | None = None
    """None if it shares what the other targets leave."""


def split_size(typed: object) -> tuple[Decimal | None, object]:
    """Return 2 and `8t` for `2@8t`. A target without a size has None."""
    if not isinstance(typed, str) or "@" not in typed:
        return None, typed
    size, _, price = typed.partition("@")
    if not (size.strip() and price.strip()):
        raise InvalidInput(f"write a target with its quantity like 2@8t, not {typed}")
    return parse_positive(size.strip(), f"the quantity of target {typed}"), price.strip()


def shares_of(quantity: Decimal, targets: Sequence[Target]) -> tuple[list[Decimal], Decimal]:
    """Return each target's quantity, and the remainder that an even split leaves over."""
    given = sum((target.quantity or 0 for target in targets), Decimal(0))
    rest = quantity - given
    sharing = [target for target in targets if target.quantity is None]
    if not sharing and rest:
        raise InvalidInput(
            f"the targets are for {format_number(given)}, and the order for {quantity}"
        )
    share = _even_share(rest, len(sharing)) if sharing else Decimal(0)
    if sharing and share <= 0:
        raise InvalidInput(
            f"a quantity of {quantity} leaves nothing for the target {sharing[-1].price}. "
            "Give fewer targets, or each its quantity, as in 2@8t."
        )
    return [target.quantity or share for target in targets], rest - share * len(sharing)


def _even_share(quantity: Decimal, count: int) -> Decimal:
    """Divide a quantity, rounding down. A whole one stays whole, since it may be contracts."""
    if quantity == quantity.to_integral_value():
        return quantity // count
    exact = quantity / count
    if exact == exact.quantize(_FINEST_FRACTION):
        return plain(exact)
    step = Decimal(1).scaleb(int(quantity.normalize().as_tuple().exponent))
    while step > abs(exact):
        step /= 10
    return plain(exact // step * step)
