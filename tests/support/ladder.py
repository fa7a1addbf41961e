"""A ladder in this process, with the keys' times in the test's hands."""

import re
import time
from contextlib import ExitStack

import dtccli
from dtccli.ui import messages
from dtccli.ui.grid import fit
from dtccli.ui.ladder.orders import terms_of
from dtccli.ui.ladder.run import open_ladder
from dtccli.ui.screens.keyboard import KeyDecoder
from tests.support.scripted import SNAPSHOT
from tests.support.venue import later

UP = "\x1b[A"
DOWN = "\x1b[B"
ESCAPE = "\x1b"


class LadderKeys:
    """What a user does at any ladder that has `text`, `lines`, `send` and `wait_for`."""

    @property
    def cursor(self):
        found = re.search(r"\[ *([\d.]+)\]", self.text)
        return found and float(found[1])

    def wait_until_ready(self):
        self.wait_for(lambda: self.cursor and "not known" not in self.text)

    def press(self, key, wanted):
        self.send(key)
        self.wait_for(wanted)

    def arm(self):
        self.press("A", "*** ARMED ***")

    def move(self, ticks):
        goal = self.cursor + ticks / 4
        self.press((UP if ticks > 0 else DOWN) * abs(ticks), lambda: self.cursor == goal)

    def line_of(self, words):
        return next(at for at, line in enumerate(self.lines[4:], 4) if words in line)

    def row(self, price):
        """Return the words on a price's row."""
        return " ".join(self.lines[self.line_of(price)].split())

    def mouse(self, button, title, price, end="M"):
        column = self.lines[3].index(title) + 1
        self.send(f"\x1b[<{button};{column};{self.line_of(price) + 1}{end}")


class LadderDriver(LadderKeys):
    """Draws a frame whenever a test waits. With `trades=False` it only shows."""

    def __init__(self, server, *targets, stop_loss=None, size=(24, 80), **settings):
        self.size = size
        self.lines = []
        self.notices = []
        """What would be printed, or shown on another screen."""
        self._trades = settings.pop("trades", True)
        self._symbol = settings.pop("symbol", "ESZ4")
        self._terms = terms_of(None, stop_loss, targets) if self._trades else None
        self._settings = settings | {"port": server.port}
        self._decoder = KeyDecoder()
        self._time = 0.0

    def __enter__(self):
        with ExitStack() as stack:
            stack.enter_context(messages.diverted(self.notices.append))
            client = stack.enter_context(dtccli.connect(notify=messages.notify, **self._settings))
            levels = 0 if self._trades else 10
            ladder = open_ladder(
                client._services, self._symbol, levels, self._terms, reconnect=True
            )
            self.view = stack.enter_context(ladder)
            if self._trades:
                self.wait_until_ready()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    @property
    def text(self):
        return "\n".join(self.lines)

    def draw(self):
        rows, columns = self.size
        status = " ".join([self.view.condition(), *self.view.remarks()])
        body = self.view.draw(columns, rows - 2)[: rows - 2]
        self.lines = [status, *(fit(line, columns).plain for line in body), self.view.keys]

    def send(self, keys, after=2.0):
        """Type keys that arrive together, this many seconds after the ones before."""
        self._time += after
        presses = self._decoder.decode(keys, self._time, self._time)
        if keys == ESCAPE:
            self._time += 1
            presses += self._decoder.decode("", self._time, self._time)
        self.view.on_presses(presses)

    def wait_for(self, wanted, *, draws=True):
        condition = wanted if callable(wanted) else lambda: wanted in self.text
        deadline = time.monotonic() + 30
        pause = 0.005
        while True:
            if draws:
                self.draw()
            if condition():
                return
            assert time.monotonic() < deadline, f"no {wanted}:\n{self.text}\n{self.notices}"
            time.sleep(pause)
            pause = min(pause * 1.5, 0.1)

    def wait_for_notice(self, words):
        self.wait_for(lambda: any(words in line for line in self.notices), draws=False)


class Quotes:
    """Gives a scripted server a market that stays fresh, and no history."""

    def __init__(self, server, bid=4000):
        self._server = server
        self._bid = bid
        self.more = {}
        """Further fields of each snapshot."""
        server.logon["HistoricalPriceDataSupported"] = 0
        server.on[101] = self._subscribe

    def move(self, bid):
        self._bid = bid
        self.send(self._snapshot())

    def send(self, *messages):
        self._client.send(*(message | {"SymbolID": self._symbol_id} for message in messages))

    def _snapshot(self):
        bid = self._bid * 100
        prices = {"BidPrice": bid, "AskPrice": bid + 25, "LastTradePrice": bid + 25}
        return SNAPSHOT | prices | self.more

    def _subscribe(self, client, asked):
        if asked["RequestAction"] == 1:
            self._client = client
            self._symbol_id = asked["SymbolID"]
            self.send(self._snapshot())
            self._keep_fresh(client, asked["SymbolID"])

    def _keep_fresh(self, client, symbol_id):
        client.send({"Type": 113, "SymbolID": symbol_id, "Volume": 1})
        later(2, self._keep_fresh, client, symbol_id)
