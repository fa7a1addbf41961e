"""Holds each client's conversation with the simulator, and what the conversations share."""

import asyncio
import hmac
import math
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field

import dtccli.clock
from dtccli.errors import InvalidInput, did_you_mean
from dtccli.model.times import SECOND
from dtccli.protocol import messages as m
from dtccli.protocol.enums import Encoding, LogonStatus, RequestAction
from dtccli.protocol.fields import Message, field_named
from dtccli.protocol.registry import PROTOCOL_VERSION
from dtccli.protocol.relay import RELAY_FLAG
from dtccli.protocol.text import encode_text
from dtccli.sim import catalog, definitions, history
from dtccli.sim.marketdata import MarketData
from dtccli.sim.peer import Peer
from dtccli.sim.quirks.names import DEFAULT_DELAY, QUIRKS_AND_SETS
from dtccli.sim.source import MarketSource, Move
from dtccli.sim.synthetic import SyntheticSource
from dtccli.sim.trading import broker
from dtccli.sim.trading.broker import Broker
from dtccli.sim.trading.ledger import MemoryStore
from dtccli.sim.trading.rules import DEFAULT_RULES, FillRules

_DEFAULT_HEARTBEAT_SECONDS = 10
_LONGEST_HEARTBEAT_SECONDS = 3600
# A silent client is dropped once both of these have passed.
_SILENT_HEARTBEATS = 3
_SILENT_SECONDS = 120
_RELAYED_SYMBOLS = ("ESZ4", "NQZ4", "CLZ4", "ZNZ4", "EURUSD")
"""What the synthetic market relays, beside the front ES. A replay relays all that it has."""
_NOT_SERVED: dict[type[Message], Callable[[int, str], Message]] = {
    m.MarketOrdersRequest: m.MarketOrdersReject,
    m.HistoricalAccountBalancesRequest: m.HistoricalAccountBalancesReject,
    m.AccountBalanceAdjustment: m.AccountBalanceAdjustmentReject,
    m.JournalEntriesRequest: m.JournalEntriesReject,
    m.HistoricalMarketDepthDataRequest: m.HistoricalMarketDepthDataReject,
}


@dataclass(frozen=True)
class Options:
    """Options say what a simulator serves, to whom, and with which quirks."""

    seed: int = 1
    pace: int = 1
    """How many times busier than normal the market is."""
    encoding: Encoding | None = None
    """If set, the only encoding that the simulator agrees to."""
    user: str = ""
    password: str = field(default="", repr=False)
    allowed_origins: Collection[str] = ()
    """The web pages that may connect, besides those of this machine."""
    accounts: tuple[str, ...] = ("Sim1",)
    store: MemoryStore = field(default_factory=MemoryStore)
    clock: Callable[[], int] = dtccli.clock.micros
    """Gives the synthetic market its time, in microseconds since 1970."""
    quirks: Collection[str] = ()
    quirk_delay: float = DEFAULT_DELAY
    """The seconds by which a quirk makes something late."""
    history_in_seconds: bool = False
    """Whether records are timed in seconds, as by older servers, and not in microseconds."""
    source: MarketSource | None = None
    """If set, it replaces the synthetic market, and `seed`, `pace` and `clock` have no effect."""
    fill_rules: FillRules = DEFAULT_RULES

    def __post_init__(self) -> None:
        if self.source and "delayed-quotes" in self.quirks:
            raise InvalidInput("the quirk delayed-quotes does not work with a replay")
        for name in self.quirks:
            if name not in QUIRKS_AND_SETS:
                hint = did_you_mean(name, QUIRKS_AND_SETS) or " `dtc sim --help` lists them."
                raise InvalidInput(f"there is no quirk {name!r}.{hint}")
        room = field_named(m.OrderUpdate, "TradeAccount").length
        for name in self.accounts:
            encoded = encode_text("an account name", name, room)
            if not encoded:
                raise InvalidInput("an account name cannot be empty")


class SimServices:
    """All the sessions of one simulator share these: the markets, their feeds and the broker."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self.sessions: set[SimSession] = set()
        source = options.source or SyntheticSource(options.seed, options.pace, options.clock)
        self.source = source
        self.market_of = source.market
        self.market_data = MarketData(source, source.now)
        self.broker = Broker(
            options.store, options.accounts, source, self._broadcast, options.fill_rules
        )

    def open_session(self) -> "SimSession":
        return SimSession(self)

    def _broadcast(self, messages: list[Message]) -> None:
        for session in list(self.sessions):
            if session.logged_on and not session.is_relay:
                session.send(*messages)

    def _announce(self, notice: str) -> None:
        for session in list(self.sessions):
            if session.logged_on:
                session.send(m.GeneralLogMessage(notice))

    def play(self, moves: Iterable[Move]) -> None:
        """Show each move of the market to its subscribers, and then to the broker."""
        for symbol, trade, notice, is_last in moves:
            self.market_data.publish(symbol, self.source.now())
            if trade:
                self.broker.on_print(symbol, trade)
            if notice:
                self._announce(notice)
            if is_last:
                self.broker.step()

    def step(self) -> None:
        """Move the markets on, match orders, and send each client its updates in one write."""
        with ExitStack() as writes:
            for session in self.sessions:
                writes.enter_context(session.gathering())
            self.play(self.source.advance(self.market_data.is_congested))
            self.market_data.publish_all()
            self.broker.step()
        for session in list(self.sessions):
            session.keep_alive()


class SimSession(Peer):
    """A session logs one client on, keeps up heartbeats, and hands its requests to the services."""

    def __init__(self, services: SimServices) -> None:
        super().__init__(services.options.encoding, services.options.allowed_origins)
        self.logged_on = False
        self.is_relay = False
        self.client_name = ""
        self._services = services
        self._options = services.options
        self._source = services.source
        self._heartbeat = _DEFAULT_HEARTBEAT_SECONDS
        self._has_sent_heartbeat = False
        self._heartbeat_sent_at = time.monotonic()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._services.sessions.add(self)

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._services.sessions.discard(self)
        self._services.market_data.forget(self)
        self._services.broker.forget(self)

    def keep_alive(self) -> None:
        """Drop a client that has long been silent, or send a heartbeat if one is due."""
        now = time.monotonic()
        if now - self.heard_at > max(_SILENT_HEARTBEATS * self._heartbeat, _SILENT_SECONDS):
            self.abort()
        elif (
            self.logged_on
            and not self.is_streaming
            and now - self._heartbeat_sent_at >= self._heartbeat
        ):
            self._heartbeat_sent_at = now
            self._has_sent_heartbeat = True
            self.send(m.Heartbeat(CurrentDateTime=self._source.now() // SECOND))

    def on_message(self, message: Message) -> None:
        if isinstance(message, m.EncodingRequest):
            self._negotiate(message)
        elif isinstance(message, m.LogonRequest):
            self._log_on(message)
        elif isinstance(message, m.Logoff):
            self.log_off("Goodbye", for_good=True)
        elif isinstance(message, m.Heartbeat):
            if not self._has_sent_heartbeat:
                # The first is answered at once, so that the client can check the clocks.
                self._heartbeat_sent_at = -math.inf
        elif self.logged_on and not self.is_relay:
            self._serve(message)

    def _serve(self, request: Message) -> None:
        services = self._services
        services.broker.reject_held_entry(self, request)
        if isinstance(request, broker.REQUESTS):
            services.broker.on_request(self, request)
        elif type(request) in _NOT_SERVED:
            reject = _NOT_SERVED[type(request)]
            number = getattr(request, "RequestID", getattr(request, "SymbolID", 0))
            self.send(reject(number, "The simulator does not serve this request"))
        elif isinstance(request, m.MarketDataRequest | m.MarketDepthRequest):
            services.market_data.on_request(self, request)
        elif isinstance(request, definitions.REQUESTS):
            self.send(*definitions.answer(request, self._source))
        elif isinstance(request, m.HistoricalPriceDataRequest):
            self._send_history(request)

    def _send_history(self, request: m.HistoricalPriceDataRequest) -> None:
        is_known = self._source.contract(request.Symbol) is not None
        market = self._source.market(request.Symbol) if is_known else None
        time_unit = SECOND if self._options.history_in_seconds else 1
        now = self._source.played_until()
        self.stream(history.respond(request, market, now, self.encoding, time_unit))

    def _negotiate(self, request: m.EncodingRequest) -> None:
        chosen = self._choose_encoding(request.Encoding)
        self.send(m.EncodingResponse(PROTOCOL_VERSION, chosen.value, "DTC"))
        self.decoder.switch_to(chosen)

    def _choose_encoding(self, wanted: int) -> Encoding:
        if self.is_websocket:
            return self.encoding
        if self._options.encoding is not None:
            return self._options.encoding
        return Encoding(wanted) if wanted in list(Encoding) else self.encoding

    def _log_on(self, request: m.LogonRequest) -> None:
        is_right_user = _is_accepted(request.Username, self._options.user)
        is_right_password = _is_accepted(request.Password, self._options.password)
        if not (is_right_user and is_right_password):
            refusal = "Wrong user name or password"
            self.send(m.LogonResponse(Result=LogonStatus.ERROR.value, ResultText=refusal))
            self.close()
            return
        self.logged_on = True
        self.client_name = request.ClientName
        self.is_relay = bool(request.Integer_1 & RELAY_FLAG)
        heartbeat = request.HeartbeatIntervalInSeconds or _DEFAULT_HEARTBEAT_SECONDS
        self._heartbeat = min(max(heartbeat, 1), _LONGEST_HEARTBEAT_SECONDS)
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
        if self.is_relay:
            for implied in _relay_requests(self._source):
                self._serve(implied)


def _is_accepted(given: str, required: str) -> bool:
    """Check a user name or a password. Where none is required, anything will do."""
    return not required or hmac.compare_digest(required.encode(), given.encode())


def _relay_requests(source: MarketSource) -> list[Message]:
    """Return the requests that a client would make to get what relay mode sends unasked.

    They pass the quirks like any others, so what the server refuses, it does not relay either.
    """
    if isinstance(source, SyntheticSource):
        symbols = dict.fromkeys([*_RELAYED_SYMBOLS, catalog.front_month("ES")])
        contracts = [source.market(symbol).contract for symbol in symbols]
    else:
        contracts = source.listed()
    requests: list[Message] = []
    for number, contract in enumerate(contracts, 1):
        symbol = contract.symbol
        exchange = contract.product.exchange
        requests += [
            m.SecurityDefinitionForSymbolRequest(number, symbol, exchange),
            m.MarketDataRequest(RequestAction.SUBSCRIBE, number, symbol, exchange),
            m.MarketDepthRequest(RequestAction.SUBSCRIBE, number, symbol, exchange),
        ]
    return requests
