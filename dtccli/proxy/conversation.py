"""Both directions of one connection, decoded, with no password left in. No I/O."""

import contextlib
import json
import re
from collections.abc import Iterator

from dtccli.errors import DtcError
from dtccli.protocol import messages as m
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import Message, Unknown
from dtccli.protocol.inspection import Secrets, describe
from dtccli.protocol.text import decode_text
from dtccli.proxy.entries import CLIENT, SERVER, Decoded, Entry, Note, Undecoded
from dtccli.proxy.reading import Reader

# To the quotation mark before the next key, since an unescaped one may be why it did not parse.
_NAMED_PASSWORD = re.compile(rb'(?is)"password"\s*:\s*"(.*?)"\s*(?:,\s*["}]|\}[\s\0]*\Z)')
_MAYBE_LOGON = re.compile(rb'(?is)\A..\x01\0|password|"type"\s*:\s*"?1\b')
_WORD = re.compile(rb"[^\0-\x1f]{4,}")
_JSON_STRING = re.compile(rb"""["']([^"']+)(?:["']\s*[],}]|["']?\Z)""")
_MOST_GUESSES, _LOGON_ROOM = 32, 4096


class Conversation:
    def __init__(self, assumed: Encoding, secrets: Secrets) -> None:
        self._readers = {
            side: Reader(assumed, is_client=side == CLIENT) for side in (CLIENT, SERVER)
        }
        self._secrets = secrets
        self._has_logon = self._is_settled = False
        self._held = {CLIENT: b"", SERVER: b""}
        self._stray = b""
        """What the client sent in place of a logon, once its framing was lost."""

    def read(self, side: str, data: bytes) -> Iterator[Entry]:
        """No data means that this side has ended."""
        reader = self._readers[side]
        for entry in reader.read(data) if data else reader.finish():
            if not self._has_logon:
                self._mind_unfinished_logon(side, entry)
            if isinstance(entry, Decoded):
                yield from self._message(side, *entry)
            elif isinstance(entry, Undecoded):
                yield from self._undecoded(side, entry, goes_on=reader.is_lost and bool(data))
            else:
                yield entry

    def _mind_unfinished_logon(self, side: str, entry: Entry) -> None:
        """The server may quote a logon whose end we are still waiting for."""
        if side == CLIENT and isinstance(entry, Undecoded) and self._readers[CLIENT].is_lost:
            self._stray = (self._stray + (entry.data or b""))[:_LOGON_ROOM]
        is_routine = isinstance(entry, Decoded) and isinstance(
            entry.message, m.Heartbeat | m.EncodingResponse
        )
        if side == SERVER and not is_routine:
            self._may_show(CLIENT, self._stray + self._readers[CLIENT].peek()[:_LOGON_ROOM])

    def _message(self, side: str, message: Message, encoding: Encoding) -> Iterator[Entry]:
        if isinstance(message, m.LogonRequest):
            self._secrets.add(message.Password)
            self._has_logon = True
            if not self._is_settled:
                self._readers[SERVER].expect(encoding)
        if isinstance(message, Unknown) and not self._may_show(side, message.raw):
            yield Undecoded(f"there is no Type {message.type}", len(message.raw), None)
            return
        masked = self._secrets.masked(message)
        try:
            describe(masked, encoding)
        except DtcError:
            yield Note("skipped", f"a {type(message).__name__} whose text holds a NUL")
        else:
            yield Decoded(masked, encoding)
        self._is_settled |= isinstance(message, m.LogonResponse | m.EncodingResponse)
        if isinstance(message, m.EncodingResponse) and message.Encoding in list(Encoding):
            for reader in self._readers.values():
                reader.expect(Encoding(message.Encoding))

    def _undecoded(self, side: str, entry: Undecoded, *, goes_on: bool) -> Iterator[Undecoded]:
        reason = self._secrets.masked_text(entry.reason)
        if entry.data is None or not self._may_show(side, entry.data):
            held, self._held[side] = self._held[side], b""
            yield Undecoded(reason, entry.size + len(held), None)
            return
        data = self._held[side] + entry.data
        # A password may be split between two reads, so what could begin one waits for the next.
        begun = self._secrets.begun(self._secrets.masked_bytes(data)) * goes_on
        data, self._held[side] = data[: len(data) - begun], data[len(data) - begun :]
        if data:
            yield Undecoded(reason, len(data), self._secrets.masked_bytes(data, cut=not goes_on))

    def _may_show(self, side: str, data: bytes) -> bool:
        """Whether any password in these bytes is known. It learns what it can from them."""
        if side == SERVER:
            return True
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
