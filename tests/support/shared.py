"""Reference material that may not be copied into the project. Tests skip where it is absent."""

import json
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
FIXTURES = ROOT / "tests" / "fixtures"


def shared_text(name):
    path = ROOT.parent / "shared" / "dtc" / name
    if not path.exists():
        pytest.skip(f"{name} is not available")
    return path.read_text(encoding="utf-8")


def capture_lines():
    return [line for line in shared_text("captures.txt").splitlines() if line.startswith("{")]


def captured(number, **matching):
    """The messages of one type that real Sierra Chart servers sent."""
    wanted = {"Type": number, **matching}
    return [each for each in map(json.loads, capture_lines()) if wanted.items() <= each.items()]
