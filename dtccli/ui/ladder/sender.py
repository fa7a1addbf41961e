"""Takes the ladder's requests to the desk, each on a thread, and keeps what came of them."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import partial
from typing import NamedTuple

from dtccli.client.account.live import Event, Refusal
from dtccli.client.account.orderstate import OrderState
from dtccli.client.services import Services
from dtccli.client.session.waiting import Background, Deadline, now
from dtccli.client.symbols import Name
from dtccli.client.trading.executor import Outcome
from dtccli.client.trading.exposure import Exposure
from dtccli.errors import ALARM, DtcError, OutcomeUnknown
from dtccli.model.instrument import Instrument
from dtccli.model.orders import Fill, Order
from dtccli.model.safety import FORCE_HINT, refuse
from dtccli.model.ticket import Ticket, make_amendment
from dtccli.ui.ladder.holdings import is_stop
from dtccli.ui.trading import fill_in_words, order_in_words

_SETTLING = 1.5  # a stop is cancelled when its target fills, and the position trails both
LATEST_SEND = 3.0
"""An order that has not left this long after its key is for a market that has gone."""


class Alert(NamedTuple):
    lines: tuple[str, ...]
    is_unknown: bool = False
    """A request may or may not have taken effect."""

    @property
    def is_about_protection(self) -> bool:
        return self.lines[0].startswith(ALARM) and not self.is_unknown


@dataclass(eq=False)
class Request:
    words: str
    ticket: Ticket | None = None
    is_withdrawn: bool = False
    orders: Sequence[Order] = ()
    deadline: Deadline = field(default_factory=lambda: Deadline(LATEST_SEND))
    made_at: float = field(default_factory=now)
    has_ended: bool = False
    result: str = ""


class Sender:
    def __init__(self, services: Services, instrument: Instrument) -> None:
        self.alerts: list[Alert] = []
        self.under_way: list[Request] = []
        self.news = ""
        self.may_send: Callable[[], bool] = lambda: False
        self._desk, self._connection = services.desk, services.connection
        self._instrument, self._symbol = instrument, instrument.symbol
        self._reported: set[tuple[str, str]] = set()
        self._stop_ids: set[str] = set()
        self._ended: list[tuple[float, Order]] = []

    def alert(self, *lines: str, is_unknown: bool = False) -> None:
        lines = tuple(line.removesuffix(f" {FORCE_HINT}") for line in lines)
        if (alert := Alert(lines, is_unknown)) not in self.alerts:
            is_grave = is_unknown or lines[0].startswith(ALARM)
            self.alerts.insert(0 if is_grave else len(self.alerts), alert)

    @property
    def is_in_doubt(self) -> bool:
        return any(each.is_unknown for each in self.alerts)

    def place(self, ticket: Ticket, words: str) -> None:
        request = Request(words, ticket)
        last_check = partial(self._check_still_wanted, request)
        self._start(request, partial(self._desk.place, ticket, last_check=last_check))

    def move(self, order: OrderState, price: Decimal, words: str) -> None:
        request = Request(words)

        def move() -> Outcome:
            if order.is_stop:  # a stop-limit goes by its stop
                amendment = make_amendment(order.id, None, {"stop": price})
            else:
                amendment = make_amendment(order.id, None, {}, price)
            change = self._desk.plan_change(amendment)
            self._check_still_wanted(request)
            return self._desk.modify(change)

        self._start(request, move)

    def cancel(
        self, orders: Sequence[OrderState], unanswered: Sequence[Request], words: str
    ) -> None:
        ids = [order.id for order in orders]
        for each in unanswered:
            each.is_withdrawn = True

        def cancel_once_answered() -> Outcome:
            _wait_for(unanswered)
            placed = [each.orders[0] for each in unanswered if each.orders]
            late = [each.id for each in placed if each.is_working and each.id not in ids]
            return self._desk.cancel(late) if late else Outcome([], [], [], [])

        if ids:
            self._start(Request(words), partial(self._desk.cancel, ids))
        if unanswered:
            self._start(Request(words), cancel_once_answered)

    def cancel_all(self) -> None:
        self._get_out(f"cancel all in {self._symbol}", partial(self._desk.cancel_all, self._symbol))

    def flatten(self) -> None:
        self._get_out(f"flatten {self._symbol}", partial(self._desk.flatten, self._symbol))

    def _get_out(self, words: str, act: Callable[[], Outcome]) -> None:
        """It goes at once, and again after any order that had left but was not yet listed."""
        if any(each.words == words for each in self.under_way):
            self.withdraw()
            self.news = f"{words}: still under way"
            return

        def act_until_clear() -> Outcome:
            while True:
                earlier = [each for each in self.under_way if each.ticket and each.is_withdrawn]
                outcome = act()
                earlier += [each for each in self.under_way if each.ticket and each.is_withdrawn]
                _wait_for(earlier)
                if not any(each.orders for each in earlier):
                    return outcome

        self.withdraw()
        self._start(Request(words), act_until_clear)

    def withdraw(self) -> None:
        """No new order or move that has not left yet will."""
        for request in list(self.under_way):
            request.is_withdrawn = True

    def finish(self) -> None:
        _wait_for(list(self.under_way))

    def _check_still_wanted(self, request: Request) -> None:
        if request.is_withdrawn or not self.may_send():
            raise refuse("it was withdrawn, or the ladder disarmed, before it could go")
        if request.deadline.passed:
            raise refuse(f"its checks took more than {LATEST_SEND:g} s")

    def _start(self, request: Request, act: Callable[[], Outcome]) -> None:
        self.under_way.append(request)
        self.news = f"{request.words} ..."
        Background(partial(self._run, request, act))

    def _run(self, request: Request, act: Callable[[], Outcome]) -> None:
        try:
            outcome = act()
            request.orders = outcome.orders
            self._tell(request, outcome)
        except DtcError as error:
            request.orders = error.orders
            first, *rest = error.lines
            lines = (
                [first, *rest] if first.startswith(ALARM) else [f"{request.words}: {first}", *rest]
            )
            self.alert(*lines, is_unknown=isinstance(error, OutcomeUnknown))
            self.news = ""
        except Exception as error:  # a request must never vanish from the screen unexplained
            self.alert(f"{request.words}: bug: {error!r}. Check the account.", is_unknown=True)
        finally:
            self._reported |= {(each.id, each.status) for each in request.orders}
            self.under_way.remove(request)
            request.has_ended = True

    def _tell(self, request: Request, outcome: Outcome) -> None:
        if any(notice.startswith(ALARM) for notice in outcome.notices):
            self.alert(*outcome.notices)
            outcome = outcome._replace(notices=[])
        orders = outcome.orders[:1] if request.ticket else outcome.orders
        results = list(dict.fromkeys(each.status.replace("_", " ") for each in orders))
        if outcome.positions and not any(each.quantity for each in outcome.positions):
            results.append("flat")
            # The advice for a position that has gone would open a new one.
            self.alerts[:] = [each for each in self.alerts if not each.is_about_protection]
        doubt = ["but an earlier outcome is unknown"] * self.is_in_doubt
        told = "; ".join([*results, *doubt, *outcome.notices]) or "nothing to do"
        self.news = request.result = f"{request.words}: {told}"

    def on_event(self, event: Event) -> None:
        """What the server does by itself: a fill, or a rejection long after the key."""
        order = event.order if isinstance(event, Refusal) else event
        if not isinstance(order, Order | Fill):
            return
        if not Name(self._symbol).is_same(Name(order.symbol), self._connection.delimiter):
            return
        if isinstance(order, Fill):
            self.news = f"fill: {fill_in_words(order, self._instrument)}"
        elif order.status == "rejected":
            self._ended.append((0, order))
        elif is_stop(order) and order.status in ("canceled", "ended"):
            self._ended.append((now() + _SETTLING, order))
        elif self.is_in_doubt:
            self.news = f"{order.status}: {order_in_words(order, self._instrument)}"

    def tell_losses(self, exposure: Exposure) -> None:
        """Alert to rejected orders and lost stops, unless a request's own report has done so."""
        self._stop_ids |= {stop.source.id for stop in exposure.stops if stop.source}
        if self.under_way:
            return
        for due, order in list(self._ended):
            if due > now():
                continue
            self._ended.remove((due, order))
            is_missed = self._is_missed(order, exposure)
            is_news = (order.id, order.status) not in self._reported
            if is_news and (is_missed or order.status == "rejected"):
                self._reported.add((order.id, order.status))
                words = f"{order_in_words(order, self._instrument)} was {order.status}"
                if order.info:
                    words += f": {order.info}"
                self.alert(
                    f"{ALARM}: the position has lost a stop. {words}" if is_missed else words
                )

    def _is_missed(self, order: Order, exposure: Exposure) -> bool:
        """Tell whether an order that has ended was a stop that the position needs."""
        was_exit = order.id in self._stop_ids or order.parent_order_id is not None
        is_against = (order.side == "sell") == (exposure.position > 0)
        return is_stop(order) and was_exit and is_against and exposure.uncovered > 0


def _wait_for(requests: Sequence[Request]) -> None:
    while not all(each.has_ended for each in requests):
        time.sleep(0.02)
