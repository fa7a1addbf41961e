"""What the commands that send share: the question before, and the report after."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

import click

from dtccli.cli.app import App
from dtccli.errors import DtcError, OrderNotSent
from dtccli.ui.messages import notify, report_error, write_line

if TYPE_CHECKING:
    from dtccli.client.trading.executor import Outcome
    from dtccli.ui.grid import Column
    from dtccli.ui.trading import Lines

Subject = TypeVar("Subject")


def approval(
    app: App,
    yes: bool,
    preview: Callable[[Subject], "Lines"],
    question: str,
    word: str | None = None,
) -> Callable[[Subject], None] | None:
    from dtccli.ui.trading import preview_text

    def ask(subject: Subject) -> None:
        if not app.confirm(preview_text(preview(subject)), question, word):
            raise OrderNotSent("not sent: you did not confirm it")

    return None if app.approves(yes, word) else ask


def show_unsent(app: App, preview: "Lines", records: Sequence[object], single: bool) -> None:
    from dtccli.ui.trading import preview_text

    if app.settings.format == "table":
        click.echo(preview_text(preview))
    else:
        app.output.results(records, (), single=single)
        for text in (text for label, text in preview if label == "warning"):
            notify(f"warning: {text}")
    write_line("dry run: nothing was sent")


def report(
    app: App, act: Callable[[], "Outcome"], columns: Sequence["Column"], *, single: bool
) -> "Outcome":
    """The words come before the rows, since a lost stop must be the first thing read."""
    from dtccli.model.orders import Order
    from dtccli.ui.formats import record_of

    def show(items: Sequence[object]) -> None:
        app.note_reported([item for item in items if isinstance(item, Order)])
        try:
            app.output.results(items, columns, single=single)
        except (OSError, KeyboardInterrupt) as error:  # this never changes the exit code
            ids = ", ".join(
                f"{item.id} is {item.status}" for item in items if isinstance(item, Order)
            )
            notify(f"the result could not be printed ({error}). {ids}")

    try:
        outcome = act()
    except DtcError as error:
        report_error(error)
        if error.orders or error.positions:
            show((error.orders or error.positions)[: 1 if single else None])
        raise click.exceptions.Exit(error.exit_code) from None
    for notice in outcome.notices:
        notify(notice)
    rows: list[object] = [*outcome.orders, *outcome.positions]
    if app.settings.format == "table":
        rows += outcome.also_changed
    elif single and outcome.also_changed and app.settings.format != "csv":
        rows = [{**record_of(rows[0]), "also_changed": list(map(record_of, outcome.also_changed))}]
    show(rows)
    return outcome
