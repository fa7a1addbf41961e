"""A typed line, to commands and their words.

Not shlex: a backslash is just a character, as in a Windows path, and so is a quote inside a
word, as in 110'16.
"""

import re

from dtccli.errors import InvalidInput

_TOKEN = re.compile(
    r"""(?P<comment>\#.*) | (?P<end>;) | (?P<space>\s+)
    | (?P<flag>--[\w-]+=)? (?: "(?P<double>[^"]*)" | '(?P<single>[^']*)' ) (?=[\s;]|$)
    | (?P<bare> (?!--[\w-]+=["']) [^\s;"'][^\s;]* )""",
    re.VERBOSE,
)


def split_line(line: str) -> list[list[str]]:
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
    return [words[words[0] == "dtc" :] or ["help"] for words in commands if words]
