"""Running one command line, and turning every way that it can end into an exit code."""

import errno
import os
import stat
import sys
from collections.abc import Sequence

import click

from dtccli.cli.app import App
from dtccli.errors import INTERRUPTED, DtcError
from dtccli.ui.messages import notify, report_error, write_line

_OTHER_WORDS = {
    "--from": "--start",
    "--begin": "--start",
    "--to": "--end",
    "--output": "--out",
    "--qty": "--quantity",
    "--size": "--quantity",
    "--ticker": "--symbol",
}
"""The flags that people try, each with dtc's word for it."""


def run_command(root: click.Group, arguments: Sequence[str], app: App) -> int:
    """Run a command line and return its exit code. A failure is reported, never raised."""
    try:
        with app.cleanup, root.make_context("dtc", list(arguments), obj=app) as context:
            root.invoke(context)
    except click.exceptions.Exit as finished:
        return finished.exit_code
    except (Exception, KeyboardInterrupt) as error:
        return _report_failure(error, arguments)
    app.remember_symbols()
    return 0


def _report_failure(error: BaseException, arguments: Sequence[str]) -> int:
    """Tell the user what went wrong, and return the exit code."""
    from dtccli.cli.commands.check import is_check, report_unknown

    code, text = _explain(error)
    if is_check(arguments):  # a monitor reads its own exit codes, and only stdout
        return report_unknown(text, arguments)
    if _is_closed_pipe(error):
        return 0
    if isinstance(error, click.exceptions.NoArgsIsHelpError):
        write_line(error.format_message())
    elif isinstance(error, DtcError):
        report_error(error)
    elif code == INTERRUPTED:
        notify(text)
    else:
        notify(f"error: {text}")
    return code


def _explain(error: BaseException) -> tuple[int, str]:
    """Return the exit code and the message for an error of any kind."""
    if isinstance(error, KeyboardInterrupt | click.Abort):
        return INTERRUPTED, "interrupted"
    if isinstance(error, DtcError):
        return error.exit_code, str(error)
    if isinstance(error, click.ClickException):
        return error.exit_code, _usage_message(error)
    if isinstance(error, OSError):
        return 1, f"{error.filename or 'cannot write the output'}: {error.strerror or error}"
    return 1, f"unexpected {type(error).__name__}: {error}. This is a bug in dtc; please report it."


def _usage_message(error: click.ClickException) -> str:
    """Put click's complaint on one line, and point to the command's help."""
    text = _other_word_message(error) or " ".join(error.format_message().split())
    if not text.endswith((".", "?", "?)")):
        text += "."
    if context := getattr(error, "ctx", None):
        text += f" See `{context.command_path} --help`."
    return text


def _other_word_message(error: click.ClickException) -> str | None:
    """Offer the flag that means the same, if any. By spelling alone, --from would get --force."""
    if not isinstance(error, click.NoSuchOption) or error.ctx is None:
        return None
    meant = _OTHER_WORDS.get(error.option_name)
    if not any(meant in each.opts for each in error.ctx.command.params):
        return None
    return f"No such option {error.option_name!r}. Did you mean {meant!r}?"


def _is_closed_pipe(error: BaseException) -> bool:
    # Windows reports a pipe with no reader as an invalid argument.
    if sys.platform == "win32" and isinstance(error, OSError) and error.errno == errno.EINVAL:
        return not error.filename and stat.S_ISFIFO(os.fstat(sys.stdout.fileno()).st_mode)
    return isinstance(error, BrokenPipeError)
