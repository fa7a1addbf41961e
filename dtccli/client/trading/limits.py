"""The limits on new risk. None of them holds back an order that only reduces a position. No I/O."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple

from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.state import AccountState, lag_after
from dtccli.client.account.wire import within
from dtccli.client.session.waiting import Background, now
from dtccli.client.session.wirevalues import is_set
from dtccli.client.symbols import Name
from dtccli.config.settings import EVERY_SYMBOL, Settings
from dtccli.errors import OrderNotSent
from dtccli.model.dayresult import DayResult, loss_limit_objection
from dtccli.model.prices import format_number
from dtccli.model.safety import refuse
from dtccli.protocol.enums import OrderType

_FRESH_LAGS = 3


class Addition(NamedTuple):
    """An order as the limits see it."""

    account: str
    name: Name
    direction: int
    quantity: float
    """What is left to fill."""
    kinds: frozenset[str]
    """`stop`, `limit` or `market`; a pair is two of them."""
    reduce_only: bool = False
    replaces: OrderState | None = None
    without: frozenset[OrderState] = frozenset()
    """Orders that are cancelled before it goes."""
    has_exits: bool = False
    """They would open a position if the order closed one."""


@dataclass
class RiskFacts:
    is_halted: bool = False
    unread: str = ""
    """Why the orders and the position are not known."""
    late: list[Background[object]] = field(default_factory=list)
    """Listings that only new risk waits for."""
    day_result: Callable[[], DayResult] = DayResult
    """Waits for today's profit, or for why that is not known. A reducing order never calls it."""
    recent_orders: int = 0
    asked_at: float = field(default_factory=now)
    objections: list[str] = field(default_factory=list)
    """Other reasons to refuse new risk."""


class Unsettled(OrderNotSent):
    """A refusal that may not stand once the position has caught up with the latest fills."""


def position_limit(settings: Settings, name: Name) -> Decimal | None:
    """An entry for ES covers ESZ4, and any other spelling of a symbol shares its entry."""
    limits = settings.max_position
    alike = [
        limit
        for symbol, limit in limits.items()
        if symbol != EVERY_SYMBOL and Name(symbol).resembles(name)
    ]
    return limits.get(name.symbol, min(alike, default=limits.get(EVERY_SYMBOL)))


class _Standing(NamedTuple):
    held: float
    """The most that the position may be, counted in the new order's direction."""
    working: list[OrderState]
    is_in_flux: bool


def _standing(new: Addition, state: AccountState, settings: Settings) -> _Standing:
    position = state.position(new.account, new.name)
    readings = [each * new.direction for each in position.readings]
    others = [
        order
        for order in state.orders
        if within(new.account, order.wire.TradeAccount) and state.is_same(new.name, order.name)
        if order is not new.replaces and order not in new.without
    ]
    fresh = [(order.direction, size) for order in others if (size := _unreflected(order, state))]
    return _Standing(
        max(readings) + sum(size for direction, size in fresh if direction == new.direction),
        [o for o in others if o.direction == new.direction and _may_fill(o, settings)],
        bool(fresh) or len(readings) > 1,
    )


def only_reduces(new: Addition, state: AccountState, settings: Settings) -> bool:
    """An exit may stand beside an exit of another kind, as a stop does beside a target."""
    held, working, _ = _standing(new, state, settings)
    rivals = [order for order in working if kind_of(order) in new.kinds | {"market"}]
    is_known = state.listed_at("positions", new.account) > 0 and not new.has_exits
    return is_known and held + exposure(rivals, state) + new.quantity <= 1e-9


def check_limits(
    new: Addition, state: AccountState, facts: RiskFacts, result: DayResult, settings: Settings
) -> None:
    held, working, is_in_flux = _standing(new, state, settings)
    for name in () if new.reduce_only else _other_spellings(new, state):
        other = _standing(new._replace(name=name), state, settings)
        held, working = held + max(other.held, 0), list(dict.fromkeys(working + other.working))
    try:
        _check_new_risk(new, held, exposure(working, state), facts, result, settings)
    except OrderNotSent as refusal:
        raise Unsettled(*refusal.args) if is_in_flux and not facts.unread else refusal from None


def _other_spellings(new: Addition, state: AccountState) -> list[Name]:
    """A server may take names for one instrument that dtc cannot prove to be one."""
    names = [new.name]
    held = [each.name for each in state.positions(new.account)]
    for name in held + [order.name for order in state.working(new.account)]:
        if new.name.resembles(name) and not any(state.is_same(each, name) for each in names):
            names.append(name)
    return names[1:]


def _check_new_risk(
    new: Addition,
    held: float,
    working: float,
    facts: RiskFacts,
    result: DayResult,
    settings: Settings,
) -> None:
    def source(name: str) -> str:
        return settings.sources.get(name, "settings")

    unknown = f" Whether it only reduces a position cannot be told: {facts.unread}" * bool(
        facts.unread
    )
    if new.reduce_only:
        side = "long" if held * new.direction > 0 else "short"
        now_held = f"{side} {_number(abs(held))}" if held else "flat"
        beside = f", with {_number(working)} already working on that side" * bool(working)
        raise refuse(
            unknown.strip()
            or f"it is reduce-only, and the account is {now_held} in {new.name}{beside}"
        )
    if facts.is_halted:
        raise refuse(f"trading on this server is halted. `dtc resume` lifts that.{unknown}")
    for objection in facts.objections:
        raise refuse(objection + unknown)
    if (
        (most := settings.max_orders_per_minute)
        and facts.recent_orders >= most
        and not new.replaces
    ):
        raise refuse(
            f"{most} orders went in the last minute, which is "
            f"max_orders_per_minute ({source('max_orders_per_minute')})"
        )
    if objection := loss_limit_objection(result, settings):
        raise refuse(objection)
    if (largest := position_limit(settings, new.name)) is not None:
        limit = f"max_position {largest} ({source('max_position')})"
        if facts.unread:
            raise refuse(f"{limit} cannot be checked: {facts.unread}")
        is_larger = not new.replaces or new.quantity > new.replaces.remaining
        if is_larger and (total := round(held + working + new.quantity, 9)) > largest:
            raise refuse(
                f"{new.name} could reach {'long' if new.direction > 0 else 'short'} "
                f"{_number(total)}, counting the position and {_number(working)} working. "
                f"That is above {limit}."
            )


def pairs_among(orders: Iterable[OrderState], state: AccountState) -> list[list[OrderState]]:
    """Each order alone, or with the other leg of its OCO pair."""
    groups: list[list[OrderState]] = []
    for order in orders:
        for group in groups:
            if len(group) == 1 and state.is_pair(group[0], order):
                group.append(order)
                break
        else:
            groups.append([order])
    return groups


def exposure(orders: Iterable[OrderState], state: AccountState) -> float:
    return sum(max(order.remaining for order in group) for group in pairs_among(orders, state))


def _may_fill(order: OrderState, settings: Settings) -> bool:
    """An exit that waits for its entry can only undo that entry."""
    if order.has_ended or not is_set(order.remaining) or order.status == "pending_child":
        return False
    if order.status != "unknown":
        return True
    entry = order.journal_row
    return bool(entry and not entry.order.parent_order_id and entry.is_newer_than(settings.timeout))


def _unreflected(order: OrderState, state: AccountState) -> float:
    """What may have filled of it just now, out of our hearing and ahead of the position."""
    entry = order.journal_row
    if not entry or entry.seconds_since_checked > lag_after(0, _FRESH_LAGS):
        return 0
    if order.status == "ended" and entry.order.is_working and is_set(order.wire.OrderQuantity):
        return order.wire.OrderQuantity
    return (
        0
        if order.heard_at > max(state.linked_at, order.listed_at + 1) or order.sent_at
        else order.filled
    )


def kind_of(order: OrderState) -> str:
    return (
        "stop"
        if order.is_stop
        else "market"
        if order.wire.OrderType in (0, OrderType.MARKET)
        else "limit"
    )


def _number(quantity: float) -> str:
    return format_number(round(quantity, 9))
