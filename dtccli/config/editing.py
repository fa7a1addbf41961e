"""Changes the profile file while keeping the user's comments."""

import re
from collections.abc import Iterable, Iterator, Mapping, MutableMapping
from contextlib import contextmanager
from decimal import Decimal

import tomlkit
from filelock import FileLock
from tomlkit.exceptions import TOMLKitError

from dtccli.config.paths import config_file
from dtccli.config.profiles import CONFIG_VERSION, no_such_profile, parse_profiles, read_config_text
from dtccli.config.settings import DEMO, SPECS, parse_setting
from dtccli.errors import InvalidInput, did_you_mean
from dtccli.files import publish, user_path

_LOCK_WAIT_SECONDS = 10


@contextmanager
def _editing() -> Iterator[tomlkit.TOMLDocument]:
    """Lock the file and yield it as a document, then check it and save it.

    Only the result is checked, so that a mistyped key can be removed.
    """
    path = config_file()
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with FileLock(path.with_name(f".{path.name}.lock"), timeout=_LOCK_WAIT_SECONDS):
        try:
            document = tomlkit.parse(read_config_text(path, to_rewrite=True))
        except TOMLKitError as error:
            raise InvalidInput(f"{path} is not valid TOML: {error}") from None
        document.setdefault("version", CONFIG_VERSION)
        if not isinstance(document.get("profiles", {}), Mapping):
            parse_profiles(tomlkit.dumps(document), path)  # raises, and says what is wrong
        yield document
        text = tomlkit.dumps(document)
        profiles = parse_profiles(text, path)
        if profiles.default:
            profiles.named(profiles.default)  # raises if there is no such profile
        publish(path, text.encode(), private=True)


def add_profile(name: str, values: Mapping[str, object]) -> None:
    if not re.fullmatch(r"\w[\w.-]*", name):
        raise InvalidInput("a profile's name takes letters, digits, dots, dashes and underscores")
    with _editing() as document:
        if name == DEMO or name in document.get("profiles", {}):
            raise InvalidInput(f"the profile {name} exists. `dtc profile set` changes it.")
        _new_table(document, name).update(_checked(name, values))


def change_profile(name: str, values: Mapping[str, object], unset: Iterable[str]) -> None:
    """Remove the keys in `unset` from a profile, and then set `values`."""
    with _editing() as document:
        is_new = name == DEMO and name not in document.get("profiles", {})
        table = _new_table(document, name) if is_new else _table(document, name)
        for key in unset:
            removed = table.pop(key, None)
            if removed is None and key not in SPECS:
                raise InvalidInput(f"unknown setting {key}.{did_you_mean(key, SPECS)}")
        for key, value in _checked(name, values).items():
            table[key] = value


def use_profile(name: str | None) -> None:
    """Make the profile the default, or with None leave no default."""
    with _editing() as document:
        if name is None:
            document.pop("default_profile", None)
        else:
            document["default_profile"] = name


def remove_profile(name: str) -> bool:
    """Remove a profile, and say whether it was the default."""
    with _editing() as document:
        if name == DEMO and name not in document.get("profiles", {}):
            raise InvalidInput("the profile demo is built in")
        _table(document, name)  # raises if there is no such profile
        del document["profiles"][name]
        # The demo is built in, so it can stay the default.
        was_default = name != DEMO and document.get("default_profile") == name
        if was_default:
            del document["default_profile"]
    return bool(was_default)


def _table(document: tomlkit.TOMLDocument, name: str) -> MutableMapping[str, object]:
    tables = document.get("profiles", {})
    if not isinstance(tables.get(name), Mapping):
        raise no_such_profile(name, tables)
    table: MutableMapping[str, object] = tables[name]
    return table


def _new_table(document: tomlkit.TOMLDocument, name: str) -> MutableMapping[str, object]:
    tables = document.setdefault("profiles", tomlkit.table(is_super_table=True))
    tables[name] = {}
    return _table(document, name)


def _checked(name: str, values: Mapping[str, object]) -> dict[str, object]:
    """Check the values, and return them in the form in which the file holds them."""
    parsed = {key: parse_setting(key, value, f"profile {name}") for key, value in values.items()}
    if parsed.get("ca_file"):
        parsed["ca_file"] = str(user_path(parsed["ca_file"]).absolute())
    return {key: _as_toml(value) for key, value in parsed.items()}


def _as_toml(value: object) -> object:
    if isinstance(value, Mapping):
        table = tomlkit.inline_table()
        table.update({key: _as_toml(each) for key, each in value.items()})
        return table
    if isinstance(value, Decimal | float):
        return int(value) if value == int(value) else float(value)
    return value
