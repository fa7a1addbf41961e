"""Renders a run as a table for people, as JUnit XML for CI, and as the text of a report."""

import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from xml.etree import ElementTree

from rich.text import Text

from dtccli.conform.case import FAIL, PASS, SKIP, STATUSES, WARN, Result
from dtccli.conform.facts import Fact
from dtccli.conform.notes import KNOWN, SETUP
from dtccli.conform.runner import ConformRun
from dtccli.ui import palette
from dtccli.ui.formats import to_json
from dtccli.ui.text import counted, printable

_STYLES = {PASS: palette.GOOD, FAIL: palette.ERROR, WARN: palette.WARNING, SKIP: palette.QUIET}
_WORDS = {PASS: "passed", FAIL: "failed", WARN: "warned", SKIP: "skipped"}
_NOTE_LEADS = {KNOWN: ("  known     ", palette.GOOD), SETUP: ("  set-up    ", palette.WARNING)}
_VERDICTS = {
    KNOWN: "Known of Sierra Chart, and dtc copes",
    "": "Neither known of Sierra Chart nor traced to your set-up",
    SETUP: "Check your set-up",
}
_ID_ROOM = 16
_STATUS_ROOM = 8
_FACT_ROOM = 18
_LEAST_ROOM = 20
_LEAST_SHARED_SKIPS = 3
_NOT_XML = re.compile("[\ufffe\uffff]")


def _wrapped(lead: Text, words: str, width: int, style: str = "") -> Iterator[Text]:
    """Yield the words after the lead, with further lines indented to match."""
    room = max(width - len(lead), _LEAST_ROOM)
    first, *rest = textwrap.wrap(printable(words), room, break_on_hyphens=False) or [""]
    yield Text.assemble(lead, (first, style))
    for line in rest:
        yield Text.assemble(" " * len(lead), (line, style))


def _row(name: str, status: str, words: str, width: int) -> Iterator[Text]:
    lead = Text.assemble(name.ljust(_ID_ROOM), (status.ljust(_STATUS_ROOM), _STYLES[status]))
    return _wrapped(lead, words, width)


def _cases(results: Sequence[Result], width: int) -> Iterator[Text]:
    """Yield a row for each case. Three or more neighbours skipped for one reason share a row."""
    yield Text("ID".ljust(_ID_ROOM) + "STATUS  RULE", palette.HEADING)
    for _, neighbours in groupby(results, _group_key):
        group = list(neighbours)
        first = group[0]
        if len(group) >= _LEAST_SHARED_SKIPS:
            numbers = f"{first.id} to {group[-1].id}"
            yield from _row(first.section, SKIP, f"{numbers}: {first.got}", width)
            continue
        for result in group:
            yield from _row(result.id, result.status, result.rule, width)
        if first.status == SKIP:
            indent = Text(" " * (_ID_ROOM + _STATUS_ROOM))
            yield from _wrapped(indent, f"({first.got})", width, palette.QUIET)


def _group_key(result: Result) -> tuple[str, str]:
    """Return a key that only the cases of one section that were skipped for one reason share."""
    if result.status == SKIP:
        return result.section, result.got
    return result.section, result.id


def _facts(facts: Sequence[Fact], width: int) -> Iterator[Text]:
    yield Text()
    yield Text("What this server does", palette.HEADING)
    for fact in facts:
        lead = Text(f"  {fact.name.replace('_', ' ')}".ljust(_FACT_ROOM + 2))
        yield from _wrapped(lead, fact.value, width)
    yield Text()
    yield Text("Settings that suit it", palette.HEADING)
    settings = dict.fromkeys(fact.setting for fact in facts if fact.setting)
    for setting in settings or ["nothing beyond those of this run"]:
        yield from _wrapped(Text("  "), setting, width)


def _problems(results: Sequence[Result], width: int) -> Iterator[Text]:
    warnings = [each for each in results if each.status == WARN]
    failures = [each for each in results if each.status == FAIL]
    for each in warnings + failures:
        yield Text()
        lead = Text.assemble((each.status.upper(), _STYLES[each.status]), f" {each.id}  ")
        yield from _wrapped(lead, each.rule, width, palette.HEADING)
        yield from _wrapped(Text("  expected  "), each.expected, width)
        yield from _wrapped(Text("  got       "), each.got, width)
        if each.cause:
            yield from _wrapped(Text.assemble(_NOTE_LEADS[each.cause]), each.note, width)


def verdicts(run: ConformRun) -> list[str]:
    """Sort the failures and warnings by their cause, a line for each, if any has a cause."""
    broken = [each for each in run.results if each.status in (FAIL, WARN)]
    if not any(each.cause for each in broken):
        return []
    lines = []
    for cause, verdict in _VERDICTS.items():
        if ids := [each.id for each in broken if each.cause == cause]:
            lines.append(f"{verdict}: {', '.join(ids)}")
    return lines


def summary(run: ConformRun) -> str:
    counts = ", ".join(f"{len(run.ids(status))} {_WORDS[status]}" for status in STATUSES)
    return f"{counted(len(run.results), 'case')}: {counts}"


def table(run: ConformRun, width: int) -> Iterator[Text]:
    """Yield the lines of the table. What went wrong comes last, where it stays on the screen."""
    yield from _cases(run.results, width)
    if run.facts:
        yield from _facts(run.facts, width)
    yield from _problems(run.results, width)
    yield Text()
    for verdict in verdicts(run):
        yield from _wrapped(Text(), verdict, width)
    yield Text(summary(run), _STYLES[FAIL] if run.ids(FAIL) else palette.HEADING)


def fact_in_words(fact: Fact) -> str:
    advice = f"; use {fact.setting}" if fact.setting else ""
    return f"{fact.name.replace('_', ' ')}: {fact.value}{advice}"


def junit(run: ConformRun) -> bytes:
    """Render the results as JUnit XML. JUnit has no warning, so a warning is a pass with output."""
    root = ElementTree.Element("testsuites", _totals("dtc conform", run.results))
    for section, group in groupby(run.results, lambda each: each.section):
        results = list(group)
        suite = ElementTree.SubElement(root, "testsuite", _totals(section, results))
        for each in results:
            name = f"{each.id} {each.rule}"
            case = ElementTree.SubElement(suite, "testcase", classname=section, name=name)
            _add_outcome(case, each)
    ElementTree.indent(root)
    document: bytes = ElementTree.tostring(root, "utf-8", xml_declaration=True)
    return document + b"\n"


def _totals(name: str, results: Sequence[Result]) -> dict[str, str]:
    statuses = [each.status for each in results]
    return {
        "name": name,
        "tests": str(len(results)),
        "failures": str(statuses.count(FAIL)),
        "errors": "0",
        "skipped": str(statuses.count(SKIP)),
    }


def _xml_text(text: str) -> str:
    return _NOT_XML.sub("?", printable(text))


def _add_outcome(case: ElementTree.Element, result: Result) -> None:
    got = _xml_text(result.got)
    words = f"expected {result.expected}; got {got}"
    if result.note:
        words += f". {_xml_text(result.note)}"
    if result.status == FAIL:
        ElementTree.SubElement(case, "failure", message=words).text = words
    elif result.status == SKIP:
        ElementTree.SubElement(case, "skipped", message=got)
    elif result.status == WARN:
        ElementTree.SubElement(case, "system-out").text = f"warning: {words}"


def report_file(report: Mapping[str, object]) -> bytes:
    """Render a report as JSON with a line for each item, so that it is easy to read and search."""

    def text(value: object) -> str:
        if isinstance(value, list) and value:
            return "[\n" + ",\n".join(f"  {to_json(item)}" for item in value) + "\n]"
        return to_json(value)

    parts = ",\n".join(f"{to_json(key)}: {text(value)}" for key, value in report.items())
    return f"{{\n{parts}\n}}\n".encode()
