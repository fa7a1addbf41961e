"""What the listing commands share: their filters, and printing or saving the rows."""

from collections.abc import Callable, Sequence
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import options
from dtccli.files import user_path
from dtccli.ui.messages import notify
from dtccli.ui.text import counted

if TYPE_CHECKING:
    from dtccli.ui.grid import Column
    from dtccli.ui.output import Output

out_options = options(
    click.option(
        "--out",
        type=click.Path(dir_okay=False, readable=False, path_type=Path),
        help="Write a .csv, .parquet, .jsonl or .json file.",
    ),
    click.option("--force", is_flag=True, help="Replace the file if it exists."),
)


class ListingSpec(NamedTuple):
    """What a command lists, and how it is shown."""

    fetch: Callable[[], Sequence[object]]
    """Gets the records. It is called only once --out is known to be usable."""
    record_type: type
    columns: Sequence["Column"]
    """The table's columns. Files and machine formats have every field of `record_type`."""
    if_empty: str
    output: "Output | None" = None
    """Takes the place of the app's output, which asks the server how to show prices."""


def listing(describe: Callable[..., ListingSpec]) -> Callable[..., object]:
    """Make a listing command of a function that takes the app and returns a `ListingSpec`.

    The command gets --out and --force, and every output format.
    """

    @out_options
    @pass_app
    @wraps(describe)
    def run(app: App, out: Path | None, force: bool, **own_options: object) -> None:
        deliver_listing(app, describe(app, **own_options), out, force)

    return run


def deliver_listing(app: App, spec: ListingSpec, out: Path | None, force: bool) -> None:
    """Fetch the records, and print them or write them to `out`."""
    if out is None:
        _print(spec, spec.output or app.output)
    else:
        _save(app, spec, user_path(out), force)


def _print(spec: ListingSpec, output: "Output") -> None:
    from dtccli.model.orders import column_types

    keys = list(column_types(spec.record_type))
    output.listing(spec.fetch(), spec.columns, keys, spec.if_empty)


def _save(app: App, spec: ListingSpec, path: Path, force: bool) -> None:
    from dtccli.ui.export import check_target, export

    check_target(path, force=force)
    records = spec.fetch()
    export(records, spec.record_type, path, app.settings.server)
    notify(f"wrote {counted(len(records), 'row')} to {path}")
