"""A health check's result, for Nagios, for Prometheus and as JSON."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from dtccli.model.health import Health, Measure, Range, Status
from dtccli.ui.text import printable

_HELP = {
    "probe_success": "1 unless the check is critical or unknown.",
    "probe_status": "0 OK, 1 WARNING, 2 CRITICAL, 3 UNKNOWN.",
    "probe_info": "The server that was checked.",
    "probe_duration_seconds": "How long the check took.",
    "probe_phase_duration_seconds": "How long each phase took.",
    "quote_age_seconds": "The age of the symbol's quote.",
    "depth_levels": "Levels in the book, both sides together.",
    "history_bars": "Hourly bars in the newest days.",
    "accounts": "Trade accounts listed.",
    "clock_skew_seconds": "The server's clock less ours.",
    "certificate_days_left": "Days until the TLS certificate expires.",
    "certificate_expiry_timestamp_seconds": "When the TLS certificate expires, in Unix time.",
}


def render(health: Health, form: str, labels: Mapping[str, str], verbosity: int = 0) -> str:
    """Return the result in the format `form`. `labels` go on every Prometheus sample."""
    if form == "prometheus":
        return _prometheus(health, labels)
    if form.startswith("json"):
        return _json(health, indent=form == "json")
    return status_line(health, verbosity)


def status_line(health: Health, verbosity: int = 0) -> str:
    """Return the line that Nagios reads.

    At verbosity 1 it also tells what passed, and at 2 a line for each step follows it.
    """
    text = health.in_words(everything=True) if verbosity else health.summary
    lines = [f"DTC {health.status.name}: {_nagios_text(text)} | {_performance_data(health)}"]
    if verbosity > 1:
        lines += [f"{status.name}: {_nagios_text(text)}" for status, text in health.findings]
        for phase in health.phases:
            lines.append(f"{_nagios_label(phase.name, phase.symbol)} took {phase.value:.3f} s")
    return "\n".join(lines) + "\n"


def _performance_data(health: Health) -> str:
    limits = ";".join(map(_nagios_range, health.thresholds))
    data = [f"time={_number(health.seconds)}s;{limits};0"]
    for phase in health.phases:
        data.append(f"{_nagios_label(phase.name, phase.symbol)}={_number(phase.value)}s")
    for measure in health.measures:
        if measure.name.endswith("_timestamp_seconds"):
            continue  # nothing to graph
        label = _nagios_label(measure.name.removesuffix("_seconds"), measure.symbol)
        unit = "s" if measure.name.endswith("_seconds") else ""
        data.append(f"{label}={_number(measure.value)}{unit}")
    return " ".join(data)


def _number(value: float) -> str:
    return f"{value:.6f}".rstrip("0").rstrip(".")


def _nagios_range(limit: Range | None) -> str:
    """Write a threshold as Nagios does, such as `10`, `5:`, `~:10` or `@5:10`."""
    if limit is None:
        return ""
    low = "~" if limit.low == -math.inf else _number(limit.low)
    high = "" if limit.high == math.inf else _number(limit.high)
    text = high if high and limit.low == 0 else f"{low}:{high}"
    return f"@{text}" if limit.inside else text


def _nagios_text(text: str) -> str:
    # A bar would start the performance data, and Sierra Chart puts one in its logon text.
    return printable(text).replace("|", "/")


def _nagios_label(name: str, symbol: str) -> str:
    return re.sub(r"[^\w.-]", "_", f"{name}_{symbol}".rstrip("_"), flags=re.ASCII)


def _json(health: Health, *, indent: bool) -> str:
    from dtccli.ui.formats import to_json

    def entries(measures: list[Measure], key: str) -> list[dict[str, object]]:
        return [
            {"name": each.name, "symbol": each.symbol or None, key: round(each.value, 6)}
            for each in measures
        ]

    result = {
        "status": health.status.name,
        "exit_code": health.status.value,
        "message": health.summary,
        "server": health.server or None,
        "server_name": health.server_name or None,
        "seconds": round(health.seconds, 6),
        "phases": entries(health.phases, "seconds"),
        "measures": entries(health.measures, "value"),
    }
    return to_json(result, indent=indent) + "\n"


class _Sample(NamedTuple):
    metric: str
    value: float
    labels: dict[str, str]


def _samples(health: Health) -> list[_Sample]:
    samples = [
        _Sample("probe_success", int(health.status < Status.CRITICAL), {}),
        _Sample("probe_status", health.status.value, {}),
        _Sample("probe_info", 1, {"server": health.server, "server_name": health.server_name}),
        _Sample("probe_duration_seconds", health.seconds, {}),
    ]
    for phase in health.phases:
        labels = {"phase": phase.name, "symbol": phase.symbol}
        samples.append(_Sample("probe_phase_duration_seconds", phase.value, labels))
    for measure in health.measures:
        samples.append(_Sample(measure.name, measure.value, {"symbol": measure.symbol}))
    return samples


def _prometheus(health: Health, common_labels: Mapping[str, str]) -> str:
    # The samples of one metric must stand together, under one heading.
    by_metric: dict[str, list[_Sample]] = {}
    for sample in _samples(health):
        by_metric.setdefault(sample.metric, []).append(sample)
    lines = []
    for metric, samples in by_metric.items():
        lines.append(f"# HELP dtc_{metric} {_HELP[metric]}")
        lines.append(f"# TYPE dtc_{metric} gauge")
        for sample in samples:
            labels = _prometheus_labels({**common_labels, **sample.labels})
            lines.append(f"dtc_{metric}{labels} {_number(sample.value)}")
    return "\n".join(lines) + "\n"


def _prometheus_labels(labels: Mapping[str, str]) -> str:
    pairs = []
    for key, value in labels.items():
        if value:
            escaped = printable(value).replace("\\", "\\\\").replace('"', '\\"')
            pairs.append(f'{key}="{escaped}"')
    return "{" + ",".join(pairs) + "}" if pairs else ""
