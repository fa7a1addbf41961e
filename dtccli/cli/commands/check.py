"""`dtc check`."""

import math
import os
import re
import sys
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING

import click

from dtccli import __version__
from dtccli.cli.app import App, pass_app
from dtccli.cli.base import command, complete_symbol, seconds, setting_flags
from dtccli.config.settings import CAPABILITIES
from dtccli.errors import DtcError, InvalidInput
from dtccli.ui.messages import notify

if TYPE_CHECKING:
    from dtccli.model.health import Health, Levels, Range

_FORMATS = ("nagios", "table", "json", "jsonl", "prometheus")
_FORMAT = click.Choice(_FORMATS, case_sensitive=False)
_EXTENSIONS = {".prom": "prometheus", ".json": "json", ".jsonl": "jsonl", ".ndjson": "jsonl"}
_LABEL = re.compile(r"([A-Za-z]\w*)=(.*)", re.ASCII | re.DOTALL)
_CLOCK_TIMEOUT, _CLOCK_HEARTBEAT = 30.0, 5  # Sierra Chart beats every 10 s at best


def _days(text: str) -> tuple[float, float]:
    if not (match := re.fullmatch(r"(\d{1,5})(?:,(\d{1,5}))?", text, re.ASCII)):
        raise ValueError("give the days as WARNING or WARNING,CRITICAL, such as 30,7")
    return float(match[1]), float(match[2] or 0)


def _levels(text: str) -> "Levels":
    found = re.fullmatch(r"(?:(\d+\.?\d*),)?(\d+\.?\d*)", text, re.ASCII)
    # 1,000 is a thousand to some, and would pass for a warning at 1.
    if not found or (
        found[1] and (float(found[1]) > float(found[2]) or re.fullmatch(r"\d{1,2},\d{3}", text))
    ):
        raise ValueError("give CRITICAL or WARNING,CRITICAL, with no thousands separator: 500,1000")
    return float(found[1]) if found[1] else None, float(found[2])


def _range(text: str) -> "Range":
    """As the monitoring plugins have it: [@][LOW:][HIGH], with ~ for no lower end."""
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
    if not (match := _LABEL.fullmatch(text)):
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
    symbols: tuple[str, ...],
    max_age: float | None,
    depth: bool,
    history: bool,
    trading: bool,
    max_position: "Levels | None",
    max_daily_loss: "Levels | None",
    require_stop: bool,
    require: tuple[str, ...],
    clock: bool,
    max_skew: float | None,
    cert_days: tuple[float, float] | None,
    warning: "Range | None",
    critical: "Range | None",
    host: str | None,
    port: str | None,
    timeout: str | None,
    verbose: int,
    form: str | None,
    labels: tuple[tuple[str, str], ...],
    out: str | None,
) -> None:
    """Check a server's health, for cron, Nagios, Icinga or Prometheus.

    It connects, negotiates and logs on, and then runs the probes that are asked for. --timeout
    bounds all of it. It exits 0 OK, 1 WARNING, 2 CRITICAL or 3 UNKNOWN.
    """
    from dtccli.api import make_services
    from dtccli.client import health as probes
    from dtccli.model.health import Thresholds

    before_command = app.flags.pop("format", None)
    form = _FORMAT.convert(form or before_command or _format_of(out), None, None)
    short = {"host": host, "port": port, "timeout": timeout, "trace": verbose > 2 or None}
    app.flags |= {name: value for name, value in short.items() if value is not None}
    settings = app.settings
    # --depth and --history fall back on the default symbol, without asking for its quote.
    named = (
        tuple(dict.fromkeys(app.symbols(*symbols)))
        if symbols or max_age or depth or history
        else ()
    )
    wanted = probes.Probes(
        symbols=named if symbols or max_age else (),
        max_age=max_age,
        depth=named if depth else (),
        history=named if history else (),
        trading=trading or bool(max_position or max_daily_loss or require_stop),
        thresholds=Thresholds(max_position, max_daily_loss, require_stop),
        require=require,
        clock=clock or max_skew is not None,
        max_skew=max_skew,
        cert_days=cert_days,
        warning=warning,
        critical=critical,
    )
    if wanted.cert_days and not settings.tls:
        raise InvalidInput("--cert-days needs --tls")
    if wanted.clock:
        given = settings.sources
        settings = replace(
            settings,
            timeout=settings.timeout if "timeout" in given else _CLOCK_TIMEOUT,
            heartbeat=settings.heartbeat if "heartbeat" in given else _CLOCK_HEARTBEAT,
        )
    health = probes.check(
        settings, lambda: make_services(settings, notify, unattended=True), wanted
    )
    click.get_current_context().exit(_publish(health, form, dict(labels), out, verbose))


def _format_of(out: str | None) -> str:
    return _EXTENSIONS.get(os.path.splitext(out or "")[1].lower(), "nagios")


def _publish(
    health: "Health", form: str, labels: dict[str, str], out: str | None, verbosity: int = 0
) -> int:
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


def is_check(arguments: Sequence[str], commands: Sequence[str]) -> bool:
    """Whether a command line that may not parse was meant for this command."""
    takes_value = {flag.opts[0] for flag in setting_flags() if not flag.is_flag}
    pairs = pairwise(["", *arguments])
    named = (word for previous, word in pairs if word in commands and previous not in takes_value)
    return next(named, "check" * ("check" in arguments)) == "check"


def report_unknown(text: str, arguments: Sequence[str]) -> int:
    """Flags are picked out by hand, so that no stale file goes on saying that all is well."""
    from dtccli.model.health import Health, Status

    words = [
        part
        for word in arguments
        for part in (word.split("=", 1) if word.startswith("--") else [word])
    ]
    pairs = [(flag, value) for flag, value in pairwise(words) if not value.startswith("--")]
    labels = [
        value.partition("=")[::2]
        for flag, value in pairs
        if flag == "--label" and _LABEL.fullmatch(value)
    ]
    health, given = Health(), dict(pairs)
    health.note(text, Status.UNKNOWN)
    out, given = (
        given.get("--out", given.get("-o")),
        given | ({"--format": "json"} if "--json" in words else {}),
    )
    return _publish(health, given.get("--format", _format_of(out)).lower(), dict(labels), out)
