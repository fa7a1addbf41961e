"""Keeping text from servers and users inert, and writing values for people."""

import re
from datetime import datetime
from decimal import Decimal

# Control characters, line separators, bidirectional overrides and lone surrogates.
_ACTIVE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """One line that no terminal acts on."""
    return _ACTIVE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def readable(value: object) -> str:
    """A value as a table shows it."""
    from dtccli.config.zones import shown
    from dtccli.model.prices import format_number

    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, datetime):
        return shown(value).isoformat(" ", "seconds")[:19]
    if value is None or isinstance(value, float | Decimal):
        return format_number(value)
    return printable(str(value))


def money(amount: float | Decimal | None, *, signed: bool = False) -> str:
    return "" if amount is None else f"{amount:{'+' if signed else ''}z,.2f}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
