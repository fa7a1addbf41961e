"""One client's conversation with the simulator."""

import asyncio
import hmac
import math
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import lru_cache
from typing import cast

from dtccli.errors import InvalidInput, did_you_mean
from dtccli.model.times import SECOND, now_micros
from dtccli.protocol import messages as m
from dtccli.protocol.enums import Encoding, LogonStatus
from dtccli.protocol.fields import Message, field_named
from dtccli.protocol.registry import PROTOCOL_VERSION
from dtccli.protocol.text import encode_text
from dtccli.sim import catalog, definitions, history
from dtccli.sim.market import Market
from dtccli.sim.marketdata import MarketData
from dtccli.sim.peer import Peer
from dtccli.sim.quirks.names import DEFAULT_DELAY, QUIRKS
from dtccli.sim.trading import broker
from dtccli.sim.trading.broker import Broker
from dtccli.sim.trading.ledger import MemoryStore

SERVER_NAME = "dtc simulator (demo data)"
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

    def __post_init__(self) -> None:
        for name in self.quirks:
            if name not in QUIRKS:
                hint = did_you_mean(name, QUIRKS) or " `dtc sim --help` lists them."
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
        self.market_of = lru_cache(1024)(self._open_market)
        self.market_data = MarketData(self.market_of, options.clock)
        listed = cast(Callable[[str], Market], self.market_of)  # the broker has checked its symbols
        self.broker = Broker(
            options.store, options.accounts, listed, options.clock, self._broadcast
        )

    def open_session(self) -> "Session":
        return Session(self)

    def _broadcast(self, messages: list[Message]) -> None:
        for session in list(self.sessions):
            if session.logged_on:
                session.send(*messages)

    def _open_market(self, symbol: str) -> Market | None:
        contract = catalog.find(symbol)
        return contract and Market(contract, self.options.seed, self.options.pace)

    def step(self) -> None:
        self.market_data.publish()
        self.broker.step()
        for session in list(self.sessions):
            session.keep_alive()


class Session(Peer):
    def __init__(self, services: Services) -> None:
        super().__init__(services.options.encoding)
        self.logged_on = False
        self.client_name = ""
        self._services = services
        self._options = services.options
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
            self.send(m.Heartbeat(CurrentDateTime=self._options.clock() // SECOND))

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
        elif self.logged_on:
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
            self.send(*definitions.answer(request))
        elif isinstance(request, m.HistoricalPriceDataRequest):
            market = services.market_of(request.Symbol)
            now, unit = self._options.clock(), SECOND if self._options.history_in_seconds else 1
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
        self._heartbeat = min(max(request.HeartbeatIntervalInSeconds or 10, 1), 3600)
        self.send(
            m.LogonResponse(
                ResultText="Connected to the simulator. Prices are synthetic and no order is real.",
                ServerName=SERVER_NAME,
                TradingIsSupported=1,
                OCOOrdersSupported=1,
                BracketOrdersSupported=1,
                SecurityDefinitionsSupported=1,
                HistoricalPriceDataSupported=1,
            )
        )
