"""The way in for programs and for the commands: settings to a client."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import timedelta, tzinfo

from dtccli.client.client import Client
from dtccli.client.services import Services
from dtccli.config.passwords import with_password
from dtccli.config.resolve import feed_settings, resolve_settings
from dtccli.config.settings import Settings


def connect(*, notify: Callable[[str], None] | None = None, **settings: object) -> Client:
    """Log on and return a client, to be closed or used in a `with` block.

    Keywords are the settings of the command line (`host`, `port`, `tls`, `profile`, `demo`, ...)
    and `password`. The environment and the profile supply the rest. Warnings and the server's
    messages go to `notify`, or else to the `dtccli` logger.
    """
    if notify is None:
        import logging

        notify = logging.getLogger("dtccli").warning
    for name, value in settings.items():
        if isinstance(value, tzinfo):
            settings[name] = (
                getattr(value, "key", None) or getattr(value, "zone", None) or str(value)
            )
        if isinstance(value, timedelta):
            settings[name] = f"{value.total_seconds():g}"
    with ExitStack() as on_failure:
        services = on_failure.enter_context(make_services(resolve_settings(settings), notify))
        services.connection.open()
        on_failure.pop_all()
    return Client(services)


def make_services(
    settings: Settings,
    notify: Callable[[str], None],
    ask_password: Callable[[], str] | None = None,
    *,
    unattended: bool = False,
) -> Services:
    """This starts the demo's simulator, or the program of `server_command`."""

    def make_data() -> Services:
        def say(line: str) -> None:
            notify(f"data server: {line}")

        return _start(
            with_password(feed_settings(settings), say, unattended=True, is_feed=True), say
        )

    return _start(
        with_password(settings, notify, ask_password, unattended=unattended), notify, make_data
    )


def _start(
    settings: Settings,
    notify: Callable[[str], None],
    make_data: Callable[[], Services] | None = None,
) -> Services:
    with ExitStack() as on_failure:
        served = on_failure.enter_context(serving(settings, notify, is_feed=make_data is None))
        services = Services(served, notify, make_data)
        services.cleanup.push(on_failure.pop_all())
    return services


@contextmanager
def serving(
    settings: Settings, notify: Callable[[str], None], *, is_feed: bool = False
) -> Iterator[Settings]:
    """Run the demo or `server_command`, if there is one. Yields the settings that reach it."""
    if settings.demo:
        from dtccli.sim.demo import start_demo

        simulator = start_demo()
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
