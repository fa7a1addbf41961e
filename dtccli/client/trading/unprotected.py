"""Positions that an action has left without their stops, and the commands that mend that."""

from collections.abc import Callable
from typing import NamedTuple

from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.positionstate import PositionState
from dtccli.client.account.state import AccountState
from dtccli.client.session.wirevalues import decimal_or_none
from dtccli.client.symbols import Name
from dtccli.client.trading.actions import Action, Flatten, Goal, exchange_name
from dtccli.config.commandline import command_line, server_flags
from dtccli.config.settings import Settings
from dtccli.errors import ALARM
from dtccli.model.instrument import Instrument
from dtccli.model.prices import format_number
from dtccli.protocol.enums import OrderUpdateReason

_FINEST_TICK = "0.000000001"


class Alarm(NamedTuple):
    headline: str = ""
    advice: tuple[str, ...] = ()


def lost_stops(action: Action, state: AccountState) -> list[OrderState]:
    """Those that have ended unfilled or shrunk since it began, or may have."""
    entries = {goal.order: goal.group[0] for goal in action.goals if goal.order in goal.exits}
    asked = {goal.order: goal.since for goal in action.goals if goal.aim in ("cancel", "clear")}

    def is_lost(stop: OrderState, before: OrderState) -> bool:
        if stop in entries:
            is_dead = stop.has_ended or stop.status in ("pending_child", "unknown")
            # An entry that fills in parts has a stop for each.
            parts = (each for each in entries if each.is_stop and entries[each] is entries[stop])
            is_short = sum(each.wire.OrderQuantity for each in parts) < entries[stop].filled
            return bool(entries[stop].filled) and (is_dead or is_short)
        refused_at, _ = stop.refusals.get(OrderUpdateReason.ORDER_CANCEL_REJECTED, (0, None))
        is_going = stop in asked and (refused_at < asked[stop] or stop.listed_at < refused_at)
        parent = state.parent_of(stop) if before.status == "pending_child" else None
        was_needed = bool(before.server_ids) and not (parent and not parent.filled)
        has_shrunk = stop.wire.OrderQuantity < before.wire.OrderQuantity
        return was_needed and (stop.has_ended or is_going or has_shrunk)

    return [
        stop
        for stop, before in action.nearby.items()
        if stop.is_stop and stop.status != "filled" and is_lost(stop, before)
    ]


def alarm_for(
    action: Action,
    state: AccountState,
    scale_of: Callable[[Name], Instrument | None],
    settings: Settings,
) -> Alarm:
    lost: dict[PositionState, list[OrderState]] = {}
    if isinstance(action, Flatten) and action.sent_at:
        lost = {each: [] for each in state.positions(action.account, action.name)}
    for stop in lost_stops(action, state):
        lost.setdefault(state.position(stop.wire.TradeAccount, stop.name), []).append(stop)
    headlines, advice = [], list[str]()
    for position, stops in lost.items():
        held = position.expected or position.reported
        if not position.is_known or (not held and not position.is_settled and position.has_fills):
            held = held or _guess(state, stops)
        stops = [stop for stop in stops if stop.direction * held < 0]
        bare = abs(held) - sum(
            other.remaining
            for other in state.working(position.account, position.name)
            if other.is_stop and other.direction * held < 0 and other.status != "pending_child"
            if other not in stops or other.remaining < action.nearby[other].remaining
        )
        if not held or not (isinstance(action, Flatten) or (stops and bare > 0)):
            continue
        name = exchange_name(state, position, None, settings)
        where = ["--exchange", name.exchange] * bool(name.exchange)
        where += ["--account", position.account] * bool(position.account) + server_flags(settings)
        side = "sell" if held > 0 else "buy"
        scale, overrides = _scale(scale_of(name), stops)
        order = command_line(side, _number(abs(held)), name.symbol, "--market", *overrides, *where)
        closes = action.closes(state, name) if isinstance(action, Flatten) else []
        closing = [each.id for each in closes if each.heard_at and not each.has_ended]
        advice += [
            f"Order {closing[0]} is closing it: a second would double that."
            if closing
            else f"To close it: {order}"
        ]
        if stops and bare > 0:
            headlines.append(_headline(position, held, bare, stops))
        for stop in stops:
            quantity = min(bare, action.nearby[stop].remaining)
            bare -= quantity
            if quantity > 0:
                terms = [*_terms(action.nearby[stop], scale), *overrides]
                order = command_line(side, _number(quantity), name.symbol, *terms, *where)
                advice += [f"To put the stop back: {order}"]
    if isinstance(action, Flatten) and any(_was_ignored(goal) for goal in action.goals) and advice:
        words = [action.name.symbol if action.name else "--all", "--by-order"]
        words += ["--account", action.account] * bool(action.account) + server_flags(settings)
        advice += [f"If this server ignores flatten requests: {command_line('flatten', *words)}"]
    return Alarm(f"{ALARM}: {'; '.join(headlines)}." * bool(headlines), tuple(advice))


def _was_ignored(goal: Goal) -> bool:
    return goal.aim == "close" and not (goal.order.heard_at or goal.order.wire.OrderType)


def _guess(state: AccountState, stops: list[OrderState]) -> float:
    """Without a listing: what their entries have filled, or else what the stops were for."""
    total = 0.0
    for stop in stops:
        entry = state.parent_of(stop)
        total -= stop.direction * (entry.filled - stop.filled if entry else stop.remaining)
    return total


def _headline(position: PositionState, held: float, bare: float, stops: list[OrderState]) -> str:
    is_sure = position.is_known and held == position.expected == position.reported
    is_sure &= all(stop.status not in ("unknown", "pending_cancel") for stop in stops)
    fates = []
    for stop in stops:
        is_certain = stop.status in ("canceled", "rejected")
        is_sure &= is_certain or (
            stop.heard_at > 0 and stop.remaining < abs(held) and not stop.has_ended
        )
        fate = f"was {stop.status}" if is_certain else "may not cover it any more"
        fates.append(f"stop {stop.id} {fate}")
    what = f"{'long' if held > 0 else 'short'} {_number(abs(held))} {position.name.symbol}"
    what += f" in {position.account}" * bool(position.account)
    part = f", for {_number(bare)} of it" * (bare < abs(held))
    return f"{what} {'is' if is_sure else 'may be'} open and unprotected{part}: {', '.join(fates)}"


def _scale(defined: Instrument | None, stops: list[OrderState]) -> tuple[Instrument, list[str]]:
    """Without a definition an order needs flags; these send a stop's price just as it was."""
    if defined and not defined.is_stub:
        return defined, []
    own = next(filter(None, (stop.scale(None) for stop in stops)), Instrument(""))
    multiplier = format_number(own.price_multiplier)
    return own, ["--tick-size", _FINEST_TICK, "--price-multiplier", multiplier]


def _terms(stop: OrderState, scale: Instrument) -> list[str]:
    order = stop.as_order(scale)
    terms = ["--stop", format_number(order.stop_price) or "PRICE"]
    if order.type == "stop_limit":
        terms += ["--limit", format_number(order.limit_price) or "PRICE"]
    return terms + ["--tif", "gtc"] * (order.time_in_force in ("gtc", "gtd"))


def _number(quantity: float) -> str:
    return format_number(decimal_or_none(quantity))
