"""Sends and receives messages over one transport, in the encoding that was agreed."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Sequence
from functools import cache

from dtccli.client.session.transport import LineTransport, Transport
from dtccli.client.session.waiting import Deadline
from dtccli.config.settings import Settings
from dtccli.errors import LoggedOff, NoAnswer, ProtocolError
from dtccli.protocol import messages as m
from dtccli.protocol.codec import Decoder, encode
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import Field, Message, fields_of
from dtccli.protocol.inspection import trace_line
from dtccli.protocol.masking import Secrets

Notify = Callable[[str], None]
"""Shows the user a notice."""

_SESSION_TYPES = frozenset((m.UserMessage, m.GeneralLogMessage, m.AlertMessage, m.Logoff))
_FREE_TEXT = ("ResultText", "RejectText", "InfoText", "Reason", "UserMessage", "MessageText")


@cache
def _needs_screening(kind: type[Message]) -> bool:
    """Say whether this kind of message has free text, which `Link.screen` must see."""
    return not set(kind.__struct_fields__).isdisjoint(_FREE_TEXT)


@cache
def _free_text_fields(kind: type[Message]) -> list[Field]:
    return [field for field in fields_of(kind) if field.name in _FREE_TEXT]


def _mark_cut_text(message: Message) -> None:
    """Mark the text that fills its whole field in fixed binary.

    A broker's figures come last, which is just where the field runs out of room.
    """
    for field in _free_text_fields(type(message)):
        text = getattr(message, field.name)
        if len(text.encode()) >= field.length - 1:
            setattr(message, field.name, f"{text}... [cut short; --encoding vls shows it whole]")


class Link:
    """Carries the messages of one logon. A reconnect makes a new link."""

    def __init__(
        self,
        transport: Transport | LineTransport,
        encoding: Encoding,
        settings: Settings,
        notify: Notify,
    ) -> None:
        self.transport = transport
        self.decoder = Decoder(encoding)
        self.address = transport.address
        self.on_send: Callable[[Sequence[Message]], None] | None = None
        self._notify = notify
        self._password = settings.password
        self.secrets = Secrets(settings.password)
        self._tracing = settings.trace

    @property
    def encoding(self) -> Encoding:
        return self.decoder.encoding

    def encode(self, *outgoing: Message) -> bytes:
        return b"".join(encode(message, self.encoding, array=False) for message in outgoing)

    def send(self, *outgoing: Message) -> None:
        """Send the messages in one write, so that no heartbeat splits a bracket."""
        data = self.encode(*outgoing)
        for message in outgoing:
            self.trace("->", message)
        if self.on_send:
            self.on_send(outgoing)
        self.transport.send(data)

    def read_into(
        self, batch: list[Message], most: int = sys.maxsize, bursts: tuple[type[Message], ...] = ()
    ) -> None:
        """Append the messages received, less those that `screen` deals with.

        If the session ends, by a logoff or a bad frame, what came before is still appended.
        With `bursts`, all are read, and many of those kinds together come as one `Burst`.
        """
        arrived: list[Message] = []
        try:
            if bursts and not self._tracing:
                self.decoder.read_bursts_into(arrived, bursts)
            else:
                self.decoder.read_into(arrived, most)
        except ProtocolError as error:
            raise ProtocolError(f"{self.address}: {self.secrets.masked_text(str(error))}") from None
        finally:
            batch.extend(self.screened(arrived))

    def screened(self, arrived: list[Message]) -> Iterable[Message]:
        """Return the messages, less those that `screen` deals with as they are iterated."""
        if self._tracing or any(map(_needs_screening, set(map(type, arrived)))):
            return filter(self.screen, arrived)
        return arrived

    def receive(self, deadline: Deadline, awaited: str) -> Message:
        """Wait for the next message. Use this only while no thread is reading."""
        found: list[Message] = []
        while True:
            pending = self.decoder.pending
            self.read_into(found, 1)
            if found:
                return found[0]
            if self.decoder.pending < pending:
                continue  # `screen` used a message up, and another may be waiting
            if deadline.passed:
                raise NoAnswer(f"{self.address} sent no {awaited} within {deadline.seconds:g} s")
            self.decoder.feed(self.transport.receive(deadline.slice) or b"")

    def screen(self, message: Message) -> bool:
        """Trace a message and pass on what is meant for the user. False if that used it up."""
        if self._password:
            for name in _FREE_TEXT:
                if text := getattr(message, name, None):
                    setattr(message, name, self.secrets.masked_field(text))
        self.trace("<-", message)
        if self.encoding == Encoding.BINARY and _needs_screening(type(message)):
            _mark_cut_text(message)
        if type(message) not in _SESSION_TYPES:
            return True
        self._tell_user(message)
        return False

    def _tell_user(self, message: Message) -> None:
        if isinstance(message, m.Logoff):
            reason = f": {message.Reason}" if message.Reason else ""
            raise LoggedOff(
                f"{self.address} logged us off{reason}", may_reconnect=not message.DoNotReconnect
            )
        if isinstance(message, m.UserMessage):
            self._notify(f"server message: {message.UserMessage}")
        elif isinstance(message, m.GeneralLogMessage):
            self._notify(f"server log: {message.MessageText}")
        elif isinstance(message, m.AlertMessage):
            account = f" for {message.TradeAccount}" if message.TradeAccount else ""
            self._notify(f"server alert{account}: {message.MessageText}")

    def trace(self, arrow: str, message: Message) -> None:
        if self._tracing:
            line = trace_line(arrow, self.secrets.masked_message(message), self.encoding)
            with contextlib.suppress(OSError):  # a closed trace must not stop an order halfway
                sys.stderr.write(line + "\n")
