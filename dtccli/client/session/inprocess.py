"""Connects to a replay's simulator in this process, with no socket and no thread."""

from dtccli.client.session.connection import Connection
from dtccli.client.session.link import Link
from dtccli.client.session.transport import LineTransport
from dtccli.client.session.waiting import scheduler


class InProcessConnection(Connection):
    """Takes the simulator's messages as objects, which are never encoded. Needs no heartbeats."""

    def _start(self, link: Link | None) -> None:
        assert link and isinstance(link.transport, LineTransport)
        arrived = link.transport.line.messages

        def hand_over() -> bool:
            """Pass on what has arrived. Return False once the connection has closed."""
            taken = arrived.copy()
            arrived.clear()
            if not self.is_up:
                return False
            self._hand_to_listeners(list(link.screened(taken)))
            return True

        scheduler().start_worker("dtc", has_work=arrived.__len__, take_turn=hand_over)
