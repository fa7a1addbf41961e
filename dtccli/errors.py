"""Declares every failure that dtccli reports, each with the exit code it gives the command."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from dtccli.plaintext import printable

if TYPE_CHECKING:  # only so that `error.orders` has its type; nothing is imported at run time
    from dtccli.model.orders import Order, Position


class DtcError(Exception):
    """Every error of dtccli derives from this one. `str(error)` is written for the user."""

    exit_code = 1
    orders: Sequence["Order"] = ()
    """After an order request: the orders as last seen."""
    positions: Sequence["Position"] = ()
    """After a flatten: the positions that are left."""
    further_lines: Sequence[str] = ()
    """The lines after the first, such as the commands that close a position."""

    @property
    def lines(self) -> list[str]:
        return [super().__str__(), *self.further_lines]

    def __str__(self) -> str:
        # A line may quote a server or a file, and a program's traceback goes to the terminal.
        return "\n".join(map(printable, self.lines))


class FileError(DtcError):
    """A local file cannot be read or written."""


class InvalidInput(DtcError, ValueError):
    """An argument, a setting or the config file is wrong."""

    exit_code = 2


class LinkError(DtcError):
    """The connection could not be made, or was lost."""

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
    """The server was reached, but did not accept the logon."""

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


class ReplayEnded(DtcError):
    """A program has gone on sleeping long after the data of its replay ran out."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C came while dtc stood by an order, and dtc has left that order safe."""

    def __init__(self, orders: Sequence["Order"]) -> None:
        super().__init__()
        self.orders = orders


INTERRUPTED = 130
ALARM = "TAKE CARE"
"""Opens the line that must come first: a position has lost its stop."""


def may_reconnect(error: BaseException) -> bool:
    """Say whether trying the connection again is both allowed and of use."""
    return error.may_reconnect if isinstance(error, LoggedOff) else isinstance(error, LinkError)


def combined(
    problems: Sequence[DtcError], orders: Sequence["Order"] = (), notices: Sequence[str] = ()
) -> DtcError:
    """Return one of the errors, reworded to tell of them all.

    Doubt about an order outranks anything else. Otherwise the first error sets the exit code.
    """
    doubts = [problem for problem in problems if isinstance(problem, OutcomeUnknown)]
    worst = doubts[0] if doubts else problems[0]
    lines = _combined_lines(problems, notices)
    worst.args = (lines[0],)
    worst.further_lines = lines[1:]
    worst.orders = orders
    return worst


def _combined_lines(problems: Sequence[DtcError], notices: Sequence[str]) -> list[str]:
    """Word the report. An alarm goes first, and errors of one line each share a line."""
    lines = list(dict.fromkeys(line for problem in problems for line in problem.lines))
    if notices and notices[0].startswith(ALARM):
        return [*notices, *lines]
    if notices or any(problem.further_lines for problem in problems):
        return [*lines, *notices]
    return [" ".join(line.rstrip(".") + "." for line in lines)]


def check_keywords(given: Iterable[str], known: type) -> None:
    """Refuse what a TypedDict does not name, as Python would for plain keywords."""
    if unknown := set(given) - known.__annotations__.keys():
        raise TypeError(f"unexpected argument {min(unknown)!r}")


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """Return a sentence to append to an error about a mistyped word, or an empty string."""
    import difflib

    close = difflib.get_close_matches(word, list(known), n=1)
    return f" Did you mean {close[0]}?" if close else ""
