"""The account's orders and positions, changed only by messages and the journal. No I/O."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from msgspec.structs import replace

from dtccli.client.account.lag import lags
from dtccli.client.account.matching import OrderIndex
from dtccli.client.account.orderstate import REFUSALS, OrderState, quantity_reported_by
from dtccli.client.account.positionstate import PositionState, rounded
from dtccli.client.account.wire import FillRow, name_in, real_id, within
from dtccli.client.session.waiting import now, scheduler
from dtccli.client.session.wirevalues import is_set
from dtccli.client.symbols import Name
from dtccli.protocol import messages as m
from dtccli.protocol.enums import BuySell, OrderStatus
from dtccli.protocol.enums import OrderUpdateReason as Reason
from dtccli.store.journal import JournalRow

_ENDED_KEPT = 2000


class OrderNews(NamedTuple):
    order: OrderState
    snapshot: OrderState
    update: m.OrderUpdate | None
    """None where a listing's silence, or its fills, told."""
    fills: list[FillRow]


News = OrderNews | PositionState | list[FillRow]


class AccountState:
    """Hold `changed` to read or change it. Observers are called with it held.

    An account of "" stands for every account.
    """

    def __init__(self, delimiter: Callable[[], str]) -> None:
        self.changed = scheduler().new_condition()
        self.observers: list[Callable[[News], None]] = []
        self.linked_at = now()
        self._delimiter = delimiter
        self._index = OrderIndex(delimiter)
        # Dictionaries serve as ordered sets. Ended orders are kept apart, and cost nothing.
        self._open: dict[OrderState, None] = {}
        self._ended: dict[OrderState, None] = {}
        self._traded_names: dict[Name, None] = {}
        self._recent_fills: dict[str, set[tuple[object, ...]]] = {}
        self._positions: dict[str, list[PositionState]] = {}
        self._listed: dict[tuple[str, str], float] = {}

    # Names

    def is_same(self, one: Name, other: Name) -> bool:
        return one == other or one.is_same(other, self._delimiter())

    def has_traded(self, name: Name) -> bool:
        """Tell whether the server has ever shown an order or a position under this name."""
        held = [position.name for position in self.positions() if position.rows]
        return any(self.is_same(name, other) for other in (*self._traded_names, *held))

    def name_for_orders(self, position: PositionState, typed: Name | None = None) -> Name:
        """Name a position with the exchange that its orders need, which a listing may leave out."""
        listed = name_in(position.rows[-1]) if position.rows else position.name
        if listed.exchange:
            return listed
        for name in (typed or listed, *self._traded_names):
            symbol, exchange = name.split(self._delimiter())
            if exchange and symbol == listed.symbol:
                return Name(symbol, exchange)
        return listed

    def _stem(self, name: Name) -> str:
        """Return a key that all the names of one instrument share, as some other names may."""
        delimiter = self._delimiter()
        return name.symbol.split(delimiter)[0] if delimiter else name.symbol

    # Reading orders

    def knows(self, order: OrderState) -> bool:
        return order in self._index

    def open_orders(self, account: str = "", name: Name | None = None) -> list[OrderState]:
        """Return every order that is not known to have ended, even if only the journal has it."""
        return [
            order
            for order in self._open
            if not order.has_ended
            and within(account, order.account)
            and (name is None or self.is_same(name, order.name))
        ]

    def working(self, account: str = "", name: Name | None = None) -> list[OrderState]:
        """Return the open orders that the server has spoken of."""
        orders = self.open_orders(account, name)
        return [order for order in orders if order.heard_at and order.status != "unknown"]

    def unanswered(self, account: str, name: Name | None, seconds: float) -> list[OrderState]:
        """Return the orders from any process here that are too new to be given up as lost."""
        return [
            order
            for order in self.open_orders(account, name)
            if order.status == "unknown" and order.wire.OrderType and not order.heard_at
            if order.journal_row and order.journal_row.is_newer_than(seconds)
            if not order.parent_id
        ]

    def named(self, order_id: str, account: str = "") -> list[OrderState]:
        """Find orders by any id that they have had. Working ones hide those that have ended."""
        namesakes = [
            *self._index.with_id("server", order_id),
            *self._index.with_id("client", order_id),
            *self._index.with_id("exchange", order_id),
        ]
        found = [order for order in namesakes if within(account, order.account)]
        working = [order for order in found if order.heard_at and not order.has_ended]
        return list(dict.fromkeys(working)) or found[-1:]

    def order_of(self, row: m.OrderUpdate | FillRow) -> OrderState | None:
        return self._index.order_of(row)

    def parent_of(self, order: OrderState) -> OrderState | None:
        """Return the entry whose exit this order is, if that entry is known."""
        for parent in self.named(order.parent_id, order.account):
            if parent is not order and parent.direction * order.direction <= 0:
                return parent
        return None

    def exits_of(self, entry: OrderState) -> list[OrderState]:
        """Return an entry's own exits, ended ones too, with the stop last."""
        ids = (entry.wire.ClientOrderID, *entry.server_ids)
        children = (child for each in ids for child in self._index.with_id("parent", each))
        exits = [child for child in dict.fromkeys(children) if self.parent_of(child) is entry]
        return sorted(exits, key=lambda exit: exit.is_stop)

    def pairs_among(self, orders: Iterable[OrderState]) -> dict[OrderState, OrderState]:
        """Map each leg of an OCO pair to the other leg, where both are among these orders."""
        orders = list(orders)
        by_server_id = {each: order for order in orders for each in order.server_ids}
        pairs: dict[OrderState, OrderState] = {}
        for order in orders:
            other = by_server_id.get(order.wire.OCOLinkedOrderServerOrderID)
            if other and other is not order and not pairs.keys() & {order, other}:
                pairs |= {order: other, other: order}

        # Rows need not show the link. Then a stop pairs with a limit that was sent along with it.
        single: dict[tuple[object, int, bool], list[OrderState]] = {}
        for order in orders:
            sent_with = order.group_id or order.parent_id
            if not sent_with or order in pairs:
                continue
            group = sent_with, self.parent_of(order)  # an order in parts has several entries
            if partners := single.get((group, order.direction, not order.is_stop)):
                other = partners.pop(0)
                pairs |= {order: other, other: order}
            else:
                single.setdefault((group, order.direction, order.is_stop), []).append(order)
        return pairs

    def tied_to(self, order: OrderState) -> list[OrderState]:
        """Return the working orders that the server may end or move with this one."""
        working = self.working(order.account, order.name)
        pairs = self.pairs_among([order, *(other for other in working if other is not order)])
        exits = self.exits_of(order)

        def may_be_its_pair(other: OrderState) -> bool:
            if order in pairs or other in pairs:
                return pairs.get(order) is other
            are_strangers = not (order.group_id or other.group_id)
            is_counterpart = other.is_stop != order.is_stop and other.direction == order.direction
            return are_strangers and is_counterpart

        return [other for other in working if other in exits or may_be_its_pair(other)]

    # Reading positions

    def positions(self, account: str = "", name: Name | None = None) -> list[PositionState]:
        groups = [self._positions.get(self._stem(name), [])] if name else self._positions.values()
        return [
            position
            for group in groups
            for position in group
            if within(account, position.account)
            and (name is None or self.is_same(name, position.name))
        ]

    def position(self, account: str, name: Name) -> PositionState:
        """Return the position in an instrument, which is flat if the server has not named it."""
        if found := self.positions(account, name):
            return found[0]
        position = PositionState(account, name, self.linked_at)
        if listed_at := self.listed_at("positions", account):
            position.take_listing([], listed_at, listed_at)
        self._positions.setdefault(self._stem(name), []).append(position)
        return position

    def listed_at(self, kind: str, account: str) -> float:
        """Return when the latest whole listing of `orders` or `positions` was asked for, or 0."""
        own = self._listed.get((kind, account.casefold()), 0)
        return max(own, self._listed.get((kind, ""), 0))

    def has_listed_every_position(self, account: str, since: float) -> bool:
        """Tell whether a listing since then would show even a fill from just before the logon."""
        return self.listed_at("positions", account) >= max(since, self.blind_until)

    @property
    def blind_until(self) -> float:
        """The time until which a fill from before the logon may still change a position."""
        return self.linked_at + lags()

    def wait_until_settled(self, position: PositionState, seconds: float) -> None:
        """Release the lock until a position has settled, or for this long at most."""
        if position.shows_its_fills and now() < position.unsure_until:
            seconds = min(seconds, position.unsure_until - now())  # no message marks that moment
        self.changed.wait_for(lambda: position.is_settled, seconds)

    # Taking in the journal

    def add_new(self, row: JournalRow) -> OrderState:
        """Add an order that is about to be sent."""
        listed = self._match_in_sight(row)
        if listed:
            # It cannot be ours. The next listing brings it back, unless it turns out to be.
            self._forget(listed)
        return self.recall(row)

    def recall(self, row: JournalRow) -> OrderState:
        """Return the order that a journal row stands for, with what the row adds to it."""
        order = self._recalled_before(row) or self._match_in_sight(row) or OrderState()
        filled = order.filled
        status = order.status
        order.recall(row, self.linked_at)
        self._file(order)
        if order.heard_at and order.status != status:
            self._notify_of(order)
        if order.filled > filled:
            quantity = order.direction * rounded(order.filled - filled)
            order.filled_by_journal = order.filled
            position = self.position(order.account, order.name)
            position.add_journalled_fill(
                quantity, row.seconds_since_checked, row.aliases.position_after
            )
        return order

    def _recalled_before(self, row: JournalRow) -> OrderState | None:
        _, account, client_id = row.key
        for order in self._index.with_id("client", client_id):
            if order.journal_row and order.journal_row.key[1].casefold() == account.casefold():
                return order
        return None

    def _match_in_sight(self, row: JournalRow) -> OrderState | None:
        """Find a journal row's order among those that only the server has told us of."""
        noted = OrderState()
        noted.recall(row)
        for order in self._index.candidates(noted.wire):
            if order.journal_row or (noted.has_ended and not order.wire.ClientOrderID):
                continue
            introduction = replace(order.wire, OrderUpdateReason=Reason.NEW_ORDER_ACCEPTED)
            if self._index.fits(noted, introduction):
                return order
        return None

    # Taking in messages

    def on_new_link(self) -> None:
        self.linked_at = now()
        self._listed = {}
        for position in self.positions():
            position.distrust()

    def take_update(self, update: m.OrderUpdate) -> None:
        order = self.order_of(update)
        if order is None:
            has_id = real_id(update.ServerOrderID) or update.ClientOrderID
            if update.OrderUpdateReason in REFUSALS or not has_id:
                return
            order = OrderState()
        self._merge(order, update, is_pushed=not update.RequestID)

    def take_position(self, row: m.PositionUpdate) -> None:
        position = self.position(row.TradeAccount, name_in(row))
        position.take_push(row)
        self._notify(position)

    def take_orders(self, account: str, rows: list[m.OrderUpdate], asked_at: float) -> None:
        """Take a whole listing, whose rows have been merged already. What it lacks has ended."""
        listed = {order: row for row in rows if (order := self.order_of(row))}
        for order, row in listed.items():
            self._take_listed(order, row, account, asked_at)
        self._open = dict.fromkeys(order for order in listed if not order.has_ended) | self._open
        for order in list(self._open):
            # An empty answer may only mean that the server is strict about the account's case.
            is_covered = within(account, order.account) if rows else account in ("", order.account)
            if order.has_ended:
                self._file(order)
            elif is_covered and self._should_be_listed(order, asked_at):
                self._take_missing(order, list(listed))
        self._note_listing("orders", account, asked_at)

    def _take_listed(
        self, order: OrderState, row: m.OrderUpdate, account: str, asked_at: float
    ) -> None:
        is_first_listing = not order.listed_at
        order.listed_at = max(order.listed_at, asked_at)
        order.wire.TradeAccount = order.account or account
        if order.revive_if_listed(row, asked_at) or self._note_if_waiting(order):
            self._file(order)
            self._notify_of(order)
        elif is_first_listing and order.journal_row:
            # The journal was searched after the row was merged, and may have added to it.
            self._notify_of(order, row)

    def _should_be_listed(self, order: OrderState, asked_at: float) -> bool:
        if not order.server_ids or order.listed_at >= asked_at:
            return False
        seen_at = max(order.heard_at, order.journal_saw_at)
        if order.heard_at > self.linked_at and not order.listed_at:
            seen_at = order.heard_at + lags()  # a listing can trail a new order
        return seen_at < asked_at

    def _take_missing(self, order: OrderState, listed: list[OrderState]) -> None:
        """Decide what has become of an order that a listing lacks."""
        successors = [other for other in listed if self._index.is_successor(order, other)]
        claims = [refusal.update.OrderStatus for refusal in order.refusals.values()]
        if len(successors) == 1:
            self._forget(successors[0])
            order.listed_at = successors[0].listed_at
            self._merge(order, successors[0].wire, is_pushed=False)
        elif OrderStatus.FILLED in claims:
            self._merge(order, m.OrderUpdate(OrderStatus=OrderStatus.FILLED), is_pushed=False)
        elif order.status != "unknown":
            self._allow_for_unheard_fill(order)
            order.set_status("ended" if order.is_answered else "unknown")
            self._file(order)
            self._notify_of(order)

    def _allow_for_unheard_fill(self, order: OrderState) -> None:
        position = self.position(order.account, order.name)
        quantity = order.direction * order.remaining if is_set(order.remaining) else 0
        if order.heard_at:
            position.allow_for(quantity)
        elif order.journal_row:
            position.allow_for_vanished(quantity, order.journal_row.seconds_since_checked)

    def contradicts_positions(
        self, account: str, rows: list[m.PositionUpdate], asked_at: float, answered_at: float
    ) -> bool:
        """Tell whether a push that overtook this listing disagrees with it."""
        return any(
            position.contradicts(own_rows, asked_at, answered_at)
            for position, own_rows in self._rows_by_position(account, rows).items()
        )

    def take_positions(
        self, account: str, rows: list[m.PositionUpdate], asked_at: float, answered_at: float
    ) -> None:
        """Take a whole listing. What it lacks is flat."""
        for position, own_rows in self._rows_by_position(account, rows).items():
            position.take_listing(own_rows, asked_at, answered_at)
            self._notify(position)
        self._note_listing("positions", account, asked_at)

    def _rows_by_position(
        self, account: str, rows: list[m.PositionUpdate]
    ) -> dict[PositionState, list[m.PositionUpdate]]:
        found: dict[PositionState, list[m.PositionUpdate]] = {}
        for row in rows:
            found.setdefault(self.position(row.TradeAccount, name_in(row)), []).append(row)
        return {position: found.get(position, []) for position in self.positions(account)}

    def needs_fills(self, order: OrderState) -> bool:
        """Tell whether only the list of fills can show, or confirm, how an order ended."""
        ended_unseen = order.status in ("ended", "unknown")
        only_journal_saw_the_end = order.has_ended and not order.heard_at
        return bool(order.server_ids) and (ended_unseen or only_journal_saw_the_end)

    def take_fills(self, rows: list[FillRow], covered: Iterable[OrderState]) -> None:
        """Take a list of fills that reaches back to the start of the `covered` orders."""
        self._notify(rows)
        fills: dict[OrderState | None, list[FillRow]] = {}
        for row in rows:
            fills.setdefault(self.order_of(row), []).append(row)
        strays = [row for row in fills.get(None, []) if not real_id(row.ServerOrderID)]
        for order in filter(self.needs_fills, covered):
            own = fills.get(order, [])
            adds_up = rounded(sum(row.Quantity for row in own)) <= order.wire.OrderQuantity
            may_have_more = any(self._index.could_be_fill_of(order, row) for row in strays)
            order.fills_are_known = adds_up and not may_have_more
            is_incomplete = may_have_more and sum(row.Quantity for row in own) < order.filled
            if not is_incomplete and order.take_listed_fills(own):
                self._file(order)
                self._notify_of(order)

    def take_recent_fills(self, account: str, aged_rows: list[tuple[FillRow, float]]) -> None:
        """Take the latest fills with their ages, since some may never have been pushed."""
        known = self._recent_fills.get(account, set())
        self._recent_fills[account] = {_key_of(row) for row, _ in aged_rows}
        for row, age in aged_rows:
            position = self.position(row.TradeAccount, name_in(row))
            is_new = _key_of(row) not in known
            if is_new and not self._was_counted(row, position):
                direction = 1 if row.BuySell == BuySell.BUY else -1
                position.allow_for(direction * row.Quantity, age)

    def _was_counted(self, fill: FillRow, position: PositionState) -> bool:
        order = self.order_of(fill)
        if order is None:
            # A fill without an id cannot be told from one that has just been pushed.
            return not real_id(fill.ServerOrderID) and now() < position.filled_at + lags(3)
        # For an order in sight, the list of orders tells of what was not pushed.
        return bool(order.heard_at) or order.filled >= fill.Quantity

    def _merge(self, order: OrderState, update: m.OrderUpdate, *, is_pushed: bool) -> None:
        was_out_of_sight = 0 < max(order.heard_at, order.sent_at) < self.linked_at
        fills = order.merge(update)
        if is_pushed:
            order.pushed_at = now()
        self._note_if_waiting(order)
        self._file(order)
        if fills and order.wire.Symbol:
            just_filled = math.inf if is_pushed else 0
            if was_out_of_sight:  # the rest may have filled while the link was down
                just_filled = min(just_filled, quantity_reported_by(update))
            self._count_in_position(order, fills, just_filled)
        self._notify(OrderNews(order, order.snapshot(), update, fills))

    def _count_in_position(
        self, order: OrderState, fills: list[FillRow], just_filled: float
    ) -> None:
        """Count new fills. Up to `just_filled` of them happened just now, and the rest earlier."""
        position = self.position(order.account, order.name)
        not_counted = rounded(order.filled - order.filled_by_journal)
        if not_counted <= 0:
            return  # another process was quicker to journal it than the server to tell us
        size = min(rounded(sum(fill.Quantity for fill in fills)), not_counted)
        fresh = min(size, just_filled) if order.direction else 0
        if not order.is_from_flatten:
            position.entered_at = now()
        if size > fresh:
            position.add_listed_fill(order.direction * rounded(size - fresh))
        if fresh:
            position.add_fill(order.direction * fresh)
        low, high = position.candidates
        order.position_after = low if position.is_known and low == high else None

    def _note_if_waiting(self, order: OrderState) -> bool:
        """Give an exit that waits for its entry its status, since some servers leave that out."""
        if order.status != "open" or not order.status_is_implied:
            return False
        parent = self.parent_of(order)
        if parent is None or parent.filled or parent.has_ended:
            return False
        order.status = "pending_child"
        return True

    def _note_listing(self, kind: str, account: str, asked_at: float) -> None:
        key = kind, account.casefold()
        if asked_at > max(self.linked_at, self._listed.get(key, 0)):
            self._listed[key] = asked_at
        self.changed.notify_all()

    def _notify_of(self, order: OrderState, update: m.OrderUpdate | None = None) -> None:
        self._notify(OrderNews(order, order.snapshot(), update, []))

    def _notify(self, news: News) -> None:
        for observe in self.observers:
            observe(news)
        self.changed.notify_all()

    def _file(self, order: OrderState) -> None:
        """Put an order where its ids and its status say that it belongs."""
        self._index.add(order)
        if order.server_ids:
            self._traded_names[order.name] = None
        if not order.has_ended:
            self._ended.pop(order, None)
            self._open[order] = None
            return
        self._open.pop(order, None)
        self._ended[order] = None
        if len(self._ended) > _ENDED_KEPT:
            self._forget(next(iter(self._ended)))

    def _forget(self, order: OrderState) -> None:
        self._index.remove(order)
        self._open.pop(order, None)
        self._ended.pop(order, None)


def _key_of(fill: FillRow) -> tuple[object, ...]:
    ids = fill.TradeAccount, fill.ServerOrderID, fill.UniqueExecutionID
    return *ids, fill.Symbol, fill.BuySell, fill.Quantity, fill.DateTime
