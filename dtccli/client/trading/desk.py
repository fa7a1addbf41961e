"""All the trading calls, over one account state."""

import time
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from functools import partial

from dtccli.client.account.positionstate import PositionState
from dtccli.client.session.waiting import Background, Deadline, now
from dtccli.client.session.wirevalues import decimal_or_none
from dtccli.client.symbols import Name
from dtccli.client.trading.actions import (
    Goal,
    exchange_name,
)
from dtccli.client.trading.entering import Entering
from dtccli.client.trading.execute import OPTIONAL_WAIT, Outcome
from dtccli.client.trading.exiting import Exiting
from dtccli.client.trading.limits import Addition
from dtccli.client.trading.locks import closing_turns
from dtccli.client.trading.sequels import Reduce, Reduction, exits_to_resize
from dtccli.errors import (
    ALARM,
    DtcError,
    NoAnswer,
    Rejected,
    combined,
)
from dtccli.model import safety
from dtccli.model.orderids import new_order_id
from dtccli.model.orders import Order
from dtccli.store import journal


class Desk(Entering, Exiting):
    def reduce(
        self,
        symbol: str,
        quantity: Decimal | None,
        approve: Callable[[Reduction], None] | None = None,
        *,
        reverse: bool = False,
    ) -> Outcome:
        """Close a position or part of it with a market order, or turn it round."""
        self._check_allowed()
        account = Background(self.account)
        with closing_turns(self.journal.server) as take_turn:
            planned = self._reduction(symbol, account, quantity, reverse)
            if planned is None:
                return Outcome([], [], [], [f"there is no position in {symbol}"])
            if approve:
                with self._within_limits(_new_side(planned), None):
                    Background(partial(self._symbols.define_for_prices, [planned.name])).wait(
                        OPTIONAL_WAIT
                    )
                approve(planned)
            deadline = Deadline(self._settings.timeout)
            while take_turn(planned.position.account, planned.position.name.symbol) is None:
                if deadline.passed:
                    raise safety.refuse(f"another dtc is closing {symbol}")
                time.sleep(0.05)
            current = self._reduction(symbol, account, quantity, reverse, settled=True)
            if current is None or (current.held, current.resized) != (
                planned.held,
                planned.resized,
            ):
                raise safety.refuse(f"the position or the orders in {symbol} have just changed")
            return self._send_reduction(current)

    def _send_reduction(self, planned: Reduction) -> Outcome:
        server, growth = self._settings.server, _new_side(planned)
        entries = journal.new_rows(server, [planned.order], "close", None, planned.name.exchange)
        with self._within_limits(growth, None):
            if growth:  # unlike a close, it is new risk and needs its journal
                self.journal.claim(entries, 0)
        action = Reduce(planned, self._recall(entries)[0], self._symbols.scale_of(planned.name))
        try:
            outcome = self.execute(action)
        except DtcError as error:
            if left := self._what_is_left(action):
                lines = error.lines
                lines.insert(lines[0].startswith(ALARM), f"{ALARM}: {'; '.join(left)}.")
                error.args, error.further_lines = (lines[0],), lines[1:]
            raise
        return outcome._replace(notices=outcome.notices + self._what_is_left(action))

    def _what_is_left(self, action: Reduce) -> list[str]:
        """That a user who has just closed or reversed would not expect."""
        planned, filled = action.plan, action.order.filled
        after = round(planned.held + action.order.direction * filled, 9)
        with self.state.changed:
            working = self.state.working(planned.position.account, planned.name)
            lines = [f"the new position in {planned.name} has no stop"] * (after * planned.held < 0)
            for order in (each for each in working if filled and each is not action.order):
                if order.status == "pending_child" or order.direction * after > 0:
                    continue
                if order.remaining > abs(after):
                    lines.append(
                        f"{filled:g} filled, leaving {after:g}, and order {order.id} "
                        f"for {order.remaining:g} is still working"
                    )
        return lines

    def _reduction(
        self,
        symbol: str,
        account: Background[str],
        quantity: Decimal | None,
        reverse: bool,
        *,
        settled: bool = False,
    ) -> Reduction | None:
        state, deadline = self.state, Deadline(self._settings.timeout)
        while True:
            for kind, why in self._load(positions=True).items():
                if kind == "positions" or not isinstance(why, NoAnswer) or deadline.passed:
                    raise type(why)(f"not sent: {why} `flatten` can do without that.")
            name = self._name(symbol, account.result())
            with state.changed:
                position = state.position(account.result(), name)
                is_sure = position.is_settled and position.listed_at >= position.unsure_until
                is_listed = state.listed_at("orders", account.result())
                if is_listed and (is_sure or (position.is_open and not settled)):
                    break
            if deadline.passed:
                raise safety.refuse(f"the position in {symbol} does not agree with its fills yet")
            time.sleep(min(max(position.unsure_until - now(), 0.05), 0.3))
        with state.changed:
            held, others = (
                position.reported,
                [p.name for p in state.positions(account.result()) if p.is_open],
            )
            if held:
                return self._plan_reduction(position, name, quantity, reverse)
        self._check_name(name, others, "position")
        if reverse or quantity:
            raise safety.refuse(f"there is no position in {symbol}")
        return None

    def _plan_reduction(
        self, position: PositionState, typed: Name, quantity: Decimal | None, reverse: bool
    ) -> Reduction:
        state, whole = self.state, decimal_or_none(abs(position.reported)) or Decimal(0)
        if quantity and quantity > whole:
            raise safety.refuse(f"{quantity} is more than the position of {whole}")
        if reverse:
            safety.check_quantity(whole, self._settings)
        if state.unanswered(position.account, position.name, self._settings.timeout):
            raise safety.refuse(f"an order in {typed} is still unanswered. See `dtc journal`.")
        name = exchange_name(state, position, typed, self._settings)
        order = Order(
            client_order_id=new_order_id(),
            account=position.account or None,
            symbol=name.symbol,
            side="sell" if position.reported > 0 else "buy",
            type="market",
            quantity=whole * 2 if reverse else quantity or whole,
            time_in_force="day",
        )
        resized = exits_to_resize(state, position, float(whole - (quantity or whole)))
        if any(size for _, size in resized):
            self._connection.logon.require("cancel_replace")
        return Reduction(position, position.reported, order, name, resized)

    def flatten_every_account(self) -> Outcome:
        """All at once, so that none waits for another."""
        self._check_allowed()
        names = self.listings.account_names() or [""]
        jobs = [Background(partial(self.flatten, None, account=name)) for name in names]
        done = [job.result() for job in jobs if job.wait() and not job.error]
        positions = [each for outcome in done for each in outcome.positions]
        notices = [line for outcome in done for line in outcome.notices]
        if failures := [error for job in jobs if (error := job.error)]:
            left = [each for error in failures for each in error.positions]
            failures.sort(key=lambda error: not str(error).startswith(ALARM))
            failure = combined(failures, (), notices)
            failure.positions = left + positions
            raise failure
        return Outcome([], positions, [], notices)

    def refresh_journal(self) -> None:
        """Ask the server about every journalled order whose end is not known."""
        account = self._settings.account
        entries = journal.read_rows(server=self.journal.server, account=account or None)
        orders = self._recall([each for each in entries if each.may_still_change])
        for each in {order.wire.TradeAccount for order in orders}:
            self.listings.orders(each)
        with suppress(Rejected):
            self.listings.account_for(orders)
        with self.state.changed:
            for order in orders:
                self.journal.note(Goal("retry", order), "checked")
        for warning in self.journal.warnings(journal.LOCK_WAIT):
            self._connection.notify(warning)


def _new_side(planned: Reduction) -> Addition | None:
    if planned.after * planned.held >= 0:
        return None
    direction, gone = (
        1 if planned.after > 0 else -1,
        frozenset(order for order, _ in planned.resized),
    )
    quantity = float(planned.order.quantity or 0)
    return Addition(
        planned.position.account,
        planned.name,
        direction,
        quantity,
        frozenset({"market"}),
        without=gone,
    )
