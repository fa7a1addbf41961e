"""Connects in relay mode, in which the server pushes market data and takes no requests."""

from dataclasses import replace

import msgspec

from dtccli.client.session.connection import Connection
from dtccli.client.session.link import Notify
from dtccli.client.session.logon import Logon
from dtccli.config.settings import Settings
from dtccli.errors import Unsupported
from dtccli.protocol.fields import Message
from dtccli.protocol.relay import RELAY_FLAG

NO_REQUESTS = "a relay connection carries no requests and no orders"
# The logon's flags are about requests. What a relay carries shows only as it comes.
_CAPABILITIES = {
    "market_data": True,
    "market_depth": True,
    "security_definitions": False,
    "trading": False,
}


class RelayConnection(Connection):
    """Logs on with the relay flag, and refuses to send anything."""

    def __init__(self, settings: Settings, notify: Notify) -> None:
        super().__init__(replace(settings, logon_flags=settings.logon_flags | RELAY_FLAG), notify)

    @property
    def logon(self) -> Logon:
        said = super().logon
        return msgspec.structs.replace(said, capabilities=said.capabilities | _CAPABILITIES)

    def send(self, *messages: Message) -> None:
        raise Unsupported(NO_REQUESTS)
