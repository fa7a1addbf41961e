"""The commands that send: buy, sell, oco, modify, cancel and flatten."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import click

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import (
    Command,
    Decorator,
    command,
    complete_symbol,
    options,
    symbol_argument,
)
from dtccli.errors import DtcError, InvalidInput, OrderNotSent
from dtccli.ui.messages import notify, report_error, write_line

if TYPE_CHECKING:
    from dtccli.client.trading.desk import Exposure
    from dtccli.client.trading.execute import Outcome
    from dtccli.ui.grid import Column


def _once(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> str | None:
    if len(set(given)) > 1:
        raise click.BadParameter(f"it is given twice, as {' and '.join(given)}")
    return given[0] if given else None


def number_option(flag: str, help: str, metavar: str = "PRICE") -> Decorator:
    """Click lets a repeated flag win silently, which is no way to choose a price."""
    return click.option(flag, metavar=metavar, multiple=True, callback=_once, help=help)


yes_option = click.option("--yes", "-y", is_flag=True, help="Send without asking.")
check_options = options(
    click.option("--tick-size", metavar="N", help="With --price-multiplier, if undefined."),
    click.option("--price-multiplier", metavar="N", help="Displayed price over wire price."),
    click.option("--force", is_flag=True, help="Send what looks like a slip."),
    click.option("--dry-run", is_flag=True, help="Check and show it, and send nothing."),
    yes_option,
)
ticket_options = options(
    click.argument("quantity", metavar="QTY"),
    symbol_argument,
    number_option("--limit", "The limit: 5900.25, 110'16, bid, ask or last."),
    number_option("--stop", "The stop price."),
    click.option(
        "--tif",
        type=click.Choice(["day", "gtc", "gtd", "ioc", "fok", "aon"], case_sensitive=False),
        help="Time in force (day).",
    ),
    click.option("--until", metavar="TIME", help="Good till this time, or for a span such as 2h."),
    click.option("--tz", metavar="ZONE", help="The zone of --until (UTC)."),
    click.option("--open", "opens", is_flag=True, help="Mark it as opening a position."),
    click.option("--close", "closes", is_flag=True, help="Mark it as closing a position."),
    click.option("--text", help="A note that the server keeps with the order."),
    click.option("--client-order-id", metavar="ID", help="Your own id; a repeat sends nothing."),
    click.option("--automated", is_flag=True, help="Mark it as placed by a program."),
    click.option("--wait", is_flag=True, help="Wait until it is filled or has ended."),
)


def _side_command(side: str, *examples: str) -> Command:
    @command(*examples, name=side)
    @ticket_options
    @click.option("--market", is_flag=True, help="At the market; never the default.")
    @number_option("--if-touched", "At the market, once this trades.")
    @number_option("--target", "With --stop-loss: a bracket's profit limit.")
    @number_option("--stop-loss", "With --target: a bracket's stop.")
    @check_options
    @pass_app
    def place(app: App, **arguments: Any) -> None:
        _place(app, side, **arguments)

    place.help = (
        f"Send a {side} order, alone or as a bracket.\n\n"
        "--stop with --limit makes a stop-limit. A terminal shows a preview and asks; "
        "a script needs --yes. The order is journalled first and never sent twice."
    )
    return place


buy = _side_command(
    "buy",
    "dtc --demo buy 1 ESZ4 --market --yes",
    "dtc --demo buy 2 ESZ4 --limit 5700 --target 5720 --stop-loss 5690 --yes",
)
sell = _side_command(
    "sell",
    "dtc --demo sell 1 ESZ4 --stop 5700 --limit 5699 --yes",
    """dtc --demo sell 5 ZNZ4 --limit "115'16" --dry-run""",
)


@command("dtc --demo oco sell 1 ESZ4 --limit 6100 --stop 5700 --yes")
@click.argument("side", type=click.Choice(["buy", "sell"]))
@ticket_options
@click.option(
    "--partial-fill",
    type=click.Choice(["reduce", "cancel"]),
    help="What a partial fill does to the other order (reduce).",
)
@check_options
@pass_app
def oco(app: App, side: str, **arguments: Any) -> None:
    """Send a limit and a stop, where a fill of one cancels the other."""
    _place(app, side, oco=True, **arguments)


def _place(app: App, side: str, quantity: str, symbol: str | None, **arguments: Any) -> None:
    from dtccli.model.ticket import make_ticket
    from dtccli.ui import columns, trading

    dry_run, yes, wait, opens, closes = map(
        arguments.pop, ("dry_run", "yes", "wait", "opens", "closes")
    )
    if opens and closes:
        raise InvalidInput("--open and --close do not go together")
    intent = "open" if opens else "close" if closes else None
    ticket = make_ticket(side, quantity, app.symbols(symbol)[0], intent=intent, **arguments)
    single = ticket.type != "oco" and not ticket.is_bracket
    if dry_run or app.is_dry_run:
        plan = app.services.desk.plan(ticket)
        records = [trading.unsent_record(order, plan.instrument) for order in plan.orders]
        _show_unsent(app, trading.plan_preview(plan, app.settings), records, single)
        return
    approve = _approval(app, yes, lambda plan: trading.plan_preview(plan, app.settings), "Send?")
    place = partial(app.services.desk.place, ticket, wait=wait, approve=approve)
    orders = _report(app, place, columns.ORDERS, single=single).orders
    if orders[0].status == "canceled" and ticket.type != "oco":
        notify(f"the order ended with {orders[0].filled} of {ticket.quantity} filled")


@command("dtc modify 1001 --limit 5701.25", "dtc modify my-entry-7 --quantity 3 --yes")
@click.argument("order_id", metavar="ID")
@number_option("--limit", "The new limit.")
@number_option("--stop", "The new stop or trigger.")
@number_option("--quantity", "The new total, counting what has filled.", "N")
@check_options
@pass_app
def modify(
    app: App, order_id: str, quantity: str | None, dry_run: bool, yes: bool, **prices: Any
) -> None:
    """Change a working order, by its server or client order id."""
    from dtccli.model.ticket import PriceOptions, make_amendment
    from dtccli.ui import columns, trading

    change = app.services.desk.plan_change(
        make_amendment(order_id, quantity, cast(PriceOptions, prices))
    )
    preview = trading.change_preview(change, app.settings)
    if dry_run or app.is_dry_run:
        _show_unsent(app, preview, [trading.unsent_record(change.after, change.instrument)], True)
        return
    approve = _approval(app, yes, lambda _: preview, "Change it?")
    _report(app, partial(app.services.desk.modify, change, approve), columns.ORDERS, single=True)


@command("dtc cancel 1001 1002", "dtc --demo cancel --all --symbol ESZ4")
@click.argument("order_ids", nargs=-1, metavar="[ID]...")
@click.option("--all", "everything", is_flag=True, help="Every working order.")
@click.option("--symbol", shell_complete=complete_symbol, help="With --all: only this symbol's.")
@click.option(
    "--yes", "-y", is_flag=True, expose_value=False, help="Accepted; a cancel never asks."
)
@pass_app
def cancel(app: App, order_ids: tuple[str, ...], everything: bool, symbol: str | None) -> None:
    """Cancel working orders, by server or client order id."""
    from dtccli.model.ticket import check_name, order_id_of
    from dtccli.ui import columns

    if bool(order_ids) == everything or (symbol is not None and not everything):
        raise InvalidInput("give order ids, or else --all with or without --symbol")
    ids, symbol = (
        list(map(order_id_of, order_ids)),
        None if symbol is None else check_name(symbol, "--symbol"),
    )
    desk = app.services.desk
    act = partial(desk.cancel_all, symbol) if everything else partial(desk.cancel, ids)
    _report(app, act, columns.ORDERS, single=False)


@command("dtc --demo flatten ESZ4 --yes", "dtc --demo flatten --all --yes")
@symbol_argument
@click.option("--all", "everything", is_flag=True, help="Every symbol in the account.")
@click.option(
    "--by-order", is_flag=True, help="Close with a market order, if the server ignores flatten."
)
@yes_option
@pass_app
def flatten(app: App, symbol: str | None, everything: bool, by_order: bool, yes: bool) -> None:
    """Cancel a symbol's orders, close its position, show what is left."""
    from dtccli.ui import columns, trading

    if symbol is not None and everything:
        raise InvalidInput("give a symbol or --all, not both")
    symbol = None if everything else app.symbols(symbol)[0]

    def preview(exposure: "Exposure") -> Any:
        return trading.flatten_preview(exposure, app.settings, app.services.symbols.known)

    approve = _approval(app, yes, preview, "Flatten?", word="flatten" if everything else None)
    act = partial(app.services.desk.flatten, symbol, approve, by_order=by_order)
    if not _report(app, act, columns.POSITIONS, single=False).positions:
        notify("flat: there are no positions and no working orders")


def _approval(
    app: App, yes: bool, preview: Callable[[Any], Any], question: str, word: str | None = None
) -> Callable[[Any], None] | None:
    from dtccli.ui.trading import preview_text

    def ask(subject: Any) -> None:
        if not app.confirm(preview_text(preview(subject)), question, word):
            raise OrderNotSent("not sent: you did not confirm it")

    return None if app.approves(yes, word) else ask


def _show_unsent(app: App, preview: Any, records: Sequence[Any], single: bool) -> None:
    from dtccli.ui.trading import preview_text

    if app.settings.format == "table":
        click.echo(preview_text(preview))
    else:
        app.output.results(records, (), single=single)
    write_line("dry run: nothing was sent")


def _report(
    app: App, act: Callable[[], "Outcome"], columns: Sequence["Column"], *, single: bool
) -> "Outcome":
    """The words come before the rows, since a lost stop must be the first thing read."""
    from dtccli.ui.formats import record_of

    def show(items: Sequence[Any]) -> None:
        try:
            app.output.results(items, columns, single=single)
        except (OSError, KeyboardInterrupt) as error:  # this never changes the exit code
            ids = ", ".join(f"{item.id} is {item.status}" for item in items if hasattr(item, "id"))
            notify(f"the result could not be printed ({error}). {ids}")

    try:
        outcome = act()
    except DtcError as error:
        report_error(error)
        if error.orders or error.positions:
            show(error.orders or error.positions)
        raise click.exceptions.Exit(error.exit_code) from None
    for notice in outcome.notices:
        notify(notice)
    rows: list[Any] = [*outcome.orders, *outcome.positions]
    if app.settings.format == "table":
        rows += outcome.also_changed
    elif single and outcome.also_changed and app.settings.format != "csv":
        rows = [{**record_of(rows[0]), "also_changed": list(map(record_of, outcome.also_changed))}]
    show(rows)
    return outcome
