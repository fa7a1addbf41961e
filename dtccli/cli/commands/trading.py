"""The trading commands: placing, changing and cancelling orders, getting out, and halting.

An order's flags are declared once, below. Each is named after its key in `OrderOptions`, and
reaches `make_ticket` under that name, so a new flag needs no change in any function here.
"""

import re
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import click

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import (
    Command,
    Decorator,
    command,
    complete_symbol,
    options,
    seconds,
    symbol_argument,
)
from dtccli.cli.sending import approval, send_and_report, show_unsent, yes_option
from dtccli.config.commandline import command_line, resume_command
from dtccli.errors import FileError, InvalidInput
from dtccli.ui.messages import notify

if TYPE_CHECKING:
    from dtccli.client.trading.desk import FlattenPlan
    from dtccli.client.trading.executor import Outcome
    from dtccli.model.protectticket import ProtectOptions
    from dtccli.model.ticket import PriceOptions
    from dtccli.ui.trading import Lines


class OrderCommand(Command):
    """A command that also takes the shell's short forms, such as `buy 2 @ 5900.25`.

    They are read only where the words would otherwise make no sense.
    """

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        is_completing = ctx.resilient_parsing
        is_expanded = "--" in args
        if self.name and not (is_completing or is_expanded):
            from dtccli.shell import shortforms

            value_flags = shortforms.value_flags_of(self)
            if shortforms.is_short(self.name, args, value_flags):
                _, *args = shortforms.expand([self.name, *args], value_flags)
        return super().parse_args(ctx, args)


def order_command(
    *examples: str, name: str | None = None
) -> Callable[[Callable[..., object]], Command]:
    return click.command(name, cls=OrderCommand, examples=examples)


def _only_value(
    context: click.Context, option: click.Parameter, given: tuple[str, ...]
) -> str | None:
    if len(set(given)) > 1:
        raise click.BadParameter(f"it is given twice, as {' and '.join(given)}")
    return given[0] if given else None


def _seconds_or_zero(text: str) -> float:
    return 0 if text.strip() == "0" else seconds(text)


def number_option(flag: str, help: str, metavar: str = "PRICE") -> Decorator:
    """Declare an option that refuses two different values.

    Click would let the last one win silently, which is no way to choose a price.
    """
    return click.option(flag, metavar=metavar, multiple=True, callback=_only_value, help=help)


max_wait_option = click.option(
    "--max-wait", type=_seconds_or_zero, metavar="S", help="Wait this long at most, then exit 8."
)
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
    number_option("--limit", "The limit: 5900.25, 110-16, bid, ask, last or bid-2t."),
    number_option("--stop", "The stop price."),
    click.option(
        "--tif",
        type=click.Choice(["day", "gtc", "gtd", "ioc", "fok", "aon"], case_sensitive=False),
        help="Time in force (day).",
    ),
    click.option("--until", metavar="TIME", help="Good till this time, or for a span such as 2h."),
    click.option("--open", "opens", is_flag=True, help="Mark it as opening a position."),
    click.option("--close", "closes", is_flag=True, help="Mark it as closing a position."),
    click.option("--text", help="A note that the server keeps with the order."),
    click.option("--client-order-id", metavar="ID", help="Your own id; a repeat sends nothing."),
    click.option("--automated", is_flag=True, help="Mark it as placed by a program."),
    click.option(
        "--reduce-only", is_flag=True, help="Refuse it unless it only reduces a position."
    ),
    click.option("--wait", is_flag=True, help="Wait until it is filled or has ended."),
    max_wait_option,
)


def _side_command(side: str, *examples: str) -> Command:
    """Make the command `buy` or `sell`."""

    @order_command(*examples, name=side)
    @ticket_options
    @click.option("--market", is_flag=True, help="At the market; never the default.")
    @number_option("--if-touched", "At the market, once this trades.")
    @click.option(
        "--target",
        metavar="PRICE",
        multiple=True,
        callback=lambda context, option, given: given or None,
        help="A bracket's profit limit: a price, 10pt or 2@8t; repeatable.",
    )
    @number_option("--stop-loss", "A bracket's stop: a price, or like 8t.")
    @check_options
    @pass_app
    def place(app: App, quantity: str, symbol: str | None, **flags: Any) -> None:
        _check_word_order(side, quantity, symbol)
        _place(app, side, quantity, symbol, **flags)

    place.help = (
        f"Send a {side} order, alone or as a bracket.\n\n"
        "--stop with --limit makes a stop-limit. A terminal shows a preview and asks; "
        "a script needs --yes. The order is journalled first and never sent twice.\n\n"
        "Several targets share the quantity, with a bracket each. With --stop-loss alone, dtc "
        "stays until the entry ends, and cancels the rest of it on Ctrl-C or after --max-wait."
    )
    return place


buy = _side_command(
    "buy",
    "dtc --demo buy 1 ESZ4 --market --yes",
    "dtc --demo buy 2 ESZ4 --limit bid-40t --target 10pt --stop-loss 8t --yes",
)
sell = _side_command(
    "sell",
    "dtc --demo sell 1 ESZ4 --stop 5700 --limit 5699 --yes",
    """dtc --demo sell 5 ZNZ4 --limit "115'16" --dry-run""",
)


@order_command("dtc --demo oco sell 1 ESZ4 --limit 6100 --stop 5700 --yes")
@click.argument("side", type=click.Choice(["buy", "sell"]))
@ticket_options
@click.option(
    "--partial-fill",
    type=click.Choice(["reduce", "cancel"]),
    help="What a partial fill does to the other order (reduce).",
)
@check_options
@pass_app
def oco(app: App, side: str, quantity: str, symbol: str | None, **flags: Any) -> None:
    """Send a limit and a stop, where a fill of one cancels the other."""
    _place(app, side, quantity, symbol, oco=True, **flags)


def _check_word_order(side: str, quantity: str, symbol: str | None) -> None:
    """Refuse `buy ESZ4 2`, and show the line that was meant."""
    looks_like_a_symbol = re.match(r"[A-Za-z@]", quantity)
    if looks_like_a_symbol and (symbol is None or symbol[:1].isdigit()):
        line = command_line(side, symbol or "1", quantity)
        raise InvalidInput(f"the quantity comes first: `{line} ...`")


def _intent(opens: bool, closes: bool) -> str | None:
    if opens and closes:
        raise InvalidInput("--open and --close do not go together")
    if opens:
        return "open"
    return "close" if closes else None


def _place(
    app: App,
    side: str,
    quantity: str,
    symbol: str | None,
    *,
    opens: bool,
    closes: bool,
    wait: bool,
    max_wait: float | None,
    dry_run: bool,
    yes: bool,
    **order_options: Any,
) -> None:
    """Make a ticket of an order command's flags, and send it or show its dry run."""
    from dtccli.model.ticket import make_ticket
    from dtccli.ui import columns, trading

    ticket = make_ticket(
        side,
        quantity,
        app.symbol(symbol),
        tz=app.settings.tz,
        intent=_intent(opens, closes),
        **order_options,
    )
    is_pair = ticket.type == "oco"
    single = not (is_pair or ticket.is_bracket)
    preview = partial(trading.plan_preview, settings=app.settings)
    if dry_run or app.is_dry_run:
        plan = app.services.desk.plan(ticket)
        records = [trading.unsent_record(order, plan.instrument) for order in plan.orders]
        show_unsent(app, preview(plan), records, single=single)
        return
    approve = approval(app, yes, preview, "Send?")
    send = partial(app.services.desk.place, ticket, wait=wait, max_wait=max_wait, approve=approve)
    orders = send_and_report(app, send, columns.ORDERS, single=single).orders
    entries = [order for order in orders if order.side == side]
    has_ended = not any(entry.is_working for entry in entries)
    if has_ended and any(entry.status == "canceled" for entry in entries) and not is_pair:
        filled = sum(entry.filled for entry in entries)
        notify(f"the order ended with {filled} of {ticket.quantity} filled")


@order_command("dtc modify 1001 --limit 5701.25", "dtc modify my-entry-7 --quantity 3 --yes")
@click.argument("order_id", metavar="ID")
@number_option("--limit", "The new limit; or bid, ask or last.")
@number_option("--stop", "The new stop or trigger; or like +2t, or entry.")
@number_option("--price", "The new limit or stop, whichever it has.")
@number_option("--quantity", "The new total, counting what has filled.", "N")
@check_options
@pass_app
def modify(
    app: App,
    order_id: str,
    quantity: str | None,
    price: str | None,
    dry_run: bool,
    yes: bool,
    **price_options: "Unpack[PriceOptions]",
) -> None:
    """Change a working order, by its server or client order id."""
    from dtccli.model.ticket import make_amendment
    from dtccli.ui import columns, trading

    desk = app.services.desk
    change = desk.plan_change(make_amendment(order_id, quantity, price_options, price))
    preview = trading.change_preview(change, app.settings)
    if dry_run or app.is_dry_run:
        record = trading.unsent_record(change.after, change.instrument)
        show_unsent(app, preview, [record], single=True)
        return
    approve = approval(app, yes, lambda _: preview, "Change it?")
    send_and_report(app, partial(desk.modify, change, approve), columns.ORDERS, single=True)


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
    from dtccli.model.arguments import check_name, order_id_of
    from dtccli.ui import columns

    if everything and not order_ids:
        if symbol is not None:
            symbol = app.contract(check_name(symbol, "--symbol"))
        send = partial(app.services.desk.cancel_all, symbol)
    elif order_ids and not everything and symbol is None:
        ids = [order_id_of(each) for each in order_ids]
        _refuse_all_as_an_id(app, ids[0])
        send = partial(app.services.desk.cancel, ids)
    else:
        raise InvalidInput("give order ids, or else --all with or without --symbol")
    send_and_report(app, send, columns.ORDERS, single=False)


def _refuse_all_as_an_id(app: App, order_id: str) -> None:
    """Refuse `cancel all`, unless a working order really has that client order id."""
    if order_id not in ("all", "ALL"):
        return
    if not any(order.client_order_id == order_id for order in app.client.orders()):
        raise InvalidInput("to cancel every working order, write `dtc cancel --all`")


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

    if symbol == "all":  # in capitals, it is a share
        raise InvalidInput("to flatten every symbol, write `dtc flatten --all`")
    if symbol is not None and everything:
        raise InvalidInput("give a symbol or --all, not both")
    symbol = None if everything else app.symbol(symbol)

    def preview(plan: "FlattenPlan") -> "Lines":
        return trading.flatten_preview(plan, app.settings, app.services.symbols.known)

    approve = approval(app, yes, preview, "Flatten?", word="flatten" if everything else None)
    send = partial(app.services.desk.flatten, symbol, approve, by_order=by_order)
    outcome = send_and_report(app, send, columns.POSITIONS, single=False)
    if not outcome.positions:
        notify("flat: there are no positions and no working orders")


@command("dtc wait 1001", "dtc wait entry-7 --max-wait 5m")
@click.argument("order_id", metavar="ID")
@max_wait_option
@pass_app
def wait(app: App, order_id: str, max_wait: float | None) -> None:
    """Wait until an order has filled or ended.

    It exits 0 for a cancelled order too, so read `status` and `filled`.
    """
    from dtccli.model.arguments import order_id_of
    from dtccli.ui import columns

    wait_for_it = partial(app.services.wait_for, order_id_of(order_id), max_wait)
    send_and_report(app, wait_for_it, columns.ORDERS, single=True)


@command(
    "dtc protect ESZ4 --stop-loss 8t --target 16t",
    "dtc protect ESZ4 --stop-loss entry --yes",
    "dtc protect ESZ4 --trail 8t",
)
@symbol_argument
@number_option("--stop-loss", "The stop: a price, entry, or like 8t from the entry.")
@number_option("--target", "A price, or like 10pt. Alone, it keeps the stop.")
@number_option("--trail", "Stay, and keep the stop this far behind, like 8t.", "DISTANCE")
@click.option("--duration", type=seconds, metavar="S", help="End the trail after this long.")
@number_option("--quantity", "A stop for only this much; no order is moved.", "N")
@number_option("--stop-limit", "With --quantity: make it a stop-limit with this limit.")
@click.option(
    "--tif",
    type=click.Choice(["day", "gtc"], case_sensitive=False),
    help="For new orders (as the present stop, or day).",
)
@check_options
@pass_app
def protect(
    app: App,
    symbol: str | None,
    duration: float | None,
    dry_run: bool,
    yes: bool,
    **protect_options: "Unpack[ProtectOptions]",
) -> None:
    """Give a position its stop and target, or trail its stop.

    It places what is missing, and moves and resizes what is there. Entries stay as they are.
    A trail needs live quotes and only tightens. If dtc ends, the stop stays where it is.
    """
    from dtccli.model.protectticket import make_protect_ticket
    from dtccli.ui import columns, trading

    ticket = make_protect_ticket(app.symbol(symbol), protect_options, duration)
    desk = app.services.desk
    preview = partial(trading.protect_preview, settings=app.settings)
    if dry_run or app.is_dry_run:
        plan = desk.plan_protection(ticket)
        records = [trading.unsent_record(order, plan.facts.instrument) for order in plan.result]
        show_unsent(app, preview(plan), records, single=False)
        return
    trail = None

    def send() -> "Outcome":
        nonlocal trail
        outcome, trail = desk.protect(ticket, approval(app, yes, preview, "Send?"))
        return outcome

    send_and_report(app, send, columns.ORDERS, single=False)
    if trail:
        app.run_trail(trail, duration)


@command("dtc close ESZ4", "dtc close ESZ4 --quantity 1 --yes")
@symbol_argument
@number_option("--quantity", "Only this much of it.", "N")
@yes_option
@pass_app
def close(app: App, symbol: str | None, quantity: str | None, yes: bool) -> None:
    """Close a position, or part of it, with a market order.

    Exits that would then be too large are reduced or cancelled first. Other orders stay.
    """
    _close(app, symbol, quantity, yes, reverse=False)


@command("dtc reverse ESZ4")
@symbol_argument
@yes_option
@pass_app
def reverse(app: App, symbol: str | None, yes: bool) -> None:
    """Turn a position round with a market order, and cancel its exits."""
    _close(app, symbol, None, yes, reverse=True)


def _close(app: App, symbol: str | None, quantity: str | None, yes: bool, *, reverse: bool) -> None:
    from dtccli.model.prices import parse_positive
    from dtccli.ui import columns, trading

    name = app.symbol(symbol)
    size = None if quantity is None else parse_positive(quantity, "the quantity")
    preview = partial(trading.close_preview, settings=app.settings, known=app.services.known)
    approve = approval(app, yes, preview, "Send?")
    send = partial(app.services.desk.close, name, size, approve, reverse=reverse)
    send_and_report(app, send, columns.ORDERS, single=False)


@command("dtc halt", "dtc halt --flatten --yes")
@click.option("--flatten", is_flag=True, help="Then flatten every account.")
@yes_option
@pass_app
def halt(app: App, flatten: bool, yes: bool) -> None:
    """Refuse new risk on this server, in every dtc on this machine.

    It holds for running programs too, until `dtc resume`. Cancels, and orders that only reduce
    a position, still go.
    """
    from dtccli.store import halts

    server = app.settings.server
    message = f"{server} is halted: no new risk until `{resume_command(app.settings)}`"
    failure = None
    try:
        halts.halt(server)
    except (FileError, OSError) as error:  # a failed halt must not keep anyone from getting out
        failure = FileError(f"NOT halted: {error}")
    try:
        if flatten:
            _flatten_every_account(app, yes)
            message += ". Every account is flat."
    finally:
        notify(str(failure) if failure else message)
    if failure:
        raise click.exceptions.Exit(failure.exit_code)


def _flatten_every_account(app: App, yes: bool) -> None:
    from dtccli.ui import columns

    preview = [
        ("server", app.settings.server),
        ("flatten", "every position and order in every account"),
    ]
    ask = approval(app, yes, lambda _: preview, "Flatten?", word="flatten")
    if ask:
        ask(None)
    send_and_report(app, app.services.desk.flatten_every_account, columns.POSITIONS, single=False)


@command("dtc --demo resume")
@pass_app
def resume(app: App) -> None:
    """Lift a halt."""
    from dtccli.store import halts

    server = app.settings.server
    notify(f"{server} takes orders again" if halts.resume(server) else f"{server} was not halted")
