"""From an address to a logged-on link: negotiation, logon and redirects."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

import msgspec

from dtccli.client.session.link import Link, Notify
from dtccli.client.session.transport import open_transport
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
    """What the server said at logon, and how long each step took."""

    server_name: str
    result_text: str
    address: str
    encoding: str
    protocol_version: int
    capabilities: dict[str, bool]
    timings_ms: dict[str, float]
    symbol_exchange_delimiter: str = ""

    def require(self, capability: str) -> None:
        if not self.capabilities[capability]:
            raise Unsupported(
                f"{self.address} does not support {capability.replace('_', ' ')} "
                f"(its logon has {CAPABILITIES[capability]} 0).{_ADVICE.get(capability, '')}"
            )


def log_on(settings: Settings, port: int, notify: Notify) -> tuple[Link, Logon]:
    host, timings = settings.host, dict[str, float]()

    @contextmanager
    def timer(step: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        timings[step] = round(timings.get(step, 0) + (time.perf_counter() - start) * 1000, 3)

    negotiating = not (settings.no_negotiate or settings.websocket)
    wanted = Encoding.JSON_COMPACT if settings.websocket else Encoding.named(settings.encoding)
    for _ in range(MAX_REDIRECTS + 1):
        transport = open_transport(settings, host, port, timer)
        link = Link(transport, Encoding.BINARY if negotiating else wanted, settings, notify)
        try:
            if negotiating:
                with timer("negotiate"):
                    _negotiate(link, wanted, settings)
            with timer("logon"):
                response = _present_credentials(link, settings, notify)
        except BaseException:
            transport.close()
            raise
        if response.Result == LogonStatus.SUCCESS:
            timings["total"] = round(sum(timings.values()), 3)
            if replay.note_logon(settings.server, response.ServerName):
                notify(replay.NOTICE)
            return link, _describe(link, response, timings)
        transport.close()
        host, port = _redirect(link, response, port)
        notify(f"{link.address} redirects to {response.ReconnectAddress}")
    raise LinkError(f"gave up after {MAX_REDIRECTS} redirects, starting from {settings.address}")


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
            raise
        raise LinkError(
            f"{error} before it answered. It may refuse connections from this address, or expect "
            f"{'' if settings.tls else 'TLS (--tls), '}WebSocket (--websocket), another --encoding "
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
    link.send(request)
    deadline = Deadline(settings.timeout)
    while not isinstance(reply := link.receive(deadline, name), kind):
        pass
    return reply


def _redirect(link: Link, response: m.LogonResponse, port: int) -> tuple[str, int]:
    """Where the response sends us. Any other result is a refusal."""
    if response.Result != LogonStatus.RECONNECT_NEW_ADDRESS:
        final = " It asks not to be tried again." * (
            response.Result == LogonStatus.ERROR_NO_RECONNECT
        )
        reason = response.ResultText.rstrip(".") or f"result {response.Result}"
        raise LogonRefused(f"{link.address} refused the logon: {reason}.{final}")
    from urllib.parse import urlsplit

    try:
        target = urlsplit("//" + response.ReconnectAddress.strip())
        if target.hostname:
            return target.hostname, target.port or port
    except ValueError:
        pass
    raise LinkError(f"{link.address} redirects to {response.ReconnectAddress!r}, not an address")


def _describe(link: Link, response: m.LogonResponse, timings: dict[str, float]) -> Logon:
    return Logon(
        server_name=response.ServerName,
        result_text=response.ResultText,
        address=link.address,
        encoding=link.encoding.label,
        protocol_version=response.ProtocolVersion,
        capabilities={name: bool(getattr(response, key)) for name, key in CAPABILITIES.items()},
        timings_ms=timings,
        symbol_exchange_delimiter=response.SymbolExchangeDelimiter,
    )
