"""Reads `server_command`: its words, and the name that its server goes by."""

import os
import re
import sys

from dtccli.errors import InvalidInput

# An apostrophe opens a quotation only where a value starts, since folders are named O'Brien.
_QUOTED = r""""([^"]*)"|(?<![^\s=])'([^']*)'"""
# On Windows a backslash escapes nothing, and `(?!)` never matches.
_ESCAPED_SPACE = "(?!)" if sys.platform == "win32" else r"\\( )"
_WORD = re.compile(rf"(?:{_QUOTED}|{_ESCAPED_SPACE}|[^\s\"])+")
_QUOTING = re.compile(f"{_QUOTED}|{_ESCAPED_SPACE}")
_WINDOWS_ENDINGS = ".COM;.EXE;.BAT;.CMD"
_WINDOWS_PROGRAM = re.compile(r"(?i)(.*?)\.(?:exe|bat|cmd)(?: |$)")


def check_command(command: str) -> str:
    """Return the command without the spaces around it, or refuse it if it cannot be read."""
    command = command.strip()
    if re.search(r"[\0-\x1f]", command):
        raise InvalidInput(
            "server_command holds a control character. "
            "In the config file, put Windows paths in 'single quotes'."
        )
    if _WORD.sub("", command).strip():
        raise InvalidInput("server_command has a quotation mark that is not closed")
    words = _words(command)
    has_program = bool(words and words[0].strip())
    if command and not has_program:
        raise InvalidInput("server_command names no program")
    return command


def _words(command: str) -> list[str]:
    """Split the command into words, and take their quotes off.

    A backslash is an ordinary character. PowerShell's `&` may stand in front.
    """
    words = _WORD.finditer(command.removeprefix("& "))
    return [_QUOTING.sub(_unquoted, word[0]) for word in words]


def _unquoted(quoting: re.Match[str]) -> str:
    """Return the quoted text, which is the one group of `_QUOTING` that matched."""
    return quoting[quoting.lastindex or 0]


def arguments_of(command: str) -> list[str]:
    """Return the program's file, then its arguments.

    The path needs no quotes, even with spaces: the longest run of words that names a file wins.
    """
    words = _words(command)
    for count in range(len(words), 0, -1):
        program = _find_program(" ".join(words[:count]))
        if program:
            return [program, *map(os.path.expanduser, words[count:])]
    raise InvalidInput(f"server_command: there is no program {_guess_program(words)}")


def _find_program(typed: str) -> str | None:
    path = os.path.expanduser(os.path.expandvars(typed))
    runnable = _which(path)
    if runnable:
        return runnable
    if os.path.dirname(path) and os.path.isfile(path):
        return path  # the attempt to run it will say why it cannot be run
    return None


def _which(path: str) -> str | None:
    """Find a program as `shutil.which` does, but a bare name on PATH only.

    Windows would look in the working folder first, where a download may lie under that name.
    """
    import shutil

    if sys.platform != "win32" or os.path.dirname(path):
        return shutil.which(path)
    endings = [each for each in os.environ.get("PATHEXT", _WINDOWS_ENDINGS).split(";") if each]
    has_ending = path.lower().endswith(tuple(map(str.lower, endings)))
    names = [path] if has_ending else [path + ending for ending in endings]
    folders = filter(os.path.isabs, os.get_exec_path())
    candidates = (os.path.join(folder, name) for folder in folders for name in names)
    return next(filter(os.path.isfile, candidates), None)


def _guess_program(words: list[str]) -> str:
    """Return the program's path, as far as the text alone tells."""
    if "\\" in words[0]:
        windows_path = _WINDOWS_PROGRAM.match(" ".join(words))
        if windows_path:
            return windows_path[0].strip()
    return words[0]


def server_name(command: str) -> str:
    """Return a name for the server that is the same in every run.

    The arguments count, since they may choose paper or live.
    """
    import hashlib

    words = _words(command)
    file_name = re.split(r"[\\/]", _guess_program(words))[-1]
    stem, _extension = os.path.splitext(file_name)
    digest = hashlib.sha256(" ".join(words).encode(errors="replace")).hexdigest()
    return f"local:{stem.lower()}-{digest[:8]}"
