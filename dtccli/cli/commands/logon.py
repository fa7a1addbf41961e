"""`dtc logon`: trying the connection, and showing what the server supports."""

from dataclasses import replace

import click

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import command
from dtccli.config.settings import ENCODINGS
from dtccli.errors import LinkError

# The capabilities after these are habits of a server, and not features that it can lack.
_FEATURE_COUNT = 8


@command("dtc logon --host 192.168.1.20 --port 11099", "dtc --demo logon --all-encodings")
@click.option("--all-encodings", is_flag=True, help="Try each of the five encodings.")
@pass_app
def logon(app: App, all_encodings: bool) -> None:
    """Log on, and show the server's answer and the time of each step."""
    if all_encodings:
        _try_all_encodings(app)
        return
    result = app.client.logon
    features = list(result.capabilities)[:_FEATURE_COUNT]
    shown = {
        "server": result.server_name,
        "address": result.address,
        "says": result.result_text,
        "encoding": result.encoding,
        "protocol_version": result.protocol_version,
        "supports": ", ".join(name for name, has in result.capabilities.items() if has),
        "lacks": ", ".join(name for name in features if not result.capabilities[name]),
        "time": ", ".join(f"{step} {ms:.1f} ms" for step, ms in result.timings_ms.items()),
    }
    app.output.details(result, shown)


def _try_all_encodings(app: App) -> None:
    """Log on once in each encoding, list the results, and fail if any encoding did."""
    from dtccli.client.services import Services
    from dtccli.ui import columns
    from dtccli.ui.formats import record_of

    trials: list[dict[str, object]] = []
    failures = []
    for encoding in ENCODINGS:
        settings = replace(app.services.settings, encoding=encoding)
        try:
            with Services(settings, app.services.connection.notify) as services:
                result = services.connection.logon
        except LinkError as error:
            # A refused logon is not tried again: five of them could lock the account.
            failures.append(error)
            trials.append({"requested": encoding, "encoding": None, "result": str(error)})
        else:
            verdict = "ok" if result.encoding == encoding else "the server chose another"
            ms = round(result.timings_ms["total"], 1)
            trials.append({"requested": encoding, **record_of(result), "ms": ms, "result": verdict})
    if len(failures) == len(ENCODINGS):
        raise failures[0]
    app.output.listing(trials, columns.ENCODING_TRIALS)
    if failures:
        raise LinkError(f"{len(failures)} of the {len(ENCODINGS)} encodings failed")
