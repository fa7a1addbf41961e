"""Turns a book, and changes to it, into market depth messages."""

from collections import Counter

from dtccli.model.times import SECOND
from dtccli.protocol import messages as m
from dtccli.protocol.enums import DepthUpdateType, FinalUpdateInBatch
from dtccli.protocol.fields import Message

Place = tuple[int, float]
"""A side and a wire price."""
Levels = dict[Place, tuple[float, int]]
"""The size and the order count at each place. Each side is listed from its best price."""
Change = tuple[Place, tuple[float, int] | None]
"""A place with its new size and order count, or with None if the level has gone."""

_SET = DepthUpdateType.INSERT_UPDATE_LEVEL.value
_DELETE = DepthUpdateType.DELETE_LEVEL.value
_FIRST = FinalUpdateInBatch.BEGIN_BATCH.value
_MIDDLE = FinalUpdateInBatch.FALSE.value
_LAST = FinalUpdateInBatch.TRUE.value


def snapshot_of(book: Levels, time: int) -> list[Message]:
    """Return a message for each level. An empty book is sent as one blank level."""
    ranks: Counter[int] = Counter()
    levels = []
    for (side, price), (size, orders) in book.items():
        ranks[side] += 1
        levels.append(
            m.MarketDepthSnapshotLevel(0, side, price, size, ranks[side], NumOrders=orders)
        )
    levels = levels or [m.MarketDepthSnapshotLevel()]
    levels[0].IsFirstMessageInBatch = 1
    levels[-1].IsLastMessageInBatch = 1
    for level in levels:
        level.DateTime = time / SECOND
    return list(levels)


def differences(before: Levels, after: Levels) -> list[Change]:
    """Return the levels that have gone, and then those that are new or changed."""
    changes: list[Change] = [(place, None) for place in before if place not in after]
    changes += [(place, level) for place, level in after.items() if before.get(place) != level]
    return changes


def batch_of(changes: list[Change], time: int) -> list[Message]:
    """Return a message for each change, with the first and the last marked as such."""
    updates = []
    for (side, price), level in changes:
        size, orders = level or (0.0, 0)
        updates.append(
            m.MarketDepthUpdateLevel(
                Side=side,
                Price=price,
                Quantity=size,
                UpdateType=_SET if level else _DELETE,
                DateTime=time / SECOND,
                NumOrders=orders,
                FinalUpdateInBatch=_MIDDLE,
            )
        )
    if updates:
        updates[0].FinalUpdateInBatch = _FIRST
        updates[-1].FinalUpdateInBatch = _LAST
    return list(updates)
