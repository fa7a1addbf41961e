"""Puts a worsened protection into words, with commands that mend it and run as printed. No I/O."""

from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from typing import NamedTuple

from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.positionstate import PositionState
from dtccli.client.account.state import AccountState
from dtccli.client.account.wire import position_of
from dtccli.client.symbols import Name
from dtccli.client.trading.exposure import ZERO, Kind, WorkingOrder, exposure_in, quantity_of, total
from dtccli.client.trading.limits import position_in_words
from dtccli.config.commandline import command_line, command_on, server_flags
from dtccli.config.settings import Settings
from dtccli.errors import ALARM
from dtccli.model.instrument import Instrument
from dtccli.model.orders import Order
from dtccli.model.prices import format_number

_FINEST_TICK = "0.000000001"


class Worsening(NamedTuple):
    """How the protection of one position has become worse."""

    position: PositionState
    held: Decimal
    traded: Decimal
    """The signed quantity that filled during the action."""
    uncovered: Decimal
    """How much has no stop now, and `missing` how much of that is the action's doing."""
    missing: Decimal
    stops: list[OrderState]
    """The stops that were lost or have become too small."""
    too_large: list[tuple[WorkingOrder, Decimal]]
    """The exits that could open a position, each with the size that would fit."""


class Alarm(NamedTuple):
    """What must be read first, and the commands that answer it."""

    headlines: Sequence[str] = ()
    advice: Sequence[str] = ()

    @property
    def first_line(self) -> str:
        return f"{ALARM}: {'; '.join(self.headlines)}." if self.headlines else ""

    @property
    def lines(self) -> list[str]:
        return [self.first_line, *self.advice] if self.headlines else []


def joined(alarms: Iterable[Alarm]) -> Alarm:
    headlines: list[str] = []
    advice: list[str] = []
    for alarm in alarms:
        headlines += alarm.headlines
        advice += alarm.advice
    return Alarm(headlines, list(dict.fromkeys(advice)))


class Advisor:
    """Call it with the state's lock held."""

    def __init__(
        self,
        state: AccountState,
        scale_of: Callable[[Name], Instrument | None],
        settings: Settings,
        *,
        can_modify: bool,
    ) -> None:
        self.state = state
        self._scale_of = scale_of
        self._settings = settings
        self._can_modify = can_modify

    def describe(self, order: OrderState) -> Order:
        return order.as_order(self._scale_of(order.name))

    def alarm_for(self, worsening: Worsening) -> Alarm:
        alarms = []
        if worsening.missing:
            close = self.how_to_close(worsening.position, worsening.held)
            alarms.append(Alarm([_unprotected(worsening)], [close, *self._how_to_cover(worsening)]))
        if worsening.too_large:
            alarms.append(Alarm([_too_large(worsening)], self._how_to_cut_down(worsening)))
        return joined(alarms)

    def alarm_for_leftovers(self, position: PositionState) -> Alarm:
        """Name the exits that have outlived their position, and would now open or add to one."""
        exposure = exposure_in(self.state, position.account, position.name, 0)
        leftovers = [
            (order, ZERO)
            for order in exposure.orders
            if order.closes and order.is_confirmed and order.kind is not Kind.MARKET
            if not (order.is_waiting or exposure.is_exit(order))
            if not (order.entry and exposure.find(order.entry) and not order.entry.filled)
        ]
        return self.alarm_for(
            Worsening(position, exposure.position, ZERO, ZERO, ZERO, [], leftovers)
        )

    def how_to_close(self, position: PositionState, held: Decimal | None = None) -> str:
        held = quantity_of(position.expected) if held is None else held
        for order in self.state.working(position.account, position.name):
            if (order.is_market or order.is_from_flatten) and order.direction * held <= 0:
                return f"Order {order.id} is closing it: a second would double that."
        # An exit may fill before the advice is followed, which must not turn the position round.
        # Nor may an exit stay behind, so `close` is best. It needs both listings.
        exits = exposure_in(self.state, position.account, position.name, 0).at(held).exits
        has_exits_left = any(exit.source and not exit.source.cancel_sent_at for exit in exits)
        are_orders_listed = self.state.listed_at("orders", position.account) > 0
        if has_exits_left and position.is_known and are_orders_listed:
            symbol = self.state.name_for_orders(position).symbol
            return f"To close it: {command_on('close', [symbol], self._where(position.account))}"
        terms = ["--market", "--reduce-only"] if exits and position.is_known else ["--market"]
        return f"To close it: {self._order_against(position, held, abs(held), terms)}"

    def _how_to_cover(self, worsening: Worsening) -> list[str]:
        stops = [stop for stop in worsening.stops if stop.direction * worsening.held < 0]
        if not stops:
            return self._how_to_cover_reversal(worsening)
        # Stops at one price become one command, so that the commands work in any order.
        shares: dict[Decimal | None, tuple[OrderState, Decimal]] = {}
        missing = worsening.missing
        for stop in stops:
            is_last = stop is stops[-1]
            quantity = missing if is_last else min(missing, quantity_of(stop.remaining))
            missing -= quantity
            if quantity:
                price = self._as_typed(stop).stop_price
                first, earlier = shares.get(price, (stop, ZERO))
                shares[price] = first, earlier + quantity
        return [self._stop_like(stop, worsening, quantity) for stop, quantity in shares.values()]

    def _as_typed(self, order: OrderState) -> Order:
        """Describe an order with the prices that a command would give it."""
        return order.as_order(self._scale_of(order.name) or Instrument(""))

    def _stop_like(self, stop: OrderState, worsening: Worsening, quantity: Decimal) -> str:
        order = self._as_typed(stop)
        command = self._cover_command(worsening, order, quantity, stop)
        if order.stop_price is None:
            return f"To give it a stop, fill in the price: {command}"
        if stop.has_ended or stop.cancel_sent_at:
            return f"To put the stop back: {command}"
        return f"To cover the rest: {command}"

    def _how_to_cover_reversal(self, worsening: Worsening) -> list[str]:
        """Offer a stop as far from the new entry as the old stop was, on the other side."""
        position = worsening.position
        scale = self._scale_of(position.name)
        is_shown = quantity_of(position.reported) == worsening.held
        if not (scale and scale.tick_size and worsening.stops and is_shown):
            return []
        entry_price = position_of(position.rows[-1], scale).average_price
        old = self.describe(worsening.stops[0])
        if entry_price is None or old.stop_price is None:
            return []
        ticks = round((2 * entry_price - old.stop_price) / scale.tick_size)
        price = ticks * scale.tick_size
        # One tick from the entry is the other side of the quote, where a stop would fill at once.
        if (entry_price - price) * (1 if worsening.held > 0 else -1) <= scale.tick_size:
            return []
        stop = Order(type="stop", stop_price=price, time_in_force=old.time_in_force)
        command = self._cover_command(worsening, stop, worsening.missing)
        return [f"To give it a stop as far away as the old one: {command}"]

    def _how_to_cut_down(self, worsening: Worsening) -> list[str]:
        sizes = {exit.source: size for exit, size in worsening.too_large if exit.source}
        # Cancelling is all that a server without changes allows.
        unwanted = [order for order, size in sizes.items() if not (size and self._can_modify)]
        lines = []
        if unwanted:
            them = "it" if len(unwanted) == 1 else "them"
            lines.append(f"To cancel {them}: {self.cancel_command(unwanted)}")
        for order, size in sizes.items():
            if order not in unwanted:
                lines.append(self.how_to_reduce(order, size))
        return lines

    def how_to_reduce(self, order: OrderState, left: Decimal) -> str:
        quantity = format_number(quantity_of(order.filled) + left)
        return f"To reduce order {order.id}: {self._modify_command(order, '--quantity', quantity)}"

    # Commands

    def cancel_command(self, orders: Sequence[OrderState]) -> str:
        return command_on("cancel", [o.id for o in orders], self._where(orders[0].account))

    def move_command(self, order: OrderState, price: Decimal) -> str:
        flag = "--stop" if order.is_stop else "--limit"
        return self._modify_command(order, flag, format_number(price))

    def flatten_command(self, account: str, name: Name | None, *flags: str) -> str:
        if name is None:
            return command_line("flatten", "--all", *flags, *self._where(account))
        return command_on("flatten", [name.symbol], [*flags, *self._where(account)])

    def _cover_command(
        self, worsening: Worsening, stop: Order, quantity: Decimal, like: OrderState | None = None
    ) -> str:
        """Write the command that adds a stop for this quantity, and moves no other."""
        position = worsening.position
        price = format_number(stop.stop_price) or "PRICE"
        limit = format_number(stop.limit_price) if stop.type == "stop_limit" else ""
        if not (position.is_known and self.state.listed_at("orders", position.account)):
            # `protect` needs both listings, which this server may not give.
            terms = ["--stop", price, *(["--limit", limit] if limit else [])]
            terms += _lifetime_flags(stop)
            return self._order_against(position, worsening.held, quantity, terms, like)

        exposure = exposure_in(self.state, position.account, position.name, 0).at(worsening.held)
        staying = [
            each
            for each in exposure.stops
            if each.source and not (each.source.cancel_sent_at and each.source in worsening.stops)
            if self._as_typed(each.source).stop_price == stop.stop_price
        ]
        terms = ["--stop-loss", price, *(["--stop-limit", limit] if limit else [])]
        terms += ["--quantity", format_number(total(staying) + quantity), *_lifetime_flags(stop)]
        return self._command_about(position, ["protect"], terms, like)

    def _modify_command(self, order: OrderState, *change: str) -> str:
        flags = [*self._scale_flags(order.name, order), *self._where(order.account)]
        return command_on("modify", [order.id], [*change, *flags])

    def _order_against(
        self,
        position: PositionState,
        held: Decimal,
        quantity: Decimal,
        terms: Sequence[str],
        like: OrderState | None = None,
    ) -> str:
        verb = ["sell" if held > 0 else "buy", format_number(quantity)]
        return self._command_about(position, verb, terms, like)

    def _command_about(
        self,
        position: PositionState,
        verb: Sequence[str],
        terms: Sequence[str],
        like: OrderState | None,
    ) -> str:
        symbol, exchange = name = self.state.name_for_orders(position)
        flags = [*terms, *self._scale_flags(name, like)]
        if exchange := exchange or self._settings.exchange:
            flags += ["--exchange", exchange]
        command, *arguments = verb
        return command_on(command, [*arguments, symbol], flags + self._where(position.account))

    def _scale_flags(self, name: Name, order: OrderState | None) -> list[str]:
        """Without a definition, an order needs flags. These send its price just as it was."""
        defined = self._scale_of(name)
        if defined and not defined.is_stub:
            return []
        scale = (order.scale(None) if order else None) or Instrument("")
        multiplier = format_number(scale.price_multiplier)
        return ["--tick-size", _FINEST_TICK, "--price-multiplier", multiplier]

    def _where(self, account: str) -> list[str]:
        flags = ["--account", account] if account else []
        return flags + server_flags(self._settings)


def _lifetime_flags(order: Order) -> list[str]:
    return ["--tif", "gtc"] if order.time_in_force in ("gtc", "gtd") else []


def _holding(worsening: Worsening) -> str:
    position = worsening.position
    words = f"{position_in_words(worsening.held)} {position.name.symbol}"
    return f"{words} in {position.account}" if position.account else words


def _unprotected(worsening: Worsening) -> str:
    position = worsening.position
    stops = [stop for stop in worsening.stops if stop.direction * worsening.held < 0]
    if not stops:
        return f"the new position, {_holding(worsening)}, has no stop"
    fates = [_fate_of(stop) for stop in stops]
    is_shown = position.is_known and quantity_of(position.reported) == worsening.held
    is_sure = is_shown and all(fates) and not position.has_moved_unexplained
    words = f"{_holding(worsening)} {'is' if is_sure else 'may be'} open and unprotected"
    if worsening.uncovered < abs(worsening.held):
        words += f", for {format_number(worsening.uncovered)} of it"
    reasons = [
        f"stop {stop.id} {fate or 'may not cover it any more'}"
        for stop, fate in zip(stops, fates, strict=True)
    ]
    return f"{words}: {', '.join(reasons)}"


def _fate_of(stop: OrderState) -> str:
    """Say what is certain about a stop, or nothing."""
    if stop.status in ("canceled", "rejected", "filled"):
        return f"was {stop.status}"
    is_working = stop.status in ("open", "partially_filled") and stop.heard_at > stop.cancel_sent_at
    if is_working and not stop.cancel_sent_at:
        return f"is for {format_number(quantity_of(stop.remaining))}"
    return ""


def _too_large(worsening: Worsening) -> str:
    exits = [exit for exit, _ in worsening.too_large]
    sizes = [f"{exit.source.id} for {format_number(exit.left)}" for exit in exits if exit.source]
    if len(sizes) == 1:
        words = f"order {sizes[0]} is"
    else:
        words = f"orders {', '.join(sizes[:-1])} and {sizes[-1]} are"
    if worsening.traded:
        filled = format_number(abs(worsening.traded))
        words = f"{filled} filled, leaving {format_number(worsening.held)}, and {words} still"
    position = worsening.position
    where = f"{position.name.symbol} in {position.account or 'the account'}"
    held = position_in_words(worsening.held)
    return f"{words} working, and could open a position: {where} is {held}"
