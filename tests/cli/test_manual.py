import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from dtccli.cli.manual import generated_files, walk
from tests.support.shared import ROOT
from tests.support.terminal import Terminal


def test_man_pages_and_completions_are_up_to_date():
    found = [path for folder in ("man", "completions") for path in (ROOT / folder).iterdir()]
    on_disk = {path.relative_to(ROOT).as_posix(): path.read_text("utf-8") for path in found}
    assert on_disk == generated_files(), "run: python -m dtccli.cli.manual"


@pytest.mark.skipif(not shutil.which("groff"), reason="groff is not installed")
def test_man_pages_render_without_warnings():
    pages = sorted((ROOT / "man").iterdir())
    rendered = subprocess.run(
        ["groff", "-man", "-ww", "-Tutf8", *pages], capture_output=True, text=True
    )
    assert (rendered.returncode, rendered.stderr) == (0, "")


def test_every_command_has_help_with_an_example(dtc):
    for context in walk():
        words = context.command_path.split()[1:]
        assert "Examples:\n  " in dtc(*words, "--help").out, words
        assert all(text for _, text in context.command.own_options(context)), words


def test_the_wheel_holds_them_where_man_and_the_shells_look(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        shared = {name.partition(".data/data/share/")[2] for name in wheel.namelist()}
        assert "dtccli/ui/report/page.html.jinja" in wheel.namelist()
    assert {
        "man/man1/dtc.1",
        "bash-completion/completions/dtc",
        "zsh/site-functions/_dtc",
        "fish/vendor_completions.d/dtc.fish",
    } <= shared


def test_help_loads_nothing_heavy():
    report = (
        "import sys, atexit; atexit.register(lambda: print(*sys.modules)); import dtccli.__main__"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", report, "--help"], capture_output=True, text=True
    ).stdout.split()
    assert "dtccli.cli.commands.trading" in loaded
    assert not {
        "msgspec",
        "numpy",
        "pyarrow",
        "rich",
        "prompt_toolkit",
        "websockets",
        "socket",
    } & set(loaded)


def test_an_order_command_takes_the_short_help_flag():
    # In a new process, since click keeps the help option that it makes first.
    shown = subprocess.run(
        [sys.executable, "-m", "dtccli", "buy", "-h"], capture_output=True, text=True, check=True
    )
    assert "--stop-loss" in shown.stdout


SHELLS = {
    "bash": (["bash", "--norc"], 'eval "$(dtc completion bash)"'),
    "zsh": (["zsh", "-f"], 'autoload -U compinit; compinit -u -D; eval "$(dtc completion zsh)"'),
    "fish": (["fish", "--no-config"], "dtc completion fish | source"),
}


@pytest.mark.parametrize("name", SHELLS)
def test_completion_in_the_real_shell(dtc, sim, name, isolated):
    command, setup = SHELLS[name]
    if not shutil.which(name):
        pytest.skip(f"{name} is not installed")
    dtc(sim, "quote", "BTC/USD", "--once")
    dtc("profile", "add", "trading-desk")
    Path("ticks.scid").touch()
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with Terminal(command=command, size=(24, 160), PATH=path, HOME=str(isolated)) as terminal:
        terminal.send(setup + "; echo READY$HOME\r")
        terminal.wait_for("READY/")
        for typed, completed in {
            "posi": "positions",
            "buy --stop-l": "buy --stop-loss",
            "--encoding pro": "--encoding protobuf",
            "buy --tif=io": "buy --tif=ioc",
            "logon --profile tra": "logon --profile trading-desk",
            "--demo quote BT": "--demo quote BTC/USD",
            "symbols und": "symbols underlyings",
            "convert tic": "convert ticks.scid",
        }.items():
            terminal.send(f"\x15dtc {typed}\t")
            terminal.wait_for(
                lambda completed=completed: terminal.cursor_line.endswith("dtc " + completed)
            )
