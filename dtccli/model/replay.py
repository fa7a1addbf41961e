"""How a replay names itself, so that its data is never taken for the live market's."""

SERVER_NAME = "dtc simulator (replay)"
NOTICE = "replay: stored data and a simulated account; nothing here is live"

# History logs on after its series is described, so this cannot travel with the settings.
_replays: set[str] = set()


def note_logon(server: str, server_name: str) -> bool:
    """True if it is news that this server is a replay."""
    was_replay = server in _replays
    (_replays.add if server_name == SERVER_NAME else _replays.discard)(server)
    return server in _replays and not was_replay


def is_replay(server: str) -> bool:
    """As of the latest logon to it."""
    return server in _replays


def metadata(server: str) -> dict[str, str]:
    return {"dtc.replay": "true"} if is_replay(server) else {}
