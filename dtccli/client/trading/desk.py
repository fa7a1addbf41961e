"""The trading calls.

Each gathers its facts in one round trip, makes a plan, passes it through the risk gate, and gives
an action to the executor. An `approve` function sees what is about to be sent, and may raise to
stop it. So may a `last_check`, which comes after every wait and must not wait itself.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from decimal import Decimal
from functools import partial
from typing import NamedTuple

from dtccli.client.account import wire
from dtccli.client.account.dayresults import DayResults
from dtccli.client.account.journaling import CHECKED
from dtccli.client.account.lag import OPTIONAL_WAIT, lags
from dtccli.client.account.listings import Listings, Survey
from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.positionstate import PositionState
from dtccli.client.market.orderquotes import Answer, OrderQuotes
from dtccli.client.session.connection import Connection
from dtccli.client.session.waiting import Background, Deadline, TimeLimit, sleep
from dtccli.client.symbols import Name, Symbols
from dtccli.client.trading import plan, submissions
from dtccli.client.trading.actions.action import Action
from dtccli.client.trading.actions.backing import (
    ALL_FILLS_WAIT,
    FILLS_WAIT,
    SHOW_LAGS,
    Backing,
    ListedClose,
)
from dtccli.client.trading.actions.cancel import Cancel
from dtccli.client.trading.actions.close import Close, ClosePlan, plan_close
from dtccli.client.trading.actions.flatten import Flatten, TakeTurn, Unapproved
from dtccli.client.trading.actions.guard import PlaceAndGuard
from dtccli.client.trading.actions.modify import Modify
from dtccli.client.trading.actions.parts import as_one, brackets_among
from dtccli.client.trading.actions.place import Place, PlaceThenProtect, Retry, Wait
from dtccli.client.trading.actions.protect import Protect
from dtccli.client.trading.advice import Advisor, Alarm
from dtccli.client.trading.closes import CloseSearch
from dtccli.client.trading.executor import Executor, Outcome, only_notices, with_report
from dtccli.client.trading.exposure import Exposure, exposure_in, quantity_of
from dtccli.client.trading.gate import Inquiry, RiskGate
from dtccli.client.trading.limits import (
    lowers_risk,
    position_in_words,
    proposal_of_change,
    proposal_of_order,
)
from dtccli.client.trading.locks import closing_turns
from dtccli.client.trading.lookup import Lookup, Sight
from dtccli.client.trading.plan import Change, Facts
from dtccli.client.trading.protectplan import Abilities, ProtectPlan, plan_protection
from dtccli.client.trading.trail import Trail
from dtccli.client.trading.verdict import both_ids
from dtccli.config.settings import Settings
from dtccli.config.zones import shown, shown_zone
from dtccli.errors import (
    ALARM,
    DtcError,
    InvalidInput,
    LinkError,
    NoAnswer,
    OrderNotSent,
    OutcomeUnknown,
    Rejected,
    combined,
)
from dtccli.model import safety
from dtccli.model.distances import ENTRY, base_of
from dtccli.model.instrument import Instrument
from dtccli.model.orders import Order, Position
from dtccli.model.protectticket import ProtectTicket
from dtccli.model.ticket import Amendment, OrderPlan, Ticket
from dtccli.protocol import messages as m
from dtccli.store import journal
from dtccli.store.journal import JournalRow

_FLATTEN_CAN = "`flatten` can do without that."
_A_STOP_ORDER_CAN = "`buy` or `sell` with --stop can do without that."


class FlattenPlan(NamedTuple):
    """What flattening an account, or one symbol in it, would touch."""

    account: str
    positions: list[Position]
    orders: list[Order]
    by_order: bool


class _Checked(NamedTuple):
    """A plan that has passed the safety rules, with the requests made on the way."""

    plan: OrderPlan
    survey: Survey | None
    inquiry: Inquiry | None


class Desk:
    def __init__(
        self, connection: Connection, symbols: Symbols, listings: Listings, quotes: OrderQuotes
    ) -> None:
        self.listings = listings
        self.state = listings.state
        self._journal = listings.journal
        self._connection = connection
        self._symbols = symbols
        self._quotes = quotes
        self._lookup = Lookup(connection, symbols, listings)
        self.results = DayResults(connection, listings, symbols, quotes)
        self._gate = RiskGate(connection, listings, self.results)
        self._executor = Executor(connection, symbols, listings)
        self._surveyed_link_at = 0.0

    @property
    def _settings(self) -> Settings:
        return self._connection.settings

    def account(self) -> str:
        """Return the chosen account, or the only one."""
        return self._lookup.account()

    def exposure(self, account: str, name: Name) -> Exposure:
        """Return what is at stake in an instrument, as last heard. It asks the server nothing."""
        with self.state.changed:
            return exposure_in(self.state, account, name, self._settings.timeout)

    def _check_allowed(self, *capabilities: str) -> None:
        safety.check_writable(self._settings)
        self._lookup.link()
        for capability in ("trading", *capabilities):
            self._connection.logon.require(capability)

    def _fetch_definitions(self, names: Sequence[Name]) -> None:
        """Fetch what a preview needs to show prices, unless that takes long."""
        Background(partial(self._symbols.define_for_prices, names)).wait(OPTIONAL_WAIT)

    # Placing an order

    def plan(self, ticket: Ticket, *, valued: bool = True) -> OrderPlan:
        """Check an order without sending it. `valued` fetches a quote for the preview."""
        checked = self._check_ticket(ticket, valued=valued)
        self._gate.check(proposal_of_order(checked.plan), checked.inquiry)
        return checked.plan

    def place(
        self,
        ticket: Ticket,
        *,
        wait: bool = False,
        max_wait: float | None = None,
        approve: Callable[[OrderPlan], None] | None = None,
        last_check: Callable[[], None] = lambda: None,
        on_start: Callable[[Action], None] = lambda action: None,
    ) -> Outcome:
        """Check, journal and send an order, a pair or a bracket.

        `max_wait` implies `wait`, and counts from when the order has been accepted. `last_check`
        comes after every wait before the send, and may raise to stop the order. `on_start` gets
        the action, so that another thread can follow it and wind it up.
        """
        wait = wait or max_wait is not None
        action = self._retry_of(ticket)
        survey = None
        if action is None:
            with _before_sending():
                action, survey = self._new_order(ticket, approve, last_check, wait, max_wait)
        on_start(action)
        outcome = self._executor.execute(action, survey)
        if not wait:
            return outcome
        if action.must_send:  # a retry does not
            # This goes by the outcome, since the orders may have moved on after it was made.
            if not any(each.is_working for each in outcome.orders if not each.parent_order_id):
                return outcome
            for notice in outcome.notices:
                self._connection.notify(notice)
        return self._wait(action.orders, TimeLimit(max_wait), is_bracket=ticket.is_bracket)

    def _new_order(
        self,
        ticket: Ticket,
        approve: Callable[[OrderPlan], None] | None,
        last_check: Callable[[], None],
        wait: bool,
        max_wait: float | None,
    ) -> tuple[Action, Survey | None]:
        planned, survey, inquiry = self._check_ticket(ticket, valued=approve is not None)
        proposal = proposal_of_order(planned)
        if approve:
            self._gate.check(proposal, inquiry)
            approve(planned)
        self._check_allowed()
        if approve:  # what was listed before the question is stale after it
            survey = None
            inquiry = self._gate.inquire_again(proposal, inquiry) if inquiry else None

        settings = self._settings
        self._connection.link.encode(*submissions.messages_for(planned, settings.exchange))
        with self._gate.admitting(proposal, inquiry):
            last_check()
            rows = _journal_rows(planned, settings)
            going_now = planned.active_orders if planned.fills_first else planned.orders
            is_new = self._journal.claim(rows, going_now=len(going_now))
            with self.state.changed:
                orders = [self.state.add_new(row) for row in rows if is_new]
        if not is_new:  # another process has just taken the id
            earlier = next(filter(None, (journal.read_group(row.key) for row in rows)))
            return self._retry(earlier, ticket), None
        action = self._placing(planned, orders, wait, max_wait)
        unseen_warnings = () if approve else planned.warnings
        if ticket.is_guarded:  # the end may be hours away
            for warning in unseen_warnings:
                self._connection.notify(f"warning: {warning}")
        else:
            action.warnings = unseen_warnings
        return action, inquiry.survey if inquiry else survey

    def _placing(
        self, planned: OrderPlan, orders: list[OrderState], wait: bool, max_wait: float | None
    ) -> Action:
        settings = self._settings
        if planned.ticket.is_guarded:
            backing = self._backing_for(orders[0], planned)
            return PlaceAndGuard(planned, orders, settings, backing, max_wait)
        by_id = {order.wire.ClientOrderID: order for order in orders}
        parts: list[Action] = []
        for part in planned.each_part:
            own = [by_id[order.id] for order in part.orders]
            if planned.fills_first:
                parts.append(PlaceThenProtect(part, own, settings, self._backing_for(own[0], part)))
            else:
                parts.append(Place(part, own, settings, wait_follows=wait))
        return as_one(parts)

    def _backing_for(self, entry: OrderState, planned: OrderPlan) -> Backing:
        can_modify = self._connection.logon.capabilities["cancel_replace"]
        with self.state.changed:
            return Backing(
                self.state,
                self.state.position(entry.account, entry.name),
                entry.direction,
                planned.instrument,
                can_modify=can_modify,
                entry=entry,
            )

    def _in_parts(self, orders: list[OrderState]) -> list[list[OrderState]]:
        with self.state.changed:
            return brackets_among(orders, self.state)

    def _check_ticket(self, ticket: Ticket, *, valued: bool) -> _Checked:
        self._check_allowed()
        name = Name(ticket.symbol)
        account = Background(self.account)
        reduce_only = bool(ticket.options.get("reduce_only"))
        is_limited = self._gate.applies(ticket.quantity, reduce_only=reduce_only)
        inquiry = self._gate.inquire(account.result) if is_limited else None
        survey = inquiry.survey if inquiry else self._survey_before_order(ticket)
        with self._quotes.asking(name, wanted=valued or plan.needs_quote(ticket)) as quote_of:
            instrument, quote, objection = quote_of(self._symbols.for_orders(name, ticket.options))
        if objection:
            inquiry = inquiry or self._gate.inquire(account.result, survey)
            inquiry.objections.append(objection)
        if survey and ENTRY in ticket.bases:
            survey.positions.wait()
        if survey and not is_limited:
            survey.wait(OPTIONAL_WAIT)
            self._journal.recall()  # another process's fill may not be in the position yet

        entry_price = self._entry_price(account.result(), name, instrument)
        has_brackets = self._connection.logon.capabilities["bracket_orders"]
        facts = Facts(account.result(), instrument, quote, entry_price, has_brackets)
        try:
            planned = plan.plan_order(ticket, facts, self._settings)
        except OrderNotSent:
            if objection:  # it explains the missing quote
                raise safety.refuse(objection) from None
            raise
        self._check_server_takes(planned)
        return _Checked(planned, survey, inquiry)

    def _survey_before_order(self, ticket: Ticket) -> Survey | None:
        """List the account now, for a price that needs the position or a link's first order.

        A position that is first listed after a fill may or may not count that fill. The first
        order waits for its definition anyway, so the listing costs it no time.
        """
        linked_at = self.state.linked_at
        is_known = self.state.listed_at("positions", self._settings.account) > 0
        if ENTRY not in ticket.bases and (is_known or self._surveyed_link_at == linked_at):
            return None
        self._surveyed_link_at = linked_at
        return self.listings.survey(self._settings.account)

    def _check_server_takes(self, planned: OrderPlan) -> None:
        has_two_exits = planned.ticket.has_target
        if has_two_exits and not planned.fills_first:
            self._connection.logon.require("bracket_orders")
        elif has_two_exits or planned.ticket.type == "oco":
            self._connection.logon.require("oco_orders")

    def _entry_price(self, account: str, name: Name, instrument: Instrument) -> Decimal | None:
        held = self._only_position(account, name, instrument)
        return held.average_price if held else None

    def _only_position(self, account: str, name: Name, instrument: Instrument) -> Position | None:
        with self.state.changed:
            rows = _open_rows(self.state.positions(account, name))
        return wire.position_of(rows[0], instrument) if len(rows) == 1 else None

    def _retry_of(self, ticket: Ticket) -> Action | None:
        own_id = ticket.options.get("client_order_id")
        server = self._journal.server
        if not (own_id and journal.read_rows(server=server, client_order_id=own_id)):
            return None
        self._check_allowed()
        earlier = journal.read_group((server, self.account(), own_id))
        return self._retry(earlier, ticket) if earlier else None

    def _retry(self, rows: list[JournalRow], ticket: Ticket) -> Action:
        """Answer a repeated client order id: nothing is sent, and the first try is reported."""
        first = rows[0]
        if first.fingerprint != ticket.fingerprint:
            raise safety.refuse(
                f"the journal has this client order id for another order ({first.order.side} "
                f"{first.order.quantity} {first.order.symbol}). See `dtc journal`."
            )
        when = f"{shown(first.sent):%Y-%m-%d %H:%M:%S} {shown_zone()}"
        self._connection.notify(
            f"order {first.first_order_id} was already sent at {when}, so it is not sent again"
        )
        return as_one([Retry(part) for part in self._in_parts(self._journal.recall_rows(rows))])

    # Waiting

    def wait(self, order: OrderState, deadline: Deadline) -> Outcome:
        """Wait until an order has ended, and for a bracket's entry until its exits are working."""
        if order.journal_row:
            self._journal.recall_rows(journal.read_group(order.journal_row.key))
        with self.state.changed:
            exits = self.state.exits_of(order)
        outcome = self._wait([order, *exits], deadline, is_bracket=bool(exits))
        return outcome._replace(orders=outcome.orders[:1])

    def _wait(self, orders: list[OrderState], deadline: Deadline, *, is_bracket: bool) -> Outcome:
        parts = self._in_parts(orders)
        for first, *_ in parts:
            if not first.has_ended and deadline.seconds is None and not self._settings.replay:
                ids = both_ids(first)
                self._connection.notify(f"order {ids} is working; waiting for it to end")
        waits = [Wait(part, deadline, is_bracket=is_bracket) for part in parts]
        return self._executor.execute(as_one(waits))

    # Changing an order

    def plan_change(self, amendment: Amendment) -> Change:
        """Check a change without sending it."""
        with _before_sending():
            return self._check_change(amendment)

    def _check_change(self, amendment: Amendment) -> Change:
        self._check_allowed("cancel_replace")
        self._journal.recall(amendment.order_id)
        is_limited = self._gate.applies(amendment.quantity or Decimal(0))
        survey = self.listings.survey(self._settings.account, with_fills=is_limited)
        order = self._order_to_change(amendment, survey)
        inquiry = self._gate.inquire(lambda: order.account, survey) if is_limited else None

        bases = {base_of(price) for price in amendment.prices.values()}
        meets_market = bool(amendment.prices) and order.status != "pending_child"
        is_checked = meets_market and not amendment.is_forced
        wants_quote = is_checked or bool(bases - {"", ENTRY})
        with self._quotes.asking(order.name, wanted=wants_quote) as quote_of:
            defined = self._symbols.for_orders(order.name, amendment.options)
            instrument, quote, objection = quote_of(defined)
        if objection:
            inquiry = inquiry or self._gate.inquire(lambda: order.account, survey)
            inquiry.objections.append(objection)
        if ENTRY in bases:
            survey.positions.result()

        with self.state.changed:
            order.given = instrument
            entry_price = self._entry_price(order.account, order.name, instrument)
            facts = Facts(order.account, instrument, quote, entry_price)
            change = plan.plan_change(amendment, order, self.state, facts, self._settings)
        self._gate.check(proposal_of_change(change), inquiry)
        return change

    def _order_to_change(self, amendment: Amendment, survey: Survey) -> OrderState:
        survey.orders.result()
        try:
            return self._lookup.working_order(amendment.order_id)
        except Rejected:
            safety.check_quantity(amendment.quantity or 0, self._settings)
            raise

    def modify(self, change: Change, approve: Callable[[Change], None] | None = None) -> Outcome:
        """Send a change that `plan_change` has checked."""
        action = Modify(change)
        if approve:
            approve(change)
        else:
            action.warnings = change.warnings
        self._check_allowed()
        proposal = proposal_of_change(change)
        if proposal.grows:
            # The journal does not show a larger order to the others, so they wait for the answer.
            with self._gate.admitting(proposal):
                return self._executor.execute(action)
        if approve:
            self._gate.check(proposal)
        return self._executor.execute(action)

    # Cancelling

    def cancel(self, order_ids: Sequence[str]) -> Outcome:
        """Cancel orders. An id that is not found does not keep the others from being cancelled."""
        sight = self._lookup.look_for_cancel(order_ids)
        orders = []
        problems = []
        for order_id in order_ids:
            try:
                orders.append(self._lookup.working_order(order_id, sight.unread.get("orders")))
            except DtcError as error:
                problems.append(error)
        cancel = partial(self._cancel, list(dict.fromkeys(orders)), sight.survey)
        return _all_of([cancel], problems)

    def cancel_all(self, symbol: str | None) -> Outcome:
        """Cancel every working order, or every one in a symbol."""
        settings = self._settings
        if not settings.account and "account" in settings.sources:
            where = settings.sources["account"]
            raise InvalidInput(f"the account is empty ({where}). For every account, unset it.")
        looking = Background(self._lookup.look_for_cancel)
        if looking.wait(OPTIONAL_WAIT):
            return self._cancel_listed(symbol, looking.result())

        # A slow list must not hold up the orders that are in sight.
        in_sight = [o for o in self._working_in(symbol) if o.heard_at > self.state.linked_at]
        if not in_sight:
            return self._cancel_listed(symbol, looking.result())
        early = Background(partial(self._cancel, in_sight))
        looking.wait()
        unread = looking.error or looking.result().unread.get("orders")
        rest = [order for order in self._working_in(symbol) if order not in in_sight]
        problems = [OutcomeUnknown(f"orders may remain: {unread}")] if unread else []
        return _all_of([partial(self._cancel, rest), early.result], problems)

    def _cancel_listed(self, symbol: str | None, sight: Sight) -> Outcome:
        orders = self._working_in(symbol)
        unread = sight.unread.get("orders")
        if orders:
            problems = [OutcomeUnknown(f"orders may remain: {unread}")] if unread else []
            return _all_of([partial(self._cancel, orders, sight.survey)], problems)
        if unread:
            raise unread
        if symbol is None:
            return only_notices("there are no working orders")
        name = self._lookup.name(symbol, self._settings.account)
        held = [order.name for order in self._working_in(None)]
        return only_notices(self._lookup.check_nothing_is_meant(name, held, "working order"))

    def _working_in(self, symbol: str | None) -> list[OrderState]:
        account = self._settings.account
        name = None if symbol is None else self._lookup.name(symbol, account)
        with self.state.changed:
            return self.state.working(account, name)

    def _cancel(self, orders: list[OrderState], survey: Survey | None = None) -> Outcome:
        return self._executor.execute(Cancel(orders), survey) if orders else only_notices()

    # Closing and reversing

    def close(
        self,
        symbol: str,
        quantity: Decimal | None,
        approve: Callable[[ClosePlan], None] | None = None,
        *,
        reverse: bool = False,
        last_check: Callable[[ClosePlan], None] = lambda planned: None,
    ) -> Outcome:
        """Close a position or part of it with a market order, or turn it round."""
        self._check_allowed()
        account = Background(self.account)
        # A quick look is enough to ask the user, and to know which position to take the turn for.
        position, _ = self._position_to_close(symbol, account, needs_proof=False)
        if not position.is_open:
            return self._nothing_to_close(symbol, position, is_error=reverse or bool(quantity))
        approved = None
        if approve:
            approved = self._plan_close(position, quantity, reverse=reverse)
            if reverse:
                self._gate.check(approved.new_side)
            self._fetch_definitions([approved.name])
            approve(approved)

        with closing_turns(self._journal.server) as take_turn:
            self._wait_for_turn(take_turn, position)
            position, sight = self._position_to_close(symbol, account, needs_proof=True)
            if not (position.is_open or approved):
                return self._nothing_to_close(symbol, position, is_error=reverse or bool(quantity))
            planned = (
                self._plan_close(position, quantity, reverse=reverse) if position.is_open else None
            )
            if planned is None or (approved and not planned.is_as(approved)):
                raise safety.refuse(f"the position or the orders in {symbol} have just changed")
            outcome = self._send_close(planned, sight.survey, last_check)
        outcome.notices.extend(self._lookup.passed_over_warnings(symbol, position.account))
        return outcome

    def _position_to_close(
        self,
        symbol: str,
        account: Background[str],
        *,
        needs_proof: bool,
        way_out: str = _FLATTEN_CAN,
    ) -> tuple[PositionState, Sight]:
        """List the account until its position in the symbol can be relied on."""
        deadline = Deadline(self._settings.timeout)
        while True:
            sight = self._lookup.look_for_close()
            sight.survey.wait_for_fills()
            for kind, why in sight.unread.items():
                if kind == "positions" or not isinstance(why, NoAnswer) or deadline.passed:
                    raise type(why)(f"not sent: {_as_sentence(why)} {way_out}")
            name = self._lookup.name(symbol, account.result())
            with self.state.changed:
                position = self.state.position(account.result(), name)
                is_plausible = not needs_proof and position.is_open and position.shows_its_fills
                has_orders = self.state.listed_at("orders", account.result()) > 0
                if has_orders and (position.is_proven or is_plausible):
                    return position, sight
                if deadline.passed:
                    raise safety.refuse(
                        f"the position in {symbol} does not agree with its fills yet"
                    )
                self.state.wait_until_settled(position, lags(0.4))

    def _nothing_to_close(self, symbol: str, position: PositionState, *, is_error: bool) -> Outcome:
        with self.state.changed:
            held = [each.name for each in self.state.positions(position.account) if each.is_open]
        name = self._lookup.name(symbol, position.account)
        self._lookup.check_nothing_is_meant(name, held, "position")
        alarm = self._leftover_alarm(position)
        if is_error:
            refusal = safety.refuse(f"there is no position in {symbol}")
            raise with_report(refusal, alarm, only_notices())
        return only_notices(*alarm.lines, f"there is no position in {symbol}")

    def _leftover_alarm(self, position: PositionState) -> Alarm:
        """Warn of exits that were left behind when their position was closed elsewhere."""
        can_modify = self._connection.logon.capabilities["cancel_replace"]
        advisor = Advisor(self.state, self._symbols.scale_of, self._settings, can_modify=can_modify)
        with self.state.changed:
            return advisor.alarm_for_leftovers(position)

    def _plan_close(
        self, position: PositionState, quantity: Decimal | None, *, reverse: bool
    ) -> ClosePlan:
        settings = self._settings
        with self.state.changed:
            if self.state.unanswered(position.account, position.name, settings.timeout):
                raise safety.refuse(
                    f"an order in {position.name} is still unanswered. See `dtc journal`."
                )
            exposure = self.exposure(position.account, position.name)
        name = self._name_for_orders(position)
        planned = plan_close(position.account, name, exposure, quantity, reverse=reverse)
        if any(left for _, left in planned.resized):
            self._connection.logon.require("cancel_replace")
        return planned

    def _wait_for_turn(self, take_turn: TakeTurn, position: PositionState) -> None:
        deadline = Deadline(self._settings.timeout)
        while take_turn(position.account, position.name.symbol) is None:
            if deadline.passed:
                raise safety.refuse(f"another dtc is closing {position.name.symbol}")
            sleep(0.05)

    def _send_close(
        self, planned: ClosePlan, survey: Survey, last_check: Callable[[ClosePlan], None]
    ) -> Outcome:
        server = self._settings.server
        (row,) = journal.new_rows(server, [planned.order], "close", None, planned.name.exchange)
        # The executor journals a close as it goes, so that a broken journal cannot stop it.
        # A reversal is new risk, and does not go without its row.
        if planned.reverses:
            with self._gate.admitting(planned.new_side):
                last_check(planned)
                self._journal.claim([row], going_now=0)
        else:
            last_check(planned)
        with self.state.changed:
            order = self.state.add_new(row)
        action = Close(planned, order, self._symbols.scale_of(planned.name))
        return self._executor.execute(action, survey)

    # Protecting a position

    def plan_protection(self, ticket: ProtectTicket) -> ProtectPlan:
        """Work out and check what `protect` would send, without sending it."""
        position, _ = self._position_to_protect(ticket, needs_proof=False)
        return self._plan_protection(ticket, position, self._quote_for(ticket, position))

    def protect(
        self,
        ticket: ProtectTicket,
        approve: Callable[[ProtectPlan], None] | None = None,
        *,
        last_check: Callable[[ProtectPlan], None] = lambda planned: None,
    ) -> tuple[Outcome, Trail | None]:
        """Give a position its exits. Return the outcome, and any trail, not yet started."""
        position, _ = self._position_to_protect(ticket, needs_proof=False)
        answer = None
        approved = None
        if approve:
            answer = self._quote_for(ticket, position)
            approved = self._plan_protection(ticket, position, answer)
            if approved.stages or ticket.trail:
                approve(approved)

        # Two at once would each place the stop that is missing.
        with closing_turns(self._journal.server) as take_turn:
            self._wait_for_turn(take_turn, position)
            position, sight = self._proven_position_to_protect(ticket, position)
            answer = answer or self._quote_for(ticket, position)
            planned = self._plan_protection(ticket, position, answer)
            if approved and not planned.is_as(approved):
                raise safety.refuse(
                    f"the position or the orders in {ticket.symbol} have just changed"
                )
            last_check(planned)
            outcome = self._send_protection(planned, sight.survey, was_shown=approve is not None)
        outcome.notices.extend(self._lookup.passed_over_warnings(ticket.symbol, position.account))
        if ticket.trail is None:
            return outcome, None
        return outcome, Trail(planned, self._connection, self._symbols, self.listings, self._quotes)

    def _proven_position_to_protect(
        self, ticket: ProtectTicket, position: PositionState
    ) -> tuple[PositionState, Sight]:
        """List the position until it also shows any close that only the list of fills tells of."""
        direction = 1 if position.reported > 0 else -1
        search = CloseSearch(self.listings, self._symbols, position, direction)
        finding = Background(search.finds_a_close)
        position, sight = self._position_to_protect(ticket, needs_proof=True)
        if not (sight.survey.wait_for(finding, FILLS_WAIT) and finding.result()):
            return position, sight
        reading = Background(search.read)
        listed = reading.result() if reading.wait(ALL_FILLS_WAIT) else None
        deadline = Deadline(lags(SHOW_LAGS))
        while True:
            position, sight = self._position_to_protect(ticket, needs_proof=True)
            with self.state.changed:
                left = _left_unshown(listed, position)
                if left is None or (deadline.passed and ticket.is_forced):
                    return position, sight
                if deadline.passed:
                    raise safety.refuse(
                        f"by its fills, {ticket.symbol} is now {position_in_words(left)}, but the "
                        f"server's position does not show that yet. {safety.FORCE_HINT}"
                    )
            sleep(lags(0.25))

    def _position_to_protect(
        self, ticket: ProtectTicket, *, needs_proof: bool
    ) -> tuple[PositionState, Sight]:
        self._check_allowed()
        if ticket.trail:
            self._connection.logon.require("cancel_replace")
        position, sight = self._position_to_close(
            ticket.symbol,
            Background(self.account),
            needs_proof=needs_proof,
            way_out=_A_STOP_ORDER_CAN,
        )
        if not position.is_open:
            self._nothing_to_close(ticket.symbol, position, is_error=True)
        sight.survey.orders.result()  # an exit that was overlooked would be doubled
        return position, sight

    def _name_for_orders(self, position: PositionState) -> Name:
        with self.state.changed:
            symbol, exchange = self.state.name_for_orders(position)
        return Name(symbol, exchange or self._settings.exchange)

    def _quote_for(self, ticket: ProtectTicket, position: PositionState) -> Answer:
        name = self._name_for_orders(position)
        with self._quotes.asking(name, wanted=True) as quote_of:
            return quote_of(self._symbols.for_orders(name, ticket.checks))

    def _plan_protection(
        self, ticket: ProtectTicket, position: PositionState, answer: Answer
    ) -> ProtectPlan:
        account = position.account
        name = self._name_for_orders(position)
        capabilities = self._connection.logon.capabilities
        abilities = Abilities(capabilities["cancel_replace"], capabilities["oco_orders"])
        if ticket.trail and answer.objection:
            raise safety.refuse(answer.objection)
        with self.state.changed:
            exposure = self.exposure(account, position.name)
            is_changing = self.state.unanswered(account, position.name, self._settings.timeout)
            if is_changing or not exposure.position:
                raise safety.refuse(f"the position in {name.symbol} may be just changing")
            facts = Facts(account, answer.instrument, answer.quote)
            if held := self._only_position(account, position.name, answer.instrument):
                facts = facts._replace(entry=held.average_price, open_profit=held.open_pnl)
            planned = plan_protection(ticket, name, exposure, facts, abilities)
        for proposal in planned.proposals:
            if not lowers_risk(proposal, exposure.without(proposal.cancels)):
                if answer.objection:
                    raise safety.refuse(answer.objection)
                self._gate.check(proposal)
        return planned

    def _send_protection(self, planned: ProtectPlan, survey: Survey, *, was_shown: bool) -> Outcome:
        if planned.stages:
            can_modify = self._connection.logon.capabilities["cancel_replace"]
            with self.state.changed:
                action = Protect(planned, self._settings.server, self.state, can_modify=can_modify)
            if not was_shown:
                action.warnings = planned.warnings
            return self._executor.execute(action, survey)
        notices = [f"warning: {warning}" for warning in planned.warnings]
        if planned.trail is None:
            notices.insert(0, "nothing was sent: the position has its exits already")
        with self.state.changed:
            exits = sorted(planned.exits, key=lambda order: not order.is_stop)
            return Outcome([planned.describe(order) for order in exits], [], [], notices)

    # Flattening

    def flatten(
        self,
        symbol: str | None,
        approve: Callable[[FlattenPlan], None] | None = None,
        *,
        by_order: bool = False,
        account: str = "",
    ) -> Outcome:
        """Cancel a symbol's orders and close its position; with no symbol, the whole account's."""
        self._check_allowed()
        by_order = by_order or self._settings.flatten_by == "order"
        chosen = Background(lambda: account or self.account())
        sight = self._lookup.look_for_close(account)
        why = sight.unread.get("positions")
        name = None if symbol is None else self._lookup.name(symbol, chosen.result())
        if why and (by_order or symbol is None):
            way_out = "Only `flatten SYMBOL` by request can do without it."
            raise type(why)(f"not sent: {_as_sentence(why)} {way_out}")

        with closing_turns(self._journal.server) as take_turn:
            action = Flatten(chosen.result(), name, self._settings, take_turn, by_order=by_order)
            action.unread = sight.unread
            action.is_approved = approve is None
            if by_order or not self._is_held(action):  # the request closes whatever there is
                sight.survey.wait_for_fills()
            self._check_flatten_name(action)
            try:
                outcome = self._executor.execute(action, sight.survey)
            except Unapproved:
                assert approve
                approve(self._flatten_plan(action))
                sight = self._lookup.look_for_close(account)
                action.unread = sight.unread
                action.is_approved = True
                outcome = self._executor.execute(action, sight.survey)
        if not any(order.direction for order in action.orders):
            outcome.notices.extend(self._check_flatten_name(action))
        if name:
            outcome.notices.extend(self._lookup.other_month_warnings(name, action.account))
        return outcome

    def _is_held(self, action: Flatten) -> bool:
        with self.state.changed:
            return bool(_open_rows(self.state.positions(action.account, action.name)))

    def _flatten_plan(self, action: Flatten) -> FlattenPlan:
        with self.state.changed:
            orders = self.state.working(action.account, action.name)
            rows = _open_rows(self.state.positions(action.account, action.name))
        self._fetch_definitions([*(order.name for order in orders), *map(wire.name_in, rows)])
        scale_of = self._symbols.scale_of
        return FlattenPlan(
            action.account,
            [wire.position_of(row, scale_of(wire.name_in(row))) for row in rows],
            [order.as_order(scale_of(order.name)) for order in orders],
            action.by_order,
        )

    def _check_flatten_name(self, action: Flatten) -> list[str]:
        """Refuse a name that looks like a slip. Return a notice if it simply has nothing."""
        name = action.name
        state = self.state
        with state.changed:
            own = state.positions(action.account, name)
            if name is None or any(each.is_open or not each.shows_its_fills for each in own):
                return []
            held = [each.name for each in state.positions(action.account) if each.is_open]
            if state.working(action.account, name):  # its position may be listed under another
                self._lookup.check_no_other_month(name, held, "position")
                plan.check_nothing_is_meant(name, held, "position", is_real=True)
                return []
            held += [order.name for order in state.working(action.account)]
        return [self._lookup.check_nothing_is_meant(name, held, "position or order")]

    def flatten_every_account(self) -> Outcome:
        """Flatten all the accounts at once, so that none waits for another."""
        self._check_allowed()
        names = self.listings.account_names() or [""]
        jobs = [Background(partial(self.flatten, None, account=name)) for name in names]
        return _all_of([job.result for job in jobs], [])

    # The journal

    def refresh_journal(self) -> None:
        """Ask the server about each journalled order that is recent, or whose end is not known."""
        account = self._settings.account or None
        rows = journal.read_rows(server=self._journal.server, account=account)
        orders = self._journal.recall_rows(row for row in rows if row.may_still_change)
        for account in {order.account for order in orders}:
            self.listings.orders(account)
        with suppress(Rejected):
            self.listings.account_for(orders)
        with self.state.changed:
            for order in orders:
                self._journal.note(order, CHECKED)
        for warning in self._journal.warnings(journal.LOCK_WAIT):
            self._connection.notify(warning)


@contextmanager
def _before_sending() -> Iterator[None]:
    """Make a link's failure say that the order has not gone, so that the user need not wonder."""
    try:
        yield
    except LinkError as error:
        if not str(error).startswith("not sent"):
            error.args = (f"not sent: {error}",)
        raise


def _as_sentence(error: DtcError) -> str:
    return f"{str(error).rstrip('.')}."


def _journal_rows(planned: OrderPlan, settings: Settings) -> list[JournalRow]:
    """Make the rows of a plan's orders. Those that go first come first."""
    ticket = planned.ticket
    return journal.new_rows(
        settings.server,
        [*planned.active_orders, *planned.exits],
        ticket.fingerprint,
        planned.instrument.price_multiplier,
        settings.exchange,
        intent=ticket.intent,
    )


def _left_unshown(listed: ListedClose | None, position: PositionState) -> Decimal | None:
    """Return what a listed close has left, if the server's figure is still from before it."""
    left = listed.leaves(position) if listed else None
    shown = quantity_of(position.reported)
    if left is None or (left - shown) * shown >= 0:
        return None
    return left


def _open_rows(positions: Sequence[PositionState]) -> list[m.PositionUpdate]:
    return [row for position in positions for row in position.rows if row.Quantity]


def _all_of(parts: Sequence[Callable[[], Outcome]], problems: Sequence[DtcError]) -> Outcome:
    """Run every part, whatever fails, and join their outcomes or their errors into one."""
    outcome = only_notices()
    failures = []
    for part in parts:
        try:
            outcome = outcome.joined(part())
        except DtcError as error:
            if len(parts) == 1 and not problems:
                raise
            failures.append(error)
            outcome = Outcome(list(error.orders), list(error.positions), [], []).joined(outcome)
    if not (failures or problems):
        return outcome
    failures.sort(key=lambda error: not str(error).startswith(ALARM))
    failure = combined([*failures, *problems], outcome.orders, outcome.notices)
    failure.positions = outcome.positions
    raise failure
