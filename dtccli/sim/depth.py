"""A book, and changes to it, as messages."""

from collections import Counter
from collections.abc import Iterable

from dtccli.model.times import SECOND
from dtccli.protocol import messages as m
from dtccli.protocol.enums import DepthUpdateType, FinalUpdateInBatch
from dtccli.protocol.fields import Message

Place = tuple[int, float]
"""A side and a wire price."""
Levels = dict[Place, tuple[float, int]]
"""Size and orders, each side from its best price."""
Change = tuple[Place, tuple[float, int] | None]

_SET, _DELETE = DepthUpdateType.INSERT_UPDATE_LEVEL.value, DepthUpdateType.DELETE_LEVEL.value
_FIRST, _MIDDLE = FinalUpdateInBatch.BEGIN_BATCH.value, FinalUpdateInBatch.FALSE.value
_LAST = FinalUpdateInBatch.TRUE.value


def snapshot_of(book: Levels, time: int) -> list[Message]:
    ranks: Counter[int] = Counter()
    levels = []
    for (side, price), (size, orders) in book.items():
        ranks[side] += 1
        levels.append(
            m.MarketDepthSnapshotLevel(0, side, price, size, ranks[side], NumOrders=orders)
        )
    levels = levels or [m.MarketDepthSnapshotLevel()]
    levels[0].IsFirstMessageInBatch = levels[-1].IsLastMessageInBatch = 1
    for level in levels:
        level.DateTime = time / SECOND
    return list(levels)


def differences(before: Levels, after: Levels) -> list[Change]:
    gone: Iterable[Change] = ((place, None) for place in before if place not in after)
    return [*gone, *(each for each in after.items() if before.get(each[0]) != each[1])]


def batch_of(changes: list[Change], time: int) -> list[Message]:
    return [
        m.MarketDepthUpdateLevel(
            Side=side,
            Price=price,
            Quantity=entry[0] if entry else 0.0,
            UpdateType=_SET if entry else _DELETE,
            DateTime=time / SECOND,
            NumOrders=entry[1] if entry else 0,
            FinalUpdateInBatch=_LAST if nth == len(changes) else _MIDDLE if nth > 1 else _FIRST,
        )
        for nth, ((side, price), entry) in enumerate(changes, 1)
    ]
