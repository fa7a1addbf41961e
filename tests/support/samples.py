"""The manual's sample output. `python -m tests.support.samples [PAGE...]` makes it anew.

A block marked `output` shows what the block before it prints. The tests run each page, and fail
if a sample's words are no longer those of the product. Figures and ids may differ from run to run.

A `dtc sim` or `dtc wire proxy` line runs in the background until its page ends, on a free port that
stands for the port shown. One of these comments may come on the line before a block:

    <!-- quirk: NAME -->        The block's commands meet a simulator with this quirk.
    <!-- excerpt: PATTERN -->   The sample shows only what the pattern matches.
    <!-- log: PATTERN -->       The sample is such an excerpt from the latest background command.
"""

import os
import re
import shlex
import sys
from typing import NamedTuple

import pytest

from tests.support.results import start_process, wait_until
from tests.support.shared import ROOT

_BLOCK = re.compile(r"^(?:<!-- (\w+): ([^\n]*) -->\n)?```(\w+)\n(.*?)^```", re.S | re.M)
_LISTENING = r"listening on 127\.0\.0\.1:(\d+).*\n"
_WITH_A_DIGIT = re.compile(r"[\w.:+-]*\d[\w.:+-]*")
_BY_CHANCE = {"buy", "sell"}  # the side of the demo's latest trade


class Block(NamedTuple):
    language: str
    text: str
    span: tuple[int, int]
    quirk: str = ""
    excerpt: str = ""
    log: str = ""


def blocks_of(page_text):
    blocks = []
    for found in _BLOCK.finditer(page_text):
        comment = {found[1]: found[2]} if found[1] else {}
        blocks.append(Block(found[3], found[4], found.span(4), **comment))
    return blocks


class Servers:
    """Runs a page's background commands, and knows which port stands for which in the page."""

    def __init__(self, cleanup, logs):
        self._cleanup = cleanup
        self._logs = logs
        self._latest_log = None
        self._real_ports = {}

    def start(self, line):
        """Start a command on a free port, and return what it has printed once it listens."""
        flag = re.search(r"(--port|--listen) (\d+)", line)
        rest = self.with_real_ports(line.replace(flag[0], ""))
        words = [*shlex.split(rest)[1:], flag[1], "0"]
        self._latest_log = self._logs / f"{flag[2]}.log"
        as_on_a_terminal = os.environ | {"DTC_FORMAT": "table"}
        with self._latest_log.open("wb") as log:
            process = start_process(*words, stdout=log, stderr=log, env=as_on_a_terminal)
        self._cleanup.callback(process.wait)
        self._cleanup.callback(process.kill)
        printed = self.log_with(_LISTENING)
        self._real_ports[flag[2]] = re.search(_LISTENING, printed)[1]
        return printed

    def log_with(self, pattern):
        """Return all that the latest command has printed, once the pattern is in it."""
        wait_until(lambda: re.search(pattern, self._latest_log.read_text("utf-8", "replace"), re.M))
        return self._latest_log.read_text("utf-8", "replace")

    def with_real_ports(self, line):
        """Point a line at our own server. A port that the page has not opened is an error."""
        assert not re.search(r"--host|--port(?! \d)", line), "not our server"
        return re.sub(r"(?<=--port )\d+", lambda shown: self._real_ports[shown[0]], line)

    def with_shown_ports(self, printed):
        for shown, real in self._real_ports.items():
            printed = printed.replace(f":{real}", f":{shown}")
        return printed


def excerpt_of(printed, pattern):
    parts = [found[0] for found in re.finditer(pattern, printed, re.M)]
    assert parts, f"{pattern} matches nothing in:\n{printed}"
    return "\n\n".join(parts)


def is_updating():
    return "UPDATE_SAMPLES" in os.environ


def as_sample(printed, port):
    """Return output as a reader would see it, with the usual port and none of the test's paths."""
    printed = printed.replace(f":{port}", ":11099").replace(f"{os.getcwd()}{os.sep}", "")
    printed = printed.replace(os.path.dirname(os.environ["DTC_CONFIG"]), "~/.config/dtc")
    return "".join(f"{line.rstrip()}\n" for line in printed.splitlines())


def words_of(sample):
    return set(re.findall(r"[A-Za-z_]+", _WITH_A_DIGIT.sub(" ", sample))) - _BY_CHANCE


def with_samples(page_text, samples):
    """Return the page with these texts, given by block, in its `output` blocks."""
    for block in sorted(samples, key=lambda each: each.span, reverse=True):
        start, end = block.span
        page_text = page_text[:start] + samples[block] + page_text[end:]
    return page_text


if __name__ == "__main__":
    os.environ["UPDATE_SAMPLES"] = "1"
    test = f"{ROOT / 'tests' / 'test_docs.py'}::test_page"
    chosen = [f"{test}[{os.path.basename(page)}]" for page in sys.argv[1:]]
    sys.exit(pytest.main(["-q", "--tb=short", f"-n{0 if chosen else 4}", *(chosen or [test])]))
