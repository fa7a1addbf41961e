"""A pytest plugin that has the code compiled once, and not by every worker and every dtc.

Where Python caches no bytecode, or on a first run, that would take a tenth of the suite's time.
"""

import compileall
import sys
from pathlib import Path

import pytest
from filelock import FileLock

from tests.support.shared import ROOT

sys.dont_write_bytecode = False


def pytest_configure(config):
    if not hasattr(config, "workerinput"):
        compileall.compile_dir(ROOT / "dtccli", quiet=2)
        compileall.compile_dir(ROOT / "tests" / "support", quiet=2)


@pytest.hookimpl(wrapper=True)
def pytest_collection(session):
    """Let the first worker collect alone. The others then find the test files compiled."""
    if hasattr(session.config, "workerinput"):
        shared = Path(session.config.option.basetemp).parent
        with FileLock(shared / "collecting.lock"):
            if not (shared / "collected").exists():
                (shared / "collected").touch()
                return (yield)
    return (yield)
