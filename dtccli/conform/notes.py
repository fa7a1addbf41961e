"""The notes that tell a known habit of Sierra Chart from a mistake in the user's set-up.

A known habit must be documented of Sierra Chart, and a case gives its note only for that very
behaviour. Any other way of breaking the same rule gets no note.
"""

from typing import NamedTuple

KNOWN = "known"
SETUP = "setup"


class Note(NamedTuple):
    """A note tells the user what a broken rule means for them."""

    cause: str = ""
    """KNOWN or SETUP, or "" if nothing explains it."""
    text: str = ""


NO_NOTE = Note()


def _known(how_dtc_copes: str) -> Note:
    return Note(KNOWN, f"Sierra Chart is known to do this, and dtc copes: {how_dtc_copes}.")


def setup(advice: str) -> Note:
    return Note(SETUP, advice)


SILENT_ON_UNKNOWN_SYMBOL = _known("it stops waiting, and reports that no answer came")
STUB_DEFINITION = _known("it takes a stub for no definition, and prices no order from it")
ZERO_SNAPSHOT = _known("it takes a snapshot of zeros for no quote")
OWN_HEARTBEAT_PACE = _known("it waits twice the interval, and at least 25 s")
ONE_DOWNLOAD_A_CONNECTION = _known("it opens a connection for each download")
ACCOUNTS_WITHOUT_TRADING = _known("it asks for accounts whatever the flag says")
SPARSE_UPDATE = _known("it keeps what an update leaves out")
LISTING_WITHOUT_CLIENT_ID = _known("it knows a listed order by the server's id")
REFUSED_CANCEL_AS_REJECTED = _known("it reads the reason first, and keeps the order's own status")
EXCHANGE_RULE = Note(
    KNOWN,
    "Sierra Chart is known to do this: it is an exchange's rule, not your mistake. dtc copes: "
    "orders and positions still work, and a data_profile takes quotes from another server.",
)
