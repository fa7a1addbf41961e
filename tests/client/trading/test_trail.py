"""A trailing stop against a scripted broker, whose quotes the tests move."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from itertools import pairwise

import pytest

import dtccli
from dtccli.client.session.waiting import now
from dtccli.client.trading.locks import trailing_turn
from dtccli.client.trading.trail import Trail
from tests.support.book import Book
from tests.support.broker import prepare, sent, update
from tests.support.results import wait_until
from tests.support.scripted import ES, ScriptedServer

MOVE_EVERY = 0.1


class Market:
    """Gives the book's server a bid, with the ask a tick above."""

    def __init__(self, server, scale=100):
        self.bid = 5900
        self._scale = scale
        self.more = {}
        self._subscriber = None
        server.on[101] = self._subscribe

    def _subscribe(self, client, request):
        if request["RequestAction"] != 2:
            self._subscriber = client, request["SymbolID"]
            self.move(self.bid)

    def move(self, bid, **more):
        self.bid = bid
        client, symbol_id = self._subscriber
        prices = {"BidPrice": bid * self._scale, "AskPrice": (bid + 0.25) * self._scale}
        client.send({"Type": 104, "SymbolID": symbol_id, **prices, **more})


class Trailing:
    """A position with a stop 10 points away, and a client that trails it by 2 points."""

    def __init__(self, book, cleanup, side="buy", market=None):
        self.book = book
        self.market = market or Market(book.server)
        self.notices = []
        pool = cleanup.enter_context(ThreadPoolExecutor(1))
        self.client = dtccli.connect(port=book.server.port, notify=self.notices.append)
        cleanup.enter_context(self.client)
        getattr(self.client, side)(2, "ESZ4", market=True, stop_loss="10pt")
        self.call = pool.submit(self.client.protect, "ESZ4", trail="8t")
        self.wait_for_stop(5898 if side == "buy" else 5902.25)

    def wait_for_stop(self, price):
        self.wait_for(f"trail: the stop of ESZ4 is at {price:.2f}")
        assert [each for *_, each in self.book.working()] == [price]

    def wait_for(self, words):
        wait_until(lambda: any(words in notice for notice in self.notices))

    def wait_for_looks(self):
        """Wait until the trail has had several chances to move."""
        listings = len(self.book.server.got(300))
        wait_until(lambda: len(self.book.server.got(300)) > listings + 2)

    @property
    def moves(self):
        return [request["Price1"] / 100 for request in self.book.server.got(204)]


@pytest.fixture
def book(broker, config, monkeypatch):
    config.touch()
    monkeypatch.setattr("dtccli.client.account.lag.LAG", 0.2)
    monkeypatch.setattr("dtccli.client.trading.trail.MOVE_EVERY", MOVE_EVERY)
    monkeypatch.setattr("dtccli.client.trading.trail._LIST_EVERY", 0)
    book = Book(broker)
    book.lag = 0
    return book


@pytest.fixture
def trailing(book, cleanup):
    return Trailing(book, cleanup)


@pytest.mark.parametrize(("side", "sign", "first"), [("buy", 1, 5898), ("sell", -1, 5902.25)])
def test_it_only_tightens_and_ends_with_the_position(book, cleanup, side, sign, first):
    trailing = Trailing(book, cleanup, side)
    trailing.market.move(5900 + sign * 5)
    trailing.wait_for_stop(first + sign * 5)
    trailing.market.move(5900 + sign * 4)
    trailing.wait_for_looks()
    book.fill("2")
    assert [stop.status for stop in trailing.call.result(20)] == ["filled"]
    assert trailing.moves == [first, first + sign * 5]
    assert trailing.notices[-1] == "the trail of ESZ4 has ended: the position is closed"


def test_moves_keep_their_distance_in_time(trailing, book):
    times = []
    replace = book.server.on[204]

    def rise_further(client, request):
        times.append(now())
        trailing.market.move(trailing.market.bid + 1)
        replace(client, request)

    book.server.on[204] = rise_further
    trailing.market.move(5901)
    wait_until(lambda: len(times) > 3)
    assert min(later - earlier for earlier, later in pairwise(times)) >= MOVE_EVERY


def test_it_follows_a_new_server_id_and_a_new_link(trailing, book):
    def replace(client, request):
        old_id = request["ServerOrderID"]
        new_id = f"{old_id}0"
        old = book.orders.pop(old_id)
        book.orders[new_id] = old | {"ServerOrderID": new_id, "Price1": request["Price1"]}
        new = book.orders[new_id] | {"OrderUpdateReason": 2, "PreviousServerOrderID": old_id}
        client.send(old | {"OrderUpdateReason": 6, "OrderStatus": 8}, new)

    book.server.on[204] = replace
    trailing.market.move(5902)
    trailing.wait_for_stop(5900)
    trailing.market.bid = 5905
    book.server.clients[-1].hang_up()
    trailing.wait_for_stop(5903)
    assert (list(book.orders), len(book.server.clients)) == (["200"], 2)


def test_it_never_undoes_what_another_program_tightened_unheard(trailing, book):
    book.orders["2"]["Price1"] = 589975
    trailing.market.move(5901)
    trailing.wait_for_looks()
    assert trailing.moves == [5898]


def test_an_old_price_moves_nothing(trailing):
    trailing.market.move(5910, BidAskDateTime=dtccli.clock.seconds() - 600)
    trailing.wait_for("waits for a live quote")
    trailing.wait_for_looks()
    trailing.market.move(5903)
    trailing.wait_for_stop(5901)
    assert trailing.moves == [5898, 5901]


def test_a_cancelled_stop_ends_it_loudly(trailing, book):
    del book.orders["2"]
    with pytest.raises(dtccli.Rejected, match=r"TAKE CARE: long 2 ESZ4 .* unprotected") as caught:
        trailing.call.result(20)
    assert "dtc protect ESZ4 --stop-loss 5898 --quantity 2" in caught.value.lines[2]


def test_a_stop_that_outlives_the_position_is_named(trailing, book):
    book.trade_unheard("sell", 2)
    trailing.call.result(20)
    assert trailing.notices[-1].startswith("TAKE CARE") and "stop 2 is" in trailing.notices[-1]


def test_a_reversed_position_is_not_called_closed(trailing, book):
    book.trade_unheard("sell", 4)
    trailing.call.result(20)
    assert "has turned round, to short 2 and unprotected, but stop 2" in trailing.notices[-1]


@pytest.mark.parametrize(
    ("side", "advice"),
    [("sell", "dtc modify 2 --quantity 1"), ("buy", "--stop-loss 5898 --quantity 3")],
)
def test_it_tells_once_of_a_stop_that_no_longer_fits(trailing, book, side, advice):
    book.trade_unheard(side, 1)
    trailing.wait_for(advice)
    trailing.market.move(5905)
    trailing.wait_for_stop(5903)
    assert sum(notice.startswith("TAKE CARE") for notice in trailing.notices) == 1


def test_a_crossed_quote_moves_nothing(trailing):
    trailing.market.move(5910, AskPrice=590025)
    trailing.wait_for("waits for a live quote")
    assert trailing.moves == [5898]


def test_it_moves_nothing_while_another_trail_does(trailing, book):
    with ExitStack() as held:
        turn = partial(trailing_turn, f"127.0.0.1:{book.server.port}", "A", "ESZ4")
        wait_until(lambda: held.enter_context(turn()))
        trailing.market.move(5905)
        trailing.wait_for_looks()
        assert trailing.moves == [5898]
    trailing.wait_for_stop(5903)


def test_two_trails_share_the_pause_between_moves(trailing, book, cleanup):
    times = []
    replace = book.server.on[204]

    def rise_further(client, request):
        times.append(now())
        bid = trailing.market.bid + 1
        for market in (trailing.market, other_market):
            market.move(bid)
        replace(client, request)

    other_market = Market(book.server)
    pool = cleanup.enter_context(ThreadPoolExecutor(1))
    other = cleanup.enter_context(dtccli.connect(port=book.server.port))
    subscriptions = len(book.server.got(101))
    pool.submit(other.protect, "ESZ4", trail="8t")
    wait_until(lambda: len(book.server.got(101)) > subscriptions)
    book.server.on[204] = rise_further
    trailing.market.move(5901)
    wait_until(lambda: len(times) > 6)
    assert min(later - earlier for earlier, later in pairwise(times)) >= MOVE_EVERY


@pytest.fixture
def feed(book, cleanup, config, monkeypatch):
    """A data profile's server. It spells ESZ4 as @ES, and sends displayed prices."""
    feed = prepare(cleanup.enter_context(ScriptedServer()))
    feed.answer(506, ES | {"DisplayPriceMultiplier": 1})
    config.write_text(
        '[profiles.desk]\ndata_profile = "feed"\ndata_symbols = { ESZ4 = "@ES" }\n'
        f"[profiles.feed]\nport = {feed.port}\n"
    )
    monkeypatch.setenv("DTC_PROFILE", "desk")
    return feed


def test_it_follows_a_data_profiles_quotes_across_an_outage(book, feed, cleanup):
    trailing = Trailing(book, cleanup, market=Market(feed, scale=1))
    trailing.market.move(5903)
    trailing.wait_for_stop(5901)
    log_on = feed.on[1]
    feed.on[1] = lambda client, _: client.hang_up()
    feed.clients[-1].hang_up()
    trailing.wait_for("waits for a live quote")
    trailing.market.bid = 5906
    feed.on[1] = log_on
    trailing.wait_for_stop(5904)
    book.fill("2")
    assert [stop.status for stop in trailing.call.result(20)] == ["filled"]
    assert {request["Symbol"] for request in feed.got(101)} == {"@ES"}
    assert (book.server.got(101), sent(feed)) == ([], [])


@pytest.mark.parametrize(
    ("change", "words"),
    [({"IsDelayed": 1}, "needs live quotes"), ({"MinPriceIncrement": 0.5}, "two instruments")],
)
def test_it_does_not_start_on_a_data_profiles_unfit_quotes(trade, book, feed, change, words):
    Market(feed, scale=1)
    feed.answer(506, ES | {"DisplayPriceMultiplier": 1} | change)
    book.trade_unheard("buy", 2)
    wait_until(book.shown)
    result = trade("protect ESZ4 --trail 8t -y")
    assert (result.code, words in result.err, sent(book.server)) == (6, True, [])


def test_it_looks_again_before_it_says_that_the_stop_stays(trade, book, monkeypatch):
    Market(book.server)
    trade("buy 2 ESZ4 --market --stop-loss 8t -y")
    start = Trail.start

    def cancel_unheard_and_start(trail, duration):
        del book.orders["2"]
        start(trail, 0)

    monkeypatch.setattr(Trail, "start", cancel_unheard_and_start)
    last_line = trade("protect ESZ4 --trail 8t -y").err.splitlines()[-1]
    assert "TAKE CARE" in last_line and "its stop is not working any more" in last_line


def test_a_server_that_keeps_refusing_ends_it(trailing, book):
    book.server.answer(204, update(10, 4, ServerOrderID="2", InfoText="No"))
    trailing.market.move(5905)
    with pytest.raises(dtccli.Rejected, match=r"The stop stays at 5898\.00"):
        trailing.call.result(20)
    assert len(trailing.moves) == 4


def test_a_bare_position_gets_a_stop_that_stays_after_the_duration(trade, book):
    Market(book.server)
    trade("buy 2 ESZ4 --market -y")
    result = trade("protect ESZ4 --trail 8t --duration 0.1 -y")
    assert (result.code, book.working()) == (0, [("sell", "stop", 2, 5898)])
    assert result.err.endswith("the trail of ESZ4 has ended: the stop stays at 5898.00\n")


@pytest.mark.parametrize("is_delayed", [False, True])
def test_it_needs_live_quotes(trade, book, is_delayed):
    trade("buy 2 ESZ4 --market -y")
    if is_delayed:
        Market(book.server)
        book.server.answer(506, ES | {"IsDelayed": 1})
    result = trade("protect ESZ4 --stop-loss 8t --trail 8t --force -y")
    assert (result.code, "needs live quotes" in result.err, len(sent(book.server))) == (6, True, 1)


def test_another_program_can_cancel_a_stop_whose_id_changed_unheard(trade, book):
    def replace(client, request):
        book.orders["9"] = book.orders.pop("2") | {"ServerOrderID": "9", "Price1": 589500}
        client.send(book.orders["9"] | {"OrderUpdateReason": 7, "PreviousServerOrderID": "2"})

    book.server.on[204] = replace
    with dtccli.connect(port=book.server.port, timeout=2) as other:
        other.buy(2, "ESZ4", market=True, stop_loss=5890)
        assert trade("protect ESZ4 --stop-loss 5895 -y").code == 0
        other.cancel_all()
    assert ([each["ServerOrderID"] for each in book.server.got(203)], book.working()) == (["9"], [])
