"""The waiting times and the made-up symbol that all parts of a run share."""

from typing import NamedTuple

NO_SUCH_SYMBOL = "DTCNOSUCHSYMBOL"
_LONGEST_SETTLE = 0.2
_LONGEST_WATCH = 2


class Waits(NamedTuple):
    """These are the seconds that a run waits for each kind of thing."""

    answer: float
    """The wait for the answer to a request."""
    settle: float
    """The wait after an answer, to see that nothing more comes."""
    watch: float
    """The wait for live data, and for what a server need not answer."""

    @classmethod
    def within(cls, timeout: float) -> "Waits":
        """Derive the waits from the user's timeout."""
        return cls(
            answer=timeout,
            settle=min(timeout / 25, _LONGEST_SETTLE),
            watch=min(timeout / 3, _LONGEST_WATCH),
        )
