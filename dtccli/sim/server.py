"""Listens for the simulator's clients, with an event loop on a thread of its own."""

import asyncio
import socket
import ssl
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Self, TypeVar

from dtccli.config.settings import format_address
from dtccli.errors import DtcError, InvalidInput
from dtccli.sim.session import Options, SimServices

STEP = 0.05
"""The seconds between two steps of the market."""
_STEP_WHEN_BEHIND = 0.002
"""A replay that plays as fast as it can still pauses this long, so that requests are served."""
Result = TypeVar("Result")


class Simulator:
    """A simulator is a DTC server that listens from the moment it is made.

    Port 0 picks a free port. If there is a second port, both serve everything.
    """

    def __init__(
        self,
        options: Options | None = None,
        host: str = "127.0.0.1",
        port: int = 0,
        tls: ssl.SSLContext | None = None,
        second_port: int | None = None,
    ) -> None:
        self.services = _services(options or Options())
        self._sockets = [_listen(host, each) for each in (port, second_port) if each is not None]
        self.host = host
        self.ports: list[int] = [each.getsockname()[1] for each in self._sockets]
        self.port = self.ports[0]
        self.failure: BaseException | None = None
        self._tls = tls
        self._loop: Future[asyncio.AbstractEventLoop] = Future()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="dtc-sim", daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def address(self) -> str:
        return format_address(self.host, self.port)

    def wait(self) -> None:
        """Block until it is stopped, or raise what broke it."""
        while self._thread.is_alive():
            self._thread.join(0.2)
        if self.failure:
            raise self.failure

    def call(self, action: Callable[[], Result]) -> Result:
        """Run an action on the simulator's thread, the only one that may touch the services."""

        async def act() -> Result:
            return action()

        return asyncio.run_coroutine_threadsafe(act(), self._loop.result()).result(10)

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join(5)

    def _run(self) -> None:
        try:
            asyncio.run(self._serve())
        except Exception as error:
            self.failure = error

    async def _serve(self) -> None:
        services = self.services
        loop = asyncio.get_running_loop()
        self._loop.set_result(loop)
        servers = [
            await loop.create_server(services.open_session, sock=each, ssl=self._tls)
            for each in self._sockets
        ]
        try:
            while not self._stopping.is_set():
                await asyncio.sleep(_STEP_WHEN_BEHIND if services.source.is_behind else STEP)
                services.step()
        finally:
            for server in servers:
                server.close()
            await self._end_sessions()

    async def _end_sessions(self) -> None:
        """Log the clients off, and drop any that remain. Each sleep lets the sockets close."""
        for session in list(self.services.sessions):
            session.log_off("The simulator is shutting down")
        await asyncio.sleep(0)
        for session in list(self.services.sessions):
            session.abort()
        await asyncio.sleep(0)


def _services(options: Options) -> SimServices:
    if not options.quirks:
        return SimServices(options)
    from dtccli.sim.quirks.layer import QuirkyServices

    return QuirkyServices(options)


def tls_context(certificate: Path, key: Path | None) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(certificate, key)
    except OSError as error:
        raise InvalidInput(
            f"cannot load the certificate {certificate} and its key: {error}"
        ) from None
    return context


def _listen(host: str, port: int) -> socket.socket:
    # Naming the protocol makes asyncio switch off Nagle's delay on each connection.
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    try:
        if sys.platform != "win32":  # there, this would let two servers share the port
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((host, port))
        listener.listen(128)
    except OSError as error:
        listener.close()
        address = format_address(host, port)
        raise DtcError(f"cannot listen on {address}: {error.strerror}. Try --port 0.") from None
    return listener
