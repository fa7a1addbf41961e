"""`dtc check`: a health check in the manner of a monitoring plugin."""

import math
import os
import re
import sys
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import click

from dtccli import __version__
from dtccli.cli.app import App, pass_app
from dtccli.cli.base import command, complete_symbol, seconds, setting_flags
from dtccli.cli.commands import MODULES
from dtccli.config.settings import CAPABILITIES, Settings
from dtccli.errors import DtcError, InvalidInput
from dtccli.ui.messages import notify

if TYPE_CHECKING:
    from dtccli.client.health import Probes
    from dtccli.model.health import Health, Levels, Range

_FORMATS = ("nagios", "table", "json", "jsonl", "prometheus")
_FORMAT = click.Choice(_FORMATS, case_sensitive=False)
_EXTENSIONS = {".prom": "prometheus", ".json": "json", ".jsonl": "jsonl", ".ndjson": "jsonl"}
_LABEL = re.compile(r"([A-Za-z]\w*)=(.*)", re.ASCII | re.DOTALL)
_TRACE_VERBOSITY = 3
# --clock waits for a heartbeat, and Sierra Chart beats every 10 s at best.
_CLOCK_TIMEOUT = 30.0
_CLOCK_HEARTBEAT = 5


def _days(text: str) -> tuple[float, float]:
    """Read the WARNING[,CRITICAL] days of --cert-days."""
    match = re.fullmatch(r"(\d{1,5})(?:,(\d{1,5}))?", text, re.ASCII)
    if not match:
        raise ValueError("give the days as WARNING or WARNING,CRITICAL, such as 30,7")
    warning, critical = match.groups()
    return float(warning), float(critical or 0)


def _levels(text: str) -> "Levels":
    """Read the [WARNING,]CRITICAL levels of a position or a loss."""
    advice = "give CRITICAL or WARNING,CRITICAL, with no thousands separator: 500,1000"
    match = re.fullmatch(r"(?:(\d+\.?\d*),)?(\d+\.?\d*)", text, re.ASCII)
    if not match:
        raise ValueError(advice)
    warning, critical = match.groups()
    if warning is None:
        return None, float(critical)
    # 1,500 is one number to some, and would pass for a warning at 1.
    may_be_one_number = re.fullmatch(r"\d{1,2},\d{3}", text)
    if may_be_one_number or float(warning) > float(critical):
        raise ValueError(advice)
    return float(warning), float(critical)


def _range(text: str) -> "Range":
    """Read a range as monitoring plugins write it: [@][LOW:][HIGH], with ~ for no lower end."""
    from dtccli.model.health import Range

    def end(part: str) -> float:
        return float(part) if re.fullmatch(r"-?\d*\.?\d+", part) else seconds(part)

    low, colon, high = text.strip().removeprefix("@").rpartition(":")
    if not (low or high):
        raise ValueError("give seconds, or a range such as 1:5")
    limit = Range(
        -math.inf if low == "~" else end(low or "0"),
        math.inf if colon and not high else end(high),
        inside=text.strip().startswith("@"),
    )
    if limit.low > limit.high:
        raise ValueError(f"the range {text} ends before it starts")
    return limit


def _label(text: str) -> tuple[str, str]:
    match = _LABEL.fullmatch(text)
    if not match:
        raise ValueError("give a label as NAME=VALUE")
    return match[1], match[2]


@command(
    "dtc --demo check --symbol ESZ4 --max-age 30 --trading -w 5 -c 8",
    "dtc --demo check --format prometheus --out dtc.prom",
)
@click.option(
    "--symbol",
    "symbols",
    multiple=True,
    shell_complete=complete_symbol,
    help="Get a quote; repeatable.",
)
@click.option("--max-age", type=seconds, help="An older quote is critical.")
@click.option("--depth", is_flag=True, help="Get each symbol's order book.")
@click.option("--history", is_flag=True, help="Get a few bars of each symbol.")
@click.option("--trading", is_flag=True, help="List the accounts. No order is ever sent.")
@click.option("--max-position", type=_levels, metavar="[WARN,]CRIT", help="Of any one position.")
@click.option("--max-daily-loss", type=_levels, metavar="[WARN,]CRIT", help="Of any one account.")
@click.option("--require-stop", is_flag=True, help="A position without a full stop is critical.")
@click.option(
    "--require",
    multiple=True,
    type=click.Choice(list(CAPABILITIES)),
    metavar="CAPABILITY",
    help="One of those that `dtc logon` lists; repeatable.",
)
@click.option("--clock", is_flag=True, help="Wait for a heartbeat and measure the clock skew.")
@click.option("--max-skew", type=seconds, help="More skew is a warning; implies --clock.")
@click.option(
    "--cert-days", type=_days, metavar="WARN[,CRIT]", help="Days left on the certificate."
)
@click.option(
    "--warning",
    "-w",
    type=_range,
    metavar="SECONDS",
    help="A slower check is a warning; or one outside a range, such as 1:5.",
)
@click.option("--critical", "-c", type=_range, metavar="SECONDS", help="Likewise, for critical.")
@click.option("--hostname", "-H", "host", metavar="HOST", help="The same as --host.")
@click.option("-p", "port", metavar="PORT", help="The same as --port.")
@click.option("-t", "timeout", metavar="SECONDS", help="The same as --timeout.")
@click.option("--verbose", "-v", count=True, help="Say more; -vv on several lines, -vvv traces.")
@click.version_option(__version__, "--version", "-V", message="dtc %(version)s")
@click.option(
    "--format",
    "form",
    type=_FORMAT,
    metavar="NAME",
    help="nagios (default), json or prometheus; or by --out's extension, .json or .prom.",
)
@click.option(
    "--label",
    "labels",
    multiple=True,
    type=_label,
    metavar="NAME=VALUE",
    help="For every Prometheus sample.",
)
@click.option(
    "--out", type=click.Path(readable=False), help="Write this file atomically, on failure too."
)
@pass_app
def check(
    app: App,
    host: str | None,
    port: str | None,
    timeout: str | None,
    verbose: int,
    form: str | None,
    labels: tuple[tuple[str, str], ...],
    out: str | None,
    **probe_flags: Any,
) -> None:
    """Check a server's health, for cron, Nagios, Icinga or Prometheus.

    It connects, negotiates and logs on, and then runs the probes that are asked for. --timeout
    bounds all of it. It exits 0 OK, 1 WARNING, 2 CRITICAL or 3 UNKNOWN.
    """
    from dtccli.api import make_services
    from dtccli.client.health import check as run_probes

    form_before_command = app.flags.pop("format", None)
    form = _FORMAT.convert(form or form_before_command or _format_of(out), None, None)
    short_flags = {"host": host, "port": port, "timeout": timeout}
    app.flags |= {name: value for name, value in short_flags.items() if value is not None}
    if verbose >= _TRACE_VERBOSITY:
        app.flags["trace"] = True
    settings = app.settings
    probes = _probes(app, **probe_flags)
    if probes.cert_days and not settings.tls:
        raise InvalidInput("--cert-days needs --tls")
    if probes.clock:
        settings = _with_time_for_a_heartbeat(settings)
    health = run_probes(settings, lambda: make_services(settings, notify, unattended=True), probes)
    click.get_current_context().exit(_publish(health, form, dict(labels), out, verbose))


def _probes(
    app: App,
    *,
    symbols: tuple[str, ...],
    max_age: float | None,
    depth: bool,
    history: bool,
    trading: bool,
    max_position: "Levels | None",
    max_daily_loss: "Levels | None",
    require_stop: bool,
    clock: bool,
    max_skew: float | None,
    **others: Any,
) -> "Probes":
    """Work out which probes the flags ask for. `others` go to `Probes` as they are."""
    from dtccli.client.health import Probes
    from dtccli.model.health import Thresholds

    # --depth and --history fall back on the default symbol, without asking for its quote.
    wants_quotes = bool(symbols or max_age)
    if wants_quotes or depth or history:
        symbols = tuple(dict.fromkeys(app.typed_symbols(*symbols)))
    return Probes(
        symbols=symbols if wants_quotes else (),
        max_age=max_age,
        depth=symbols if depth else (),
        history=symbols if history else (),
        trading=any((trading, max_position, max_daily_loss, require_stop)),
        thresholds=Thresholds(max_position, max_daily_loss, require_stop),
        clock=clock or max_skew is not None,
        max_skew=max_skew,
        **others,
    )


def _with_time_for_a_heartbeat(settings: Settings) -> Settings:
    """Lengthen the timeout and ask for frequent heartbeats, unless the user has set those."""
    if "timeout" not in settings.sources:
        settings = replace(settings, timeout=_CLOCK_TIMEOUT)
    if "heartbeat" not in settings.sources:
        settings = replace(settings, heartbeat=_CLOCK_HEARTBEAT)
    return settings


def _format_of(out: str | None) -> str:
    _, extension = os.path.splitext(out or "")
    return _EXTENSIONS.get(extension.lower(), "nagios")


def _publish(
    health: "Health", form: str, labels: dict[str, str], out: str | None, verbosity: int = 0
) -> int:
    """Print the report, or write it to `out` and print a status line. Return the exit code."""
    from dtccli.files import publish, user_path
    from dtccli.model.health import Status
    from dtccli.ui.monitoring import render, status_line

    report = render(health, form, labels, verbosity)
    if out:
        try:
            publish(user_path(out), report.encode(), wait=False)
        except DtcError as error:
            health.note(str(error), Status.UNKNOWN)
    try:
        sys.stdout.write(status_line(health, verbosity) if out else report)
        sys.stdout.flush()
    except OSError:
        return health.status or Status.UNKNOWN
    return health.status


def is_check(arguments: Sequence[str]) -> bool:
    """Tell whether a command line, which may not parse, was meant for this command."""
    takes_value = {flag.opts[0] for flag in setting_flags() if not flag.is_flag}
    for previous, word in pairwise(["", *arguments]):
        if word in MODULES and previous not in takes_value:
            return word == "check"
    # As in `dtc --host $UNSET check`, where the command is taken for a value.
    return "check" in arguments


def report_unknown(text: str, arguments: Sequence[str]) -> int:
    """Report a check that could not run as UNKNOWN, and return the exit code.

    The line may not parse, so its flags are picked out by hand. Otherwise a stale --out file
    would go on saying that all is well.
    """
    from dtccli.model.health import Health, Status

    words = []
    for word in arguments:
        words += word.split("=", 1) if word.startswith("--") else [word]
    pairs = [(flag, value) for flag, value in pairwise(words) if not value.startswith("--")]
    labels = dict(
        _label(value) for flag, value in pairs if flag == "--label" and _LABEL.fullmatch(value)
    )
    given = dict(pairs)
    out = given.get("--out", given.get("-o"))
    form = "json" if "--json" in words else given.get("--format", _format_of(out))
    health = Health()
    health.note(text, Status.UNKNOWN)
    return _publish(health, form.lower(), labels, out)
