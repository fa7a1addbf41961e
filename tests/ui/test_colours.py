"""The palette, and what it colours outside the screens."""

import ast
import io
import re

import pytest
from rich.errors import StyleSyntaxError
from rich.style import Style

from dtccli.ui import columns, palette
from dtccli.ui.output import Output
from dtccli.ui.results import _equity_curve
from dtccli.ui.terminal import enable_escape_sequences
from dtccli.ui.trading import preview_text
from tests.support.shared import ROOT

STYLES = {
    name: Style.parse(style)
    for name, style in vars(palette).items()
    if re.fullmatch("[A-Z][A-Z_]+", name) and name != "STALE"
}
COLOUR = re.compile(
    r"""["' ](ansi\w+|\#[0-9a-f]{6}|color\(|rgb\(|dim["' ]
    |(bright_)?(red|green|yellow|blue|magenta|cyan|white|black|gr[ae]y\d*)["' ])""",
    re.VERBOSE,
)


def names_a_colour(text):
    try:
        style = Style.parse(text.replace("ansi", "").replace("bg:", "on "))
    except StyleSyntaxError:
        return False
    return (
        any(colour and not colour.is_default for colour in (style.color, style.bgcolor))
        or style.dim
    )


def test_no_colour_is_named_outside_the_palette():
    assert names_a_colour("ansired bold") and names_a_colour("reverse #ff0000")
    named = []
    for path in (ROOT / "dtccli").rglob("*.py"):
        source = path.read_text("utf-8")
        if path.name != "palette.py" and path.parent.name != "report" and COLOUR.search(source):
            texts = [
                each.value for each in ast.walk(ast.parse(source)) if type(each) is ast.Constant
            ]
            named += [(path.name, text) for text in texts if names_a_colour(str(text))]
    assert named == []


def contrast(*colours):
    def luminance(colour):
        shares = [part / 255 for part in colour]
        linear = [
            each / 12.92 if each < 0.04 else ((each + 0.055) / 1.055) ** 2.4 for each in shares
        ]
        return 0.2126 * linear[0] + 0.7152 * linear[1] + 0.0722 * linear[2]

    darker, lighter = sorted(map(luminance, colours))
    return (lighter + 0.05) / (darker + 0.05)


def test_every_colour_can_be_read_on_dark_and_on_light():
    for name, style in STYLES.items():
        if style.bgcolor:
            assert style.reverse, f"{name} is no badge without colour"
            assert contrast(style.color.triplet, style.bgcolor.triplet) > 4.5, name
        elif style.color:
            for ground in ((12, 12, 12), (250, 250, 250)):
                assert contrast(style.color.triplet, ground) > 3, name


def test_a_preview_has_colour_only_in_a_terminal(monkeypatch):
    lines = [("order", "SELL 2 ESZ4 limit 5000"), ("warning", "[red]far\x1b[2J")]
    plain = "  order    SELL 2 ESZ4 limit 5000\n  warning  [red]far\\x1b[2J"
    assert preview_text(lines, io.StringIO()) == plain
    monkeypatch.setattr("dtccli.ui.output.shows_colour", lambda stream: True)
    monkeypatch.setattr("rich.console.detect_legacy_windows", lambda: False)
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm-256color")
    shown = preview_text(lines, io.StringIO())
    assert re.sub(r"\x1b\[[\d;]*m", "", shown) == plain
    assert re.findall(r"\x1b\[1;7[\d;]*m([^\x1b]+)", shown) == ["SELL 2", "warning"]


def test_a_win_is_green_and_cash_is_not():
    rows = [{"cash": 5.0, "open_pnl": 7.0}, {"cash": 5.0, "open_pnl": -7.0}]
    shown = Output("table").table(rows, [columns.amount("cash"), columns.result("open_pnl")], None)
    assert [[span.style for span in line.spans] for line in shown[1:]] == [
        [palette.GAIN],
        [palette.LOSS],
    ]


def test_the_equity_curve():
    assert [line.plain for line in _equity_curve([60, -80, 30], 21)[1:]] == [
        "+60.00 ┤   ┌──┐",
        *["       │   │  │"] * 4,
        "       │   │  │  ┌──",
        "  0.00 ┤───┘··│··│··",
        "       │      │  │",
        "-20.00 ┤      └──┘",
    ]
    spiked = _equity_curve([0] * 500 + [100, -200, 100] + [0] * 500, 40)
    assert "┌┐" in spiked[1].plain and "└" in spiked[-1].plain
    assert max(line.cell_len for line in spiked) <= 40


@pytest.mark.parametrize(("mode", "is_able", "modes"), [(3, 1, [7, 3]), (7, 1, []), (3, 0, [7])])
def test_a_windows_console_gets_escape_sequences_until_the_end(monkeypatch, mode, is_able, modes):
    class Kernel:
        def GetConsoleMode(self, handle, reference):
            reference._obj.value = mode
            return 1

        def SetConsoleMode(self, handle, wanted):
            asked.append(wanted)
            return is_able

    asked = []
    monkeypatch.setattr("atexit.register", lambda call, *arguments: call(*arguments))
    enable_escape_sequences(Kernel(), 7)
    assert asked == modes
