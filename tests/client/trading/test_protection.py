"""With a broker that behaves: a worse protection is said first, and otherwise nothing is said."""

import shlex
from functools import partial

import pytest

import dtccli
from dtccli.client.account.journaling import Journaling
from tests.support.book import Book
from tests.support.broker import accounts, batch, position, sent, update
from tests.support.results import wait_until
from tests.support.venue import later

BRACKET = "buy 2 ESZ4 --market --target 5910 --stop-loss 5890"
BREAKDOWN = "sell 2 ESZ4 --stop 5850 --target 5830 --stop-loss 5860"
BREAKDOWN_ORDERS = [("buy", "limit", 2, 5830), ("buy", "stop", 2, 5860), ("sell", "stop", 2, 5850)]


@pytest.fixture
def book(broker, config):
    config.touch()
    return Book(broker)


@pytest.fixture
def run(trade, book):
    """Runs a command, and returns its exit code and what it said, but for the lack of quotes."""

    def run_line(line):
        result = trade(line, "-y")
        return result.code, [each for each in result.err.splitlines() if "no quote" not in each]

    return run_line


@pytest.fixture
def follow(dtc):
    def follow_advice(line):
        result = dtc(*shlex.split(line.partition(": dtc ")[2]), "-y")
        assert result.code == 0, result.err
        return result.err

    return follow_advice


def test_a_partial_close_trims_the_real_exits_and_leaves_the_other_bracket(run, book):
    assert run(BREAKDOWN) == (0, [])
    assert run("buy 2 ESZ4 --stop 5905 --target 5925 --stop-loss 5895") == (0, [])
    book.fill("4")
    assert run("close ESZ4 --quantity 1") == (0, [])
    exits = [("sell", "limit", 1, 5925), ("sell", "stop", 1, 5895)]
    assert (book.position(), book.working()) == (1, sorted(BREAKDOWN_ORDERS + exits))


def test_an_order_marked_as_opening_is_no_exit(run, book):
    run(BRACKET)
    assert run("sell 5 ESZ4 --limit 5950 --open") == (0, [])
    assert run("close ESZ4") == (0, [])
    assert book.working() == [("sell", "limit", 5, 5950)]


def test_a_close_keeps_the_stop_before_an_older_target(run, book):
    for line in ("buy 2 ESZ4 --market", "sell 1 ESZ4 --limit 5905"):
        run(line)
    run("oco sell 1 ESZ4 --limit 5910 --stop 5890")
    assert run("close ESZ4 --quantity 1") == (0, [])
    assert book.working() == [("sell", "limit", 1, 5910), ("sell", "stop", 1, 5890)]


def test_a_close_keeps_the_tightest_stop_with_its_target(run, book):
    for line in ("sell 2 ESZ4 --stop 5850", BRACKET, "close ESZ4 --quantity 1"):
        run(line)
    assert book.working() == [("sell", "limit", 1, 5910), ("sell", "stop", 1, 5890)]


@pytest.mark.parametrize(
    ("side", "call"),
    [
        ("sell", lambda client: client.sell(2, "ESZ4", market=True, reduce_only=True)),
        ("sell", lambda client: client.close_position("ESZ4", 2)),
        ("buy", lambda client: client.buy(2, "ESZ4", market=True)),
    ],
)
@pytest.mark.usefixtures("long_lag")
def test_a_fill_that_is_neither_pushed_nor_in_the_position_yet_counts(book, side, call):
    with dtccli.connect(port=book.server.port, max_position=4) as client:
        client.buy(2, "ESZ4", market=True)
        wait_until(client.positions)
        book.lag = 0.5
        book.trade_unheard(side, 2)
        with pytest.raises(dtccli.OrderNotSent):
            call(client)
    assert len(sent(book.server)) == 1


@pytest.mark.usefixtures("long_lag")
def test_a_second_stop_is_too_much_even_if_the_position_is_still_to_show(run, book, long_lag):
    run("sell 1 ESZ4 --stop 5880")
    book.lag = 0.8
    book.trade_unheard("buy", 1)
    assert run("sell 1 ESZ4 --stop 5890")[1][0].startswith("TAKE CARE: order 1 for 1 is working")


def test_a_close_that_was_undone_elsewhere_does_not_hide_a_second_stop(run, book):
    book.lag = 0
    for line in ("sell 1 ESZ4 --stop 5880", "buy 1 ESZ4 --market", "sell 1 ESZ4 --market"):
        run(line)
    book.trade_unheard("buy", 1)
    book.fills.clear()
    assert run("sell 1 ESZ4 --stop 5890")[1][0].startswith("TAKE CARE: order 1 for 1 is working")


def test_such_a_fill_does_not_pass_for_flat(book):
    with dtccli.connect(port=book.server.port, flatten_by="order") as client:
        client.flatten("ESZ4")
        book.lag = 0.5
        book.trade_unheard("buy", 2)
        client.flatten("ESZ4")
    assert (book.position(), len(book.fills)) == (0, 2)


def test_an_entry_that_filled_as_the_link_dropped_has_no_stop(run, book):
    book.lag = 0
    book.server.on[208] = lambda client, _: (client.hang_up(), book.trade_unheard("buy", 1))
    code, lines = run("buy 1 ESZ4 --market --stop-loss 5890 --timeout 1")
    assert code == 7
    assert lines[0].startswith("error: TAKE CARE: long 1 ESZ4 in A may be open and unprotected")


def test_advice_to_close_is_safe_after_a_stop_has_filled(run, book, follow):
    run(BRACKET)
    close = run("buy 1 ESZ4 --market")[1][1]
    book.fill("3")
    follow(close)
    assert (book.position(), book.working()) == (0, [])


def test_an_exit_that_may_rest_counts_as_resting(run, book, monkeypatch):
    run("buy 2 ESZ4 --market")
    book.server.answer(101, {"Type": 104, "BidPrice": 590000, "AskPrice": 590025})
    monkeypatch.setenv("DTC_MAX_POSITION", "2")
    run("halt")
    assert [run("sell 2 ESZ4 --limit bid --reduce-only")[0] for _ in "12"] == [0, 6]
    assert run("sell 2 ESZ4 --limit bid")[0] == 6
    assert book.working() == [("sell", "limit", 2, 5900)]


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("modify 3 --stop 5895", 0),
        ("modify 2 --limit 5920", 0),
        ("modify 4 --quantity 1", 0),
        ("modify 6 --stop 5855", 0),
        ("modify 3 --stop 5880", 6),
        ("modify 3 --quantity 3", 6),
        ("modify 4 --stop 5870", 6),
        ("modify 6 --quantity 3", 6),
    ],
)
def test_under_a_halt_only_what_lowers_the_risk_can_be_changed(run, line, code):
    for each in (BRACKET, BREAKDOWN, "halt"):
        run(each)
    assert run(line)[0] == code


def test_a_large_limit_cannot_be_moved_into_the_market_under_a_halt(run):
    for line in ("buy 1 ESZ4 --market", "sell 5 ESZ4 --limit 5950", "halt"):
        run(line)
    assert run("modify 2 --limit 5899")[0] == 6


def test_exits_follow_their_entrys_quantity(run, book):
    run("buy 1 ESZ4 --limit 5880 --target 5900 --stop-loss 5870")
    assert run("modify 1 --quantity 3") == (0, [])
    assert [quantity for _, _, quantity, _ in book.working()] == [3, 3, 3]


def test_exits_that_cannot_follow_are_said_first(run, book, follow):
    run("buy 1 ESZ4 --limit 5880 --target 5900 --stop-loss 5870")
    replace = book.server.on[204]
    book.server.on[204] = lambda client, request: (
        replace(client, request)
        if request["ServerOrderID"] == "1"
        else client.send(update(10, 3, ServerOrderID=request["ServerOrderID"], InfoText="No"))
    )
    code, lines = run("modify 1 --quantity 3")
    assert (code, lines[0].startswith("error: TAKE CARE: entry 1 is now for 3")) == (5, True)
    follow(lines[-1])
    assert book.working() == []


@pytest.mark.parametrize(("quantity", "left"), [(2, []), (1, [1, 1])])
def test_selling_by_hand_names_the_exits_that_are_left(run, book, follow, quantity, left):
    run(BRACKET)
    code, (headline, *advice) = run(f"sell {quantity} ESZ4 --market")
    assert (code, headline.startswith(f"TAKE CARE: {quantity} filled, leaving")) == (0, True)
    assert not any("TAKE CARE" in follow(line) for line in advice)
    assert [size for _, _, size, _ in book.working()] == left


def test_adding_to_a_position_outgrows_its_stop(run, book, follow):
    run(BRACKET)
    code, (headline, _, cover) = run("buy 1 ESZ4 --market")
    assert (code, headline) == (
        0,
        "TAKE CARE: long 3 ESZ4 in A is open and unprotected, for 1 of it: stop 3 is for 2.",
    )
    assert "TAKE CARE" not in follow(cover)
    assert ("sell", "stop", 1, 5890) in book.working()


def test_a_reversal_is_offered_the_stop_that_it_lost(run, book, follow):
    run(BRACKET)
    code, (headline, _, cover) = run("reverse ESZ4")
    assert (code, headline) == (0, "TAKE CARE: the new position, short 2 ESZ4 in A, has no stop.")
    follow(cover)
    assert book.working() == [("buy", "stop", 2, 5910)]


def test_trading_without_stops_is_the_users_own_affair(run):
    lines = ("buy 1 ESZ4 --market", "buy 1 ESZ4 --market", "reverse ESZ4", "close ESZ4")
    assert [run(line) for line in lines] == [(0, [])] * 4


def test_what_was_done_elsewhere_is_not_blamed_on_the_next_order(book):
    notices = []
    with dtccli.connect(port=book.server.port, notify=notices.append) as client:
        client.buy(2, "ESZ4", market=True, stop_loss=5890)
        del book.orders["2"]
        client.sell(1, "ESZ4", limit=5950)
    assert [line for line in notices if "TAKE CARE" in line] == []


def test_fractions_that_do_not_add_up_as_floats(run, book):
    book.parts = [0.1, 0.7]
    assert run("buy 0.8 ESZ4 --market --stop-loss 8t") == (0, [])
    assert book.working() == [("sell", "stop", 0.8, 5898)]


@pytest.mark.parametrize("exits", ["--stop-loss 5890", "--stop-loss 5890 --target 5920"])
def test_a_fill_beyond_the_stop_is_said_first(run, book, exits):
    book.price = 5880
    _, lines = run(f"buy 1 ESZ4 --market {exits}")
    assert lines[0].startswith("TAKE CARE: ESZ4 filled at 5880, which is beyond the stop-loss")


@pytest.mark.parametrize(
    ("exits", "keeps"), [("--target 5910 --stop-loss 5890", 1), ("--target 8t --stop-loss 8t", 0)]
)
def test_exits_given_as_prices_stay_there_or_their_move_is_told(run, book, follow, exits, keeps):
    book.on_exit_starts = lambda exit: exit.update(Price1=exit["Price1"] - 200)
    pair = book.server.on[201]

    def accept_and_fill(client, request):
        with client.at_once():
            pair(client, request)
            book.fill("1", 5898)

    book.server.on[201] = accept_and_fill
    code, lines = run(f"buy 1 ESZ4 --limit 5900 {exits}")
    assert (code, sent(book.server)[1]["MaintainSamePricesOnParentFill"]) == (0, keeps)
    assert ("warning: the server moved the stop-loss from 5890 to 5888" in lines) == bool(keeps)
    for line in [each for each in lines if each.startswith("To ")]:
        follow(line)
    assert [price for *_, price in book.working()] == ([5910, 5890] if keeps else [5900, 5896])


@pytest.mark.parametrize("which", [1, 2])
def test_advice_passes_every_limit(run, book, follow, monkeypatch, which):
    run("buy 2 ESZ4 --market --stop-loss 5890")
    for name in ("QUANTITY", "POSITION", "ORDERS_PER_MINUTE"):
        monkeypatch.setenv(f"DTC_MAX_{name}", "1")
    run("halt")
    follow(run("cancel --all")[1][which])
    assert (book.position(), len(book.working())) == ((0, 0) if which == 1 else (2, 1))


@pytest.mark.usefixtures("long_lag")
def test_a_program_closes_what_it_has_just_bought(book):
    book.lag = 0.6
    with dtccli.connect(port=book.server.port) as client:
        for _ in "12":
            client.buy(1, "ESZ4", market=True)
        assert client.close_position("ESZ4")[0].filled == 2


def test_waiting_for_an_order_that_was_cancelled_unheard(run, trade, book):
    run("buy 1 ESZ4 --limit 5880")
    del book.orders["1"]
    result = trade("wait 1")
    assert (result.code, result.json["status"], result.json["filled"]) == (0, "ended", 0)


@pytest.mark.parametrize(("pushed", "listed"), [(0, -1), (-1, 0)])
def test_a_push_that_a_listing_contradicts_is_asked_about_again(trade, broker, pushed, listed):
    def answer(client, request):
        is_first = len(broker.got(305)) == 1
        if is_first:
            client.send(position(pushed, Unsolicited=1))
        (row,) = batch(position(listed if is_first else -1))
        client.send(row | {"RequestID": request["RequestID"]})

    broker.on[305] = answer
    assert ([each["quantity"] for each in trade("positions").json], len(broker.got(305))) == (
        [-1],
        2,
    )


@pytest.mark.parametrize("step", [1, -1])
def test_a_change_that_is_answered_as_a_cancel_and_a_new_order(run, trade, book, step):
    def replace(client, request):
        old = book.orders.pop("2")
        book.orders["9"] = old | {"ServerOrderID": "9", "Price1": request["Price1"]}
        new = book.orders["9"] | {"OrderUpdateReason": 2, "PreviousServerOrderID": "2"}
        client.send(*[old | {"OrderUpdateReason": 6, "OrderStatus": 8}, new][::step])

    run("buy 2 ESZ4 --market --stop-loss 5890")
    book.server.on[204] = replace
    assert run("modify 2 --stop 5895") == (0, [])
    stop = trade("journal").json[-1]
    assert (stop["server_order_id"], stop["status"], stop["stop_price"]) == ("9", "open", 5895)


@pytest.mark.parametrize(
    ("first", "listed", "status"),
    [("cancel 1", 2, "filled"), ("cancel 1", 1, "canceled"), ("wait 1", 1, "ended")],
)
@pytest.mark.parametrize("line", ["order 1", "journal --refresh"])
def test_the_servers_fills_win_over_the_journal(run, trade, book, first, listed, status, line):
    run("buy 2 ESZ4 --limit 5880")
    if first == "wait 1":
        book.fill("1")
    trade(first)
    book.fills = [
        {
            "Type": 304,
            "ServerOrderID": "1",
            "TradeAccount": "A",
            "Quantity": listed,
            "Price": 587900,
        }
    ]
    trade(line)
    (row,) = trade("journal").json
    assert (row["status"], row["filled"], row["average_price"]) == (status, listed, 5879)


def test_an_id_names_its_account(run, book, monkeypatch):
    book.server.answer(400, *accounts("A", "B"))
    book.server.answer(601, *batch({"Type": 600, "NoAccountBalances": 1}))
    run("buy 1 ESZ4 --limit 5880 --account B")
    monkeypatch.setenv("DTC_MAX_DAILY_LOSS", "500")
    assert run("modify 1 --limit 5885 --quantity 2") == (0, [])
    assert run("cancel 1 --account A") == (5, ["error: order 1 is in B, not A. Add --account B."])
    assert run("cancel 1") == (0, [])


def test_a_halt_lets_a_pair_fill_the_room_beside_a_stop_and_a_target(run, book, trade):
    for line in ("buy 3 ESZ4 --market", "sell 2 ESZ4 --stop 5890", "sell 2 ESZ4 --limit 5910"):
        run(line)
    assert trade("halt").code == 0
    assert run("oco sell 1 ESZ4 --limit 5915 --stop 5885") == (0, [])
    assert run("oco sell 1 ESZ4 --limit 5915 --stop 5885")[0] == 6


def test_a_new_position_larger_than_a_resting_stop_has_lost_nothing(run, book):
    run("sell 2 ESZ4 --stop 5890")
    assert run("buy 3 ESZ4 --market") == (0, [])


def test_a_fill_that_a_stop_undid_unheard_does_not_make_the_next_position_flat(run, book):
    book.lag = 0
    run(BRACKET)
    book.fill("3")
    wait_until(lambda: book.shown() == 0)
    # The position comes first, while nothing shows yet that the stop has gone.
    book.server.on[300] = partial(later, 0.1, book.server.on[300])
    assert run("sell 2 ESZ4 --market --stop-loss 5910") == (0, [])
    assert (book.position(), book.working()) == (-2, [("buy", "stop", 2, 5910)])


def test_a_busy_journal_is_waited_for_before_an_order_is_called_unknown(
    run, book, trade, monkeypatch
):
    run("buy 1 ESZ4 --limit 5890")
    book.fill("1")
    monkeypatch.setattr(Journaling, "_recall_if_free", lambda *_: False)
    result = trade("wait 1")
    assert result.code == 0, result.err
