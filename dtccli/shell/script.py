"""Lines from a file, a pipe or `-c`."""

from dtccli.shell.session import Session
from dtccli.ui.messages import notify


def run_script(session: Session, text: str, name: str) -> int:
    """A slip in a later line must not stop it between an entry and its stop."""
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


def _run_lines(session: Session, text: str) -> tuple[int, int]:
    for number, line in enumerate(text.split("\n"), 1):
        if (code := session.run_line(line)) or session.finished:
            return code, number
    return 0, 0
