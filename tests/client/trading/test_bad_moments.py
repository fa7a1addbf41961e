"""The list of fills is slow or late, the link drops, or a position has left its exits behind."""

import shlex

import pytest

import dtccli
from dtccli import clock
from tests.support.book import Book
from tests.support.broker import batch
from tests.support.results import wait_until
from tests.support.venue import later

NEVER = 3600


@pytest.fixture
def book(broker, config, monkeypatch):
    config.touch()
    monkeypatch.setattr("dtccli.client.account.lag.LAG", 0.2)
    monkeypatch.setenv("DTC_TZ", f"UTC{12 - clock.now().hour:+d}")  # where it is about noon
    broker.answer(601, *batch({"Type": 600, "NoAccountBalances": 1}))
    book = Book(broker)
    book.lag = 0
    return book


@pytest.fixture
def connect(book, cleanup):
    return lambda **settings: cleanup.enter_context(
        dtccli.connect(port=book.server.port, account="A", **settings)
    )


def hold(book, quantity):
    book.trade_unheard("buy", quantity)
    book.fills[-1] |= {"DateTime": int(clock.seconds()) - 60, "OpenClose": 1}
    wait_until(lambda: book.shown() == book.position())


def list_the_last_fill_late(book, listings):
    """Leave the last fill out of this many listings."""
    late = book.fills.pop()
    list_fills = book.server.on[303]
    asked = []

    def list_without_it(client, request):
        asked.append(request)
        if len(asked) == listings + 1:
            book.fills.append(late)
        list_fills(client, request)

    book.server.on[303] = list_without_it


def drop_the_link_at(book, number, *, is_carried_out):
    handle = book.server.on[number]

    def drop(client, request):
        book.server.on[number] = handle
        client.hang_up()
        if is_carried_out:
            handle(client, request)

    book.server.on[number] = drop


@pytest.mark.parametrize("is_new_link", [False, True])
def test_a_loss_made_elsewhere_counts_though_it_is_listed_late(book, connect, is_new_link):
    hold(book, 1)
    client = connect(max_daily_loss=500)
    client.buy(1, "ESZ4", limit=5800, dry_run=True)
    book.price = 5880
    book.trade_unheard("sell", 1)
    wait_until(lambda: book.shown() == 0)
    list_the_last_fill_late(book, listings=2)
    if is_new_link:
        client = connect(max_daily_loss=500)
    with pytest.raises(dtccli.OrderNotSent, match=r"loss of 1,000\.00"):
        client.buy(1, "ESZ4", limit=5800)


@pytest.mark.parametrize(
    ("listings", "words"), [(3, r"loss of 1,000\.00"), (NEVER, "does not list the latest fill")]
)
def test_a_stop_out_counts_though_it_is_listed_late(book, connect, listings, words):
    hold(book, 1)
    client = connect(max_daily_loss=500)
    client.buy(1, "ESZ4", limit=5800, dry_run=True)
    (stop,) = client.protect("ESZ4", stop_loss=5880)
    book.lag = NEVER
    book.fill(stop.id)
    list_the_last_fill_late(book, listings)
    client.positions()  # its answer comes after the fill
    with pytest.raises(dtccli.OrderNotSent, match=words):
        client.buy(1, "ESZ4", limit=5800)


def test_a_slow_list_of_fills_is_waited_for(book, connect, monkeypatch):
    monkeypatch.setattr("dtccli.client.account.lag.LAG", 30)
    monkeypatch.setattr("dtccli.client.trading.gate.lags", lambda times: 0)
    client = connect(max_position=1)
    book.lag = NEVER
    book.trade_unheard("buy", 1)
    list_fills = book.server.on[303]
    book.server.on[303] = lambda *asked: later(0.35, list_fills, *asked)
    with pytest.raises(dtccli.OrderNotSent, match="could reach long 2"):
        client.buy(1, "ESZ4", limit=5800)


@pytest.mark.parametrize("is_carried_out", [False, True])
@pytest.mark.parametrize("command", ["close ESZ4", "flatten ESZ4 --by-order"])
def test_the_link_drops_at_the_stops_cancel(trade, book, command, is_carried_out):
    hold(book, 2)
    trade("sell 2 ESZ4 --stop 5880 -y")
    drop_the_link_at(book, 203, is_carried_out=is_carried_out)
    result = trade(f"{command} -y")
    assert (result.code, book.position(), book.working()) == (0, 0, []), result.err
    assert len(book.server.got(208)) == 2


def test_a_stop_whose_cancel_is_ignored_is_named_on_the_flat_account(trade, book):
    hold(book, 2)
    trade("sell 2 ESZ4 --stop 5880 -y")
    book.server.on[203] = lambda client, request: None
    result = trade("close ESZ4 -y --timeout 1")
    assert (result.code, book.position()) == (7, 0)
    assert "order 1 for 2 is still working, and could open" in result.err.splitlines()[0]


def test_a_close_that_opens_the_other_side_says_so(trade, book):
    hold(book, 2)
    take = book.server.on[208]

    def sell_first(client, request):
        book.lag = NEVER
        book.trade_unheard("sell", 1)
        book.lag = 0
        take(client, request)

    book.server.on[208] = sell_first
    result = trade("close ESZ4 -y")
    assert (result.code, book.position()) == (5, -1)
    assert "TAKE CARE: the close has left a new position, short 1" in result.err.splitlines()[0]


@pytest.mark.parametrize(
    ("sold", "command", "code"),
    [
        (2, "protect ESZ4 --stop-loss 8t", 6),
        (2, "close ESZ4", 0),
    ],
)
def test_a_stop_that_a_close_elsewhere_left_behind_is_named(dtc, trade, book, sold, command, code):
    hold(book, 2)
    trade("protect ESZ4 --stop-loss 5880 -y")
    book.trade_unheard("sell", sold)
    wait_until(lambda: book.shown() == book.position())
    result = trade(f"{command} -y")
    alarm, *rest = result.err.splitlines()
    assert (result.code, book.server.got(203)) == (code, [])
    assert "TAKE CARE: order 1 for 2 is working, and could open a position" in alarm
    (advice,) = (line for line in rest if line.startswith("To cancel it"))
    assert dtc(*shlex.split(advice.partition(": dtc ")[2])).code == 0
    assert "1" not in book.orders


def test_a_position_that_trails_does_not_make_the_day_unknown(book, connect, request):
    book.trade_unheard("buy", 1)
    book.fills[0] |= {"DateTime": int(clock.seconds()) - 30 * 86_400, "OpenClose": 1}
    wait_until(lambda: book.shown() == 1)
    client = connect()
    state = client._services.listings.state
    client.positions()
    wait_until(lambda: state.positions("A")[0].is_settled)
    request.getfixturevalue("long_lag")
    book.lag = NEVER
    book.trade_unheard("buy", 2)
    list_positions = book.server.on[305]
    asked = []

    def show_it_in_the_third_listing(client, listing):
        asked.append(listing)
        if len(asked) == 3:
            book._show(("A", "ESZ4"), 3, 2)
        list_positions(client, listing)

    book.server.on[305] = show_it_in_the_third_listing
    assert client._services.desk.results.today("A").unknown == ()
