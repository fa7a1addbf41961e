"""The TLS handshake, with its failures put in plain words."""

import socket
import ssl

from dtccli.config.settings import Settings
from dtccli.errors import InvalidInput, LinkError, NoAnswer

NOT_READY = (ssl.SSLWantReadError, ssl.SSLWantWriteError)


def wrap(
    sock: socket.socket, settings: Settings, host: str, address: str
) -> tuple[ssl.SSLSocket, float | None]:
    """The secured socket, and when its certificate expires, if that was verified."""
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
    expiry = (secured.getpeercert() or {}).get("notAfter")
    return secured, ssl.cert_time_to_seconds(expiry) if isinstance(expiry, str) else None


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
