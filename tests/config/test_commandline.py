"""A printed command is safe to paste."""

import shutil
import subprocess

import pytest

from dtccli.config.commandline import command_on, shell_word
from tests.support.system import WINDOWS

WORDS = [
    "ESZ4",
    "$INX",
    "a b",
    "110'16",
    "ES1!",
    "$(echo x)",
    "`echo x`",
    'a"b',
    "a\\",
    "\\'; echo",
]
WORDS += ["~", "*", "=ls", "#1", "a;b", "{a,b}", "", "é"]


@pytest.mark.skipif(WINDOWS, reason="it quotes for cmd and PowerShell there")
@pytest.mark.parametrize("shell", ["sh", "bash", "zsh", "fish"])
def test_a_shell_reads_each_word_back(shell, isolated):
    if not shutil.which(shell):
        pytest.skip(f"{shell} is not installed")
    line = "printf '%s\\n' " + " ".join(map(shell_word, WORDS))
    done = subprocess.run(
        [shutil.which(shell), "-c", line], capture_output=True, env={"HOME": str(isolated)}
    )
    assert done.stdout.decode().splitlines() == WORDS


@pytest.mark.parametrize(
    ("word", "quoted"),
    [
        ("$INX", "'$INX'"),
        ("@ES#", '"@ES#"'),
        ("a&b", '"a&b"'),
        ("D:\\My Data\\", '"D:\\My Data\\\\"'),
        ("%PATH%", '"?PATH?"'),
        ("$a&calc", '"?a&calc"'),
        ("$a --yes", '"?a --yes"'),
        ('a"&calc', '"a?&calc"'),
        ("a\u201d;calc\u2019", '"a?;calc\u2019"'),
    ],
)
def test_on_windows(monkeypatch, word, quoted):
    with monkeypatch.context() as patch:
        patch.setattr("sys.platform", "win32")
        found = shell_word(word)
    assert found == quoted


def test_an_id_never_becomes_a_flag():
    assert command_on("cancel", ["7"], ["--demo"]) == "dtc cancel 7 --demo"
    assert command_on("cancel", ["7", "--all"], ["--demo"]) == "dtc cancel --demo -- 7 --all"


@pytest.mark.parametrize("line", ["history $INX 5m", "order $INX"])
def test_advice_never_leaves_a_dollar_open(dtc, broker, line):
    result = dtc(broker, *line.split())
    _, command, _ = result.err.split("`")
    assert result.code and "'$INX'" in command
