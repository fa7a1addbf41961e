"""Orders in words: previews to approve, and one-line reports."""

from decimal import Decimal

from dtccli.client.account.wire import wire_prices
from dtccli.client.trading.actions.close import ClosePlan
from dtccli.client.trading.desk import FlattenPlan
from dtccli.client.trading.plan import Change
from dtccli.config.resolve import feed_settings
from dtccli.config.settings import DEMO, Settings
from dtccli.config.zones import shown_zone
from dtccli.errors import DtcError
from dtccli.model.instrument import Instrument
from dtccli.model.orders import Fill, Order, Position, unsent
from dtccli.model.prices import format_number
from dtccli.model.replay import is_replay
from dtccli.model.ticket import OrderPlan
from dtccli.ui.formats import record_of
from dtccli.ui.output import Instruments
from dtccli.ui.text import money, printable, readable

Lines = list[tuple[str, str]]


def order_in_words(order: Order, instrument: Instrument) -> str:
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
    verb = {"buy": "bought", "sell": "sold"}.get(fill.side or "", "traded")
    price = f" at {instrument.format(fill.price)}" * (fill.price is not None)
    return f"{verb} {format_number(fill.quantity)} {fill.symbol}{price}"


def position_in_words(position: Position, instrument: Instrument) -> str:
    if not position.quantity:
        return f"flat {position.symbol}"
    side = "long" if position.quantity > 0 else "short"
    price = instrument.format_average(position.average_price)
    return f"{side} {abs(position.quantity)} {position.symbol}" + f" at {price}" * bool(price)


def _heading(settings: Settings, account: str | None) -> Lines:
    profile = f" (profile {settings.profile})" * bool(settings.profile)
    server = f"{DEMO} (simulated)" if settings.demo else settings.server + profile
    server += " (REPLAY)" * is_replay(settings.server)
    feed = [("quotes", feed_name(settings))] * bool(settings.data_profile)
    return [("server", server), *feed, ("account", account or "(none)")]


def feed_name(settings: Settings) -> str:
    try:
        return f"{feed_settings(settings).server} (profile {settings.data_profile})"
    except DtcError as error:
        return f"none: {error}"


def plan_preview(plan: OrderPlan, settings: Settings) -> Lines:
    lines = _heading(settings, plan.orders[0].account) + _order_lines(plan)
    if plan.fills_first:
        lines.append(("exits", "follow once the entry has filled, for the quantity filled"))
    if plan.instrument.description:
        lines.append(("symbol", plan.instrument.description))
    if quoted := _quote_in_words(plan):
        lines.append(("market", quoted))
    if plan.value is None:
        lines.append(("value", "not known"))
    else:
        lines.append(("value", _money_in_words(plan.value, plan) + _stale_entry_note(plan)))
    for exit in reversed(plan.exits):
        lines.append(("reward" if exit.type == "limit" else "risk", _stake(plan, exit)))
    return lines + [("warning", warning) for warning in plan.warnings]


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


def _stake(plan: OrderPlan, exit: Order) -> str:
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
    stale = plan.stale_entry
    return f", by the {stale.name}{stale.note}" if stale else ""


def change_preview(change: Change, settings: Settings) -> Lines:
    return [
        *_heading(settings, change.before.account),
        (f"order {change.before.id}", order_in_words(change.before, change.instrument)),
        ("becomes", order_in_words(change.after, change.instrument)),
        *[("filled", f"{change.before.filled}, which the quantity includes")]
        * bool(change.before.filled),
        *(("warning", warning) for warning in change.warnings),
    ]


def flatten_preview(plan: FlattenPlan, settings: Settings, known: Instruments) -> Lines:
    how = ", with a market order" if plan.by_order else ", at market"
    return [
        *_heading(settings, plan.account),
        *(("cancel", order_in_words(each, known(each.symbol))) for each in plan.orders),
        *(("close", position_in_words(each, known(each.symbol)) + how) for each in plan.positions),
    ]


def close_preview(plan: ClosePlan, settings: Settings, known: Instruments) -> Lines:
    def held(quantity: Decimal) -> str:
        position = Position(None, plan.name.symbol, quantity)
        return position_in_words(position, known(plan.name.symbol))

    lines = [*_heading(settings, plan.order.account), ("position", held(plan.held))]
    for order, size in plan.resized:
        instrument = known(order.wire.Symbol)
        words = order_in_words(
            order.as_order(None if instrument.is_stub else instrument), instrument
        )
        lines.append(
            ("reduce", f"{words}, to {format_number(size)}") if size else ("cancel", words)
        )
    lines += [
        ("order", order_in_words(plan.order, known(plan.name.symbol))),
        ("leaves", held(plan.after)),
    ]
    if plan.reverses:
        lines.append(("warning", "the new position will have no stop"))
    return lines


def preview_text(lines: Lines) -> str:
    width = max(len(printable(label)) for label, _ in lines) + 2
    return "\n".join(
        f"  {printable(label):{width}}{printable(text)}".rstrip() for label, text in lines
    )


def unsent_record(order: Order, instrument: Instrument) -> dict[str, object]:
    prices = wire_prices(order, instrument)
    wire = {"wire_price1": prices.get("Price1"), "wire_price2": prices.get("Price2")}
    return {**record_of(unsent(order)), **wire}
