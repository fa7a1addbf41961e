"""Flattening one instrument or a whole account."""

from collections.abc import Callable
from decimal import Decimal

from dtccli.client.account.lag import lags
from dtccli.client.account.orderstate import FLATTEN_FINGERPRINT, OrderState
from dtccli.client.account.positionstate import PositionState
from dtccli.client.account.state import AccountState
from dtccli.client.account.wire import position_of
from dtccli.client.session.waiting import now
from dtccli.client.symbols import Name
from dtccli.client.trading import submissions
from dtccli.client.trading.actions.action import Action, Request, ScaleOf, Step, note_exit_code
from dtccli.client.trading.actions.cancel import (
    CANCEL_LAGS,
    cancelling,
    cancelling_again,
    judge_cleared,
)
from dtccli.client.trading.advice import Advisor, Alarm
from dtccli.client.trading.exposure import quantity_of
from dtccli.client.trading.verdict import Finding, Standing, Verdict, standing_of, turned_down
from dtccli.config.settings import Settings
from dtccli.errors import ALARM, Rejected
from dtccli.model.instrument import Instrument
from dtccli.model.orderids import new_order_id
from dtccli.model.orders import Order, Position
from dtccli.protocol import messages as m
from dtccli.protocol.fields import Message
from dtccli.store.journal import new_rows

_MOST_ROUNDS = 8
TakeTurn = Callable[[str, str], float | None]
"""Given an account and a symbol: the time since which that position is ours to close, or None."""


class Unapproved(Exception):
    """A flatten has found something to do, and the user has not been asked yet."""


class Flatten(Action):
    """Cancels what is working, gives that a moment, and closes what is open; again if need be.

    A `name` of None stands for every instrument in the account.
    """

    listings = ("orders", "positions")
    needs_fills = False  # the position decides
    gets_out = True
    must_send = False
    checks = ("positions", "orders")

    def __init__(
        self,
        account: str,
        name: Name | None,
        settings: Settings,
        take_turn: TakeTurn,
        *,
        by_order: bool,
    ) -> None:
        super().__init__()
        self.account = account
        self.name = name
        self.by_order = by_order
        self.is_approved = True
        self.closes: list[OrderState] = []
        self._cleared: list[OrderState] = []
        self._settings = settings
        self._take_turn = take_turn
        self._rounds = 0
        self._held_by_another: set[PositionState] = set()

    @property
    def accounts(self) -> set[str]:
        return {self.account}

    def patience(self, timeout: float) -> float:
        return max(timeout, lags(2))  # nothing proves a position flat sooner

    # The steps

    def next_step(self, state: AccountState) -> Step | None:
        if step := cancelling_again(self.requests, state):
            return step
        working = self._to_cancel(state)
        positions = self._to_close(state)
        if self._rounds >= _MOST_ROUNDS or not (working or positions):
            return None
        if not self.is_approved:
            raise Unapproved
        self._rounds += 1
        if working and not (positions and self.sent_at):
            self._cleared += working
            return cancelling(working)
        step = Step([], [])
        for position in positions:
            message, request = self._closing(state, position)
            step.messages.append(message)
            step.requests.append(request)
            self.closes.append(request.order)
        return step

    def _to_cancel(self, state: AccountState) -> list[OrderState]:
        return [
            order
            for order in state.working(self.account, self.name)
            if order.server_ids and order not in self.orders
            if not self._may_be_a_close(state, order)
        ]

    def _may_be_a_close(self, state: AccountState, order: OrderState) -> bool:
        """Tell whether an order is another flatten's, or the one that our request set off."""
        if order.is_from_flatten and order.journal_row:
            return order.journal_row.is_under_way(self._settings.timeout)
        # The server's own order need not carry the id of our request.
        unheard = [close for close in self._closes_in(state, order.name) if not close.heard_at]
        is_plausible = order.is_market or not order.listed_at
        return is_plausible and any(close.direction in (0, order.direction) for close in unheard)

    def _to_close(self, state: AccountState) -> list[PositionState]:
        if self._cancels_are_fresh and not all(order.has_ended for order in self._cleared):
            return []
        if state.listed_at("positions", self.account):
            positions = state.positions(self.account, self.name)
            return [each for each in positions if each.is_open and self._may_close(state, each)]
        # The flatten request needs no quantity, so it can do without the listing.
        goes_blind = "positions" in self.unread and not self.by_order
        if self.name and goes_blind and not self._closes_in(state, self.name):
            return [state.position(self.account, self.name)]
        return []

    @property
    def _cancels_are_fresh(self) -> bool:
        return bool(self._cleared) and now() < self._cleared[0].cancel_sent_at + lags(CANCEL_LAGS)

    def _may_close(self, state: AccountState, position: PositionState) -> bool:
        return (
            self._is_our_turn(position)
            and self._is_sure_enough(position)
            and not self._would_double_a_close(state, position)
        )

    def _is_our_turn(self, position: PositionState) -> bool:
        """If two processes flatten one position, the second waits and then looks again."""
        ours_since = self._take_turn(position.account or self.account, position.name.symbol)
        if ours_since is None:
            self._held_by_another.add(position)
            return False
        needs_new_look = self.by_order or position in self._held_by_another
        return not needs_new_look or position.listed_at >= ours_since

    def _is_sure_enough(self, position: PositionState) -> bool:
        if not _closable(position):
            return False
        if not self.by_order:
            return True
        # Unlike the request, an order for too much would open a new position.
        if self._cancels_are_fresh and not position.is_settled:
            return False
        return now() >= position.unsure_until and position.is_listed_late_enough

    def _would_double_a_close(self, state: AccountState, position: PositionState) -> bool:
        orders = state.working(self.account, position.name)
        if self.by_order:
            orders += state.unanswered(self.account, position.name, self._settings.timeout)
        if any(order.is_market and order.direction * position.reported < 0 for order in orders):
            return True
        own = self._closes_in(state, position.name)
        if not own:
            return False
        has_grown_since = position.entered_at > self.started_at
        return not (own[-1].status == "filled" and position.is_settled and has_grown_since)

    def _closes_in(self, state: AccountState, name: Name) -> list[OrderState]:
        return [close for close in self.closes if state.is_same(name, close.name)]

    def _closing(self, state: AccountState, position: PositionState) -> tuple[Message, Request]:
        symbol, exchange = state.name_for_orders(position, self.name)
        exchange = exchange or self._settings.exchange
        account = position.account or self.account
        quantity = _closable(position) if position.is_known else Decimal(0)
        side = "sell" if quantity > 0 else "buy"
        order = Order(
            client_order_id=new_order_id(),
            account=account or None,
            symbol=symbol,
            side=side if quantity else None,
            type="market" if self.by_order else "flatten",
            quantity=abs(quantity) or None,
            time_in_force="day" if self.by_order else None,
        )
        (row,) = new_rows(self._settings.server, [order], FLATTEN_FINGERPRINT, None, exchange)
        request = Request("flatten", state.add_new(row))
        if self.by_order:
            return submissions.single_order(order, Instrument(symbol), exchange), request
        own_id = order.client_order_id or ""
        return m.SubmitFlattenPositionOrder(symbol, exchange, account, own_id), request

    # The verdict

    def judge(self, state: AccountState) -> list[Finding]:
        findings = self._judge_orders_listed(state) + self._judge_positions_listed(state)
        if state.listed_at("positions", self.account):
            for position in state.positions(self.account, self.name):
                findings += self._judge_position(state, position)
        for order in self._cleared:
            findings += judge_cleared(order, state)
        for close in self.closes:
            findings += _judge_close(close, state)
        return findings

    def listing_is_due_at(self, state: AccountState) -> float | None:
        positions = state.positions(self.account, self.name)
        is_all_done = not any(each.is_open for each in positions)
        if self.sent_at and not (is_all_done and all(o.has_ended for o in self._cleared)):
            return None
        return max(self._acted_at, state.blind_until, *(each.unsure_until for each in positions))

    @property
    def _acted_at(self) -> float:
        return max(self.sent_at, self.started_at)

    def _judge_orders_listed(self, state: AccountState) -> list[Finding]:
        findings = []
        if state.listed_at("orders", self.account) < self._acted_at:
            why = self.unread.get("orders")
            cause = f"orders may remain: {why or 'they were not listed'}"
            is_refused = isinstance(why, Rejected)
            findings.append(Finding(Verdict.DOUBT, cause=cause, is_hopeless=is_refused))
        unanswered = state.unanswered(self.account, self.name, self._settings.timeout)
        for order in (*state.working(self.account, self.name), *unanswered):
            if order not in self.orders:
                cause = f"order {order.id} may still be working"
                findings.append(Finding(Verdict.DOUBT, cause=cause))
        return findings

    def _judge_positions_listed(self, state: AccountState) -> list[Finding]:
        if state.has_listed_every_position(self.account, since=self._acted_at):
            return []
        why = self.unread.get("positions")
        cause = f"the position is not confirmed: {why or 'it was not listed again'}"
        is_refused = isinstance(why, Rejected) and bool(self.sent_at)
        return [Finding(Verdict.DOUBT, cause=cause, is_hopeless=is_refused)]

    def _judge_position(self, state: AccountState, position: PositionState) -> list[Finding]:
        if position.is_proven and not position.is_open:
            return []
        cause = f"{position.name.symbol} has not been seen flat"
        closes = self._closes_in(state, position.name)
        if not closes:
            return [Finding(Verdict.DOUBT, cause=cause)]
        close = closes[-1]
        has_failed = close.status in ("rejected", "canceled")
        if has_failed and position.is_open and position.listed_at > close.changed_at + lags():
            return self._failed_to_close(close)
        has_own_finding = close.wire.OrderType and not close.has_ended
        return [Finding(Verdict.DOUBT, "" if has_own_finding else _name_of(close), cause)]

    def _failed_to_close(self, close: OrderState) -> list[Finding]:
        words = f"{turned_down(close, _name_of(close)).words} The position is still open."
        findings = [Finding(Verdict.FAIL, words)]
        # Lost stops have an alarm of their own.
        canceled = [o.id for o in self._cleared if o.status == "canceled" and not o.is_stop]
        if canceled:
            words = f"{ALARM}: {', '.join(canceled)} had been canceled first."
            findings.append(Finding(Verdict.FAIL, words))
        return findings

    # The report

    def own_alarm(self, advisor: Advisor) -> Alarm:
        """Tell how to close each position that is left."""
        positions = advisor.state.positions(self.account, self.name) if self.sent_at else []
        advice = [advisor.how_to_close(each) for each in positions if each.expected]
        if advice and any(not (close.heard_at or close.wire.OrderType) for close in self.closes):
            command = advisor.flatten_command(self.account, self.name, "--by-order")
            advice.append(f"If this server ignores flatten requests: {command}")
        return Alarm([], advice)

    def remarks(self, advisor: Advisor) -> list[str]:
        names = [close.name for close in self.closes]
        lines = [
            f"another order filled meanwhile, so {name} was closed again"
            for name in dict.fromkeys(names)
            if names.count(name) > 1
        ]
        for order in advisor.state.working(self.account):
            is_other = self.name and not advisor.state.is_same(self.name, order.name)
            if self.name and is_other and self.name.resembles(order.name):
                lines.append(f"order {order.id} in {order.name} is still working")
        return lines

    def finish(self, exit_code: int) -> None:
        for close in self.closes:
            if not (exit_code or close.heard_at):
                close.set_status("ended")
        note_exit_code(self.closes, exit_code)

    def reported_orders(self, scale_of: ScaleOf, fresh_since: float) -> list[Order]:
        return []

    def reported_positions(self, state: AccountState, scale_of: ScaleOf) -> list[Position]:
        """Return the positions that are known. A quantity of 0 is a claim, so it needs proof."""
        if state.listed_at("positions", self.account) < self._acted_at:
            return []
        if self.name:
            state.position(self.account, self.name)  # it gets a row even if it was never held
        found = []
        for position in state.positions(self.account, self.name):
            scale = scale_of(position.name)
            found += [position_of(row, scale) for row in position.rows if row.Quantity]
            is_concerned = self.name or self._closes_in(state, position.name)
            if is_concerned and position.is_proven and not position.is_open:
                account = position.account or self.account or None
                found.append(Position(account, position.name.symbol, Decimal(0)))
        return found


def _closable(position: PositionState) -> Decimal:
    """Return what is surely held, whether the server's figure or the fills are right."""
    if position.reported * position.expected <= 0:
        return Decimal(0)
    return quantity_of(min(position.reported, position.expected, key=abs))


def _name_of(close: OrderState) -> str:
    return f"order {close.wire.ClientOrderID} to flatten {close.wire.Symbol}"


def _judge_close(close: OrderState, state: AccountState) -> list[Finding]:
    """A flatten request needs no answer. But an order that is closing must have ended."""
    if close.has_ended or not (close.heard_at or close.is_market):
        return []
    is_working = standing_of(close, state) is Standing.WORKING
    cause = "it is still working" if is_working else ""
    return [Finding(Verdict.DOUBT, _name_of(close), cause, close)]
