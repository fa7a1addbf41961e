"""Which fills have been told of, so that a reload tells only of those that were missed."""

from collections import defaultdict
from decimal import Decimal

from dtccli.model.orders import Fill


class SeenFills:
    def __init__(self) -> None:
        self._told: dict[object, bool] = {}
        """False for those that were only listed at the start."""
        self._unnamed: dict[str | None, Decimal] = defaultdict(Decimal)
        """By order: the quantity told of live with no execution id, which a listing may give."""

    def note_earlier(self, fill: Fill) -> None:
        self._told.setdefault(_identity(fill), False)

    def is_news(self, fill: Fill, *, live: bool) -> bool:
        told, self._told[_identity(fill)] = self._told.get(_identity(fill)), True
        if live and not fill.execution_id:
            self._unnamed[fill.server_order_id] += fill.quantity or Decimal(0)
            return True
        if live or told is not None:
            return live and not told
        if self._unnamed[fill.server_order_id] >= (fill.quantity or 1):
            self._unnamed[fill.server_order_id] -= fill.quantity or Decimal(0)
            return False
        return True


def _identity(fill: Fill) -> object:
    if fill.execution_id:
        return fill.account, fill.symbol, fill.side, fill.quantity, fill.execution_id
    return fill
