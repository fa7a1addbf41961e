"""The examples in the README, in docs/ and in --help, run against the simulator."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from dtccli.cli.manual import walk
from tests.support.clock import MIDDAY
from tests.support.scid import HEADER, trade
from tests.support.shared import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ENDLESS = re.compile(r"dtc (--demo )?(quote|depth|tape|\w+ --watch)\b(?!.*--(once|count|duration))")
PLAIN = re.compile(r"""dtc( [\w./:=,-]+| "[^"$`\\]*")+""")
"""A line in which bash would do no more than split the words."""
pytestmark = pytest.mark.skipif(
    not shutil.which("bash"), reason="the examples are written for bash"
)


@pytest.fixture
def run(dtc, sim, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("DTC_HOST", sim.host)
    monkeypatch.setenv("DTC_PORT", str(sim.port))
    Path("ESZ24-CME.scid").write_bytes(HEADER + trade(0, 5900))

    def run_line(line, stdin="", *, in_bash=False):
        """Run a plain dtc command in this process, which is much cheaper, and others in bash."""
        assert "profile add" in line or not re.search("--host|--port", line), "not our server"
        if ENDLESS.match(line):
            line += " --duration 1.5"
        if PLAIN.fullmatch(line) and not in_bash:
            result = dtc(*shlex.split(line)[1:], stdin=stdin.encode())
            assert result.code == 0, f"{line}\n{result.out}{result.err}"
            return
        done = subprocess.run(
            ["bash", "-o", "pipefail", "-c", line], input=stdin, capture_output=True, text=True
        )
        assert done.returncode == 0, f"{line}\n{done.stdout}{done.stderr}"

    return run_line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.clock(MIDDAY)
def test_page(page, run, config):
    text = page.read_text("utf-8")
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.S | re.M):
        if language == "sh":
            for line in block.splitlines():
                run(line, in_bash=page.name == "README.md")
        elif language == "dtc":
            run("dtc shell --yes", stdin=block)
        elif language == "python":
            run("python -", stdin=block)
        elif language == "toml":
            config.write_text(block, "utf-8")
            run("dtc profile list")
    for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", text):
        linked = (page.parent / target if target else page).read_text("utf-8")
        headings = [
            re.sub(r"[^\w -]", "", each).lower().replace(" ", "-")
            for each in re.findall(r"^#+ (.*)", linked, re.M)
        ]
        assert not anchor or anchor in headings


@pytest.mark.parametrize("context", list(walk()), ids=lambda context: context.command_path)
@pytest.mark.clock(MIDDAY)
def test_help_examples(context, run):
    """Those for the demo are run. Of the others, every flag must exist."""
    known = {
        flag
        for each in walk()
        for parameter in each.command.get_params(each)
        for flag in parameter.opts
    }
    for example in context.command.examples:
        assert set(re.findall(r"(?<= )--[\w-]+", example)) <= known
        if example.startswith("dtc --demo"):
            run(example)
