"""The two lines above the trading ladder: what a key would do, and what is at stake."""

from decimal import Decimal

from rich.text import Text

from dtccli.client.symbols import Name
from dtccli.client.trading.exposure import total
from dtccli.client.trading.plan import position_limit
from dtccli.config.settings import Settings
from dtccli.model.instrument import Instrument
from dtccli.model.prices import format_number
from dtccli.model.roundtrips import open_profit
from dtccli.ui.ladder.holdings import Holdings
from dtccli.ui.text import money, printable


def arming_line(facts: list[str], width: int, *, is_armed: bool) -> Text:
    words = printable("   ".join(filter(None, facts)))
    if is_armed:
        return Text(f" *** ARMED ***   {words}".ljust(width), "reverse bold red")
    return Text.assemble((" disarmed (A)    ", "dim"), (words, "bold"))


def position_line(
    holdings: Holdings, instrument: Instrument, last: Decimal | None, settings: Settings
) -> Text:
    parts = [_position(holdings, instrument)]
    if holdings.is_known and holdings.quantity == holdings.by_fills != 0:
        parts += _profit(holdings, instrument, last)
    exposure = holdings.exposure
    stops = total(exposure.stops)
    if exposure.uncovered:
        some = f" FOR {format_number(exposure.uncovered)}" if stops else ""
        parts.append(Text(f" NO STOP{some} ", "reverse bold yellow"))
    elif exposure.surplus_of(exposure.stops):
        parts.append(Text(f" STOPS FOR {format_number(stops)} ", "reverse bold yellow"))
    if holdings.namesakes:
        parts.append(Text(printable(f"also held: {', '.join(holdings.namesakes)}"), "bold yellow"))
    return Text(" ").append(Text("  ").join([*parts, Text(_limits(settings, instrument), "dim")]))


def _profit(holdings: Holdings, instrument: Instrument, last: Decimal | None) -> list[Text]:
    """A server may send 0 for a figure that it does not keep."""
    profits = [open_profit(each, last, instrument.point_value) for each in holdings.positions]
    profit, is_live = (
        sum(filter(None, profits), Decimal(0)),
        last is not None and instrument.point_value,
    )
    if None in profits or not (is_live or profit):
        return []
    words = f"{money(profit, signed=True)} {instrument.currency or ''}".strip()
    words += " (server's)" * (not is_live)
    return [Text(printable(words), "bold red" if profit < 0 else "bold green")]


def _position(holdings: Holdings, instrument: Instrument) -> Text:
    words = [
        f"{'LONG' if each.quantity > 0 else 'SHORT'} {format_number(abs(each.quantity))}"
        + f" at {instrument.format_average(each.average_price)}" * (each.average_price is not None)
        for each in holdings.positions
    ]
    if not holdings.is_known:
        return Text(", was ".join(["position not known", *words]), "bold yellow")
    if holdings.by_fills != holdings.quantity:
        sign = "+" * (holdings.by_fills > 0)
        words = [f"position changing to {sign}{format_number(holdings.by_fills)}"]
    return Text(", ".join(words) or "flat", "bold")


def _limits(settings: Settings, instrument: Instrument) -> str:
    limits = {
        "position": position_limit(settings, Name(instrument.symbol)),
        "order": settings.max_quantity,
        "loss": settings.max_daily_loss,
        "a minute": settings.max_orders_per_minute or None,
    }
    shown = [f"{name} {format_number(each)}" for name, each in limits.items() if each is not None]
    return f"max {', '.join(shown)}" if shown else "no limits"
