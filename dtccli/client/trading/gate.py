"""The gate that new orders and changes pass: it gathers what the limits need, and applies them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import timedelta
from decimal import Decimal

from dtccli import clock
from dtccli.client.account.dayresults import DayResults
from dtccli.client.account.lag import OPTIONAL_WAIT, lags
from dtccli.client.account.listings import Listings, Survey
from dtccli.client.session.connection import Connection
from dtccli.client.session.waiting import Background, Deadline
from dtccli.client.trading.exposure import Exposure, exposure_in
from dtccli.client.trading.limits import Proposal, RiskFacts, check_limits, lowers_risk
from dtccli.client.trading.locks import limits_turn
from dtccli.errors import OrderNotSent
from dtccli.model.dayresult import DayResult
from dtccli.store import journal
from dtccli.store.halts import is_halted

_RIVALS_WAIT = 3.0  # the longest that an exit waits for the list of the other exits
_TURN_WAIT = 2.0


@dataclass
class Inquiry:
    """The requests that one check of the limits rests on. They run in the background."""

    survey: Survey
    day_result: Background[DayResult] | None
    objections: list[str] = field(default_factory=list)


class RiskGate:
    def __init__(self, connection: Connection, listings: Listings, results: DayResults) -> None:
        self._connection = connection
        self._listings = listings
        self._state = listings.state
        self._results = results

    def applies(self, quantity: Decimal, *, reduce_only: bool = False) -> bool:
        """Tell whether any limit could refuse an order of this size."""
        settings = self._connection.settings
        is_too_large = settings.max_quantity is not None and quantity > settings.max_quantity
        limits = settings.max_position, settings.max_daily_loss, settings.max_orders_per_minute
        return reduce_only or is_too_large or any(limits) or is_halted(settings.server)

    def inquire(self, account: Callable[[], str], survey: Survey | None = None) -> Inquiry:
        """Start the requests. `account` may still be waiting for the server's list of accounts."""
        settings = self._connection.settings
        if survey is None:
            self._listings.journal.recall()
            since = self._results.fills_wanted_since()
            survey = self._listings.survey(settings.account, with_fills=True, fills_since=since)
        if settings.max_daily_loss is None:
            return Inquiry(survey, None)
        return Inquiry(survey, Background(lambda: self._results.today(account(), survey)))

    def inquire_again(self, proposal: Proposal, earlier: Inquiry) -> Inquiry:
        """Start the requests anew. The objections that were raised before still hold."""
        inquiry = self.inquire(lambda: proposal.account)
        inquiry.objections = earlier.objections
        return inquiry

    def check(self, proposal: Proposal, inquiry: Inquiry | None = None) -> None:
        """Raise `OrderNotSent` if a limit refuses the proposal now."""
        inquiry = self._inquiry_for(proposal, inquiry)
        patience = Deadline(lags(3.5))
        while inquiry:
            self._wait_for_answers(proposal, inquiry)
            if self._passes(proposal, inquiry, patience):
                return
            inquiry = self._outwait_lag(proposal, inquiry)

    @contextmanager
    def admitting(self, proposal: Proposal, inquiry: Inquiry | None = None) -> Iterator[None]:
        """Check the limits, and keep other processes from checking theirs until the block ends.

        The block must make the order known to them, so that two cannot both slip under a limit.
        """
        inquiry = self._inquiry_for(proposal, inquiry)
        if inquiry is None:
            yield
            return
        patience = Deadline(lags(3.5))
        while True:
            # Whatever must be waited for is waited for here, before the others are held up.
            self._wait_for_answers(proposal, inquiry)
            with self._turn(proposal, inquiry):
                if self._passes(proposal, inquiry, patience):
                    yield
                    return
            inquiry = self._outwait_lag(proposal, inquiry)

    def _inquiry_for(self, proposal: Proposal, inquiry: Inquiry | None) -> Inquiry | None:
        if inquiry is None and self.applies(proposal.quantity, reduce_only=proposal.reduce_only):
            return self.inquire(lambda: proposal.account)
        return inquiry

    @contextmanager
    def _turn(self, proposal: Proposal, inquiry: Inquiry) -> Iterator[None]:
        """Hold the other processes up, and learn from the journal what they have sent."""
        journaling = self._listings.journal
        longest_wait = min(self._connection.settings.timeout, _TURN_WAIT)
        with limits_turn(journaling.server, longest_wait) as is_our_turn:
            if not is_our_turn:
                inquiry.objections.append(
                    "another dtc is checking the limits, and has not finished."
                )
            if proposal.change is None:
                journaling.recall_surely()
            else:
                journaling.recall()
            yield

    def _passes(self, proposal: Proposal, inquiry: Inquiry, patience: Deadline) -> bool:
        """Check the limits. Return False if the answer depends on a position that still lags."""
        if lowers_risk(proposal, self._exposures(proposal)[0]):
            return True
        facts = self._facts(inquiry)
        try:
            check_limits(proposal, self._exposures(proposal), facts, self._connection.settings)
        except OrderNotSent:
            if patience.passed or not self._might_pass(proposal, facts):
                raise
            return False
        return True

    def _wait_for_answers(self, proposal: Proposal, inquiry: Inquiry) -> None:
        """Wait for what the check needs. What lowers the risk needs less, and waits less."""
        survey = inquiry.survey
        survey.wait_for_fills()
        if not proposal.may_rest:
            survey.wait(OPTIONAL_WAIT)
        else:
            survey.wait(None if proposal.reduce_only else _RIVALS_WAIT)
        if lowers_risk(proposal, self._exposures(proposal)[0]):
            return
        survey.wait()
        if inquiry.day_result and not is_halted(self._connection.settings.server):
            inquiry.day_result.wait()

    def _outwait_lag(self, proposal: Proposal, inquiry: Inquiry) -> Inquiry:
        """Give a position that trails its fills a moment, and then ask again."""
        with self._state.changed:
            self._state.changed.wait_for(lambda: self._is_sure(proposal), lags(0.3))
        return self.inquire_again(proposal, inquiry)

    def _might_pass(self, proposal: Proposal, facts: RiskFacts) -> bool:
        """Tell whether the proposal would pass at some position that is still possible."""
        own, *others = self._exposures(proposal)
        for position in {own.low, own.high}:
            try:
                exposures = [own.at(position), *others]
                check_limits(proposal, exposures, facts, self._connection.settings)
            except OrderNotSent:
                continue
            return True
        return False

    def _is_sure(self, proposal: Proposal) -> bool:
        return self._state.position(proposal.account, proposal.name).shows_its_fills

    def _facts(self, inquiry: Inquiry) -> RiskFacts:
        """Gather what only new risk needs."""
        settings = self._connection.settings
        inquiry.survey.wait()
        facts = RiskFacts(is_halted=is_halted(settings.server), objections=inquiry.objections)
        facts.unread = next(map(str, inquiry.survey.failures.values()), "")
        if inquiry.day_result and not facts.is_halted:
            facts.day_result = inquiry.day_result.result()
        if settings.max_orders_per_minute:
            since = clock.now() - timedelta(minutes=1)
            facts.recent_orders = journal.count_sent_since(self._listings.journal.server, since)
        return facts

    def _exposures(self, proposal: Proposal) -> list[Exposure]:
        """Read the proposal's exposure, and then those under other spellings of its symbol."""
        state = self._state
        account = proposal.account
        timeout = self._connection.settings.timeout
        with state.changed:
            names = [proposal.name]
            in_use = [position.name for position in state.positions(account)]
            in_use += [order.name for order in state.working(account)]
            for name in dict.fromkeys(in_use):
                is_new = not any(state.is_same(name, known) for known in names)
                if is_new and proposal.name.resembles(name):
                    names.append(name)
            exposures = [exposure_in(state, account, name, timeout) for name in names]
        return [exposure.without(proposal.cancels) for exposure in exposures]
