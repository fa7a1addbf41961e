"""The limits on new risk. Whatever lowers the risk passes all of them. No I/O."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal

from dtccli.client.account.orderstate import OrderState
from dtccli.client.symbols import Name
from dtccli.client.trading.exposure import ZERO, Exposure, Kind, WorkingOrder, total
from dtccli.client.trading.plan import Change, position_limit
from dtccli.config.commandline import resume_command
from dtccli.config.settings import Settings
from dtccli.model.dayresult import DayResult, loss_limit_objection
from dtccli.model.orders import Order, left_of
from dtccli.model.prices import format_number
from dtccli.model.safety import check_quantity, refuse
from dtccli.model.ticket import OrderPlan


@dataclass(frozen=True)
class Proposal:
    """A new order or a change, as the limits see it."""

    account: str
    name: Name
    orders: tuple[WorkingOrder, ...]
    """One order, the two legs of a pair, or the entries of its parts, as they would be working."""
    quantity: Decimal
    """What `max_quantity` is held against."""
    reduce_only: bool = False
    change: Change | None = None
    cancels: frozenset[OrderState] = frozenset()
    """Orders that are cancelled before it goes."""

    @property
    def direction(self) -> int:
        return self.orders[0].direction

    @property
    def grows(self) -> bool:
        """Whether more could fill with it than without it."""
        return self.change is None or left_of(self.change.after) > left_of(self.change.before)

    @property
    def may_rest(self) -> bool:
        return any(order.kind is not Kind.MARKET for order in self.orders)


def proposal_of_order(plan: OrderPlan) -> Proposal:
    ticket = plan.ticket
    opens = ticket.is_bracket or ticket.options.get("intent") == "open"
    pair = object() if ticket.type == "oco" else None
    orders = plan.active_orders  # a bracket's exits can only undo its entry
    return Proposal(
        account=plan.orders[0].account or "",
        name=Name(ticket.symbol),
        orders=tuple(replace(proposed(order), opens=opens, pair=pair) for order in orders),
        quantity=ticket.quantity,
        reduce_only=bool(ticket.options.get("reduce_only")),
    )


def proposal_of_change(change: Change) -> Proposal:
    quantity = change.asked.get("quantity", ZERO)
    order = change.order
    return Proposal(order.account, order.name, (proposed(change.after),), quantity, change=change)


def proposed(order: Order) -> WorkingOrder:
    if order.type in ("stop", "stop_limit"):
        kind = Kind.STOP
    elif order.type == "market" or order.time_in_force in ("ioc", "fok"):
        kind = Kind.MARKET
    else:
        kind = Kind.LIMIT
    return WorkingOrder(1 if order.side == "buy" else -1, left_of(order), kind)


def lowers_risk(proposal: Proposal, exposure: Exposure) -> bool:
    """Tell whether a proposal passes without a look at any limit."""
    change = proposal.change
    if change is None:
        return exposure.only_reduces(proposal.orders)
    order = exposure.find(change.order)
    if order is None:
        return not proposal.grows and change.after.prices == change.before.prices
    stop_move = (change.after.stop_price or ZERO) - (change.before.stop_price or ZERO)
    is_moved = change.after.prices != change.before.prices
    return exposure.change_lowers_risk(order, left_of(change.after), stop_move, is_moved=is_moved)


@dataclass
class RiskFacts:
    """What the limits need to know, beside the exposure."""

    is_halted: bool = False
    unread: str = ""
    """Why the orders or the position could not be listed."""
    day_result: DayResult = field(default_factory=DayResult)
    recent_orders: int = 0
    objections: list[str] = field(default_factory=list)
    """Any other reasons to refuse new risk."""


def check_limits(
    proposal: Proposal, exposures: Sequence[Exposure], facts: RiskFacts, settings: Settings
) -> None:
    """Raise `OrderNotSent` unless the proposal lowers the risk or keeps within every limit.

    The first exposure is the proposal's own. The rest are under other spellings of its symbol.
    """
    if lowers_risk(proposal, exposures[0]):
        return
    check_quantity(proposal.quantity, settings)
    doubt = ""
    if facts.unread:
        doubt = f" Whether it only reduces a position cannot be told: {facts.unread}"
    if proposal.reduce_only:
        raise refuse(doubt.strip() or _why_it_does_not_reduce(proposal, exposures[0]))
    if facts.is_halted:
        more = doubt or _rivals(proposal, exposures[0])
        resume = resume_command(settings)
        raise refuse(f"trading on this server is halted. `{resume}` lifts that.{more}")
    if facts.objections:
        raise refuse(facts.objections[0] + doubt)
    if proposal.change is None:
        _check_pace(facts, settings)
    if objection := loss_limit_objection(facts.day_result, settings):
        raise refuse(objection)
    _check_position(proposal, exposures, facts, settings)


def _why_it_does_not_reduce(proposal: Proposal, exposure: Exposure) -> str:
    if proposal.orders[0].opens:
        return "it is reduce-only, and also marked as opening"
    if exposure.low != exposure.high:
        return f"it is reduce-only, and the position in {proposal.name} is just changing"
    held = f"the account is {position_in_words(exposure.position)} in {proposal.name}"
    return f"it is reduce-only, and {held}.{_rivals(proposal, exposure)}"


def _rivals(proposal: Proposal, exposure: Exposure) -> str:
    """Name the exits that keep a new one from fitting the position, in a sentence to append."""
    if proposal.change or not all(map(exposure.is_exit, proposal.orders)):
        return ""
    rivals = exposure.rivals_of(proposal.orders)
    ids = ", ".join(order.source.id for order in rivals if order.source)
    return f" Exits for {format_number(total(rivals))} are already working: {ids}." if ids else ""


def _check_pace(facts: RiskFacts, settings: Settings) -> None:
    most = settings.max_orders_per_minute
    if most and facts.recent_orders >= most:
        source = settings.sources.get("max_orders_per_minute", "settings")
        raise refuse(
            f"{most} orders went in the last minute, which is max_orders_per_minute ({source})"
        )


def _check_position(
    proposal: Proposal, exposures: Sequence[Exposure], facts: RiskFacts, settings: Settings
) -> None:
    largest = position_limit(settings, proposal.name)
    if largest is None or not proposal.grows:
        return
    limit = f"max_position {largest} ({settings.sources.get('max_position', 'settings')})"
    if facts.unread:
        raise refuse(f"{limit} cannot be checked: {facts.unread}")
    direction = proposal.direction
    own, *other_spellings = exposures
    held = own.held_towards(direction)
    held += sum(max(other.held_towards(direction), ZERO) for other in other_spellings)
    working = [order for each in exposures for order in each.working_towards(direction)]
    new = list(proposal.orders)
    if proposal.change and (changed := own.find(proposal.change.order)):
        working = [order for order in working if order is not changed]
        new = [replace(changed, left=new[0].left)]
    reach = held + total([*working, *new])
    if reach > largest:
        raise refuse(
            f"{proposal.name} could reach {position_in_words(direction * reach)}, counting the "
            f"position and {format_number(total(working))} working. That is above {limit}."
        )


def position_in_words(quantity: Decimal) -> str:
    if not quantity:
        return "flat"
    return f"{'long' if quantity > 0 else 'short'} {format_number(abs(quantity))}"
