"""DTC over WebSocket, for either end.

Frames hold a byte stream with a NUL after each message, or bare objects with none. Both are read.
"""

from websockets.client import ClientProtocol
from websockets.frames import DATA_OPCODES, Frame
from websockets.http11 import Request
from websockets.protocol import State
from websockets.server import ServerProtocol
from websockets.uri import parse_uri

from dtccli.errors import ProtocolError
from dtccli.protocol.codec import MAX_JSON_FRAME
from dtccli.protocol.jsonform import whole_objects

MAX_WEBSOCKET_FRAME = 16 << 20


class WebSocketStream:
    """Wraps and unwraps bytes. After each call, send what `outgoing` returns."""

    def __init__(self, protocol: ClientProtocol | ServerProtocol) -> None:
        self._protocol = protocol
        self._unended = b""
        self._gets_bare_objects = False

    @classmethod
    def client(cls, url: str) -> "WebSocketStream":
        protocol = ClientProtocol(parse_uri(url), max_size=MAX_WEBSOCKET_FRAME)
        protocol.send_request(protocol.connect())
        return cls(protocol)

    @classmethod
    def server(cls) -> "WebSocketStream":
        return cls(ServerProtocol(max_size=MAX_WEBSOCKET_FRAME))

    @property
    def is_open(self) -> bool:
        return self._protocol.state is State.OPEN

    @property
    def has_ended(self) -> bool:
        return self._protocol.state in (State.CLOSING, State.CLOSED)

    def unwrap(self, data: bytes) -> bytes:
        protocol = self._protocol
        protocol.receive_data(data)
        payloads = []
        for event in protocol.events_received():
            if isinstance(event, Request) and isinstance(protocol, ServerProtocol):
                protocol.send_response(protocol.accept(event))
            elif isinstance(event, Frame) and event.opcode in DATA_OPCODES:
                payloads.append(self._ended(bytes(event.data)))
        if failure := protocol.handshake_exc or (not payloads and protocol.parser_exc):
            raise ProtocolError(f"this is not DTC over WebSocket: {failure}")
        return b"".join(payloads)

    def _ended(self, payload: bytes) -> bytes:
        """The messages that are now whole, each with its NUL."""
        ended, nul, rest = (self._unended + payload).rpartition(b"\0")
        bare, rest = whole_objects(rest) if payload.rstrip().endswith(b"}") else ([], rest)
        if bare or nul:
            self._gets_bare_objects = not nul
        ended += nul + b"".join(each + b"\0" for each in bare)
        if len(rest) > MAX_JSON_FRAME or not rest.lstrip().startswith(b"{"):
            ended, rest = ended + rest, b""  # the decoder says what is wrong with it
        self._unended = rest
        return ended

    def wrap(self, data: bytes, *, text: bool) -> None:
        # A client that sends bare objects is likely to parse each frame as one.
        bare = self._gets_bare_objects and isinstance(self._protocol, ServerProtocol)
        for payload in filter(None, data.split(b"\0")) if bare else [data]:
            if self.is_open:
                (self._protocol.send_text if text else self._protocol.send_binary)(payload)

    def close(self) -> None:
        if self.is_open:
            self._protocol.send_close(1000)

    def outgoing(self) -> bytes:
        return b"".join(self._protocol.data_to_send())
