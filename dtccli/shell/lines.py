"""Splitting a typed line into commands and their words.

This is not shlex: a backslash is just a character, as in a Windows path, and so is a quote inside
a word, as in 110'16.
"""

import contextlib
import re

from dtccli.errors import InvalidInput

_TOKEN = re.compile(
    r"""(?P<comment>\#.*) | (?P<end>;) | (?P<space>\s+)
    | (?P<flag>--[\w-]+=)? (?: "(?P<double>[^"]*)" | '(?P<single>[^']*)' ) (?=[\s;]|$)
    | (?P<bare> (?!--[\w-]+=["']) [^\s;"'][^\s;]* )""",
    re.VERBOSE,
)


def split_line(line: str) -> list[list[str]]:
    """Return the words of each command. `;` ends a command, and `#` starts a comment."""
    commands: list[list[str]] = [[]]
    at = 0
    while at < len(line):
        token = _TOKEN.match(line, at)
        if token is None:
            raise InvalidInput(f"the quote at column {at + 1} must close at the end of a word")
        if token["end"]:
            commands.append([])
        elif not (token["comment"] or token["space"]):
            quoted = token["double"] or token["single"] or ""
            commands[-1].append(token["bare"] or (token["flag"] or "") + quoted)
        at = token.end()
    return [_without_program_name(words) for words in commands if words]


def _without_program_name(words: list[str]) -> list[str]:
    """Drop a leading `dtc`, as in a line that was copied from the manual."""
    if words == ["dtc"]:
        return ["help"]
    return words[1:] if words[0] == "dtc" else words


def as_typed(word: str) -> str | None:
    """Return the text that `split_line` reads as this one word, or None if there is none."""
    for text in (word, f'"{word}"', f"'{word}'"):
        with contextlib.suppress(InvalidInput):
            if split_line(f"use {text}") == [["use", word]]:
                return text
    return None
