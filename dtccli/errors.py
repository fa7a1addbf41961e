"""Every failure that dtccli reports, each with the exit code it gives the command."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dtccli.model.orders import Order, Position


class DtcError(Exception):
    """The base of all our errors. `str(error)` is written for the user."""

    exit_code = 1
    orders: Sequence["Order"] = ()
    """After an order request: the orders as last seen."""
    positions: Sequence["Position"] = ()
    """After a flatten: the positions that are left."""
    further_lines: Sequence[str] = ()
    """For a report that needs more than one, such as the commands that close a position."""

    @property
    def lines(self) -> list[str]:
        return [super().__str__(), *self.further_lines]

    def __str__(self) -> str:
        return "\n".join(self.lines)


class FileError(DtcError):
    """A local file cannot be read or written."""


class InvalidInput(DtcError, ValueError):
    """A bad argument, setting or config file."""

    exit_code = 2


class LinkError(DtcError):
    """No connection, or the connection was lost."""

    exit_code = 3


class NoAnswer(LinkError):
    """The server stayed silent past the deadline."""


class ProtocolError(LinkError):
    """The peer sent something that is not DTC."""


class LoggedOff(LinkError):
    """The server ended the session."""

    def __init__(self, message: str, *, may_reconnect: bool) -> None:
        super().__init__(message)
        self.may_reconnect = may_reconnect


class LogonRefused(DtcError):
    exit_code = 4


class Rejected(DtcError):
    """The server turned a request down."""

    exit_code = 5


class Unsupported(Rejected):
    """The server's logon says that it lacks the feature."""


class OrderNotSent(DtcError):
    """A safety check or the user stopped the order. Nothing reached the server."""

    exit_code = 6


class OutcomeUnknown(DtcError):
    """An order request went out and no answer settled it. It may have taken effect."""

    exit_code = 7


class StillWorking(DtcError):
    """The wait for an order is over, and the server shows it working."""

    exit_code = 8


INTERRUPTED = 130
ALARM = "TAKE CARE"
"""Opens the line that must come first: a position has lost its stop."""


def may_reconnect(error: BaseException) -> bool:
    """Whether trying the connection again is both allowed and of use."""
    return error.may_reconnect if isinstance(error, LoggedOff) else isinstance(error, LinkError)


def combined(
    problems: Sequence[DtcError], orders: Sequence["Order"] = (), notices: Sequence[str] = ()
) -> DtcError:
    """One error that tells of them all. Doubt about an order outranks anything else."""
    worst = next((each for each in problems if isinstance(each, OutcomeUnknown)), problems[0])
    own = list(dict.fromkeys(line for each in problems for line in each.lines))
    if notices or any(each.further_lines for each in problems):
        lines = [*notices, *own] if notices and notices[0].startswith(ALARM) else [*own, *notices]
    else:
        lines = [" ".join(line.rstrip(".") + "." for line in own)]
    worst.args, worst.further_lines, worst.orders = (lines[0],), lines[1:], orders
    return worst


def check_keywords(given: Iterable[str], known: type) -> None:
    """Refuse what a TypedDict does not name, as Python would for plain keywords."""
    if unknown := set(given) - known.__annotations__.keys():
        raise TypeError(f"unexpected argument {min(unknown)!r}")


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence to append to an error about a mistyped word, or nothing."""
    import difflib

    close = difflib.get_close_matches(word, list(known), n=1)
    return f" Did you mean {close[0]}?" if close else ""
