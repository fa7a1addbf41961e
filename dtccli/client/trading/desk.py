"""Trading in two steps: prepare, which checks and sends nothing, then act."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from dtccli.client.connection import Connection
from dtccli.client.symbols import Symbols
from dtccli.client.trading import amendments, flatten, submission
from dtccli.client.trading.amendments import Change
from dtccli.client.trading.flatten import Exposure
from dtccli.client.trading.planning import Planner
from dtccli.client.trading.reports import Reports
from dtccli.client.trading.tracked import Tracked
from dtccli.errors import DtcError, combined
from dtccli.model import safety
from dtccli.model.market import Quote
from dtccli.model.orders import Order, Position
from dtccli.model.ticket import Number, Plan, PriceOptions, Ticket

Subject = TypeVar("Subject")


class Desk:
    """Each action takes `approve`, which sees what is about to be sent and may raise to stop it."""

    def __init__(
        self, connection: Connection, symbols: Symbols, fetch_quote: Callable[[str, float], Quote]
    ) -> None:
        self.reports = Reports(connection, symbols)
        self._connection = connection
        self._planner = Planner(self.reports, fetch_quote)

    def plan(self, ticket: Ticket) -> Plan:
        self._planner.check_allowed(ticket)
        return self._planner.plan(ticket, self._planner.account(), valued=True)

    def place(
        self, ticket: Ticket, *, wait: bool = False, approve: Callable[[Plan], None] | None = None
    ) -> list[Order]:
        self._planner.check_allowed(ticket)
        account, own_id = self._planner.account(), ticket.options.get("client_order_id")
        if own_id and (earlier := self.reports.journal.group(account, own_id)):
            return submission.report_again(self.reports, earlier, ticket, wait=wait)
        plan = self._planner.plan(ticket, account, valued=approve is not None)
        self._approve(plan, plan.warnings, approve)
        return submission.submit(self.reports, plan, wait=wait)

    def plan_change(self, order_id: str, quantity: Number | None, options: PriceOptions) -> Change:
        return amendments.plan_change(self.reports, self._planner, order_id, quantity, options)

    def modify(self, change: Change, approve: Callable[[Change], None] | None = None) -> Order:
        self._approve(change, change.warnings, approve)
        return amendments.modify(self.reports, change)

    def cancel(self, order_ids: Sequence[str]) -> list[Order]:
        """An id that is not found does not keep the others from being cancelled."""
        working = self._cancellable()
        targets, problems = [], list[DtcError]()
        for order_id in order_ids:
            try:
                targets.append(amendments.select(self.reports, order_id, working))
            except DtcError as error:
                problems.append(error)
        try:
            orders = amendments.cancel(self.reports, list(dict.fromkeys(targets)))
        except DtcError as error:
            problems, orders = [error, *problems], list(error.orders)
        if problems:
            failure = combined(problems)
            failure.orders = orders
            raise failure
        return orders

    def cancel_all(self, symbol: str | None = None) -> list[Order]:
        working = self._cancellable()
        return amendments.cancel(
            self.reports, [o for o in working if symbol in (None, o.wire.Symbol)]
        )

    def _cancellable(self) -> list[Tracked]:
        safety.check_writable(self._connection.settings)
        return self.reports.working(self._connection.settings.account)

    def flatten(
        self, symbol: str | None, approve: Callable[[Exposure], None] | None = None
    ) -> list[Position]:
        safety.check_writable(self._connection.settings)
        self._connection.logon.require("trading")
        account = self._planner.account()
        exposure = flatten.exposure(self.reports, account, symbol, priced=approve is not None)
        if not (exposure.positions or exposure.orders):
            return flatten.already_flat(account, symbol)
        self._approve(exposure, (), approve)
        return flatten.flatten(self.reports, account, symbol)

    def refresh_journal(self) -> None:
        """Ask the server about every journalled order that was working when last seen."""
        entries = self.reports.journal.entries(self._connection.settings.account or None)
        entries = [
            each for each in entries if each.order.is_working and each.order.type != "flatten"
        ]
        seen = self.reports.describe(submission.recall(self.reports, entries))
        self.reports.journal.update(
            submission.as_sent(seen, [each.order for each in entries]), ours=True
        )

    def _approve(
        self, subject: Subject, warnings: Sequence[str], approve: Callable[[Subject], None] | None
    ) -> None:
        if approve:
            approve(subject)
        else:
            for warning in warnings:
                self._connection.notify(f"warning: {warning}")
