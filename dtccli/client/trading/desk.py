"""The trading calls. Each gathers its facts in one round trip, plans, and executes."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple, TypeVar

from dtccli.client.market.orderquotes import OrderQuotes
from dtccli.client.session.connection import Connection
from dtccli.client.session.link import Link
from dtccli.client.session.waiting import Background, Deadline, now
from dtccli.client.symbols import Name, Symbols
from dtccli.client.trading import plan, wire
from dtccli.client.trading.actions import Action, Cancel, Flatten, Goal, Modify, Step, Unapproved
from dtccli.client.trading.closelocks import CloseLocks
from dtccli.client.trading.execute import OPTIONAL_WAIT, Executor, Outcome
from dtccli.client.trading.orderstate import OrderState
from dtccli.client.trading.plan import Change
from dtccli.config.settings import Settings
from dtccli.config.zones import shown, shown_zone
from dtccli.errors import (
    DtcError,
    InvalidInput,
    LinkError,
    NoAnswer,
    OutcomeUnknown,
    Rejected,
    combined,
)
from dtccli.model import safety
from dtccli.model.orders import FINAL, Order, Position
from dtccli.model.ticket import TOUCH_PRICES, Amendment, Plan, Ticket
from dtccli.store import journal
from dtccli.store.journal import Entry

Subject = TypeVar("Subject")


class Exposure(NamedTuple):
    """What flattening an account, or one symbol in it, would touch."""

    account: str
    positions: list[Position]
    orders: list[Order]
    by_order: bool


class Desk(Executor):
    """`approve` sees what is about to be sent, and may raise to stop it."""

    def __init__(self, connection: Connection, symbols: Symbols, quotes: OrderQuotes) -> None:
        super().__init__(connection, symbols)
        self._quotes = quotes

    @property
    def _settings(self) -> Settings:
        return self._connection.settings

    def plan(self, ticket: Ticket, *, valued: bool = True) -> Plan:
        """`valued` fetches a quote for the preview, even if no check needs one."""
        needs = {"oco_orders": ticket.type == "oco", "bracket_orders": ticket.is_bracket}
        safety.check_quantity(ticket.quantity, self._settings)
        self._check_allowed(*filter(needs.get, needs))
        account, known = Background(self._account), self._symbols.known(ticket.symbol)
        with self._quotes.asking(known, wanted=valued or plan.needs_quote(ticket)) as quote_of:
            instrument = self._symbols.for_orders(Name(ticket.symbol), ticket.options)
            facts = account.result(), instrument, quote_of(instrument)
        return plan.plan_order(ticket, *facts, self._settings)

    def place(
        self,
        ticket: Ticket,
        *,
        wait: bool = False,
        max_wait: float | None = None,
        approve: Callable[[Plan], None] | None = None,
    ) -> Outcome:
        """`max_wait` implies `wait`, and counts from when the order has been accepted."""
        group, outcome = self._place(ticket, approve)
        return self._wait(group, Deadline(max_wait)) if wait or max_wait is not None else outcome

    def _place(
        self, ticket: Ticket, approve: Callable[[Plan], None] | None
    ) -> tuple[list[OrderState], Outcome]:
        own_id = ticket.options.get("client_order_id")
        if own_id and journal.read_entries(server=self.journal.server, client_order_id=own_id):
            self._check_allowed()
            if earlier := journal.read_group((self.journal.server, self._account(), own_id)):
                return self._retry(earlier, ticket)
        planned = self.plan(ticket, valued=approve is not None)
        self._approve(planned, planned.warnings, approve)
        settings, scale = self._settings, planned.instrument.price_multiplier
        messages = wire.messages_for(planned, settings.exchange)
        self._check_allowed()
        self._connection.link.encode(*messages)
        entries = journal.new_entries(
            settings.server, planned.orders, ticket.fingerprint, scale, settings.exchange
        )
        if not self.journal.claim(entries):
            earlier = next(filter(None, (journal.read_group(each.key) for each in entries)))
            return self._retry(earlier, ticket)
        group = self._recall(entries)
        step = Step(messages, [Goal("place", order, group) for order in group])
        return group, self.execute(Action(step=step))

    def _retry(self, entries: list[Entry], ticket: Ticket) -> tuple[list[OrderState], Outcome]:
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
        self._recall(journal.read_group(order.entry.key) if order.entry else [])
        with self.state.changed:
            exits = [each for each in self.state.orders if self.state.parent_of(each) is order]
        exits = sorted(exits, key=lambda each: each.is_stop) if len(exits) == 2 else []
        outcome = self._wait([order, *exits], deadline)
        return outcome._replace(orders=outcome.orders[:1])

    def _wait(self, group: list[OrderState], deadline: Deadline) -> Outcome:
        aims = ["wait", "guard", "guard"] if len(group) > 2 else ["wait"] * len(group)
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
        self.listings.orders(self._settings.account)
        order = self._find(amendment.order_id, None)
        checked = amendment.prices and not amendment.options.get("force")
        wanted = bool(checked) and order.status != "pending_child"
        wanted |= any(price in TOUCH_PRICES for price in amendment.prices.values())
        known, exchange = self._symbols.known(*order.name), order.name.exchange
        with self._quotes.asking(known, exchange, wanted=wanted) as quote_of:
            instrument = self._symbols.for_orders(order.name, amendment.options)
            quote = quote_of(instrument)
        with self.state.changed:
            order.given = instrument
            return plan.plan_change(amendment, order, self.state, instrument, quote, self._settings)

    def modify(self, change: Change, approve: Callable[[Change], None] | None = None) -> Outcome:
        self._approve(change, change.warnings, approve)
        self._check_allowed()
        return self.execute(Modify(change))

    def cancel(self, order_ids: Sequence[str]) -> Outcome:
        """An id that is not found does not keep the others from being cancelled."""
        unread = self._load(order_ids, positions=False).get("orders")
        targets, problems = [], list[DtcError]()
        for order_id in order_ids:
            try:
                targets.append(self._find(order_id, unread))
            except DtcError as error:
                problems.append(error)
        return self._cancel(list(dict.fromkeys(targets)), problems)

    def cancel_all(self, symbol: str | None) -> Outcome:
        if not self._settings.account and "account" in self._settings.sources:
            where = self._settings.sources["account"]
            raise InvalidInput(f"the account is empty ({where}). For every account, unset it.")
        unread, account = self._load(positions=False).get("orders"), self._settings.account
        name = None if symbol is None else self._name(symbol, account)
        with self.state.changed:
            targets, held = self.state.working(account, name), self.state.working(account)
        if unread:
            remain = OutcomeUnknown(f"orders may remain: {unread}")
            return self._cancel(targets, [remain if targets else unread])
        if targets:
            return self._cancel(targets, [])
        words = "there are no working orders"
        if name:
            words = self._check_name(name, [order.name for order in held], "working order")
        return Outcome([], [], [], [words])

    def _cancel(self, targets: list[OrderState], problems: list[DtcError]) -> Outcome:
        outcome = Outcome([], [], [], [])
        try:
            outcome = self.execute(Cancel(targets)) if targets else outcome
        except DtcError as error:
            if not problems:
                raise
            problems, outcome = [error, *problems], Outcome(list(error.orders), [], [], [])
        if problems:
            raise combined(problems, outcome.orders, outcome.notices)
        return outcome

    def flatten(
        self,
        symbol: str | None,
        approve: Callable[[Exposure], None] | None = None,
        *,
        by_order: bool = False,
    ) -> Outcome:
        settings, state = self._settings, self.state
        self._check_allowed()
        action = Flatten(None, settings, by_order=by_order or settings.flatten_by == "order")
        account = Background(self._account)
        action.unread, action.is_approved = self._load(positions=True), approve is None
        action.account = account.result()
        if "positions" in action.unread and (action.by_order or symbol is None):
            why = action.unread["positions"]
            raise type(why)(f"not sent: {why} Only `flatten SYMBOL` by request can do without it.")
        action.name = None if symbol is None else self._name(symbol, action.account)
        self._check_flatten_name(action)
        with CloseLocks(self.journal.server) as action.may_close:
            try:
                outcome = self.execute(action)
            except Unapproved:
                assert approve
                approve(self._exposure(action))
                action.unread, action.is_approved = self._load(positions=True), True
                outcome = self.execute(action)
        has_found_nothing = not any(goal.order.direction for goal in action.goals)
        notices = self._check_flatten_name(action) if has_found_nothing else []
        closed = [goal.order.name for goal in action.goals if goal.aim == "close"]
        for name in {each for each in closed if closed.count(each) > 1}:
            notices.append(f"another order filled meanwhile, so {name} was closed again")
        with state.changed:
            for order in state.working(action.account) if action.name else ():
                if action.name and action.name.resembles(order.name):
                    notices.append(f"order {order.id} in {order.name} is still working")
        return outcome._replace(notices=outcome.notices + notices)

    def _exposure(self, action: Flatten) -> Exposure:
        with self.state.changed:
            orders = self.state.working(action.account, action.name)
            held = self.state.positions(action.account, action.name)
            rows = [row for each in held for row in each.rows if row.Quantity]
        names = [*(order.name for order in orders), *map(wire.name_in, rows)]
        Background(lambda: self._symbols.define_for_prices(names)).wait(OPTIONAL_WAIT)
        scale_of = self._symbols.scale_of
        return Exposure(
            action.account,
            [wire.position_of(row, scale_of(wire.name_in(row))) for row in rows],
            [order.as_order(scale_of(order.name)) for order in orders],
            action.by_order,
        )

    def _check_flatten_name(self, action: Flatten) -> list[str]:
        name, state = action.name, self.state
        with state.changed:
            if name is None or any(p.is_open for p in state.positions(action.account, name)):
                return []
            held = [each.name for each in state.positions(action.account) if each.is_open]
            if state.working(action.account, name):  # its position may be listed under another
                plan.check_nothing_is_meant(name, held, "position", is_real=True)
                return []
            held += [order.name for order in state.working(action.account)]
        return [self._check_name(name, held, "position or order")]

    def _check_name(self, name: Name, held: list[Name], what: str) -> str:
        with self.state.changed:
            seen = [order.name for order in self.state.orders if order.server_ids]
            seen += [each.name for each in self.state.positions() if each.rows]
            is_real = not held or any(self.state.is_same(name, each) for each in seen)
        is_real = is_real or not self._symbols.define(*name).is_stub
        return plan.check_nothing_is_meant(name, held, what, is_real=is_real)

    def _name(self, symbol: str, account: str) -> Name:
        """A profile's exchange is a default: it gives way where the symbol is held on another."""
        settings, state = self._settings, self.state
        name = Name(symbol, settings.exchange)
        with state.changed:
            is_held = state.working(account, name) or state.positions(account, name)
        return name if is_held or settings.sources.get("exchange") == "--exchange" else Name(symbol)

    def _load(self, order_ids: Sequence[str] = (), *, positions: bool) -> dict[str, DtcError]:
        """List what a cancel or a flatten acts on. Returns why a listing failed, by its kind."""
        safety.check_writable(self._settings)
        account, kinds = self._settings.account, ("orders", "positions")[: 1 + positions]
        self.journal.recall(*order_ids)
        for may_try_again in (True, False):  # a link can be found dead only by using it
            link, asked_at = self._reconnect(), now()
            jobs = {
                kind: Background(partial(getattr(self.listings, kind), account)) for kind in kinds
            }
            if positions:
                jobs["positions"].wait()
            is_late = not jobs["orders"].wait(self._patience_for_orders(order_ids, positions))
            unread = {kind: error for kind, job in jobs.items() if (error := job.error)}
            if may_try_again and isinstance(unread.get(kinds[-1]), NoAnswer):
                self._connection.replace_if_dead(link, asked_at)
            if self._connection.live_link is link:
                break
            if not may_try_again:
                raise LinkError(f"not sent: {self._connection.failure or 'the link was lost'}")
        refusal = next((each for each in unread.values() if isinstance(each, Rejected)), None)
        self.listings.check_account(account, refusal)
        return unread | ({"orders": NoAnswer("the list of orders is late")} if is_late else {})

    def _patience_for_orders(self, order_ids: Sequence[str], is_flatten: bool) -> float | None:
        """A slow list of orders must not hold up a close, or the cancel of an order in sight."""
        account, state = self._settings.account, self.state
        with state.changed:
            found = [state.named(each, account) for each in order_ids]
            can_act = bool(found) and all(o and o[0].heard_at > state.linked_at for o in found)
            can_act |= is_flatten and any(each.is_open for each in state.positions(account))
        return OPTIONAL_WAIT if can_act else None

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

    def refresh_journal(self) -> None:
        """Ask the server about every journalled order whose end is not known."""
        account = self._settings.account
        entries = journal.read_entries(server=self.journal.server, account=account or None)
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

    def _recall(self, entries: Sequence[Entry]) -> list[OrderState]:
        with self.state.changed:
            return [self.state.recall(entry) for entry in entries]

    def _account(self) -> str:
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
