"""Checks the lists of open orders and fills, and with `--trade` each step of the test order."""

from itertools import takewhile
from math import isclose

from dtccli.client.session.wirevalues import is_set, recent_micros
from dtccli.conform import notes, variants
from dtccli.conform.case import Case, Section, Stage
from dtccli.conform.frames import WireFrame
from dtccli.conform.judging import Broken, Moot, Skip, has_text, holds, none_of, quoted
from dtccli.conform.leftovers import ENDED
from dtccli.conform.listings import (
    ListingCases,
    numbering,
    replies_of,
    says_when_empty,
)
from dtccli.conform.sections.logon import logged_on
from dtccli.conform.server import ServerUnderTest, observation
from dtccli.conform.trial import Trial, TrialStep, is_listed
from dtccli.errors import InvalidInput
from dtccli.protocol import messages as m
from dtccli.protocol.codec import encode
from dtccli.protocol.enums import BuySell, Encoding, OrderStatus, OrderUpdateReason

section = Section("orders")
must = section.must
should = section.should

_FILLS = (OrderUpdateReason.ORDER_FILLED, OrderUpdateReason.ORDER_FILLED_PARTIALLY)
_DAYS_OF_FILLS = 7
_EARLIEST = 315_532_800_000_000  # 1980

open_orders = ListingCases(
    "open orders",
    lambda number, account: m.OpenOrdersRequest(number, TradeAccount=account),
    replies_of(m.OrderUpdate, m.OpenOrdersReject),
)
fills = ListingCases(
    "fills",
    lambda number, account: m.HistoricalOrderFillsRequest(number, "", _DAYS_OF_FILLS, account),
    replies_of(m.HistoricalOrderFillResponse, m.HistoricalOrderFillsReject),
    is_optional=True,
    needs_account=True,
)
orders_served = open_orders.declare(section, 1, logged_on)


@must(6, "A listed order is marked as a listing", "OrderUpdateReason 1", orders_served)
def restated(server: ServerUnderTest) -> str:
    reasons = [row.OrderUpdateReason for row in open_orders.rows(server)]
    return none_of((f"OrderUpdateReason {each}" for each in reasons if each != 1), reasons, "row")


@must(
    7,
    "An empty list of orders is one flagged row",
    "NoOrders 1 alone, or ServerOrderIDs",
    orders_served,
)
def no_orders(server: ServerUnderTest) -> str:
    return says_when_empty(open_orders.rows(server), "NoOrders", "ServerOrderID")


@must(8, "Orders that have ended are not listed", "no OrderStatus 7, 8 or 9", orders_served)
def only_working(server: ServerUnderTest) -> str:
    states = [row.OrderStatus for row in open_orders.rows(server) if not row.NoOrders]
    return none_of((f"OrderStatus {each}" for each in states if each in ENDED), states, "order")


fills_served = fills.declare(section, 9, logged_on)


@must(
    13,
    "An empty list of fills is one flagged row",
    "NoOrderFills 1 alone, or symbols",
    fills_served,
)
def no_fills(server: ServerUnderTest) -> str:
    return says_when_empty(fills.rows(server), "NoOrderFills", "Symbol")


@must(14, "A fill has a side, a size and a time", "BuySell, Quantity and DateTime", no_fills)
def whole_fills(server: ServerUnderTest) -> str:
    rows = [row for row in fills.rows(server) if not row.NoOrderFills]
    faults = []
    for row in rows:
        if row.BuySell not in (BuySell.BUY, BuySell.SELL):
            faults.append("a fill without BuySell")
        if not (is_set(row.Quantity) and row.Quantity > 0):
            faults.append("a fill without Quantity")
        if not recent_micros(row.DateTime) > _EARLIEST:
            faults.append("a fill without DateTime")
    return none_of(faults, rows, "fill")


@observation
def trial(server: ServerUnderTest) -> Trial:
    """Run the trial, which has a connection of its own."""
    if server.trial is None:
        raise Skip("it takes an order: add --trade")
    server.require("trading")
    server.make_way()
    server.transcripts.append(server.trial.transcript)
    server.trial.run(server.waits)
    if server.trial.refusal:
        raise Skip(quoted(server.trial.refusal))
    return server.trial


def _step(server: ServerUnderTest, name: str) -> TrialStep:
    """Return the trial's step of this name, or skip the case if its request was never sent."""
    step = trial(server).steps.get(name)
    if step is None:
        if name.startswith("modify"):
            server.require("cancel_replace")
        raise Skip("the test order did not get that far")
    if step.request is None:
        raise Skip(quoted(step.error))
    return step


def _updates_of(server: ServerUnderTest, name: str) -> list[m.OrderUpdate]:
    """List the updates that a step's request caused, even where they lack its id."""
    step = _step(server, name)
    client_id = getattr(step.request, "ClientOrderID", "")
    server_ids = _server_ids(server, client_id, getattr(step.request, "ServerOrderID", ""))
    pushed = [each for each in step.updates if not is_listed(each)]
    own = [
        each
        for each in pushed
        if each.ClientOrderID == client_id or each.ServerOrderID in server_ids
    ]
    return own or [each for each in pushed if not each.ClientOrderID]


def _server_ids(server: ServerUnderTest, client_id: str, known_id: str) -> set[str]:
    """Return `known_id` and every other id that the server has given the order, none blank."""
    ids = {known_id}
    order = trial(server).state_of(client_id)
    if order:
        ids.update(order.server_ids)
    return ids - {""}


def _has_slipped(server: ServerUnderTest, update: m.OrderUpdate) -> bool:
    """Tell whether an update lacked its padding. The trial keeps no bytes, so they are remade."""
    if server.first.probe.encoding is not Encoding.BINARY:
        return False
    try:
        raw = encode(update, Encoding.BINARY)
    except InvalidInput:  # a text that filled its field, with no room for the NUL
        return False
    return variants.has_slipped(WireFrame(0, Encoding.BINARY, raw, update))


def _update_with_reason(server: ServerUnderTest, name: str, *reasons: int) -> m.OrderUpdate:
    """Return a step's first update with one of these reasons, or raise `Broken` if none came."""
    updates = _updates_of(server, name)
    for update in updates:
        if _has_slipped(server, update):
            raise Broken(variants.slip_in_words(update))
        if update.OrderUpdateReason in reasons:
            return update
    if any(update.OrderUpdateReason in _FILLS for update in updates):
        raise Skip("the order filled")
    if updates:
        raise Broken(_describe(updates[-1]))
    if not _step(server, name).kept_link:
        raise Broken("no update, and the connection was lost")
    raise Broken(f"no update within {server.waits.answer:g} s")


def _describe(update: m.OrderUpdate) -> str:
    words = f"OrderUpdateReason {update.OrderUpdateReason}, OrderStatus {update.OrderStatus}"
    if update.InfoText:
        words += f": {quoted(update.InfoText)}"
    return words


def _unless_refused(server: ServerUnderTest, name: str, done: int, refused: int) -> m.OrderUpdate:
    """Return the update that says a step was done, or skip the case if it was refused."""
    update = _update_with_reason(server, name, done, refused)
    if update.OrderUpdateReason == refused:
        raise Skip(f"the server refused: {quoted(update.InfoText)}")
    return update


def _accepted(server: ServerUnderTest) -> m.OrderUpdate:
    return _unless_refused(
        server, "place", OrderUpdateReason.NEW_ORDER_ACCEPTED, OrderUpdateReason.NEW_ORDER_REJECTED
    )


def _check_acceptance_is_not_sparse(server: ServerUnderTest, *names: str) -> None:
    """Raise the known finding if the acceptance only leaves out what an earlier update gave."""

    def has(update: m.OrderUpdate, name: str) -> bool:
        value = getattr(update, name)
        return bool(value) and (isinstance(value, str) or is_set(value))

    acceptance = _accepted(server)
    earlier = list(takewhile(lambda each: each is not acceptance, _updates_of(server, "place")))
    is_lacking = bool(names) and not any(has(acceptance, name) for name in names)
    if is_lacking and all(any(has(update, name) for update in earlier) for name in names):
        words = f"no {' or '.join(names)}, which an earlier update had given"
        raise Broken(words, notes.SPARSE_UPDATE)


def _has_own_id(server: ServerUnderTest, name: str, update: m.OrderUpdate) -> str:
    is_same = update.ClientOrderID == getattr(_step(server, name).request, "ClientOrderID", None)
    return holds(is_same, f"ClientOrderID {quoted(update.ClientOrderID)}")


def _declare_answer(number: int, rule: str, name: str, *reasons: int, need: Case) -> Case:
    """Declare the case that the step `name` gets an update with one of these reasons."""
    expected = "OrderUpdateReason " + " or ".join(str(int(reason)) for reason in reasons)

    @must(number, rule, expected, need, stage=Stage.TRADE)
    def answered(server: ServerUnderTest) -> str:
        if name != "place" and _step(server, name) is _step(server, "place"):
            raise Moot("it was not sent, since the test order itself was rejected")
        return _describe(_update_with_reason(server, name, *reasons))

    return answered


_PLACED = OrderUpdateReason.NEW_ORDER_ACCEPTED, OrderUpdateReason.NEW_ORDER_REJECTED
placed = _declare_answer(
    15, "A new order is accepted or rejected", "place", *_PLACED, need=logged_on
)


@must(16, "An acceptance carries the client's id", "the same ClientOrderID", placed)
def accepted_id(server: ServerUnderTest) -> str:
    _check_acceptance_is_not_sparse(server, "ClientOrderID")
    return _has_own_id(server, "place", _accepted(server))


@must(17, "An acceptance gives the order the server's id", "some ServerOrderID", placed)
def server_id(server: ServerUnderTest) -> str:
    _check_acceptance_is_not_sparse(server, "ServerOrderID")
    return has_text("ServerOrderID", _accepted(server).ServerOrderID)


@must(18, "An acceptance shows the order as pending or open", "OrderStatus 2 or 4", placed)
def accepted_status(server: ServerUnderTest) -> str:
    status = _accepted(server).OrderStatus
    return holds(status in (OrderStatus.PENDING_OPEN, OrderStatus.OPEN), f"OrderStatus {status}")


@must(
    19, "An acceptance repeats the order's terms", "the side, type, price and size as sent", placed
)
def terms(server: ServerUnderTest) -> str:
    update = _accepted(server)
    sent = _step(server, "place").request
    assert isinstance(sent, m.SubmitNewSingleOrder)
    wanted = {name: getattr(sent, name) for name in ("BuySell", "OrderType", "Price1")}
    wanted["OrderQuantity"] = sent.Quantity
    wrong = [
        name
        for name, value in wanted.items()
        if not isclose(getattr(update, name), value, rel_tol=1e-6)
    ]
    _check_acceptance_is_not_sparse(server, *wrong)
    faults = (
        f"{name} {_shown(getattr(update, name))}, not {_shown(wanted[name])}" for name in wrong
    )
    return none_of(faults, wanted, "term")


def _shown(value: float) -> str:
    return f"{value:.10g}" if is_set(value) else "unset"


@must(20, "An update that answers no listing says so", "RequestID 0, numbered 1 of 1", placed)
def unsolicited(server: ServerUnderTest) -> str:
    update = _update_with_reason(server, "place", *_PLACED)
    number, total = numbering(update)
    words = f"RequestID {update.RequestID}, numbered {number} of {total}"
    return holds(update.RequestID == 0 and number == 1 and total == 1, words)


def _in_listing(server: ServerUnderTest, name: str) -> list[m.OrderUpdate]:
    """Return the rows for the test order among the open orders that this step listed."""
    step = _step(server, name)
    if step.error:
        raise Skip(quoted(step.error))
    client_id = trial(server).order_id
    server_ids = _server_ids(server, client_id, _accepted(server).ServerOrderID)
    rows = filter(is_listed, step.updates)
    return [
        row for row in rows if row.ServerOrderID in server_ids or row.ClientOrderID == client_id
    ]


@must(21, "A working order is among the open orders", "a row for it", server_id)
def listed(server: ServerUnderTest) -> str:
    holds(_in_listing(server, "list"), "a list without it")
    return "it is listed"


@should(22, "A listed order keeps the client's id", "the same ClientOrderID", listed)
def listed_id(server: ServerUnderTest) -> str:
    row = _in_listing(server, "list")[0]
    if not row.ClientOrderID:
        raise Broken('ClientOrderID ""', notes.LISTING_WITHOUT_CLIENT_ID)
    return _has_own_id(server, "place", row)


_CHANGED = (
    OrderUpdateReason.ORDER_CANCEL_REPLACE_COMPLETE,
    OrderUpdateReason.ORDER_CANCEL_REPLACE_REJECTED,
)
changed = _declare_answer(
    23, "A change is carried out or refused", "modify", *_CHANGED, need=server_id
)


@must(24, "A changed order shows its new price", "Price1 as sent", changed)
def new_price(server: ServerUnderTest) -> str:
    price = _unless_refused(server, "modify", *_CHANGED).Price1
    wanted = getattr(_step(server, "modify").request, "Price1", 0)
    if not is_set(price):
        raise Broken(f"Price1 unset for {_shown(wanted)}", notes.SPARSE_UPDATE)
    return holds(
        isclose(price, wanted, rel_tol=1e-7), f"Price1 {_shown(price)} for {_shown(wanted)}"
    )


@must(25, "A changed order with a new id names the old one", "PreviousServerOrderID", changed)
def previous_id(server: ServerUnderTest) -> str:
    update = _unless_refused(server, "modify", *_CHANGED)
    old = _accepted(server).ServerOrderID
    if update.ServerOrderID in (old, ""):
        return "no new id"
    previous = update.PreviousServerOrderID
    return holds(previous == old, f"a new id, with PreviousServerOrderID {quoted(previous)}")


_CANCELED = OrderUpdateReason.ORDER_CANCELED, OrderUpdateReason.ORDER_CANCEL_REJECTED
canceled = _declare_answer(
    26, "A cancel is carried out or refused", "cancel", *_CANCELED, need=server_id
)


@must(27, "A cancelled order has that status", "OrderStatus 8", canceled)
def canceled_status(server: ServerUnderTest) -> str:
    status = _unless_refused(server, "cancel", *_CANCELED).OrderStatus
    return holds(status == OrderStatus.CANCELED, f"OrderStatus {status}")


@must(28, "A cancelled order's update carries the client's id", "the same ClientOrderID", canceled)
def canceled_id(server: ServerUnderTest) -> str:
    update = _unless_refused(server, "cancel", *_CANCELED)
    if update.ServerOrderID and not update.ClientOrderID:
        raise Broken('ClientOrderID ""', notes.SPARSE_UPDATE)
    return _has_own_id(server, "cancel", update)


@must(29, "A cancelled order leaves the open orders", "no row for it", canceled_status)
def unlisted(server: ServerUnderTest) -> str:
    order = trial(server).placed(trial(server).order_id)
    rows = _in_listing(server, "list again")
    if order and any(order.owns(row) for row in rows):
        raise Broken("it is still listed")
    return "it is gone"


_REFUSED = OrderUpdateReason.ORDER_CANCEL_REJECTED
_declare_answer(30, "A second cancel is refused", "cancel again", _REFUSED, need=canceled_status)


@must(31, "A refused cancel does not mark the order rejected", "the order's own status", canceled)
def keeps_status(server: ServerUnderTest) -> str:
    names = [name for name in ("cancel", "cancel again") if name in trial(server).steps]
    updates = (each for name in names for each in _updates_of(server, name))
    refusals = [each for each in updates if each.OrderUpdateReason == _REFUSED]
    for refusal in refusals:
        if refusal.OrderStatus == OrderStatus.REJECTED:
            raise Broken(_describe(refusal), notes.REFUSED_CANCEL_AS_REJECTED)
    return none_of([], refusals, "refusal")


def _declare_refusal(first: int, what: str, noun: str, name: str, reason: int) -> None:
    """Declare four cases, from number `first` on, about a step that the server must refuse."""
    came = _declare_answer(first, f"{what} is refused", name, reason, need=placed)

    @must(first + 1, f"{noun} carries the client's id", "the same ClientOrderID", came)
    def has_id(server: ServerUnderTest) -> str:
        return _has_own_id(server, name, _update_with_reason(server, name, reason))

    @must(first + 2, f"{noun} has the status rejected", "OrderStatus 9", came)
    def has_status(server: ServerUnderTest) -> str:
        refusal = _update_with_reason(server, name, reason)
        return holds(refusal.OrderStatus == OrderStatus.REJECTED, _describe(refusal))

    @should(first + 3, f"{noun} says why", "some InfoText", came)
    def says_why(server: ServerUnderTest) -> str:
        refusal = _update_with_reason(server, name, reason)
        return has_text("InfoText", refusal.InfoText)


_declare_refusal(
    32, "A cancel of an unknown order", "An unknown cancel's refusal", "cancel unknown", _REFUSED
)
_declare_refusal(
    36,
    "A change to an unknown order",
    "An unknown change's refusal",
    "modify unknown",
    OrderUpdateReason.ORDER_CANCEL_REPLACE_REJECTED,
)
_declare_refusal(
    40,
    "An order for an unknown symbol",
    "A rejected order's update",
    "doomed",
    OrderUpdateReason.NEW_ORDER_REJECTED,
)
