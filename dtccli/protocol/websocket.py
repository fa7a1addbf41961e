"""DTC over WebSocket, for either end. The payloads of the frames form one byte stream."""

from websockets.client import ClientProtocol
from websockets.frames import DATA_OPCODES, Frame
from websockets.http11 import Request
from websockets.protocol import State
from websockets.server import ServerProtocol
from websockets.uri import parse_uri

from dtccli.errors import ProtocolError

MAX_WEBSOCKET_FRAME = 16 << 20


class WebSocketStream:
    """Wraps and unwraps bytes. After each call, send what `outgoing` returns."""

    def __init__(self, protocol: ClientProtocol | ServerProtocol) -> None:
        self._protocol = protocol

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
                payloads.append(event.data)
        if failure := protocol.handshake_exc or (not payloads and protocol.parser_exc):
            raise ProtocolError(f"this is not DTC over WebSocket: {failure}")
        return b"".join(payloads)

    def wrap(self, data: bytes, *, text: bool) -> None:
        if self.is_open:
            (self._protocol.send_text if text else self._protocol.send_binary)(data)

    def close(self) -> None:
        if self.is_open:
            self._protocol.send_close(1000)

    def outgoing(self) -> bytes:
        return b"".join(self._protocol.data_to_send())
