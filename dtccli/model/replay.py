"""This module remembers which servers are replays, so that their data is never taken as live."""

SERVER_NAME = "dtc simulator (replay)"
NOTICE = "replay: stored data and a simulated account; nothing here is live"

# Only a logon reveals a replay. A history download is described before it logs on, so the answer
# is kept here for the whole process, and not in the settings.
_replays: set[str] = set()


def note_logon(server: str, server_name: str) -> bool:
    """Remember whether the server is a replay. Return True if it is one and that is news.

    `server` is `Settings.server`, and `server_name` is what the server called itself at logon.
    """
    if server_name != SERVER_NAME:
        _replays.discard(server)
        return False
    is_news = server not in _replays
    _replays.add(server)
    return is_news


def is_replay(server: str) -> bool:
    """Say whether the server was a replay at the latest logon to it."""
    return server in _replays


def metadata(server: str) -> dict[str, str]:
    """Return the metadata that marks a file as replayed, or nothing for a live server."""
    return {"dtc.replay": "true"} if is_replay(server) else {}
