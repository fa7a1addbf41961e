"""Writes commands to print as advice, which reach the same server as the running command.

Their words may come from a server or a file, so each is quoted for the shells of this platform.
"""

import re
import sys
from collections.abc import Sequence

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
_PLAIN = r"[\w./:+-][\w./:=+-]*"  # zsh expands a leading =
_ACTIVE_IN_POSIX_DOUBLE_QUOTES = r'["$`\\!]'
# PowerShell takes curly quotes for straight ones.
_ACTIVE_IN_WINDOWS_DOUBLE_QUOTES = '["$`%\u201c-\u201e]'
# To cmd, single quotes are ordinary characters, which protect nothing.
_ACTIVE_IN_WINDOWS_SINGLE_QUOTES = r"""['"%&|<>^()\s\u2018-\u201b]"""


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
    """Join the words into a dtc command that is safe to paste."""
    return " ".join(["dtc", *map(shell_word, words)])


def resume_command(settings: Settings) -> str:
    """Write the command that lifts this server's halt. A bare `dtc resume` might lift another's."""
    return command_line("resume", *server_flags(settings))


def command_on(name: str, arguments: Sequence[str], flags: Sequence[str]) -> str:
    """Write a command whose arguments stay arguments, even an order id such as `--all`."""
    if any(argument.startswith("-") for argument in arguments):
        return command_line(name, *flags, "--", *arguments)
    return command_line(name, *arguments, *flags)


def shell_word(word: str) -> str:
    """Quote a word so that no shell of this platform expands it, splits it or runs it."""
    if re.fullmatch(_PLAIN, word):
        return word
    return _quoted_for_windows(word) if sys.platform == "win32" else _quoted_for_posix(word)


def _quoted_for_posix(word: str) -> str:
    if not re.search(_ACTIVE_IN_POSIX_DOUBLE_QUOTES, word):
        return f'"{word}"'
    # A backslash goes outside the quotes too, since fish reads it as an escape inside them.
    return "'" + re.sub(r"(['\\])", r"'\\\1'", word) + "'"


def _quoted_for_windows(word: str) -> str:
    """Quote for both cmd and PowerShell, or else for PowerShell in a way that is harmless in cmd.

    Where no quoting is safe in both, a question mark stands for each character that is not.
    """
    needs_single_quotes = re.search(_ACTIVE_IN_WINDOWS_DOUBLE_QUOTES, word)
    if needs_single_quotes and not re.search(_ACTIVE_IN_WINDOWS_SINGLE_QUOTES, word):
        return f"'{word}'"
    harmless = re.sub(_ACTIVE_IN_WINDOWS_DOUBLE_QUOTES, "?", word)
    # Backslashes at the end would escape the closing quote, unless they are doubled.
    return '"' + re.sub(r"(\\+)$", r"\1\1", harmless) + '"'
