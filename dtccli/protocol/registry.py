"""Finds a message's class from its type number."""

from dtccli.protocol import messages
from dtccli.protocol.fields import Message, type_of

PROTOCOL_VERSION = 8

MESSAGE_TYPES: dict[int, type[Message]] = {
    type_of(kind): kind
    for kind in vars(messages).values()
    if isinstance(kind, type) and issubclass(kind, Message) and kind is not Message
}
