"""Makes a listing of all security types, even on servers that list one type at a time."""

from collections.abc import Callable
from typing import TypeVar

from dtccli.client.session.link import Notify
from dtccli.client.session.waiting import Background
from dtccli.errors import NoAnswer, Rejected
from dtccli.protocol.enums import SecurityType

COMMON_TYPES = (SecurityType.FUTURES, SecurityType.STOCK, SecurityType.FOREX, SecurityType.INDEX)
_OTHER_TYPES = tuple(kind for kind in SecurityType if kind and kind not in COMMON_TYPES)
HEAD_START = 1.0  # seconds for the request with no type, before each type is asked for
TYPE_WAIT = 2.0  # seconds for the list of one type
Row = TypeVar("Row")
Ask = Callable[[SecurityType, float | None], list[Row]]
"""Lists one type, waiting at most the given seconds, or else for the usual timeout."""


def of_every_type(ask: Ask[Row], notify: Notify) -> list[Row]:
    """Ask with no type, and if that brings nothing, ask for each type in turn.

    The request with no type stays open meanwhile, since the server may only be slow.
    """
    untyped = Background(lambda: ask(SecurityType.UNSET, None))
    if _brings_rows(untyped, HEAD_START):
        return untyped.result()

    answers = _ask_type_by_type(ask, untyped)
    rows = [row for found in answers.values() for row in found]
    missing = [kind.name.lower() for kind in SecurityType if kind and kind not in answers]
    is_complete = bool(rows) and not missing
    if _brings_rows(untyped, 0 if is_complete else None):
        return untyped.result()
    if missing and not rows:
        return untyped.result()  # an empty list, or else it raises the reason
    if missing:
        notify(
            "warning: the server lists one type at a time, and gave no list for "
            f"{', '.join(missing)}. To wait longer for one, give its --type."
        )
    # A server that overlooks the type sends the same rows for each.
    return list(dict.fromkeys(rows))


def _brings_rows(request: Background[list[Row]], seconds: float | None) -> bool:
    """Say whether the request ends with rows in that time. None waits for its end."""
    if not request.wait(seconds) or isinstance(request.error, NoAnswer | Rejected):
        return False
    return bool(request.result())


def _ask_type_by_type(
    ask: Ask[Row], untyped: Background[list[Row]]
) -> dict[SecurityType, list[Row]]:
    """Return the list of each type that is answered, until the request with no type is."""
    answers: dict[SecurityType, list[Row]] = {}
    for kind in (*COMMON_TYPES, *_OTHER_TYPES):
        if _brings_rows(untyped, 0):
            break
        if kind in _OTHER_TYPES and not answers:
            break  # no common type was answered, so the rare ones are not worth the wait
        try:
            answers[kind] = ask(kind, TYPE_WAIT)
        except (NoAnswer, Rejected):
            continue
    return answers
