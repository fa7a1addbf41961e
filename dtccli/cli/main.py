"""The entry point of `dtc`."""

import os
import sys
from collections.abc import Sequence

from dtccli.cli.app import App
from dtccli.cli.root import root
from dtccli.cli.running import run_command
from dtccli.ui import signals
from dtccli.ui.terminal import prepare_output


def main() -> None:
    """Run this process's command line, or answer a shell's request for completions, and exit."""
    prepare_output()
    if os.environ.get("_DTC_COMPLETE"):
        from dtccli.cli.commands.completion import complete

        sys.exit(complete(root))
    signals.install()
    code = run(sys.argv[1:], App())
    try:
        sys.stdout.flush()
    except OSError:
        # Drop what is left, or Python tries again as it exits and prints a traceback.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(code)


def run(arguments: Sequence[str], app: App) -> int:
    """Run the words that follow `dtc`, and return the exit code."""
    return run_command(root, arguments, app)
