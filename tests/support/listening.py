"""A loopback port of the test's own."""

import contextlib
import socket
import threading


class Listening:
    """Hands each connection to `on_connection`, on the accepting thread."""

    def __init__(self):
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop_listening()

    def on_connection(self, sock):
        raise NotImplementedError

    def stop_listening(self):
        shut(self._listener)
        self._listener.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                self.on_connection(self._listener.accept()[0])


def shut(sock):
    with contextlib.suppress(OSError):
        sock.shutdown(socket.SHUT_RDWR)
