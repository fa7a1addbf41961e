"""Getting out: cancel and flatten. Neither needs anything that it can do without."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from dtccli.client.account import wire
from dtccli.client.account.orderstate import OrderState
from dtccli.client.session.waiting import Background, now
from dtccli.client.symbols import Name
from dtccli.client.trading import plan
from dtccli.client.trading.actions import Cancel, Flatten, Unapproved
from dtccli.client.trading.deskbase import DeskBase
from dtccli.client.trading.execute import OPTIONAL_WAIT, Outcome
from dtccli.client.trading.locks import closing_turns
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
from dtccli.model.orders import Order, Position


class Exposure(NamedTuple):
    """What flattening an account, or one symbol in it, would touch."""

    account: str
    positions: list[Position]
    orders: list[Order]
    by_order: bool


class Exiting(DeskBase):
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
        account, loading = self._settings.account, Background(partial(self._load, positions=False))
        early = [] if loading.wait(OPTIONAL_WAIT) else self._in_sight(symbol)
        first = Background(partial(self._cancel, early, [])) if early else None
        try:
            unread = loading.result().get("orders")
        except DtcError as error:
            if not early:
                raise
            unread = error
        name = None if symbol is None else self._name(symbol, account)
        with self.state.changed:
            targets, held = self.state.working(account, name), self.state.working(account)
        targets = [order for order in targets if order not in early]
        if unread:
            remain = OutcomeUnknown(f"orders may remain: {unread}")
            return self._cancel(targets, [remain if targets or early else unread], first)
        if targets or early:
            return self._cancel(targets, [], first)
        words = "there are no working orders"
        if name:
            words = self._check_name(name, [order.name for order in held], "working order")
        return Outcome([], [], [], [words])

    def _in_sight(self, symbol: str | None) -> list[OrderState]:
        """Those that a slow list of orders must not hold up."""
        account, state = self._settings.account, self.state
        name = None if symbol is None else self._name(symbol, account)
        with state.changed:
            return [o for o in state.working(account, name) if o.heard_at > state.linked_at]

    def _cancel(
        self,
        targets: list[OrderState],
        problems: list[DtcError],
        earlier: Background[Outcome] | None = None,
    ) -> Outcome:
        outcome = Outcome([], [], [], [])
        parts: list[Callable[[], Outcome]] = [partial(self.execute, Cancel(targets))] * bool(
            targets
        )
        for part in parts + ([earlier.result] if earlier else []):
            try:
                done = part()
            except DtcError as error:
                if not (problems or earlier):
                    raise
                problems, done = [error, *problems], Outcome(list(error.orders), [], [], [])
            outcome = outcome.joined(done)
        if problems:
            raise combined(problems, outcome.orders, outcome.notices)
        return outcome

    def flatten(
        self,
        symbol: str | None,
        approve: Callable[[Exposure], None] | None = None,
        *,
        by_order: bool = False,
        account: str = "",
    ) -> Outcome:
        settings, state = self._settings, self.state
        self._check_allowed()
        action = Flatten(None, settings, by_order=by_order or settings.flatten_by == "order")
        chosen = Background(lambda: account or self.account())
        action.unread, action.is_approved = (
            self._load(positions=True, account=account),
            approve is None,
        )
        action.account = chosen.result()
        if "positions" in action.unread and (action.by_order or symbol is None):
            why = action.unread["positions"]
            raise type(why)(f"not sent: {why} Only `flatten SYMBOL` by request can do without it.")
        action.name = None if symbol is None else self._name(symbol, action.account)
        self._check_flatten_name(action)
        with closing_turns(self.journal.server) as action.may_close:
            try:
                outcome = self.execute(action)
            except Unapproved:
                assert approve
                approve(self._exposure(action))
                action.unread, action.is_approved = (
                    self._load(positions=True, account=account),
                    True,
                )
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

    def _load(
        self, order_ids: Sequence[str] = (), *, positions: bool, account: str = ""
    ) -> dict[str, DtcError]:
        """List what a cancel or a flatten acts on. Returns why a listing failed, by its kind."""
        safety.check_writable(self._settings)
        account, kinds = account or self._settings.account, ("orders", "positions")[: 1 + positions]
        self.journal.recall(*order_ids)
        for may_try_again in (True, False):  # a link can be found dead only by using it
            link, asked_at = self._reconnect(), now()
            jobs = {
                kind: Background(partial(getattr(self.listings, kind), account)) for kind in kinds
            }
            if positions:
                jobs["positions"].wait()
            is_late = not jobs["orders"].wait(
                self._patience_for_orders(account, order_ids, positions)
            )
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

    def _patience_for_orders(
        self, account: str, order_ids: Sequence[str], is_flatten: bool
    ) -> float | None:
        """A slow list of orders must not hold up a close, or the cancel of an order in sight."""
        state = self.state
        with state.changed:
            found = [state.named(each, account) for each in order_ids]
            can_act = bool(found) and all(o and o[0].heard_at > state.linked_at for o in found)
            can_act |= is_flatten and any(each.is_open for each in state.positions(account))
        return OPTIONAL_WAIT if can_act else None
