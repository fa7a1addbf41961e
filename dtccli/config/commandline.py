"""Commands to print as advice, which reach the same server as the one that is running."""

import re

from dtccli.config.settings import Settings, flag_of

_ADDRESS_FLAGS = (
    "host",
    "port",
    "tls",
    "websocket",
    "encoding",
    "no_negotiate",
    "user",
    "ca_file",
    "insecure",
)


def server_flags(settings: Settings) -> list[str]:
    words = ["--profile", settings.profile] * bool(settings.profile)
    for name in _ADDRESS_FLAGS:
        if settings.sources.get(name) == flag_of(name) and (value := getattr(settings, name)):
            words += [flag_of(name)] if value is True else [flag_of(name), str(value)]
    return ["--demo"] if settings.demo else words


def command_line(*words: str) -> str:
    """In double quotes where needed, which cmd, PowerShell and sh all take."""
    quoted = (word if re.fullmatch(r"[\w./:=+-]+", word) else f'"{word}"' for word in words)
    return " ".join(["dtc", *quoted])
