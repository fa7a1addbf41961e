"""The manual's sample output. `python -m tests.support.samples [PAGE...]` makes it anew.

A block marked `output` shows what the block before it prints. The tests run each page, and fail
if a sample's words are no longer those of the product. Figures and ids may differ from run to run.
"""

import os
import re
import sys
from typing import NamedTuple

import pytest

from tests.support.shared import ROOT

_BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.S | re.M)
_WITH_A_DIGIT = re.compile(r"[\w.:+-]*\d[\w.:+-]*")
_BY_CHANCE = {"buy", "sell"}  # the side of the demo's latest trade


class Block(NamedTuple):
    language: str
    text: str
    span: tuple[int, int]


def blocks_of(page_text):
    return [Block(found[1], found[2], found.span(2)) for found in _BLOCK.finditer(page_text)]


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
