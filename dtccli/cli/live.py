"""The flags and the loop that the live commands share."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import click

from dtccli.cli.app import App
from dtccli.cli.base import options, seconds
from dtccli.errors import NoAnswer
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

levels_option = partial(
    click.option, "--levels", type=click.IntRange(0, 10_000), default=10, metavar="N"
)
no_reconnect_option = click.option(
    "--no-reconnect", is_flag=True, help="Exit with 3 if the link is lost."
)
stop_options = options(
    click.option("--count", type=click.IntRange(1), metavar="N", help="Stop after N updates."),
    click.option("--duration", type=seconds, help="Stop after this long, such as 30 or 5m."),
    no_reconnect_option,
)
live_options = options(
    click.option("--once", is_flag=True, help="Print the first result and stop."), stop_options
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
        if self._left is None:
            return items
        taken = items[: self._left]
        self._left -= len(taken)
        return taken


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

    def without_gaps(events: Sequence["Timed | Gap"]) -> list["Timed"]:
        for gap in (event for event in events if isinstance(event, Gap)):
            notify(str(gap))
        return [event for event in events if not isinstance(event, Gap) and wanted(event)]

    with watch:
        try:
            follow(
                app,
                lambda wait: without_gaps(watch.poll(wait)),
                limit,
                view,
                stream,
                records,
                watch.feed.connection,
            )
        finally:
            unprinted = without_gaps(watch.finish())
        if limit.deadline.passed and len(unprinted) > _BEHIND and not app.shows_screens:
            notify(f"the reader was behind: {len(unprinted):,} updates were left unprinted")
        if limit.deadline.passed and not any(ticker.heard_at for ticker in watch.tickers.values()):
            raise NoAnswer(f"no data came within {limit.deadline.seconds:g} s")
