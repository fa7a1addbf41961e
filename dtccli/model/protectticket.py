"""The exits that a position is to have, as they were asked for."""

from decimal import Decimal
from typing import NamedTuple, TypedDict

from dtccli.config.settings import flag_of
from dtccli.errors import InvalidInput, check_keywords
from dtccli.model.arguments import check_flags, check_name
from dtccli.model.distances import Distance, parse_distance
from dtccli.model.prices import check_price_syntax, parse_positive, tidy_price
from dtccli.model.ticket import Number, PriceOptions

_NEEDS = {"quantity": "stop_loss", "stop_limit": "quantity"}
_NOT_WITH_QUANTITY = ("target", "trail")


class ProtectOptions(TypedDict, total=False):
    stop_loss: Number | None
    target: Number | None
    trail: str | None
    quantity: Number | None
    stop_limit: Number | None
    tif: str | None
    tick_size: Number | None
    price_multiplier: Number | None
    force: bool


class ProtectTicket(NamedTuple):
    """A well-formed request, not yet checked against the position. Prices are still as typed."""

    symbol: str
    stop_loss: Number | None
    target: Number | None
    trail: Distance | None
    quantity: Decimal | None
    """If given, this much is to have its stop at `stop_loss`, and the other orders stay."""
    stop_limit: Number | None
    tif: str | None
    checks: PriceOptions

    @property
    def is_forced(self) -> bool:
        return bool(self.checks.get("force"))


def make_protect_ticket(
    symbol: str, options: ProtectOptions, duration: float | None = None
) -> ProtectTicket:
    """Check all that can be checked without a server. Raise `InvalidInput` for a fault."""
    check_keywords(options, ProtectOptions)
    check_flags(force=options.get("force"))
    _check_combination({name for name, value in options.items() if value is not None})
    if duration is not None and options.get("trail") is None:
        raise InvalidInput("--duration needs --trail")
    if options.get("tif") not in (None, "day", "gtc"):
        raise InvalidInput("tif must be day or gtc")
    quantity = options.get("quantity")
    return ProtectTicket(
        symbol=check_name(symbol),
        stop_loss=_price(options.get("stop_loss")),
        target=_price(options.get("target")),
        trail=_trail_distance(options.get("trail")),
        quantity=None if quantity is None else parse_positive(quantity, "the quantity"),
        stop_limit=_price(options.get("stop_limit")),
        tif=options.get("tif"),
        checks=PriceOptions(
            tick_size=options.get("tick_size"),
            price_multiplier=options.get("price_multiplier"),
            force=bool(options.get("force")),
        ),
    )


def _check_combination(given: set[str]) -> None:
    for name, needed in _NEEDS.items():
        if name in given and needed not in given:
            raise InvalidInput(f"{flag_of(name)} needs {flag_of(needed)}")
    if not given & {"stop_loss", "trail", "target"}:
        raise InvalidInput("say where the stop goes, with --stop-loss or --trail, or give --target")
    for name in _NOT_WITH_QUANTITY:
        if {name, "quantity"} <= given:
            raise InvalidInput(f"{flag_of(name)} is for the whole position, so drop --quantity")


def _price(typed: Number | None) -> Number | None:
    if typed is None or parse_distance(typed):
        return typed
    if isinstance(typed, str):
        typed = tidy_price(typed)
    check_price_syntax(typed)
    return typed


def _trail_distance(typed: object) -> Distance | None:
    if typed is None:
        return None
    distance = parse_distance(typed)
    if distance is None or distance.base or distance.sign or not distance.amount:
        raise InvalidInput(f"--trail takes a distance such as 8t or 2pt, not {typed}")
    return distance
