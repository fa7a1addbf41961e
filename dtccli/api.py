"""The way in for programs and for the commands: settings to a client."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import timedelta, tzinfo
from os import PathLike
from typing import TYPE_CHECKING

from dtccli.client.services import Services
from dtccli.config.passwords import with_password
from dtccli.config.resolve import feed_settings, replay_settings, resolve_settings
from dtccli.config.settings import Settings
from dtccli.errors import InvalidInput
from dtccli.model.arguments import Duration
from dtccli.model.times import Moment, Span
from dtccli.plaintext import printable

if TYPE_CHECKING:
    from dtccli.client.client import Client
    from dtccli.model.ticket import Number


def connect(
    *,
    notify: Callable[[str], None] | None = None,
    replay: str | PathLike[str] | Iterable[str | PathLike[str]] | None = None,
    start: "Moment | None" = None,
    end: "Moment | None" = None,
    tick_size: "Number | Mapping[str, Number] | None" = None,
    point_value: "Number | Mapping[str, Number] | None" = None,
    latency: "Duration | None" = None,
    limit_fill: str | None = None,
    columns: str | Mapping[str, str] | None = None,
    date_order: str | None = None,
    source_interval: "Span | None" = None,
    **settings: object,
) -> "Client":
    """Log on and return a `Client`, to be closed or used in a `with` block.

    Args:
        notify: Is called with each warning and each message from the server. Without it, they
            go to the `dtccli` logger.
        settings: Any setting of the command line, such as `host`, `port`, `tls`, `account`,
            `profile`, `demo` or `max_quantity`, and `password`. The environment and the profile
            supply the rest.
        replay: Stored data to trade on, in place of a server: a file, a dataset or a recording,
            or a list of them. Its clock moves only while the program waits. Limits and fees
            apply, but the account and the journal are its own. The rest are only for a replay.
        start, end: The part of the data to play. `end` is exclusive, and earlier data is history.
        tick_size, point_value: A number, or a dict by symbol, where the data does not show them.
        latency: The seconds that each order, change and cancel takes to reach the market.
        limit_fill: "touch" (the default), or "through" to fill a resting limit only once the
            price trades through it.
        columns: A foreign file's names for dtc's columns, such as {"time": "Stamp"}.
        date_order: "mdy", "dmy" or "ymd", to read a file's 01/02/2024. Its times are in `tz`.
        source_interval: The length of a foreign file's bars, such as "5m", if it has too few.

    Raises:
        InvalidInput: A setting or the config file is wrong, or the data cannot be replayed.
        FileError: The data of a replay cannot be read.
        LinkError: The server cannot be reached, or does not answer in DTC.
        LogonRefused: The server turned the logon down.
    """
    from dtccli.client.client import Client  # the commands that need none start faster

    if notify is None:
        notify = _log_warning
    given = {name: _as_setting(value) for name, value in settings.items()}
    for_replay = {
        "start": start,
        "end": end,
        "tick_size": tick_size,
        "point_value": point_value,
        "latency": latency,
        "limit_fill": limit_fill,
        "columns": columns,
        "date_order": date_order,
        "source_interval": source_interval,
    }
    if replay is not None:
        from dtccli.backtest import connect_to_replay

        return connect_to_replay(replay, for_replay, replay_settings(given), notify)
    for name, value in for_replay.items():
        if value is not None:  # a backtest that has lost its data must not go live
            raise InvalidInput(f"{name} is only for a replay, and replay is not given")
    with ExitStack() as on_failure:
        services = on_failure.enter_context(make_services(resolve_settings(given), notify))
        services.connection.open()
        on_failure.pop_all()
    return Client(services)


def _log_warning(text: str) -> None:
    import logging

    logging.getLogger("dtccli").warning(printable(text))


def _as_setting(value: object) -> object:
    """Turn a zone or a timedelta into the text that its flag would take."""
    if isinstance(value, tzinfo):
        # A ZoneInfo has its name in `key`, and a pytz zone in `zone`.
        return getattr(value, "key", None) or getattr(value, "zone", None) or str(value)
    if isinstance(value, timedelta):
        return f"{value.total_seconds():g}"
    return value


def make_services(
    settings: Settings,
    notify: Callable[[str], None],
    ask_password: Callable[[], str] | None = None,
    *,
    unattended: bool = False,
) -> Services:
    """Make the services for these settings, without logging on yet.

    This starts the demo's simulator, or the program of `server_command`. The services of a
    separate data server are made only when they are first needed.
    """

    def notify_of_data(line: str) -> None:
        notify(f"data server: {line}")

    def make_data() -> Services:
        feed = with_password(feed_settings(settings), notify_of_data, unattended=True, is_feed=True)
        return _start(feed, notify_of_data)

    main = with_password(settings, notify, ask_password, unattended=unattended)
    return _start(main, notify, make_data)


def _start(
    settings: Settings,
    notify: Callable[[str], None],
    make_data: Callable[[], Services] | None = None,
) -> Services:
    """Make services that own their local server, if any. A data server's have no `make_data`."""
    with ExitStack() as on_failure:
        served = on_failure.enter_context(serving(settings, notify, is_feed=make_data is None))
        services = Services(served, notify, make_data)
        services.cleanup.push(on_failure.pop_all())
    return services


@contextmanager
def serving(
    settings: Settings,
    notify: Callable[[str], None],
    *,
    is_feed: bool = False,
    allowed_origins: Collection[str] = (),
) -> Iterator[Settings]:
    """Run the demo or `server_command`, if there is one. Yields the settings that reach it.

    `allowed_origins` are the web pages that the demo lets in, when it stands behind a proxy.
    """
    if settings.demo:
        from dtccli.sim.demo import start_demo

        simulator = start_demo(allowed_origins)
        try:
            yield replace(settings, host=simulator.host, port=simulator.port)
        finally:
            simulator.stop()
    elif settings.server_command:
        from dtccli.client.session.localserver import LocalServer

        with LocalServer(settings, notify, is_feed=is_feed) as server:
            yield server.settings
    else:
        yield settings
