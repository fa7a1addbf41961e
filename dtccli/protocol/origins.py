"""Decides which web pages may reach a port that dtc listens on.

A browser lets any page connect to this machine, but names the page in the header `Origin`.
Other clients send none, or name this machine.
"""

import re
from collections.abc import Collection, Iterable

from dtccli.config.commandline import shell_word
from dtccli.config.settings import is_this_machine
from dtccli.errors import InvalidInput, ProtocolError

FORBIDDEN = b"HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"
# The methods that a page can send without the server's consent.
# The body of a POST could hold DTC messages.
_METHODS = (b"GET ", b"HEAD ", b"POST ", b"OPTIONS ")
_LONGEST_HEAD = 64 * 1024
_NO_SITE = "null"  # the origin of a local file, but also of any page in a sandbox
_ORIGIN = r"([a-z][a-z\d+.-]*)://(?:\[([\da-f:.]+)\]|([\w.-]+))(?::(\d{1,5}))?/?"
_DEFAULT_PORTS = {"http": "80", "https": "443"}


class OriginRefused(ProtocolError):
    """A web page that is not allowed has tried to connect."""


def is_http(opening: bytes) -> bool:
    """Tell whether a client's first bytes are a request that a browser could have sent."""
    return opening.startswith(_METHODS)


def parse_origin(text: str) -> str:
    """Return an origin that a user typed, as a browser writes it."""
    typed = text.strip().lower()
    if typed == _NO_SITE:
        return typed
    found = re.fullmatch(_ORIGIN, typed)
    if not found:
        raise InvalidInput(f"{text!r:.60} is not an origin. Write it as https://example.com")
    scheme, _, _, port = found.groups()
    origin = typed.removesuffix("/")
    return origin.removesuffix(f":{port}") if port == _DEFAULT_PORTS.get(scheme) else origin


def refusal_of(origins: Iterable[str], allowed: Collection[str]) -> OriginRefused | None:
    """Return the error for a request with these `Origin` headers, or None if it may pass."""
    for origin in origins:
        if origin.lower() not in allowed and not _is_local(origin):
            advice = f"To let it in, add --allow-origin {shell_word(origin)}"
            return OriginRefused(f"refused the web page at {origin}. {advice}")
    return None


def _is_local(origin: str) -> bool:
    found = re.fullmatch(_ORIGIN, origin.lower())
    if not found:
        return False
    _, ipv6_address, host, _ = found.groups()
    return is_this_machine(ipv6_address or host)


class OriginGate:
    """Holds back a client's HTTP request until its origin is known. Other bytes pass at once."""

    def __init__(self, allowed: Collection[str]) -> None:
        self._allowed = allowed
        self._held = b""
        self._is_open = False

    def admit(self, data: bytes) -> bytes:
        """Return the bytes that may now go on, or raise `OriginRefused`."""
        if self._is_open:
            return data
        self._held += data
        self._is_open = self._may_open()
        return self._held if self._is_open else b""

    def _may_open(self) -> bool:
        if not is_http(self._held):
            may_become_http = any(method.startswith(self._held) for method in _METHODS)
            return not may_become_http
        head, ended, _ = self._held.partition(b"\r\n\r\n")
        if len(head) > _LONGEST_HEAD:
            raise OriginRefused("refused an HTTP request whose headers do not end")
        if not ended:
            return False
        origins = re.findall(r"(?im)^origin:(.*)$", head.decode("latin-1"))
        refusal = refusal_of(map(str.strip, origins), self._allowed)
        if refusal:
            raise refusal
        return True
