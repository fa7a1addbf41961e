"""Getting flat: cancel what is working, close what is open, and report what is left."""

import time
from decimal import Decimal
from typing import NamedTuple

from msgspec.structs import replace

from dtccli.client.requests import reason_in
from dtccli.client.trading.amendments import cancel
from dtccli.client.trading.outcome import Exchange, Interrupted, interruption_is_unknown, unknown
from dtccli.client.trading.reports import Reports, position_of
from dtccli.client.trading.submission import claim
from dtccli.client.trading.tracked import Tracked
from dtccli.client.waiting import Deadline
from dtccli.errors import DtcError, OutcomeUnknown, Rejected, combined
from dtccli.model import safety
from dtccli.model.orderids import new_order_id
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


def exposure(reports: Reports, account: str, symbol: str | None, *, priced: bool) -> Exposure:
    """Prices need definitions, which are not worth a wait unless someone will read them."""
    # Orders first: an entry that fills in between is then seen twice, rather than not at all.
    working = reports.working(account)
    orders = [order for order in working if symbol in (None, order.wire.Symbol)]
    rows = [row for row in reports.position_rows(account) if row.Quantity]
    held = [position_of(row, reports.instrument_of(row) if priced else None) for row in rows]
    concerned = [each for each in held if symbol in (None, each.symbol)]
    if symbol is not None and not (concerned or orders):
        others = [*(each.symbol for each in held), *(order.wire.Symbol for order in working)]
        _check_spelling(reports, symbol, list(dict.fromkeys(others)))
    return Exposure(
        account,
        concerned,
        reports.describe(orders) if priced else [order.as_order(None) for order in orders],
    )


def _check_spelling(reports: Reports, symbol: str, held: list[str]) -> None:
    """A slip in the symbol must not pass for being flat."""
    words = (
        f"there is no position or order in {symbol}"
        + f", but there is in {', '.join(held)}" * bool(held)
    )
    alike = symbol.casefold() in map(str.casefold, held)
    can_tell = reports.connection.logon.capabilities["security_definitions"]
    if alike or (held and can_tell and reports.symbols.define(symbol).is_stub):
        raise safety.refuse(words)
    reports.connection.notify(words)


def already_flat(account: str, symbol: str | None) -> list[Position]:
    return [] if symbol is None else [_flat(account, symbol)]


def flatten(reports: Reports, account: str, symbol: str | None) -> list[Position]:
    """The positions afterwards. Raises, holding them too, unless all is flat and cancelled."""
    working = [order for order in reports.working(account) if symbol in (None, order.wire.Symbol)]
    problems = _cancel_all(reports, working)
    left: list[Position] = []
    try:
        _close_all(reports, account, symbol, left, problems)
    except DtcError as error:
        problems.append(error)
    if not problems:
        return left or already_flat(account, symbol)
    if canceled := [order.wire.ServerOrderID for order in working if order.status == "canceled"]:
        note = f"TAKE CARE: {', '.join(canceled)} had been canceled first, stops included"
        problems.append(DtcError(note))
    failure = combined(problems)
    failure.positions = left
    raise failure


def _close_all(
    reports: Reports,
    account: str,
    symbol: str | None,
    left: list[Position],
    problems: list[DtcError],
) -> None:
    held: dict[str, list[Position]] = {}
    for row in reports.position_rows(account):
        if row.Quantity and symbol in (None, row.Symbol):
            held.setdefault(row.Symbol, []).append(position_of(row, None))
    for positions in held.values():
        closing = _Closing(reports, account, positions)
        try:
            closing.run()
        except Interrupted:
            raise
        except DtcError as error:
            problems.append(error)
        left += closing.left


def _cancel_all(reports: Reports, working: list[Tracked]) -> list[DtcError]:
    try:
        cancel(reports, working)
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
        claim(reports, [self._order], "flatten", None)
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
        status = "ended" if flat and seen.is_working else seen.status
        reports.note_in_journal([replace(self._order, status=status, **outcome)], ours=True)
        if not flat and seen.status in _FAILED:
            words = reason_in(seen.info)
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
