"""Decides how long an action waits for its verdict, and when it asks the server again meanwhile."""

import math
from collections.abc import Callable, Sequence
from functools import partial

from dtccli.client.account.lag import OPTIONAL_WAIT, lags
from dtccli.client.session.connection import Connection
from dtccli.client.session.link import Link
from dtccli.client.session.waiting import Background, Deadline, now, scheduler
from dtccli.client.trading.actions.action import Action
from dtccli.client.trading.verdict import Finding, Verdict
from dtccli.errors import DtcError, LinkError, may_reconnect

_LONGEST_POLL = 5.0


class Poller:
    """Asks for one listing again and again in the background."""

    def __init__(self, look: Callable[[], None]) -> None:
        self.started_at = 0.0
        self.ended_at = now()
        self.failure: DtcError | None = None
        self._look = look
        self._job: Background[None] | None = None

    def keep_up(self, next_at: float | None) -> None:
        """Start the next look if its time has come, and collect one that has ended."""
        if self._job is None and next_at is not None and now() > next_at:
            self.started_at = now()
            self._job = Background(self._look)
        if self._job and self._job.wait(0):
            self.ended_at = now()
            self.failure = self._job.error
            self._job = None

    def look_now(self) -> None:
        """Start a look, unless one is under way."""
        self.keep_up(next_at=0)


class Vigil:
    """The wait for one action's verdict. `look` fetches the listing of a given kind."""

    def __init__(self, action: Action, connection: Connection, look: Callable[[str], None]) -> None:
        self._action = action
        self._connection = connection
        self._patience = action.patience(connection.settings.timeout)
        self._pollers = [Poller(partial(look, kind)) for kind in action.listings]
        self._last_look: Deadline | None = None
        self.cause = "the server does not list it"
        """Why the outcome is in doubt, if the wait ends without one."""
        if self._patience:
            self.cause = f"no answer came within {self._patience:g} s"
        self.restart()

    def restart(self) -> None:
        """Begin to wait anew, after a step has been sent."""
        self._link = self._connection.live_link
        self._since = now()
        self._patience_ends_at = now() + self._patience

    def goes_on(self, findings: Sequence[Finding], listing_is_due_at: float | None) -> bool:
        """Keep the listings coming, and tell whether the findings are worth more waiting."""
        verdicts = {finding.verdict for finding in findings}
        link = self._connection.live_link
        self._follow(link)
        if verdicts == {Verdict.PAUSE} and now() >= self._patience_ends_at:
            return False
        self._mind_deadline(link, verdicts)
        self._poll(link, verdicts, listing_is_due_at)
        if self._last_look and self._last_look.passed:
            return False
        has_had_a_last_look = all(
            poller.ended_at >= self._patience_ends_at for poller in self._pollers
        )
        return not (has_had_a_last_look or self._is_cut_off(link, verdicts))

    def _follow(self, link: Link | None) -> None:
        if link is None:
            self.cause = str(self._connection.failure)
        elif link is not self._link:
            # What was lost with the old link does not come later, so a short wait will do.
            self._link = link
            self._since = now()
            self._patience_ends_at = min(self._patience_ends_at, now() + lags(2.5))

    def _mind_deadline(self, link: Link | None, verdicts: set[Verdict]) -> None:
        """An order that is simply working uses up no patience, only the user's own deadline."""
        if self._last_look:
            return
        deadline = self._action.deadline
        is_simply_working = verdicts <= {Verdict.WAIT} and bool(link or deadline.seconds)
        is_awaiting_link = link is None and self._action.outlasts_outages
        if deadline.passed:
            self._last_look = Deadline(2 * OPTIONAL_WAIT)  # so that the report is fresh
            self._patience_ends_at = now()
        elif is_simply_working or is_awaiting_link or self._awaits_replayed_market:
            self._patience_ends_at = now() + self._patience

    @property
    def _awaits_replayed_market(self) -> bool:
        """Tell whether a market order lacks only trades, as overnight. That leaves no doubt."""
        if not scheduler().is_lockstep or scheduler().has_data_ended:
            return False
        orders = self._action.orders
        return any(each.is_market and each.server_ids and not each.has_ended for each in orders)

    def _poll(self, link: Link | None, verdicts: set[Verdict], due_at: float | None) -> None:
        if Verdict.DOUBT in verdicts and not self._awaits_replayed_market:
            backoff = max((now() - self._since) / 3, lags(0.3))
            pause = min(backoff, _LONGEST_POLL)
        elif scheduler().is_lockstep:
            pause = math.inf
        else:
            pause = _LONGEST_POLL if link else 0
        for poller in self._pollers:
            is_last_chance = now() >= self._patience_ends_at > poller.ended_at
            must_reconnect = link is None and poller.failure is None
            would_settle = due_at is not None and poller.started_at < due_at < now()
            if is_last_chance or must_reconnect or would_settle:
                poller.look_now()
            else:
                poller.keep_up(max(poller.ended_at, self._since) + pause)

    def _is_cut_off(self, link: Link | None, verdicts: set[Verdict]) -> bool:
        if link or self._connection.is_up:
            return False
        if not any(isinstance(poller.failure, LinkError) for poller in self._pollers):
            return False
        # An order that is only being waited for is worth outlasting an outage.
        may_come_back = may_reconnect(self._connection.failure or LinkError())
        return not (Verdict.WAIT in verdicts and may_come_back)
