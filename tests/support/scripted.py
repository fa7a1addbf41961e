"""A DTC server that says what a test tells it to. It shares no code with dtccli."""

import contextlib
import json
import socket
import struct
import threading

from tests.support.listening import Listening

LOGON = {
    "Type": 2,
    "Result": 1,
    "ServerName": "scripted",
    "TradingIsSupported": 1,
    "OCOOrdersSupported": 1,
    "BracketOrdersSupported": 1,
    "SecurityDefinitionsSupported": 1,
    "HistoricalPriceDataSupported": 1,
}
ES = {
    "Type": 507,
    "Symbol": "ESZ4",
    "SecurityType": 1,
    "MinPriceIncrement": 0.25,
    "PriceDisplayFormat": 2,
    "CurrencyValuePerIncrement": 12.5,
    "DisplayPriceMultiplier": 0.009999999776482582,
    "Currency": "USD",
    "IsFinalMessage": 1,
}
SNAPSHOT = {
    "Type": 104,
    "BidPrice": 400000,
    "BidQuantity": 5,
    "AskPrice": 400025,
    "AskQuantity": 7,
    "LastTradePrice": 400025,
    "LastTradeVolume": 1,
    "SessionVolume": 100,
}


class Client:
    """One accepted connection."""

    def __init__(self, sock, number):
        self.socket = sock
        self.number = number
        self.binary = True
        self.has_logon = False
        self._buffer = b""
        self._held = None

    def send(self, *messages):
        frames = [m if isinstance(m, bytes) else json.dumps(m).encode() + b"\0" for m in messages]
        if self._held is None:
            self.socket.sendall(b"".join(frames))
        else:
            self._held += frames

    @contextlib.contextmanager
    def at_once(self):
        """Send all of the block's messages in one write, so that no pause can come between them."""
        self._held = []
        try:
            yield
        finally:
            held, self._held = self._held, None
            self.send(*held)

    def hang_up(self):
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)

    def read(self):
        while True:
            if self.binary and self._buffer[:2] == b'{"':
                self.binary = False
            size = (
                int.from_bytes(self._buffer[:2], "little")
                if self.binary
                else self._buffer.find(0) + 1
            )
            if 2 < size <= len(self._buffer):
                frame, self._buffer = self._buffer[:size], self._buffer[size:]
                return _unpack(frame) if self.binary else json.loads(frame[:-1])
            if not (data := self.socket.recv(65536)):
                return None
            self._buffer += data


def _unpack(frame):
    number = struct.unpack_from("<H", frame, 2)[0]
    message = {"Type": number, "raw": frame}
    if number == 800:
        names = (
            "RequestID",
            "RecordInterval",
            "StartDateTime",
            "EndDateTime",
            "MaxDaysToReturn",
            "UseZLibCompression",
        )
        message |= dict(zip(names, struct.unpack_from("<i80xi4xqqIB", frame, 4), strict=True))
    return message


class ScriptedServer(Listening):
    """Agrees to JSON and accepts the logon. `on[type]` handles the rest; the default is silence."""

    def __init__(self):
        self.received = []
        self.clients = []
        self.logon = dict(LOGON)
        self.on = {6: self._choose_json, 1: lambda client, _: client.send(self.logon)}
        super().__init__()

    def __exit__(self, *_):
        self.stop_listening()
        for client in self.clients:
            client.hang_up()

    def speak_binary(self):
        logon = bytearray(256)
        struct.pack_into("<HHii", logon, 0, 256, 2, 8, 1)
        logon[245] = logon[247] = logon[252] = 1  # history, depth and market data
        self.on[6] = lambda client, _: client.send(struct.pack("<HHii4s", 16, 7, 8, 0, b"DTC"))
        self.on[1] = lambda client, _: client.send(bytes(logon))

    def answer(self, number, *replies):
        """Reply to each request of this type, under the request's own ids."""

        def handle(client, request):
            ids = {key: request[key] for key in ("RequestID", "SymbolID") if key in request}
            if request.get("RequestAction") != 2:
                client.send(
                    *(reply | ids if isinstance(reply, dict) else reply for reply in replies)
                )

        self.on[number] = handle

    def got(self, *numbers):
        return [message for message in self.received if message["Type"] in numbers]

    def _choose_json(self, client, _):
        client.send(bytes.fromhex("10000700080000000200000044544300"))
        client.binary = False

    def on_connection(self, sock):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.clients.append(client := Client(sock, len(self.clients)))
        threading.Thread(target=self._serve, args=[client], daemon=True).start()

    def _serve(self, client):
        with client.socket, contextlib.suppress(OSError):
            while (message := client.read()) is not None:
                self.received.append(message)
                if handle := self.on.get(message["Type"]):
                    handle(client, message)
                client.has_logon |= message["Type"] == 1
