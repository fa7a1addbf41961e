"""The exceptions and helpers with which a case gives its judgement.

A case that passes returns a description of what came. Otherwise it raises `Broken` or `Skip`.
"""

from collections.abc import Iterable, Sized

from dtccli.conform.notes import NO_NOTE, Note


class Broken(Exception):
    """The server breaks the rule. The text describes what came."""

    def __init__(self, got: str, note: Note = NO_NOTE) -> None:
        super().__init__(got)
        self.note = note


class Skip(Exception):
    """The rule cannot be tried. The text says why."""


class Moot(Skip):
    """The rule does not apply, but the cases that depend on it can still run."""


def holds(condition: object, got: str) -> str:
    """Return `got` if the condition is true, and raise it as `Broken` if not."""
    if not condition:
        raise Broken(got)
    return got


def none_of(faults: Iterable[str], among: Sized, noun: str) -> str:
    """Pass if there are no faults among some items, or raise `Broken` with the first fault.

    The case is skipped if there are no items, since that proves nothing.
    """
    if len(among) == 0:
        raise Skip(f"no {noun} came")
    found = list(faults)
    if len(found) > 1:
        raise Broken(f"{found[0]}, and {len(found) - 1:,} more")
    if found:
        raise Broken(found[0])
    return f"{counted(among, noun)}, as expected"


def has_text(field: str, text: str) -> str:
    """Check that a text field holds more than blanks."""
    return holds(text.strip(), f"{field} {quoted(text)}")


def counted(items: Sized, noun: str) -> str:
    """Say how many items there are, as in "1 row" or "2 rows"."""
    if len(items) == 1:
        return f"1 {noun}"
    return f"{len(items):,} {noun}s"


def quoted(text: object) -> str:
    """Put a server's text in quotes.

    All of a server's text must go through this, since a report masks what stands between quotes.
    """
    return f'"{text}"'
