"""Turns an address into a logged-on link: negotiation, logon and redirects."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

import msgspec

from dtccli.client.session.link import Link, Notify
from dtccli.client.session.transport import LineTransport, open_transport
from dtccli.client.session.waiting import Deadline
from dtccli.config.settings import CAPABILITIES, Settings
from dtccli.errors import (
    LinkError,
    LoggedOff,
    LogonRefused,
    NoAnswer,
    ProtocolError,
    Unsupported,
)
from dtccli.model import replay
from dtccli.protocol import messages as m
from dtccli.protocol.enums import Encoding, LogonStatus
from dtccli.protocol.fields import Message

MAX_REDIRECTS = 5
Reply = TypeVar("Reply", bound=Message)

_ADVICE = {
    "history": " Sierra Chart serves history on a port of its own; see --history-port.",
    "trading": " In Sierra Chart, switch on Allow Trading in the DTC server settings.",
}


class Logon(msgspec.Struct, frozen=True):
    """Holds what the server said at logon, and how long each step took."""

    server_name: str
    result_text: str
    address: str
    encoding: str
    protocol_version: int
    capabilities: dict[str, bool]
    timings_ms: dict[str, float]
    symbol_exchange_delimiter: str = ""

    def require(self, capability: str) -> None:
        """Raise `Unsupported` unless the server has the capability."""
        if not self.capabilities[capability]:
            raise Unsupported(
                f"{self.address} does not support {capability.replace('_', ' ')} "
                f"(its logon has {CAPABILITIES[capability]} 0).{_ADVICE.get(capability, '')}"
            )


class _StepTimes:
    """Adds up the milliseconds that each step of a logon takes, across redirects."""

    def __init__(self) -> None:
        self._by_step: dict[str, float] = {}

    @contextmanager
    def timing(self, step: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        milliseconds = (time.perf_counter() - start) * 1000
        self._by_step[step] = round(self._by_step.get(step, 0) + milliseconds, 3)

    def with_total(self) -> dict[str, float]:
        return {**self._by_step, "total": round(sum(self._by_step.values()), 3)}


def log_on(settings: Settings, port: int, notify: Notify) -> tuple[Link, Logon]:
    """Connect to the port and log on, following the server's redirects."""
    host = settings.host
    times = _StepTimes()
    for _ in range(MAX_REDIRECTS + 1):
        link, response = _try_address(settings, host, port, times, notify)
        if response.Result == LogonStatus.SUCCESS:
            if replay.note_logon(settings.server, response.ServerName):
                notify(replay.NOTICE)
            return link, _describe(link, response, times.with_total())
        link.transport.close()
        if response.Result != LogonStatus.RECONNECT_NEW_ADDRESS:
            raise _refusal(link, response)
        host, port = _redirect_target(link, response, port)
        notify(f"{link.address} redirects to {link.secrets.masked_text(response.ReconnectAddress)}")
    raise LinkError(f"gave up after {MAX_REDIRECTS} redirects, starting from {settings.address}")


def _try_address(
    settings: Settings, host: str, port: int, times: _StepTimes, notify: Notify
) -> tuple[Link, m.LogonResponse]:
    """Connect, agree on an encoding and ask to log on. The response may be a refusal."""
    negotiates = not (settings.no_negotiate or settings.websocket)
    wanted = Encoding.JSON_COMPACT if settings.websocket else Encoding.named(settings.encoding)
    transport = (
        LineTransport() if settings.replay else open_transport(settings, host, port, times.timing)
    )
    link = Link(transport, Encoding.BINARY if negotiates else wanted, settings, notify)
    try:
        if negotiates:
            with times.timing("negotiate"):
                _negotiate(link, wanted, settings)
        with times.timing("logon"):
            return link, _present_credentials(link, settings, notify)
    except BaseException:
        transport.close()
        raise


def _negotiate(link: Link, wanted: Encoding, settings: Settings) -> None:
    request = m.EncodingRequest(settings.protocol_version, wanted.value, "DTC")
    try:
        response = _ask(link, request, m.EncodingResponse, "encoding response", settings)
    except NoAnswer as error:
        raise NoAnswer(
            f"{error}. For a server preset to one encoding, add --no-negotiate."
        ) from None
    except LinkError as error:
        if type(error) is not LinkError:
            raise  # the more exact errors already say what is wrong
        tls_advice = "" if settings.tls else "TLS (--tls), "
        raise LinkError(
            f"{error} before it answered. It may refuse connections from this address, or expect "
            f"{tls_advice}WebSocket (--websocket), another --encoding "
            "or a preset one (--no-negotiate)."
        ) from None
    if response.Encoding not in list(Encoding):
        raise ProtocolError(
            f"{link.address} chose encoding {response.Encoding}, which is not DTC's"
        )
    link.decoder.switch_to(Encoding(response.Encoding))


def logon_request(settings: Settings) -> m.LogonRequest:
    return m.LogonRequest(
        ProtocolVersion=settings.protocol_version,
        Username=settings.user,
        Password=settings.password,
        GeneralTextData=settings.logon_text,
        Integer_1=settings.logon_flags,
        Integer_2=settings.logon_integer_2,
        HeartbeatIntervalInSeconds=settings.heartbeat,
        TradeAccount=settings.logon_account,
        HardwareIdentifier=settings.hardware_id,
        ClientName=settings.client_name,
        MarketDataTransmissionInterval=settings.transmission_interval,
    )


def _present_credentials(link: Link, settings: Settings, notify: Notify) -> m.LogonResponse:
    if settings.password and not settings.tls and not link.transport.is_loopback:
        notify(f"the password goes to {link.address} unencrypted. Add --tls if the server has it.")
    try:
        return _ask(link, logon_request(settings), m.LogonResponse, "logon response", settings)
    except LoggedOff as error:
        raise LogonRefused(f"logon refused: {error}") from None


def _ask(link: Link, request: Message, kind: type[Reply], name: str, settings: Settings) -> Reply:
    """Send the request and return the first reply of that kind, skipping other messages."""
    link.send(request)
    deadline = Deadline(settings.timeout)
    while True:
        reply = link.receive(deadline, name)
        if isinstance(reply, kind):
            return reply


def _refusal(link: Link, response: m.LogonResponse) -> LogonRefused:
    reason = response.ResultText.rstrip(".") or f"result {response.Result}"
    text = f"{link.address} refused the logon: {reason}."
    if response.Result == LogonStatus.ERROR_NO_RECONNECT:
        text += " It asks not to be tried again."
    return LogonRefused(text)


def _redirect_target(link: Link, response: m.LogonResponse, port: int) -> tuple[str, int]:
    """Return the host and port to try next. A redirect that names no port keeps `port`."""
    from urllib.parse import urlsplit

    with suppress(ValueError):
        target = urlsplit("//" + response.ReconnectAddress.strip())
        if target.hostname:
            return target.hostname, target.port or port
    named = link.secrets.masked_text(response.ReconnectAddress)
    raise LinkError(f"{link.address} redirects to {named!r}, not an address")


def _describe(link: Link, response: m.LogonResponse, timings: dict[str, float]) -> Logon:
    return Logon(
        server_name=link.secrets.masked_text(response.ServerName),
        result_text=response.ResultText,
        address=link.address,
        encoding=link.encoding.label,
        protocol_version=response.ProtocolVersion,
        capabilities={name: bool(getattr(response, key)) for name, key in CAPABILITIES.items()},
        timings_ms=timings,
        symbol_exchange_delimiter=response.SymbolExchangeDelimiter,
    )
