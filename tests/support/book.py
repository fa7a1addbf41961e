"""A scripted broker that behaves, as Sierra Chart is documented to. It shares no code with dtccli.

It sends prices times 100, gives no quotes, passes through statuses 2, 4 and 7, and shows each fill
in the position a little later. ES is at 5900 until a test moves it.
"""

import itertools
import threading

from dtccli import clock
from tests.support.broker import NO_ORDERS, batch
from tests.support.venue import later

MARKET, LIMIT, STOP, STOP_LIMIT = 1, 2, 3, 4
_TYPE_NAMES = {MARKET: "market", LIMIT: "limit", STOP: "stop", STOP_LIMIT: "stop_limit"}
WAITING, OPEN, FILLED, CANCELED = 3, 4, 7, 8
_COPIED = ("ClientOrderID", "OrderType", "BuySell", "Price1", "Price2")
_SHARED = ("Symbol", "TradeAccount", "TimeInForce", "OpenOrClose")


class Book:
    def __init__(self, server):
        self.server = server
        self.price = 5900
        self.lag = 0.1
        self.parts = None
        """The quantities that the next market order fills in."""
        self.orders = {}
        self.fills = []
        self.held = {}
        self._shown = {}
        self._ids = itertools.count(1)
        self._lock = threading.RLock()
        server.answer(101, {"Type": 103, "RejectText": "Market data request not allowed"})
        handlers = {208: self._single, 201: self._pair, 203: self._cancel, 204: self._replace}
        handlers |= {300: self._list_orders, 303: self._list_fills, 305: self._list_positions}
        for number, handle in handlers.items():
            server.on[number] = self._locked(handle)

    def working(self):
        """Return each working order as (side, type, quantity left, price)."""
        return sorted(
            (
                "buy" if order["BuySell"] == 1 else "sell",
                _TYPE_NAMES[order["OrderType"]],
                order["OrderQuantity"] - order["FilledQuantity"],
                order["Price1"] / 100,
            )
            for order in self.orders.values()
        )

    def position(self, account="A", symbol="ESZ4"):
        return self.held.get((account, symbol), 0)

    def shown(self, account="A", symbol="ESZ4"):
        """Return the position that a listing would give now."""
        return self._shown.get((account, symbol), (0, 0))[0]

    def fill(self, order_id, price=None, quantity=None):
        with self._lock:
            order = self.orders[order_id]
            left = round(order["OrderQuantity"] - order["FilledQuantity"], 9)
            quantity = quantity or left
            wire_price = price * 100 if price else order["Price1"]
            order["FilledQuantity"] += quantity
            is_done = quantity == left
            order["OrderStatus"] = FILLED if is_done else 10
            fill = {"LastFillQuantity": quantity, "LastFillPrice": wire_price}
            self._push(order, 4 if is_done else 5, AverageFillPrice=wire_price, **fill)
            self._book(order, quantity, wire_price)
            if is_done:
                self._end(order_id)
                for exit in self._exits_of(order_id):
                    exit["OrderStatus"] = OPEN
                    self.on_exit_starts(exit)
                    self._push(exit, 3)

    def trade_unheard(self, side, quantity):
        """Fill a market order from the server's own window, which is not pushed."""
        order = {"ServerOrderID": f"w{len(self.fills)}", "BuySell": 1 if side == "buy" else 2}
        with self._lock:
            self._book(order | {"Symbol": "ESZ4", "TradeAccount": "A"}, quantity, self.price * 100)

    def on_exit_starts(self, exit):
        """A test may replace this, to change an exit as its entry fills."""

    def _locked(self, handle):
        def run(client, request):
            with self._lock:
                handle(client, request)

        return run

    def _send_all(self, message):
        for client in [each for each in self.server.clients if each.has_logon]:
            try:
                client.send(message)
            except OSError:
                continue

    def _push(self, order, reason, **more):
        self._send_all(order | {"OrderUpdateReason": reason} | more)

    def _add(self, request, suffix="", status=OPEN, **more):
        order = {name: request.get(name + suffix) for name in _COPIED}
        order |= {name: request.get(name) for name in _SHARED}
        order |= {"Type": 301, "ServerOrderID": str(next(self._ids)), "FilledQuantity": 0}
        order |= {"OrderQuantity": request["Quantity" + suffix], "OrderStatus": status, **more}
        self.orders[order["ServerOrderID"]] = order
        return order

    def _accept(self, order):
        self._push(order, 3, OrderStatus=2)
        self._push(order, 2)

    def _single(self, client, request):
        order = self._add(request)
        if not request["IsParentOrder"]:
            self._accept(order)
            self._fill_if_market(order)

    def _fill_if_market(self, order):
        if order["OrderType"] == MARKET:
            for quantity in self.parts or [None]:
                self.fill(order["ServerOrderID"], self.price, quantity)

    def _pair(self, client, request):
        parent_id = request["ParentTriggerClientOrderID"]
        parents = [order for order in self.orders.values() if order["ClientOrderID"] == parent_id]
        link = {"ParentServerOrderID": parents[0]["ServerOrderID"]} if parents else {}
        legs = [self._add(request, f"_{n}", WAITING if parents else OPEN, **link) for n in (1, 2)]
        for leg, other in (legs, legs[::-1]):
            leg["OCOLinkedOrderServerOrderID"] = other["ServerOrderID"]
        for order in parents + legs:
            self._accept(order)
        for parent in parents:
            self._fill_if_market(parent)

    def _exits_of(self, order_id):
        return [o for o in self.orders.values() if o.get("ParentServerOrderID") == order_id]

    def _end(self, order_id):
        twin = self.orders.pop(order_id).get("OCOLinkedOrderServerOrderID")
        self._cancel(None, {"ServerOrderID": twin})

    def _cancel(self, client, request):
        if order := self.orders.get(order_id := request["ServerOrderID"]):
            self._push(order, 6, OrderStatus=CANCELED)
            self._end(order_id)
            for exit in self._exits_of(order_id):
                self._cancel(client, exit)

    def _replace(self, client, request):
        order = self.orders[request["ServerOrderID"]]
        if request["Price1IsSet"]:
            order["Price1"] = request["Price1"]
        if request["Price2IsSet"]:
            order["Price2"] = request["Price2"]
        order["OrderQuantity"] = request["Quantity"] or order["OrderQuantity"]
        self._push(order, 7)

    def _book(self, order, quantity, wire_price):
        key = order["TradeAccount"], order["Symbol"]
        signed = quantity if order["BuySell"] == 1 else -quantity
        self.held[key] = round(self.held.get(key, 0) + signed, 9)
        terms = {name: order[name] for name in ("ServerOrderID", "BuySell", *_SHARED[:2])}
        when = {"DateTime": int(clock.seconds()), "UniqueExecutionID": f"x{len(self.fills)}"}
        self.fills.append({"Type": 304, "Quantity": quantity, "Price": wire_price} | terms | when)
        later(self.lag, self._show, key, self.held[key], len(self.fills))

    def _show(self, key, quantity, fill_number):
        with self._lock:
            if fill_number > self._shown.get(key, (0, 0))[1]:
                self._shown[key] = quantity, fill_number
                self._send_all(self._position_row(key) | {"Unsolicited": 1})

    def _position_row(self, key):
        names = {"Type": 306, "TradeAccount": key[0], "Symbol": key[1]}
        return names | {"Quantity": self._shown[key][0], "AveragePrice": 590000}

    def _answer(self, client, request, rows, none):
        own = [row for row in rows if request["TradeAccount"] in ("", row["TradeAccount"])]
        client.send(*(row | {"RequestID": request["RequestID"]} for row in batch(*own or [none])))

    def _list_orders(self, client, request):
        rows = [order | {"OrderUpdateReason": 1} for order in self.orders.values()]
        self._answer(client, request, rows, NO_ORDERS)

    def _list_fills(self, client, request):
        start = clock.seconds() - request["NumberOfDays"] * 86_400
        rows = [fill for fill in self.fills if fill.get("DateTime", start) >= start]
        self._answer(client, request, rows, {"Type": 304, "NoOrderFills": 1})

    def _list_positions(self, client, request):
        rows = list(map(self._position_row, self._shown))
        self._answer(client, request, rows, {"Type": 306, "NoPositions": 1})
