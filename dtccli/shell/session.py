"""Running lines over one connection, for the prompt and for scripts alike."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import click

from dtccli.client.services import Services
from dtccli.client.symbols.months import relative_name
from dtccli.config.settings import Settings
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
from dtccli.shell.trails import Trails
from dtccli.ui import signals
from dtccli.ui.messages import notify
from dtccli.ui.text import printable

BUILT_IN = {
    "use": "Set the symbol that commands use by default.",
    "account": "Set the trade account.",
    "trails": "List the trails that `protect --trail` has started.",
    "untrail": "End a symbol's trail, or every trail. The stops stay where they are.",
    "reconnect": "Log on again after the server ended the session.",
    "clear": "Clear the screen.",
    "help": "List the commands, or explain one.",
    "exit": "Leave; so do quit and Ctrl-D.",
}
_ALIASES = {"quit": "exit", "?": "help", "cls": "clear", "pos": "positions"}
_MOST_ARGUMENTS = {
    "use": 1,
    "account": 1,
    "trails": 0,
    "untrail": 1,
    "help": 2,
    "reconnect": 0,
    "clear": 0,
    "exit": 0,
}
_NO_TRAILS = "no trail is running"
_NOT_HERE = frozenset(("shell", "sim", "wire", "demo", "completion"))
_ADDING_RISK = frozenset(("buy", "sell", "oco", "modify", "reverse"))
_RUN_IN_A_DRY_RUN = frozenset(("buy", "sell", "oco"))
"""A dry run previews these commands, and only prints the others.

A `modify`, for example, may refer to an order that the dry run has not placed.
"""
PER_COMMAND = ("format", "account", "exchange", "timeout", "tz")
"""The settings that one line may change; the rest belong to the connection."""

Confirm = Callable[[str, str, str | None], bool]
"""Shows a preview, asks a question, and perhaps wants a word typed for a yes."""


class CommandTree(NamedTuple):
    """The commands of the command line, and the way to run one for a session."""

    root: click.Group
    families: Mapping[str, Iterable[str]]
    """The names of the commands, by what they are for."""
    run: Callable[[list[str], "ShellSession"], int]

    @property
    def commands(self) -> dict[str, click.Command]:
        """Return the commands that work in the shell, by name."""
        context = click.Context(self.root)
        commands = {}
        for name in self.root.list_commands(context):
            command = None if name in _NOT_HERE else self.root.get_command(context, name)
            if command:
                commands[name] = command
        return commands


class ShellSession:
    """Runs lines, and holds what lasts between them: the connection, symbol and account."""

    def __init__(
        self, services: Services, tree: CommandTree, *, yes: bool = False, dry_run: bool = False
    ) -> None:
        self.services = services
        self.settings = services.settings
        self.commands = tree.commands
        self.yes = yes
        self.is_dry_run = dry_run
        self.confirm: Confirm | None = None
        """Asks the user to confirm. A script has None, and sends orders only if `yes` is set."""
        self.finished = False
        self.is_sending = False
        """The running command is one that sends order requests."""
        self.is_pasting = False
        """The running line is one of several that were pasted together."""
        self.is_checking = False
        self.has_sent = False
        """A command that can add risk, such as `buy`, has succeeded in this session."""
        self.reported: set[str] = set()
        """The ids of the orders that the running command has printed."""
        self.after_sending: Callable[[], None] = lambda: None
        self.trails = Trails()
        self._tree = tree

    def run_line(self, line: str) -> int:
        """Run a line's commands until one fails, and return that one's exit code, or 0."""
        try:
            for words in split_line(line):
                signals_before = len(signals.received)
                code = self._run(self._command_first(words))
                if code:
                    return code
                # A live view takes Ctrl-C as its normal end, but what follows it must not run.
                if len(signals.received) > signals_before:
                    return INTERRUPTED
                if self.finished:
                    break
        except DtcError as error:
            notify(f"error: {error}")
            return error.exit_code
        return 0

    def _command_first(self, words: list[str]) -> list[str]:
        """Move the flags before the command to its end, so `--json orders` is `orders --json`."""
        value_flags = shortforms.value_flags_of(self._tree.root)
        at = 0
        while at < len(words) and words[at].startswith("-"):
            at += 2 if words[at] in value_flags else 1
        if at >= len(words):
            return ["help"]
        name, *arguments = words[at:]
        return [name.lower(), *arguments, *words[:at]]

    def _run(self, words: list[str]) -> int:
        words = spelt_out(words)
        name, *arguments = words
        if name in BUILT_IN:
            return self._run_built_in(name, arguments)
        self._require_command(name)
        words = shortforms.expand(words, shortforms.value_flags_of(self.commands[name]))
        if self.is_checking:
            return self._check(words)
        if self.is_dry_run and name not in _RUN_IN_A_DRY_RUN:
            notify(f"dry run: not run: {' '.join(word for word in words if word != '--')}")
            return 0
        return self._run_command(words)

    def _run_command(self, words: list[str]) -> int:
        name = words[0]
        connection = self.services.connection
        self.is_sending = name in shortforms.SENDING
        try:
            # A cancel or a flatten may wait for a reconnection. A new order must not, since its
            # price would be stale by then.
            if name in _ADDING_RISK and not connection.is_up and "--help" not in words:
                raise LinkError(f"not sent: the link is down ({connection.failure})")
            code = self._tree.run(words, self)
            if name in _ADDING_RISK and code == 0 and not self.is_dry_run:
                self.has_sent = True
            return code
        finally:
            if self.is_sending:
                self.after_sending()
            self.is_sending = False
            self.reported = set()
            connection.settings = self.settings  # a line's own flags end with it

    def _run_built_in(self, name: str, arguments: list[str]) -> int:
        if len(arguments) > _MOST_ARGUMENTS[name]:
            raise InvalidInput(f"too many words after {name}")
        if not all(map(str.strip, arguments)):
            raise InvalidInput(f"the word after {name} is empty")
        if name == "exit":
            self.finished = True
        elif self.is_checking:
            if name == "use" and arguments:  # later lines may count on the symbol
                self._set(symbol=arguments[0])
        elif name == "help":
            return self._help(*arguments)
        else:
            actions: dict[str, Callable[..., None]] = {
                "use": self._use,
                "account": self._account,
                "trails": self._list_trails,
                "untrail": self._untrail,
                "reconnect": self._reconnect,
                "clear": click.clear,
            }
            actions[name](*arguments)
        return 0

    def _reconnect(self) -> None:
        notify(f"connected to {self.services.connection.open().address}")

    def _list_trails(self) -> None:
        for line in self.trails.lines() or [_NO_TRAILS]:
            click.echo(printable(line))

    def _untrail(self, symbol: str = "") -> None:
        if not self.trails.running:
            notify(_NO_TRAILS)
            return
        self.trails.stop("" if symbol == "all" else self.services.symbols.contract(symbol))

    @contextmanager
    def checking(self) -> Iterator[None]:
        """Check the lines within this block as far as needs no server, and do not run them."""
        settings = self.settings
        self.is_checking = True
        try:
            yield
        finally:
            self._adopt(settings)
            self.is_checking = False
            self.finished = False

    def _check(self, words: list[str]) -> int:
        """Check one command. One that sends is run until it needs the server; others are parsed."""
        name, *arguments = words
        wants_help = "--help" in arguments or "-h" in arguments
        if name in shortforms.SENDING and not wants_help:
            return self._tree.run(words, self)
        command = self.commands[name]
        if not isinstance(command, click.Group):
            context = click.Context(command, help_option_names=["-h", "--help"])
            try:
                command.make_parser(context).parse_args(arguments)
            except click.UsageError:
                # The command stops at the same word, and explains it as it does outside the shell.
                return self._tree.run(words, self)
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
        if relative_name(symbol):
            symbol = self._contract_to_use(symbol)
        # Set first, so that no failure below leaves the next order on the old symbol.
        self._set(symbol=symbol)
        symbols = self.services.symbols
        if not symbols.define(symbol).is_stub:
            return
        if hint := symbols.suggestion(symbol):
            self._set(symbol="")
            raise InvalidInput(f"{symbols.no_definition(symbol)}{hint} No symbol is in use now.")
        notify(f"warning: {symbols.no_definition(symbol)}")

    def _contract_to_use(self, name: str) -> str:
        """Choose the contract for a name such as ES.front. It then stays, even over a roll."""
        self._set(symbol="")  # a failure must not leave the next order on the old symbol
        symbol = self.services.symbols.contract(name)
        notify(f"{name} is {symbol}")
        return symbol

    def choose_default_contract(self) -> None:
        """Turn a default symbol such as ES.front into its contract, for the prompt to follow."""
        if relative_name(self.settings.symbol):
            try:
                self._use(self.settings.symbol)
            except DtcError as error:
                notify(f"warning: {error}")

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
        self._adopt(replace(self.settings, **changes))

    def _adopt(self, settings: Settings) -> None:
        self.settings = settings
        self.services.connection.settings = settings

    def _help(self, *words: str) -> int:
        if not words:
            self._list_commands()
            _show_short_forms()
            return 0
        if words == ("settings",):
            return self._tree.run(["help", *words], self)
        name = spelt_out(list(words))[0]
        if name in BUILT_IN:
            click.echo(BUILT_IN[name])
            return 0
        self._require_command(name)
        code = self._tree.run([name, *words[1:], "--help"], self)
        if name in shortforms.SENDING:
            _show_short_forms()
        return code

    def _list_commands(self) -> None:
        for family, names in self._tree.families.items():
            available = [name for name in names if name in self.commands]
            if available:
                click.echo(f"  {family:13}{' '.join(available)}")
        click.echo(f"  {'Shell':13}{' '.join(BUILT_IN)}\n\n`help COMMAND` explains one.")


def spelt_out(words: list[str]) -> list[str]:
    """Give a command its full name: `pos` is `positions`, and `sl 8t` is `protect sl 8t`."""
    name, *arguments = words
    if name in shortforms.EXIT_WORDS:
        return ["protect", *words]
    return [_ALIASES.get(name, name), *arguments]


def _show_short_forms() -> None:
    click.echo(f"\nShort forms:\n{shortforms.EXAMPLES}")
