"""The way in for programs and for the commands: settings to a client."""

from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import timedelta, tzinfo

from dtccli.client.client import Client
from dtccli.client.services import Services
from dtccli.config.passwords import with_password
from dtccli.config.resolve import feed_settings, resolve_settings
from dtccli.config.settings import Settings
from dtccli.model.plaintext import printable


def connect(*, notify: Callable[[str], None] | None = None, **settings: object) -> Client:
    """Log on and return a `Client`, to be closed or used in a `with` block.

    Args:
        notify: Is called with each warning and each message from the server. Without it, they
            go to the `dtccli` logger.
        settings: Any setting of the command line, such as `host`, `port`, `tls`, `account`,
            `profile`, `demo` or `max_quantity`, and `password`. The environment and the profile
            supply the rest.

    Raises:
        InvalidInput: A setting or the config file is wrong.
        LinkError: The server cannot be reached, or does not answer in DTC.
        LogonRefused: The server turned the logon down.
    """
    if notify is None:
        notify = _log_warning
    given = {name: _as_setting(value) for name, value in settings.items()}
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
