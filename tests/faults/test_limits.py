import pytest

from tests.support.broker import WORKING

LEVEL = {"Type": 106, "Side": 1, "Quantity": 1, "UpdateType": 1}


def test_a_listing_that_announces_too_many_rows(trade, broker):
    broker.answer(300, WORKING | {"TotalNumMessages": 2**31 - 1, "MessageNumber": 1})
    assert "runs past 1000000 rows" in trade("orders").err


@pytest.mark.parametrize(("mark", "words"), [(1, "levels a side"), (2, "batch ran past")])
def test_a_book_without_end(trade, broker, monkeypatch, mark, words):
    monkeypatch.setattr("dtccli.model.book.MAX_LEVELS", 50)
    monkeypatch.setattr("dtccli.client.market.ticker.MAX_BATCH", 50)
    broker.answer(102, *(LEVEL | {"Price": 25 * n, "FinalUpdateInBatch": mark} for n in range(99)))
    result = trade("depth ESZ4 --no-reconnect")
    assert result.code == 3
    assert words in result.err
