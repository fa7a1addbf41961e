"""A client that speaks in bare messages, to see exactly what a server sends."""

import socket

from dtccli.protocol import messages as m
from dtccli.protocol.codec import Decoder, encode
from dtccli.protocol.enums import Encoding


class WireClient:
    def __init__(self, sim, encoding, name="wire"):
        self.sim, self.raw = sim, b""
        self._socket = socket.create_connection(("127.0.0.1", sim.port), timeout=10)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._decoder = Decoder(Encoding.BINARY)
        self.send(m.EncodingRequest(8, Encoding.named(encoding).value, "DTC"))
        self.read()
        self._decoder.switch_to(Encoding.named(encoding))
        self.send(m.LogonRequest(ClientName=name, HeartbeatIntervalInSeconds=600))
        self.logon = self.read()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._socket.close()

    def send(self, *messages):
        self._socket.sendall(b"".join(encode(each, self._decoder.encoding) for each in messages))

    def read(self):
        while (message := self._decoder.next()) is None:
            data = self._socket.recv(65536)
            assert data, "the server hung up"
            self.raw += data
            self._decoder.feed(data)
        return message

    def ask(self, *requests):
        """All that comes back before the answer to a further request, which marks the end."""
        self.send(*requests, m.JournalEntriesRequest())
        found = []
        while not isinstance(message := self.read(), m.JournalEntriesReject):
            found.append(message)
        return found
