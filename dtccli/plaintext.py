"""Keeps text from a server, a file or a user plain, for a terminal and for a spreadsheet."""

import re

# Control characters, line separators, bidirectional overrides and lone surrogates.
_ACTIVE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_FORMULA = re.compile(r"\s*[=+@-]")


def printable(text: str) -> str:
    """Return the text as one line, with whatever a terminal would act on escaped."""
    return _ACTIVE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def spreadsheet_text(text: str) -> str:
    """Return the text for a CSV cell. An apostrophe tells a spreadsheet that it is no formula."""
    text = printable(text)
    return "'" + text if _FORMULA.match(text) else text
