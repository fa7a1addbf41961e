"""Masks passwords and other secrets in whatever dtc prints or saves.

Some servers quote the password back: escaped, in capitals, cut short or in part.
"""

import contextlib
import json
import re
from bisect import bisect_left
from collections.abc import Iterable
from typing import AnyStr
from urllib import parse

import msgspec

from dtccli.protocol.fields import Message, Unknown

MASK = "********"
_SHORTEST_CUT_BYTES = 4  # fewer would often match by chance, and give little away
_SHORTEST_PART = 3
_SHORTEST_IN_OTHER_CASE = 6  # a shorter one in capitals would often be a symbol
_LONGEST_LOOSE_PART = 64
# A piece of a secret is masked anywhere if it is more than half of it, within these sizes.
_LEAST_PIECE = 5
_MOST_PIECE = 12
_LONGEST_SEARCHED = 256  # characters of a secret from which pieces are taken


class Secrets:
    """This holds the known secrets, in each way that a peer may write them, and masks them."""

    def __init__(self, *known: str) -> None:
        self._secrets: list[str] = []
        self._spellings: list[str] = []
        self._encoded: list[bytes] = []
        self._pieces: set[str] = set()
        self._encoded_pieces: set[bytes] = set()
        self._loose_pattern: re.Pattern[str] | None = None
        for secret in known:
            self.add(secret)

    def add(self, secret: str) -> None:
        """Learn a secret. An empty one is ignored."""
        if not secret or secret in self._secrets:
            return
        spellings = _spellings_of(secret)
        encoded = [data for spelling in spellings for data in _encodings_of(spelling)]
        # The longest come first, or a secret inside another would leave the rest of it showing.
        self._secrets = sorted([*self._secrets, secret], key=len, reverse=True)
        self._spellings = sorted(dict.fromkeys(self._spellings + spellings), key=len, reverse=True)
        self._encoded = sorted(dict.fromkeys(self._encoded + encoded), key=len, reverse=True)
        pieces = {piece for spelling in spellings for piece in _pieces_of(spelling)}
        self._pieces |= pieces
        self._encoded_pieces |= {data for piece in pieces for data in _encodings_of(piece)}
        self._loose_pattern = None

    def masked_text(self, text: str) -> str:
        """Mask each secret in the text, whole or most of it."""
        for spelling in self._spellings:
            text = text.replace(spelling, MASK)
        return _masked_pieces(text, self._pieces, MASK)

    def masked_bytes(self, data: bytes, *, cut: bool = False) -> bytes:
        """Mask each secret in the bytes, whole or most of it.

        With `cut`, the bytes may have been cut short, so a secret's start at their end is masked.
        """
        for encoded in self._encoded:
            data = data.replace(encoded, MASK.encode())
        if cut:
            begun = self._begun(data)
            if begun >= _SHORTEST_CUT_BYTES:
                data = data[:-begun] + MASK.encode()
        return _masked_pieces(data, self._encoded_pieces, MASK.encode())

    def masked_field(self, text: str) -> str:
        """Mask the secrets in a text that may have been cut short, as a field of a message may."""
        return self.masked_bytes(text.encode(errors="replace"), cut=True).decode(errors="replace")

    def masked_message(self, message: Message) -> Message:
        """Return the message with its password, and the secrets in its other texts, masked."""
        if isinstance(message, Unknown):
            return Unknown(message.type, self.masked_bytes(message.raw))
        texts = {}
        for name in message.__struct_fields__:
            value = getattr(message, name)
            if isinstance(value, str) and value:
                texts[name] = MASK if name == "Password" else self.masked_field(value)
        return msgspec.structs.replace(message, **texts) if texts else message

    def masked_quotations(self, sentence: str) -> str:
        """Mask the secrets in a sentence that quotes a peer, from the first quotation mark on.

        A quoted text of fixed length may end partway through a secret, and that part is masked too.
        """
        own_words, quote, quotations = sentence.partition('"')
        quotations = self.masked_text(quotations)
        for secret in self._secrets:
            for size in _part_sizes(len(secret)):
                quotations = quotations.replace(secret[:size] + quote, MASK + quote)
        return own_words + quote + quotations

    def masked_loosely(self, text: str) -> str:
        """Mask the secrets in upper or lower case, and any part of one at either end of the text.

        This masks too much rather than too little, for a file that goes to strangers.
        """
        if not self._secrets:
            return text
        if self._loose_pattern is None:
            self._loose_pattern = _loose_pattern_for(self._secrets)
        return self._loose_pattern.sub(MASK, text)

    def undecided(self, data: bytes) -> int:
        """Count the last bytes that could be part of a secret, which only later bytes can tell."""

        def is_in_no_secret(size: int) -> bool:
            return not any(data[-size:] in encoded for encoded in self._encoded)

        return bisect_left(range(1, len(data) + 1), True, key=is_in_no_secret)

    def _begun(self, data: bytes) -> int:
        """Count how many of the last bytes could be the start of a secret."""
        longest = 0
        for encoded in self._encoded:
            if data[-1:] not in encoded:
                continue
            for size in range(1, min(len(encoded), len(data) + 1)):
                if data.endswith(encoded[:size]):
                    longest = max(longest, size)
        return longest


def _spellings_of(secret: str) -> list[str]:
    """List the secret as it is, as Python, JSON and URLs escape it, and as it may be altered."""
    in_python = repr(secret)[1:-1]
    in_json = [json.dumps(secret)[1:-1], json.dumps(secret, ensure_ascii=False)[1:-1]]
    with_escaped_slashes = [spelling.replace("/", "\\/") for spelling in in_json]
    # UTF-8 is taken for Windows-1252 when a field ends inside a character.
    misread = secret.encode(errors="replace").decode("cp1252", "replace")
    in_url = parse.quote(secret, safe="", errors="replace")
    spellings = [secret, in_python, *in_json, *with_escaped_slashes, misread]
    spellings += [in_url, in_url.replace("%20", "+")]
    if len(secret) >= _SHORTEST_IN_OTHER_CASE:
        spellings += [secret.upper(), secret.lower()]
    return spellings


def _encodings_of(text: str) -> list[bytes]:
    found = []
    for codec in ("utf-8", "cp1252"):
        with contextlib.suppress(UnicodeError):
            found.append(text.encode(codec))
    return found


def _pieces_of(secret: str) -> list[str]:
    """List the shortest runs of a secret's characters that give too much of it away."""
    size = min(max(len(secret) // 2 + 1, _LEAST_PIECE), _MOST_PIECE)
    searched = secret[:_LONGEST_SEARCHED]
    return [searched[at : at + size] for at in range(len(searched) - size + 1)]


def _masked_pieces(text: AnyStr, pieces: Iterable[AnyStr], mask: AnyStr) -> AnyStr:
    """Put one mask in the place of each stretch of the text that the pieces cover."""
    spans: list[tuple[int, int]] = []
    for piece in pieces:
        at = text.find(piece)
        while at >= 0:
            spans.append((at, at + len(piece)))
            at = text.find(piece, at + 1)
    kept: list[AnyStr] = []
    masked_to = 0
    for start, end in sorted(spans):
        if start >= masked_to:
            kept.append(text[masked_to:start])
        masked_to = max(masked_to, end)
    kept.append(text[masked_to:])
    return mask.join(kept)


def _part_sizes(length: int) -> range:
    """Return the sizes at which a secret of this length is masked when cut, the longest first."""
    return range(length - 1, _SHORTEST_PART - 1, -1)


def _loose_pattern_for(secrets: list[str]) -> re.Pattern[str]:
    patterns = [re.escape(secret) for secret in secrets]
    for secret in secrets:
        # A text that was cut may end with the start of a secret, or start with the end of one.
        for size in _part_sizes(min(len(secret), _LONGEST_LOOSE_PART)):
            patterns.append(re.escape(secret[:size]) + '(?="|$)')
            patterns.append("^" + re.escape(secret[-size:]))
    return re.compile("|".join(patterns), re.IGNORECASE)
