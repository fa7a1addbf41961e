"""Carries DTC over WebSocket, for either end.

Frames hold a byte stream with a NUL after each message, or bare objects with none. Both are read.
"""

from collections.abc import Collection
from http import HTTPStatus

from websockets.client import ClientProtocol
from websockets.frames import DATA_OPCODES, Frame
from websockets.http11 import Request
from websockets.protocol import State
from websockets.server import ServerProtocol
from websockets.uri import parse_uri

from dtccli.errors import ProtocolError
from dtccli.protocol.codec import MAX_JSON_FRAME
from dtccli.protocol.jsonform import whole_objects
from dtccli.protocol.origins import refusal_of

MAX_WEBSOCKET_FRAME = 16 << 20
_NORMAL_CLOSURE = 1000


class WebSocketStream:
    """Wraps and unwraps bytes. After each call, send what `outgoing` returns."""

    def __init__(
        self, protocol: ClientProtocol | ServerProtocol, allowed_origins: Collection[str] = ()
    ) -> None:
        self._protocol = protocol
        self._allowed_origins = allowed_origins
        self._unfinished = b""
        self._gets_bare_objects = False

    @classmethod
    def client(cls, url: str) -> "WebSocketStream":
        protocol = ClientProtocol(parse_uri(url), max_size=MAX_WEBSOCKET_FRAME)
        protocol.send_request(protocol.connect())
        return cls(protocol)

    @classmethod
    def server(cls, allowed_origins: Collection[str]) -> "WebSocketStream":
        return cls(ServerProtocol(max_size=MAX_WEBSOCKET_FRAME), allowed_origins)

    @property
    def is_open(self) -> bool:
        return self._protocol.state is State.OPEN

    @property
    def has_ended(self) -> bool:
        return self._protocol.state in (State.CLOSING, State.CLOSED)

    def unwrap(self, data: bytes) -> bytes:
        """Take bytes from the socket, and return the DTC messages that they complete."""
        protocol = self._protocol
        protocol.receive_data(data)
        payloads = []
        for event in protocol.events_received():
            if isinstance(event, Request) and isinstance(protocol, ServerProtocol):
                self._answer(protocol, event)
            elif isinstance(event, Frame) and event.opcode in DATA_OPCODES:
                payloads.append(self._whole_messages(bytes(event.data)))
        failure = protocol.handshake_exc
        if not failure and not payloads:  # what came before a bad frame is still handed over
            failure = protocol.parser_exc
        if failure:
            raise ProtocolError(f"this is not DTC over WebSocket: {failure}")
        return b"".join(payloads)

    def _answer(self, server: ServerProtocol, request: Request) -> None:
        """Accept the handshake, or raise if it comes from a web page that is not allowed."""
        refusal = refusal_of(request.headers.get_all("Origin"), self._allowed_origins)
        if refusal:
            server.send_response(server.reject(HTTPStatus.FORBIDDEN, f"{refusal}\n"))
            raise refusal
        server.send_response(server.accept(request))

    def _whole_messages(self, payload: bytes) -> bytes:
        """Return the messages that are now whole, each with its NUL, and keep the rest."""
        before_nul, nul, rest = (self._unfinished + payload).rpartition(b"\0")
        bare_objects: list[bytes] = []
        if payload.rstrip().endswith(b"}"):
            bare_objects, rest = whole_objects(rest)
        if bare_objects or nul:
            self._gets_bare_objects = not nul
        whole = before_nul + nul + b"".join(each + b"\0" for each in bare_objects)
        if len(rest) > MAX_JSON_FRAME or not rest.lstrip().startswith(b"{"):
            self._unfinished = b""
            return whole + rest  # the decoder says what is wrong with the rest
        self._unfinished = rest
        return whole

    def wrap(self, data: bytes, *, text: bool) -> None:
        """Put DTC messages into text or binary frames, for `outgoing` to return."""
        payloads = [data]
        if isinstance(self._protocol, ServerProtocol):
            payloads = self._one_frame_each(data)
        send = self._protocol.send_text if text else self._protocol.send_binary
        for payload in payloads:
            if self.is_open:
                send(payload)

    def _one_frame_each(self, data: bytes) -> list[bytes]:
        """Split messages, since many clients parse a frame as one object.

        Each keeps its NUL, which other clients split on, unless the client sends none itself.
        """
        *whole, rest = data.split(b"\0")
        ending = b"" if self._gets_bare_objects else b"\0"
        frames = [message + ending for message in whole]
        return [frame for frame in (*frames, rest) if frame]

    def close(self) -> None:
        if self.is_open:
            self._protocol.send_close(_NORMAL_CLOSURE)

    def outgoing(self) -> bytes:
        return b"".join(self._protocol.data_to_send())
