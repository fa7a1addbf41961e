"""The flags and the loop that the live commands share."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING, TypeVar

import click

from dtccli.cli.app import App
from dtccli.cli.base import options, seconds
from dtccli.ui.messages import notify, timed_in_logs

if TYPE_CHECKING:
    from dtccli.client.market.watch import Watch
    from dtccli.client.session.connection import Connection
    from dtccli.model.market import Timed
    from dtccli.ui.formats import Record
    from dtccli.ui.screens.screen import View
    from dtccli.ui.stream import Stream

Item = TypeVar("Item")
_BEHIND = 100  # fewer than this came in the last instant, after the end
WORTH_COLUMNS = 256  # trades that came singly, as they do in JSON or between quotes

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


class Limit:
    def __init__(self, count: int | None, duration: float | None) -> None:
        from dtccli.client.session.waiting import Deadline

        self.deadline = Deadline(duration)
        self._left = count

    @property
    def reached(self) -> bool:
        return self._left == 0 or self.deadline.passed

    def take(self, items: list[Item]) -> list[Item]:
        return items[: self.allow(len(items))]

    def allow(self, count: int) -> int:
        """How many of these are within the limit. They are counted as taken."""
        if self._left is not None:
            count = min(count, self._left)
            self._left -= count
        return count


def follow(
    app: App,
    poll: Callable[[float], list[Item]],
    limit: Limit,
    view: "View",
    stream: "Stream",
    records: Callable[[Item], Sequence["Record"]],
    connection: "Connection | None" = None,
) -> None:
    """Show a screen in a terminal, or else print each update, until the limit or Ctrl-C."""
    from dtccli.client.session.waiting import Deadline

    def step(wait: float) -> bool:
        frame = Deadline(min(wait, limit.deadline.remaining))
        while not (frame.passed or limit.reached):
            view.on_updates(limit.take(poll(frame.remaining)))
        return not limit.reached

    if not app.shows_screens:
        print_updates(poll, limit, stream, records)
        return
    from dtccli.ui.screens.screen import StatusLine, show

    with contextlib.suppress(KeyboardInterrupt):
        show(view, StatusLine(connection or app.services.connection, app.settings), step)


def print_updates(
    poll: Callable[[float], list[Item]],
    limit: Limit,
    stream: "Stream",
    records: Callable[[Item], Sequence["Record"]],
) -> None:
    with contextlib.suppress(KeyboardInterrupt), timed_in_logs(), stream:
        while not limit.reached:
            items = limit.take(poll(limit.deadline.slice))
            stream.send([record for item in items for record in records(item)])


def follow_market(
    app: App,
    watch: "Watch",
    limit: Limit,
    view: "View",
    stream: "Stream",
    records: Callable[["Timed"], Sequence["Record"]] = lambda item: [item.as_record()],
    wanted: Callable[["Timed"], bool] = lambda event: True,
) -> None:
    """`follow` for a watch, with its gaps reported and not counted."""
    from dtccli.model.market import Gap

    def poll(wait: float) -> list["Timed"]:
        events = watch.poll(wait)
        _report_gaps(events)
        return [event for event in events if not isinstance(event, Gap) and wanted(event)]

    with _watching(app, watch, limit, wanted):
        follow(app, poll, limit, view, stream, records, watch.feed.connection)


def print_trades(app: App, watch: "Watch", limit: Limit, stream: "Stream", min_size: float) -> None:
    """What `follow_market` prints of trades, with a burst of them handled as columns."""
    from dtccli.model.market import Trade
    from dtccli.model.traderun import TradeRun

    is_large = trades_of_at_least(min_size)

    def send(queued: Sequence[object]) -> None:
        for _, alike in groupby(queued, type):
            items = list(alike)
            trades = [each for each in items if isinstance(each, Trade)]
            runs = [each for each in items if isinstance(each, TradeRun)]
            if len(trades) >= WORTH_COLUMNS:
                runs, trades = [TradeRun.of(trades)], []
            stream.send([each.as_record() for each in limit.take(list(filter(is_large, trades)))])
            for run in (each.at_least(min_size) for each in runs):
                stream.send_run(run.take(slice(limit.allow(len(run)))))

    with (
        _watching(app, watch, limit, is_large),
        contextlib.suppress(KeyboardInterrupt),
        timed_in_logs(),
        stream,
    ):
        watch.allow_runs()
        while not limit.reached:
            queued = watch.poll_runs(limit.deadline.slice)
            _report_gaps(queued)
            send(queued)


def trades_of_at_least(size: float) -> Callable[[object], bool]:
    from dtccli.model.market import Trade

    return lambda event: isinstance(event, Trade) and (event.size or 0) >= size


def _report_gaps(events: Sequence[object]) -> None:
    from dtccli.model.market import Gap

    for gap in (event for event in events if isinstance(event, Gap)):
        notify(str(gap))


@contextlib.contextmanager
def _watching(
    app: App, watch: "Watch", limit: Limit, wanted: Callable[["Timed"], bool]
) -> Iterator[None]:
    """Enters the watch, and at the end tells what was missed."""
    from dtccli.model.market import Gap

    with watch:
        try:
            yield
        finally:
            _report_gaps(left := watch.finish())
        unprinted = sum(not isinstance(event, Gap) and wanted(event) for event in left)
        if limit.deadline.passed and unprinted > _BEHIND and not app.shows_screens:
            notify(f"the reader was behind: {unprinted:,} updates were left unprinted")
        if limit.deadline.passed:
            watch.require_data(limit.deadline.seconds or 0)
        watch.report_missing()
