"""What entering and getting out share: the account, the link, finding an order, the limits."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import TypeVar

from dtccli.client.account.dayresults import DayResults
from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.state import lag_after
from dtccli.client.session.link import Link
from dtccli.client.session.waiting import Background, Deadline, now
from dtccli.client.trading import plan
from dtccli.client.trading.execute import OPTIONAL_WAIT, Executor
from dtccli.client.trading.limits import Addition, RiskFacts, Unsettled, check_limits, only_reduces
from dtccli.client.trading.locks import limits_turn
from dtccli.config.settings import Settings
from dtccli.errors import (
    DtcError,
    LinkError,
    NoAnswer,
    Rejected,
)
from dtccli.model import safety
from dtccli.model.orders import FINAL
from dtccli.store import journal
from dtccli.store.halts import is_halted
from dtccli.store.journal import JournalRow

Subject = TypeVar("Subject")
_RIVALS_WAIT = 3.0  # the longest that a stop for a position waits for the list of orders


class DeskBase(Executor):
    """`approve` sees what is about to be sent, and may raise to stop it."""

    results: DayResults

    @property
    def _settings(self) -> Settings:
        return self._connection.settings

    def _find(self, order_id: str, unread: DtcError | None) -> OrderState:
        """The one working order that has this id. Without a listing, the journal's word will do."""
        with self.state.changed:
            found = self.state.named(order_id, self._settings.account)
        if len(found) > 1:
            names = ", ".join(f"{order.id} in {order.wire.TradeAccount}" for order in found)
            raise safety.refuse(f"{order_id} could mean several orders: {names}")
        for order in found:
            if order.status in FINAL and order.heard_at:
                raise Rejected(f"there is no working order {order_id}. It is {order.status}.")
            is_listed = order.heard_at and order.status != "unknown"
            if order.server_ids and not order.has_ended and (unread or is_listed):
                return order
        self.listings.check_account(self._settings.account)
        raise unread or Rejected(
            f"there is no working order {order_id}. It may have filled; see `dtc fills`."
        )

    def _recall(self, entries: Sequence[JournalRow]) -> list[OrderState]:
        with self.state.changed:
            return [self.state.recall(entry) for entry in entries]

    def account(self) -> str:
        """The chosen account, or the only one."""
        try:
            return self._settings.account or plan.choose_account(self.listings.account_names())
        except NoAnswer as error:
            raise safety.refuse(f"{error}. Name the account with --account.") from None

    def _check_allowed(self, *capabilities: str) -> None:
        safety.check_writable(self._settings)
        self._reconnect()
        for capability in ("trading", *capabilities):
            self._connection.logon.require(capability)

    def _reconnect(self) -> Link:
        try:
            return self._connection.ensure()
        except LinkError as error:
            raise LinkError(f"not sent: {error}") from None

    def _approve(
        self, subject: Subject, warnings: Sequence[str], approve: Callable[[Subject], None] | None
    ) -> None:
        if approve:
            approve(subject)
        for warning in () if approve else warnings:
            self._connection.notify(f"warning: {warning}")

    def _has_limits(self, *, reduce_only: bool = False) -> bool:
        own = self._settings
        limits = own.max_position, own.max_daily_loss, own.max_orders_per_minute
        return reduce_only or any(limits) or is_halted(own.server)

    def _risk_facts(self) -> RiskFacts:
        settings, facts = self._settings, RiskFacts()
        self.journal.recall()
        orders = Background[object](partial(self.listings.orders, settings.account))
        positions = Background[object](partial(self.listings.positions, settings.account))
        if settings.max_daily_loss is not None:
            facts.day_result = Background(lambda: self.results.today(self.account())).result
        positions.wait()
        orders.wait(OPTIONAL_WAIT)
        facts.late = [positions, orders]
        return facts

    @contextmanager
    def _within_limits(self, new: Addition | None, facts: RiskFacts | None) -> Iterator[None]:
        """Checks them, and keeps other processes from doing so until the block ends."""
        if new is None or not (facts or self._has_limits(reduce_only=new.reduce_only)):
            yield
            return
        settings, facts = self._settings, facts or self._risk_facts()
        patience = Deadline(lag_after(0, 3))
        while True:  # whatever must be waited for is, outside the lock
            try:
                reduces = self._check_limits(new, facts)
                break
            except Unsettled:
                if patience.passed:
                    raise
            time.sleep(lag_after(0, 0.3))
            facts = replace(self._risk_facts(), objections=facts.objections)
        if reduces and not new.reduce_only:
            yield
            return
        with limits_turn(self.journal.server, min(settings.timeout, 2)) as is_ours:
            if not is_ours:
                facts.objections.append("another dtc is checking the limits, and has not finished.")
            self.journal.recall_surely()
            self._check_limits(new, facts)
            yield

    def _check_limits(self, new: Addition, facts: RiskFacts) -> bool:
        """True if it passes by only reducing a position."""
        settings = self._settings
        for job in () if "market" in new.kinds else facts.late:  # its rivals are in that list
            job.wait(None if new.reduce_only else max(facts.asked_at + _RIVALS_WAIT - now(), 0))
        with self.state.changed:
            if only_reduces(new, self.state, settings):
                return True
        facts.is_halted, result = is_halted(settings.server), facts.day_result()
        facts.unread = next((str(job.error) for job in facts.late if job.wait() and job.error), "")
        if settings.max_orders_per_minute:
            since = datetime.now(UTC) - timedelta(minutes=1)
            facts.recent_orders = journal.count_sent_since(self.journal.server, since)
        with self.state.changed:
            check_limits(new, self.state, facts, result, settings)
        return False
