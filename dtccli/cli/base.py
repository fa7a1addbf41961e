"""What every command is built from: its class, the settings flags, and the common arguments."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import click

from dtccli.cli.app import App
from dtccli.config.settings import SPECS, SWITCH, flag_of
from dtccli.errors import InvalidInput

if TYPE_CHECKING:
    from click.shell_completion import CompletionItem

Decorator = Callable[[Callable[..., object]], Callable[..., object]]

ALIASES = {"--out": "-o", "--start": "--since", "--end": "--until"}
"""The other spelling of a flag, which works in every command that has the flag."""


class SettingFlag(click.Option):
    """A flag such as --host, whose value goes to `App.flags` and not to the command's function."""

    def __init__(self, flag: str, **attributes: Any) -> None:
        super().__init__([flag], expose_value=False, callback=_note_flag, **attributes)


def _note_flag(context: click.Context, option: click.Parameter, value: object) -> None:
    if value is None or value is False or not option.name:
        return
    flags = context.ensure_object(App).flags
    if option.name == "json":
        flags["format"] = "json"
    else:
        flags[option.name] = value


def complete_profile(context: click.Context, parameter: click.Parameter, typed: str) -> list[str]:
    from dtccli.config.profiles import load_profiles

    try:
        names = load_profiles().by_name
    except InvalidInput:
        return []
    return [name for name in names if name.startswith(typed) and name.isprintable()]


def complete_symbol(context: click.Context, parameter: click.Parameter, typed: str) -> list[str]:
    from dtccli.config.recent import recent_symbols

    return [symbol for symbol in recent_symbols() if symbol.startswith(typed)]


def complete_symbol_or_path(
    context: click.Context, parameter: click.Parameter, typed: str
) -> "list[str] | list[CompletionItem]":
    symbols = complete_symbol(context, parameter, typed)
    return symbols or click.Path().shell_complete(context, parameter, typed)


@cache
def setting_flags() -> list[SettingFlag]:
    """Return the flags that every command takes, in the order of the help page."""
    flags = [
        SettingFlag(
            "--profile", metavar="NAME", shell_complete=complete_profile, help="Use this profile."
        ),
        SettingFlag("--demo", is_flag=True, help="Use the built-in simulator; no server needed."),
    ]
    for name, spec in SPECS.items():
        if name == "format":
            flags.append(SettingFlag("--json", is_flag=True, help="The same as --format json."))
        if spec.is_flag and spec.kind is SWITCH:
            flags.append(SettingFlag(flag_of(name), is_flag=True, help=spec.help))
        elif spec.is_flag:
            # Values are checked with the other sources' values; the type is only for completion.
            kind = click.Path() if spec.metavar == "FILE" else click.Choice(spec.kind.choices)
            flag = SettingFlag(
                flag_of(name),
                metavar=spec.metavar,
                help=spec.help,
                shell_complete=kind.shell_complete,
            )
            flags.append(flag)
    return flags


def help_rows(options: Iterable[click.Parameter], context: click.Context) -> list[tuple[str, str]]:
    """Return the flags and the description of each option that is not hidden."""
    rows = [option.get_help_record(context) for option in options]
    return [row for row in rows if row]


def is_typed(name: str) -> bool:
    """Tell whether the running command's option was typed, and is not just at its default."""
    source = click.get_current_context().get_parameter_source(name)
    return source is click.core.ParameterSource.COMMANDLINE


def _join_symbol_flag(values: dict[str, Any]) -> None:
    """Put the values of --symbol where the command expects those of its argument."""
    flagged = values.pop("symbol_flag", ())
    if not flagged:
        return
    if "symbols" in values:
        values["symbols"] += flagged
        return
    given = [each for each in dict.fromkeys([values["symbol"], *flagged]) if each is not None]
    if len(given) > 1:
        raise InvalidInput(f"give one symbol, not {' and '.join(given)}")
    values["symbol"] = given[0]


class Command(click.Command):
    """A command that takes the settings flags wherever they stand, and has examples in its help.

    Its flags have their `ALIASES`, its SYMBOL may be given as --symbol, and its choices are taken
    in upper or lower case.
    """

    def __init__(self, *arguments: Any, examples: Sequence[str] = (), **attributes: Any) -> None:
        super().__init__(*arguments, **attributes)
        self.examples = examples
        for parameter in self.params:
            if parameter.opts[0] in ALIASES:
                parameter.opts.append(ALIASES[parameter.opts[0]])
            if isinstance(parameter.type, click.Choice):
                parameter.type.case_sensitive = False

    def invoke(self, ctx: click.Context) -> Any:
        _join_symbol_flag(ctx.params)
        return super().invoke(ctx)

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        own = super().get_params(ctx)
        taken = {flag for parameter in own for flag in parameter.opts}
        return own + [flag for flag in setting_flags() if flag.opts[0] not in taken]

    def own_options(self, context: click.Context) -> list[tuple[str, str]]:
        """Return the help rows of its options, without the settings flags."""
        own = [each for each in self.get_params(context) if type(each) is click.Option]
        return help_rows(own, context)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Options"):
            formatter.write_dl(self.own_options(ctx))
        if isinstance(self, click.Group):
            self.format_commands(ctx, formatter)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Examples"):
            for example in self.examples:
                formatter.write(f"  {example}\n")
        if ctx.parent:
            formatter.write(
                "\nFor settings such as --host, --demo and --format, see `dtc help settings`.\n"
            )


class CommandGroup(Command, click.Group):
    """A `Command` that holds further commands, as `dtc profile` does."""

    command_class = Command


def command(*examples: str, name: str | None = None) -> Callable[[Callable[..., object]], Command]:
    return click.command(name, cls=Command, examples=examples)


def group(*examples: str) -> Callable[[Callable[..., object]], CommandGroup]:
    return click.group(cls=CommandGroup, examples=examples)


def options(*decorators: Decorator) -> Decorator:
    """Join several options into one decorator, so that commands can share them."""

    def apply(function: Callable[..., object]) -> Callable[..., object]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def seconds(text: str) -> float:
    """Read an option's value as a length of time. A bare number is seconds."""
    from dtccli.model.times import parse_span

    length = parse_span(text) or parse_span(f"{text}s")
    if not length:
        raise ValueError(f"{text!r} is not a length of time. Try 30, 0.5, 90s or 5m.")
    return length


def origin(text: str) -> str:
    """Read an option's value as the origin of a web page."""
    from dtccli.protocol.origins import parse_origin

    return parse_origin(text)


def range_options(default_days: int | None = None) -> Decorator:
    """Declare --start, --end and --days. `default_days` is only for the help."""
    default = f" ({default_days})" if default_days else ""
    return options(
        click.option(
            "--start", metavar="TIME", help="Inclusive: 2024-11-01, '2024-11-01 09:30', 3d."
        ),
        click.option("--end", metavar="TIME", help="Exclusive."),
        click.option(
            "--days",
            type=int,
            metavar="N",
            help=f"N days from --start, or back from the end{default}.",
        ),
    )


_symbol_flag = click.option(
    "--symbol", "symbol_flag", multiple=True, hidden=True, shell_complete=complete_symbol
)
symbol_argument = options(
    click.argument("symbol", required=False, shell_complete=complete_symbol), _symbol_flag
)
symbols_argument = options(
    click.argument("symbols", nargs=-1, metavar="[SYMBOL]...", shell_complete=complete_symbol),
    _symbol_flag,
)
allow_origin_option = click.option(
    "--allow-origin",
    "allowed_origins",
    type=origin,
    multiple=True,
    metavar="ORIGIN",
    help="Let this web page connect, such as https://example.com; repeatable.",
)
