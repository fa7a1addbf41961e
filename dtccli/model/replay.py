"""This module remembers which servers are simulators, so that their data is never taken as live."""

from dtccli.config.settings import DEMO

SERVER_NAME = "dtc simulator (replay)"
DEMO_SERVER_NAME = "dtc simulator (demo data)"
NOTICE = "replay: stored data and a simulated account; nothing here is live"

# Only a logon reveals a simulator. A history download is described before it logs on, so the answer
# is kept here for the whole process, and not in the settings.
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
    return _server_names.get(server) == SERVER_NAME


def is_demo(server: str) -> bool:
    """Say whether the server makes its data up, as the demo and a plain `dtc sim` do."""
    return server == DEMO or _server_names.get(server) == DEMO_SERVER_NAME


def metadata(server: str) -> dict[str, str]:
    """Return the metadata that marks a file as replayed, or nothing for a live server."""
    return {"dtc.replay": "true"} if is_replay(server) else {}
