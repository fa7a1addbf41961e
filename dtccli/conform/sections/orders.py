"""Open orders and fills; and with `--trade`, the life of an order."""

from math import isclose

from dtccli.client.session.wirevalues import is_set
from dtccli.conform.case import (
    Broken,
    Case,
    Moot,
    Section,
    Skip,
    Stage,
    holds,
    none_of,
    quoted,
)
from dtccli.conform.leftovers import ENDED
from dtccli.conform.listings import (
    Listing,
    numbering,
    replies_of,
    says_when_empty,
)
from dtccli.conform.sections.logon import logged_on
from dtccli.conform.survey import Survey, observation
from dtccli.conform.trial import Step, Trial, is_listed
from dtccli.protocol import messages as m
from dtccli.protocol.enums import BuySell, OrderStatus, OrderUpdateReason

section = Section("orders")
must, should = section.must, section.should
_Reason, _Status = OrderUpdateReason, OrderStatus
_FILLS = (_Reason.ORDER_FILLED, _Reason.ORDER_FILLED_PARTIALLY)
_DAYS_OF_FILLS = 7

open_orders = Listing(
    "open orders",
    lambda number, account: m.OpenOrdersRequest(number, TradeAccount=account),
    replies_of(m.OrderUpdate, m.OpenOrdersReject),
)
fills = Listing(
    "fills",
    lambda number, account: m.HistoricalOrderFillsRequest(number, "", _DAYS_OF_FILLS, account),
    replies_of(m.HistoricalOrderFillResponse, m.HistoricalOrderFillsReject),
    is_optional=True,
    needs_account=True,
)
orders_served = open_orders.declare(section, 1)


@must(6, "A listed order is marked as a listing", "OrderUpdateReason 1", orders_served)
def restated(server: Survey) -> str:
    reasons = [row.OrderUpdateReason for row in open_orders.rows(server)]
    return none_of((f"OrderUpdateReason {each}" for each in reasons if each != 1), reasons, "row")


@must(
    7,
    "An empty list of orders is one flagged row",
    "NoOrders 1 alone, or ServerOrderIDs",
    orders_served,
)
def no_orders(server: Survey) -> str:
    return says_when_empty(open_orders.rows(server), "NoOrders", "ServerOrderID")


@must(8, "Orders that have ended are not listed", "no OrderStatus 7, 8 or 9", orders_served)
def only_working(server: Survey) -> str:
    states = [row.OrderStatus for row in open_orders.rows(server) if not row.NoOrders]
    return none_of((f"OrderStatus {each}" for each in states if each in ENDED), states, "order")


fills_served = fills.declare(section, 9)


@must(
    13,
    "An empty list of fills is one flagged row",
    "NoOrderFills 1 alone, or symbols",
    fills_served,
)
def no_fills(server: Survey) -> str:
    return says_when_empty(fills.rows(server), "NoOrderFills", "Symbol")


@must(14, "A fill has a side, a size and a time", "BuySell, Quantity and DateTime", no_fills)
def whole_fills(server: Survey) -> str:
    rows = [row for row in fills.rows(server) if not row.NoOrderFills]
    faults = (
        f"a fill without {name}"
        for row in rows
        for name, is_there in (
            ("BuySell", row.BuySell in (BuySell.BUY, BuySell.SELL)),
            ("Quantity", row.Quantity > 0),
            ("DateTime", row.DateTime > 0),
        )
        if not is_there
    )
    return none_of(faults, rows, "fill")


@observation
def trial(server: Survey) -> Trial:
    if server.trial is None:
        raise Skip("it takes an order: add --trade")
    server.require("trading")
    server.close()
    server.transcripts.append(server.trial.transcript)
    server.trial.run(server.waits)
    if server.trial.refusal:
        raise Skip(quoted(server.trial.refusal))
    return server.trial


def _step(server: Survey, name: str) -> Step:
    step = trial(server).steps.get(name)
    if step is None:
        if name.startswith("modify"):
            server.require("cancel_replace")
        raise Skip("the test order did not get that far")
    if step.request is None:
        raise Skip(quoted(step.error))
    return step


def _about(server: Survey, name: str) -> list[m.OrderUpdate]:
    """The updates that a step's request caused, even where they lack its id."""
    step = _step(server, name)
    own_id = getattr(step.request, "ClientOrderID", "")
    order = trial(server).state_of(own_id)
    known = {"", *(order.server_ids if order else ()), getattr(step.request, "ServerOrderID", "")}
    pushed = [each for each in step.updates if not is_listed(each)]
    own = [e for e in pushed if e.ClientOrderID == own_id or e.ServerOrderID in known - {""}]
    return own or [each for each in pushed if not each.ClientOrderID]


def _with(server: Survey, name: str, *reasons: int) -> m.OrderUpdate:
    updates = _about(server, name)
    if found := next((each for each in updates if each.OrderUpdateReason in reasons), None):
        return found
    if any(each.OrderUpdateReason in _FILLS for each in updates):
        raise Skip("the order filled")
    if not (updates or _step(server, name).kept_link):
        raise Broken("no update, and the connection was lost")
    raise Broken(_words(updates[-1]) if updates else f"no update within {server.waits.answer:g} s")


def _words(update: m.OrderUpdate) -> str:
    words = f"OrderUpdateReason {update.OrderUpdateReason}, OrderStatus {update.OrderStatus}"
    return words + f": {quoted(update.InfoText)}" * bool(update.InfoText)


def _unless_refused(server: Survey, name: str, done: int, refused: int) -> m.OrderUpdate:
    update = _with(server, name, done, refused)
    if update.OrderUpdateReason == refused:
        raise Skip(f"the server refused: {quoted(update.InfoText)}")
    return update


def _accepted(server: Survey) -> m.OrderUpdate:
    return _unless_refused(server, "place", _Reason.NEW_ORDER_ACCEPTED, _Reason.NEW_ORDER_REJECTED)


def _has_own_id(server: Survey, name: str, update: m.OrderUpdate) -> str:
    is_same = update.ClientOrderID == getattr(_step(server, name).request, "ClientOrderID", None)
    return holds(is_same, f"ClientOrderID {quoted(update.ClientOrderID)}")


def _declare_answer(number: int, rule: str, name: str, *reasons: int, need: Case) -> Case:
    expected = "OrderUpdateReason " + " or ".join(map(str, map(int, reasons)))

    @must(number, rule, expected, need, stage=Stage.TRADE)
    def answered(server: Survey) -> str:
        if name != "place" and _step(server, name) is _step(server, "place"):
            raise Moot("it was not sent, since the test order itself was rejected")
        return _words(_with(server, name, *reasons))

    return answered


_PLACED = _Reason.NEW_ORDER_ACCEPTED, _Reason.NEW_ORDER_REJECTED
placed = _declare_answer(
    15, "A new order is accepted or rejected", "place", *_PLACED, need=logged_on
)


@must(16, "An acceptance carries the client's id", "the same ClientOrderID", placed)
def accepted_id(server: Survey) -> str:
    return _has_own_id(server, "place", _accepted(server))


@must(17, "An acceptance gives the order the server's id", "some ServerOrderID", placed)
def server_id(server: Survey) -> str:
    given = _accepted(server).ServerOrderID
    return holds(given, f"ServerOrderID {quoted(given)}")


@must(18, "An acceptance shows the order as pending or open", "OrderStatus 2 or 4", placed)
def accepted_status(server: Survey) -> str:
    status = _accepted(server).OrderStatus
    return holds(status in (_Status.PENDING_OPEN, _Status.OPEN), f"OrderStatus {status}")


@must(
    19, "An acceptance repeats the order's terms", "the side, type, price and size as sent", placed
)
def terms(server: Survey) -> str:
    update, sent = _accepted(server), _step(server, "place").request
    assert isinstance(sent, m.SubmitNewSingleOrder)
    wanted = {name: getattr(sent, name) for name in ("BuySell", "OrderType", "Price1")}
    wanted["OrderQuantity"] = sent.Quantity
    faults = (
        f"{name} {_shown(getattr(update, name))}, not {_shown(value)}"
        for name, value in wanted.items()
        if not isclose(getattr(update, name), value, rel_tol=1e-6)
    )
    return none_of(faults, wanted, "term")


def _shown(value: float) -> str:
    return f"{value:.10g}" if is_set(value) else "unset"


@must(20, "An update that answers no listing says so", "RequestID 0, numbered 1 of 1", placed)
def unsolicited(server: Survey) -> str:
    update = _with(server, "place", *_PLACED)
    words = "RequestID {}, numbered {} of {}".format(update.RequestID, *numbering(update))
    return holds((update.RequestID, *numbering(update)) == (0, 1, 1), words)


def _in_listing(server: Survey, name: str) -> list[m.OrderUpdate]:
    step, own = _step(server, name), trial(server).order_id
    if step.error:
        raise Skip(quoted(step.error))
    order = trial(server).state_of(own)
    known = {_accepted(server).ServerOrderID, *(order.server_ids if order else ())} - {""}
    rows = filter(is_listed, step.updates)
    return [row for row in rows if row.ServerOrderID in known or row.ClientOrderID == own]


@must(21, "A working order is among the open orders", "a row for it", server_id)
def listed(server: Survey) -> str:
    holds(_in_listing(server, "list"), "a list without it")
    return "it is listed"


@should(22, "A listed order keeps the client's id", "the same ClientOrderID", listed)
def listed_id(server: Survey) -> str:
    return _has_own_id(server, "place", _in_listing(server, "list")[0])


_CHANGED = _Reason.ORDER_CANCEL_REPLACE_COMPLETE, _Reason.ORDER_CANCEL_REPLACE_REJECTED
changed = _declare_answer(
    23, "A change is carried out or refused", "modify", *_CHANGED, need=server_id
)


@must(24, "A changed order shows its new price", "Price1 as sent", changed)
def new_price(server: Survey) -> str:
    price = _unless_refused(server, "modify", *_CHANGED).Price1
    wanted = getattr(_step(server, "modify").request, "Price1", 0)
    return holds(
        isclose(price, wanted, rel_tol=1e-7), f"Price1 {_shown(price)} for {_shown(wanted)}"
    )


@must(25, "A changed order with a new id names the old one", "PreviousServerOrderID", changed)
def previous_id(server: Survey) -> str:
    update, old = _unless_refused(server, "modify", *_CHANGED), _accepted(server).ServerOrderID
    if update.ServerOrderID in (old, ""):
        return "no new id"
    previous = update.PreviousServerOrderID
    return holds(previous == old, f"a new id, with PreviousServerOrderID {quoted(previous)}")


_CANCELED = _Reason.ORDER_CANCELED, _Reason.ORDER_CANCEL_REJECTED
canceled = _declare_answer(
    26, "A cancel is carried out or refused", "cancel", *_CANCELED, need=server_id
)


@must(27, "A cancelled order has that status", "OrderStatus 8", canceled)
def canceled_status(server: Survey) -> str:
    status = _unless_refused(server, "cancel", *_CANCELED).OrderStatus
    return holds(status == _Status.CANCELED, f"OrderStatus {status}")


@must(28, "A cancelled order's update carries the client's id", "the same ClientOrderID", canceled)
def canceled_id(server: Survey) -> str:
    return _has_own_id(server, "cancel", _unless_refused(server, "cancel", *_CANCELED))


@must(29, "A cancelled order leaves the open orders", "no row for it", canceled_status)
def unlisted(server: Survey) -> str:
    own, rows = trial(server).placed(trial(server).order_id), _in_listing(server, "list again")
    holds(not (own and any(map(own.owns, rows))), "it is still listed")
    return "it is gone"


_REFUSED = _Reason.ORDER_CANCEL_REJECTED
_declare_answer(30, "A second cancel is refused", "cancel again", _REFUSED, need=canceled_status)


@must(31, "A refused cancel does not mark the order rejected", "the order's own status", canceled)
def keeps_status(server: Survey) -> str:
    names = [name for name in ("cancel", "cancel again") if name in trial(server).steps]
    updates = (each for name in names for each in _about(server, name))
    refusals = [each for each in updates if each.OrderUpdateReason == _REFUSED]
    faults = (_words(each) for each in refusals if each.OrderStatus == _Status.REJECTED)
    return none_of(faults, refusals, "refusal")


def _declare_refusal(first: int, what: str, noun: str, name: str, reason: int) -> None:
    def refusal(server: Survey) -> m.OrderUpdate:
        return _with(server, name, reason)

    came = _declare_answer(first, f"{what} is refused", name, reason, need=placed)
    must(first + 1, f"{noun} carries the client's id", "the same ClientOrderID", came)(
        lambda server: _has_own_id(server, name, refusal(server))
    )
    must(first + 2, f"{noun} has the status rejected", "OrderStatus 9", came)(
        lambda server: holds(
            refusal(server).OrderStatus == _Status.REJECTED, _words(refusal(server))
        )
    )
    should(first + 3, f"{noun} says why", "some InfoText", came)(
        lambda server: holds(
            refusal(server).InfoText, f"InfoText {quoted(refusal(server).InfoText)}"
        )
    )


_declare_refusal(
    32, "A cancel of an unknown order", "An unknown cancel's refusal", "cancel unknown", _REFUSED
)
_declare_refusal(
    36, "A change to an unknown order", "An unknown change's refusal", "modify unknown", _CHANGED[1]
)
_declare_refusal(
    40, "An order for an unknown symbol", "A rejected order's update", "doomed", _PLACED[1]
)
