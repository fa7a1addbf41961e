"""Reads and checks the profile file."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from dtccli.config.paths import config_file
from dtccli.config.settings import DEMO, parse_setting
from dtccli.errors import FileError, InvalidInput, did_you_mean
from dtccli.files import decode_file, read_text

CONFIG_VERSION = 1
_DEMO_DEFAULTS = {"symbol": "ESZ4"}
_TOP_KEYS = ("version", "default_profile", "profiles")
_BEFORE_A_VALUE = re.compile(r"^[\w \t\xa0]+=[ \t\xa0]*", re.MULTILINE)


class Profiles(NamedTuple):
    """Holds the settings of every profile, and the name of the default profile."""

    default: str
    by_name: dict[str, dict[str, Any]]

    def named(self, name: str) -> dict[str, Any]:
        if name not in self.by_name:
            raise no_such_profile(name, self.by_name)
        return self.by_name[name]


def no_such_profile(name: str, known: Iterable[str]) -> InvalidInput:
    names = list(known)
    hint = did_you_mean(name, names) or did_you_mean(name.lower(), names)
    hint = hint or " See `dtc profile list`."
    return InvalidInput(f"there is no profile named {name}.{hint}")


def read_config_text(path: Path, *, to_rewrite: bool = False) -> str:
    """Return the file's text, which is empty if there is no file.

    Comments in a legacy code page are let through, unless the text is to be written back.
    """
    try:
        text = read_text(path) if to_rewrite else _read_despite_legacy_comments(path)
    except FileNotFoundError:
        return ""
    except OSError as error:
        raise InvalidInput(f"cannot read {path}: {error.strerror}") from None
    except FileError as error:
        raise InvalidInput(str(error)) from None
    # Text copied from a web page has no-break spaces, which TOML does not count as spaces.
    return _BEFORE_A_VALUE.sub(lambda found: found[0].replace("\xa0", " "), text)


def _read_despite_legacy_comments(path: Path) -> str:
    """Read the file in any code page, so long as only its comments go beyond ASCII."""
    raw = path.read_bytes()
    try:
        return decode_file(raw, path)
    except FileError:
        text = decode_file(raw.decode(errors="replace").encode(), path)
        # A replacement character that outlives parsing was in a key or a value.
        if "\0" in text or "\ufffd" in repr(_parse_toml(text, path)):
            raise
        return text


def load_profiles() -> Profiles:
    path = config_file()
    return parse_profiles(read_config_text(path), path)


def parse_profiles(text: str, path: Path) -> Profiles:
    """Check the whole file, so that a misspelt limit is caught even in a profile not in use."""
    document = _parse_toml(text, path)
    _check_keys_and_version(document, path)
    tables = document.get("profiles", {})
    if not isinstance(tables, dict) or not all(isinstance(t, dict) for t in tables.values()):
        raise InvalidInput(f"{path}: settings go under [profiles.NAME]")
    default = document.get("default_profile", "")
    if not isinstance(default, str):
        raise InvalidInput(f"{path}: default_profile must be a name in quotes")
    by_name = {}
    for name, table in tables.items():
        where = f"{path}, profile {name}"
        by_name[name] = {key: parse_setting(key, value, where) for key, value in table.items()}
    by_name[DEMO] = _demo_profile(by_name.get(DEMO, {}), path)
    return Profiles(default, by_name)


def _check_keys_and_version(document: dict[str, object], path: Path) -> None:
    unknown = document.keys() - set(_TOP_KEYS)
    if unknown:
        key = min(unknown)
        hint = did_you_mean(key, _TOP_KEYS) or " Settings go under [profiles.NAME]."
        raise InvalidInput(f"{path}: unknown key {key}.{hint}")
    version = document.get("version", CONFIG_VERSION)
    if version not in (CONFIG_VERSION, str(CONFIG_VERSION)):
        raise InvalidInput(f"{path} has version {version!r}, which this dtc cannot read. Upgrade.")


def _demo_profile(stored: dict[str, Any], path: Path) -> dict[str, Any]:
    """Return the built-in demo profile with the user's changes to it."""
    if "host" in stored or "port" in stored:
        raise InvalidInput(f"{path}: the profile demo is the simulator and takes no host or port")
    if "server_command" in stored:
        raise InvalidInput(f"{path}: the profile demo is the simulator and takes no server_command")
    return _DEMO_DEFAULTS | stored


def _parse_toml(text: str, path: Path) -> dict[str, object]:
    if not text:
        return {}
    import tomllib

    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = " Put Windows paths in 'single quotes'." if "\\" in text else ""
        raise InvalidInput(f"{path} is not valid TOML: {error}.{hint}") from None
