"""What the commands that send share: the question before, and the report after."""

import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

import click

from dtccli.cli.app import App
from dtccli.errors import DtcError, Interrupted, OrderNotSent
from dtccli.ui.messages import notify, report_error, write_line

if TYPE_CHECKING:
    from dtccli.client.trading.executor import Outcome
    from dtccli.ui.grid import Column
    from dtccli.ui.trading import Lines

Subject = TypeVar("Subject")

yes_option = click.option("--yes", "-y", is_flag=True, help="Send without asking.")


def approval(
    app: App,
    yes: bool,
    preview: Callable[[Subject], "Lines"],
    question: str,
    word: str | None = None,
) -> Callable[[Subject], None] | None:
    """Return a function that previews a plan and asks, or None if the order may go unasked.

    That function raises `OrderNotSent` unless the user agrees. `word` is as for `App.confirm`.
    """
    from dtccli.ui.trading import preview_text

    def ask(subject: Subject) -> None:
        if not app.confirm(preview_text(preview(subject), sys.stderr), question, word):
            raise OrderNotSent("not sent: you did not confirm it")

    return None if app.approves(yes, word) else ask


def show_unsent(app: App, preview: "Lines", records: Sequence[object], *, single: bool) -> None:
    """Print the result of a dry run: the preview for a person, or the records for a program."""
    from dtccli.ui.trading import preview_text

    if app.settings.format == "table":
        click.echo(preview_text(preview, sys.stdout))
    else:
        app.output.results(records, (), single=single)
        for label, text in preview:
            if label == "warning":
                notify(f"warning: {text}")
    write_line("dry run: nothing was sent")


def send_and_report(
    app: App, send: Callable[[], "Outcome"], columns: Sequence["Column"], *, single: bool
) -> "Outcome":
    """Call `send` and print what came of it. If it fails, print that and end the command.

    Notices come before the rows, since a lost stop must be the first thing read.
    With `single`, the result is one order, which JSON shows as an object.
    """
    try:
        outcome = send()
    except Interrupted as interruption:
        _print_rows(app, interruption.orders, columns, single=single)
        raise
    except DtcError as error:
        report_error(error)
        last_seen = error.orders or error.positions
        if last_seen:
            _print_rows(app, last_seen[:1] if single else last_seen, columns, single=single)
        raise click.exceptions.Exit(error.exit_code) from None
    for notice in outcome.notices:
        notify(notice)
    _print_rows(app, _rows_of(outcome, app.settings.format, single=single), columns, single=single)
    return outcome


def _rows_of(outcome: "Outcome", form: str, *, single: bool) -> list[object]:
    """Return the rows to print. Orders that changed as a side effect go where the format allows."""
    from dtccli.ui.formats import record_of

    rows: list[object] = [*outcome.orders, *outcome.positions]
    if form == "table":
        return [*rows, *outcome.also_changed]
    if single and outcome.also_changed and form != "csv":
        also_changed = [record_of(order) for order in outcome.also_changed]
        return [{**record_of(rows[0]), "also_changed": also_changed}]
    return rows


def _print_rows(
    app: App, rows: Sequence[object], columns: Sequence["Column"], *, single: bool
) -> None:
    """Print the rows. A failure to print never changes the exit code, which is the order's."""
    from dtccli.model.orders import Order

    orders = [row for row in rows if isinstance(row, Order)]
    app.note_reported(orders)
    try:
        app.output.results(rows, columns, single=single)
    except (OSError, KeyboardInterrupt) as error:
        statuses = ", ".join(f"{order.id} is {order.status}" for order in orders)
        notify(f"the result could not be printed ({error}). {statuses}")
