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
from dtccli.ui.ladder.controls import TradingLadder
from dtccli.ui.ladder.entries import Bracket
from dtccli.ui.ladder.market import Market
from dtccli.ui.ladder.sender import Sender
from dtccli.ui.ladder.trader import Trader
from dtccli.ui.messages import notify
from dtccli.ui.screens.screen import StatusLine, show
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
    """False if it ends with an unknown outcome that was not dismissed."""
    connection, instrument = services.connection, _tradable(services, symbol, bracket)
    name, sender = services.desk.account(), Sender(services, instrument)
    services.listings.check_account(name)
    prepare_turns()
    if services.settings.max_daily_loss is not None:
        # Reading the day's fills takes a while, which the first order must not spend.
        Background(partial(services.desk.results.today, name))
    status, deadline = StatusLine(services.data.connection, services.settings), Deadline(duration)

    def step(wait: float) -> bool:
        if failure := connection.lasting_failure(reconnect=reconnect):
            raise failure
        time.sleep(wait)
        return not deadline.passed

    with (
        connection.reconnecting(reconnect),
        services.live_account(name, sender.on_event) as account,
        Market(services, symbol, float(instrument.tick_size or 0), levels) as market,
    ):
        trader = Trader(services, instrument, market, account, sender, bracket)
        try:
            with suppress(KeyboardInterrupt):
                show(TradingLadder(trader, name, quantity), status, step)
        finally:
            trader.disarm("")
            _wait_for_answers(sender)
            account.catch_up()
            _say_what_is_left(trader)
    return not (sender.under_way or sender.is_in_doubt)


def _tradable(services: Services, symbol: str, bracket: Bracket | None) -> Instrument:
    safety.check_writable(services.settings)
    services.connection.ensure()
    for capability in ("trading", *["bracket_orders"] * bool(bracket)):
        services.connection.logon.require(capability)
    symbols = services.symbols
    instrument = symbols.define(symbol)
    if not instrument.tick_size:
        hint = symbols.suggestion(symbol) or " A ladder needs its tick size."
        raise InvalidInput(symbols.no_definition(symbol) + hint)
    for distance in filter(None, map(parse_distance, bracket or ())):
        if distance.points(instrument) % instrument.tick_size:
            raise InvalidInput(
                f"{distance} is not a whole number of ticks of {instrument.tick_size}"
            )
    return instrument


def _wait_for_answers(sender: Sender) -> None:
    """A second Ctrl-C stops the waiting, but not the truth."""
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
    holdings, instrument = trader.holdings, trader.instrument
    trader.sender.tell_losses(holdings.exposure)
    for line in (line for alert in trader.sender.alerts for line in alert.lines):
        notify(line)
    when, positions = "still" if holdings.is_known else "when last seen,", holdings.positions
    if holdings.by_fills != holdings.quantity:
        when, positions = "by the fills,", [Position(None, instrument.symbol, holdings.by_fills)]
    for position in positions:
        is_bare = bool(position.quantity and holdings.exposure.uncovered)
        lack = ", and no stop covers all of it" * is_bare
        notify(f"{when} {position_in_words(position, instrument)}{lack}")
    if not holdings.is_known:
        notify("the position is not known now. See `dtc positions` and `dtc fills`.")
    for order in holdings.orders.values():
        notify(f"left working: order {order.id}, {order_in_words(order, instrument)}")
