"""Gathers the settings from their sources: flag, then environment, then profile, then default."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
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

# The ranks of the sources. The lower rank wins.
_FLAG = 0
_ENVIRONMENT = 1
_FILE = 2
_PREFIX = "DTC_"
_OTHER_VARIABLES = ("config", "state_dir", "password", "profile", "demo")
_MISSPELLING_LIKENESS = 0.72  # as difflib measures it
_HOST_AND_PORT = re.compile(r"(?:\[(?P<ipv6>.+)\]|(?P<name>[^:]+)):(?P<port>\d+)")
# The in-process simulator is plain loopback TCP with no user.
_NAMING_A_SERVER = ("host", "port", "history_port", "tls", "server_command")
_NOT_FOR_DEMO = (*_NAMING_A_SERVER, "ca_file", "insecure", "user")
_FOR_A_REPLAY = (
    "account",
    "fees",
    "flatten_by",
    "max_daily_loss",
    "max_orders_per_minute",
    "max_position",
    "max_quantity",
    "missing_config",
    "price_band",
    "read_only",
    "timeout",
    "trace",
    "trading_session",
    "tz",
)


def resolve_settings(given: Mapping[str, Any]) -> Settings:
    """Return the settings for a command or a client.

    `given` holds flags or keyword arguments, with `profile`, `demo` and `password` too.
    """
    flags = {
        key: value
        for key, value in given.items()
        if value is not None and key not in ("profile", "demo")
    }
    password = flags.pop("password", "")
    if given.get("profile") == "":
        raise InvalidInput("--profile is empty. To use the default profile, leave it out.")
    _refuse_misspelt_variables()
    profiles = load_profiles()
    name = _choose_profile(given, flags, profiles.default)
    stored = _with_port(profiles.named(name), f"profile {name}") if name else {}

    values = dict(stored)
    sources = dict.fromkeys(stored, f"profile {name}")
    for key, value, source in _overrides(flags):
        values[key] = parse_setting(key, value, source)
        sources[key] = source
    if os.environ.get("DTC_ACCOUNT") == "" and "account" not in values:
        # It may come from a script's unset variable, so note that it was given.
        values["account"] = ""
        sources["account"] = "DTC_ACCOUNT"
    values = _with_implications(values, name)
    _settle_local_server(values, sources)
    return Settings(
        **values,
        profile=name,
        demo=name == DEMO,
        password=password,
        missing_config=_missing_config(),
        profile_host=stored.get("host", Settings.host),
        sources={key: source for key, source in sources.items() if key in values},
    )


def replay_settings(given: Mapping[str, Any]) -> Settings:
    """Return the settings for a replay: the limits, fees and so on, but nothing of a server."""
    for key in (*_NAMING_A_SERVER, "demo", "data_profile"):
        if given.get(key):
            raise InvalidInput(f"a replay is its own server, so it takes no {key}")
    own = resolve_settings(given)
    kept = {key: getattr(own, key) for key in _FOR_A_REPLAY}
    sources = {key: source for key, source in own.sources.items() if key in kept}
    in_process = Settings(replay=True, encoding="vls", no_negotiate=True, sources=sources)
    return replace(in_process, **kept)


def _overrides(flags: Mapping[str, Any]) -> list[tuple[str, Any, str]]:
    """List the key, value and source of each variable and then each flag. The later one wins."""
    variables = {key: _variable(key) for key in SPECS if _variable(key)}
    overrides = []
    for key, value in _with_port(variables, "DTC_HOST").items():
        overrides.append((key, value, _PREFIX + key.upper()))
    for key, value in _with_port(flags, "--host").items():
        overrides.append((key, value, flag_of(key)))
    return overrides


def _with_implications(values: dict[str, Any], profile: str) -> dict[str, Any]:
    """Drop what the demo cannot use. Elsewhere, let a certificate setting imply TLS."""
    if profile == DEMO:
        return {key: value for key, value in values.items() if key not in _NOT_FOR_DEMO}
    if values.get("ca_file") or values.get("insecure"):
        # Asking about certificates and then sending plain text would be a nasty surprise.
        return {"tls": True, **values}
    return values


def _missing_config() -> str:
    """Return the file that DTC_CONFIG names if it does not exist, or else an empty string."""
    if _variable("config") and not config_file().exists():
        return str(config_file())
    return ""


def _settle_local_server(values: dict[str, Any], sources: Mapping[str, str]) -> None:
    """Drop `server_command` if a higher source names another machine, or refuse the pair."""
    if not values.get("server_command") or is_this_machine(values.get("host", Settings.host)):
        return
    host_source = sources["host"]
    if _rank(host_source) >= _rank(sources["server_command"]):
        raise InvalidInput(
            f"server_command starts a server on this machine, but {host_source} names the host "
            f"{values['host']}. Remove one of the two."
        )
    del values["server_command"]


def _rank(source: str) -> int:
    if source.startswith("--"):
        return _FLAG
    if source.startswith(_PREFIX):
        return _ENVIRONMENT
    return _FILE


def _with_port(values: Mapping[str, Any], where: str) -> dict[str, Any]:
    """Split a host that brings its port along, such as name:11099 or [::1]:11099."""
    address = _HOST_AND_PORT.fullmatch(str(values.get("host", "")).strip())
    if not address:
        return dict(values)
    port = parse_setting("port", address["port"], where)
    if str(values.get("port", port)).strip() != str(port):
        raise InvalidInput(
            f"{where} names port {port}, but the port is also given as {values['port']}"
        )
    return {**values, "host": address["ipv6"] or address["name"], "port": port}


def _refuse_misspelt_variables() -> None:
    """Refuse a variable that is nearly one of ours, since a misspelt limit must not be ignored.

    Names that are nothing like ours are someone else's.
    """
    known = [name.upper() for name in (*SPECS, *_OTHER_VARIABLES)]
    for name, value in os.environ.items():
        if not value or not name.upper().startswith(_PREFIX):
            continue
        setting = name.upper().removeprefix(_PREFIX)
        if name.isupper() and setting in known:
            continue
        import difflib

        meant = difflib.get_close_matches(setting, known, n=1, cutoff=_MISSPELLING_LIKENESS)
        if meant:
            raise InvalidInput(f"{name} is not a setting. Did you mean DTC_{meant[0]}?")


def _variable(name: str) -> str:
    return os.environ.get(_PREFIX + name.upper(), "")


def _demo_variable() -> bool:
    try:
        return bool(SWITCH.parse(_variable("demo") or "0"))
    except KeyError:
        raise InvalidInput("DTC_DEMO must be true or false") from None


def _choose_profile(given: Mapping[str, object], flags: Mapping[str, object], default: str) -> str:
    """Return the profile that the highest source names, or an empty string for none."""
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
    """Say whether a higher source names a server. If the demo's own source does, refuse.

    The demo must never answer in place of a server that the user named.
    """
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
    """Return the settings for the server of the `data_profile`.

    They come from that profile alone: flags and variables are about the server that takes orders.
    """
    name = own.data_profile
    if name == DEMO and not own.demo:
        raise InvalidInput(
            "data_profile: the demo's prices are made up, so they cannot serve a real account"
        )
    values = _with_port(load_profiles().named(name), f"profile {name}")
    values = _with_implications(values, name)
    sources = dict.fromkeys(values, f"profile {name}")
    _settle_local_server(values, sources)
    values.setdefault("timeout", own.timeout)
    values.update(trace=own.trace, tz=own.tz, data_profile="")
    return Settings(
        **values,
        profile=name,
        demo=name == DEMO,
        profile_host=values.get("host", Settings.host),
        spellings=own.data_symbols,
        sources=sources,
    )
