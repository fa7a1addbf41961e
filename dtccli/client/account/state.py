"""The account as the server's messages have it, and which order each message is about. No I/O."""

import math
import re
import threading
from collections.abc import Callable, Iterable
from typing import NamedTuple

from msgspec.structs import replace

from dtccli.client.account.orderstate import REFUSALS, OrderState
from dtccli.client.account.positionstate import PositionState
from dtccli.client.account.wire import FillRow, name_in, real_id, within
from dtccli.client.session.waiting import now
from dtccli.client.session.wirevalues import is_set, recent_micros
from dtccli.client.symbols import Name
from dtccli.model.orderids import is_generated
from dtccli.model.orders import FINAL
from dtccli.model.times import DAY, to_micros
from dtccli.protocol import messages as m
from dtccli.protocol.enums import OrderStatus, OrderType
from dtccli.protocol.enums import OrderUpdateReason as Reason
from dtccli.store.journal import JournalRow

LAG = 0.8
"""How long a position may trail its fill, and a fill the refusal that it caused."""
_ENDED_KEPT = 2000
_ID_REUSED_AFTER = 5.0
_INTRODUCTIONS = (Reason.NEW_ORDER_ACCEPTED, Reason.OPEN_ORDERS_REQUEST_RESPONSE)
_ABOUT_THE_ID = re.compile(r"duplicate|unique|client.?order.?id|clordid", re.IGNORECASE)
_PROTECTED = {(OrderType.MARKET, OrderType.LIMIT), (OrderType.STOP, OrderType.STOP_LIMIT)}


class OrderNews(NamedTuple):
    order: OrderState
    snapshot: OrderState
    update: m.OrderUpdate | None
    """None where a listing's silence, or its fills, told."""
    fills: list[FillRow]


News = OrderNews | PositionState | list[FillRow]


def lag_after(moment: float, times: float = 1) -> float:
    return moment + LAG * times


class AccountState:
    """Hold `changed` to read or change it. Observers are called with it held."""

    def __init__(self, delimiter: Callable[[], str]) -> None:
        self.changed = threading.Condition()
        self.observers: list[Callable[[News], None]] = []
        self.orders: list[OrderState] = []
        self.linked_at = now()
        self._delimiter = delimiter
        self._by_id: dict[tuple[str, str], list[OrderState]] = {}
        self._positions: dict[str, list[PositionState]] = {}
        self._listed: dict[tuple[str, str], float] = {}
        self._prune_at = 2 * _ENDED_KEPT

    def is_same(self, one: Name, other: Name) -> bool:
        return one.is_same(other, self._delimiter())

    def split(self, name: Name) -> Name:
        return name.split(self._delimiter())

    def listed_at(self, kind: str, account: str) -> float:
        """When the latest whole listing of `orders` or `positions` on this link was asked for."""
        return max(self._listed.get((kind, each), 0) for each in ("", account.casefold()))

    def working(self, account: str = "", name: Name | None = None) -> list[OrderState]:
        """Those that the server has spoken of, as opposed to the journal alone."""
        return [
            order
            for order in self.orders
            if order.heard_at
            and not (order.has_ended or order.status == "unknown")
            and within(account, order.wire.TradeAccount)
            and (name is None or self.is_same(name, order.name))
        ]

    def unanswered(self, account: str, name: Name | None, seconds: float) -> list[OrderState]:
        """Orders from any thread or process here that are too new to be given up as lost."""
        return [
            order
            for order in self.orders
            if order.status == "unknown" and order.wire.OrderType and not order.heard_at
            if order.journal_row
            and order.journal_row.is_newer_than(seconds)
            and not order.journal_row.order.parent_order_id
            if within(account, order.wire.TradeAccount)
            and (name is None or self.is_same(name, order.name))
        ]

    def positions(self, account: str = "", name: Name | None = None) -> list[PositionState]:
        groups = [self._positions.get(self._stem(name), [])] if name else self._positions.values()
        return [
            each
            for group in groups
            for each in group
            if within(account, each.account) and (name is None or self.is_same(name, each.name))
        ]

    def position(self, account: str, name: Name) -> PositionState:
        for found in self.positions(account, name):
            return found
        known = bool(self.listed_at("positions", account))
        self._positions.setdefault(self._stem(name), []).append(
            made := PositionState(account, name, is_known=known)
        )
        made.unsure_until = lag_after(self.linked_at)
        return made

    def named(self, order_id: str, account: str = "") -> list[OrderState]:
        """By any id that it has or had. Orders that are working hide those that have ended."""
        kinds = (self._by_id.get((kind, order_id), []) for kind in ("server", "client", "exchange"))
        found = [o for group in kinds for o in group if within(account, o.wire.TradeAccount)]
        working = [order for order in found if order.heard_at and not order.has_ended]
        return list(dict.fromkeys(working)) or found[-1:]

    def parent_of(self, order: OrderState) -> OrderState | None:
        noted = order.journal_row and order.journal_row.order.parent_order_id
        parent_id = real_id(order.wire.ParentServerOrderID) or noted or ""
        return next(iter(self.named(parent_id, order.wire.TradeAccount)), None)

    def is_pair(self, one: OrderState, other: OrderState) -> bool:
        """Whether a fill of either cancels the other."""
        for first, second in ((one, other), (other, one)):
            if first.wire.OCOLinkedOrderServerOrderID in second.server_ids:
                return True
        if one.is_stop == other.is_stop or one.direction != other.direction:
            return False
        groups = [
            (o.journal_row and o.journal_row.first_order_id) or real_id(o.wire.ParentServerOrderID)
            for o in (one, other)
        ]
        return bool(groups[0]) and groups[0] == groups[1]

    def tied_to(self, order: OrderState) -> list[OrderState]:
        """The working orders that the server may end or move with this one."""
        group = order.journal_row and order.journal_row.first_order_id
        return [
            other
            for other in self.working(order.wire.TradeAccount, order.name)
            if other is not order
            and other is not self.parent_of(order)
            and (
                {other.wire.OCOLinkedOrderServerOrderID, other.wire.ParentServerOrderID}
                & set(order.server_ids)
                or (other.journal_row and other.journal_row.first_order_id == group)
                # Rows need not show a pair's link.
                or (
                    not group
                    and other.is_stop != order.is_stop
                    and other.direction == order.direction
                )
            )
        ]

    def on_new_link(self) -> None:
        self.linked_at, self._listed = now(), {}
        for position in self.positions():
            position.distrust(lag_after(self.linked_at))

    def recall(self, entry: JournalRow) -> OrderState:
        """The order that a journal entry stands for."""
        noted = OrderState()
        noted.recall(entry)
        namesakes = self._by_id.get(("client", entry.key[2]), [])
        key = entry.key[1].casefold()
        found = [
            o for o in namesakes if o.journal_row and o.journal_row.key[1].casefold() == key
        ] or [
            order
            for order in self._candidates(noted.wire)
            if not order.journal_row
            and (order.wire.ClientOrderID or not noted.has_ended)
            and self._fits(noted, replace(order.wire, OrderUpdateReason=Reason.NEW_ORDER_ACCEPTED))
        ]
        order = found[0] if found else OrderState()
        before, status = order.filled, order.status
        order.recall(entry, self.linked_at)
        if order.heard_at and order.status != status:
            self._tell(OrderNews(order, order.snapshot(), None, []))
        if order.filled > before and entry.seconds_since_checked < LAG:
            self.position(entry.key[1], order.name).unsure_until = lag_after(now())
        if not found:
            self.orders.append(order)
        self._index(order)
        return order

    def take_update(self, update: m.OrderUpdate) -> None:
        if (order := self.order_of(update)) is None:
            has_id = real_id(update.ServerOrderID) or update.ClientOrderID
            if update.OrderUpdateReason in REFUSALS or not has_id:
                return
            self.orders.append(order := OrderState())
        self._merge(order, update, is_pushed=not update.RequestID)
        if len(self.orders) > self._prune_at:
            ended = sorted((o for o in self.orders if o.has_ended), key=lambda o: o.changed_at)
            self._forget(ended[:-_ENDED_KEPT])

    def take_position(self, row: m.PositionUpdate) -> None:
        position = self.position(row.TradeAccount, name_in(row))
        position.take_push(row, LAG)
        self._tell(position)

    def take_orders(self, account: str, rows: list[m.OrderUpdate], asked_at: float) -> None:
        """A whole listing, whose rows have been merged. What it lacks has ended."""
        listed = {order: row for row in rows if (order := self.order_of(row))}
        for order, row in listed.items():
            order.listed_at = max(order.listed_at, asked_at)
            order.wire.TradeAccount = order.wire.TradeAccount or account
            if order.revive_if_listed(row, asked_at) or self._note_waiting(order):
                self._tell(OrderNews(order, order.snapshot(), None, []))
        self.orders = list(dict.fromkeys([*listed, *self.orders]))
        for order in self.orders:
            # An empty answer may only mean that the server is strict about the account's case.
            own = order.wire.TradeAccount
            covered = within(account, own) if rows else account in ("", own)
            is_new = order.heard_at > self.linked_at and not order.listed_at  # listings trail too
            heard_at = lag_after(order.heard_at) if is_new else order.heard_at
            was_due = order.server_ids and max(heard_at, order.recalled_at) < asked_at
            if covered and was_due and not order.has_ended and order.listed_at < asked_at:
                self._miss(order, list(listed))
        self._note_listing("orders", account, asked_at)

    def take_positions(self, account: str, rows: list[m.PositionUpdate], asked_at: float) -> None:
        found: dict[PositionState, list[m.PositionUpdate]] = {}
        for row in rows:
            found.setdefault(self.position(row.TradeAccount, name_in(row)), []).append(row)
        for position in self.positions(account):
            position.take_listing(found.get(position, []), asked_at, LAG)
            self._tell(position)
        self._note_listing("positions", account, asked_at)

    def take_fills(self, rows: list[FillRow], covered: Iterable[OrderState]) -> None:
        """For an order that has left the list unseen, only its fills can tell."""
        self._tell(rows)
        owned: dict[OrderState | None, list[FillRow]] = {}
        for row in rows:
            owned.setdefault(self.order_of(row), []).append(row)
        strays = [row for row in owned.get(None, []) if not real_id(row.ServerOrderID)]
        for order in set(covered).intersection(self.unaccounted()):
            own, asked = owned.get(order, []), order.wire.OrderQuantity
            total = round(sum(row.Quantity for row in own), 9)
            order.fills_are_known = total <= asked and not any(
                self._could_be_of(order, row) for row in strays
            )
            if order.filled < total <= asked:
                found = m.OrderUpdate(
                    OrderStatus=OrderStatus.FILLED if total == asked else 0,
                    FilledQuantity=total,
                    AverageFillPrice=sum(row.Price * row.Quantity for row in own) / total,
                )
                order.merge(found)
                self._tell(OrderNews(order, order.snapshot(), None, []))

    def unaccounted(self) -> list[OrderState]:
        return [o for o in self.orders if o.server_ids and o.status in ("ended", "unknown")]

    def order_of(self, row: m.OrderUpdate | FillRow) -> OrderState | None:
        """Neither id alone proves it: a restarted server and another program use them again."""
        fits = (o for o in self._candidates(row) if self._fits(o, row))
        return next(fits, None)

    def _candidates(self, row: m.OrderUpdate | FillRow) -> list[OrderState]:
        keys = [("server", row.ServerOrderID), ("exchange", row.ExchangeOrderID)]
        if isinstance(row, m.OrderUpdate):
            keys[1:1] = [
                ("server", row.PreviousServerOrderID),
                *(("client", each) for each in (row.ClientOrderID, row.PreviousClientOrderID)),
            ]
        return [order for key in keys for order in reversed(self._by_id.get(key, ()))]

    def _fits(self, order: OrderState, row: m.OrderUpdate | FillRow) -> bool:
        if isinstance(row, FillRow):
            has_other_id = real_id(row.ServerOrderID) not in ("", *order.server_ids)
            return self._could_be_of(order, row) and not has_other_id
        if not self._agrees(order, row):
            return False
        reason, own_id = row.OrderUpdateReason, order.wire.ClientOrderID
        has_own_id = own_id and own_id in (row.ClientOrderID, row.PreviousClientOrderID)
        if {row.ServerOrderID, row.PreviousServerOrderID} & set(order.server_ids):
            if own_id and row.ClientOrderID and not has_own_id:
                return not (order.has_ended or reason in _INTRODUCTIONS)
            is_long_over = order.status in FINAL and now() > order.changed_at + _ID_REUSED_AFTER
            return bool(has_own_id) or not (is_long_over and reason in _INTRODUCTIONS)
        if order.server_ids and real_id(row.ServerOrderID):
            is_renumbered = is_generated(own_id) and not order.is_close
            return bool(has_own_id) and (
                is_renumbered or reason == Reason.ORDER_CANCEL_REPLACE_COMPLETE
            )
        if reason == Reason.NEW_ORDER_REJECTED and order.is_answered:
            # The exchange can still turn it down, but a complaint about its id is about a second.
            another = _ABOUT_THE_ID.search(row.InfoText) or not all(_same_terms(order, row))
            return not (order.has_ended or order.filled or (another and not is_generated(own_id)))
        is_exit = order.journal_row and order.journal_row.order.parent_order_id
        return bool(order.server_ids or is_exit or is_generated(own_id)) or all(
            _same_terms(order, row)
        )

    def _agrees(self, order: OrderState, row: m.OrderUpdate | FillRow) -> bool:
        """In all that never changes, as far as both give it."""
        ours = order.wire
        stems = {self._stem(name).casefold() for name in (order.name, name_in(row)) if name.symbol}
        sides = {ours.BuySell, row.BuySell} - {0}
        return within(ours.TradeAccount, row.TradeAccount) and len(stems) < 2 and len(sides) < 2

    def _could_be_of(self, order: OrderState, row: FillRow) -> bool:
        # A day allows for the server's clock.
        too_old = range(1, to_micros(order.journal_row.sent) - DAY if order.journal_row else 0)
        ids = {order.wire.ExchangeOrderID, row.ExchangeOrderID} - {""}
        is_anothers = len(ids) > 1 and not real_id(row.ServerOrderID)
        return self._agrees(order, row) and not (
            is_anothers or recent_micros(row.DateTime) in too_old
        )

    def _stem(self, name: Name) -> str:
        delimiter = self._delimiter()
        return name.symbol.split(delimiter)[0] if delimiter else name.symbol

    def _merge(self, order: OrderState, update: m.OrderUpdate, *, is_pushed: bool) -> None:
        fills = order.merge(update)
        self._note_waiting(order)
        self._index(order)
        if fills and order.wire.Symbol:
            position = self.position(order.wire.TradeAccount, order.name)
            if is_pushed and order.direction:
                position.add_fill(order.direction * sum(fill.Quantity for fill in fills))
            else:
                position.unsure_until = lag_after(now())
        self._tell(OrderNews(order, order.snapshot(), update, fills))

    def _note_waiting(self, order: OrderState) -> bool:
        """Some servers give no status to an exit that waits for its entry."""
        parent = self.parent_of(order) if order.status_is_implied else None
        if order.status == "open" and parent and not (parent.filled or parent.has_ended):
            order.status = "pending_child"
            return True
        return False

    def _miss(self, order: OrderState, listed: list[OrderState]) -> None:
        heirs = [other for other in listed if self._is_successor(order, other)]
        claims = [update.OrderStatus for _, update in order.refusals.values()]
        if len(heirs) == 1:
            self._forget(heirs)
            order.listed_at = heirs[0].listed_at
            self._merge(order, heirs[0].wire, is_pushed=False)
        elif OrderStatus.FILLED in claims:
            self._merge(order, m.OrderUpdate(OrderStatus=OrderStatus.FILLED), is_pushed=False)
        elif order.status != "unknown":
            order.set_status("ended" if order.is_answered else "unknown")
            if order.heard_at:
                self.position(order.wire.TradeAccount, order.name).unsure_until = lag_after(now())
            self._tell(OrderNews(order, order.snapshot(), None, []))

    def _is_successor(self, order: OrderState, other: OrderState) -> bool:
        """Whether `other` is the same order, replaced under a new server id while we were away."""
        own_id, (quantity, kind, price) = order.wire.ClientOrderID, _same_terms(order, other.wire)
        is_namesake = own_id and own_id == other.wire.ClientOrderID and not other.journal_row
        return (
            bool(is_namesake) and self._agrees(order, other.wire) and kind and (quantity or price)
        )

    def _note_listing(self, kind: str, account: str, asked_at: float) -> None:
        if asked_at > max(self.linked_at, self._listed.get((kind, account.casefold()), 0)):
            self._listed[kind, account.casefold()] = asked_at
        self.changed.notify_all()

    def _tell(self, news: News) -> None:
        for observe in self.observers:
            observe(news)
        self.changed.notify_all()

    def _index(self, order: OrderState) -> None:
        keys = [("client", order.wire.ClientOrderID), ("exchange", order.wire.ExchangeOrderID)]
        for key in (*keys, *(("server", each) for each in order.server_ids)):
            if real_id(key[1]) and order not in (known := self._by_id.setdefault(key, [])):
                known.insert(len(known) if order.heard_at or order.sent_at else 0, order)

    def _forget(self, orders: Iterable[OrderState]) -> None:
        forgotten = set(orders)
        self.orders, self._by_id = [each for each in self.orders if each not in forgotten], {}
        for order in self.orders:
            self._index(order)
        self._prune_at = 2 * max(len(self.orders), _ENDED_KEPT)


def _same_terms(order: OrderState, update: m.OrderUpdate) -> list[bool]:
    """For quantity, type and price in turn; true where either leaves it out."""
    names = ("OrderQuantity", "OrderType", "Price1")
    pairs = ((getattr(order.wire, name), getattr(update, name)) for name in names)
    quantity, kind, price = (
        not all(is_set(each) and each for each in pair) or math.isclose(*pair, rel_tol=1e-6)
        for pair in pairs
    )
    # A server may take a market order or a stop on with a protective limit.
    return [quantity, kind or (order.wire.OrderType, update.OrderType) in _PROTECTED, price]
