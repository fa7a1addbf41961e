"""The command tree. A command's module is imported only when it is needed."""

from importlib import import_module

import click

from dtccli import __version__
from dtccli.cli.base import Group, setting_flags

JOBS: dict[str, dict[str, str]] = {
    "Connect": {"logon": "logon", "check": "check", "conform": "conform", "profile": "profile"},
    "Market data": {
        "quote": "market",
        "depth": "depth",
        "chart": "chart",
        "tape": "market",
        "record": "market",
        "symbols": "symbols",
    },
    "Trading": dict.fromkeys(
        ("buy", "sell", "oco", "modify", "cancel", "flatten", "wait"), "orders"
    )
    | dict.fromkeys(("close", "reverse", "halt", "resume"), "risk")
    | {"shell": "shell"},
    "Account": dict.fromkeys(
        ("orders", "order", "positions", "fills", "events", "accounts", "balance"), "account"
    )
    | {"pnl": "risk", "journal": "journal"},
    "History": {"history": "history", "convert": "history"}
    | {"resample": "research", "stitch": "research", "data": "data"},
    "Tools": {"sim": "sim", "demo": "sim", "wire": "wire", "completion": "completion"},
}
"""Each job's commands, with the module that holds each."""
MODULES = {name: module for commands in JOBS.values() for name, module in commands.items()}
_RARE_LOGON_FIELDS = (
    *("logon_flags", "logon_integer_2", "logon_text", "logon_account"),
    *("hardware_id", "client_name", "transmission_interval", "protocol_version"),
)


def module_of(command: str) -> str:
    if command == "completion":
        return "dtccli.cli.completion"
    return f"dtccli.cli.commands.{MODULES[command]}"


class Root(Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in MODULES:
            return None
        found: click.Command = getattr(import_module(module_of(cmd_name)), cmd_name)
        return found

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0].lower() == "help" and not ctx.resilient_parsing:
            if not args[1:]:
                click.echo(ctx.get_help())
                ctx.exit()
            args = [*args[1:], "--help"]
        if args[0].lower() in MODULES:
            args = [args[0].lower(), *args[1:]]
        if args[0] not in MODULES and not args[0].startswith("-") and not ctx.resilient_parsing:
            from dtccli.errors import did_you_mean

            ctx.fail(f"there is no command {args[0]}.{did_you_mean(args[0], MODULES)}")
        return super().resolve_command(ctx, args)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, MODULES))
        for job, names in JOBS.items():
            commands = filter(None, (self.get_command(ctx, name) for name in names))
            with formatter.section(job):
                formatter.write_dl(
                    [(f"{c.name:{width}}", c.get_short_help_str(70)) for c in commands]
                )
        with formatter.section("Settings (before or after the command, or as DTC_NAME)"):
            common = (flag for flag in setting_flags() if flag.name not in _RARE_LOGON_FIELDS)
            records = (flag.get_help_record(ctx) for flag in common)
            rare = (
                "--logon-flags, ...",
                "The other logon fields: see `man dtc` or docs/connecting.md.",
            )
            formatter.write_dl([*filter(None, records), rare, *self.own_options(ctx)])


@click.group(
    "dtc",
    cls=Root,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    examples=["dtc --demo quote ESZ4", "dtc --demo history --interval 1m --out bars.parquet"],
)
@click.version_option(__version__, message="dtc %(version)s")
def root() -> None:
    """A toolbox for DTC, the Data and Trading Communications protocol of Sierra Chart."""
