"""Keeping text from servers and users inert, and writing values for people."""

from datetime import datetime
from decimal import Decimal

from dtccli.plaintext import printable as printable


def readable(value: object) -> str:
    """Return a value as a table shows it."""
    from dtccli.config.zones import shown
    from dtccli.model.prices import format_number

    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, datetime):
        return shown(value).replace(tzinfo=None).isoformat(" ", "seconds")
    if value is None or isinstance(value, float | Decimal):
        return format_number(value)
    return printable(str(value))


def money(amount: float | Decimal | None, *, signed: bool = False) -> str:
    """Return an amount with two decimals, and never as -0.00. `signed` puts + before a gain."""
    if amount is None:
        return ""
    return f"{amount:+z,.2f}" if signed else f"{amount:z,.2f}"


def counted(count: int, noun: str) -> str:
    """Return words such as `1 order` or `1,200 orders`."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
