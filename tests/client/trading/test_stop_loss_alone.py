"""A resting entry with a stop-loss alone: dtc stays, and never leaves a fill without its stop."""

import pytest

from dtccli.store.journal import read_rows
from tests.support.book import Book
from tests.support.broker import sent, update
from tests.support.results import finish, start_process, wait_until
from tests.support.system import SIGTERM, send_signal
from tests.support.venue import later

BUY = "buy 3 ESZ4 --limit 5890 --stop-loss 8t -y --client-order-id mine"
ENTRY = "1"


@pytest.fixture
def book(broker):
    return Book(broker)


@pytest.fixture
def start(book):
    """Starts the command, and returns its process once it has seen the entry working."""
    processes = []

    def start_waiting(line=BUY):
        processes.append(start_process("--port", book.server.port, "--json", *line.split()))
        wait_until(lambda: any(row.order.status == "open" for row in read_rows()))
        return processes[-1]

    yield start_waiting
    for process in processes:
        process.kill()
        process.communicate()


def stops(book):
    return [order[2:] for order in book.working() if order[1] == "stop"]


def test_each_part_gets_its_stop(book, start):
    process = start()
    book.fill(ENTRY, quantity=1)
    wait_until(lambda: stops(book) == [(1, 5888)])
    book.fill(ENTRY)
    result = finish(process)
    assert (result.code, stops(book)) == (0, [(1, 5888), (2, 5888)])
    assert "If dtc is killed" in result.err
    assert "TAKE CARE" not in result.err


def fill_one_under_the_cancel(book):
    cancel = book.server.on[203]

    def fill_and_cancel(client, request):
        book.fill(ENTRY, quantity=1)
        cancel(client, request)

    book.server.on[203] = fill_and_cancel


@pytest.mark.parametrize("stop", ["SIGINT", SIGTERM])
def test_a_signal_cancels_the_rest(book, start, stop):
    fill_one_under_the_cancel(book)
    process = start()
    send_signal(process, stop)
    result = finish(process)
    assert (result.code, book.working()) == (130, [("sell", "stop", 1, 5888)])
    assert (result.json[0]["status"], result.json[0]["filled"]) == ("canceled", 1)


def test_max_wait_cancels_the_rest(trade, book):
    fill_one_under_the_cancel(book)
    result = trade(BUY, "--max-wait", "0")
    assert (result.code, book.working()) == (0, [("sell", "stop", 1, 5888)])
    assert "dtc canceled order mine with 1 filled" in result.err
    assert (trade(BUY).code, len(sent(book.server))) == (0, 3)


def test_a_cancel_that_is_lost_with_the_link_goes_again(trade, book):
    cancel = book.server.on[203]

    def lose_it(client, request):
        book.server.on[203] = cancel
        client.hang_up()

    book.server.on[203] = lose_it
    assert (trade(BUY, "--max-wait", "0").code, book.working()) == (0, [])


def test_an_unanswered_cancel_is_no_success(trade, book):
    del book.server.on[203]
    result = trade(BUY, "--max-wait", "0", "--timeout", "0.5")
    assert result.code == 7
    assert "may yet fill" in result.err
    assert "To cancel the entry: dtc cancel 1" in result.err


def test_a_fill_during_a_long_outage(book, start):
    process = start(f"{BUY} --timeout 1")
    server = book.server
    log_on = server.on[1]
    book.fill(ENTRY, quantity=1)
    wait_until(lambda: stops(book))
    server.on[1] = lambda client, _: client.hang_up()
    server.clients[0].hang_up()
    book.fill(ENTRY)
    wait_until(lambda: len(server.clients) > 6)
    server.on[1] = log_on
    assert (finish(process).code, stops(book)) == (0, [(1, 5888), (2, 5888)])


@pytest.mark.parametrize(("sold", "expected"), [(3, []), (2, [(1, 5888)])])
def test_what_was_closed_during_an_outage_gets_no_stop(book, start, sold, expected):
    process = start()
    server = book.server
    log_on = server.on[1]
    server.on[1] = lambda client, _: client.hang_up()
    server.clients[0].hang_up()
    book.fill(ENTRY)
    wait_until(lambda: book.shown() == 3)
    book.trade_unheard("sell", sold)
    wait_until(lambda: book.shown() == 3 - sold)
    server.on[1] = log_on
    result = finish(process)
    assert (result.code, stops(book)) == (0, expected)
    assert f"dtc sent no stop for {sold} that filled" in result.err
    assert "TAKE CARE" not in result.err


def test_an_unanswered_stop_keeps_its_price_and_size(book, start):
    process = start(f"{BUY} --timeout 1")
    del book.server.on[208]
    book.fill(ENTRY, quantity=1)
    result = finish(process)
    assert (result.code, "5888" in result.err, "PRICE" in result.err) == (7, True, False)
    (stop,) = (row.order for row in read_rows() if row.order.type == "stop")
    assert (stop.quantity, stop.stop_price) == (1, 5888)


def test_a_rejected_stop_cancels_the_rest(book, start):
    process = start()
    book.server.on[208] = lambda client, request: client.send(
        update(8, 9, ClientOrderID=request["ClientOrderID"], InfoText="No stops")
    )
    book.fill(ENTRY, quantity=1)
    result = finish(process)
    assert (result.code, book.working()) == (5, [])
    assert "TAKE CARE: long 1 ESZ4 in A is open and unprotected" in result.err


def test_what_other_processes_make_of_the_entry(trade, book, start):
    book.trade_unheard("sell", 3)
    wait_until(lambda: book.shown() == -3)
    process = start()
    assert trade("close ESZ4 -y").code == 0
    assert book.working() == [("buy", "limit", 3, 5890)]
    assert trade("wait mine --max-wait 0").code == 8
    retry = trade(BUY)
    assert retry.code == 7
    assert "only if the dtc that sent it is still running" in retry.err
    assert trade("cancel mine").code == 0
    assert finish(process).code == 0


def test_a_stop_that_was_never_placed_is_listed_as_not_sent(trade, book):
    for result in (trade(BUY, "--max-wait", "0"), trade(BUY), trade("journal")):
        assert [row["status"] for row in result.json] == ["canceled", "not_sent"]
    assert trade("order mine-S").json["status"] == "not_sent"


def test_a_rejected_entry(trade, book):
    book.server.on[208] = lambda client, request: client.send(
        update(8, 9, ClientOrderID="mine", InfoText="No margin")
    )
    result = trade(BUY)
    assert (result.code, len(sent(book.server))) == (5, 1)
    assert "No margin" in result.err


@pytest.mark.parametrize(
    ("line", "way_out"), [(BUY, "close"), (f"{BUY} --target 16t --wait", "flatten --by-order")]
)
def test_a_close_from_another_process_raises_no_alarm(trade, book, start, line, way_out):
    process = start(line)
    book.fill(ENTRY, quantity=1)
    wait_until(lambda: stops(book) and book.shown())
    take = book.server.on[208]
    book.server.on[208] = lambda *asked: later(0.1, lambda: take(*asked))
    assert trade(f"{way_out} ESZ4 -y").code == 0
    result = finish(process)
    assert (result.code, book.position(), book.working()) == (0, 0, [])
    assert "TAKE CARE" not in result.err
