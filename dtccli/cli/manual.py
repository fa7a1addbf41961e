"""Makes man/ and completions/ from the command tree: python -m dtccli.cli.manual."""

import inspect
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import cast

import click

from dtccli import __version__
from dtccli.cli.base import Command, help_rows, setting_flags
from dtccli.cli.commands.completion import SCRIPTS
from dtccli.cli.root import root
from dtccli.config.settings import SPECS

_DATE = "2026-12-20"
_SUMMARY_WIDTH = 200
# The backslash comes first, since the other escapes bring backslashes of their own.
_ROFF_ESCAPES = {"\\": r"\e", "-": r"\-", "'": r"\(aq", "`": r"\(ga", "~": r"\(ti"}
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
    """Yield the context of every command in the tree, each group before its commands."""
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
    for plain, roff in _ROFF_ESCAPES.items():
        text = text.replace(plain, roff)
    if text.startswith("."):  # roff would take the line for a request
        return r"\&" + text
    return text


def _terms(title: str, entries: Iterable[tuple[str, str]]) -> list[str]:
    """Return the lines of a section of terms and their meanings. An empty section has none."""
    lines = []
    for term, meaning in entries:
        lines += [".TP", rf"\fB{_escape(term)}\fR", _escape(meaning)]
    return [f".SH {title}", *lines] if lines else []


def _opening(context: click.Context) -> list[str]:
    """Return the lines of a page's title, name, synopsis and description."""
    name = _page_name(context)
    help_text = inspect.cleandoc(context.command.help or "")
    paragraphs = [" ".join(each.split()) for each in help_text.split("\n\n")]
    usage = " ".join(context.command.collect_usage_pieces(context))
    return [
        f'.TH {_escape(name.upper())} 1 {_DATE} "dtc {__version__}" "dtc manual"',
        ".nh",
        ".ad l",
        ".SH NAME",
        rf"{_escape(name)} \- {_escape(paragraphs[0].rstrip('.'))}",
        ".SH SYNOPSIS",
        rf"\fB{name.replace('-', ' ')}\fR {_escape(usage)}",
        ".SH DESCRIPTION",
        "\n.PP\n".join(map(_escape, paragraphs)),
    ]


def _settings(context: click.Context) -> list[tuple[str, str]]:
    without_flag = [(key, spec.help) for key, spec in SPECS.items() if not spec.is_flag]
    return help_rows(setting_flags(), context) + without_flag


def page(context: click.Context) -> str:
    """Return a command's man page."""
    command = cast(Command, context.command)
    is_root = context.parent is None
    children = [
        (f"{_page_name(child)}(1)", child.command.get_short_help_str(_SUMMARY_WIDTH))
        for child in _children(context)
    ]
    exit_status = _CHECK_STATUS if _page_name(context) == "dtc-check" else _EXIT_STATUS
    lines = _opening(context)
    lines += _terms("COMMANDS", children)
    lines += _terms("OPTIONS", command.own_options(context))
    if is_root:
        lines += _terms("SETTINGS", _settings(context))
    lines += [".SH EXAMPLES", ".nf", *map(_escape, command.examples), ".fi"]
    lines += _terms("ENVIRONMENT", _ENVIRONMENT.items())
    lines += _terms("FILES", _FILES.items())
    lines += _terms("EXIT STATUS", exit_status.items())
    if not is_root:
        lines += [".SH SEE ALSO", r"\fBdtc\fR(1), for the settings that every command takes."]
    return "\n".join(lines) + "\n"


def generated_files() -> dict[str, str]:
    """Return the text of every man page and completion script, by its path in the project."""
    pages = {f"man/{_page_name(context)}.1": page(context) for context in walk()}
    return pages | {f"completions/{name}": script for name, script in SCRIPTS.values()}


if __name__ == "__main__":
    for relative, text in generated_files().items():
        Path(relative).parent.mkdir(exist_ok=True)
        Path(relative).write_bytes(text.encode())
