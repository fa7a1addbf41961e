"""This module keeps a file for each halted server. Every process looks for it before new risk."""

import hashlib
import json
import os
from pathlib import Path

from dtccli import clock
from dtccli.config.paths import state_dir, state_file
from dtccli.config.settings import server_key
from dtccli.files import cannot_write, publish

HALT_VERSION = 1


def _path(server: str) -> Path:
    digest = hashlib.sha256(server_key(server).encode()).hexdigest()
    return state_dir() / f"halt-{digest[:16]}.json"


def is_halted(server: str) -> bool:
    """Say whether the file exists. Its content is ignored, so that no damage lifts a halt."""
    return os.path.exists(_path(server))


def halt(server: str) -> None:
    facts = {"version": HALT_VERSION, "server": server, "since": clock.now().isoformat()}
    publish(state_file(_path(server).name), json.dumps(facts).encode(), private=True)


def resume(server: str) -> bool:
    """Lift the halt. Return False if the server was not halted."""
    try:
        _path(server).unlink()
    except FileNotFoundError:
        return False
    except OSError as error:
        raise cannot_write(_path(server), error) from None
    return True
