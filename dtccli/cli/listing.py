"""What the listing commands share: `--out`."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dtccli.cli.app import App
from dtccli.cli.base import options
from dtccli.ui.messages import notify
from dtccli.ui.text import counted

if TYPE_CHECKING:
    from dtccli.ui.grid import Column

out_options = options(
    click.option(
        "--out",
        type=click.Path(dir_okay=False, readable=False, path_type=Path),
        help="Write a .csv, .parquet, .jsonl or .json file.",
    ),
    click.option("--force", is_flag=True, help="Replace the file if it exists."),
)


def deliver_listing(
    app: App,
    fetch: Callable[[], Sequence[Any]],
    kind: Any,
    columns: Sequence["Column"],
    empty: str,
    out: Path | None,
    force: bool,
) -> None:
    if out is None:
        app.output.listing(fetch(), columns, kind.__struct_fields__, empty)
        return
    from dtccli.ui.export import check_target, export

    out = out.expanduser()
    check_target(out, force=force)
    items = fetch()
    export(items, kind, out, app.settings.server)
    notify(f"wrote {counted(len(items), 'row')} to {out}")
