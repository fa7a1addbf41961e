"""Opens stored data as a replay, and joins a client to its simulator in this process."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from dtccli.client.client import Client
from dtccli.client.replayclient import ReplayClient
from dtccli.client.services import ReplayServices
from dtccli.client.session.lockstep import Lockstep, outside_replay
from dtccli.config.settings import Settings
from dtccli.config.zones import parse_zone
from dtccli.errors import InvalidInput
from dtccli.files import user_path
from dtccli.model.arguments import check_name, seconds_of, spread, wrong_type
from dtccli.model.times import SECOND, Moment, parse_time, to_micros
from dtccli.sim.replay.player import Replay, open_replay
from dtccli.sim.replay.stepped import SteppedSimulator
from dtccli.sim.replay.stored import EVER
from dtccli.sim.trading.rules import FillRules
from dtccli.store.history.columnnames import ReadOptions, parse_columns, parse_source_interval

_ACCOUNT = "Sim1"
_DATE_ORDERS = ("mdy", "dmy", "ymd")


def connect_to_replay(
    sources: object, options: Mapping[str, Any], settings: Settings, notify: Callable[[str], None]
) -> Client:
    """Return a client of the data in `sources`. `options` are the replay keywords of `connect`."""
    notify = outside_replay(notify)
    rules = _fill_rules(options, settings)
    replay = _open(_paths_of(sources), options, settings, notify)
    simulator = SteppedSimulator(replay, settings.account or _ACCOUNT, rules)
    with ExitStack() as on_failure:
        folder = on_failure.enter_context(TemporaryDirectory(prefix="dtc-replay-"))
        on_failure.callback(replay.close)
        lockstep = Lockstep(simulator, Path(folder))
        services = lockstep.call(ReplayServices, settings, notify)
        lockstep.call(services.connection.open)
        services.cleanup.push(on_failure.pop_all())
    return ReplayClient(services, lockstep)


def _paths_of(sources: object) -> list[Path]:
    paths = []
    for source in spread([sources]):
        if not isinstance(source, str | os.PathLike):
            raise wrong_type("replay", "a path or a list of paths", source)
        paths.append(user_path(check_name(os.fspath(source), "the path of the replay")))
    return paths


def _open(
    paths: Iterable[Path],
    options: Mapping[str, Any],
    settings: Settings,
    notify: Callable[[str], None],
) -> Replay:
    def micros_of(moment: "Moment | None") -> int | None:
        return None if moment is None else to_micros(parse_time(moment, parse_zone(settings.tz)))

    end = micros_of(options.get("end"))
    return open_replay(
        list(paths),
        notify,
        speed=None,
        start=micros_of(options.get("start")),
        end=EVER if end is None else end,
        tick_sizes=_as_pairs(options.get("tick_size")),
        point_values=_as_pairs(options.get("point_value")),
        reading=_read_options(options, settings),
    )


def _as_pairs(given: object) -> list[str]:
    """Turn a value, or a dict of them, into the texts that a flag takes: N, or NAME=N."""
    if given is None:
        return []
    if isinstance(given, Mapping):
        return [f"{name}={value}" for name, value in given.items()]
    return [str(given)]


def _read_options(options: Mapping[str, Any], settings: Settings) -> ReadOptions:
    date_order = options.get("date_order")
    if date_order is not None and date_order not in _DATE_ORDERS:
        raise InvalidInput(f"date_order must be mdy, dmy or ymd, not {date_order!r:.40}")
    columns = parse_columns(",".join(_as_pairs(options.get("columns"))))
    zone = parse_zone(settings.tz) if settings.tz else None
    interval = parse_source_interval(options.get("source_interval"))
    return ReadOptions(columns, zone, date_order, interval)


def _fill_rules(options: Mapping[str, Any], settings: Settings) -> FillRules:
    limit_fill = options.get("limit_fill")
    if limit_fill not in (None, "touch", "through"):
        raise InvalidInput(f"limit_fill must be touch or through, not {limit_fill!r:.40}")
    latency = _seconds_of_latency(options.get("latency"))
    if latency >= settings.timeout:
        raise InvalidInput(
            f"a latency of {latency:g} s is not below the timeout of {settings.timeout:g} s, so no "
            "order would be answered in time. Give it in seconds, such as 0.05, or raise timeout."
        )
    return FillRules(round(latency * SECOND), through=limit_fill == "through")


def _seconds_of_latency(given: object) -> float:
    if isinstance(given, str) and (milliseconds := re.fullmatch(r"(\d+(?:\.\d+)?) ?ms", given)):
        return float(milliseconds[1]) / 1000
    return seconds_of(given, "latency") or 0
