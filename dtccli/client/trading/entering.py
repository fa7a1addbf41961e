"""Placing, changing and waiting for orders. Each call gathers its facts in one round trip."""

from collections.abc import Callable
from decimal import Decimal

from dtccli.client.account import wire
from dtccli.client.account.dayresults import DayResults
from dtccli.client.account.orderstate import OrderState
from dtccli.client.market.orderquotes import OrderQuotes
from dtccli.client.session.connection import Connection
from dtccli.client.session.waiting import Background, Deadline
from dtccli.client.symbols import Name, Symbols
from dtccli.client.trading import plan, submissions
from dtccli.client.trading.actions import Action, Goal, Modify, Step
from dtccli.client.trading.deskbase import DeskBase
from dtccli.client.trading.execute import Outcome
from dtccli.client.trading.limits import Addition, RiskFacts, kind_of
from dtccli.client.trading.plan import Change, Facts
from dtccli.client.trading.sequels import FilledFirst
from dtccli.config.zones import shown, shown_zone
from dtccli.errors import OrderNotSent
from dtccli.model import safety
from dtccli.model.distances import ENTRY, base_of
from dtccli.model.instrument import Instrument
from dtccli.model.ticket import Amendment, OrderPlan, Ticket, market_price
from dtccli.store import journal
from dtccli.store.journal import JournalRow


class Entering(DeskBase):
    def __init__(self, connection: Connection, symbols: Symbols, quotes: OrderQuotes) -> None:
        super().__init__(connection, symbols)
        self._quotes = quotes
        self.results = DayResults(connection, self.listings, symbols, quotes)

    def plan(self, ticket: Ticket, *, valued: bool = True) -> OrderPlan:
        """`valued` fetches a quote for the preview, even if no check needs one."""
        planned, risk = self._plan(ticket, valued)
        with self._within_limits(self._addition(planned), risk):
            return planned

    def _plan(self, ticket: Ticket, valued: bool) -> tuple[OrderPlan, RiskFacts | None]:
        safety.check_quantity(ticket.quantity, self._settings)
        self._check_allowed()
        account, name = Background(self.account), Name(ticket.symbol)
        is_limited = self._has_limits(reduce_only=bool(ticket.options.get("reduce_only")))
        risk = Background(self._risk_facts) if is_limited or ENTRY in ticket.bases else None
        with self._quotes.asking(name, wanted=valued or plan.needs_quote(ticket)) as quote_of:
            instrument, quote, objection = quote_of(self._symbols.for_orders(name, ticket.options))
        known = risk.result() if risk else self._risk_facts() if objection else None
        if known and objection:
            known.objections.append(objection)
        logon, entry = self._connection.logon, self._entry_price(account.result(), name, instrument)
        facts = Facts(
            account.result(), instrument, quote, entry, logon.capabilities["bracket_orders"]
        )
        try:
            planned = plan.plan_order(ticket, facts, self._settings)
        except OrderNotSent:
            if objection:  # it explains the missing quote
                raise safety.refuse(objection) from None
            raise
        if planned.orders[2:] and not planned.fills_first:
            logon.require("bracket_orders")
        elif ticket.type == "oco" or planned.orders[2:]:
            logon.require("oco_orders")
        return planned, known

    def _entry_price(self, account: str, name: Name, instrument: Instrument) -> Decimal | None:
        with self.state.changed:
            rows = [
                row
                for each in self.state.positions(account, name)
                for row in each.rows
                if row.Quantity
            ]
        return wire.position_of(rows[0], instrument).average_price if len(rows) == 1 else None

    def _addition(self, planned: OrderPlan) -> Addition:
        ticket, first = planned.ticket, planned.orders[0]
        direction, market = (
            1 if ticket.side == "buy" else -1,
            market_price(planned.quote, ticket.side),
        )
        crosses = (
            market is not None
            and first.limit_price is not None
            and (first.limit_price - market) * direction >= 0
        )
        is_quick = ticket.type == "market" or (
            ticket.type == "limit" and (crosses or ticket.tif in ("ioc", "fok"))
        )
        kinds = (
            {"stop", "limit"}
            if ticket.type == "oco"
            else {"stop" if "stop" in ticket.type else "limit"}
        )
        return Addition(
            first.account or "",
            Name(ticket.symbol),
            direction,
            float(ticket.quantity),
            frozenset({"market"} if is_quick else kinds),
            bool(ticket.options.get("reduce_only")),
            has_exits=ticket.is_bracket,
        )

    def place(
        self,
        ticket: Ticket,
        *,
        wait: bool = False,
        max_wait: float | None = None,
        approve: Callable[[OrderPlan], None] | None = None,
        last_check: Callable[[], None] = lambda: None,
    ) -> Outcome:
        """`max_wait` implies `wait`, and counts from when the order has been accepted.

        `last_check` comes after every wait, and may raise to stop the order.
        """
        group, outcome = self._place(ticket, approve, last_check)
        return self._wait(group, Deadline(max_wait)) if wait or max_wait is not None else outcome

    def _place(
        self,
        ticket: Ticket,
        approve: Callable[[OrderPlan], None] | None,
        last_check: Callable[[], None],
    ) -> tuple[list[OrderState], Outcome]:
        own_id = ticket.options.get("client_order_id")
        if own_id and journal.read_rows(server=self.journal.server, client_order_id=own_id):
            self._check_allowed()
            if earlier := journal.read_group((self.journal.server, self.account(), own_id)):
                return self._retry(earlier, ticket)
        planned, risk = self._plan(ticket, approve is not None)
        if approve:
            with self._within_limits(self._addition(planned), risk):
                risk = (
                    risk if risk and risk.objections else None
                )  # they are stale after the question
        self._approve(planned, planned.warnings, approve)
        settings, scale = self._settings, planned.instrument.price_multiplier
        messages = submissions.messages_for(planned, settings.exchange)
        self._check_allowed()
        self._connection.link.encode(*messages)
        with self._within_limits(self._addition(planned), risk):
            last_check()
            entries = journal.new_rows(
                settings.server, planned.orders, ticket.fingerprint, scale, settings.exchange
            )
            is_new = self.journal.claim(entries, 1 if planned.fills_first else len(entries))
        if not is_new:
            earlier = next(filter(None, (journal.read_group(each.key) for each in entries)))
            return self._retry(earlier, ticket)
        group = self._recall(entries)
        if planned.fills_first:
            return group, self.execute(FilledFirst(planned, group, settings))
        step = Step(messages, [Goal("place", order, group) for order in group], is_journalled=True)
        return group, self.execute(Action(step=step))

    def _retry(self, entries: list[JournalRow], ticket: Ticket) -> tuple[list[OrderState], Outcome]:
        """The answer to a repeated client order id: nothing is sent, and the first try is told."""
        first, timeout = entries[0], self._settings.timeout
        if first.fingerprint != ticket.fingerprint:
            raise safety.refuse(
                f"the journal has this client order id for another order ({first.order.side} "
                f"{first.order.quantity} {first.order.symbol}). See `dtc journal`."
            )
        when = f"{shown(first.sent):%Y-%m-%d %H:%M:%S} {shown_zone()}"
        self._connection.notify(
            f"order {first.first_order_id} was already sent at {when}, so it is not sent again"
        )
        group = self._recall(entries)
        action = Action([Goal("retry", order, group) for order in group])
        return group, self.execute(action, timeout if first.is_under_way(timeout) else 0)

    def wait(self, order: OrderState, deadline: Deadline) -> Outcome:
        """A bracket's entry is waited for together with its exits."""
        self._recall(journal.read_group(order.journal_row.key) if order.journal_row else [])
        with self.state.changed:
            exits = [each for each in self.state.orders if self.state.parent_of(each) is order]
        exits = (
            sorted(exits, key=lambda each: each.is_stop)
            if len(exits) == 2 or order.journal_row
            else []
        )
        outcome = self._wait([order, *exits], deadline)
        return outcome._replace(orders=outcome.orders[:1])

    def _wait(self, group: list[OrderState], deadline: Deadline) -> Outcome:
        aims = ["guard" if each in Goal("wait", each, group).exits else "wait" for each in group]
        if not group[0].has_ended and deadline.seconds is None:
            own_id = group[0].wire.ClientOrderID or group[0].id
            self._connection.notify(f"order {own_id} is working; waiting for it to end")
        action = Action([Goal(aim, order, group) for aim, order in zip(aims, group, strict=True)])
        action.deadline = deadline
        return self.execute(action)

    def plan_change(self, amendment: Amendment) -> Change:
        safety.check_quantity(amendment.quantity or 0, self._settings)
        self._check_allowed("cancel_replace")
        self.journal.recall(amendment.order_id)
        account, bases = self._settings.account, set(map(base_of, amendment.prices.values()))
        held = Background(lambda: ENTRY in bases and self.listings.positions(account))
        self.listings.orders(account)
        order = self._find(amendment.order_id, None)
        is_checked = amendment.prices and not amendment.options.get("force")
        wanted = bool(is_checked and order.status != "pending_child") or bool(bases - {"", ENTRY})
        with self._quotes.asking(order.name, wanted=wanted) as quote_of:
            instrument, quote, objection = quote_of(
                self._symbols.for_orders(order.name, amendment.options)
            )
        held.result()
        with self.state.changed:
            order.given, parent = instrument, self.state.parent_of(order)
            entry = self._entry_price(order.wire.TradeAccount, order.name, instrument)
            if parent and order.status == "pending_child":
                entry = next(iter(parent.as_order(instrument).prices), None)
            facts = Facts(order.wire.TradeAccount, instrument, quote, entry)
            change = plan.plan_change(amendment, order, self.state, facts, self._settings)
        risk = self._risk_facts() if objection else None
        if risk:
            risk.objections.append(objection)
        with self._within_limits(self._growth(change), risk):
            return change

    def modify(self, change: Change, approve: Callable[[Change], None] | None = None) -> Outcome:
        self._approve(change, change.warnings, approve)
        self._check_allowed()
        growth = self._growth(change)
        is_larger = growth and growth.quantity > change.order.remaining
        # The journal does not show a larger order to the others, so they wait for the answer.
        with self._within_limits(growth if is_larger or approve else None, None):
            return self.execute(Modify(change))

    def _growth(self, change: Change) -> Addition | None:
        """None for a change that only makes an order smaller, or only moves an exit."""
        order, left = change.order, float((change.after.quantity or 0) - change.after.filled)
        with self.state.changed:
            held = self.state.position(order.wire.TradeAccount, order.name).reported
            is_exit = order.status == "pending_child" or bool(self.state.parent_of(order))
            is_exit |= order.is_stop and held * order.direction < 0
            if left <= order.remaining and (is_exit or set(change.asked) == {"quantity"}):
                return None
            twins = frozenset(
                each for each in self.state.tied_to(order) if self.state.is_pair(order, each)
            )
        kinds = frozenset({kind_of(order)})
        return Addition(
            order.wire.TradeAccount, order.name, order.direction, left, kinds, False, order, twins
        )
