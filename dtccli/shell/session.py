"""Running lines over one connection, for the prompt and for scripts alike."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import click

from dtccli.client.services import Services
from dtccli.errors import (
    INTERRUPTED,
    DtcError,
    InvalidInput,
    LinkError,
    NoAnswer,
    Rejected,
    did_you_mean,
)
from dtccli.shell import shortforms
from dtccli.shell.lines import split_line
from dtccli.ui import signals
from dtccli.ui.messages import notify

BUILT_IN = {
    "use": "Set the symbol that commands use by default.",
    "account": "Set the trade account.",
    "reconnect": "Log on again after the server ended the session.",
    "help": "List the commands, or explain one.",
    "exit": "Leave; so do quit and Ctrl-D.",
}
_NOT_HERE = frozenset(("shell", "sim", "wire", "demo", "completion"))
_PRICED = frozenset(("buy", "sell", "oco", "modify", "reverse"))
PER_COMMAND = ("format", "account", "exchange", "timeout", "tz")
"""The settings that one line may change; the rest belong to the connection."""

Confirm = Callable[[str, str, str | None], bool]
"""Shows a preview, asks a question, and perhaps wants a word typed for a yes."""


class Tree(NamedTuple):
    """The commands of the command line, and the way to run one for a session."""

    root: click.Group
    jobs: Mapping[str, Iterable[str]]
    """The names of the commands, by what they are for."""
    run: Callable[[list[str], "Session"], int]

    @property
    def commands(self) -> dict[str, click.Command]:
        context = click.Context(self.root)
        names = (name for name in self.root.list_commands(context) if name not in _NOT_HERE)
        return {name: found for name in names if (found := self.root.get_command(context, name))}


def options_of(command: click.Command) -> list[click.Option]:
    return [
        each
        for each in command.get_params(click.Context(command))
        if isinstance(each, click.Option)
    ]


def value_flags(command: click.Command) -> set[str]:
    return {flag for option in options_of(command) if not option.is_flag for flag in option.opts}


class Session:
    """`confirm` is None in a script, where `yes` alone decides whether orders may go."""

    def __init__(self, services: Services, tree: Tree, *, yes: bool = False) -> None:
        self.services = services
        self.settings = services.settings
        self.commands = tree.commands
        self.yes = yes
        self.confirm: Confirm | None = None
        self.finished = False
        self.is_sending = False
        self.is_pasting = False
        self.is_checking = self.is_dry_run = self.has_sent = False
        self.reported: set[str] = set()
        """The ids of the orders that the running command has printed."""
        self.after_sending: Callable[[], None] = lambda: None
        self._tree = tree

    def run_line(self, line: str) -> int:
        """The exit code of its last command, or of the first that fails."""
        try:
            for words in split_line(line):
                heard = len(signals.received)
                if code := self._run(self._command_first(words)):
                    return code
                # A live view takes Ctrl-C as its normal end, but what follows it must not run.
                if len(signals.received) > heard:
                    return INTERRUPTED
                if self.finished:
                    break
        except DtcError as error:
            notify(f"error: {error}")
            return error.exit_code
        return 0

    def _command_first(self, words: list[str]) -> list[str]:
        at, takes_value = 0, value_flags(self._tree.root)
        while at < len(words) and words[at].startswith("-"):
            at += 1 + (words[at] in takes_value)
        if at >= len(words):
            return ["help"]
        return [words[at].lower(), *words[at + 1 :], *words[:at]]

    def _run(self, words: list[str]) -> int:
        name, *arguments = words
        name = {"quit": "exit", "?": "help"}.get(name, name)
        if name in BUILT_IN:
            if len(arguments) > (1 if name in ("use", "account") else 2 if name == "help" else 0):
                raise InvalidInput(f"too many words after {name}")
            if not all(map(str.strip, arguments)):
                raise InvalidInput(f"the word after {name} is empty")
            return self._run_built_in(name, arguments)
        self._require_command(name)
        words = shortforms.expand(words, value_flags(self.commands[name]))
        # The order that a `modify` names may be one that a dry run has not placed.
        if self.is_checking or (self.is_dry_run and name not in _PRICED - {"modify", "reverse"}):
            return self._check(words)
        self.is_sending, connection = name in shortforms.SENDING, self.services.connection
        try:
            # Getting out may wait for the next link; a new order would go at a stale price.
            if name in _PRICED and not connection.is_up and "--help" not in words:
                raise LinkError(f"not sent: the link is down ({connection.failure})")
            code = self._tree.run(words, self)
            self.has_sent |= name in _PRICED and not (code or self.is_dry_run)
            return code
        finally:
            if self.is_sending:
                self.after_sending()
            self.is_sending, self.reported = False, set()
            connection.settings = self.settings

    def _run_built_in(self, name: str, arguments: list[str]) -> int:
        if not self.is_checking or name == "exit":
            return getattr(self, f"_{name}")(*arguments) or 0
        if name == "use" and arguments:
            self._set(symbol=arguments[0])
        return 0

    @contextmanager
    def checking(self) -> Iterator[None]:
        """Within this, lines are read as far as that needs no server, and not run."""
        settings, self.is_checking = self.settings, True
        try:
            yield
        finally:
            self.settings = self.services.connection.settings = settings
            self.is_checking = self.finished = False

    def _check(self, words: list[str]) -> int:
        name, *arguments = words
        if not self.is_checking:
            notify(f"dry run: not run: {' '.join(word for word in words if word != '--')}")
        elif name in shortforms.SENDING and not {"--help", "-h"} & set(arguments):
            return self._tree.run(words, self)
        elif not isinstance(command := self.commands[name], click.Group):
            context = click.Context(command, help_option_names=["-h", "--help"])
            try:
                command.make_parser(context).parse_args(arguments)
            except click.UsageError as error:
                raise InvalidInput(error.format_message()) from None
        return 0

    def _require_command(self, name: str) -> None:
        if name in _NOT_HERE:
            raise InvalidInput(f"{name} runs outside the shell, as `dtc {name}`")
        if name not in self.commands:
            hint = did_you_mean(name, [*self.commands, *BUILT_IN]) or " Try `help`."
            raise InvalidInput(f"there is no command {name}.{hint}")

    def _use(self, symbol: str = "") -> None:
        if not symbol:
            notify(f"the symbol is {self.settings.symbol or 'not set'}")
            return
        # Set first, so that no failure below leaves the next order on the old symbol.
        self._set(symbol=symbol)
        symbols = self.services.symbols
        if not symbols.define(symbol).is_stub:
            return
        if hint := symbols.suggestion(symbol):
            self._set(symbol="")
            raise InvalidInput(f"{symbols.no_definition(symbol)}{hint} No symbol is in use now.")
        notify(f"warning: {symbols.no_definition(symbol)}")

    def _account(self, name: str = "") -> None:
        if not name:
            notify(f"the account is {self.settings.account or 'not set'}")
            return
        try:
            known = [each.account for each in self.services.listings.accounts()]
        except (NoAnswer, Rejected):
            known = []
        if known and name not in known:
            raise InvalidInput(f"there is no account {name}; the server has {', '.join(known)}")
        self._set(account=name)

    def _set(self, **changes: Any) -> None:
        self.settings = self.services.connection.settings = replace(self.settings, **changes)

    def _reconnect(self) -> None:
        notify(f"connected to {self.services.connection.open().address}")

    def _exit(self) -> None:
        self.finished = True

    def _help(self, *words: str) -> int:
        if words and words[0] in BUILT_IN:
            click.echo(BUILT_IN[words[0]])
            return 0
        if words:
            self._require_command(words[0])
            code = self._tree.run([*words, "--help"], self)
        else:
            for job, names in self._tree.jobs.items():
                if here := [name for name in names if name in self.commands]:
                    click.echo(f"  {job:13}{' '.join(here)}")
            click.echo(f"  {'Shell':13}{' '.join(BUILT_IN)}\n\n`help COMMAND` explains one.")
            code = 0
        if not words or words[0] in shortforms.SENDING:
            click.echo(f"\nShort forms:\n{shortforms.EXAMPLES}")
        return code
