"""The entry point: runs a command line, and turns every way that it can end into an exit code."""

import errno
import os
import stat
import sys
from collections.abc import Sequence

import click

from dtccli.cli.app import App
from dtccli.cli.root import MODULES, root
from dtccli.errors import INTERRUPTED, DtcError
from dtccli.ui import signals
from dtccli.ui.messages import notify, report_error, write_line
from dtccli.ui.terminal import prepare_output


def main() -> None:
    prepare_output()
    if os.environ.get("_DTC_COMPLETE"):
        from dtccli.cli.completion import complete

        sys.exit(complete(root))
    signals.install()
    code = run(sys.argv[1:], App())
    try:
        sys.stdout.flush()
    except OSError:
        # Or Python tries again as it exits, and prints a traceback.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(code)


def run(arguments: Sequence[str], app: App) -> int:
    try:
        with app.cleanup, root.make_context("dtc", list(arguments), obj=app) as context:
            root.invoke(context)
    except click.exceptions.Exit as finished:
        return finished.exit_code
    except (Exception, KeyboardInterrupt) as error:
        return report(error, arguments)
    app.remember_symbols()
    return 0


def report(error: BaseException, arguments: Sequence[str]) -> int:
    from dtccli.cli.commands.check import is_check, report_unknown

    if is_check(arguments, list(MODULES)):
        return report_unknown(explain(error)[1], arguments)
    if _is_closed_pipe(error):
        return 0
    if isinstance(error, click.exceptions.NoArgsIsHelpError):
        write_line(error.format_message())
        return error.exit_code
    if isinstance(error, DtcError):
        report_error(error)
        return error.exit_code
    code, text = explain(error)
    notify(text if code == INTERRUPTED else f"error: {text}")
    return code


def explain(error: BaseException) -> tuple[int, str]:
    if isinstance(error, KeyboardInterrupt | click.Abort):
        return INTERRUPTED, "interrupted"
    if isinstance(error, DtcError):
        return error.exit_code, str(error)
    if isinstance(error, click.ClickException):
        context = getattr(error, "ctx", None)
        hint = f" See `{context.command_path} --help`." if context else ""
        text = " ".join(error.format_message().split())
        return error.exit_code, text + "." * (text[-1] not in ".?)") + hint
    if isinstance(error, OSError):
        return 1, f"{error.filename or 'cannot write the output'}: {error.strerror or error}"
    return 1, f"unexpected {type(error).__name__}: {error}. This is a bug in dtc; please report it."


def _is_closed_pipe(error: BaseException) -> bool:
    # Windows reports a pipe with no reader as an invalid argument.
    if sys.platform == "win32" and isinstance(error, OSError) and error.errno == errno.EINVAL:
        return not error.filename and stat.S_ISFIFO(os.fstat(sys.stdout.fileno()).st_mode)
    return isinstance(error, BrokenPipeError)
