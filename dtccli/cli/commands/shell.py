"""`dtc shell`, and how its lines reach the commands."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import IO, TYPE_CHECKING, cast

import click

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import command
from dtccli.cli.commands import FAMILIES
from dtccli.cli.paths import InputFile, name_of
from dtccli.cli.running import run_command
from dtccli.config.commandline import server_flags
from dtccli.config.settings import Settings, flag_of, parse_setting
from dtccli.errors import InvalidInput, OrderNotSent
from dtccli.ui.messages import notify
from dtccli.ui.terminal import is_terminal

if TYPE_CHECKING:
    from dtccli.client.services import Services
    from dtccli.client.trading.trail import Trail
    from dtccli.model.orders import Order
    from dtccli.shell.session import ShellSession


class LineApp(App):
    """The app for one line of the shell: the session's connection, with the line's own flags."""

    def __init__(self, session: "ShellSession") -> None:
        super().__init__()
        self._session = session
        self.is_dry_run = session.is_dry_run

    def resolve(self) -> Settings:
        """Lay the line's flags over the session's settings."""
        from dtccli.shell.session import PER_COMMAND

        base = self._session.settings
        # The commands that dtc prints as advice name the server, and must run here as well.
        names_this_server = all(
            word in map(flag_of, self.flags) for word in server_flags(base) if word.startswith("--")
        )
        for name, typed in self.flags.items():
            is_repeated = names_this_server and str(typed) == str(getattr(base, name, None))
            if name not in PER_COMMAND and not is_repeated:
                raise InvalidInput(f"{flag_of(name)} is set when the shell starts, not on one line")
        sources = {name: flag_of(name) for name in self.flags if name in PER_COMMAND}
        values = {
            name: parse_setting(name, self.flags[name], flag) for name, flag in sources.items()
        }
        return replace(base, **values, sources={**base.sources, **sources})

    @cached_property
    def services(self) -> "Services":
        settings = self.settings
        if self._session.is_checking:
            # The line has passed every check that needs no server, so it ends here.
            raise click.exceptions.Exit
        self._session.services.connection.settings = settings
        return self._session.services

    def contract(self, symbol: str) -> str:
        """Leave ES.front as it is while a script is checked, so that the check can go on."""
        return symbol if self._session.is_checking else super().contract(symbol)

    def note_reported(self, orders: Sequence["Order"]) -> None:
        self._session.reported |= {order.id for order in orders}

    def run_trail(self, trail: "Trail", duration: float | None) -> None:
        """Run a trail behind the prompt. A script has none, and waits for the trail's end."""
        if self._session.confirm is None:
            super().run_trail(trail, duration)
            return
        self._session.trails.start(trail, duration)
        notify(f"trailing {trail}. `trails` lists the trails, and `untrail` ends them.")

    def approves(self, yes_flag: bool, word: str | None) -> bool:
        """Tell whether an order may go unasked. In a script, only `dtc shell --yes` counts.

        At the prompt a line's --yes counts, unless the line was pasted or needs a word typed.
        """
        if self._session.confirm is None:
            return self._session.yes
        return yes_flag and not word and not self._session.is_pasting

    def confirm(self, preview: str, question: str, word: str | None) -> bool:
        if self._session.confirm is None:
            raise OrderNotSent("not sent: orders in a script need `dtc shell --yes`")
        return self._session.confirm(preview, question, word)


@command(
    "dtc --demo shell",
    'dtc --demo shell --yes -c "use ESZ4; buy 1 mkt; positions; flatten"',
    "dtc shell --yes morning.txt",
)
@click.argument("file", type=InputFile(), required=False)
@click.option("-c", "--command", "lines", multiple=True, metavar="LINE", help="Run this and leave.")
@click.option("--yes", "-y", is_flag=True, help="Let a script send orders.")
@click.option("--dry-run", is_flag=True, help="Check a script and show its orders; send nothing.")
@pass_app
def shell(
    app: App, file: IO[bytes] | None, lines: tuple[str, ...], yes: bool, dry_run: bool
) -> None:
    """Trade by hand at a prompt, or run a script, over one connection.

    Every command works there, with short forms such as `buy 2 @ 5900.25` and `cancel all`.
    A script comes from FILE, stdin or -c. It is read whole before its first line runs, and
    stops at its first error.
    """
    from dtccli.config.zones import parse_zone, show_times_in
    from dtccli.shell.session import CommandTree, ShellSession

    script = _script(file, lines)
    if script is None:
        _check_prompt_is_possible(yes, dry_run)
    context = click.get_current_context()
    root = cast(click.Group, context.find_root().command)

    def run_line(words: list[str], session: ShellSession) -> int:
        try:
            return run_command(root, words, LineApp(session))
        finally:
            show_times_in(parse_zone(session.settings.tz))  # the line may have had its own --tz

    tree = CommandTree(root, FAMILIES, run_line)
    session = ShellSession(app.services, tree, yes=yes, dry_run=dry_run)
    if script is None:
        from dtccli.shell.repl import interact

        app.services.connection.open()
        session.choose_default_contract()
        interact(session)
    else:
        from dtccli.shell.script import run_script

        text, name = script
        context.exit(run_script(session, text, name))


def _check_prompt_is_possible(yes: bool, dry_run: bool) -> None:
    if not is_terminal(sys.stdout):
        raise InvalidInput(
            "the prompt needs a terminal. To keep a script's output: `dtc shell FILE > log.txt`"
        )
    if yes:
        raise InvalidInput(
            "--yes is for scripts; at the prompt, an order asks unless its own line has it"
        )
    if dry_run:
        raise InvalidInput("--dry-run is for scripts; at the prompt, add it to an order's own line")


def _script(file: IO[bytes] | None, lines: tuple[str, ...]) -> tuple[str, str] | None:
    """Return the script's text and its name, or None if the user wants the prompt."""
    from dtccli.files import decode_file

    if file and lines:
        raise InvalidInput("give a FILE or -c, not both")
    if lines:
        return "\n".join(lines), "-c"
    if file is None and is_terminal(sys.stdin):
        return None
    name = name_of(file)
    return decode_file((file or sys.stdin.buffer).read(), name), name
