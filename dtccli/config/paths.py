"""Says where the config file and the state live."""

import os
from pathlib import Path

from dtccli import sandbox
from dtccli.files import user_path


def config_file() -> Path:
    if named := os.environ.get("DTC_CONFIG"):
        return user_path(named)
    import platformdirs

    return platformdirs.user_config_path("dtc", appauthor=False) / "config.toml"


def state_dir() -> Path:
    if replay := sandbox.in_force.get():
        return replay.state_dir
    if named := os.environ.get("DTC_STATE_DIR"):
        return user_path(named)
    import platformdirs

    return platformdirs.user_state_path("dtc", appauthor=False)


def state_file(name: str) -> Path:
    """Return a path in the state folder, which is made on first use, for this user alone."""
    folder = state_dir()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder / name
