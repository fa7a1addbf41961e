"""Opening a ladder on a connection, and saying on closing it what is still at stake."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from dtccli.client.services import RelayServices, Services
from dtccli.client.session.waiting import SLICE, Background
from dtccli.client.trading.locks import prepare_turns
from dtccli.errors import InvalidInput
from dtccli.model import safety
from dtccli.model.instrument import Instrument
from dtccli.model.orders import Position
from dtccli.ui.ladder.account import Holdings, LadderAccount
from dtccli.ui.ladder.market import LadderMarket
from dtccli.ui.ladder.orders import Terms, Trader
from dtccli.ui.ladder.sender import Sender
from dtccli.ui.ladder.view import Ladder
from dtccli.ui.messages import notify
from dtccli.ui.trading import order_in_words, position_in_words


@contextmanager
def open_ladder(
    services: Services, symbol: str, levels: int, terms: Terms | None = None, *, reconnect: bool
) -> Iterator[Ladder]:
    """Yield a ladder for the symbol, which with `terms` can trade. It needs no polling.

    It may be left and shown again any number of times. Close it after the screen has been given
    back, since it then waits for its requests and prints what is left.
    """
    with ExitStack() as stack:
        if terms is None:
            account = _account_to_show(services, symbol, stack)
            market = LadderMarket(services, symbol, levels, None, reconnect=reconnect)
            yield Ladder(stack.enter_context(market), account, None)
        else:
            stack.enter_context(services.connection.reconnecting(reconnect))
            trader = stack.enter_context(_trading(services, symbol, levels, terms))
            yield Ladder(trader.market, trader.account, trader)


def _account_to_show(services: Services, symbol: str, stack: ExitStack) -> LadderAccount | None:
    if isinstance(services, RelayServices):  # a relay tells nothing of the account
        return None
    services.connection.ensure()
    if not services.connection.logon.capabilities["trading"]:
        return None
    return stack.enter_context(LadderAccount(services, services.settings.account, symbol))


@contextmanager
def _trading(services: Services, symbol: str, levels: int, terms: Terms) -> Iterator[Trader]:
    instrument = _tradable_instrument(services, symbol, terms)
    account_name = services.desk.account()
    sender = Sender(services, instrument)
    services.listings.check_account(account_name)
    prepare_turns()
    if services.settings.max_daily_loss is not None:
        # Reading the day's fills takes a while, which the first order must not spend.
        Background(lambda: services.desk.results.today(account_name))
    with (
        LadderAccount(services, account_name, instrument.symbol, sender.on_event) as account,
        LadderMarket(services, symbol, levels, instrument.tick_size, reconnect=True) as market,
    ):
        trader = Trader(services, instrument, market, account, sender, terms)
        closed = threading.Event()
        Background(lambda: _review_while_out_of_sight(trader, closed))
        try:
            yield trader
        finally:
            closed.set()
            trader.disarm("")
            sender.is_in_sight = True  # its alerts are about to be printed, and once is enough
            _wait_for_answers(sender)
            account.live.catch_up()
            _say_what_is_left(trader)


def _review_while_out_of_sight(trader: Trader, closed: threading.Event) -> None:
    """Look for lost stops while no frame is drawn that would."""
    while not closed.wait(SLICE):
        if not trader.sender.is_in_sight:
            trader.sender.review(trader.account.holdings.exposure)


def _tradable_instrument(services: Services, symbol: str, terms: Terms) -> Instrument:
    """Return the symbol's definition, after checking that a ladder can trade it here."""
    safety.check_writable(services.settings)
    services.connection.ensure()
    services.connection.logon.require("trading")
    if terms.targets:
        services.connection.logon.require("bracket_orders")
    symbols = services.symbols
    instrument = symbols.define(symbol)
    if not instrument.tick_size:
        hint = symbols.suggestion(symbol) or " A ladder needs its tick size."
        raise InvalidInput(symbols.no_definition(symbol) + hint)
    for distance in terms.distances:
        if distance.points(instrument) % instrument.tick_size:
            raise InvalidInput(
                f"{distance} is not a whole number of ticks of {instrument.tick_size}"
            )
    return instrument


def _wait_for_answers(sender: Sender) -> None:
    """Wait for the requests under way. After a second Ctrl-C, report the rest as unknown."""
    awaited = list(sender.requests)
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
    holdings = trader.account.holdings
    trader.sender.review(holdings.exposure)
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
