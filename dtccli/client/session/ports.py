"""Finding a port for a local server, and seeing when it listens there."""

import contextlib
import socket
import sys

from dtccli.config.settings import format_address
from dtccli.errors import LinkError


def listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    return socket.create_server((host, port), family=family)


def reason_of(error: OSError) -> str:
    return (error.strerror or str(error)).partition(" (while")[0]


class FreePort:
    """A port on which nothing listens yet. 0 picks one."""

    def __init__(self, host: str, wanted: int) -> None:
        self._host, self.number = host, wanted
        # Some systems let us bind beside a server that listens on every address.
        taken = wanted in _listening_ports()
        try:
            with listen(host, wanted) as trial:
                self.number = trial.getsockname()[1]
                self.is_listed = self.number in _listening_ports()
        except OSError as error:
            raise self._unusable(reason_of(error)) from None
        if taken or (wanted and self.has_listener()):
            raise self._unusable("it is in use")

    def has_listener(self) -> bool:
        """A trial connection is the last resort: some servers end when their client leaves."""
        if self.is_listed:
            return self.number in _listening_ports()
        with contextlib.suppress(OSError), socket.create_connection((self._host, self.number), 0.2):
            return True
        return False

    def _unusable(self, reason: str) -> LinkError:
        return LinkError(
            f"cannot start server_command on {format_address(self._host, self.number)}: {reason}. "
            "With no port set, dtc picks a free one."
        )


if sys.platform == "win32":

    def _listening_ports() -> set[int]:
        import ctypes

        ports, listeners_with_owner = set(), 3
        for family, row, port_at in ((socket.AF_INET, 24, 8), (socket.AF_INET6, 56, 20)):
            table, size = ctypes.create_string_buffer(1 << 18), ctypes.c_ulong(1 << 18)
            if not ctypes.windll.iphlpapi.GetExtendedTcpTable(
                table, ctypes.byref(size), False, int(family), listeners_with_owner, 0
            ):
                raw = table.raw
                for index in range(int.from_bytes(raw[:4], "little")):
                    at = 4 + index * row + port_at
                    ports.add(int.from_bytes(raw[at : at + 2]))
        return ports

else:

    def _listening_ports() -> set[int]:
        """Empty where the system keeps no such table."""
        from pathlib import Path

        ports = set()
        for name in ("tcp", "tcp6"):
            with contextlib.suppress(OSError):
                rows = map(str.split, Path("/proc/net", name).read_text("ascii").splitlines())
                ports |= {int(row[1][-4:], 16) for row in rows if row[3:4] == ["0A"]}
        return ports
