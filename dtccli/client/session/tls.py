"""The TLS handshake, with its failures put in plain words."""

import re
import socket
import ssl
from datetime import datetime

from dtccli.config.settings import Settings
from dtccli.errors import InvalidInput, LinkError, NoAnswer

_VALIDITY = re.compile(
    rb"\x30[\x1e\x20\x22][\x17\x18].\d{12,14}Z(?:\x17\x0d(\d{12})|\x18\x0f(\d{14}))Z", re.DOTALL
)
NOT_READY = (ssl.SSLWantReadError, ssl.SSLWantWriteError)


def wrap(
    sock: socket.socket, settings: Settings, host: str, address: str
) -> tuple[ssl.SSLSocket, float | None]:
    """The secured socket, and when its certificate expires."""
    context = _context(settings)
    sock.settimeout(settings.timeout)
    try:
        secured = context.wrap_socket(sock, server_hostname=host)
    except ssl.SSLCertVerificationError as error:
        raise LinkError(
            f"the TLS certificate of {address} is not trusted: {error.verify_message}. "
            "Name its authority with --ca-file, or skip the check with --insecure."
        ) from None
    except TimeoutError:
        raise NoAnswer(f"{address} did not answer the TLS handshake. Does it use TLS?") from None
    except OSError as error:
        reason = getattr(error, "reason", None) or error.strerror
        raise LinkError(f"TLS with {address} failed: {reason}. Does it use TLS?") from None
    secured.setblocking(False)
    return secured, _expiry(secured.getpeercert(binary_form=True) or b"")


def _expiry(certificate: bytes) -> float | None:
    """Read from the DER, since `ssl` decodes only certificates that it has verified."""
    if not (validity := _VALIDITY.search(certificate)):
        return None
    # A two-digit year runs from 1950 to 2049.
    digits = (validity[2] or (b"20" if validity[1] < b"5" else b"19") + validity[1]).decode()
    try:
        return datetime.strptime(digits + "+0000", "%Y%m%d%H%M%S%z").timestamp()
    except ValueError:
        return None


def _context(settings: Settings) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.ca_file or None)
    except OSError as error:
        reason = (
            "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        )
        raise InvalidInput(f"cannot use --ca-file {settings.ca_file}: {reason}") from None
    if settings.insecure:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    return context
