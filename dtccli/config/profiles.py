"""Reading the profile file."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from dtccli.config.paths import config_file
from dtccli.config.settings import DEMO, parse_setting
from dtccli.errors import FileError, InvalidInput, did_you_mean
from dtccli.files import decode_file, read_text

CONFIG_VERSION = 1
_TOP_KEYS = ("version", "default_profile", "profiles")
_BEFORE_A_VALUE = re.compile(r"^[\w \t\xa0]+=[ \t\xa0]*", re.MULTILINE)


class Profiles(NamedTuple):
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
    try:
        text = read_text(path) if to_rewrite else _past_legacy_comments(path)
    except FileNotFoundError:
        return ""
    except OSError as error:
        raise InvalidInput(f"cannot read {path}: {error.strerror}") from None
    except FileError as error:
        raise InvalidInput(str(error)) from None
    # Text copied from a web page has no-break spaces, which TOML does not count as spaces.
    return _BEFORE_A_VALUE.sub(lambda found: found[0].replace("\xa0", " "), text)


def _past_legacy_comments(path: Path) -> str:
    """Which code page it is does not matter, so long as only comments go beyond ASCII."""
    raw = path.read_bytes()
    try:
        return decode_file(raw, path)
    except FileError:
        text = decode_file(raw.decode(errors="replace").encode(), path)
        if "\0" in text or "\ufffd" in repr(_parse_toml(text, path)):
            raise
        return text


def load_profiles() -> Profiles:
    path = config_file()
    return parse_profiles(read_config_text(path), path)


def parse_profiles(text: str, path: Path) -> Profiles:
    """Check the whole file, so that a misspelt limit is caught even in a profile not in use."""
    document = _parse_toml(text, path)
    for key in sorted(document.keys() - set(_TOP_KEYS)):
        hint = did_you_mean(key, _TOP_KEYS) or " Settings go under [profiles.NAME]."
        raise InvalidInput(f"{path}: unknown key {key}.{hint}")
    version = document.get("version", CONFIG_VERSION)
    if version not in (CONFIG_VERSION, str(CONFIG_VERSION)):
        raise InvalidInput(f"{path} has version {version!r}, which this dtc cannot read. Upgrade.")
    tables, default = document.get("profiles", {}), document.get("default_profile", "")
    if not isinstance(tables, dict) or not all(isinstance(t, dict) for t in tables.values()):
        raise InvalidInput(f"{path}: settings go under [profiles.NAME]")
    if not isinstance(default, str):
        raise InvalidInput(f"{path}: default_profile must be a name in quotes")
    by_name = {
        name: {k: parse_setting(k, v, f"{path}, profile {name}") for k, v in table.items()}
        for name, table in tables.items()
    }
    if by_name.get(DEMO, {}).keys() & {"host", "port"}:
        raise InvalidInput(f"{path}: the profile demo is the simulator and takes no host or port")
    if "server_command" in by_name.get(DEMO, {}):
        raise InvalidInput(f"{path}: the profile demo is the simulator and takes no server_command")
    by_name[DEMO] = {"symbol": "ESZ4"} | by_name.get(DEMO, {})
    return Profiles(default, by_name)


def _parse_toml(text: str, path: Path) -> dict[str, object]:
    if not text:
        return {}
    import tomllib

    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = " Put Windows paths in 'single quotes'." if "\\" in text else ""
        raise InvalidInput(f"{path} is not valid TOML: {error}.{hint}") from None
