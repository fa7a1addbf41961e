"""The flags that say how to read a file that dtc did not write."""

from typing import TYPE_CHECKING

import click

from dtccli.cli.app import App
from dtccli.cli.base import options

if TYPE_CHECKING:
    from dtccli.store.history.columnnames import ReadOptions

source_options = options(
    click.option(
        "--columns",
        metavar="NAME=TITLE,...",
        help="A file's own column names: time=Stamp,close=Px.",
    ),
    click.option(
        "--date-order",
        type=click.Choice(("mdy", "dmy", "ymd"), case_sensitive=False),
        help="How to read a file's 01/02/2024. Its times are in --tz.",
    ),
)


def read_options(app: App, columns: str | None, date_order: str | None) -> "ReadOptions":
    """Return what the flags say about a file. A zone that was not set is not taken for UTC."""
    from dtccli.config.zones import parse_zone
    from dtccli.store.history.columnnames import ReadOptions, parse_columns

    zone = parse_zone(app.settings.tz) if app.settings.tz else None
    return ReadOptions(parse_columns(columns), zone, date_order)
