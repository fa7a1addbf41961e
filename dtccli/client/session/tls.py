"""Makes the TLS handshake, and puts its failures in plain words."""

import re
import socket
import ssl
from datetime import datetime

from dtccli.config.settings import Settings
from dtccli.errors import InvalidInput, LinkError, NoAnswer
from dtccli.files import user_path

_VALIDITY = re.compile(
    rb"\x30[\x1e\x20\x22]"  # a DER sequence of two times
    rb"[\x17\x18].\d{12,14}Z"  # the start
    rb"(?:\x17\x0d(?P<short_year>\d{12})|\x18\x0f(?P<full_year>\d{14}))Z",  # the expiry
    re.DOTALL,
)
# OpenSSL's X509_V_ERR numbers.
_OUT_OF_DATE = (9, 10)
_WRONG_NAME = (62, 64)
_STRICT_RULES = range(78, 95)

NOT_READY = (ssl.SSLWantReadError, ssl.SSLWantWriteError)
"""A non-blocking TLS socket raises these where a plain one raises `BlockingIOError`."""


def wrap(
    sock: socket.socket, settings: Settings, host: str, address: str
) -> tuple[ssl.SSLSocket, float | None]:
    """Make the handshake. Return a non-blocking TLS socket, and when its certificate expires.

    `host` is the name that the certificate must list. `address` is only for error messages.
    """
    context = _context(settings)
    sock.settimeout(settings.timeout)
    try:
        secured = context.wrap_socket(sock, server_hostname=host)
    except ssl.SSLCertVerificationError as error:
        raise LinkError(
            f"the TLS certificate of {address} is not trusted: "
            f"{error.verify_message.rstrip('.')}. {_remedy(error.verify_code, settings)}, "
            "or skip the check with --insecure."
        ) from None
    except TimeoutError:
        raise NoAnswer(f"{address} did not answer the TLS handshake. Does it use TLS?") from None
    except OSError as error:
        reason = getattr(error, "reason", None) or error.strerror
        raise LinkError(f"TLS with {address} failed: {reason}. Does it use TLS?") from None
    secured.setblocking(False)
    return secured, _expiry(secured.getpeercert(binary_form=True) or b"")


def _remedy(code: int, settings: Settings) -> str:
    """Return advice for a verification error, with no full stop, since the caller adds to it."""
    if code in _STRICT_RULES:
        return (
            "From 3.13 on, Python holds certificates and their authorities to RFC 5280. Have it "
            "issued again with that mended (an authority needs keyUsage=keyCertSign)"
        )
    if code in _OUT_OF_DATE:
        return "Check this machine's clock, have it renewed"
    if code in _WRONG_NAME:
        return "Give --host a name that it lists"
    if settings.ca_file:
        return f"See that {settings.ca_file} holds the authority that issued it"
    return "Name its authority with --ca-file"


def _expiry(certificate: bytes) -> float | None:
    """Read the expiry from the DER, since `ssl` decodes only certificates that it has verified."""
    validity = _VALIDITY.search(certificate)
    if not validity:
        return None
    digits = validity["full_year"]
    if not digits:
        # A two-digit year runs from 1950 to 2049.
        century = b"20" if validity["short_year"] < b"50" else b"19"
        digits = century + validity["short_year"]
    try:
        return datetime.strptime(digits.decode() + "+0000", "%Y%m%d%H%M%S%z").timestamp()
    except ValueError:
        return None


def _context(settings: Settings) -> ssl.SSLContext:
    ca_file = user_path(settings.ca_file) if settings.ca_file else None
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        reason = (
            "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        )
        raise InvalidInput(f"cannot use --ca-file {settings.ca_file}: {reason}") from None
    if settings.insecure:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    return context
