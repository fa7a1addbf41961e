"""Commands that take the settings flags wherever they stand, and that carry examples."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import click

from dtccli.cli.app import App
from dtccli.config.settings import SPECS, SWITCH, flag_of
from dtccli.errors import InvalidInput

Decorator = Callable[[Callable[..., object]], Callable[..., object]]


class SettingFlag(click.Option):
    def __init__(self, flag: str, **attributes: Any) -> None:
        super().__init__([flag], expose_value=False, callback=_note_flag, **attributes)


def _note_flag(context: click.Context, option: click.Parameter, value: object) -> None:
    if value is not None and value is not False and option.name:
        name, value = ("format", "json") if option.name == "json" else (option.name, value)
        context.ensure_object(App).flags[name] = value


def complete_profile(context: click.Context, parameter: click.Parameter, typed: str) -> list[str]:
    from dtccli.config.profiles import load_profiles

    try:
        return [name for name in load_profiles().by_name if name.startswith(typed)]
    except InvalidInput:
        return []


def complete_symbol(context: click.Context, parameter: click.Parameter, typed: str) -> list[str]:
    from dtccli.config.recent import recent_symbols

    return [symbol for symbol in recent_symbols() if symbol.startswith(typed)]


symbol_argument = click.argument("symbol", required=False, shell_complete=complete_symbol)
symbols_argument = click.argument(
    "symbols", nargs=-1, metavar="[SYMBOL]...", shell_complete=complete_symbol
)


@cache
def setting_flags() -> list[SettingFlag]:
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
            described = {"metavar": spec.metavar, "help": spec.help}
            flags.append(
                SettingFlag(flag_of(name), shell_complete=kind.shell_complete, **described)
            )
    return flags


class Command(click.Command):
    def __init__(self, *arguments: Any, examples: Sequence[str] = (), **attributes: Any) -> None:
        super().__init__(*arguments, **attributes)
        self.examples = examples
        for parameter in self.params:
            if parameter.opts == ["--out"]:
                parameter.opts.append("-o")
            if isinstance(parameter.type, click.Choice):
                parameter.type.case_sensitive = False

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        own = super().get_params(ctx)
        taken = {flag for parameter in own for flag in parameter.opts}
        return own + [flag for flag in setting_flags() if flag.opts[0] not in taken]

    def own_options(self, context: click.Context) -> list[tuple[str, str]]:
        own = (each for each in self.get_params(context) if type(each) is click.Option)
        return [record for each in own if (record := each.get_help_record(context))]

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
                "\nFor settings such as --host, --demo and --format, see `dtc --help`.\n"
            )


class Group(Command, click.Group):
    command_class = Command


def command(*examples: str, name: str | None = None) -> Callable[[Callable[..., object]], Command]:
    return click.command(name, cls=Command, examples=examples)


def group(*examples: str) -> Callable[[Callable[..., object]], Group]:
    return click.group(cls=Group, examples=examples)


def options(*decorators: Decorator) -> Decorator:
    """Several options as one decorator, for those that commands share."""

    def apply(function: Callable[..., object]) -> Callable[..., object]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def seconds(text: str) -> float:
    """An option's type, for a length of time."""
    from dtccli.model.times import parse_span

    if not (length := parse_span(text) or parse_span(f"{text}s")):
        raise ValueError(f"{text!r} is not a length of time. Try 30, 0.5, 90s or 5m.")
    return length
