"""A health check's result, for Nagios, for Prometheus and as JSON."""

import math
import re
from collections.abc import Mapping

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
    if form == "prometheus":
        return _prometheus(health, labels)
    if form.startswith("json"):
        return _json(health, indent=form == "json")
    return status_line(health, verbosity)


def _number(value: float) -> str:
    return f"{value:.6f}".rstrip("0").rstrip(".")


def _range(limit: Range | None) -> str:
    if limit is None:
        return ""
    low = "~" if limit.low == -math.inf else _number(limit.low)
    high = "" if limit.high == math.inf else _number(limit.high)
    return "@" * limit.inside + (high if high and not limit.low else f"{low}:{high}")


def _inert(text: str) -> str:
    # A bar would start the performance data, and Sierra Chart puts one in its logon text.
    return printable(text).replace("|", "/")


def status_line(health: Health, verbosity: int = 0) -> str:
    """At verbosity 1 it tells what passed too, and at 2 a line for each step follows it."""
    text = health.in_words(everything=True) if verbosity else health.summary
    line = f"DTC {health.status.name}: {_inert(text)}"
    limits = ";".join(map(_range, health.thresholds))
    data = [f"time={_number(health.seconds)}s;{limits};0"]
    data += [f"{_label(each)}={_number(each.value)}s" for each in health.phases]
    for each in health.measures:
        if each.name.endswith("_timestamp_seconds"):
            continue  # nothing to graph
        name = each.name.removesuffix("_seconds")
        data.append(
            f"{_label(each._replace(name=name))}={_number(each.value)}{'s' * (name != each.name)}"
        )
    lines = [f"{line} | {' '.join(data)}"]
    if verbosity > 1:
        lines += [f"{status.name}: {_inert(text)}" for status, text in health.findings]
        lines += [f"{_label(each)} took {each.value:.3f} s" for each in health.phases]
    return "\n".join(lines) + "\n"


def _label(measure: Measure) -> str:
    return re.sub(r"[^\w.-]", "_", f"{measure.name}_{measure.symbol}".rstrip("_"), flags=re.ASCII)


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


def _prometheus(health: Health, common: Mapping[str, str]) -> str:
    samples: list[tuple[str, float, dict[str, str]]] = [
        ("probe_success", health.status < Status.CRITICAL, {}),
        ("probe_status", health.status.value, {}),
        ("probe_info", 1, {"server": health.server, "server_name": health.server_name}),
        ("probe_duration_seconds", health.seconds, {}),
        *(
            ("probe_phase_duration_seconds", p.value, {"phase": p.name, "symbol": p.symbol})
            for p in health.phases
        ),
        *((each.name, each.value, {"symbol": each.symbol}) for each in health.measures),
    ]
    lines = []
    for family in dict.fromkeys(name for name, _, _ in samples):
        lines += [f"# HELP dtc_{family} {_HELP[family]}", f"# TYPE dtc_{family} gauge"]
        own = ((value, labels) for name, value, labels in samples if name == family)
        lines += [
            f"dtc_{family}{_labels({**common, **labels})} {_number(value)}" for value, labels in own
        ]
    return "\n".join(lines) + "\n"


def _labels(labels: Mapping[str, str]) -> str:
    quoted = {
        k: printable(v).replace("\\", "\\\\").replace('"', '\\"') for k, v in labels.items() if v
    }
    return "{" + ",".join(f'{key}="{text}"' for key, text in quoted.items()) + "}" if quoted else ""
