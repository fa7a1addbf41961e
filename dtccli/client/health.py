"""A health check: probes run in turn, under one deadline for them all. None sends an order."""

import contextlib
import copy
import threading
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeGuard

from dtccli import clock
from dtccli.client.client import Client
from dtccli.client.services import Services
from dtccli.client.session.requests import Inbox
from dtccli.client.session.waiting import Deadline
from dtccli.client.session.wirevalues import recent_micros
from dtccli.config.settings import Settings
from dtccli.errors import DtcError, FileError, InvalidInput
from dtccli.model.health import Health, Measure, Range, Status, Thresholds
from dtccli.model.replay import is_replay
from dtccli.model.times import SECOND, format_micros, now_micros
from dtccli.protocol import messages as m

_HISTORY_DAYS = 5  # enough to span a long weekend
_WIND_DOWN = 0.3


class Probes(NamedTuple):
    symbols: tuple[str, ...] = ()
    """To quote."""
    max_age: float | None = None
    depth: tuple[str, ...] = ()
    history: tuple[str, ...] = ()
    trading: bool = False
    thresholds: Thresholds = Thresholds()
    require: tuple[str, ...] = ()
    clock: bool = False
    max_skew: float | None = None
    cert_days: tuple[float, float] | None = None
    """Warning and critical."""
    warning: Range | None = None
    critical: Range | None = None


def check(settings: Settings, connect: Callable[[], Services], probes: Probes) -> Health:
    """The probes run on another thread, so that not even a name lookup can outlast the deadline."""
    run, deadline = _Run(settings, probes), Deadline(settings.timeout)
    worker = threading.Thread(target=run.work, args=[connect], name="dtc-check", daemon=True)
    worker.start()
    while not (run.done.wait(deadline.slice) or deadline.passed):
        pass
    finished, health = run.done.is_set(), copy.deepcopy(run.health)
    health.seconds = run.elapsed()
    if not finished:
        health.note(
            f"{health.server} timed out after {settings.timeout:g} s, at {run.phase}",
            Status.CRITICAL,
        )
        return health
    worker.join(min(_WIND_DOWN, deadline.remaining))
    for limit, status in ((probes.critical, Status.CRITICAL), (probes.warning, Status.WARNING)):
        if limit and (breach := limit.breach(health.seconds)):
            health.note(f"took {health.seconds:.3f} s, {breach}", status)
            break
    return health


class _Run:
    def __init__(self, settings: Settings, probes: Probes) -> None:
        self.health = Health(settings.server)
        self.health.thresholds = probes.warning, probes.critical
        self.done = threading.Event()
        self.phase = "logon"
        self._probes = probes
        self._started = time.perf_counter()
        self._stopped: float | None = None

    def elapsed(self) -> float:
        return (self._stopped or time.perf_counter()) - self._started

    def work(self, connect: Callable[[], Services]) -> None:
        with contextlib.ExitStack() as stack:
            try:
                self._services = stack.enter_context(connect())
                client = Client(self._services)
                beats = stack.enter_context(Inbox(self._services.connection, self._note_heartbeat))
                self._log_on(client)
                self._probe(client)
                # How long a heartbeat takes is the server's choice of pace, not its speed.
                self._stopped = time.perf_counter()
                if self._probes.clock:
                    self._clock(client, beats)
            except Exception as error:
                self._note_failure(error)
            self.done.set()

    def _note_failure(self, error: Exception) -> None:
        if not isinstance(error, DtcError):
            self.health.note(f"unexpected {error!r}; this is a bug in dtc", Status.UNKNOWN)
        else:
            local = isinstance(error, InvalidInput | FileError)
            self.health.note(str(error), Status.UNKNOWN if local else Status.CRITICAL)

    @contextlib.contextmanager
    def _timed(self, phase: str, symbol: str = "") -> Iterator[None]:
        """One probe. If it fails, the others still run."""
        self.phase, start = f"{phase} {symbol}".strip(), time.perf_counter()
        try:
            yield
        except DtcError as error:
            self._note_failure(error)
        self.health.phases.append(Measure(phase, time.perf_counter() - start, symbol))

    def _log_on(self, client: Client) -> None:
        logon, health = client.logon, self.health
        health.server_name = logon.server_name
        health.phases += [
            Measure(step, ms / 1000) for step, ms in logon.timings_ms.items() if step != "total"
        ]
        health.note(f"{logon.server_name or 'logged on'} at {health.server}")
        for capability in self._probes.require:
            if not logon.capabilities[capability]:
                health.note(f"{health.server} lacks {capability}", Status.CRITICAL)
        if self._services.settings.tls and (
            expiry := self._services.connection.link.transport.certificate_expiry
        ):
            days = (expiry - clock.seconds()) / 86_400
            warning, critical = self._probes.cert_days or (0, 0)
            status = (
                Status.CRITICAL
                if days < critical
                else Status.WARNING
                if days < warning
                else Status.OK
            )
            health.measures.append(Measure("certificate_days_left", round(days, 2)))
            health.measures.append(Measure("certificate_expiry_timestamp_seconds", expiry))
            health.note(f"the certificate has {days // 1:.0f} days left", status)

    def _probe(self, client: Client) -> None:
        probes, health = self._probes, self.health
        for symbol in probes.symbols:
            with self._timed("quote", symbol):
                self._quote(client, symbol)
        for symbol in probes.depth:
            with self._timed("depth", symbol):
                book = client.depth(symbol)
                self._count("depth_levels", len(book.bids) + len(book.asks), symbol)
        for symbol in probes.history:
            with self._timed("history", symbol):
                self._count(
                    "history_bars",
                    client.history(symbol, "1h", days=_HISTORY_DAYS).num_rows,
                    symbol,
                )
        if probes.trading:
            with self._timed("trading"):
                client.logon.require("trading")
                names, chosen = (
                    [each.account for each in client.accounts()],
                    self._services.settings.account,
                )
                self._count("accounts", len(names))
                if chosen and chosen not in names:
                    health.note(f"there is no account {chosen}", Status.CRITICAL)
                elif any(probes.thresholds):
                    from dtccli.client.healthlimits import check_accounts

                    accounts = [chosen] if chosen else names or [""]
                    check_accounts(self._services, accounts, probes.thresholds, health)

    def _count(self, name: str, count: int, symbol: str = "") -> None:
        self.health.measures.append(Measure(name, count, symbol))
        text = f"{symbol} {name.replace('_', ' ')}: {count}".strip()
        self.health.note(text, Status.OK if count else Status.CRITICAL)

    def _quote(self, client: Client, symbol: str) -> None:
        quote, limit = client.quote(symbol), self._probes.max_age
        if quote.bid is None and quote.ask is None and quote.last is None:
            self.health.note(f"{symbol} has no prices", Status.CRITICAL)
        elif is_replay(self._services.data.settings.server):
            self.health.note(
                f"the quote of {symbol} is replayed, from {format_micros(quote.micros)}"
            )
        elif not quote.micros:
            self.health.note(
                f"the quote of {symbol} has no time", Status.CRITICAL if limit else Status.OK
            )
        else:
            age = max((now_micros() - quote.micros) / SECOND, 0)
            stale = limit is not None and age > limit
            self.health.measures.append(Measure("quote_age_seconds", round(age, 3), symbol))
            text = f"the quote of {symbol} is {age:.1f} s old" + (
                f", over {limit:g} s" if stale else ""
            )
            self.health.note(text, Status.CRITICAL if stale else Status.OK)

    def _note_heartbeat(self, message: object) -> TypeGuard[m.Heartbeat]:
        if isinstance(message, m.Heartbeat):
            self._beat = recent_micros(message.CurrentDateTime), now_micros()
        return isinstance(message, m.Heartbeat)

    def _clock(self, client: Client, beats: Inbox[m.Heartbeat]) -> None:
        with self._timed("heartbeat"):
            self._services.connection.send(m.Heartbeat(CurrentDateTime=int(clock.seconds())))
            beats.get(Deadline(None))
            (theirs, ours), limit = self._beat, self._probes.max_skew
            if not theirs:
                self.health.note(
                    "the heartbeat has no clock", Status.WARNING if limit else Status.OK
                )
                return
            if is_replay(self._services.settings.server):
                self.health.note(f"the replay's clock is at {format_micros(theirs)}")
                return
            skew = theirs // SECOND - ours // SECOND
            self.health.measures.append(Measure("clock_skew_seconds", skew))
            off = limit is not None and abs(skew) > limit
            self.health.note(
                f"the server's clock is off by {skew:+} s", Status.WARNING if off else Status.OK
            )
