from tests.support.broker import accepted, update
from tests.support.venue import STOP, Venue


def test_an_order_that_is_listed_after_its_confirmed_cancel_is_still_working(trade, broker):
    venue = Venue(broker)
    venue.orders["77"] = STOP | {"ClientOrderID": "mine"}
    broker.on[208] = lambda client, order: client.send(accepted(order, server_id="77"))
    broker.answer(203, update(6, 8, ServerOrderID="77"))
    assert trade("sell 2 ESZ4 --stop 3950 -y --client-order-id mine").code == 0
    trade("cancel mine")
    assert [each["status"] for each in trade("orders").json] == ["open"]
    broker.on[203] = venue.cancel
    assert (trade("cancel --all").code, venue.orders) == (0, {})
