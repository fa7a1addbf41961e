"""Clears up after `--trade`, and reports what is left.

A server under test is not taken at its word, so the orders and the position are read again.
"""

import time
from collections.abc import Iterator
from contextlib import suppress
from math import isclose

from dtccli.client.account.orderstate import OrderState
from dtccli.client.services import Services
from dtccli.client.session.requests import listing
from dtccli.client.session.waiting import Deadline
from dtccli.client.session.wirevalues import is_set
from dtccli.client.symbols import Name
from dtccli.conform.parameters import NO_SUCH_SYMBOL
from dtccli.conform.probe import ConnectionLog
from dtccli.errors import DtcError
from dtccli.model.prices import format_number
from dtccli.protocol import messages as m
from dtccli.protocol.enums import BuySell, OrderStatus, OrderUpdateReason

ENDED = (OrderStatus.FILLED, OrderStatus.CANCELED, OrderStatus.REJECTED)
_TRIES = 8
_PAUSE = 0.3


class PlacedOrder:
    """This cancels an order that the trial has sent, and says what may be left of it."""

    def __init__(
        self, services: Services, transcript: ConnectionLog, own_id: str, order: OrderState
    ) -> None:
        self._services = services
        self._transcript = transcript
        self._own_id = own_id
        self._order = order
        self._is_listed: bool | None = None
        """Whether the open orders still held it after its end. None until they have been read."""

    @property
    def has_filled(self) -> bool:
        return bool(self._order.filled) or self._order.status == "filled"

    def owns(self, row: m.OrderUpdate) -> bool:
        """Tell whether an update is about this order.

        A server id alone does not prove it: once free, that id may go to someone else's order.
        """
        if row.ClientOrderID == self._own_id:
            return True
        if row.ServerOrderID not in self._order.server_ids or row.BuySell == BuySell.SELL:
            return False
        if not (is_set(row.Price1) and row.Price1):
            return not row.ClientOrderID
        return any(isclose(row.Price1, price, rel_tol=1e-6) for price in self._prices_sent())

    def _prices_sent(self) -> Iterator[float]:
        for message in (frame.message for frame in self._transcript.frames if frame.is_sent):
            if isinstance(message, m.SubmitNewSingleOrder | m.CancelReplaceOrder):
                yield message.Price1

    def working(self, rows: list[m.OrderUpdate]) -> list[m.OrderUpdate]:
        return [row for row in rows if row.OrderStatus not in ENDED and self.owns(row)]

    def clear_up(self, seconds: float) -> None:
        """Cancel the order until it has ended and has left the open orders, or the time is up.

        Each try reconnects if need be. A list that is late to change needs another try.
        """
        deadline = Deadline(seconds)
        for _ in range(_TRIES):
            if not self._is_said_to_be_over():
                with suppress(DtcError, KeyboardInterrupt):
                    self._services.desk.cancel([self._own_id])
            if self._is_said_to_be_over():
                with suppress(DtcError, KeyboardInterrupt):
                    self._cancel_what_is_listed()
                if not self._is_listed:
                    return
            if deadline.passed:
                return
            time.sleep(min(_PAUSE + seconds / 10, deadline.remaining))

    def _cancel_what_is_listed(self) -> None:
        """Read the open orders, and cancel this one directly if it is still among them.

        The order path would not cancel an order that it has seen end.
        """
        connection = self._services.connection
        account = self._order.wire.TradeAccount
        kinds = (m.OrderUpdate, m.OpenOrdersReject)
        request = m.OpenOrdersRequest(TradeAccount=account)
        rows = self.working(listing(connection, request, kinds, "the list of orders"))
        self._is_listed = bool(rows)
        if self._order.has_ended:
            for row in rows:
                connection.send(m.CancelOrder(row.ServerOrderID, self._own_id, account))

    def _is_said_to_be_over(self) -> bool:
        return self._order.has_ended or self._is_rejected_by_symbol()

    def _is_rejected_by_symbol(self) -> bool:
        """Tell whether a reject named the made-up symbol.

        A reject may lack the order's id, but no other order has that symbol.
        """
        if self._order.wire.Symbol != NO_SUCH_SYMBOL or self._order.heard_at:
            return False
        return any(
            each.OrderUpdateReason == OrderUpdateReason.NEW_ORDER_REJECTED
            and each.Symbol == NO_SUCH_SYMBOL
            for each in self._transcript.of(m.OrderUpdate)
        )

    def _is_rejected_on_cancel(self) -> bool:
        """Tell whether the order counts as rejected although dtc sent a cancel for it.

        Some servers refuse a cancel in the words that reject an order.
        """
        sent = (frame.message for frame in self._transcript.frames if frame.is_sent)
        return self._order.status == "rejected" and any(
            isinstance(each, m.CancelOrder) and each.ClientOrderID == self._own_id for each in sent
        )

    def _doubt(self) -> str:
        """Say why the order may still be working, or return "" if it surely is not."""
        if self._is_listed:
            return "is still among the open orders"
        if not self._is_said_to_be_over():
            return "was not seen to end" if self._order.heard_at else "was never answered"
        if self._is_listed is None and self._is_rejected_on_cancel():
            return "was called rejected when dtc cancelled it"
        return ""

    def what_is_left(self) -> Iterator[str]:
        """Yield warnings if the order has filled, or may have, or may still be working."""
        order = self._order
        own_id = self._own_id
        symbol = order.wire.Symbol
        if self.has_filled:
            size = format_number(order.filled or order.wire.OrderQuantity)
            yield f"the test order {own_id} FILLED: it bought {size} {symbol}. See `dtc positions`."
        if doubt := self._doubt():
            yield f"the test order {own_id} in {symbol} {doubt}, and may be working."
            yield f"See `dtc orders`, and end it with `dtc cancel {own_id}`."
        elif order.status == "ended":
            yield f"the test order {own_id} has ended, and may have filled. See `dtc fills`."


class PositionWatch:
    """This compares the position before and after the test, since a server may fill silently."""

    def __init__(self, services: Services, account: str, symbol: str) -> None:
        self._desk = services.desk
        self._account = account
        self._name = Name(symbol, services.settings.exchange)
        self._before = self._read()
        self._now = self._before

    def _read(self) -> float | None:
        try:
            self._desk.listings.positions(self._account)
        except DtcError:
            return None
        state = self._desk.state
        with state.changed:
            return sum(each.reported for each in state.positions(self._account, self._name))

    def look_again(self) -> None:
        if self._before is not None:
            self._now = self._read()

    def what_is_left(self) -> Iterator[str]:
        if self._before is not None and self._now is not None and self._now > self._before:
            change = f"from {format_number(self._before)} to {format_number(self._now)}"
            yield (
                f"the position in {self._name.symbol} went {change} during the test, "
                "so the test order may have filled. See `dtc fills`."
            )
