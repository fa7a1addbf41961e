"""A listing of all security types, from servers that list only one type at a time."""

from collections.abc import Callable
from typing import TypeVar

from dtccli.client.session.link import Notify
from dtccli.client.session.waiting import Background
from dtccli.errors import NoAnswer, Rejected
from dtccli.protocol.enums import SecurityType

COMMON_TYPES = (SecurityType.FUTURES, SecurityType.STOCK, SecurityType.FOREX, SecurityType.INDEX)
_OTHER_TYPES = tuple(kind for kind in SecurityType if kind and kind not in COMMON_TYPES)
HEAD_START, TYPE_WAIT = 1.0, 2.0
Row = TypeVar("Row")


def of_every_type(
    ask: Callable[[SecurityType, float | None], list[Row]], notify: Notify
) -> list[Row]:
    """The request with no type stays open meanwhile, since the server may only be slow."""
    untyped = Background(lambda: ask(SecurityType.UNSET, None))

    def is_settled(wait: float | None) -> bool:
        if not untyped.wait(wait) or isinstance(untyped.error, NoAnswer | Rejected):
            return False
        return bool(untyped.result())

    if is_settled(HEAD_START):
        return untyped.result()
    answers: dict[SecurityType, list[Row]] = {}
    for kind in (*COMMON_TYPES, *_OTHER_TYPES):
        if is_settled(0) or (kind in _OTHER_TYPES and not answers):
            break
        try:
            answers[kind] = ask(kind, TYPE_WAIT)
        except (NoAnswer, Rejected):
            continue
    rows = [row for found in answers.values() for row in found]
    missing = [kind.name.lower() for kind in SecurityType if kind and kind not in answers]
    if is_settled(None if missing or not rows else 0) or not (rows or (answers and not missing)):
        return untyped.result()
    if missing:
        notify(
            "warning: the server lists one type at a time, and gave no list for "
            f"{', '.join(missing)}. To wait longer for one, give its --type."
        )
    # A server that overlooks the type sends the same rows for each.
    return list(dict.fromkeys(rows))
