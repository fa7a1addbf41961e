"""Finds what a command means: the account, the order behind an id, the instrument behind a name."""

from collections.abc import Sequence
from typing import NamedTuple

from dtccli.client.account.lag import OPTIONAL_WAIT
from dtccli.client.account.listings import Listings, Survey
from dtccli.client.account.orderstate import OrderState
from dtccli.client.session.connection import Connection
from dtccli.client.session.link import Link
from dtccli.client.symbols import Name, Symbols
from dtccli.client.trading import plan
from dtccli.config.commandline import shell_word
from dtccli.errors import DtcError, LinkError, NoAnswer, Rejected
from dtccli.model import safety
from dtccli.model.orders import FINAL


class Sight(NamedTuple):
    """A look at the account, for getting out of it."""

    survey: Survey
    unread: dict[str, DtcError]
    """Why `orders` or `positions` could not be listed."""


class Lookup:
    def __init__(self, connection: Connection, symbols: Symbols, listings: Listings) -> None:
        self._connection = connection
        self._symbols = symbols
        self._listings = listings
        self._state = listings.state

    def link(self) -> Link:
        """Return the live link, logging on again if it was lost."""
        try:
            return self._connection.ensure()
        except LinkError as error:
            raise LinkError(f"not sent: {error}") from None

    def account(self) -> str:
        """Return the chosen account, or the only one."""
        if chosen := self._connection.settings.account:
            return chosen
        try:
            return plan.choose_account(self._listings.account_names())
        except NoAnswer as error:
            raise safety.refuse(f"{error}. Name the account with --account.") from None

    def working_order(self, order_id: str, unread: DtcError | None = None) -> OrderState:
        """Find the one working order with this id. If `unread`, the journal's word will do."""
        account = self._connection.settings.account
        with self._state.changed:
            found = self._state.named(order_id, account)
            elsewhere = [order for order in self._state.named(order_id) if not order.has_ended]
            is_symbol = bool(self._state.working(account, Name(order_id)))
        if len(found) > 1:
            names = ", ".join(f"{order.id} in {order.account}" for order in found)
            raise safety.refuse(f"{order_id} could mean several orders: {names}")
        for order in found:
            if order.status in FINAL and order.heard_at:
                raise Rejected(f"there is no working order {order_id}. It is {order.status}.")
            is_listed = order.heard_at and order.status != "unknown"
            if order.server_ids and not order.has_ended and (unread or is_listed):
                return order
        self._listings.check_account(account)
        if elsewhere and not found:
            other = elsewhere[0].account
            advice = f"Add --account {shell_word(other)}."
            raise Rejected(f"order {order_id} is in {other}, not {account}. {advice}")
        if is_symbol and not found:
            raise Rejected(f"{order_id} is a symbol, not an order's id. See `dtc orders`.")
        raise unread or Rejected(
            f"there is no working order {order_id}. It may have filled; see `dtc fills`."
        )

    def name(self, symbol: str, account: str) -> Name:
        """Name a typed symbol. A profile's exchange gives way where it is held on another."""
        settings = self._connection.settings
        name = Name(symbol, settings.exchange)
        with self._state.changed:
            is_held = self._state.working(account, name) or self._state.positions(account, name)
        if is_held or settings.sources.get("exchange") == "--exchange":
            return name
        return Name(symbol)

    def check_nothing_is_meant(self, name: Name, held: Sequence[Name], what: str) -> str:
        """Say that there is no `what` under this name, or refuse if the name looks like a slip."""
        self.check_no_other_month(name, held, what)
        with self._state.changed:
            is_real = not held or self._state.has_traded(name)
        is_real = is_real or not self._symbols.define(*name).is_stub
        return plan.check_nothing_is_meant(name, held, what, is_real=is_real)

    def check_no_other_month(self, name: Name, held: Sequence[Name], what: str) -> None:
        """Refuse to find nothing under a name such as ES.front while another month has something.

        After a roll, the position that the user means is still in the old month.
        """
        if words := self._symbols.in_other_months(name.symbol, held):
            raise safety.refuse(f"there is no {what} in {words}. Name that contract.")

    def other_month_warnings(self, name: Name, account: str) -> list[str]:
        """Warn that getting out of a name such as ES.front has left another month's position."""
        with self._state.changed:
            held = [each.name for each in self._state.positions(account) if each.is_open]
        words = self._symbols.in_other_months(name.symbol, held)
        return [f"warning: there is no position left in {words}"] if words else []

    def passed_over_warnings(self, symbol: str, account: str) -> list[str]:
        """Warn that closing or protecting by a name such as ES.front passed over another month."""
        with self._state.changed:
            held = [each.name for each in self._state.positions(account) if each.is_open]
        others = ", ".join(self._symbols.other_months(symbol, held))
        words = f"warning: this was only for {symbol}. There is also a position in {others}."
        return [words] if others else []

    def look_for_cancel(self, order_ids: Sequence[str] = ()) -> Sight:
        """List the orders. A slow list does not hold up the cancel of an order in sight."""
        return self._look(self._connection.settings.account, order_ids, "orders")

    def look_for_close(self, account: str = "") -> Sight:
        """List the positions and the orders. A slow list of orders does not hold up a close."""
        return self._look(account or self._connection.settings.account, (), "positions")

    def _look(self, account: str, order_ids: Sequence[str], needed: str) -> Sight:
        safety.check_writable(self._connection.settings)
        self._listings.journal.recall(*order_ids)
        for may_try_again in (True, False):  # a link can be found dead only by using it
            link = self.link()
            survey = self._listings.survey(account, with_fills=needed == "positions")
            unread = self._wait_for(survey, account, order_ids, needed)
            if may_try_again and isinstance(survey.failures.get(needed), NoAnswer):
                self._connection.replace_if_dead(link, survey.asked_at)
            if self._connection.live_link is link:
                break
        else:
            raise LinkError(f"not sent: {self._connection.failure or 'the link was lost'}")
        refusal = next((error for error in unread.values() if isinstance(error, Rejected)), None)
        self._listings.check_account(account, refusal)
        return Sight(survey, unread)

    def _wait_for(
        self, survey: Survey, account: str, order_ids: Sequence[str], needed: str
    ) -> dict[str, DtcError]:
        if needed == "positions":
            survey.positions.wait()
            can_act = self._holds_a_position(account)
        else:
            can_act = bool(order_ids) and all(self._is_in_sight(o, account) for o in order_ids)
        is_late = not survey.orders.wait(OPTIONAL_WAIT if can_act else None)
        unread = {kind: why for kind, why in survey.failures.items() if kind in ("orders", needed)}
        if is_late:
            unread["orders"] = NoAnswer("the list of orders is late")
        return unread

    def _holds_a_position(self, account: str) -> bool:
        with self._state.changed:
            return any(position.is_open for position in self._state.positions(account))

    def _is_in_sight(self, order_id: str, account: str) -> bool:
        with self._state.changed:
            found = self._state.named(order_id, account)
            return bool(found) and found[0].heard_at > self._state.linked_at
