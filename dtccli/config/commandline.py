"""Writes commands to print as advice, which reach the same server as the running command."""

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
    """Return the flags with which another command would reach the same server."""
    if settings.demo:
        return ["--demo"]
    words = []
    if settings.profile:
        words += ["--profile", settings.profile]
    for name in _ADDRESS_FLAGS:
        flag = flag_of(name)
        value = getattr(settings, name)
        if settings.sources.get(name) != flag or not value:
            continue
        words.append(flag)
        if value is not True:
            words.append(str(value))
    return words


def command_line(*words: str) -> str:
    """Join a dtc command, with double quotes where needed: cmd, PowerShell and sh all take them."""
    quoted = (word if re.fullmatch(r"[\w./:=+-]+", word) else f'"{word}"' for word in words)
    return " ".join(["dtc", *quoted])
