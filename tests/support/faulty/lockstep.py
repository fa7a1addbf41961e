"""Makes the waits of `dtc conform` independent of the machine's speed.

No read returns until the faulty server has handled all that dtc sent, and dtc has all that the
server wrote. So however short a wait is, it runs out only if the server really has nothing to say.
"""

import time

from dtccli.client.session.transport import open_transport
from dtccli.errors import LinkError
from tests.support.faulty.server import RUNNING


class _LockstepTransport:
    def __init__(self, transport, simulator):
        self._transport = transport
        self._simulator = simulator
        self._own_port = transport._socket.getsockname()[1]
        self._sent = 0
        self._received = 0

    def __getattr__(self, name):
        return getattr(self._transport, name)

    def send(self, data):
        self._transport.send(data)
        self._sent += len(data)

    def receive(self, wait):
        data = self._take(wait)
        written, has_closed = self._servers_turn()
        try:
            while self._received < written or (has_closed and not data):
                data += self._take(1)
        except LinkError:
            if not data:
                raise
        return data

    def _take(self, wait):
        data = self._transport.receive(wait) or b""
        self._received += len(data)
        return data

    def _servers_turn(self):
        """Wait until the server is idle. Return the bytes it has written, and whether it closed."""

        def turn():
            session = self._simulator.services.by_client_port.get(self._own_port)
            return session and session.finish_turn(self._sent)

        while not (state := self._simulator.call(turn)):
            time.sleep(0.002)
        return state


def open_in_lockstep(settings, host, port, timer):
    transport = open_transport(settings, host, port, timer)
    return _LockstepTransport(transport, RUNNING[port]) if port in RUNNING else transport
