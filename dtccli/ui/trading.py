"""Orders in words: previews to approve, and one-line reports."""

from decimal import Decimal
from typing import TextIO

from msgspec.structs import replace
from rich.text import Text

from dtccli.client.account.wire import wire_prices
from dtccli.client.trading.actions.close import ClosePlan
from dtccli.client.trading.desk import FlattenPlan
from dtccli.client.trading.plan import Change
from dtccli.client.trading.protectplan import ProtectPlan, ProtectStage
from dtccli.config.resolve import feed_settings
from dtccli.config.settings import DEMO, Settings
from dtccli.config.zones import shown_zone
from dtccli.errors import DtcError
from dtccli.model.instrument import Instrument
from dtccli.model.orders import Fill, Order, Position, unsent
from dtccli.model.prices import format_number
from dtccli.model.replay import is_replay
from dtccli.model.ticket import OrderPlan
from dtccli.ui import palette
from dtccli.ui.formats import record_of
from dtccli.ui.output import Instruments, styled_for
from dtccli.ui.text import money, printable, readable

Lines = list[tuple[str, str]]
"""A preview: a label and a text for each line."""
_PREVIEW_STYLES = {
    "account": (palette.QUIET, palette.HEADING),
    "order": (palette.QUIET, palette.HEADING),
    "stop-loss": (palette.STOP, ""),
    "target": (palette.TARGET, ""),
    "risk": (palette.QUIET, palette.LOSS),
    "reward": (palette.QUIET, palette.GAIN),
    "warning": (palette.WARNING_BADGE, palette.WARNING),
}
"""By a line's label, the styles of the label and of the words after it."""


def order_in_words(order: Order, instrument: Instrument) -> str:
    """Return words such as `BUY 2 ESZ4 limit 5000.25`."""
    words = [(order.side or "").upper(), format_number(order.quantity), order.symbol]
    if order.stop_price is not None:
        trigger = "if touched" if "touched" in (order.type or "") else "stop"
        words += [trigger, instrument.format(order.stop_price)]
    if order.limit_price is not None:
        words += ["limit", instrument.format(order.limit_price)]
    if order.type == "market":
        words.append("at market")
    return " ".join(filter(None, words))


def fill_in_words(fill: Fill, instrument: Instrument) -> str:
    """Return words such as `bought 2 ESZ4 at 5000.25`."""
    verb = {"buy": "bought", "sell": "sold"}.get(fill.side or "", "traded")
    words = f"{verb} {format_number(fill.quantity)} {fill.symbol}"
    if fill.price is not None:
        words += f" at {instrument.format(fill.price)}"
    return words


def position_in_words(position: Position, instrument: Instrument) -> str:
    """Return words such as `long 2 ESZ4 at 5000.25`."""
    if not position.quantity:
        return f"flat {position.symbol}"
    side = "long" if position.quantity > 0 else "short"
    price = instrument.format_average(position.average_price)
    words = f"{side} {abs(position.quantity)} {position.symbol}"
    return f"{words} at {price}" if price else words


def _heading(settings: Settings, account: str | None) -> Lines:
    """Return the lines that open every preview: where the order would go."""
    server = settings.server
    if settings.demo:
        server = f"{DEMO} (simulated)"
    elif settings.profile:
        server += f" (profile {settings.profile})"
    if is_replay(settings.server):
        server += " (REPLAY)"
    lines = [("server", server)]
    if settings.data_profile:
        lines.append(("quotes", feed_name(settings)))
    lines.append(("account", account or "(none)"))
    return lines


def feed_name(settings: Settings) -> str:
    """Name the separate server that quotes come from, or say why there is none."""
    try:
        return f"{feed_settings(settings).server} (profile {settings.data_profile})"
    except DtcError as error:
        return f"none: {error}"


def plan_preview(plan: OrderPlan, settings: Settings) -> Lines:
    lines = _heading(settings, plan.orders[0].account)
    lines += _part_lines(plan) if plan.parts else _order_lines(plan)
    if plan.fills_first:
        lines.append(("exits", "follow once the entry has filled, for the quantity filled"))
    if plan.instrument.description:
        lines.append(("symbol", plan.instrument.description))
    quoted = _quote_in_words(plan)
    if quoted:
        lines.append(("market", quoted))
    if plan.value is None:
        lines.append(("value", "not known"))
    else:
        lines.append(("value", _money_in_words(plan.value, plan) + _stale_entry_note(plan)))
    lines += _total_stake_lines(plan) if plan.parts else _stake_lines(plan)
    return lines + [("warning", warning) for warning in plan.warnings]


def _part_lines(plan: OrderPlan) -> Lines:
    """Show the whole order, and then each part's quantity and exits."""
    whole = replace(plan.orders[0], quantity=plan.ticket.quantity)
    [(label, words)] = _order_lines(replace(plan, orders=(whole,)))
    lines = [(label, f"{words}, in {len(plan.parts)} parts")]
    for number, part in enumerate(plan.parts, 1):
        (_, entry), *exits = _order_lines(part)
        lines.append((f"part {number}", entry))
        lines += [(f"  {label}", words) for label, words in exits + _stake_lines(part)]
    return lines


def _stake_lines(plan: OrderPlan) -> Lines:
    return [
        ("reward" if exit.type == "limit" else "risk", _stake_in_words(plan, exit))
        for exit in reversed(plan.exits)
    ]


def _total_stake_lines(plan: OrderPlan) -> Lines:
    def total(exit_type: str) -> str:
        amounts = []
        for part in plan.parts:
            stake = part.stake(next(exit for exit in part.exits if exit.type == exit_type))
            if stake is None or stake.money is None:
                return "not known"
            amounts.append(stake.money)
        return f"{_money_in_words(sum(amounts, Decimal(0)), plan)} in all"

    return [("risk", total("stop")), ("reward", total("limit"))]


def _order_lines(plan: OrderPlan) -> Lines:
    def line(label: str, order: Order, distance: str = "") -> tuple[str, str]:
        words = f"{order_in_words(order, plan.instrument)}{distance}, {order.time_in_force}"
        if order.until:
            words += f" {readable(order.until)} {shown_zone()}"
        return label, words

    first, *alternatives = plan.active_orders
    lines = [line("order", first)] + [line("or", order) for order in alternatives]
    for exit in plan.exits:
        label = "target" if exit.type == "limit" else "stop-loss"
        if exit.prices:
            lines.append(line(label, exit))
        else:
            distance = plan.ticket.distance_of(exit)
            lines.append(line(label, exit, f" {exit.type} {distance} from the fill"))
    return lines


def _quote_in_words(plan: OrderPlan) -> str:
    """Give the bid and the ask, and the last if the order is checked against that instead."""
    if plan.quote is None:
        return ""
    shown = [each for each in plan.quote.prices.values() if each.name != "last"]
    if plan.market and plan.market.name == "last":
        shown.append(plan.market)
    return ", ".join(
        f"{plan.instrument.format(each.price)} {each.name}{each.note}" for each in shown
    )


def _stake_in_words(plan: OrderPlan, exit: Order) -> str:
    """Say how much is won or lost if this exit fills."""
    stake = plan.stake(exit)
    if stake is None:
        return "not known, without a quote"
    words = "1 tick" if stake.ticks == 1 else f"{format_number(stake.ticks)} ticks"
    if stake.money is not None:
        words += f", {_money_in_words(stake.money, plan)}"
    if plan.ticket.distance_of(exit) is None:
        words += _stale_entry_note(plan)
    return words


def _money_in_words(amount: Decimal, plan: OrderPlan) -> str:
    return f"{money(amount)} {plan.instrument.currency or ''}".rstrip()


def _stale_entry_note(plan: OrderPlan) -> str:
    """Name the old price that a figure rests on, if the entry has no fresh one."""
    stale = plan.stale_entry
    return f", by the {stale.name}{stale.note}" if stale else ""


def change_preview(change: Change, settings: Settings) -> Lines:
    before = change.before
    lines = _heading(settings, before.account)
    lines.append((f"order {before.id}", order_in_words(before, change.instrument)))
    lines.append(("becomes", order_in_words(change.after, change.instrument)))
    if before.filled:
        lines.append(("filled", f"{before.filled}, which the quantity includes"))
    return lines + [("warning", warning) for warning in change.warnings]


def flatten_preview(plan: FlattenPlan, settings: Settings, known: Instruments) -> Lines:
    how = "with a market order" if plan.by_order else "at market"
    lines = _heading(settings, plan.account)
    for order in plan.orders:
        lines.append(("cancel", order_in_words(order, known(order.symbol))))
    for position in plan.positions:
        words = position_in_words(position, known(position.symbol))
        lines.append(("close", f"{words}, {how}"))
    return lines


def close_preview(plan: ClosePlan, settings: Settings, known: Instruments) -> Lines:
    symbol = plan.name.symbol

    def held(quantity: Decimal) -> str:
        return position_in_words(Position(None, symbol, quantity), known(symbol))

    lines = _heading(settings, plan.order.account)
    lines.append(("position", held(plan.held)))
    for state, size in plan.resized:
        instrument = known(state.wire.Symbol)
        order = state.as_order(None if instrument.is_stub else instrument)
        words = order_in_words(order, instrument)
        if size:
            lines.append(("reduce", f"{words}, to {format_number(size)}"))
        else:
            lines.append(("cancel", words))
    lines.append(("order", order_in_words(plan.order, known(symbol))))
    lines.append(("leaves", held(plan.after)))
    if plan.reverses:
        lines.append(("warning", "the new position will have no stop"))
    return lines


def protect_preview(plan: ProtectPlan, settings: Settings) -> Lines:
    """List the requests in the order in which they go."""
    account = plan.facts.account
    instrument = plan.facts.instrument
    position = Position(account, plan.name.symbol, plan.held, plan.facts.entry)
    lines = _heading(settings, account)
    lines.append(("position", position_in_words(position, instrument)))
    if quote := plan.facts.quote:
        shown = [each for each in quote.prices.values() if each.name != "last"]
        prices = [f"{instrument.format(each.price)} {each.name}{each.note}" for each in shown]
        lines.append(("market", ", ".join(prices)))
    for order in plan.untouched:
        lines.append(("keep", order_in_words(plan.describe(order), instrument)))
    for stage in plan.stages:
        lines += _stage_lines(stage, plan)
    if plan.trail:
        touch = "highest bid" if plan.held > 0 else "lowest ask"
        start = instrument.format(plan.trail_start)
        lines.append(("trail", f"{plan.trail} behind the {touch}, now {start}, while dtc runs"))
    return lines + [("warning", warning) for warning in plan.warnings]


def _stage_lines(stage: ProtectStage, plan: ProtectPlan) -> Lines:
    def words(order: Order) -> str:
        return order_in_words(order, plan.facts.instrument)

    lines = [("cancel", words(plan.describe(order))) for order in stage.cancels]
    for change in stage.changes:
        lines.append(("change", f"{words(change.before)} to {words(change.after)}"))
    for first, *others in stage.new:
        lines.append(("place", f"{words(first)}, {first.time_in_force}"))
        lines += [("or", f"{words(order)}, {order.time_in_force}") for order in others]
    return lines


def preview_text(lines: Lines, stream: TextIO) -> str:
    """Lay out a preview in two columns, in colour if the stream that it is for shows colour."""
    width = max(len(printable(label)) for label, _ in lines) + 2
    return styled_for(stream, Text("\n").join(_preview_line(*line, width) for line in lines))


def _preview_line(label: str, words: str, label_width: int) -> Text:
    label_style, words_style = _PREVIEW_STYLES.get(label.strip(), (palette.QUIET, ""))
    shown = Text(printable(words), words_style)
    # The side of the order itself is the loudest, so that an exit's is not taken for it.
    is_main = label in ("order", "or", "becomes", "place")
    for side in ("buy", "sell"):
        style = palette.badge_of_side(side) if is_main else palette.of_side(side)
        shown.highlight_regex(rf"^{side.upper()}( [\d.]+)?", style)
    padding = " " * (label_width - len(printable(label)))
    line = Text.assemble("  ", (printable(label), label_style), padding, shown)
    line.rstrip()
    return line


def unsent_record(order: Order, instrument: Instrument) -> dict[str, object]:
    """Return a dry run's record of an order, with the prices that would go on the wire."""
    prices = wire_prices(order, instrument)
    wire = {"wire_price1": prices.get("Price1"), "wire_price2": prices.get("Price2")}
    return {**record_of(unsent(order)), **wire}
