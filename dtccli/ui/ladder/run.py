"""Opening the trading ladder, and saying on leaving it what is still at stake."""

import time
from contextlib import suppress
from decimal import Decimal
from functools import partial

from dtccli.client.services import Services
from dtccli.client.session.waiting import Background, Deadline
from dtccli.client.trading.locks import prepare_turns
from dtccli.errors import InvalidInput
from dtccli.model import safety
from dtccli.model.distances import parse_distance
from dtccli.model.instrument import Instrument
from dtccli.model.orders import Position
from dtccli.ui.ladder.market import LadderMarket
from dtccli.ui.ladder.orders import Bracket, Holdings, Sender, Trader
from dtccli.ui.ladder.view import TradingLadder
from dtccli.ui.messages import notify
from dtccli.ui.screens.screen import show
from dtccli.ui.screens.status import StatusLine
from dtccli.ui.trading import order_in_words, position_in_words


def run_ladder(
    services: Services,
    symbol: str,
    quantity: Decimal,
    bracket: Bracket | None,
    levels: int,
    duration: float | None,
    *,
    reconnect: bool,
) -> bool:
    """Trade until the user quits. Return False if an outcome is unknown and was not dismissed."""
    connection = services.connection
    instrument = _tradable_instrument(services, symbol, bracket)
    account_name = services.desk.account()
    sender = Sender(services, instrument)
    services.listings.check_account(account_name)
    prepare_turns()
    if services.settings.max_daily_loss is not None:
        # Reading the day's fills takes a while, which the first order must not spend.
        Background(partial(services.desk.results.today, account_name))
    status = StatusLine(services.data.connection, services.settings)
    deadline = Deadline(duration)

    def step(wait: float) -> bool:
        failure = connection.lasting_failure(reconnect=reconnect)
        if failure:
            raise failure
        time.sleep(wait)
        return not deadline.passed

    with (
        connection.reconnecting(reconnect),
        services.live_account(account_name, sender.on_event) as account,
        LadderMarket(services, symbol, float(instrument.tick_size or 0), levels) as market,
    ):
        trader = Trader(services, instrument, market, account, sender, bracket)
        try:
            with suppress(KeyboardInterrupt):
                show(TradingLadder(trader, quantity), status, step)
        finally:
            trader.disarm("")
            _wait_for_answers(sender)
            account.catch_up()
            _say_what_is_left(trader)
    return not (sender.under_way or sender.is_in_doubt)


def _tradable_instrument(services: Services, symbol: str, bracket: Bracket | None) -> Instrument:
    """Return the symbol's definition, after checking that a ladder can trade it here."""
    safety.check_writable(services.settings)
    services.connection.ensure()
    services.connection.logon.require("trading")
    if bracket:
        services.connection.logon.require("bracket_orders")
    symbols = services.symbols
    instrument = symbols.define(symbol)
    if not instrument.tick_size:
        hint = symbols.suggestion(symbol) or " A ladder needs its tick size."
        raise InvalidInput(symbols.no_definition(symbol) + hint)
    for typed in bracket or ():
        distance = parse_distance(typed)
        if distance and distance.points(instrument) % instrument.tick_size:
            raise InvalidInput(
                f"{distance} is not a whole number of ticks of {instrument.tick_size}"
            )
    return instrument


def _wait_for_answers(sender: Sender) -> None:
    """Wait for the requests under way. After a second Ctrl-C, report the rest as unknown."""
    awaited = list(sender.under_way)
    for request in awaited:
        notify(f"waiting for the end of: {request.words}")
    with suppress(KeyboardInterrupt):
        sender.finish()
    for request in awaited:
        if not request.has_ended:
            notify(f"outcome unknown: {request.words}. See `dtc orders` and `dtc positions`.")
        elif request.result:
            notify(request.result)


def _say_what_is_left(trader: Trader) -> None:
    """Print the alerts, the position and the working orders, which outlast the screen."""
    holdings = trader.holdings
    trader.sender.report_ended_orders(holdings.exposure)
    for alert in trader.sender.alerts:
        for line in alert.lines:
            notify(line)
    _say_position(holdings, trader.instrument)
    for order in holdings.orders.values():
        notify(f"left working: order {order.id}, {order_in_words(order, trader.instrument)}")


def _say_position(holdings: Holdings, instrument: Instrument) -> None:
    if holdings.by_fills != holdings.quantity:
        source = "by the fills,"
        positions = [Position(None, instrument.symbol, holdings.by_fills)]
    else:
        source = "still" if holdings.is_position_known else "when last seen,"
        positions = holdings.positions
    for position in positions:
        words = f"{source} {position_in_words(position, instrument)}"
        if position.quantity and holdings.exposure.uncovered:
            words += ", and no stop covers all of it"
        notify(words)
    if not holdings.is_position_known:
        notify("the position is not known now. See `dtc positions` and `dtc fills`.")
