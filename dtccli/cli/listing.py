"""What the listing commands share: `--out`."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dtccli.cli.app import App
from dtccli.cli.base import complete_symbol, options
from dtccli.files import user_path
from dtccli.ui.messages import notify
from dtccli.ui.text import counted

if TYPE_CHECKING:
    from dtccli.ui.grid import Column
    from dtccli.ui.output import Output

symbol_option = click.option("--symbol", shell_complete=complete_symbol, help="Only this symbol's.")
since_option = click.option("--since", metavar="TIME", help="From this time on.")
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
    fetch: Callable[[], Sequence[object]],
    kind: type,
    columns: Sequence["Column"],
    empty: str,
    out: Path | None,
    force: bool,
    output: "Output | None" = None,
) -> None:
    from dtccli.model.orders import column_types

    if out is None:
        (output or app.output).listing(fetch(), columns, list(column_types(kind)), empty)
        return
    from dtccli.ui.export import check_target, export

    out = user_path(out)
    check_target(out, force=force)
    items = fetch()
    export(items, kind, out, app.settings.server)
    notify(f"wrote {counted(len(items), 'row')} to {out}")
