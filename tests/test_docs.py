"""The examples in the README, in docs/ and in --help, run against the simulator."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import redirect_stderr
from pathlib import Path
from subprocess import PIPE, STDOUT

import pytest

from dtccli.cli.manual import walk
from tests.support import samples
from tests.support.clock import MIDDAY, ORDINARY_MOMENT
from tests.support.scid import HEADER, trade
from tests.support.shared import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ENDLESS = re.compile(r"dtc (--demo )?(quote|depth|tape|\w+ --watch)\b(?!.*--(once|count|duration))")
SERVER = re.compile(r"dtc (sim|wire proxy) ")
PLAIN = re.compile(r"""dtc( [\w./:=,-]+| "[^"$`\\]*")+""")
"""A line in which bash would do no more than split the words."""
pytestmark = pytest.mark.skipif(
    not shutil.which("bash"), reason="the examples are written for bash"
)


@pytest.fixture
def servers(cleanup, isolated):
    return samples.Servers(cleanup, isolated)


@pytest.fixture
def run(dtc, sim, servers, config, monkeypatch):
    config.touch()
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("COLUMNS", "100")
    monkeypatch.setenv("DTC_HOST", sim.host)
    monkeypatch.setenv("DTC_PORT", str(sim.port))
    monkeypatch.setattr("dtccli.conform.parameters._LONGEST_SETTLE", 0.02)  # to wait less
    Path("ESZ24-CME.scid").write_bytes(HEADER + trade(0, 5900))

    def run_line(line, stdin=""):
        """Run a line, and return what it printed. It must exit 0, or as `# exits 6` says.

        A plain dtc command runs in this process, which is much cheaper, and others in bash.
        """
        if SERVER.match(line):
            return servers.start(line)
        if "profile add" not in line:
            line = servers.with_real_ports(line)
        line, _, remark = line.partition("  # exits ")
        if ENDLESS.match(line):
            line += " --duration 1.5"
        if PLAIN.fullmatch(line):
            with redirect_stderr(sys.stdout):
                code, raw, _ = dtc(*shlex.split(line)[1:], stdin=stdin.encode())
        else:
            bash = ["bash", "-o", "pipefail", "-c", line]
            done = subprocess.run(bash, input=stdin.encode(), stdout=PIPE, stderr=STDOUT)
            code = done.returncode
            raw = done.stdout
        printed = raw.decode()
        assert code == int(remark or 0), f"{line}\n{printed}"
        return printed

    return run_line


def run_block(block, run, config):
    """Run a block of a page, and return what it printed."""
    match block.language:
        case "sh":
            return "".join(map(run, block.text.splitlines()))
        case "dtc":
            return run("dtc --demo shell --yes", stdin=block.text)
        case "python":
            return run("python -", stdin=block.text)
        case "toml":
            config.write_text(block.text, "utf-8")
            run("dtc profile list")
            config.write_text("", "utf-8")
    return ""


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.clock(ORDINARY_MOMENT)
def test_page(page, run, config, sim, start_sim, servers, monkeypatch):
    text = page.read_text("utf-8")
    printed = ""
    port = sim.port
    real_samples = {}
    for block in samples.blocks_of(text):
        if block.language == "output":
            shown = servers.log_with(block.log) if block.log else printed
            if pattern := block.log or block.excerpt:
                shown = samples.excerpt_of(shown, pattern)
            real_samples[block] = samples.as_sample(servers.with_shown_ports(shown), port)
        else:
            port = start_sim(quirks=(block.quirk,)).port if block.quirk else sim.port
            monkeypatch.setenv("DTC_PORT", str(port))
            printed = run_block(block, run, config)
    if samples.is_updating():
        page.write_text(samples.with_samples(text, real_samples), "utf-8", newline="\n")
        return
    for block, real in real_samples.items():
        assert samples.words_of(block.text) == samples.words_of(real), real


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    text = page.read_text("utf-8")
    for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", text):
        linked = (page.parent / target if target else page).read_text("utf-8", "replace")
        headings = [
            re.sub(r"[^\w -]", "", each).lower().replace(" ", "-")
            for each in re.findall(r"^#+ (.*)", linked, re.M)
        ]
        assert not anchor or anchor in headings, f"{target}#{anchor}"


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
