"""`dtc conform`: running the server test suite, and publishing its results."""

import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dtccli import __version__
from dtccli.cli.app import App, pass_app
from dtccli.cli.base import command, complete_symbol
from dtccli.cli.sending import approval
from dtccli.errors import INTERRUPTED, DtcError, InvalidInput, LinkError, OrderNotSent, Rejected
from dtccli.ui.messages import notify, report_error

if TYPE_CHECKING:
    from dtccli.conform.runner import ConformRun
    from dtccli.conform.trial import Trial
    from dtccli.model.ticket import OrderPlan
    from dtccli.ui.trading import Lines

_FILE = click.Path(readable=False)
_WIDTH_IN_A_PIPE = 80


@command(
    "dtc --demo conform --only logon market_data.4",
    "dtc conform --symbol EURUSD --junit dtc.xml --report dtc-report.json",
    "dtc conform --symbol MESZ26 --trade --account Sim1",
)
@click.argument("more", nargs=-1, metavar="[ID]...")
@click.option("--symbol", shell_complete=complete_symbol, help="Test with this one.")
@click.option(
    "--only", multiple=True, metavar="ID...", help="These cases or sections, and what they need."
)
@click.option(
    "--trade", is_flag=True, help="Place a real order far from the market, and cancel it."
)
@click.option("--quantity", metavar="N", help="That order's size, where 1 is not the smallest.")
@click.option("--yes", "-y", is_flag=True, help="Send it without asking.")
@click.option("--junit", type=_FILE, metavar="FILE", help="Write the results as JUnit XML.")
@click.option("--report", type=_FILE, metavar="FILE", help="Save results and messages, masked.")
@pass_app
def conform(
    app: App,
    more: tuple[str, ...],
    symbol: str | None,
    only: tuple[str, ...],
    trade: bool,
    quantity: str | None,
    yes: bool,
    junit: str | None,
    report: str | None,
) -> None:
    """Test a server against the protocol, and see what it really does.

    The sections are negotiation, framing, logon, heartbeats, symbols, market_data, depth, history,
    accounts and orders. It sends no order without --trade. It exits 0, or 5 if a case failed, or 7
    if its order filled or may still be working.
    """
    from dtccli.conform import runner
    from dtccli.conform.server import ServerUnderTest

    if more and not only:
        raise InvalidInput(f"{more[0]!r} needs a flag before it: --symbol, or --only for a case")
    if quantity is not None and not trade:
        raise InvalidInput("--quantity goes with --trade")
    cases = runner.select([*only, *more])
    files = _files(junit=junit, report=report)
    is_needed = trade or symbol is not None
    named = app.symbol(symbol) if is_needed else app.contract(app.settings.symbol)
    trial = _trial(app, named, quantity or "1", yes) if trade else None
    settings = runner.settings_for(app.services.settings, named)
    if settings.format == "table":
        notify(f"testing {settings.server}")
    server = ServerUnderTest(settings, runner.waits_for(settings), notify, trial)
    try:
        run = runner.run(server, cases, learn_accounts="report" in files)
        failures = _publish(app, run, files)
    except (Exception, KeyboardInterrupt):
        # Whatever went wrong, an order that may still be working matters more.
        if not (trial and trial.leftover):
            raise
        report_error(trial.leftover)
        raise click.exceptions.Exit(trial.leftover.exit_code) from None
    code = _conclude(run, trial, failures)
    if code:
        raise click.exceptions.Exit(code)


def _files(**given: str | None) -> dict[str, Path]:
    """Return the files to write by their flags, having checked that each can be written."""
    from dtccli.files import check_replaceable, refuse_folder, user_path

    files = {kind: user_path(name) for kind, name in given.items() if name is not None}
    if len({path.resolve() for path in files.values()}) < len(files):
        raise InvalidInput("--junit and --report name the same file")
    for path in files.values():
        refuse_folder(path)
        check_replaceable(path)
    return files


def _trial(app: App, symbol: str, quantity: str, yes: bool) -> "Trial":
    """Prepare the real order of --trade, or refuse it before the run begins."""
    from dtccli.conform.parameters import NO_SUCH_SYMBOL
    from dtccli.conform.trial import Trial, check_may_trade
    from dtccli.model.prices import parse_positive
    from dtccli.ui import signals
    from dtccli.ui.terminal import is_terminal
    from dtccli.ui.trading import order_in_words, plan_preview

    def preview(plan: "OrderPlan") -> "Lines":
        return [
            *plan_preview(plan, app.settings),
            ("then", "it is moved a tick lower, and cancelled"),
            ("also", f"the same order for {NO_SUCH_SYMBOL}, to see it rejected"),
        ]

    def announce(plan: "OrderPlan") -> None:
        notify(f"test order: {order_in_words(plan.orders[0], plan.instrument)}")
        for warning in plan.warnings:
            notify(f"warning: {warning}")

    def is_interrupted() -> bool:
        return len(signals.received) > signals_before

    signals_before = len(signals.received)
    size = parse_positive(quantity, "the quantity")
    check_may_trade(app.settings, size)
    if app.is_dry_run:
        raise OrderNotSent("not sent: this is a dry run, and --trade needs a real order")
    ask = approval(app, yes, preview, "Send this real order?")
    if ask and not (is_terminal(sys.stdin) and is_terminal(sys.stderr)):
        app.confirm("", "", None)  # With no terminal this refuses: better now than after the run.
    return Trial(app.services, symbol, size, ask or announce, is_interrupted)


def _publish(app: App, run: "ConformRun", files: dict[str, Path]) -> list[DtcError]:
    """Write the files and print the results. Return the errors of the files that failed.

    No file is lost to another's failure, or to a closed pipe.
    """
    from dtccli.conform.display import junit, report_file
    from dtccli.conform.report import report_of
    from dtccli.files import publish

    def report(run: "ConformRun") -> bytes:
        return report_file(report_of(run, app.services.settings, __version__))

    failures = []
    if run.transcripts:
        for kind, path in files.items():
            try:
                publish(path, junit(run) if kind == "junit" else report(run))
            except DtcError as error:
                failures.append(error)
    has_run_a_case = len(run.ids("skip")) < len(run.results)
    if has_run_a_case or not run.stopped_by:
        with suppress(BrokenPipeError):  # `| head` must not turn a failure into exit 0
            _show(app, run)
    return failures


def _show(app: App, run: "ConformRun") -> None:
    from dtccli.conform.display import fact_in_words, summary, table, verdicts
    from dtccli.ui.output import print_lines, terminal_width

    if app.settings.format == "table":
        print_lines(table(run, terminal_width() or _WIDTH_IN_A_PIPE))
        return
    app.output.listing(run.results, ())
    for line in (*map(fact_in_words, run.facts), *verdicts(run), summary(run)):
        notify(line)


def _conclude(run: "ConformRun", trial: "Trial | None", failures: list[DtcError]) -> int:
    """Report all that went wrong, the gravest last, and return the exit code of the gravest."""
    stop = run.stopped_by
    leftover = trial.leftover if trial else None
    refusal = trial.refusal if trial else None
    errors = [each for each in (leftover, stop, refusal, *failures) if isinstance(each, DtcError)]
    if isinstance(stop, KeyboardInterrupt):
        notify("interrupted")
    for error in reversed(errors):
        report_error(error)
    if isinstance(stop, KeyboardInterrupt) and not leftover:
        return INTERRUPTED
    # A server that a failed case has brought down is a failure, not a bad connection.
    if run.ids("fail") and all(isinstance(each, LinkError) for each in errors):
        return Rejected.exit_code
    return errors[0].exit_code if errors else 0
