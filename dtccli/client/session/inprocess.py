"""Connects to a replay's simulator in this process, with no socket and no thread."""

from dtccli.client.session.connection import Connection
from dtccli.client.session.link import Link
from dtccli.client.session.transport import LineTransport
from dtccli.client.session.waiting import scheduler


class InProcessConnection(Connection):
    """Takes the simulator's messages as they are, undecoded. Its link needs no heartbeats."""

    def _start(self, link: Link | None) -> None:
        assert link and isinstance(link.transport, LineTransport)
        arrived = link.transport.line.messages

        def hand_over() -> bool:
            taken = arrived.copy()
            arrived.clear()
            if not self.is_up:
                return False
            self._hand_to_listeners(list(link.screened(taken)))
            return True

        scheduler().start_worker("dtc", arrived.__len__, hand_over)
