"""A scripted server set up for trading ES, whose prices are sent times 100."""

from tests.support.scripted import ES, SNAPSHOT

NO_ORDERS = {"Type": 301, "TotalNumMessages": 1, "MessageNumber": 1, "NoOrders": 1}
WORKING = {
    "Type": 301,
    "OrderUpdateReason": 1,
    "OrderStatus": 4,
    "ServerOrderID": "77",
    "ClientOrderID": "theirs",
    "TradeAccount": "A",
    "Symbol": "ESZ4",
    "BuySell": 1,
    "OrderType": 2,
    "Price1": 399000,
    "OrderQuantity": 5,
    "FilledQuantity": 0,
}


def batch(*rows):
    counts = {"TotalNumberMessages": len(rows), "TotalNumMessages": len(rows)}
    return [row | counts | {"MessageNumber": number} for number, row in enumerate(rows, 1)]


def accounts(*names):
    return batch(*({"Type": 401, "TradeAccount": name} for name in names))


def update(reason, status, **fields):
    return {"Type": 301, "OrderUpdateReason": reason, "OrderStatus": status, **fields}


def accepted(request, key="ClientOrderID", server_id="1", status=4):
    return update(2, status, ClientOrderID=request[key], ServerOrderID=server_id)


def position(quantity, **fields):
    row = {"Type": 306, "Symbol": "ESZ4", "TradeAccount": "A", "AveragePrice": 400012.5}
    return row | {"Quantity": quantity} | fields


def prepare(server):
    server.answer(400, *accounts("A"))
    server.answer(506, ES)
    server.answer(504, {"Type": 507, "IsFinalMessage": 1})
    server.answer(101, SNAPSHOT)
    server.answer(300, NO_ORDERS)
    server.answer(303, *batch({"Type": 304, "NoOrderFills": 1}))
    server.answer(305, *batch({"Type": 306, "NoPositions": 1}))
    server.on[208] = lambda client, request: client.send(accepted(request))
    return server


def sent(server):
    return server.got(201, 203, 204, 208, 209)
