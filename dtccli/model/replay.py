"""This module remembers which servers are simulators, so that their data is never taken as live."""

from collections.abc import Mapping

from dtccli.config.settings import DEMO, REPLAY

SERVER_NAME = "dtc simulator (replay)"
DEMO_SERVER_NAME = "dtc simulator (demo data)"
NOTICE = "replay: stored data and a simulated account; nothing here is live"
EXPIRED = "Expired"
"""The simulator's reason for ending an order whose time is up."""
DATA_ENDED = "The replay has ended"
"""The simulator's reason for not filling an order once its symbol's data has run out."""
DEMO_EDITION = 2
"""The demo's prices and volumes change between editions. A stored file stays with its own."""
FIRST_DEMO_EDITION = 1

# Only a logon reveals a simulator. A history download is described before it logs on, so the answer
# is kept here for the whole process, and not in the settings.
_DEMO_KNOWN_KEY = "dtc.demo_known"
_server_names: dict[str, str] = {}


def note_logon(server: str, server_name: str) -> bool:
    """Remember what the server calls itself. Return True if it is a replay and that is news.

    `server` is `Settings.server`, and `server_name` is what the server called itself at logon.
    """
    was_replay = is_replay(server)
    _server_names[server] = server_name
    return is_replay(server) and not was_replay


def is_replay(server: str) -> bool:
    """Say whether the server was a replay at the latest logon to it."""
    return server == REPLAY or _server_names.get(server) == SERVER_NAME


def is_demo(server: str) -> bool:
    """Say whether the server makes its data up, as the demo and a plain `dtc sim` do."""
    return server == DEMO or _server_names.get(server) == DEMO_SERVER_NAME


def demo_metadata(is_made_up: bool) -> dict[str, str]:
    """Return the metadata that says whether a file's data is made up."""
    return {"dtc.demo": str(is_made_up).lower(), _DEMO_KNOWN_KEY: "true"}


def fits_demo_label(metadata: Mapping[str, str], server: str) -> bool:
    """Say whether the server's data is as real, or as made up, as a stored file's."""
    is_stored_demo = metadata.get("dtc.demo") == "true"
    if _DEMO_KNOWN_KEY not in metadata and not is_stored_demo:
        # Earlier releases marked only --demo, so such a file may well be from `dtc sim`.
        return server != DEMO
    return is_stored_demo == is_demo(server)


def metadata(server: str) -> dict[str, str]:
    """Return the metadata that marks a file as replayed, or nothing for a live server."""
    return {"dtc.replay": "true"} if is_replay(server) else {}
