"""Settings from their sources: flag, then environment, then profile, then default."""

import os
import re
from collections.abc import Mapping
from typing import Any

from dtccli.config.paths import config_file
from dtccli.config.profiles import load_profiles
from dtccli.config.settings import (
    DEMO,
    SPECS,
    SWITCH,
    Settings,
    flag_of,
    is_this_machine,
    parse_setting,
)
from dtccli.errors import InvalidInput

_FLAG, _ENVIRONMENT, _FILE = range(3)
# The in-process simulator is plain loopback TCP with no user.
_NAMING_A_SERVER = ("host", "port", "history_port", "tls", "server_command")
_NOT_FOR_DEMO = (*_NAMING_A_SERVER, "ca_file", "insecure", "user")


def resolve_settings(given: Mapping[str, Any]) -> Settings:
    """`given` holds flags or keyword arguments, with `profile`, `demo` and `password` too."""
    flags = {k: v for k, v in given.items() if v is not None and k not in ("profile", "demo")}
    password = flags.pop("password", "")
    if given.get("profile") == "":
        raise InvalidInput("--profile is empty. To use the default profile, leave it out.")
    _check_variables()
    profiles = load_profiles()
    name = _choose_profile(given, flags, profiles.default)
    stored = _with_port(profiles.named(name), f"profile {name}") if name else {}
    values = dict(stored)
    sources = dict.fromkeys(stored, f"profile {name}")
    variables = _with_port({key: _variable(key) for key in SPECS if _variable(key)}, "DTC_HOST")
    overrides = [(key, value, f"DTC_{key.upper()}") for key, value in variables.items()]
    overrides += [(key, value, flag_of(key)) for key, value in _with_port(flags, "--host").items()]
    for key, value, source in overrides:
        values[key], sources[key] = parse_setting(key, value, source), source
    if os.environ.get("DTC_ACCOUNT") == "" and "account" not in values:
        values["account"], sources["account"] = "", "DTC_ACCOUNT"  # perhaps from an unset variable
    if name == DEMO:
        values = {key: value for key, value in values.items() if key not in _NOT_FOR_DEMO}
    elif values.get("ca_file") or values.get("insecure"):
        # Asking about certificates and then sending plain text would be a nasty surprise.
        values.setdefault("tls", True)
    _settle_local_server(values, sources)
    return Settings(
        **values,
        profile=name,
        demo=name == DEMO,
        password=password,
        missing_config=str(config_file())
        * bool(_variable("config") and not config_file().exists()),
        profile_host=stored.get("host", Settings.host),
        sources={key: source for key, source in sources.items() if key in values},
    )


def _settle_local_server(values: dict[str, Any], sources: Mapping[str, str]) -> None:
    """A program here is not the server on another machine: the one named more directly wins."""
    if not values.get("server_command") or is_this_machine(values.get("host", Settings.host)):
        return
    host, command = sources["host"], sources["server_command"]
    if _rank(host) >= _rank(command):
        raise InvalidInput(
            f"server_command starts a server on this machine, but {host} names the host "
            f"{values['host']}. Remove one of the two."
        )
    del values["server_command"]


def _rank(source: str) -> int:
    return _FLAG if source[:2] == "--" else _ENVIRONMENT if source[:4] == "DTC_" else _FILE


def _with_port(values: Mapping[str, Any], where: str) -> dict[str, Any]:
    """A host may bring its port along: name:11099, or [::1]:11099."""
    found = re.fullmatch(r"(?:\[(.+)\]|([^:]+)):(\d+)", str(values.get("host", "")).strip())
    if not found:
        return dict(values)
    port = parse_setting("port", found[3], where)
    if str(values.get("port", port)).strip() != str(port):
        raise InvalidInput(
            f"{where} names port {port}, but the port is also given as {values['port']}"
        )
    return {**values, "host": found[1] or found[2], "port": port}


def _check_variables() -> None:
    """A misspelt limit must not be ignored. Names that are nothing like ours are someone else's."""
    known = [
        name.upper() for name in (*SPECS, "config", "state_dir", "password", "profile", "demo")
    ]
    for name, value in os.environ.items():
        if value and name[:4].upper() == "DTC_" and not (name.isupper() and name[4:] in known):
            import difflib

            for meant in difflib.get_close_matches(name[4:].upper(), known, 1, cutoff=0.72):
                raise InvalidInput(f"{name} is not a setting. Did you mean DTC_{meant}?")


def _variable(name: str) -> str:
    return os.environ.get(f"DTC_{name.upper()}", "")


def _demo_variable() -> bool:
    try:
        return bool(SWITCH.parse(_variable("demo") or "0"))
    except KeyError:
        raise InvalidInput("DTC_DEMO must be true or false") from None


def _choose_profile(given: Mapping[str, object], flags: Mapping[str, object], default: str) -> str:
    choices = (
        (_FLAG, given.get("demo"), given.get("profile")),
        (_ENVIRONMENT, _demo_variable(), _variable("profile")),
        (_FILE, False, default),
    )
    for rank, demo, profile in choices:
        if demo and profile and profile != DEMO:
            raise InvalidInput(f"choose the demo or the profile {profile}, not both")
        if demo or profile == DEMO:
            return "" if _address_outranks_demo(flags, rank) else DEMO
        if profile:
            return str(profile)
    return ""


def _address_outranks_demo(flags: Mapping[str, object], demo_rank: int) -> bool:
    """The demo must never answer in place of a server that the user named."""
    for rank, lookup in ((_FLAG, flags.get), (_ENVIRONMENT, _variable)):
        named = [key for key in _NAMING_A_SERVER if lookup(key)]
        if named and rank == demo_rank:
            setting = flag_of(named[0]) if SPECS[named[0]].is_flag else named[0]
            raise InvalidInput(
                f"the demo runs its own server and takes no {setting}. "
                "For a simulator to connect to, run `dtc sim`."
            )
        if named and rank < demo_rank:
            return True
    return False


def feed_settings(own: Settings) -> Settings:
    """Of the `data_profile` alone: flags and variables are about the server that takes orders."""
    name = own.data_profile
    if name == DEMO and not own.demo:
        raise InvalidInput(
            "data_profile: the demo's prices are made up, so they cannot serve a real account"
        )
    values = _with_port(load_profiles().named(name), f"profile {name}")
    values = {k: v for k, v in values.items() if not (name == DEMO and k in _NOT_FOR_DEMO)}
    if values.get("ca_file") or values.get("insecure"):
        values.setdefault("tls", True)
    sources = dict.fromkeys(values, f"profile {name}")
    _settle_local_server(values, sources)
    return Settings(
        **{"timeout": own.timeout, **values, "trace": own.trace, "tz": own.tz, "data_profile": ""},
        profile=name,
        demo=name == DEMO,
        profile_host=values.get("host", Settings.host),
        spellings=own.data_symbols,
        sources=sources,
    )
