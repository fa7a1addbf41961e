"""Makes man/ and completions/ from the command tree: python -m dtccli.cli.manual."""

import inspect
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import cast

import click

from dtccli import __version__
from dtccli.cli.base import Command, setting_flags
from dtccli.cli.completion import SCRIPTS
from dtccli.cli.root import root
from dtccli.config.settings import SPECS

_DATE = "2026-12-20"
_ENVIRONMENT = {
    "DTC_NAME": "Any setting, such as DTC_HOST or DTC_ACCOUNT. A flag wins over it, and it wins "
    "over the profile.",
    "DTC_PASSWORD": "The password, which is never a flag.",
    "DTC_CONFIG": "The config file.",
    "DTC_STATE_DIR": "The folder for state.",
    "NO_COLOR": "Switches colour off.",
}
_FILES = {
    "~/.config/dtc/config.toml": "The profiles.",
    "~/.local/state/dtc/": "The order journal, the demo account, the shell's history and the "
    "symbols used before. On macOS, both are under ~/Library/Application Support/dtc; on Windows, "
    "under %LOCALAPPDATA%\\dtc.",
}
_EXIT_STATUS = {
    "0": "Done.",
    "1": "A local failure, such as a file.",
    "2": "Bad usage or config.",
    "3": "No connection, connection lost, no answer, or not DTC.",
    "4": "Logon refused.",
    "5": "The server rejected the request or lacks the feature.",
    "6": "Order not sent: a safety check or the user said no.",
    "7": "Order sent, outcome unknown.",
    "8": "The order is still working after --max-wait.",
    "130": "Interrupted. A live view ends with 0.",
}
_CHECK_STATUS = {
    "0": "OK.",
    "1": "WARNING.",
    "2": "CRITICAL: the server is down, silent, refuses the logon or fails a probe.",
    "3": "UNKNOWN: bad arguments, bad config or a fault in dtc.",
}


def walk(context: click.Context | None = None) -> Iterator[click.Context]:
    """The context of every command in the tree."""
    context = context or click.Context(root, info_name="dtc", **root.context_settings)
    yield context
    for child in _children(context):
        yield from walk(child)


def _children(context: click.Context) -> list[click.Context]:
    group = context.command
    if not isinstance(group, click.Group):
        return []
    found = {name: group.get_command(context, name) for name in group.list_commands(context)}
    return [click.Context(each, context, name) for name, each in found.items() if each]


def _page_name(context: click.Context) -> str:
    return f"{_page_name(context.parent)}-{context.info_name}" if context.parent else "dtc"


def _escape(text: str) -> str:
    for plain, roff in (
        ("\\", r"\e"),
        ("-", r"\-"),
        ("'", r"\(aq"),
        ("`", r"\(ga"),
        ("~", r"\(ti"),
    ):
        text = text.replace(plain, roff)
    return r"\&" + text if text.startswith(".") else text


def _terms(title: str, entries: Iterable[tuple[str, str]]) -> list[str]:
    lines = [
        line for term, text in entries for line in (".TP", rf"\fB{_escape(term)}\fR", _escape(text))
    ]
    return [f".SH {title}", *lines] if lines else []


def page(context: click.Context) -> str:
    command, name = cast(Command, context.command), _page_name(context)
    paragraphs = [
        " ".join(each.split()) for each in inspect.cleandoc(command.help or "").split("\n\n")
    ]
    children = [
        (f"{_page_name(each)}(1)", each.command.get_short_help_str(200))
        for each in _children(context)
    ]
    usage = " ".join(command.collect_usage_pieces(context))
    is_root = context.parent is None
    flags = filter(None, (flag.get_help_record(context) for flag in setting_flags()))
    keys = ((key, spec.help) for key, spec in SPECS.items() if not spec.is_flag)
    lines = [
        f'.TH {_escape(name.upper())} 1 {_DATE} "dtc {__version__}" "dtc manual"',
        ".nh",
        ".ad l",
        ".SH NAME",
        rf"{_escape(name)} \- {_escape(paragraphs[0].rstrip('.'))}",
        ".SH SYNOPSIS",
        rf"\fB{name.replace('-', ' ')}\fR {_escape(usage)}",
        ".SH DESCRIPTION",
        "\n.PP\n".join(map(_escape, paragraphs)),
        *_terms("COMMANDS", children),
        *_terms("OPTIONS", command.own_options(context)),
        *_terms("SETTINGS", [*flags, *keys] if is_root else []),
        ".SH EXAMPLES",
        ".nf",
        *map(_escape, command.examples),
        ".fi",
        *_terms("ENVIRONMENT", _ENVIRONMENT.items()),
        *_terms("FILES", _FILES.items()),
        *_terms("EXIT STATUS", (_CHECK_STATUS if name == "dtc-check" else _EXIT_STATUS).items()),
        *(
            []
            if is_root
            else [".SH SEE ALSO", r"\fBdtc\fR(1), for the settings that every command takes."]
        ),
    ]
    return "\n".join(lines) + "\n"


def generated_files() -> dict[str, str]:
    pages = {f"man/{_page_name(context)}.1": page(context) for context in walk()}
    return pages | {f"completions/{name}": script for name, script in SCRIPTS.values()}


if __name__ == "__main__":
    for relative, text in generated_files().items():
        Path(relative).parent.mkdir(exist_ok=True)
        Path(relative).write_bytes(text.encode())
