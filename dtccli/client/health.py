"""Runs the probes of `dtc check` in turn, under one deadline for them all. None sends an order."""

import contextlib
import copy
import threading
import time
from collections.abc import Callable, Iterator
from functools import cache
from typing import TYPE_CHECKING, NamedTuple, TypeGuard

from dtccli import clock
from dtccli.client.services import Services
from dtccli.client.session.requests import Inbox
from dtccli.client.session.waiting import Deadline
from dtccli.client.session.wirevalues import recent_micros
from dtccli.config.settings import Settings
from dtccli.errors import DtcError, FileError, InvalidInput
from dtccli.model.health import Health, Levels, Measure, Range, Status, Thresholds
from dtccli.model.prices import format_number
from dtccli.model.replay import is_replay
from dtccli.model.times import SECOND, format_micros, now_micros
from dtccli.protocol import messages as m

if TYPE_CHECKING:
    from dtccli.client.client import Client

_HISTORY_DAYS = 5  # enough to span a long weekend
_WIND_DOWN = 0.3  # the seconds allowed for logging off
_SECONDS_IN_DAY = 86_400


class Probes(NamedTuple):
    """This says which probes to run, and the limits that they must meet."""

    symbols: tuple[str, ...] = ()
    """The symbols to quote."""
    max_age: float | None = None
    depth: tuple[str, ...] = ()
    history: tuple[str, ...] = ()
    trading: bool = False
    thresholds: Thresholds = Thresholds()
    require: tuple[str, ...] = ()
    clock: bool = False
    max_skew: float | None = None
    cert_days: tuple[float, float] | None = None
    """(30, 7) is a warning if the certificate has under 30 days left, and critical under 7."""
    warning: Range | None = None
    """This and `critical` limit the seconds that the whole check takes."""
    critical: Range | None = None


def check(settings: Settings, connect: Callable[[], Services], probes: Probes) -> Health:
    """Connect, run the probes and return the server's health, all within the timeout.

    The probes run on another thread, so that not even a name lookup can outlast the deadline.
    """
    run = _HealthCheck(settings, probes)
    deadline = Deadline(settings.timeout)
    worker = threading.Thread(target=run.work, args=[connect], name="dtc-check", daemon=True)
    worker.start()
    while not run.done.wait(deadline.slice):
        if deadline.passed:
            break
    has_finished = run.done.is_set()
    health = copy.deepcopy(run.health)  # the worker may still be adding to its own
    health.seconds = run.elapsed()
    if has_finished:
        worker.join(min(_WIND_DOWN, deadline.remaining))
        _judge_duration(health, probes)
    else:
        text = f"{health.server} timed out after {settings.timeout:g} s, at {run.phase}"
        health.note(text, Status.CRITICAL)
    return health


def _judge_duration(health: Health, probes: Probes) -> None:
    for limit, status in ((probes.critical, Status.CRITICAL), (probes.warning, Status.WARNING)):
        breach = limit.breach(health.seconds) if limit else None
        if breach:
            health.note(f"took {health.seconds:.3f} s, {breach}", status)
            return


def _client_class_for(probes: Probes) -> "type[Client] | None":
    """Load the client, unless the check only logs on. That check starts faster without it."""
    if not (probes.symbols or probes.depth or probes.history or probes.trading):
        return None
    from dtccli.client.client import Client

    return Client


class _HealthCheck:
    """This is one run of the probes. It notes what it finds in `health` as it goes."""

    def __init__(self, settings: Settings, probes: Probes) -> None:
        self.health = Health(settings.server)
        self.health.thresholds = probes.warning, probes.critical
        self.done = threading.Event()
        self.phase = "logon"
        self._probes = probes
        self._client_class = _client_class_for(probes)  # loading it is no part of the timing
        self._started = time.perf_counter()
        self._stopped: float | None = None

    def elapsed(self) -> float:
        return (self._stopped or time.perf_counter()) - self._started

    def work(self, connect: Callable[[], Services]) -> None:
        with contextlib.ExitStack() as stack:
            try:
                self._services = stack.enter_context(connect())
                beats = stack.enter_context(Inbox(self._services.connection, self._note_heartbeat))
                self._log_on()
                if self._client_class:
                    self._run_probes(self._client_class(self._services))
                # Stop timing here: the wait for a heartbeat says nothing of the server's speed.
                self._stopped = time.perf_counter()
                if self._probes.clock:
                    self._probe_clock(beats)
            except Exception as error:
                self._note_failure(error)
            self.done.set()

    def _note_failure(self, error: Exception) -> None:
        if not isinstance(error, DtcError):
            self.health.note(f"unexpected {error!r}; this is a bug in dtc", Status.UNKNOWN)
        elif isinstance(error, InvalidInput | FileError):  # this says nothing about the server
            self.health.note(str(error), Status.UNKNOWN)
        else:
            self.health.note(str(error), Status.CRITICAL)

    @contextlib.contextmanager
    def _timed(self, phase: str, symbol: str = "") -> Iterator[None]:
        """Time one probe. If it fails, that is noted and the other probes still run."""
        self.phase = f"{phase} {symbol}".strip()
        start = time.perf_counter()
        try:
            yield
        except DtcError as error:
            self._note_failure(error)
        self.health.phases.append(Measure(phase, time.perf_counter() - start, symbol))

    def _log_on(self) -> None:
        logon = self._services.connection.logon
        health = self.health
        health.server_name = logon.server_name
        health.phases += [
            Measure(step, ms / 1000) for step, ms in logon.timings_ms.items() if step != "total"
        ]
        health.note(f"{logon.server_name or 'logged on'} at {health.server}")
        for capability in self._probes.require:
            if not logon.capabilities[capability]:
                health.note(f"{health.server} lacks {capability}", Status.CRITICAL)
        if self._services.settings.tls:
            self._probe_certificate()

    def _probe_certificate(self) -> None:
        expiry = self._services.connection.link.transport.certificate_expiry
        if not expiry:
            return
        days = (expiry - clock.seconds()) / _SECONDS_IN_DAY
        warning, critical = self._probes.cert_days or (0, 0)
        if days < critical:
            status = Status.CRITICAL
        elif days < warning:
            status = Status.WARNING
        else:
            status = Status.OK
        self.health.measures.append(Measure("certificate_days_left", round(days, 2)))
        self.health.measures.append(Measure("certificate_expiry_timestamp_seconds", expiry))
        self.health.note(f"the certificate has {days // 1:.0f} days left", status)

    def _run_probes(self, client: "Client") -> None:
        contract = cache(self._services.symbols.contract)
        for symbol in self._probes.symbols:
            with self._timed("quote", symbol):
                self._probe_quote(client, contract(symbol))
        for symbol in self._probes.depth:
            with self._timed("depth", symbol):
                book = client.depth(contract(symbol))
                self._count("depth_levels", len(book.bids) + len(book.asks), contract(symbol))
        for symbol in self._probes.history:
            with self._timed("history", symbol):
                bars = client.history(contract(symbol), "1h", days=_HISTORY_DAYS)
                self._count("history_bars", bars.num_rows, contract(symbol))
        if self._probes.trading:
            with self._timed("trading"):
                self._probe_trading(client)

    def _probe_trading(self, client: "Client") -> None:
        client.logon.require("trading")
        names = [each.account for each in client.accounts()]
        chosen = self._services.settings.account
        self._count("accounts", len(names))
        if chosen and chosen not in names:
            self.health.note(f"there is no account {chosen}", Status.CRITICAL)
            return
        limits = self._probes.thresholds
        if limits.position or limits.require_stop:
            _check_positions(self._services, limits, self.health)
        if limits.daily_loss:
            accounts = [chosen] if chosen else names
            _check_losses(self._services, accounts or [""], limits.daily_loss, self.health)

    def _count(self, name: str, count: int, symbol: str = "") -> None:
        """Note how many of something came. None at all is critical."""
        self.health.measures.append(Measure(name, count, symbol))
        text = f"{symbol} {name.replace('_', ' ')}: {count}".strip()
        self.health.note(text, Status.OK if count else Status.CRITICAL)

    def _probe_quote(self, client: "Client", symbol: str) -> None:
        quote = client.quote(symbol)
        limit = self._probes.max_age
        subject = f"the quote of {symbol}"
        if quote.bid is None and quote.ask is None and quote.last is None:
            self.health.note(f"{symbol} has no prices", Status.CRITICAL)
        elif is_replay(self._services.data.settings.server):
            self.health.note(f"{subject} is replayed, from {format_micros(quote.micros)}")
        elif not quote.micros:
            self.health.note(f"{subject} has no time", Status.CRITICAL if limit else Status.OK)
        else:
            age = max((now_micros() - quote.micros) / SECOND, 0)
            self.health.measures.append(Measure("quote_age_seconds", round(age, 3), symbol))
            text = f"{subject} is {age:.1f} s old"
            if limit is not None and age > limit:
                self.health.note(f"{text}, over {limit:g} s", Status.CRITICAL)
            else:
                self.health.note(text)

    def _note_heartbeat(self, message: object) -> TypeGuard[m.Heartbeat]:
        """Tell whether a message is a heartbeat, and if so read both clocks as it arrives."""
        if not isinstance(message, m.Heartbeat):
            return False
        self._clocks = (recent_micros(message.CurrentDateTime), now_micros())
        return True

    def _probe_clock(self, beats: Inbox[m.Heartbeat]) -> None:
        with self._timed("heartbeat"):
            self._services.connection.send(m.Heartbeat(CurrentDateTime=int(clock.seconds())))
            beats.get(Deadline(None))
            theirs, ours = self._clocks
            limit = self._probes.max_skew
            if not theirs:
                status = Status.WARNING if limit else Status.OK
                self.health.note("the heartbeat has no clock", status)
            elif is_replay(self._services.settings.server):
                self.health.note(f"the replay's clock is at {format_micros(theirs)}")
            else:
                skew = theirs // SECOND - ours // SECOND
                self.health.measures.append(Measure("clock_skew_seconds", skew))
                is_too_far = limit is not None and abs(skew) > limit
                status = Status.WARNING if is_too_far else Status.OK
                self.health.note(f"the server's clock is off by {skew:+} s", status)


def _check_positions(services: Services, limits: Thresholds, health: Health) -> None:
    """Judge the size of each position, and whether its stops cover it."""
    from dtccli.client.trading.exposure import total  # a plain check starts faster without it

    state = services.desk.state
    account = services.settings.account
    if limits.require_stop:
        services.listings.orders(account)
    services.listings.positions(account)
    largest: dict[str, float] = {}
    uncovered_count = 0
    with state.changed:
        positions = [each for each in state.positions(account) if each.reported]
        for position in positions:
            size = abs(position.reported)
            symbol = position.name.symbol
            side = "long" if position.reported > 0 else "short"
            words = f"{position.account or 'the account'} is {side} {format_number(size)} {symbol}"
            largest[symbol] = max(largest.get(symbol, 0), size)
            if limits.position:
                health.note(words, _status(size, limits.position))
            if limits.require_stop:
                stops = services.desk.exposure(position.account, position.name).stops
                covered = float(total(stops))
                _judge_stops(words, size, covered, health)
                if covered < size:
                    uncovered_count += 1
    health.measures += [Measure("position_size", size, symbol) for symbol, size in largest.items()]
    if limits.require_stop:
        health.measures.append(Measure("positions_without_stop", uncovered_count))


def _judge_stops(position_words: str, size: float, covered: float, health: Health) -> None:
    if covered > size:
        health.note(f"{position_words} with stops for {format_number(covered)}", Status.WARNING)
    elif covered < size:
        lack = f"a stop for only {format_number(covered)}" if covered else "no stop"
        health.note(f"{position_words} with {lack}", Status.CRITICAL)


def _check_losses(services: Services, accounts: list[str], levels: Levels, health: Health) -> None:
    """Judge each account's loss today. A loss that cannot be worked out is critical."""
    losses = []
    for account in accounts:
        result = services.desk.results.today(account)
        name = account or "the account"
        if result.unknown:
            reasons = "; ".join(result.unknown)
            health.note(f"the daily loss of {name} cannot be checked: {reasons}", Status.CRITICAL)
            if not result.amount:
                continue
        loss = max(-float(result.amount), 0)
        losses.append(loss)
        words = f"{name} is at {result.amount:+,.2f} today"
        if result.unknown:
            words += ", as far as is known"
        elif result.unpriced:
            words += f", with no current price for {', '.join(result.unpriced)}"
        health.note(words, _status(loss, levels))
    if losses:
        health.measures.append(Measure("daily_loss", max(losses)))


def _status(value: float, levels: Levels) -> Status:
    warning, critical = levels
    if value > critical:
        return Status.CRITICAL
    if warning is not None and value > warning:
        return Status.WARNING
    return Status.OK
