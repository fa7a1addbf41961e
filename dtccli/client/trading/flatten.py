"""Getting flat: cancel what is working, close what is open, and report what is left."""

import time
from decimal import Decimal
from typing import NamedTuple

from msgspec.structs import replace

from dtccli.client.trading.amendments import cancel
from dtccli.client.trading.outcome import Exchange, Interrupted, interruption_is_unknown, unknown
from dtccli.client.trading.planning import new_order_id
from dtccli.client.trading.reports import Reports, position_of
from dtccli.client.trading.submission import claim
from dtccli.client.trading.tracked import Tracked
from dtccli.client.waiting import Deadline
from dtccli.errors import DtcError, OutcomeUnknown, Rejected, combined
from dtccli.model.orders import Order, Position
from dtccli.protocol import messages as m

_POLL = 0.25
_CHECKS = ("positions", "orders")
_FAILED = ("rejected", "canceled")


class Exposure(NamedTuple):
    """What flattening an account, or one symbol in it, would touch."""

    account: str
    positions: list[Position]
    orders: list[Order]


def exposure(reports: Reports, account: str, symbol: str | None) -> Exposure:
    held = [
        each
        for each in reports.positions(account)
        if each.quantity and symbol in (None, each.symbol)
    ]
    return Exposure(account, held, reports.describe(_working(reports, account, symbol)))


def _working(reports: Reports, account: str, symbol: str | None) -> list[Tracked]:
    return [order for order in reports.working(account) if symbol in (None, order.wire.Symbol)]


def flatten(reports: Reports, account: str, symbol: str | None) -> list[Position]:
    """The positions afterwards. Raises, holding them too, unless all is flat and cancelled."""
    problems = _cancel_working(reports, account, symbol)
    held: dict[str, list[Position]] = {}
    for row in reports.position_rows(account):
        if row.Quantity:
            held.setdefault(row.Symbol, []).append(position_of(row, None))
    if symbol is not None and symbol not in held:
        # Most likely a slip in the spelling, which must not pass for being flat.
        elsewhere = f", but there is in {', '.join(held)}" * bool(held)
        reports.connection.notify(f"there is no position in {symbol}{elsewhere}")
    left = [] if symbol is None or symbol in held else [_flat(account, symbol)]
    for name in held.keys() & {symbol} if symbol is not None else held:
        closing = _Closing(reports, account, held[name])
        try:
            closing.run()
        except Interrupted:
            raise
        except DtcError as error:
            problems.append(error)
        left += closing.left
    if problems:
        failure = combined(problems)
        failure.positions = left
        raise failure
    return left


def _cancel_working(reports: Reports, account: str, symbol: str | None) -> list[DtcError]:
    try:
        cancel(reports, _working(reports, account, symbol))
    except Interrupted:
        raise
    except (Rejected, OutcomeUnknown) as error:
        # An order that filled first has only changed the position, which is read next.
        return [error] if any(order.is_working for order in error.orders) else []
    return []


def _flat(account: str, symbol: str) -> Position:
    return Position(account or None, symbol, Decimal(0))


class _Closing:
    """One symbol. Its position decides, since a server need not mark the order with our id."""

    def __init__(self, reports: Reports, account: str, held: list[Position]) -> None:
        self.left: list[Position] = []
        self._reports = reports
        self._account = account
        self._symbol = held[0].symbol
        net = sum((position.quantity for position in held), Decimal(0))
        side, number = "sell" if net > 0 else "buy", new_order_id()
        self._order = Order(
            None, number, account or None, self._symbol, side, "flatten", quantity=abs(net)
        )
        self._request = m.SubmitFlattenPositionOrder(
            self._symbol, held[0].exchange or "", account, number
        )

    def run(self) -> None:
        reports, request, settings = self._reports, self._request, self._reports.connection.settings
        exchange = Exchange(reports, [request])
        claim(reports, [self._order], "flatten")
        known = m.OrderUpdate(
            Symbol=self._symbol, TradeAccount=self._account, ClientOrderID=request.ClientOrderID
        )
        tracked = reports.tracker.expect(Tracked(known))
        what = f"order {request.ClientOrderID} to flatten {self._symbol}"
        with interruption_is_unknown(what, settings, *_CHECKS):
            flat = self._send(exchange, tracked)
            (seen,) = reports.describe_anyhow([tracked])
        outcome = {
            name: getattr(seen, name)
            for name in ("server_order_id", "filled", "average_price", "info")
        }
        reports.note_in_journal(
            [replace(self._order, status="filled" if flat else seen.status, **outcome)]
        )
        if not flat and seen.status in _FAILED:
            words = (seen.info or "no reason given").rstrip(".")
            raise Rejected(f"the server {seen.status} {what}: {words}. The position is still open.")
        if not flat:
            raise unknown(what, "the position has not been seen flat", settings, *_CHECKS)

    def _send(self, exchange: Exchange, tracked: Tracked) -> bool:
        deadline = Deadline(self._reports.connection.settings.timeout)
        exchange.send_and_wait(lambda: True)
        while exchange.link_is_up and not deadline.passed:
            ended = exchange.wait(lambda: tracked.has_ended, _POLL)
            if (flat := self._is_flat()) or tracked.status in _FAILED:
                return flat
            time.sleep(_POLL * ended)  # a position can lag behind its fill
        return exchange.look_up([tracked]) and self._is_flat()

    def _is_flat(self) -> bool:
        try:
            positions = self._reports.positions(self._account)
        except DtcError:
            self.left = []
            return False
        held = [each for each in positions if each.symbol == self._symbol and each.quantity]
        self.left = held or [_flat(self._account, self._symbol)]
        return not held
