"""Reading `server_command`: its words, and the name that its server goes by."""

import os
import re
import sys

from dtccli.errors import InvalidInput

# An apostrophe opens a quotation only where a value starts, since folders are named O'Brien.
_QUOTED = r""""([^"]*)"|(?<![^\s=])'([^']*)'"""
_ESCAPED_SPACE = "(?!)" if sys.platform == "win32" else r"\\( )"
_WORD = re.compile(rf"(?:{_QUOTED}|{_ESCAPED_SPACE}|[^\s\"])+")
_WINDOWS_PROGRAM = re.compile(r"(?i)(.*?)\.(?:exe|bat|cmd)(?: |$)")


def check_command(command: str) -> str:
    if re.search(r"[\0-\x1f]", command := command.strip()):
        raise InvalidInput(
            "server_command holds a control character. "
            "In the config file, put Windows paths in 'single quotes'."
        )
    if _WORD.sub("", command).strip():
        raise InvalidInput("server_command has a quotation mark that is not closed")
    if command and not "".join(_words(command)[:1]).strip():
        raise InvalidInput("server_command names no program")
    return command


def _words(command: str) -> list[str]:
    """A backslash is an ordinary character. PowerShell's `&` may stand in front."""
    return [
        re.sub(f"{_QUOTED}|{_ESCAPED_SPACE}", lambda part: part[part.lastindex or 0], word[0])
        for word in _WORD.finditer(command.removeprefix("& "))
    ]


def arguments_of(command: str) -> list[str]:
    """The program's file, then its arguments. Its path needs no quotes, even with spaces."""
    import shutil

    words = _words(command)
    for count in range(len(words), 0, -1):
        path = os.path.expanduser(os.path.expandvars(" ".join(words[:count])))
        if found := shutil.which(path) or (os.path.dirname(path) and os.path.isfile(path) and path):
            return [found, *map(os.path.expanduser, words[count:])]
    raise InvalidInput(f"server_command: there is no program {_program(words)}")


def _program(words: list[str]) -> str:
    """As far as the text alone tells."""
    found = _WINDOWS_PROGRAM.match(" ".join(words)) if "\\" in words[0] else None
    return found[0].strip() if found else words[0]


def server_name(command: str) -> str:
    """The same for every run. The arguments count, since they may choose paper or live."""
    import hashlib

    words = _words(command)
    stem = os.path.splitext(re.split(r"[\\/]", _program(words))[-1])[0]
    digest = hashlib.sha256(" ".join(words).encode(errors="replace")).hexdigest()
    return f"local:{stem.lower()}-{digest[:8]}"
