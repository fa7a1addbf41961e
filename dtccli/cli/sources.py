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
    click.option(
        "--source-interval",
        metavar="LENGTH",
        help="The length of a file's bars, if it is too short to show it: 1m, 1d, 1w, 1mo.",
    ),
)


def read_options(
    app: App, columns: str | None, date_order: str | None, source_interval: str | None
) -> "ReadOptions":
    """Return what the flags say about a file. A zone that was not set is not taken for UTC."""
    from dtccli.config.zones import parse_zone
    from dtccli.store.history.columnnames import ReadOptions, parse_columns, parse_source_interval

    zone = parse_zone(app.settings.tz) if app.settings.tz else None
    return ReadOptions(
        parse_columns(columns), zone, date_order, parse_source_interval(source_interval)
    )
