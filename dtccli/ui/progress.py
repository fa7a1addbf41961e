"""Progress of a download or a conversion, on a terminal's stderr."""

import sys
import time
from collections.abc import Iterable, Iterator

from dtccli.model.series import Series
from dtccli.model.times import from_micros, now_micros
from dtccli.store.tables import Table, times_of
from dtccli.ui import messages
from dtccli.ui.terminal import is_terminal
from dtccli.ui.text import printable, readable


def with_progress(tables: Iterable[Table], series: Series, *, local: bool) -> Iterator[Table]:
    """Pass the tables on, while a bar shows how much of the range they have covered."""
    if not is_terminal(sys.stderr):
        yield from tables
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    console = Console(stderr=True, highlight=False, markup=False, emoji=False)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(16),
        TextColumn("{task.fields[status]}"),
    )
    progress = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    waiting = "reading" if local else "waiting for the server"
    task = progress.add_task(printable(series.symbol), total=None, status=waiting)
    rows = 0
    first = None
    started = time.monotonic()
    with progress, messages.diverted(console.print):
        for table in tables:
            yield table
            if not table.num_rows:
                continue
            times = times_of(table)
            if first is None:
                first = int(times[0])
            reached = int(times[-1])
            end = min(series.end or now_micros(), now_micros())
            rows += table.num_rows
            rate = rows / max(time.monotonic() - started, 1e-3)
            progress.update(
                task,
                total=max(end - first, 1),
                completed=reached - first,
                status=f"{rows:,} rows  {rate:,.0f}/s  {readable(from_micros(reached))}",
            )
