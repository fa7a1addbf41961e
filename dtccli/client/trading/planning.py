"""From a ticket to a plan: the account, the instrument, the prices and every safety check."""

from collections.abc import Callable
from decimal import Decimal

from msgspec.structs import replace

from dtccli.client.trading.reports import Reports
from dtccli.errors import NoAnswer, Rejected
from dtccli.model import safety
from dtccli.model.instrument import Instrument
from dtccli.model.market import Quote
from dtccli.model.orderids import leg_id, new_order_id
from dtccli.model.orders import Order
from dtccli.model.prices import decimal_of, format_number, parse_positive
from dtccli.model.ticket import TOUCH_PRICES, Plan, PriceOptions, Ticket, market_price

QUOTE_WAIT = 2.0


class Planner:
    def __init__(self, reports: Reports, fetch_quote: Callable[[str, float], Quote]) -> None:
        self._reports = reports
        self._connection = reports.connection
        self._symbols = reports.symbols
        self._fetch_quote = fetch_quote

    def account(self) -> str:
        """The chosen account, or the only one."""
        if chosen := self._connection.settings.account:
            return chosen
        try:
            names = [each.account for each in self._reports.accounts()]
        except NoAnswer as error:
            raise safety.refuse(f"{error}. Name the account with --account.") from None
        if len(names) > 1:
            raise safety.refuse(f"choose an account with --account: {', '.join(names)}")
        return names[0] if names else ""

    def instrument(self, symbol: str, options: PriceOptions, exchange: str = "") -> Instrument:
        typed = {name: options.get(name) for name in ("tick_size", "price_multiplier")}
        given = {
            k: parse_positive(v, k.replace("_", " ")) for k, v in typed.items() if v is not None
        }
        found = self._symbols.define(symbol, exchange)
        if found.is_stub and len(given) == len(typed):
            return replace(found, **given)
        if found.is_stub:
            hint = self._symbols.suggestion(symbol) or (
                " For a server without definitions, give --tick-size with --price-multiplier."
            )
            raise safety.refuse(self._symbols.no_definition(symbol) + hint)
        for name, value in given.items():
            if value != getattr(found, name):
                defined = f"{name.replace('_', ' ')} {format_number(getattr(found, name))}"
                raise safety.refuse(f"the server defines {symbol} with {defined}, not {value}")
        return found

    def quote(self, instrument: Instrument) -> Quote | None:
        """A quote in the instrument's own scale, where one can be had."""
        try:
            quote = self._fetch_quote(instrument.symbol, QUOTE_WAIT)
        except (Rejected, NoAnswer):
            return None
        scale = (
            instrument.price_multiplier / self._symbols.define(instrument.symbol).price_multiplier
        )
        prices = {name: getattr(quote, name) for name in TOUCH_PRICES}
        scaled = {k: float(decimal_of(v) * scale) for k, v in prices.items() if v is not None}
        return replace(quote, **scaled)

    def check_allowed(self, ticket: Ticket) -> None:
        settings = self._connection.settings
        safety.check_writable(settings)
        safety.check_quantity(ticket.quantity, settings)
        needs = {"oco_orders": ticket.type == "oco", "bracket_orders": ticket.is_bracket}
        for capability in ("trading", *filter(needs.get, needs)):
            self._connection.logon.require(capability)

    def plan(self, ticket: Ticket, account: str, *, valued: bool) -> Plan:
        """`valued` fetches a quote even for a plain market order, which no check needs."""
        instrument = self.instrument(ticket.symbol, ticket.options)
        needs_quote = valued or ticket.type != "market" or ticket.is_bracket
        quote = self.quote(instrument) if needs_quote else None
        orders = _orders(ticket, account, instrument, quote)
        active = orders[:1] if ticket.is_bracket else orders
        force = bool(ticket.options.get("force"))
        for exit in orders[len(active) :]:
            safety.check_exit(exit, instrument, _entry_prices(orders[0], quote))
            if not force:
                safety.check_exit_against_market(orders[0], exit, instrument, quote)
        if len(orders) > 1:
            safety.check_pair(orders[-2], orders[-1], instrument)
        if not force:
            for order in active:
                safety.check_band(order, instrument, quote, self._connection.settings.price_band)
        warnings = tuple(each for order in active for each in safety.warnings_for(order, quote))
        if ticket.is_bracket and not _entry_prices(orders[0], quote):
            warnings += ("there is no quote, so the exits were not checked against the market",)
        return Plan(ticket, instrument, orders, quote, warnings)


def _entry_prices(entry: Order, quote: Quote | None) -> list[Decimal]:
    market = market_price(quote, entry.side)
    return entry.prices or ([] if market is None else [market])


def _orders(
    ticket: Ticket, account: str, instrument: Instrument, quote: Quote | None
) -> tuple[Order, ...]:
    options = ticket.options

    def price(name: str) -> Decimal | None:
        typed = options.get(name)
        if isinstance(typed, str) and typed in TOUCH_PRICES:
            if getattr(quote, typed, None) is None:
                raise safety.refuse(f"there is no {typed} price for {ticket.symbol}")
            typed = getattr(quote, typed)
        return safety.price_on_tick(typed, instrument)

    first_id = options.get("client_order_id") or new_order_id()
    base = Order(
        client_order_id=first_id,
        account=account or None,
        symbol=ticket.symbol,
        side=ticket.side,
        quantity=ticket.quantity,
        time_in_force=ticket.tif,
        until=ticket.until,
        text=options.get("text") or None,
    )
    if ticket.type == "oco":
        stop = replace(
            base, client_order_id=leg_id(first_id, "-S"), type="stop", stop_price=price("stop")
        )
        return replace(base, type="limit", limit_price=price("limit")), stop
    trigger = price("if_touched" if ticket.type == "market_if_touched" else "stop")
    entry = replace(base, type=ticket.type, limit_price=price("limit"), stop_price=trigger)
    if not ticket.is_bracket:
        return (entry,)
    # Exits that are immediate, or all-or-none, would leave the position unprotected.
    lasting = ticket.tif if ticket.tif in ("gtc", "gtd") else "day"
    side = "sell" if ticket.side == "buy" else "buy"
    exit = replace(base, side=side, time_in_force=lasting, parent_order_id=first_id)
    return (
        entry,
        replace(
            exit, client_order_id=leg_id(first_id, "-T"), type="limit", limit_price=price("target")
        ),
        replace(
            exit,
            client_order_id=leg_id(first_id, "-S"),
            type="stop",
            stop_price=price("stop_loss"),
        ),
    )
