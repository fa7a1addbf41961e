"""An order as it was asked for, and as it stands once every check has passed."""

from datetime import UTC, datetime
from decimal import Decimal
from typing import TypedDict, Unpack

import msgspec

from dtccli.config.settings import flag_of
from dtccli.config.zones import Zone, parse_zone
from dtccli.errors import InvalidInput, check_keywords
from dtccli.model.arguments import check_flags, check_name, order_id_of, wrong_type
from dtccli.model.distances import ENTRY, base_of, parse_distance
from dtccli.model.instrument import Instrument
from dtccli.model.market import Quote
from dtccli.model.orderids import ID_ROOM
from dtccli.model.orders import Order
from dtccli.model.prices import (
    check_price_syntax,
    decimal_of,
    format_number,
    parse_positive,
    tidy_price,
)
from dtccli.model.times import Moment, parse_time
from dtccli.protocol.enums import OpenCloseTrade, PartialFillHandling, TimeInForce
from dtccli.protocol.text import encode_text

Number = Decimal | int | float | str
TIME_IN_FORCE = {
    "day": TimeInForce.DAY,
    "gtc": TimeInForce.GOOD_TILL_CANCELED,
    "gtd": TimeInForce.GOOD_TILL_DATE_TIME,
    "ioc": TimeInForce.IMMEDIATE_OR_CANCEL,
    "fok": TimeInForce.FILL_OR_KILL,
    "aon": TimeInForce.ALL_OR_NONE,
}
INTENTS = {"open": OpenCloseTrade.OPEN, "close": OpenCloseTrade.CLOSE}
PARTIAL_FILLS = {
    "reduce": PartialFillHandling.REDUCE_QUANTITY,
    "cancel": PartialFillHandling.IMMEDIATE_CANCEL,
}
TEXT_ROOM = 48
# Journalled fingerprints hold the prices in this order.
_PRICE_OPTIONS = ("limit", "stop", "if_touched", "target", "stop_loss")

_EXITS = _PRICE_OPTIONS[3:]


class PriceOptions(TypedDict, total=False):
    limit: Number | None
    stop: Number | None
    tick_size: Number | None
    price_multiplier: Number | None
    force: bool


class OrderOptions(PriceOptions, total=False):
    market: bool
    if_touched: Number | None
    target: Number | None
    stop_loss: Number | None
    oco: bool
    partial_fill: str | None
    tif: str | None
    until: "Moment | None"
    tz: Zone
    intent: str | None
    text: str | None
    client_order_id: str | None
    automated: bool
    reduce_only: bool


class Ticket(msgspec.Struct, frozen=True):
    """Well-formed, but not yet checked against the instrument. Prices are still as typed."""

    side: str
    quantity: Decimal
    symbol: str
    type: str
    """An order type, or `oco`."""
    tif: str
    until: datetime | None
    options: OrderOptions

    @property
    def is_bracket(self) -> bool:
        return self.options.get("stop_loss") is not None

    @property
    def has_distant_exits(self) -> bool:
        return any(parse_distance(self.options.get(name)) for name in _EXITS)

    @property
    def bases(self) -> set[str]:
        """What its own prices are measured from: touch prices, or `entry`."""
        return {base_of(self.options.get(name)) for name in _PRICE_OPTIONS[:3]} - {""}

    @property
    def fingerprint(self) -> str:
        """The same for a retry of one command, and different for any other order."""
        prices = (_canonical(self.options.get(name)) for name in _PRICE_OPTIONS)
        return "|".join([self.side, str(self.quantity), self.symbol, self.type, self.tif, *prices])


def _canonical(price: object) -> str:
    try:
        return format_number(Decimal(str(price)))
    except ArithmeticError:
        return "" if price is None else str(price)


class Amendment(msgspec.Struct, frozen=True):
    """A change to an order, as it was asked for."""

    order_id: str
    quantity: Decimal | None
    prices: dict[str, Number]
    options: PriceOptions


def _typed_price(price: object, option: str) -> Number:
    if distance := parse_distance(price):
        if option in _EXITS and (distance.base not in ("", ENTRY) or not distance.amount):
            raise InvalidInput(
                f"{flag_of(option)} takes a price, or a distance from the entry such as 8t"
            )
        if option == "modify" and not (distance.base or distance.sign):
            raise InvalidInput(f"{price} could mean +{price} or -{price}. Write one of those.")
        if option not in (*_EXITS, "modify") and not distance.base:
            raise InvalidInput(
                f"{price} from what? Write it like bid-{distance._replace(sign=0)} or last+2t."
            )
        return str(distance)
    if isinstance(price, str):
        price = tidy_price(price)
    check_price_syntax(price)
    return price if isinstance(price, Number) else str(price)


def make_amendment(
    order: object, quantity: Number | None, options: PriceOptions, price: Number | None = None
) -> Amendment:
    """`price` is for whichever price the order has."""
    check_keywords(options, PriceOptions)
    check_flags(force=options.get("force"))
    typed = {"limit_price": options.get("limit"), "stop_price": options.get("stop"), "price": price}
    prices = {
        name: _typed_price(each, "modify") for name, each in typed.items() if each is not None
    }
    if not prices and quantity is None:
        raise InvalidInput("say what to change: --limit, --stop, --price or --quantity")
    if "price" in prices and len(prices) > 1:
        raise InvalidInput("--price does not go with --limit or --stop")
    size = None if quantity is None else parse_positive(quantity, "the quantity")
    return Amendment(order_id_of(order), size, prices, options)


def make_ticket(
    side: str, quantity: Number, symbol: str, **options: Unpack[OrderOptions]
) -> Ticket:
    check_keywords(options, OrderOptions)
    check_name(symbol)
    check_flags(
        **{name: options.get(name) for name in ("market", "force", "automated", "reduce_only")}
    )
    for name in ("text", "client_order_id", "tif", "intent"):
        if not isinstance(value := options.get(name), str | None):
            raise wrong_type(name, "text", value)
    size = parse_positive(quantity, "the quantity")
    for name, allowed in (
        ("tif", TIME_IN_FORCE),
        ("intent", INTENTS),
        ("partial_fill", PARTIAL_FILLS),
    ):
        if options.get(name) not in (None, *allowed):
            raise InvalidInput(f"{name} must be one of {', '.join(allowed)}")
    if side not in ("buy", "sell"):
        raise InvalidInput("the side must be buy or sell")
    for name in _PRICE_OPTIONS:
        if (price := options.get(name)) is not None:
            options[name] = _typed_price(price, name)  # type: ignore[literal-required]
    has_target, has_stop = (options.get(name) is not None for name in _EXITS)
    if has_target != has_stop and not (has_stop and options.get("market")):
        raise InvalidInput(
            "a bracket needs both --target and --stop-loss; "
            "only a market entry takes a stop-loss alone"
        )
    if has_stop and options.get("reduce_only"):
        raise InvalidInput("--reduce-only does not go with exits, which are for a new position")
    if (own_id := options.get("client_order_id")) is not None and own_id.strip() != (own_id or "-"):
        raise InvalidInput("a client order id cannot be empty, or start or end with a space")
    encode_text("the client order id", own_id or "", ID_ROOM)
    encode_text("the order's text", options.get("text") or "", TEXT_ROOM)
    return Ticket(side, size, symbol, _order_type(options), *_lifetime(options), options)


def _order_type(options: OrderOptions) -> str:
    given = [name for name in ("limit", "stop", "if_touched") if options.get(name) is not None]
    given += ["market"] * bool(options.get("market"))
    if options.get("oco"):
        if given != ["limit", "stop"] or options.get("stop_loss") is not None:
            raise InvalidInput("an OCO pair takes --limit and --stop, and no other price")
        return "oco"
    types = {"market": "market", "limit": "limit", "stop": "stop", "limit stop": "stop_limit"}
    types["if_touched"] = "market_if_touched"
    if not given:
        raise InvalidInput("say what kind of order: --market, --limit, --stop or --if-touched")
    if " ".join(given) not in types:
        flags = " and ".join(map(flag_of, given))
        raise InvalidInput(f"{flags} do not go together")
    return types[" ".join(given)]


def _lifetime(options: OrderOptions) -> tuple[str, datetime | None]:
    typed = options.get("until")
    tif = options.get("tif") or ("day" if typed is None else "gtd")
    if (tif == "gtd") != (typed is not None):
        raise InvalidInput("--tif gtd and --until go together")
    if typed is None:
        return tif, None
    until = parse_time(typed, zone := parse_zone(options.get("tz")), ahead=True)
    if until <= datetime.now(UTC):
        raise InvalidInput(
            f"--until {typed} is in the past, read in {zone}. --tz names another zone."
        )
    return tif, until.replace(microsecond=0)


class OrderPlan(msgspec.Struct, frozen=True):
    """Exactly what will be sent: one order, an OCO pair, or an entry with its two exits."""

    ticket: Ticket
    instrument: Instrument
    orders: tuple[Order, ...]
    quote: Quote | None = None
    warnings: tuple[str, ...] = ()
    fills_first: bool = False
    """The exits are sent once the entry has filled. Their prices may not be known till then."""

    @property
    def value(self) -> Decimal | None:
        """The money that the first order stands for."""
        first, point_value = self.orders[0], self.instrument.point_value
        price = first.prices[0] if first.prices else market_price(self.quote, first.side)
        if price is None or point_value is None:
            return None
        return abs(price) * point_value * self.ticket.quantity

    def stake(self, exit: Order) -> tuple[Decimal, Decimal | None] | None:
        """The ticks and the money between a bracket's entry and one of its exits."""
        entry, instrument = self.orders[0], self.instrument
        price = entry.prices[0] if entry.prices else market_price(self.quote, entry.side)
        distance = parse_distance(
            self.ticket.options.get("target" if exit.type == "limit" else "stop_loss")
        )
        if not instrument.tick_size or not (distance or (price is not None and exit.prices)):
            return None
        points = distance.points(instrument) if distance else abs(exit.prices[0] - (price or 0))
        ticks = points / instrument.tick_size
        return ticks, instrument.tick_value and ticks * instrument.tick_value * self.ticket.quantity


def market_price(quote: Quote | None, side: str | None) -> Decimal | None:
    """What an order on this side would trade at now."""
    prices = (quote.ask if side == "buy" else quote.bid, quote.last) if quote else ()
    return next((decimal_of(price) for price in prices if price is not None), None)


def has_exit_at_a_price(fingerprint: str, *, is_stop: bool) -> bool:
    """Tell whether a ticket's stop-loss, or its target, was given as a price and not a distance."""
    fields = fingerprint.split("|")
    if len(fields) < len(_PRICE_OPTIONS):  # that of a close or a flatten
        return False
    typed = fields[-1] if is_stop else fields[-2]
    return bool(typed) and parse_distance(typed) is None
