"""The commands that send: buy, sell, oco, modify, cancel and flatten."""

import re
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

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
from dtccli.cli.sending import approval, report, show_unsent
from dtccli.errors import InvalidInput
from dtccli.ui.messages import notify

if TYPE_CHECKING:
    from dtccli.client.trading.desk import FlattenPlan
    from dtccli.model.ticket import Ticket
    from dtccli.ui.trading import Lines


class OrderCommand(Command):
    """Takes the shell's short forms too, where its words would otherwise make no sense."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if not ctx.resilient_parsing and "--" not in args and self.name:
            from dtccli.shell import shortforms

            own = (each for each in self.get_params(ctx) if isinstance(each, click.Option))
            valued = {flag for option in own if not option.is_flag for flag in option.opts}
            if shortforms.is_short(self.name, args, valued):
                args = shortforms.expand([self.name, *args], valued)[1:]
        return super().parse_args(ctx, args)


def order_command(
    *examples: str, name: str | None = None
) -> Callable[[Callable[..., object]], Command]:
    return click.command(name, cls=OrderCommand, examples=examples)


def _once(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> str | None:
    if len(set(given)) > 1:
        raise click.BadParameter(f"it is given twice, as {' and '.join(given)}")
    return given[0] if given else None


def _patience(text: str) -> float:
    return 0 if text.strip() == "0" else seconds(text)


def number_option(flag: str, help: str, metavar: str = "PRICE") -> Decorator:
    """Click lets a repeated flag win silently, which is no way to choose a price."""
    return click.option(flag, metavar=metavar, multiple=True, callback=_once, help=help)


yes_option = click.option("--yes", "-y", is_flag=True, help="Send without asking.")
max_wait_option = click.option(
    "--max-wait", type=_patience, metavar="S", help="Wait this long at most, then exit 8."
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
    @order_command(*examples, name=side)
    @ticket_options
    @click.option("--market", is_flag=True, help="At the market; never the default.")
    @number_option("--if-touched", "At the market, once this trades.")
    @number_option("--target", "A bracket's profit limit: a price, or like 10pt.")
    @number_option("--stop-loss", "A bracket's stop: a price, or like 8t.")
    @check_options
    @pass_app
    def place(
        app: App,
        quantity: str,
        symbol: str | None,
        limit: str | None,
        stop: str | None,
        tif: str | None,
        until: str | None,
        opens: bool,
        closes: bool,
        text: str | None,
        client_order_id: str | None,
        automated: bool,
        reduce_only: bool,
        wait: bool,
        max_wait: float | None,
        tick_size: str | None,
        price_multiplier: str | None,
        force: bool,
        dry_run: bool,
        yes: bool,
        market: bool,
        if_touched: str | None,
        target: str | None,
        stop_loss: str | None,
    ) -> None:
        from dtccli.model.ticket import make_ticket

        _check_word_order(side, quantity, symbol)
        ticket = make_ticket(
            side,
            quantity,
            app.symbols(symbol)[0],
            market=market,
            if_touched=if_touched,
            target=target,
            stop_loss=stop_loss,
            limit=limit,
            stop=stop,
            tif=tif,
            until=until,
            tz=app.settings.tz,
            intent=_intent(opens, closes),
            text=text,
            client_order_id=client_order_id,
            automated=automated,
            reduce_only=reduce_only,
            tick_size=tick_size,
            price_multiplier=price_multiplier,
            force=force,
        )
        _place(app, ticket, wait, max_wait, dry_run=dry_run, yes=yes)

    place.help = (
        f"Send a {side} order, alone or as a bracket.\n\n"
        "--stop with --limit makes a stop-limit. A terminal shows a preview and asks; "
        "a script needs --yes. The order is journalled first and never sent twice."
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
def oco(
    app: App,
    side: str,
    quantity: str,
    symbol: str | None,
    limit: str | None,
    stop: str | None,
    tif: str | None,
    until: str | None,
    opens: bool,
    closes: bool,
    text: str | None,
    client_order_id: str | None,
    automated: bool,
    reduce_only: bool,
    wait: bool,
    max_wait: float | None,
    tick_size: str | None,
    price_multiplier: str | None,
    force: bool,
    dry_run: bool,
    yes: bool,
    partial_fill: str | None,
) -> None:
    """Send a limit and a stop, where a fill of one cancels the other."""
    from dtccli.model.ticket import make_ticket

    ticket = make_ticket(
        side,
        quantity,
        app.symbols(symbol)[0],
        oco=True,
        partial_fill=partial_fill,
        limit=limit,
        stop=stop,
        tif=tif,
        until=until,
        tz=app.settings.tz,
        intent=_intent(opens, closes),
        text=text,
        client_order_id=client_order_id,
        automated=automated,
        reduce_only=reduce_only,
        tick_size=tick_size,
        price_multiplier=price_multiplier,
        force=force,
    )
    _place(app, ticket, wait, max_wait, dry_run=dry_run, yes=yes)


def _check_word_order(side: str, quantity: str, symbol: str | None) -> None:
    if re.match(r"[A-Za-z@]", quantity) and (symbol is None or symbol[:1].isdigit()):
        raise InvalidInput(f"the quantity comes first: `dtc {side} {symbol or 1} {quantity} ...`")


def _intent(opens: bool, closes: bool) -> str | None:
    if opens and closes:
        raise InvalidInput("--open and --close do not go together")
    return "open" if opens else "close" if closes else None


def _place(
    app: App, ticket: "Ticket", wait: bool, max_wait: float | None, *, dry_run: bool, yes: bool
) -> None:
    from dtccli.ui import columns, trading

    single = ticket.type != "oco" and not ticket.is_bracket
    if dry_run or app.is_dry_run:
        plan = app.services.desk.plan(ticket)
        records = [trading.unsent_record(order, plan.instrument) for order in plan.orders]
        show_unsent(app, trading.plan_preview(plan, app.settings), records, single)
        return
    approve = approval(app, yes, partial(trading.plan_preview, settings=app.settings), "Send?")
    place = partial(app.services.desk.place, ticket, wait=wait, max_wait=max_wait, approve=approve)
    orders = report(app, place, columns.ORDERS, single=single).orders
    if orders[0].status == "canceled" and ticket.type != "oco":
        notify(f"the order ended with {orders[0].filled} of {ticket.quantity} filled")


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
    limit: str | None,
    stop: str | None,
    tick_size: str | None,
    price_multiplier: str | None,
    force: bool,
    dry_run: bool,
    yes: bool,
) -> None:
    """Change a working order, by its server or client order id."""
    from dtccli.model.ticket import PriceOptions, make_amendment
    from dtccli.ui import columns, trading

    prices = PriceOptions(
        limit=limit, stop=stop, tick_size=tick_size, price_multiplier=price_multiplier, force=force
    )
    change = app.services.desk.plan_change(make_amendment(order_id, quantity, prices, price))
    preview = trading.change_preview(change, app.settings)
    if dry_run or app.is_dry_run:
        show_unsent(app, preview, [trading.unsent_record(change.after, change.instrument)], True)
        return
    approve = approval(app, yes, lambda _: preview, "Change it?")
    report(app, partial(app.services.desk.modify, change, approve), columns.ORDERS, single=True)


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

    if bool(order_ids) == everything or (symbol is not None and not everything):
        raise InvalidInput("give order ids, or else --all with or without --symbol")
    ids, symbol = (
        list(map(order_id_of, order_ids)),
        None if symbol is None else check_name(symbol, "--symbol"),
    )
    is_meant_for_all = ids[:1] in (["all"], ["ALL"])
    if is_meant_for_all and not any(o.client_order_id == ids[0] for o in app.client.orders()):
        raise InvalidInput("to cancel every working order, write `dtc cancel --all`")
    desk = app.services.desk
    act = partial(desk.cancel_all, symbol) if everything else partial(desk.cancel, ids)
    report(app, act, columns.ORDERS, single=False)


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
    symbol = None if everything else app.symbols(symbol)[0]

    def preview(plan: "FlattenPlan") -> "Lines":
        return trading.flatten_preview(plan, app.settings, app.services.symbols.known)

    approve = approval(app, yes, preview, "Flatten?", word="flatten" if everything else None)
    act = partial(app.services.desk.flatten, symbol, approve, by_order=by_order)
    if not report(app, act, columns.POSITIONS, single=False).positions:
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

    report(
        app,
        partial(app.services.wait_for, order_id_of(order_id), max_wait),
        columns.ORDERS,
        single=True,
    )
