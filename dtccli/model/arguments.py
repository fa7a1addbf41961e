"""Arguments as programs pass them. A wrong type is a TypeError that names the argument."""

import math
from collections.abc import Iterable
from datetime import timedelta
from numbers import Integral, Real
from typing import TYPE_CHECKING, TypeAlias

from dtccli.errors import InvalidInput
from dtccli.model.orders import Order
from dtccli.model.times import native, parse_span

if TYPE_CHECKING:
    import numpy as np

OrderId = str | int | Order
Duration: TypeAlias = "float | str | timedelta | np.timedelta64"


def wrong_type(what: str, expected: str, value: object) -> TypeError:
    return TypeError(f"{what} must be {expected}, not {type(value).__name__} {value!r:.40}")


def check_name(name: object, what: str = "the symbol") -> str:
    """An unset shell variable gives an empty name, which must never stand for anything."""
    if not isinstance(name, str):
        raise wrong_type(what, "text", name)
    if not name.strip():
        raise InvalidInput(f"{what} is empty")
    return str(name)


def check_flags(**flags: object) -> None:
    """The text "False", as from a variable or a file, would count as true."""
    for name, value in flags.items():
        if isinstance(value, str | bytes):
            raise wrong_type(name, "True or False", value)


def optional_name(name: object) -> str | None:
    return None if name is None else check_name(name)


def spread(given: Iterable[object]) -> list[object]:
    """`f(a, b)` and `f([a, b])` are one call."""
    return [
        item
        for each in given
        for item in (
            each if isinstance(each, Iterable) and not isinstance(each, str | bytes) else [each]
        )
    ]


def symbols_of(*given: object) -> list[str]:
    if not (symbols := list(dict.fromkeys(map(check_name, spread(given))))):
        raise InvalidInput("name at least one symbol")
    return symbols


def order_id_of(order: object) -> str:
    if isinstance(order, Order):
        return check_name(order.id, "the order's id")
    if isinstance(order, Integral) and not isinstance(order, bool):
        return str(order)
    if not isinstance(order, str):
        raise wrong_type("an order", "an Order, or its id as text or an int", order)
    return check_name(order, "the order id").strip()


def seconds_of(value: object, what: str) -> float | None:
    """From a number of seconds, a timedelta, or text such as `5m`."""
    value = native(value)
    if value is None:
        return None
    if isinstance(value, str):
        length = parse_span(value) or parse_span(f"{value}s")
    elif isinstance(value, timedelta):
        length = value.total_seconds()
    elif isinstance(value, Real) and not isinstance(value, bool):
        length = float(value)
    else:
        raise wrong_type(what, "seconds or a timedelta", value)
    if length is None or math.isnan(length) or length < 0:
        raise InvalidInput(f"{what} must be a length of time such as 30 or 5m, not {value!r:.40}")
    return length


def count_of(value: object, what: str) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise wrong_type(what, "a whole number", value)
    if (count := int(value)) < 0:
        raise InvalidInput(f"{what} cannot be negative")
    return count
