"""Opening the trading ladder, and saying on leaving it what is still at stake."""

import time
from contextlib import suppress
from decimal import Decimal

from dtccli.client.services import Services
from dtccli.client.session.waiting import Deadline
from dtccli.errors import InvalidInput
from dtccli.model import safety
from dtccli.model.distances import parse_distance
from dtccli.model.instrument import Instrument
from dtccli.ui.messages import notify
from dtccli.ui.screens.screen import StatusLine, show
from dtccli.ui.screens.trading.controls import TradingLadder
from dtccli.ui.screens.trading.entries import Bracket
from dtccli.ui.screens.trading.market import Market
from dtccli.ui.screens.trading.sender import Sender
from dtccli.ui.screens.trading.trader import Trader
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
    services.desk.listings.check_account(name)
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
            _finish(sender)
            account.catch_up()
            _say_what_is_left(trader)
    return not (sender.under_way or any(each.is_unknown for each in sender.alerts))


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


def _finish(sender: Sender) -> None:
    """A second Ctrl-C stops the waiting, but not the truth."""
    for request in list(sender.under_way):
        notify(f"waiting for the answer to: {request.words}")
    with suppress(KeyboardInterrupt):
        sender.finish()
    sender.tell_rejections()
    for line in (line for alert in sender.alerts for line in alert.lines):
        notify(line)
    for request in list(sender.under_way):
        notify(f"outcome unknown: {request.words}. See `dtc orders` and `dtc positions`.")


def _say_what_is_left(trader: Trader) -> None:
    holdings, instrument = trader.holdings, trader.instrument
    when = "still" if holdings.is_known else "when last seen,"
    for position in holdings.positions:
        lack = ", with no stop for all of it" * bool(holdings.uncovered(by_stops=True))
        notify(f"{when} {position_in_words(position, instrument)}{lack}")
    for order in holdings.orders.values():
        notify(f"{when} working: order {order.id}, {order_in_words(order, instrument)}")
