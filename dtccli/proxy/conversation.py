"""Decodes both directions of one connection, and leaves no password in the result. No I/O."""

import contextlib
import json
import re
from collections.abc import Iterator

from dtccli.errors import DtcError
from dtccli.protocol import messages as m
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import Message, Unknown
from dtccli.protocol.inspection import describe
from dtccli.protocol.masking import Secrets
from dtccli.protocol.text import decode_text
from dtccli.proxy.events import CLIENT, SERVER, Decoded, ProxyEvent, ProxyNote, Undecoded
from dtccli.proxy.reading import StreamDecoder

# This reads up to the quote before the next key, since an unescaped quote may be in the password.
_NAMED_PASSWORD = re.compile(rb'(?is)"password"\s*:\s*"(.*?)"\s*(?:,\s*["}]|\}[\s\0]*\Z)')
# This matches a binary header of Type 1, the word "password", or a JSON Type of 1.
_MAYBE_LOGON = re.compile(rb'(?is)\A..\x01\0|password|"type"\s*:\s*"?1\b')
_WORD = re.compile(rb"[^\0-\x1f]{4,}")
_JSON_STRING = re.compile(rb"""["']([^"']+)(?:["']\s*[],}]|["']?\Z)""")
_MOST_GUESSES = 32
_LOGON_ROOM = 4096


class Conversation:
    """A conversation learns the password from what the client sends, and masks it on both sides."""

    def __init__(self, assumed: Encoding, secrets: Secrets) -> None:
        self._decoders = {
            side: StreamDecoder(assumed, is_client=side == CLIENT) for side in (CLIENT, SERVER)
        }
        self._secrets = secrets
        self._has_logon = False
        self._is_encoding_settled = False
        self._held = {CLIENT: b"", SERVER: b""}
        """The bytes that wait for the next read, since they could begin a password."""
        self._stray = b""
        """What the client sent in place of a logon, once its framing was lost."""

    def read(self, side: str, data: bytes) -> Iterator[ProxyEvent]:
        """Yield the events that these bytes complete. No bytes means that this side has ended."""
        decoder = self._decoders[side]
        events = decoder.read(data) if data else decoder.finish()
        for event in events:
            if not self._has_logon:
                self._learn_from_unfinished_logon(side, event)
            if isinstance(event, Decoded):
                yield from self._message(side, event.message, event.encoding)
            elif isinstance(event, Undecoded):
                yield from self._undecoded(side, event, goes_on=decoder.is_lost and bool(data))
            else:
                yield event

    def _learn_from_unfinished_logon(self, side: str, event: ProxyEvent) -> None:
        """Learn the password from a logon that is not whole yet, since the server may quote it."""
        if side == CLIENT and isinstance(event, Undecoded) and self._decoders[CLIENT].is_lost:
            self._stray = (self._stray + (event.data or b""))[:_LOGON_ROOM]
        is_routine = isinstance(event, Decoded) and isinstance(
            event.message, m.Heartbeat | m.EncodingResponse
        )
        if side == SERVER and not is_routine:
            self._learn_passwords(self._stray + self._decoders[CLIENT].peek()[:_LOGON_ROOM])

    def _message(self, side: str, message: Message, encoding: Encoding) -> Iterator[ProxyEvent]:
        if isinstance(message, m.LogonRequest):
            self._secrets.add(message.Password)
            self._has_logon = True
            if not self._is_encoding_settled:
                self._decoders[SERVER].expect(encoding)
        if isinstance(message, Unknown) and not self._may_show(side, message.raw):
            yield Undecoded(f"there is no Type {message.type}", len(message.raw), None)
            return
        masked = self._secrets.masked_message(message)
        try:
            describe(masked, encoding)
        except DtcError:
            yield ProxyNote("skipped", f"a {type(message).__name__} whose text holds a NUL")
        else:
            yield Decoded(masked, encoding)
        self._follow_encoding(message)

    def _follow_encoding(self, message: Message) -> None:
        if isinstance(message, m.LogonResponse | m.EncodingResponse):
            self._is_encoding_settled = True
        if isinstance(message, m.EncodingResponse) and message.Encoding in list(Encoding):
            for decoder in self._decoders.values():
                decoder.expect(Encoding(message.Encoding))

    def _undecoded(self, side: str, event: Undecoded, *, goes_on: bool) -> Iterator[Undecoded]:
        """Mask undecoded bytes. `goes_on` says that the next read will continue them."""
        reason = self._secrets.masked_field(event.reason)
        held = self._held[side]
        self._held[side] = b""
        if event.data is None or not self._may_show(side, event.data):
            yield Undecoded(reason, event.size + len(held), None)
            return
        data = held + event.data
        if goes_on:
            # A password may be split between two reads, so what may be part of one has to wait.
            end = len(data) - self._secrets.undecided(data)
            self._held[side] = data[end:]
            data = data[:end]
        if data:
            yield Undecoded(reason, len(data), self._secrets.masked_bytes(data, cut=not goes_on))

    def _may_show(self, side: str, data: bytes) -> bool:
        """Tell whether these bytes are safe to show once the known passwords are masked."""
        return side == SERVER or self._learn_passwords(data)

    def _learn_passwords(self, data: bytes) -> bool:
        """Learn the passwords in a client's bytes. Return True if surely none was missed."""
        named = _NAMED_PASSWORD.findall(data)
        for password in map(decode_text, named):
            self._secrets.add(password)
            with contextlib.suppress(ValueError):
                self._secrets.add(json.loads(f'"{password}"'))
        if named and len(named) == data.lower().count(b"password"):
            return True
        if not _MAYBE_LOGON.search(data):
            return self._has_logon
        # The server may quote it, so each word of a broken logon counts as the password.
        words = _JSON_STRING.findall(data) if data.lstrip()[:1] == b"{" else _WORD.findall(data)
        for word in words[:_MOST_GUESSES]:
            self._secrets.add(decode_text(word))
        return False
