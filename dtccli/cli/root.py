"""The `dtc` group itself: finding a command by its name, and the page of `dtc --help`."""

from importlib import import_module

import click

from dtccli import __version__
from dtccli.cli.base import CommandGroup, help_rows, setting_flags
from dtccli.cli.commands import FAMILIES, MODULES
from dtccli.errors import did_you_mean

_SUMMARY_WIDTH = 70
_SETTINGS_IN_BRIEF = (
    "Every command takes settings such as --demo, --profile, --host, --port, --account and "
    "--format. `dtc help settings` lists them all."
)


def _load_command(name: str) -> click.Command:
    module = import_module(f"dtccli.cli.commands.{MODULES[name]}")
    command: click.Command = getattr(module, name)
    return command


def _settings_page(context: click.Context) -> str:
    formatter = context.make_formatter()
    with formatter.section("Settings (before or after the command, or as DTC_NAME)"):
        formatter.write_dl(help_rows(setting_flags(), context))
    return formatter.getvalue().rstrip("\n")


class Root(CommandGroup):
    """The group of all commands. A command's module is imported only when it is needed."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return _load_command(cmd_name) if cmd_name in MODULES else None

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        """Find the command in upper or lower case, and take `help NAME` for `NAME --help`."""
        is_completing = ctx.resilient_parsing
        if args[0].lower() == "help" and not is_completing:
            if args[1:] in ([], ["settings"]):
                click.echo(_settings_page(ctx) if args[1:] else ctx.get_help())
                ctx.exit()
            args = [*args[1:], "--help"]
        name, *rest = args
        if name.lower() in MODULES:
            name = name.lower()
        elif not name.startswith("-") and not is_completing:
            ctx.fail(f"there is no command {name}.{did_you_mean(name, MODULES)}")
        return super().resolve_command(ctx, [name, *rest])

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """List the commands by family. The settings have a page of their own, as they are many."""
        width = max(map(len, MODULES))
        for family, names in FAMILIES.items():
            rows = [
                (name.ljust(width), _load_command(name).get_short_help_str(_SUMMARY_WIDTH))
                for name in names
            ]
            with formatter.section(family):
                formatter.write_dl(rows)
        with formatter.section("Options"):
            formatter.write_dl(self.own_options(ctx))
        formatter.write_paragraph()
        formatter.write_text(_SETTINGS_IN_BRIEF)


@click.group(
    "dtc",
    cls=Root,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    examples=["dtc --demo quote ESZ4", "dtc --demo history --interval 1m --out bars.parquet"],
)
@click.version_option(__version__, "--version", "-V", message="dtc %(version)s")
def root() -> None:
    """A toolbox for DTC, the Data and Trading Communications protocol of Sierra Chart."""
