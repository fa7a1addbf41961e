"""Reads one direction of a WebSocket that runs between a client and a server."""

import re

from websockets.client import ClientProtocol
from websockets.extensions.permessage_deflate import PerMessageDeflate
from websockets.protocol import State
from websockets.server import ServerProtocol
from websockets.uri import parse_uri

from dtccli.errors import ProtocolError
from dtccli.protocol.websocket import MAX_WEBSOCKET_FRAME, WebSocketStream

_MAX_HANDSHAKE = 64 * 1024
_LARGEST_WINDOW_BITS = 15


class WebSocketDecoder:
    """This takes the handshake and the WebSocket frames off what one side sends."""

    def __init__(self, *, is_client: bool) -> None:
        # It stands where the receiver does, already open, and what it would answer is dropped.
        protocol = (
            ServerProtocol(state=State.OPEN, max_size=MAX_WEBSOCKET_FRAME)
            if is_client
            else ClientProtocol(
                parse_uri("ws://proxy/"), state=State.OPEN, max_size=MAX_WEBSOCKET_FRAME
            )
        )
        # With the largest window this reads whatever the two agreed, plain frames too.
        protocol.extensions = [
            PerMessageDeflate(False, False, _LARGEST_WINDOW_BITS, _LARGEST_WINDOW_BITS)
        ]
        self._stream = WebSocketStream(protocol)
        self._is_client = is_client
        self._handshake: bytes | None = b""

    def unwrap(self, data: bytes) -> tuple[str, bytes]:
        """Return the handshake's outcome if it has just ended, and the bytes inside the frames."""
        greeting = ""
        if self._handshake is not None:
            self._handshake, ended, data = (self._handshake + data).partition(b"\r\n\r\n")
            if not ended and len(self._handshake) > _MAX_HANDSHAKE:
                raise ProtocolError("the WebSocket handshake does not end")
            if not ended:
                return "", b""
            greeting = self._greeting(self._handshake)
            self._handshake = None
        payload = self._stream.unwrap(data) if data else b""
        self._stream.outgoing()  # this drops the replies, such as pongs
        return greeting, payload

    def _greeting(self, handshake: bytes) -> str:
        """Sum up a handshake, without its address and headers, which may hold credentials."""
        if self._is_client:
            return "requested"
        found = re.match(rb"HTTP/\S+ (\d{3})", handshake)
        status = found[1].decode() if found else "missing"
        if status != "101":
            raise ProtocolError(f"the WebSocket is refused, with HTTP status {status}")
        return "accepted"
