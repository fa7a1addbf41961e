"""Running a script: the lines of a file, a pipe or `-c`."""

from dtccli.shell.session import ShellSession
from dtccli.ui.messages import notify


def run_script(session: ShellSession, text: str, name: str) -> int:
    """Check every line, then run them until one fails, and return the exit code.

    The check comes first so that a slip in a later line cannot part an entry from its stop.
    """
    with session.checking():
        code, number = _run_lines(session, text)
    if code:
        notify(f"nothing was run: the mistake is in line {number} of {name}")
        return code
    session.services.connection.open()
    code, number = _run_lines(session, text)
    if code:
        notify(f"stopped at line {number} of {name}, with exit code {code}")
        if session.has_sent:
            notify("the orders of the lines before it stand: check `orders` and `positions`")
    return code


def _run_lines(session: ShellSession, text: str) -> tuple[int, int]:
    """Return the exit code and the number of the line that ended the script early, or 0 and 0."""
    for number, line in enumerate(text.split("\n"), 1):
        code = session.run_line(line)
        if code or session.finished:
            return code, number
    return 0, 0
