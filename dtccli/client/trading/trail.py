"""A trail moves a position's stops behind the best price, for as long as dtc runs.

The stops are the server's, so they stay where they are if dtc ends. They are also all that a trail
remembers: each move starts from the orders as the server has just listed them.
"""

import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from decimal import Decimal

from dtccli.client.account.lag import OPTIONAL_WAIT, lags
from dtccli.client.account.listings import Listings
from dtccli.client.account.orderstate import OrderState
from dtccli.client.market.orderquotes import OrderQuotes
from dtccli.client.session.connection import Connection
from dtccli.client.session.waiting import Background, Deadline, TimeLimit, scheduler
from dtccli.client.symbols import Symbols
from dtccli.client.trading.actions.protect import Protect
from dtccli.client.trading.advice import Advisor, Worsening
from dtccli.client.trading.executor import Executor
from dtccli.client.trading.exposure import ZERO, Exposure, cut_down, exposure_in, total
from dtccli.client.trading.limits import position_in_words
from dtccli.client.trading.locks import trailing_turn
from dtccli.client.trading.protectplan import ProtectPlan, behind, plan_tightening, trailing_price
from dtccli.errors import ALARM, DtcError, LinkError, OrderNotSent, Rejected
from dtccli.model.orderquote import OrderQuote
from dtccli.model.orders import Order

MOVE_EVERY = 1.0
"""The fewest seconds between two moves."""
MOVE_NEWS = "trail: the stop of"
"""How the notice of a move begins."""
_READ_EVERY = 0.02
_LIST_EVERY = 5.0  # not every server pushes what other programs do
_PRICE_WAIT = 1.0  # a shorter lack of quotes is not worth a notice
_MOST_REFUSALS = 3


class Trail:
    """Trails the position that a plan has just protected, on a thread of its own."""

    def __init__(
        self,
        plan: ProtectPlan,
        connection: Connection,
        symbols: Symbols,
        listings: Listings,
        quotes: OrderQuotes,
    ) -> None:
        assert plan.trail is not None
        self.distance = plan.trail
        self.account = plan.facts.account
        self.name = plan.name
        self._facts = plan.facts
        self._held = plan.held
        self._direction = 1 if plan.held > 0 else -1
        self._connection = connection
        self._symbols = symbols
        self._listings = listings
        self._state = listings.state
        self._quotes = quotes
        self._executor = Executor(connection, symbols, listings)
        self._is_told_to_stop = threading.Event()
        self._job: Background[str] | None = None
        self._stops: list[OrderState] = []
        """Its stops as last seen. Each keeps its identity when its server id changes."""
        self._best: Decimal | None = None
        """The best fresh price since the stops were last looked at."""
        self._next_move = Deadline(MOVE_EVERY if plan.stages else 0)
        self._turn = ExitStack()
        """Held from before a move until the next is due, so that all trails share that pause."""
        self._next_listing = Deadline(0)
        self._gives_up: Deadline | None = None
        """When a stop that has gone counts as lost. A change can look like a cancel at first."""
        self._misfit = ZERO
        """By how much the stops exceed the position, as last told. Negative if they fall short."""
        self._misfit_is_sure: Deadline | None = None
        self._stops_that_fitted: list[OrderState] = []
        self._price_is_due = Deadline(_PRICE_WAIT)
        self._is_paused = False
        self._refusals = 0

    def __str__(self) -> str:
        where = f" in {self.account}" if self.account else ""
        return f"{self.name.symbol}{where} by {self.distance}"

    def start(self, duration: float | None) -> None:
        self._job = Background(lambda: self._run(TimeLimit(duration)))

    def stop(self) -> None:
        """End the trail, and wait for the answer to a move that is on its way."""
        self._is_told_to_stop.set()
        if self._job:
            self._job.wait()

    def wait(self) -> str:
        """Wait for the end, and return a line that tells of it. Ctrl-C stops the trail."""
        assert self._job is not None
        try:
            return self._job.result()
        finally:
            self.stop()

    @property
    def stops(self) -> list[Order]:
        with self._state.changed:
            return [stop.as_order(self._facts.instrument) for stop in self._stops]

    @property
    def stop_prices(self) -> str:
        prices = (self._facts.instrument.format(stop.stop_price) for stop in self.stops)
        return " and ".join(dict.fromkeys(prices))

    def _run(self, deadline: Deadline) -> str:
        following = self._quotes.following(self.name, self._facts.instrument)
        with self._connection.reconnecting(), following as latest_quote, self._turn:
            while self._is_held():
                if deadline.passed or self._is_told_to_stop.is_set():
                    return self._ending_early()
                if failure := self._connection.lasting_failure(reconnect=True):
                    raise LinkError(self._ending(f"{failure}. The stop was at {self.stop_prices}"))
                self._follow(latest_quote)
                if self._is_held():
                    until_next_move = self._next_move.remaining or deadline.remaining
                    scheduler().wait_for_news(_READ_EVERY, until_next_move)
            return self._ending_with_the_position()

    def _ending(self, words: str) -> str:
        return f"the trail of {self.name.symbol} has ended: {words}"

    def _ending_early(self) -> str:
        """Tell what is left. That takes a last look, since not every cancel is pushed."""
        if not self._connection.is_up:
            return self._ending(f"the link is down, and the stop was at {self.stop_prices}")
        survey = self._listings.survey(self.account)
        is_listed = survey.wait(OPTIONAL_WAIT) and not survey.failures
        if not self._is_held():
            return self._ending_with_the_position()
        exposure = self._exposure()
        if not exposure.stops:
            ended = [stop for stop in self.stops if not stop.is_working]
            fates = ", ".join(f"stop {stop.id} was {stop.status}" for stop in ended)
            reason = f" ({fates})" if fates else ""
            words = f"its stop is not working any more{reason}. See `dtc positions`."
            return f"{ALARM}: {self._ending(words)}"
        if not is_listed:
            return self._ending(f"the stop was last seen at {self.stop_prices}")
        self._tell_of_misfit(exposure)
        return self._ending(f"the stop stays at {self.stop_prices}")

    def _exposure(self) -> Exposure:
        timeout = self._connection.settings.timeout
        with self._state.changed:
            return exposure_in(self._state, self.account, self.name, timeout)

    def _is_held(self) -> bool:
        """Tell whether the position may still be open, and take note of its stops."""
        exposure = self._exposure()
        if not exposure.is_known:
            return True
        if exposure.position * self._direction > 0 and exposure.stops:
            self._stops = [stop.source for stop in exposure.stops if stop.source]
        return exposure.held_towards(self._direction) > 0

    def _follow(self, latest_quote: Callable[[], OrderQuote | None]) -> None:
        """Read the price, and list and move the stops if either is due."""
        price = self._read_price(latest_quote)
        if not self._next_move.passed:
            return
        self._turn.close()
        if not self._connection.is_up:
            return
        exposure = self._exposure()
        is_in_doubt = not (exposure.is_known and exposure.stops) or self._has_new_misfit(exposure)
        if not (self._tightening(price) or is_in_doubt or self._next_listing.passed):
            return
        # Another program may have tightened a stop unheard, and a move must never undo that.
        server = self._listings.journal.server
        is_our_turn = self._turn.enter_context(
            trailing_turn(server, self.account, self.name.symbol)
        )
        plan = None
        if self._list():
            self._check_a_stop_is_left()
            self._check_the_stops_fit()
            plan = self._tightening(self._read_price(latest_quote))
        if plan and is_our_turn:
            self._move(plan)
        else:
            self._turn.close()
        if is_our_turn:  # otherwise the best price is still to be acted on
            self._best = None
        self._next_move = Deadline(MOVE_EVERY)

    def _read_price(self, latest_quote: Callable[[], OrderQuote | None]) -> Decimal | None:
        price = trailing_price(latest_quote(), self._held)
        if price is None or self._best is None or (price - self._best) * self._direction > 0:
            self._best = price
        if price is not None:
            self._price_is_due = Deadline(_PRICE_WAIT)
        if self._is_paused != self._price_is_due.passed:
            self._is_paused = not self._is_paused
            news = "waits for a live quote; the stop stays" if self._is_paused else "goes on"
            self._connection.notify(f"the trail of {self.name.symbol} {news}")
        return price

    def _tightening(self, price: Decimal | None) -> ProtectPlan | None:
        """Plan the move that the best price calls for, if there is one."""
        exposure = self._exposure()
        if price is None or self._best is None or exposure.position * self._direction <= 0:
            return None
        instrument = self._facts.instrument
        level = behind(self._best, self.distance, self._held, instrument)
        if (price - level) * self._direction <= 0:  # the market has come back past it already
            level = behind(price, self.distance, self._held, instrument)
        with self._state.changed:
            plan = plan_tightening(self.name, exposure, self._facts, level)
        return plan if plan.stages else None

    def _list(self) -> bool:
        """List the orders and positions, and tell whether both came."""
        self._next_listing = Deadline(None if scheduler().is_lockstep else _LIST_EVERY)
        survey = self._listings.survey(self.account)
        survey.wait()
        return not survey.failures

    def _check_a_stop_is_left(self) -> None:
        exposure = self._exposure()
        is_surely_held = exposure.low == exposure.high and exposure.position * self._direction > 0
        if exposure.stops or not is_surely_held:
            self._gives_up = None
        elif self._gives_up is None:
            self._gives_up = Deadline(lags())
        elif self._gives_up.passed:
            raise self._lost_stop_error(exposure.position)

    def _has_new_misfit(self, exposure: Exposure) -> bool:
        return _misfit_of(exposure) != self._misfit

    def _check_the_stops_fit(self) -> None:
        """Tell of stops that do not add up to the position, unless the server soon fits them."""
        exposure = self._exposure()
        if not _misfit_of(exposure):
            self._stops_that_fitted = self._stops
        if not self._has_new_misfit(exposure):
            self._misfit_is_sure = None
        elif self._misfit_is_sure is None:
            self._misfit_is_sure = Deadline(lags())
        elif self._misfit_is_sure.passed:
            self._misfit_is_sure = None
            self._tell_of_misfit(exposure)

    def _tell_of_misfit(self, exposure: Exposure) -> None:
        held = exposure.position
        is_surely_held = exposure.low == exposure.high and held * self._direction > 0
        if not (is_surely_held and exposure.stops and self._has_new_misfit(exposure)):
            return
        self._misfit = _misfit_of(exposure)
        uncovered = exposure.uncovered
        too_large = cut_down(exposure.exits, abs(held)) if self._misfit > 0 else []
        with self._state.changed:
            lost = [stop for stop in self._stops_that_fitted if stop.has_ended and not stop.filled]
            position = self._state.position(self.account, self.name)
            stops = lost or self._stops
            misfit = Worsening(position, held, ZERO, uncovered, uncovered, stops, too_large)
            alarm = self._advisor().alarm_for(misfit)
        for line in filter(None, [alarm.first_line, *alarm.advice]):
            self._connection.notify(line)

    def _advisor(self) -> Advisor:
        settings = self._connection.settings
        return Advisor(self._state, self._symbols.scale_of, settings, can_modify=True)

    def _lost_stop_error(self, held: Decimal) -> Rejected:
        with self._state.changed:
            position = self._state.position(self.account, self.name)
            loss = Worsening(position, held, ZERO, abs(held), abs(held), self._stops, [])
            alarm = self._advisor().alarm_for(loss)
        error = Rejected(alarm.first_line)
        error.further_lines = [*alarm.advice, self._ending("it has no stop to move")]
        return error

    def _move(self, plan: ProtectPlan) -> None:
        notify = self._connection.notify
        with self._state.changed:
            action = Protect(plan, self._connection.settings.server, self._state, can_modify=True)
        try:
            outcome = self._executor.execute(action)
        except OrderNotSent:  # the position has just changed, and the next look shows how
            return
        except DtcError as error:
            self._take_failure(error)
            return
        self._refusals = 0
        for notice in outcome.notices:
            notify(notice)
        notify(f"{MOVE_NEWS} {self.name.symbol} is at {self.stop_prices}")

    def _take_failure(self, error: DtcError) -> None:
        """Tell of a move that failed. A server that keeps refusing ends the trail."""
        if all(stop.filled for stop in self._stops):  # it was hit while the move was on its way
            return
        for line in error.lines:
            self._connection.notify(line)
        if isinstance(error, Rejected):
            self._refusals += 1
        if self._refusals >= _MOST_REFUSALS:
            words = f"the server refuses its moves. The stop stays at {self.stop_prices}."
            raise Rejected(self._ending(words))

    def _ending_with_the_position(self) -> str:
        """Tell of the end, and first of any stop that has outlived the position."""

        def left_over() -> list[OrderState]:
            return [stop for stop in self._stops if not stop.has_ended]

        with self._state.changed:
            has_ended = self._state.changed.wait_for(lambda: not left_over(), lags())
        if not has_ended:
            with suppress(DtcError):
                self._listings.orders(self.account)
        exposure = self._exposure()
        ending = self._ending("the position is closed")
        held = position_in_words(exposure.position)
        if exposure.position * self._direction < 0:
            ending = self._ending(f"the position has turned round, to {held}")
        elif exposure.position:
            ending = self._ending(f"the position is now {held}")
        if exposure.uncovered:
            ending += " and unprotected"
        if stops := left_over():
            ids = " and ".join(stop.id for stop in stops)
            advice = f"To cancel it: {self._advisor().cancel_command(stops)}"
            return f"{ALARM}: {ending}, but stop {ids} is still working. {advice}"
        return f"{ALARM}: {ending}." if exposure.uncovered else ending


def _misfit_of(exposure: Exposure) -> Decimal:
    return total(exposure.stops) - abs(exposure.position)
