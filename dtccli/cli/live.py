"""The flags and the loop that the live commands share."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import click

from dtccli.cli.app import App
from dtccli.cli.base import options, seconds
from dtccli.ui.messages import notify, timed_in_logs

if TYPE_CHECKING:
    from dtccli.client.market.watch import Watch
    from dtccli.client.session.connection import Connection
    from dtccli.model.market import Timed, Trade
    from dtccli.ui.formats import Record
    from dtccli.ui.ladder.orders import Terms
    from dtccli.ui.screens.screen import View
    from dtccli.ui.stream import StreamPrinter
    from dtccli.ui.workspace.pages import PageOptions

Item = TypeVar("Item")
# Up to this many updates may arrive in the last instant, though the reader was keeping up.
_ORDINARY_LEFTOVER = 100

levels_option = partial(
    click.option, "--levels", type=click.IntRange(0, 10_000), default=10, metavar="N"
)
no_reconnect_option = click.option(
    "--no-reconnect", is_flag=True, help="Exit with 3 if the link is lost."
)
relay_option = click.option(
    "--relay", is_flag=True, help="Request nothing, and take what the server relays."
)
stop_options = options(
    click.option("--count", type=click.IntRange(1), metavar="N", help="Stop after N updates."),
    click.option("--duration", type=seconds, help="Stop after this long, such as 30 or 5m."),
    no_reconnect_option,
)
live_options = options(
    click.option("--once", is_flag=True, help="Print the first result and stop."),
    stop_options,
    relay_option,
)


class Cutoff:
    """When a live command ends: after --count updates or --duration, whichever comes first."""

    def __init__(self, count: int | None, duration: float | None) -> None:
        from dtccli.client.session.waiting import Deadline

        self.deadline = Deadline(duration)
        self.has_count = count is not None
        self._left = count
        self._has_run_out: Callable[[], bool] = lambda: False

    @property
    def reached(self) -> bool:
        return self._left == 0 or self.deadline.passed or self._has_run_out()

    def end_with(self, has_run_out: Callable[[], bool]) -> None:
        """End also once a replay has nothing more to give."""
        self._has_run_out = has_run_out

    def take(self, items: list[Item]) -> list[Item]:
        """Return the items that fit within --count, and count them as taken."""
        if self._left is None:
            return items
        taken = items[: self._left]
        self._left -= len(taken)
        return taken


def follow(
    app: App,
    poll: Callable[[float], list[Item]],
    cutoff: Cutoff,
    view: "View",
    stream: "StreamPrinter",
    records: Callable[[Item], Sequence["Record"]],
) -> None:
    """Show a screen in a terminal, or else print each update, until the cutoff or Ctrl-C."""
    if app.shows_screens:
        _show(app, view, poll, cutoff, app.services.connection)
    else:
        print_updates(poll, cutoff, stream, records)


def show_screens(
    app: App, kind: str, symbols: Sequence[str], cutoff: Cutoff, *, reconnect: bool, **flags: Any
) -> None:
    """Show the ladder, the chart, the tape or the board, from which the others can be reached.

    None of them can trade. `flags` are fields of `PageOptions`.
    """
    from dtccli.ui.workspace.pages import PageKind, PageOptions
    from dtccli.ui.workspace.switcher import Switcher

    options = PageOptions(reconnect, cutoff.has_count, **flags)
    connection = app.services.data.connection
    with (
        connection.reconnecting(reconnect),
        Switcher(app.services, PageKind(kind), symbols, options) as screens,
    ):

        def poll(wait: float) -> list[object]:
            updates = screens.poll(wait)
            if not updates and (failure := connection.lasting_failure(reconnect=reconnect)):
                raise failure
            return updates

        _show(app, screens, poll, cutoff, connection)
        screens.report_shortfall(cutoff.deadline.seconds if cutoff.deadline.passed else None)


def trade_from_screens(
    app: App, symbol: str, terms: "Terms", options: "PageOptions", duration: float | None
) -> bool:
    """Show the trading ladder, from which the other screens and symbols can be reached.

    Return False if the user left while an order's outcome was unknown.
    """
    from dtccli.ui.workspace.pages import PageKind
    from dtccli.ui.workspace.switcher import Switcher

    services = app.services
    with (
        services.connection.reconnecting(options.reconnect),
        Switcher(services, PageKind.LADDER, [symbol], options, terms) as screens,
    ):

        def poll(wait: float) -> list[object]:
            # Only the link for orders counts. A position can still be closed with no quotes.
            if failure := services.connection.lasting_failure(reconnect=options.reconnect):
                raise failure
            return screens.poll(wait)

        _show(app, screens, poll, Cutoff(None, duration), services.data.connection)
    return not screens.is_in_doubt


def _show(
    app: App,
    view: "View",
    poll: Callable[[float], list[Item]],
    cutoff: Cutoff,
    connection: "Connection",
) -> None:
    from dtccli.client.session.waiting import Deadline
    from dtccli.ui.screens.screen import show
    from dtccli.ui.screens.status import StatusLine

    def step(wait: float) -> bool:
        """Poll for this many seconds, and at least once."""
        frame = Deadline(min(wait, cutoff.deadline.remaining))
        while not cutoff.reached:
            view.on_updates(cutoff.take(poll(frame.remaining)))
            if frame.passed:
                break
        return not cutoff.reached

    with contextlib.suppress(KeyboardInterrupt):
        show(view, StatusLine(connection, app.settings), step)


def print_updates(
    poll: Callable[[float], list[Item]],
    cutoff: Cutoff,
    stream: "StreamPrinter",
    records: Callable[[Item], Sequence["Record"]],
) -> None:
    """Print the records of each update, until the cutoff or Ctrl-C."""
    with contextlib.suppress(KeyboardInterrupt), timed_in_logs(), stream:
        while not cutoff.reached:
            items = cutoff.take(poll(cutoff.deadline.slice))
            stream.send([record for item in items for record in records(item)])


def print_market(
    watch: "Watch",
    cutoff: Cutoff,
    stream: "StreamPrinter",
    records: Callable[["Timed"], Sequence["Record"]] = lambda item: [item.as_record()],
) -> None:
    """Print the updates of a watch. Its gaps are reported, and do not count as updates."""
    from dtccli.model.market import Gap

    def poll(wait: float) -> list["Timed"]:
        events = watch.poll(wait)
        report_gaps(events)
        return [event for event in events if not isinstance(event, Gap)]

    cutoff.end_with(watch.is_played_out)
    with _watching(watch, cutoff, lambda event: True):
        print_updates(poll, cutoff, stream, records)


def print_trades(watch: "Watch", cutoff: Cutoff, stream: "StreamPrinter", min_size: float) -> None:
    """Print trades as `print_market` would, but keep up with a burst by handling it as columns."""
    cutoff.end_with(watch.is_played_out)
    with (
        _watching(watch, cutoff, trades_of_at_least(min_size)),
        contextlib.suppress(KeyboardInterrupt),
        timed_in_logs(),
        stream,
    ):
        watch.allow_columns()
        while not cutoff.reached:
            queued = watch.poll_columns(cutoff.deadline.slice)
            report_gaps(queued)
            large = [trade for trade in _trades_in(queued) if (trade.size or 0) >= min_size]
            stream.send_trades(cutoff.take(large))


def _trades_in(queued: Sequence[object]) -> list["Trade"]:
    from dtccli.model.market import Trade
    from dtccli.model.updates import Updates

    trades = []
    for item in queued:
        if isinstance(item, Trade):
            trades.append(item)
        elif isinstance(item, Updates):
            trades += item.trades_as_they_came()
    return trades


def trades_of_at_least(size: float) -> Callable[[object], bool]:
    """Return a test for whether an event is a trade of this size or more."""
    from dtccli.model.market import Trade

    return lambda event: isinstance(event, Trade) and (event.size or 0) >= size


def report_gaps(events: Sequence[object]) -> None:
    from dtccli.model.market import Gap

    for event in events:
        if isinstance(event, Gap):
            notify(str(event))


@contextlib.contextmanager
def _watching(watch: "Watch", cutoff: Cutoff, wanted: Callable[["Timed"], bool]) -> Iterator[None]:
    """Enter the watch, and at the end tell the user what was missed."""
    from dtccli.model.market import Gap

    with watch:
        try:
            yield
        finally:
            left = watch.finish()
            report_gaps(left)
        unprinted = sum(not isinstance(event, Gap) and wanted(event) for event in left)
        if cutoff.deadline.passed and unprinted > _ORDINARY_LEFTOVER:
            notify(f"the reader was behind: {unprinted:,} updates were left unprinted")
        if cutoff.deadline.passed:
            watch.require_data(cutoff.deadline.seconds or 0)
        watch.report_missing()
