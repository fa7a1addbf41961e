"""The waiting times and the made-up symbol that all parts of a run share."""

from typing import NamedTuple

NO_SUCH_SYMBOL = "DTCNOSUCHSYMBOL"
CLOCK_SKEW = 1800
"""The seconds by which a server's clock may be ahead. A time zone's offset is more."""
_LONGEST_SETTLE = 0.2
_LONGEST_WATCH = 2


class Waits(NamedTuple):
    """These are the seconds that a run waits for each kind of thing."""

    answer: float
    """The wait for the answer to a request."""
    settle: float
    """The wait after an answer, to see that nothing more comes."""
    watch: float
    """The wait for live data, and for what a server need not answer. It ends once they come."""
    quiet: float
    """The silence that shows that a stream has stopped, and the pause before a second try."""
    download: float
    """The wait for the first reply to a request for history."""

    @classmethod
    def within(cls, timeout: float, download: float) -> "Waits":
        """Derive the waits from the user's timeout."""
        watch = min(timeout / 3, _LONGEST_WATCH)
        return cls(
            answer=timeout,
            settle=min(timeout / 25, _LONGEST_SETTLE),
            watch=watch,
            quiet=watch / 2,
            download=download,
        )
