"""Lines from a file, a pipe or `-c`."""

from dtccli.shell.session import Session
from dtccli.ui.messages import notify


def run_script(session: Session, text: str, name: str) -> int:
    for number, line in enumerate(text.split("\n"), 1):
        if code := session.run_line(line):
            notify(f"stopped at line {number} of {name}, with exit code {code}")
            return code
        if session.finished:
            break
    return 0
