"""This module checks the arguments that programs pass. A wrong type raises a TypeError."""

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
    """Return a TypeError that names the argument and says what it should have been."""
    return TypeError(f"{what} must be {expected}, not {type(value).__name__} {value!r:.40}")


def check_name(name: object, what: str = "the symbol") -> str:
    """Return the name, which must be text and not empty.

    An unset shell variable gives an empty name, which must never stand for anything.
    """
    if not isinstance(name, str):
        raise wrong_type(what, "text", name)
    if not name.strip():
        raise InvalidInput(f"{what} is empty")
    return str(name)


def check_flags(**flags: object) -> None:
    """Refuse text as a flag, since "False" from a variable or a file would count as true."""
    for name, value in flags.items():
        if isinstance(value, str | bytes):
            raise wrong_type(name, "True or False", value)


def optional_name(name: object) -> str | None:
    return None if name is None else check_name(name)


def spread(given: Iterable[object]) -> list[object]:
    """Flatten the arguments by one level, so that `f(a, b)` and `f([a, b])` are one call."""
    items: list[object] = []
    for argument in given:
        if isinstance(argument, Iterable) and not isinstance(argument, str | bytes):
            items.extend(argument)
        else:
            items.append(argument)
    return items


def symbols_of(*given: object) -> list[str]:
    """Return the symbols in their order, each once. There must be at least one."""
    symbols = [check_name(name) for name in spread(given)]
    if not symbols:
        raise InvalidInput("name at least one symbol")
    return list(dict.fromkeys(symbols))


def order_id_of(order: object) -> str:
    """Return the id of an order that is given as an `Order`, as text or as an int."""
    if isinstance(order, Order):
        return check_name(order.id, "the order's id")
    if isinstance(order, Integral) and not isinstance(order, bool):
        return str(order)
    if not isinstance(order, str):
        raise wrong_type("an order", "an Order, or its id as text or an int", order)
    return check_name(order, "the order id").strip()


def seconds_of(value: object, what: str) -> float | None:
    """Read a length of time: a number of seconds, a timedelta, or text such as `5m`."""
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
    """Return a whole number that is not negative."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise wrong_type(what, "a whole number", value)
    count = int(value)
    if count < 0:
        raise InvalidInput(f"{what} cannot be negative")
    return count
