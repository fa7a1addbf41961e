"""A scripted broker that keeps orders and positions, for a test to make misbehave."""

import contextlib
import threading

from tests.support.broker import NO_ORDERS, WORKING, batch, position, update

STOP = WORKING | {"BuySell": 2, "OrderType": 3, "Price1": 395000, "OrderQuantity": 2}


def later(seconds, call, *arguments):
    def run():
        with contextlib.suppress(OSError):
            call(*arguments)

    timer = threading.Timer(seconds, run)
    timer.daemon = True
    timer.start()


class Venue:
    """It starts long 2 ESZ4 in A, with sell stop 77 working. `lag` delays its positions."""

    def __init__(self, server):
        self.server, self.lag, self.named = server, 0, {}
        self.orders = {"77": STOP}
        self.held = self.shown = 2
        server.on |= {300: self.list_orders, 305: self.list_positions, 203: self.cancel}
        server.on |= {209: self.flatten, 208: self.submit}

    def list_orders(self, client, request):
        rows = [row | self.named for row in self.orders.values()]
        self._answer(client, request, rows or [NO_ORDERS])

    def list_positions(self, client, request):
        self._answer(client, request, [position(self.shown) | self.named])

    def _answer(self, client, request, rows):
        client.send(*(row | {"RequestID": request["RequestID"]} for row in batch(*rows)))

    def cancel(self, client, request):
        self.orders.pop(request["ServerOrderID"], None)
        client.send(update(6, 8, ServerOrderID=request["ServerOrderID"]))

    def flatten(self, client, request):
        self.trade(client, -self.held, ClientOrderID=request["ClientOrderID"])

    def submit(self, client, request):
        size = request["Quantity"] * (1 if request["BuySell"] == 1 else -1)
        self.trade(client, size, ClientOrderID=request["ClientOrderID"])

    def fill(self, client, order_id):
        order = self.orders.pop(order_id)
        size = order["OrderQuantity"] * (1 if order["BuySell"] == 1 else -1)
        self.trade(client, size, ServerOrderID=order_id)

    def trade(self, client, size, **ids):
        self.held += size
        ids = {"ServerOrderID": f"9{len(self.server.received)}"} | ids
        sizes = dict.fromkeys(("OrderQuantity", "FilledQuantity", "LastFillQuantity"), abs(size))
        client.send(update(4, 7, LastFillPrice=400000, **sizes, **ids))
        later(self.lag, self._show, client, self.held)

    def _show(self, client, quantity):
        self.shown = quantity
        client.send(position(quantity, Unsolicited=1) | self.named)
