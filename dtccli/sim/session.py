"""One client's conversation with the simulator."""

import asyncio
import hmac
import math
import time
from collections.abc import Callable, Collection
from contextlib import ExitStack
from dataclasses import dataclass, field

from dtccli.errors import InvalidInput, did_you_mean
from dtccli.model.times import SECOND, now_micros
from dtccli.protocol import messages as m
from dtccli.protocol.enums import Encoding, LogonStatus
from dtccli.protocol.fields import Message, field_named
from dtccli.protocol.registry import PROTOCOL_VERSION
from dtccli.protocol.relay import RELAY_FLAG
from dtccli.protocol.text import encode_text
from dtccli.sim import definitions, history, relay
from dtccli.sim.marketdata import MarketData
from dtccli.sim.peer import Peer
from dtccli.sim.quirks.names import DEFAULT_DELAY, QUIRKS_AND_SETS
from dtccli.sim.source import Source
from dtccli.sim.synthetic import Synthetic
from dtccli.sim.trading import broker
from dtccli.sim.trading.broker import Broker
from dtccli.sim.trading.ledger import MemoryStore

_MIN_SILENCE = 120
_NOT_SERVED: dict[type[Message], Callable[[int, str], Message]] = {
    m.MarketOrdersRequest: m.MarketOrdersReject,
    m.HistoricalAccountBalancesRequest: m.HistoricalAccountBalancesReject,
    m.AccountBalanceAdjustment: m.AccountBalanceAdjustmentReject,
    m.JournalEntriesRequest: m.JournalEntriesReject,
    m.HistoricalMarketDepthDataRequest: m.HistoricalMarketDepthDataReject,
}


@dataclass(frozen=True)
class Options:
    seed: int = 1
    pace: int = 1
    """How many times busier than normal the market is."""
    encoding: Encoding | None = None
    """The only one to agree to."""
    user: str = ""
    password: str = field(default="", repr=False)
    accounts: tuple[str, ...] = ("Sim1",)
    store: MemoryStore = field(default_factory=MemoryStore)
    clock: Callable[[], int] = now_micros
    quirks: Collection[str] = ()
    quirk_delay: float = DEFAULT_DELAY
    """The seconds by which a quirk makes something late."""
    history_in_seconds: bool = False
    """As older servers time their records, and not in microseconds."""
    source: Source | None = None
    """In place of the synthetic market, with its seed, pace and clock."""

    def __post_init__(self) -> None:
        if self.source and "delayed-quotes" in self.quirks:
            raise InvalidInput("the quirk delayed-quotes does not work with a replay")
        for name in self.quirks:
            if name not in QUIRKS_AND_SETS:
                hint = did_you_mean(name, QUIRKS_AND_SETS) or " `dtc sim --help` lists them."
                raise InvalidInput(f"there is no quirk {name!r}.{hint}")
        for name in self.accounts:
            if not encode_text(
                "an account name", name, field_named(m.OrderUpdate, "TradeAccount").length
            ):
                raise InvalidInput("an account name cannot be empty")


class Services:
    """What all the sessions of one simulator share."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self.sessions: set[Session] = set()
        self.source = source = options.source or Synthetic(
            options.seed, options.pace, options.clock
        )
        self.market_of = source.market
        self.market_data = MarketData(source, source.now)
        self.broker = Broker(options.store, options.accounts, source, self._broadcast)

    def open_session(self) -> "Session":
        return Session(self)

    def _broadcast(self, messages: list[Message]) -> None:
        for session in list(self.sessions):
            if session.logged_on and not session.is_relay:
                session.send(*messages)

    def _announce(self, notice: str) -> None:
        for session in list(self.sessions):
            if session.logged_on:
                session.send(m.GeneralLogMessage(notice))

    def step(self) -> None:
        with ExitStack() as writes:
            for session in self.sessions:
                writes.enter_context(session.gathering())
            for symbol, trade, notice in self.source.advance(self.market_data.is_congested):
                self.market_data.publish(symbol, self.source.now())
                if trade:
                    self.broker.on_print(symbol, trade)
                if notice:
                    self._announce(notice)
            self.market_data.publish_all()
            self.broker.step()
        for session in list(self.sessions):
            session.keep_alive()


class Session(Peer):
    def __init__(self, services: Services) -> None:
        super().__init__(services.options.encoding)
        self.logged_on = self.is_relay = False
        self.client_name = ""
        self._services = services
        self._options, self._source = services.options, services.source
        self._heartbeat = 10
        self._has_beaten = False
        self._beat_at = time.monotonic()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._services.sessions.add(self)

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._services.sessions.discard(self)
        self._services.market_data.forget(self)
        self._services.broker.forget(self)

    def keep_alive(self) -> None:
        now = time.monotonic()
        if now - self.heard_at > max(3 * self._heartbeat, _MIN_SILENCE):
            self.abort()
        elif self.logged_on and not self.is_streaming and now - self._beat_at >= self._heartbeat:
            self._beat_at, self._has_beaten = now, True
            self.send(m.Heartbeat(CurrentDateTime=self._source.now() // SECOND))

    def on_message(self, message: Message) -> None:
        if isinstance(message, m.EncodingRequest):
            self._negotiate(message)
        elif isinstance(message, m.LogonRequest):
            self._log_on(message)
        elif isinstance(message, m.Logoff):
            self.log_off("Goodbye", for_good=True)
        elif isinstance(message, m.Heartbeat):
            if not self._has_beaten:
                self._beat_at = -math.inf  # the first is answered at once, for clock checks
        elif self.logged_on and not self.is_relay:
            self._serve(message)

    def _serve(self, request: Message) -> None:
        services = self._services
        services.broker.reject_held_entry(self, request)
        if isinstance(request, broker.REQUESTS):
            services.broker.on_request(self, request)
        elif reject := _NOT_SERVED.get(type(request)):
            number = getattr(request, "RequestID", getattr(request, "SymbolID", 0))
            self.send(reject(number, "The simulator does not serve this request"))
        elif isinstance(request, m.MarketDataRequest | m.MarketDepthRequest):
            services.market_data.on_request(self, request)
        elif isinstance(request, definitions.REQUESTS):
            self.send(*definitions.answer(request, self._source))
        elif isinstance(request, m.HistoricalPriceDataRequest):
            is_listed = self._source.contract(request.Symbol) is not None
            market = self._source.market(request.Symbol) if is_listed else None
            now, unit = self._source.now(), SECOND if self._options.history_in_seconds else 1
            self.stream(history.respond(request, market, now, self.encoding, unit))

    def _negotiate(self, request: m.EncodingRequest) -> None:
        chosen = self._options.encoding
        if self.is_websocket or (chosen is None and request.Encoding not in list(Encoding)):
            chosen = self.encoding
        elif chosen is None:
            chosen = Encoding(request.Encoding)
        self.send(m.EncodingResponse(PROTOCOL_VERSION, chosen.value, "DTC"))
        self.decoder.switch_to(chosen)

    def _log_on(self, request: m.LogonRequest) -> None:
        expected = (self._options.user, self._options.password)
        given = (request.Username, request.Password)
        if not all(
            not wanted or hmac.compare_digest(wanted.encode(), text.encode())
            for wanted, text in zip(expected, given, strict=True)
        ):
            refusal = "Wrong user name or password"
            self.send(m.LogonResponse(Result=LogonStatus.ERROR.value, ResultText=refusal))
            self.close()
            return
        self.logged_on, self.client_name = True, request.ClientName
        self.is_relay = bool(request.Integer_1 & RELAY_FLAG)
        self._heartbeat = min(max(request.HeartbeatIntervalInSeconds or 10, 1), 3600)
        self.send(
            m.LogonResponse(
                ResultText=self._source.greeting,
                ServerName=self._source.server_name,
                TradingIsSupported=1,
                OCOOrdersSupported=1,
                BracketOrdersSupported=1,
                SecurityDefinitionsSupported=1,
                HistoricalPriceDataSupported=1,
            )
        )
        for implied in relay.implied_requests(self._source) if self.is_relay else ():
            self._serve(implied)
