"""A position is closed, or its stop cancelled, just as dtc protects it."""

import shlex
from concurrent.futures import ThreadPoolExecutor

import pytest

import dtccli
from dtccli import clock
from tests.support.book import Book
from tests.support.broker import sent
from tests.support.results import wait_until

NEVER = 3600
LONE_STOP = {"limit": 5890, "stop_loss": "8t"}


@pytest.fixture
def book(broker, config, monkeypatch):
    config.touch()
    monkeypatch.setattr("dtccli.client.account.lag.LAG", 0.25)
    for module in ("backing", "guard"):
        monkeypatch.setattr(f"dtccli.client.trading.actions.{module}.LIST_EVERY", 0.1)
    for module in ("actions.backing", "desk"):
        monkeypatch.setattr(f"dtccli.client.trading.{module}.FILLS_WAIT", 10)
    book = Book(broker)
    book.lag = 0
    return book


def hold(book, quantity):
    book.trade_unheard("buy", quantity)
    book.fills[-1]["DateTime"] = int(clock.seconds()) - 60
    wait_until(lambda: book.shown() == book.position())


def just_before(book, number, act):
    """Call `act` when the next request of this type has been sent, and not yet carried out."""
    handle = book.server.on[number]

    def act_and_handle(client, request):
        book.server.on[number] = handle
        act()
        handle(client, request)

    book.server.on[number] = act_and_handle


def test_protect_sends_nothing_after_a_close_that_only_the_fills_show(trade, book):
    hold(book, 2)
    book.lag = NEVER
    book.trade_unheard("sell", 2)
    result = trade("protect ESZ4 --stop-loss 8t -y")
    assert (result.code, sent(book.server)) == (6, [])
    assert "by its fills, ESZ4 is now flat" in result.err


def test_a_close_that_the_position_shows_is_no_obstacle(trade, book):
    hold(book, 4)
    book.trade_unheard("sell", 2)
    wait_until(lambda: book.shown() == 2)
    result = trade("protect ESZ4 --stop-loss 8t -y")
    assert (result.code, book.working()) == (0, [("sell", "stop", 2, 5898)])
    assert "TAKE CARE" not in result.err


@pytest.mark.parametrize(
    ("held", "lag", "code", "stops"), [(4, 0, 0, [("sell", "stop", 2, 5898)]), (2, NEVER, 6, [])]
)
def test_a_close_of_two_from_a_position_that_is_weeks_old(trade, book, held, lag, code, stops):
    hold(book, held)
    book.fills[0] |= {"DateTime": int(clock.seconds()) - 30 * 86_400, "OpenClose": 1}
    book.lag = lag
    book.trade_unheard("sell", 2)
    book.fills[1]["OpenClose"] = 2
    wait_until(lambda: book.shown() == 2)
    assert (trade("protect ESZ4 --stop-loss 8t -y").code, book.working()) == (code, stops)


@pytest.mark.parametrize(
    ("sold", "code", "left", "words"),
    [
        (3, 5, [], "was closed meanwhile, so dtc canceled order 1"),
        (1, 0, [("sell", "stop", 2, 5898)], "was reduced meanwhile, so dtc reduced order 1 to 2"),
    ],
)
def test_protect_takes_its_stop_back(trade, book, sold, code, left, words):
    hold(book, 3)
    book.lag = 0.1
    just_before(book, 208, lambda: book.trade_unheard("sell", sold))
    result = trade("protect ESZ4 --stop-loss 8t -y")
    assert (result.code, book.working()) == (code, left)
    assert words in result.err and "TAKE CARE" not in result.err


def test_a_close_that_the_position_never_shows_is_said_first(dtc, trade, book):
    hold(book, 2)
    book.lag = NEVER
    just_before(book, 208, lambda: book.trade_unheard("sell", 2))
    alarm, advice, *_ = trade("protect ESZ4 --stop-loss 8t -y").err.splitlines()
    assert alarm.startswith("TAKE CARE: order 1 for 2 is working, and could open a position")
    assert "the server still shows long 2" in alarm
    assert (dtc(*shlex.split(advice.partition(": dtc ")[2])).code, book.working()) == (0, [])


@pytest.mark.parametrize("lag", [0, NEVER])
@pytest.mark.parametrize("request_type", [201, 203])
def test_a_stop_out_that_races_a_new_pair(trade, book, request_type, lag):
    trade("buy 2 ESZ4 --market --stop-loss 5890 -y")
    book.lag = lag
    just_before(book, request_type, lambda: book.fill("2"))
    result = trade("protect ESZ4 --target 5910 -y")
    assert (result.code, book.position(), book.working()) == (5, 0, [])
    assert "was closed meanwhile" in result.err and "TAKE CARE" not in result.err


def test_a_market_entry_that_is_closed_before_its_stop_arrives(trade, book):
    book.lag = NEVER
    take = book.server.on[208]

    def take_the_entry(client, request):
        book.server.on[208] = take
        just_before(book, 208, lambda: book.trade_unheard("sell", 2))
        take(client, request)

    book.server.on[208] = take_the_entry
    result = trade("buy 2 ESZ4 --market --stop-loss 8t -y")
    assert (result.code, book.working(), "TAKE CARE" in result.err) == (0, [], False)


class Resting:
    """A client that waits with a limit entry for 3, whose id is 1, and a stop-loss alone."""

    def __init__(self, book, cleanup):
        self.book = book
        self.notices = []
        pool = cleanup.enter_context(ThreadPoolExecutor(1))
        client = dtccli.connect(port=book.server.port, notify=self.notices.append)
        self.call = pool.submit(cleanup.enter_context(client).buy, 3, "ESZ4", **LONE_STOP)
        wait_until(lambda: book.orders)

    def fill(self, quantity):
        """Fill a part, and wait until its stop has been working for a while."""
        self.book.fill("1", quantity=quantity)
        wait_until(lambda: len(self.book.orders) > 1)
        self.wait_for_listings(5)

    def wait_for_listings(self, count):
        before = len(self.book.server.got(300))
        wait_until(lambda: len(self.book.server.got(300)) >= before + count)

    def told(self):
        self.call.result(20)
        return "\n".join(self.notices)


@pytest.fixture
def resting(book, cleanup):
    return Resting(book, cleanup)


@pytest.mark.parametrize("lag", [0.1, NEVER])
def test_a_lone_stop_that_comes_after_the_close_is_taken_back(resting, book, lag):
    book.lag = lag
    just_before(book, 208, lambda: book.trade_unheard("sell", 3))
    book.fill("1")
    told = resting.told()
    assert (book.working(), "TAKE CARE" in told) == ([], False)
    assert "was closed meanwhile, so dtc canceled order 2" in told


@pytest.mark.parametrize(("sold", "left"), [(2, []), (1, [("sell", "stop", 1, 5888)])])
def test_a_part_that_is_closed_while_the_entry_rests(resting, book, sold, left):
    resting.fill(2)
    book.trade_unheard("sell", sold)
    told = resting.told()
    assert (book.working(), "meanwhile" in told, "TAKE CARE" in told) == (left, True, False)


def test_no_stop_is_sent_for_a_fill_whose_close_has_been_heard(resting, book):
    book.lag = NEVER
    filled = {"OrderUpdateReason": 4, "OrderStatus": 7, "FilledQuantity": 3}
    entry = book.orders.pop("1") | filled | {"AverageFillPrice": 589000}
    close = entry | {"ServerOrderID": "9", "ClientOrderID": "theirs", "BuySell": 2}
    book.server.clients[0].send(entry, close)
    assert "dtc sent no stop for 3 that filled" in resting.told()
    assert len(sent(book.server)) == 1


def test_only_the_fills_show_that_the_part_is_closed(resting, book):
    resting.fill(2)
    book.lag = NEVER
    book.trade_unheard("sell", 2)
    assert "TAKE CARE: order 2 for 2 is working, and could open a position" in resting.told()
    assert book.working() == [("sell", "stop", 2, 5888)]


def test_a_stop_that_cannot_be_reduced_is_said_first(book, cleanup):
    book.server.logon["OrderCancelReplaceSupported"] = 0
    resting = Resting(book, cleanup)
    resting.fill(2)
    book.trade_unheard("sell", 1)
    (alarm,) = (line for line in resting.told().splitlines() if line.startswith("TAKE CARE"))
    assert "order 2 for 2" in alarm and "could open a position" in alarm
    assert book.working() == [("sell", "stop", 2, 5888)]


@pytest.mark.parametrize("is_pushed", [True, False])
def test_a_stop_that_is_cancelled_while_the_entry_rests(resting, book, is_pushed):
    resting.fill(1)
    if is_pushed:
        book.server.on[203](None, {"ServerOrderID": "2"})
    else:
        del book.orders["2"]
    with pytest.raises(dtccli.Rejected, match=r"TAKE CARE: long 1 .* unprotected") as caught:
        resting.call.result(20)
    assert any("dtc protect ESZ4 --stop-loss 5888" in line for line in caught.value.lines)
    assert book.working() == []


@pytest.mark.parametrize("event", ["protect", "stop-out"])
def test_the_entry_goes_on_after_its_stop_is_replaced_or_hit(trade, resting, book, event):
    resting.fill(1)
    if event == "protect":
        assert trade("protect ESZ4 --target 5910 -y").code == 0
    else:
        book.fill("2")
    resting.wait_for_listings(8)
    book.fill("1")
    assert "TAKE CARE" not in resting.told()
    assert sum(size for _, kind, size, _ in book.working() if kind == "stop") == book.position()


def test_a_position_that_the_server_never_shows_keeps_its_stop(resting, book, monkeypatch):
    monkeypatch.setattr("dtccli.client.account.positionstate._FILL_LIFE", 0.1)
    book.lag = NEVER
    resting.fill(1)
    resting.wait_for_listings(5)
    assert book.working() == [("buy", "limit", 2, 5890), ("sell", "stop", 1, 5888)]


def test_an_old_position_is_not_mistaken_for_one_that_trails(trade, book):
    book.trade_unheard("sell", 2)
    book.fills[0]["DateTime"] -= 20 * 86_400
    for side in ("sell", "buy", "buy"):  # by themselves, these pass through short 1 to long 1
        book.trade_unheard(side, 1)
    wait_until(lambda: book.shown() == -1)
    result = trade("protect ESZ4 --stop-loss 8t -y")
    assert (result.code, book.working()) == (0, [("buy", "stop", 1, 5902)])


@pytest.mark.parametrize(
    ("profit", "stop", "code"),
    [(-50, "entry", 6), (-50, "40t", 0), (50, "entry", 0), (0, "entry", 0)],
)
def test_break_even_with_no_quote_goes_by_the_open_profit(trade, book, profit, stop, code):
    hold(book, 1)
    row = book._position_row
    book._position_row = lambda key: row(key) | {"OpenProfitLoss": profit}
    result = trade(f"protect ESZ4 --stop-loss {stop} -y")
    assert (result.code, len(book.working())) == (code, 0 if code else 1)
    assert ("the position at a loss" in result.err) == bool(code)
