"""`dtc data`."""

import click

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import group
from dtccli.errors import DtcError, combined
from dtccli.files import user_path


@group("dtc data compact live/")
def data() -> None:
    """Look after stored data."""


@data.command(examples=["dtc data compact live/"])
@click.argument("folder", metavar="DIR", type=click.Path(readable=False))
@pass_app
def compact(app: App, folder: str) -> None:
    """Merge a recording's small parts.

    DIR is the --out of `dtc record`, which may still be running. Rows keep their order. If this is
    killed, run it again.
    """
    from dtccli.store import compaction
    from dtccli.ui.columns import number
    from dtccli.ui.grid import Column

    output = app.output  # a bad --format is found before the work
    failures: list[DtcError] = []
    results = compaction.compact(user_path(folder), failures.append)
    counts = map(number, ("parts_before", "parts_after", "rows_merged"))
    output.listing(results, (Column("table"), *counts))
    if failures:
        raise combined(failures)
