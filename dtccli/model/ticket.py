"""An order as it was asked for, and as it stands once every check has passed."""

from collections.abc import Sequence
from datetime import datetime
from decimal import Decimal
from typing import NamedTuple, TypedDict, Unpack

import msgspec

from dtccli import clock
from dtccli.config.settings import flag_of
from dtccli.config.zones import Zone, parse_zone
from dtccli.errors import InvalidInput, check_keywords
from dtccli.model.arguments import check_flags, check_name, order_id_of, spread, wrong_type
from dtccli.model.distances import ENTRY, Distance, base_of, parse_distance
from dtccli.model.instrument import Instrument
from dtccli.model.orderids import ID_ROOM, part_id
from dtccli.model.orderquote import OrderQuote, QuotedPrice, market_for
from dtccli.model.orders import Order, price_of
from dtccli.model.prices import (
    check_price_syntax,
    format_number,
    parse_positive,
    tidy_price,
)
from dtccli.model.targets import Target, shares_of, split_size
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
_OWN_PRICES = ("limit", "stop", "if_touched")
_EXITS = ("target", "stop_loss")
# Journalled fingerprints hold the prices in this order.
_PRICE_OPTIONS = (*_OWN_PRICES, *_EXITS)
_CHOICES = {"tif": [*TIME_IN_FORCE], "intent": [*INTENTS], "partial_fill": [*PARTIAL_FILLS]}
_ORDER_TYPES: dict[tuple[str, ...], str] = {
    ("market",): "market",
    ("limit",): "limit",
    ("stop",): "stop",
    ("limit", "stop"): "stop_limit",
    ("if_touched",): "market_if_touched",
}


class PriceOptions(TypedDict, total=False):
    limit: Number | None
    stop: Number | None
    tick_size: Number | None
    price_multiplier: Number | None
    force: bool


class OrderOptions(PriceOptions, total=False):
    market: bool
    if_touched: Number | None
    target: Number | Sequence[Number] | None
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
    """A well-formed order, not yet checked against the instrument. Prices are still as typed."""

    side: str
    quantity: Decimal
    symbol: str
    type: str
    """An order type, or `oco`."""
    tif: str
    until: datetime | None
    options: OrderOptions
    targets: tuple[Target, ...] = ()
    """Several targets, which make it an order in parts. A single one is in `options`."""

    def part(self, target: Target, client_order_id: str) -> "Ticket":
        """Return the ticket as it would be with only this one of its targets."""
        options = self.options.copy()
        options["target"] = target.price
        options["client_order_id"] = client_order_id
        return msgspec.structs.replace(self, options=options, targets=())

    @property
    def is_forced(self) -> bool:
        return bool(self.options.get("force"))

    @property
    def is_bracket(self) -> bool:
        return self.options.get("stop_loss") is not None

    @property
    def is_market_bracket(self) -> bool:
        return self.is_bracket and self.type == "market"

    @property
    def has_target(self) -> bool:
        return bool(self.targets) or self.options.get("target") is not None

    @property
    def is_guarded(self) -> bool:
        """Whether it may rest with a stop-loss alone, so that dtc must stay until it has ended."""
        return self.is_bracket and not self.has_target and self.type != "market"

    @property
    def intent(self) -> str:
        """`open`, `close` or empty. A guarded entry has no exits yet to show that it opens."""
        return "open" if self.is_guarded else self.options.get("intent") or ""

    @property
    def has_distant_exits(self) -> bool:
        exits = [self.options.get(name) for name in _EXITS]
        exits += [target.price for target in self.targets]
        return any(map(parse_distance, exits))

    def distance_of(self, exit: Order) -> Distance | None:
        """Return the distance that this exit was given as, or None if it was given as a price."""
        option = "target" if exit.type == "limit" else "stop_loss"
        return parse_distance(self.options.get(option))

    @property
    def bases(self) -> set[str]:
        """What its own prices are measured from: touch prices, or `entry`."""
        return {base_of(self.options.get(name)) for name in _OWN_PRICES} - {""}

    @property
    def fingerprint(self) -> str:
        """The same for a retry of one command, and different for any other order."""
        prices = {name: _canonical(self.options.get(name)) for name in _PRICE_OPTIONS}
        if self.targets:
            prices["target"] = ";".join(
                f"{_canonical(target.quantity)}@{_canonical(target.price)}"
                for target in self.targets
            )
        terms = [self.side, str(self.quantity), self.symbol, self.type, self.tif]
        return "|".join([*terms, *prices.values()])


def _canonical(price: object) -> str:
    if price is None:
        return ""
    try:
        return format_number(Decimal(str(price)))
    except ArithmeticError:  # a distance or a fraction
        return str(price)


def make_ticket(
    side: str, quantity: Number, symbol: str, **options: Unpack[OrderOptions]
) -> Ticket:
    """Check all that can be checked without a server. Raise `InvalidInput` for a fault."""
    check_keywords(options, OrderOptions)
    check_name(symbol)
    _check_option_types(options)
    size = parse_positive(quantity, "the quantity")
    _check_choices(side, options)
    targets = _targets(options.pop("target", None), size)
    for name in _PRICE_OPTIONS:
        price = options.get(name)
        if price is not None:
            options[name] = _order_price(price, name)  # type: ignore[literal-required]
    _check_exit_options(options, has_target=bool(targets))
    if len(targets) == 1:
        options["target"] = targets.pop().price
    _check_texts(options)
    order_type = _order_type(options)
    tif, until = _lifetime(options)
    return Ticket(side, size, symbol, order_type, tif, until, options, tuple(targets))


def _targets(given: object, quantity: Decimal) -> list[Target]:
    """Read one target or a list of them, and check that the quantity can be shared among them."""
    if given is None:
        return []
    sized = map(split_size, spread([given]))
    targets = [Target(_order_price(price, "target"), size) for size, price in sized]
    if not targets:
        raise InvalidInput("the list of targets is empty")
    if len(set(targets)) == 1 and targets[0].quantity is None:
        return targets[:1]  # it was only repeated
    shares_of(quantity, targets)
    return targets


def _check_option_types(options: OrderOptions) -> None:
    flags = ("market", "force", "automated", "reduce_only")
    check_flags(**{name: options.get(name) for name in flags})
    for name in ("text", "client_order_id", "tif", "intent"):
        value = options.get(name)
        if not isinstance(value, str | None):
            raise wrong_type(name, "text", value)


def _check_choices(side: str, options: OrderOptions) -> None:
    for name, allowed in _CHOICES.items():
        if options.get(name) not in (None, *allowed):
            raise InvalidInput(f"{name} must be one of {', '.join(allowed)}")
    if side not in ("buy", "sell"):
        raise InvalidInput("the side must be buy or sell")


def _order_price(price: object, option: str) -> Number:
    """Tidy a new order's price, and refuse a distance that does not say what it is from."""
    distance = parse_distance(price)
    if distance is None:
        return _plain_price(price)
    if option in _EXITS:
        if distance.base not in ("", ENTRY) or not distance.amount:
            raise InvalidInput(
                f"{flag_of(option)} takes a price, or a distance from the entry such as 8t"
            )
    elif not distance.base:
        unsigned = distance._replace(sign=0)
        raise InvalidInput(f"{price} from what? Write it like bid-{unsigned} or last+2t.")
    return str(distance)


def _plain_price(price: object) -> Number:
    if isinstance(price, str):
        price = tidy_price(price)
    check_price_syntax(price)
    return price if isinstance(price, Number) else str(price)


def _check_exit_options(options: OrderOptions, *, has_target: bool) -> None:
    has_stop = options.get("stop_loss") is not None
    if has_target and not has_stop:
        raise InvalidInput(
            "a bracket needs both --target and --stop-loss; only a stop-loss may stand alone"
        )
    is_guarded = has_stop and not (has_target or options.get("market"))
    if is_guarded and options.get("intent") == "close":
        raise InvalidInput("--close does not go with a stop-loss, which is for a new position")
    if has_stop and options.get("reduce_only"):
        raise InvalidInput("--reduce-only does not go with exits, which are for a new position")


def _check_texts(options: OrderOptions) -> None:
    own_id = options.get("client_order_id")
    if own_id is not None:
        if not own_id or own_id != own_id.strip():
            raise InvalidInput("a client order id cannot be empty, or start or end with a space")
        encode_text("the client order id", own_id, ID_ROOM)
    encode_text("the order's text", options.get("text") or "", TEXT_ROOM)


def _order_type(options: OrderOptions) -> str:
    given = [name for name in _OWN_PRICES if options.get(name) is not None]
    if options.get("market"):
        given.append("market")
    if options.get("oco"):
        if given != ["limit", "stop"] or options.get("stop_loss") is not None:
            raise InvalidInput("an OCO pair takes --limit and --stop, and no other price")
        return "oco"
    if not given:
        raise InvalidInput("say what kind of order: --market, --limit, --stop or --if-touched")
    if tuple(given) not in _ORDER_TYPES:
        flags = " and ".join(map(flag_of, given))
        raise InvalidInput(f"{flags} do not go together")
    return _ORDER_TYPES[tuple(given)]


def _lifetime(options: OrderOptions) -> tuple[str, datetime | None]:
    """Return the time in force and, for `gtd`, when the order expires."""
    typed = options.get("until")
    tif = options.get("tif") or ("day" if typed is None else "gtd")
    if (tif == "gtd") != (typed is not None):
        raise InvalidInput("--tif gtd and --until go together")
    if typed is None:
        return tif, None
    zone = parse_zone(options.get("tz"))
    until = parse_time(typed, zone, ahead=True)
    if until <= clock.now():
        raise InvalidInput(
            f"--until {typed} is in the past, read in {zone}. --tz names another zone."
        )
    return tif, until.replace(microsecond=0)


class Amendment(msgspec.Struct, frozen=True):
    """A change to an order, as it was asked for."""

    order_id: str
    quantity: Decimal | None
    prices: dict[str, Number]
    options: PriceOptions

    @property
    def is_forced(self) -> bool:
        return bool(self.options.get("force"))


def make_amendment(
    order: object, quantity: Number | None, options: PriceOptions, price: Number | None = None
) -> Amendment:
    """Check a change as far as is possible without a server. `price` is whichever the order has."""
    check_keywords(options, PriceOptions)
    check_flags(force=options.get("force"))
    typed = {"limit_price": options.get("limit"), "stop_price": options.get("stop"), "price": price}
    prices = {name: _changed_price(each) for name, each in typed.items() if each is not None}
    if not prices and quantity is None:
        raise InvalidInput("say what to change: --limit, --stop, --price or --quantity")
    if "price" in prices and len(prices) > 1:
        raise InvalidInput("--price does not go with --limit or --stop")
    size = None if quantity is None else parse_positive(quantity, "the quantity")
    return Amendment(order_id_of(order), size, prices, options)


def _changed_price(price: object) -> Number:
    distance = parse_distance(price)
    if distance is None:
        return _plain_price(price)
    if not (distance.base or distance.sign):
        raise InvalidInput(f"{price} could mean +{price} or -{price}. Write one of those.")
    return str(distance)


class Stake(NamedTuple):
    """What lies between a bracket's entry and one of its exits."""

    ticks: Decimal
    money: Decimal | None


class OrderPlan(msgspec.Struct, frozen=True):
    """Exactly what will be sent: one order, an OCO pair, or an entry with its exits.

    With several targets it has `parts`, and `orders` holds the orders of them all.
    """

    ticket: Ticket
    instrument: Instrument
    orders: tuple[Order, ...]
    quote: OrderQuote | None = None
    warnings: tuple[str, ...] = ()
    fills_first: bool = False
    """The exits are sent once the entry has filled. Their prices may not be known till then."""
    parts: tuple["OrderPlan", ...] = ()
    """A bracket for each of several targets."""

    @property
    def each_part(self) -> tuple["OrderPlan", ...]:
        """Its parts, or else the plan itself as the only one."""
        return self.parts or (self,)

    @property
    def active_orders(self) -> list[Order]:
        """The orders that meet the market at once: all but a bracket's exits."""
        return [order for order in self.orders if not order.parent_order_id]

    @property
    def exits(self) -> list[Order]:
        """A bracket's target, if it has one, and its stop-loss."""
        return [order for order in self.orders if order.parent_order_id]

    @property
    def market(self) -> QuotedPrice | None:
        return market_for(self.quote, self.ticket.side)

    @property
    def entry_price(self) -> Decimal | None:
        """What exits are measured from: the first order's trigger, its limit, or the market."""
        if self.ticket.type == "market":
            return market_price(self.quote, self.ticket.side)
        return price_of(self.orders[0])

    @property
    def stale_entry(self) -> QuotedPrice | None:
        """The old or delayed price that `entry_price` rests on, if it does."""
        market = self.market
        if self.ticket.type == "market" and market and not market.is_fresh:
            return market
        return None

    @property
    def value(self) -> Decimal | None:
        """The money that the first order stands for."""
        own_prices = self.orders[0].prices
        price = own_prices[0] if own_prices else self.entry_price
        if price is None or self.instrument.point_value is None:
            return None
        return abs(price) * self.instrument.point_value * self.ticket.quantity

    def stake(self, exit: Order) -> Stake | None:
        """Return what is won or lost at this exit, or None if the entry's price is not known."""
        instrument = self.instrument
        if not instrument.tick_size:
            return None
        if distance := self.ticket.distance_of(exit):
            points = distance.points(instrument)
        elif self.entry_price is not None:
            points = abs(exit.prices[0] - self.entry_price)
        else:
            return None
        ticks = points / instrument.tick_size
        if instrument.tick_value is None:
            return Stake(ticks, None)
        return Stake(ticks, ticks * instrument.tick_value * self.ticket.quantity)


def market_price(quote: OrderQuote | None, side: str | None) -> Decimal | None:
    """Return where an order on this side would trade. `market_for` also says how fresh that is."""
    market = market_for(quote, side)
    return market.price if market else None


def has_exit_at_a_price(fingerprint: str, *, is_stop: bool, part: int = 1) -> bool:
    """Tell whether a ticket's stop-loss, or the target of one of its parts, is a price."""
    typed = _typed_exits(fingerprint, is_stop=is_stop)
    if not typed:
        return False
    return not parse_distance(typed[0 if is_stop else part - 1])


def part_number(fingerprint: str, first_id: str, entry_id: str) -> int:
    """Return which of a ticket's parts has this entry, counting from 1."""
    count = len(_typed_exits(fingerprint, is_stop=False))
    return next((n for n in range(1, count + 1) if part_id(first_id, n) == entry_id), 1)


def _typed_exits(fingerprint: str, *, is_stop: bool) -> list[str]:
    """Return a ticket's stop-loss or its targets as typed, without their quantities."""
    fields = fingerprint.split("|")
    if len(fields) < len(_PRICE_OPTIONS):  # that of a close or a flatten
        return []
    typed = fields[-1] if is_stop else fields[-2]
    return [each.rpartition("@")[2] for each in typed.split(";") if each]
