"""The shell's prompt: reading lines and running them until the user leaves."""

from prompt_toolkit import PromptSession

from dtccli.shell import toolbar
from dtccli.shell.completer import ShellCompleter
from dtccli.shell.console import Console
from dtccli.shell.history import SuggestNoOrders, history_for
from dtccli.shell.monitor import Monitor
from dtccli.shell.session import ShellSession
from dtccli.ui import signals
from dtccli.ui.messages import diverted, notify
from dtccli.ui.text import counted

_REFRESH = 0.25  # seconds between redraws of the toolbar


def interact(session: ShellSession) -> None:
    """Prompt until `exit` or Ctrl-D, and then say what is still working or open."""
    console = Console()
    session.confirm = console.confirm
    name = session.services.connection.logon.server_name
    notify(f"connected to {name}. Type help, or Ctrl-D to leave.")
    with diverted(console.notice), Monitor(session) as monitor:
        editor: PromptSession[str] = PromptSession(
            history=history_for(session.settings),
            auto_suggest=SuggestNoOrders(),
            completer=ShellCompleter(session, monitor),
            complete_while_typing=False,
            reserve_space_for_menu=5,
            bottom_toolbar=lambda: toolbar.toolbar(session, monitor),
            refresh_interval=_REFRESH,
            style=toolbar.STYLE,
        )
        while not (session.finished or signals.told_to_stop()):
            try:
                monitor.follow_symbol()
                typed = console.ask(editor, lambda: toolbar.prompt(session, monitor))
                _run_block(session, typed)
            except KeyboardInterrupt:
                continue
            except EOFError:
                break
        session.trails.stop("")
        _say_what_is_left(monitor)


def _run_block(session: ShellSession, text: str) -> None:
    """Run a typed line, or pasted lines until one fails."""
    lines = text.split("\n")
    session.is_pasting = len(lines) > 1
    for number, line in enumerate(lines, 1):
        failed = session.run_line(line)
        if failed and any(map(str.strip, lines[number:])):
            notify("the rest of the pasted lines were not run")
        if failed or session.finished:
            return


def _say_what_is_left(monitor: Monitor) -> None:
    live = monitor.live
    when = "" if live.is_current else " when last connected"
    if live.orders:
        notify(f"{counted(len(live.orders), 'order')} still working{when}; leaving does not cancel")
    held = [each for each in live.positions.values() if each.quantity]
    if held:
        notify(f"{counted(len(held), 'position')} still open{when}")
