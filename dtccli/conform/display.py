"""A conformance run for people, for CI, and as a file."""

import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from xml.etree import ElementTree

from rich.text import Text

from dtccli.conform.case import FAIL, PASS, SKIP, STATUSES, WARN, Result
from dtccli.conform.facts import Fact
from dtccli.conform.runner import Run
from dtccli.ui.formats import to_json
from dtccli.ui.text import counted, printable

_STYLES = {PASS: "green", FAIL: "bold red", WARN: "yellow", SKIP: "dim"}
_WORDS = {PASS: "passed", FAIL: "failed", WARN: "warned", SKIP: "skipped"}
_ID_ROOM, _FACT_ROOM, _LEAST_ROOM = 16, 18, 20
_NOT_XML = re.compile("[\ufffe\uffff]")


def _wrapped(lead: Text, words: str, width: int, style: str = "") -> Iterator[Text]:
    room = max(width - len(lead), _LEAST_ROOM)
    for at, line in enumerate(
        textwrap.wrap(printable(words), room, break_on_hyphens=False) or [""]
    ):
        yield Text.assemble(" " * len(lead) if at else lead, (line, style))


def _row(name: str, status: str, words: str, width: int) -> Iterator[Text]:
    lead = Text.assemble(name.ljust(_ID_ROOM), (status.ljust(8), _STYLES[status]))
    return _wrapped(lead, words, width)


def _cases(results: Sequence[Result], width: int) -> Iterator[Text]:
    """Neighbours that were skipped for one reason share a row."""
    yield Text("ID".ljust(_ID_ROOM) + "STATUS  RULE", "bold")
    runs = groupby(results, lambda r: (r.section, r.got if r.status == SKIP else r.id))
    for first, *more in (list(run) for _, run in runs):
        if more[1:]:
            numbers = f"{first.id} to {more[-1].id}"
            yield from _row(first.section, SKIP, f"{numbers}: {first.got}", width)
            continue
        for each in (first, *more):
            yield from _row(each.id, each.status, each.rule, width)
        if first.status == SKIP:
            yield from _wrapped(Text(" " * (_ID_ROOM + 8)), f"({first.got})", width, "dim")


def _facts(facts: Sequence[Fact], width: int) -> Iterator[Text]:
    yield from (Text(), Text("What this server does", "bold"))
    for fact in facts:
        lead = Text(f"  {fact.name.replace('_', ' ')}".ljust(_FACT_ROOM + 2))
        yield from _wrapped(lead, fact.value, width)
    yield from (Text(), Text("Settings that suit it", "bold"))
    settings = dict.fromkeys(fact.setting for fact in facts if fact.setting)
    for setting in settings or ["nothing beyond those of this run"]:
        yield from _wrapped(Text("  "), setting, width)


def _problems(results: Sequence[Result], width: int) -> Iterator[Text]:
    for each in (each for status in (WARN, FAIL) for each in results if each.status == status):
        yield Text()
        lead = Text.assemble((each.status.upper(), _STYLES[each.status]), f" {each.id}  ")
        yield from _wrapped(lead, each.rule, width, "bold")
        yield from _wrapped(Text("  expected  "), each.expected, width)
        yield from _wrapped(Text("  got       "), each.got, width)


def summary(run: Run) -> str:
    counts = ", ".join(f"{len(run.ids(status))} {_WORDS[status]}" for status in STATUSES)
    return f"{counted(len(run.results), 'case')}: {counts}"


def table(run: Run, width: int) -> Iterator[Text]:
    """What went wrong comes last, where it stays on the screen."""
    yield from _cases(run.results, width)
    yield from _facts(run.facts, width) if run.facts else ()
    yield from _problems(run.results, width)
    yield from (Text(), Text(summary(run), _STYLES[FAIL] if run.ids(FAIL) else "bold"))


def fact_in_words(fact: Fact) -> str:
    advice = f"; use {fact.setting}" * bool(fact.setting)
    return f"{fact.name.replace('_', ' ')}: {fact.value}{advice}"


def junit(run: Run) -> bytes:
    """JUnit has no warning, so one is a pass with output."""
    root = ElementTree.Element("testsuites", _totals("dtc conform", run.results))
    for section, group in groupby(run.results, lambda each: each.section):
        results = list(group)
        suite = ElementTree.SubElement(root, "testsuite", _totals(section, results))
        for each in results:
            name = f"{each.id} {each.rule}"
            _add_outcome(
                ElementTree.SubElement(suite, "testcase", classname=section, name=name), each
            )
    ElementTree.indent(root)
    document: bytes = ElementTree.tostring(root, "utf-8", xml_declaration=True)
    return document + b"\n"


def _totals(name: str, results: Sequence[Result]) -> dict[str, str]:
    statuses = [each.status for each in results]
    counts = {"tests": len(results), "failures": statuses.count(FAIL), "errors": 0}
    counts["skipped"] = statuses.count(SKIP)
    return {"name": name} | {key: str(count) for key, count in counts.items()}


def _add_outcome(case: ElementTree.Element, result: Result) -> None:
    got = _NOT_XML.sub("?", printable(result.got))
    words = f"expected {result.expected}; got {got}"
    if result.status == FAIL:
        ElementTree.SubElement(case, "failure", message=words).text = words
    elif result.status == SKIP:
        ElementTree.SubElement(case, "skipped", message=got)
    elif result.status == WARN:
        ElementTree.SubElement(case, "system-out").text = f"warning: {words}"


def report_file(report: Mapping[str, object]) -> bytes:
    """JSON with a line for each item, to be read and searched before it is sent."""

    def text(value: object) -> str:
        if isinstance(value, list) and value:
            return "[\n" + ",\n".join(f"  {to_json(item)}" for item in value) + "\n]"
        return to_json(value)

    parts = ",\n".join(f"{to_json(key)}: {text(value)}" for key, value in report.items())
    return f"{{\n{parts}\n}}\n".encode()
