"""How long a server's news is waited for."""

from dtccli.client.session.waiting import scheduler

LAG = 0.8
"""A position trails its fill, and a fill the refusal that it caused, by up to this many seconds."""
OPTIONAL_WAIT = 1.0
"""The longest that anything which a command can do without may hold it up."""
CLOSE_ELSEWHERE_LAGS = 2
"""How long another process may take from cancelling a position's exits to closing it."""


def lags(times: float = 1) -> float:
    """Return a length of time in seconds, given as a multiple of the lag."""
    known = scheduler().lag
    return (LAG if known is None else known) * times
