"""`dtc data`."""

import click

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import group
from dtccli.errors import DtcError, combined
from dtccli.files import user_path


@group("dtc data info bars.parquet", "dtc data compact live/")
def data() -> None:
    """Look after stored data."""


@data.command(examples=["dtc data info bars.parquet", "dtc data info data/ --format json"])
@click.argument("path", type=click.Path(readable=False))
@pass_app
def info(app: App, path: str) -> None:
    """List each symbol's rows, range and gaps.

    PATH is a file or a dataset that dtc wrote, or a recording.
    """
    from dtccli.store.history.inventory import take_inventory
    from dtccli.ui.holdings import show_holdings
    from dtccli.ui.messages import notify

    output, failures = app.output, list[DtcError]()
    if found := list(take_inventory(user_path(path), notify, failures.append)):
        show_holdings(output, found)
    if failures:
        raise combined(failures)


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
