"""Draws docs/ladder.svg from the real screen: python -m tests.support.screenshot."""

import os
import tempfile
import time
from html import escape
from itertools import groupby

from tests.support.shared import ROOT
from tests.support.terminal import Terminal

COLOURS = {"default": "#d4d4d4", "green": "#4ec97a", "red": "#f1606a", "brown": "#e5c07b"}
COLOURS |= {"cyan": "#56b6c2", "magenta": "#c678dd"}
BACKGROUND, WIDTH, HEIGHT, MARGIN = "#16181d", 9, 18, 12


def shapes(screen):
    for row in range(screen.lines):
        cells = [(column, screen.buffer[row][column]) for column in range(screen.columns)]
        runs = groupby(
            cells,
            lambda each: (
                each[1].fg,
                each[1].bold,
                each[1].reverse,
                each[1].data == "█",
                each[1].data == " ",
            ),
        )
        for (name, bold, reverse, is_bar, is_blank), run in runs:
            run, colour = list(run), COLOURS.get(name, COLOURS["default"])
            x, y = MARGIN + run[0][0] * WIDTH, MARGIN + row * HEIGHT
            if reverse or is_bar:
                size = f'width="{len(run) * WIDTH}" height="{HEIGHT - 2}"'
                yield f'<rect x="{x}" y="{y + 1}" {size} fill="{colour}"/>'
            if not (is_bar or is_blank):
                style = f'fill="{BACKGROUND if reverse else colour}"' + ' font-weight="bold"' * bold
                text = escape("".join(cell.data for _, cell in run))
                yield f'<text x="{x}" y="{y + 14}" {style}>{text}</text>'


def svg(screen):
    width, height = screen.columns * WIDTH + 2 * MARGIN, screen.lines * HEIGHT + 2 * MARGIN
    size = f'width="{width}" height="{height}"'
    font = 'font-family="DejaVu Sans Mono, Menlo, Consolas, monospace" font-size="15"'
    opening = [
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} {font}>',
        f'<rect {size} rx="8" fill="{BACKGROUND}"/>',
    ]
    return "\n".join([*opening, *shapes(screen), "</svg>\n"])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.environ |= {"DTC_CONFIG": f"{scratch}/config.toml", "DTC_STATE_DIR": scratch}
        os.environ |= {"DTC_MAX_POSITION": "5", "DTC_MAX_DAILY_LOSS": "1500"}
        words = "--demo depth ESZ4 --trade --quantity 2 --target 5t --stop-loss 9t"
        with Terminal(*words.split()) as terminal:
            terminal.wait_for(lambda: "LIVE" in terminal.text and " flat " in terminal.text)
            until = time.monotonic() + 20  # for some volume to trade
            terminal.wait_for(lambda: time.monotonic() > until)
            for keys, shown in (
                ("A", "ARMED"),
                (" kk", "ARMED"),
                ("b", "filled"),
                ("jjjj", " s2 "),
            ):
                terminal.send(keys)
                terminal.pump(0.3)
                terminal.wait_for(shown)
            (ROOT / "docs" / "ladder.svg").write_text(svg(terminal.screen), "utf-8")
