"""Pictures of the real screens.

`png(terminal.screen, "chart.png", LIGHT)` draws what a `Terminal` shows, to be judged by eye. It
needs Pillow and DejaVu Sans Mono, which the tests do not. Start the terminal with
COLORTERM="truecolor" for exact colours, or with NO_COLOR="1" for none.

`python -m tests.support.screenshot` draws docs/ladder.svg.
"""

import os
import re
import tempfile
import time
from html import escape
from itertools import groupby
from typing import NamedTuple

from tests.support.shared import ROOT
from tests.support.terminal import Terminal

WIDTH, HEIGHT, MARGIN = 9, 18, 12


class Theme(NamedTuple):
    text: str
    ground: str


DARK = Theme("#cccccc", "#0c0c0c")  # Windows Terminal's default
LIGHT = Theme("#383a42", "#fafafa")


def _css(colour, default):
    if colour == "default":
        return default
    return f"#{colour}" if re.fullmatch("[0-9a-f]{6}", colour) else colour


def colours(cell, theme):
    """Return the colours of a cell's text and ground."""
    text = _css(cell.fg, theme.text)
    ground = _css(cell.bg, theme.ground)
    return (ground, text) if cell.reverse else (text, ground)


def png(screen, path, theme=DARK):
    from PIL import Image, ImageDraw, ImageFont

    plain = ImageFont.truetype("DejaVuSansMono.ttf", 15)
    bold = ImageFont.truetype("DejaVuSansMono-Bold.ttf", 15)
    size = (screen.columns * WIDTH + 2 * MARGIN, screen.lines * HEIGHT + 2 * MARGIN)
    image = Image.new("RGB", size, theme.ground)
    pen = ImageDraw.Draw(image)
    for row in range(screen.lines):
        for column in range(screen.columns):
            cell = screen.buffer[row][column]
            text, ground = colours(cell, theme)
            x, y = MARGIN + column * WIDTH, MARGIN + row * HEIGHT
            pen.rectangle((x, y, x + WIDTH - 1, y + HEIGHT - 1), ground)
            pen.text((x, y), cell.data, text, bold if cell.bold else plain)
    image.save(path)


def shapes(screen):
    def look(column_and_cell):
        cell = column_and_cell[1]
        return (*colours(cell, DARK), cell.bold, cell.data == "█", cell.data == " ")

    for row in range(screen.lines):
        cells = [(column, screen.buffer[row][column]) for column in range(screen.columns)]
        for (colour, ground, bold, is_bar, is_blank), run in groupby(cells, look):
            run = list(run)
            x, y = MARGIN + run[0][0] * WIDTH, MARGIN + row * HEIGHT
            if is_bar or ground != DARK.ground:
                size = f'width="{len(run) * WIDTH}" height="{HEIGHT - 2}"'
                yield f'<rect x="{x}" y="{y + 1}" {size} fill="{colour if is_bar else ground}"/>'
            if not (is_bar or is_blank):
                weight = ' font-weight="bold"' if bold else ""
                text = escape("".join(cell.data for _, cell in run))
                yield f'<text x="{x}" y="{y + 14}" fill="{colour}"{weight}>{text}</text>'


def svg(screen):
    width, height = screen.columns * WIDTH + 2 * MARGIN, screen.lines * HEIGHT + 2 * MARGIN
    size = f'width="{width}" height="{height}"'
    font = 'font-family="DejaVu Sans Mono, Menlo, Consolas, monospace" font-size="15"'
    opening = [
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} {font}>',
        f'<rect {size} rx="8" fill="{DARK.ground}"/>',
    ]
    return "\n".join([*opening, *shapes(screen), "</svg>\n"])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.environ |= {"DTC_CONFIG": os.devnull, "DTC_STATE_DIR": scratch}
        os.environ |= {"DTC_MAX_POSITION": "5", "DTC_MAX_DAILY_LOSS": "1500"}
        words = "--demo depth ESZ4 --trade --target 4t --target 7t --stop-loss 7t"
        with Terminal(*words.split()) as terminal:
            terminal.wait_for(lambda: "fresh" in terminal.text and " flat " in terminal.text)
            until = time.monotonic() + 1  # for the day's result
            terminal.wait_for(lambda: time.monotonic() > until)
            for keys, shown in (
                ("A", "ARMED"),
                (" ", "VOLUME"),
                ("L", "LONG 2 at"),
                ("jjjjj", " 2 STP"),
                ("b", " 2 LMT"),
            ):
                terminal.send(keys)
                terminal.pump(0.3)
                terminal.wait_for(shown)
            (ROOT / "docs" / "ladder.svg").write_text(svg(terminal.screen), "utf-8")
