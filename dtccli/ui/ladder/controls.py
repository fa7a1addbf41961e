"""The trading ladder's keys and mouse."""

from collections.abc import Sequence
from decimal import Decimal

from dtccli.client.session.waiting import now
from dtccli.errors import DtcError
from dtccli.model.safety import price_on_tick
from dtccli.ui.ladder.keyguard import SENDING, KeyGuard
from dtccli.ui.ladder.trader import Trader
from dtccli.ui.ladder.view import LadderView
from dtccli.ui.screens.keyboard import Press
from dtccli.ui.screens.screen import LONGEST_PAUSE

_STEPS = {"up": 1, "k": 1, "down": -1, "j": -1}
_WHEEL, _LONGEST_PRICE = 3, 20
_LATE = 1.0  # a key that may have waited this long was pressed at another market
_MOUSE = ("click", "right-click", "release")


class TradingLadder(LadderView):
    is_interactive = True

    def __init__(self, trader: Trader, account: str, quantity: Decimal) -> None:
        super().__init__(trader, account, quantity)
        self._guard = KeyGuard()
        self._grabbed: int | None = None
        self._is_late = False

    def is_sending(self) -> bool:
        requests = list(self.trader.sender.under_way)
        return any(now() < request.made_at + LONGEST_PAUSE for request in requests)

    def on_presses(self, presses: Sequence[Press]) -> bool:
        presses = [self._by_column(press) for press in presses]
        is_text = self._guard.is_text(presses)
        self._is_late = presses[0].latest - presses[0].earliest > _LATE
        if self.typed_price is not None or presses[0].key == "g":
            self._type_price(presses, is_text=is_text)
        elif is_text:
            self.trader.disarm("that looked like pasted text, so it was ignored: disarmed")
        else:
            return all(map(self._on_press, presses))
        return True

    def _by_column(self, press: Press) -> Press:
        """So that a double click is one place, even if the hand shakes."""
        layout = self.frame.layout
        return press._replace(column=layout.start_of(press.column)) if layout else press

    def _on_press(self, press: Press) -> bool:
        key, is_held = press.key, self._guard.is_held(press)
        if len(key) == 1 and key in "0123456789" and self.typed_price is None:
            self.quantity.type(key, press.latest)
            return True
        self.quantity.end_number()
        arms = key == "A" and not self.trader.is_armed
        if self.typed_price is not None:
            self._type_price([press], is_text=True)
        elif press.has_alt and (key in SENDING or arms):
            self.trader.sender.news = f"{key} with Alt, or straight after Esc, is ignored"
        elif key == "other-button":
            self._grabbed = None  # a drag that ends with a modifier held is given up
        elif is_held and key in SENDING:
            self.trader.sender.news = f"{key} again so soon counts as held, and is ignored"
        elif key in _MOUSE:
            self._on_mouse(press)
        elif key in SENDING:
            self._send(key)
        else:
            self._on_key(key, is_held=is_held)
        self.shows_help &= key == "?"
        return key not in ("q", "Q")

    def _on_key(self, key: str, *, is_held: bool) -> None:
        trader, rungs = self.trader, self.rungs
        scrolls = {"pageup": rungs.count, "wheel-up": _WHEEL}
        scrolls |= {"pagedown": -rungs.count, "wheel-down": -_WHEEL}
        if key in _STEPS:
            rungs.move(_STEPS[key])
        elif key in scrolls:
            rungs.scroll(scrolls[key])
        elif key in (" ", "middle-click"):
            self._jump(self.home(trader.market.picture(), trader.holdings))
        elif key == "A" and trader.is_armed:
            trader.disarm("")
        elif key == "A" and not is_held:
            trader.arm()
        elif key in ("+", "=", "-") and not is_held:
            self.quantity.add(-1 if key == "-" else 1)
        elif key == "g":
            self.typed_price = ""
        elif key == "?":
            self.shows_help ^= True
        elif key in ("escape", "enter") and not is_held:
            self._dismiss()

    def _dismiss(self) -> None:
        sender = self.trader.sender
        if self.frame.alert in sender.alerts and self.frame.alert:
            sender.alerts.remove(self.frame.alert)
        else:
            self.shows_help, self.trader.carried, sender.news = False, None, ""

    def _jump(self, tick: int | None) -> None:
        if tick is not None:
            self.frame.has_jumped |= tick != self.rungs.cursor
            self.rungs.centre(tick)

    def _type_price(self, presses: Sequence[Press], *, is_text: bool) -> None:
        """Until Enter or Esc, all is text; but getting out never waits for a prompt."""
        for press in presses:
            key, typed = press.key, self.typed_price
            is_deliberate = not (self._guard.is_held(press) or press.has_alt or is_text)
            if is_deliberate and key in ("C", "F"):
                self.typed_price = None
                self._send(key)
                return
            if typed is None:
                self.typed_price = ""
            elif key in ("enter", "escape"):
                self.typed_price = None
                if key == "enter" and typed:
                    self._go_to(typed)
                return
            elif key == "backspace":
                self.typed_price = typed[:-1]
            elif (len(key) == 1 and not press.has_alt) or key == "paste":
                self.typed_price = (typed + (press.text.strip() or key))[:_LONGEST_PRICE]

    def _go_to(self, typed: str) -> None:
        try:
            price = price_on_tick(typed, self.trader.instrument)
            self._jump(None if price is None else self.trader.tick_of(price))
        except DtcError as error:
            self.trader.sender.news = str(error).removeprefix("not sent: ")

    def _send(self, key: str) -> None:
        trader, frame, cursor = self.trader, self.frame, self.rungs.cursor
        if key in ("C", "F"):
            trader.carried = None
            (trader.sender.flatten if key == "F" else trader.sender.cancel_all)()
        elif cursor is None or frame.has_jumped or not self._is_in_sight(cursor):
            trader.sender.news = "nothing sent: the cursor's price was not on the screen"
        elif key == "c":
            trader.carried = None
            trader.cancel_at(cursor, frame.orders.get(cursor, []))
        elif self._is_late:
            trader.sender.alert("nothing sent: the terminal held that key up")
        elif key == "m" and trader.carried:
            trader.put_down(cursor)
        elif key == "m":
            trader.pick_up(frame.orders.get(cursor, []))
        elif not trader.carried:
            self._enter("buy" if key in "bB" else "sell", cursor, is_stop=key.isupper())

    def _is_in_sight(self, tick: int) -> bool:
        return tick in self.frame.ticks.values()

    def _enter(self, side: str, tick: int, *, is_stop: bool) -> None:
        trader, quantity = self.trader, self.quantity.value
        if trader.is_armed and not self.frame.is_armed:
            trader.sender.news = "nothing sent: the screen did not say that it was armed yet"
        elif quantity != self.frame.quantity:
            trader.sender.news = "nothing sent: that quantity was not on the screen yet"
        else:
            trader.enter(side, quantity, tick, is_stop=is_stop)

    def _on_mouse(self, press: Press) -> None:
        trader, frame = self.trader, self.frame
        grabbed, self._grabbed = self._grabbed, None
        tick = frame.ticks.get(press.line)
        if tick is None or frame.layout is None or self._is_late:
            return
        column = frame.layout.column_at(press.column)
        if press.key == "release":
            if grabbed is not None and column == "orders":
                self._drop(grabbed, tick)
            return
        self.rungs.move(tick - (self.rungs.cursor or 0))
        if trader.carried:
            trader.put_down(tick)
        elif column == "orders" and press.key == "click" and tick in frame.orders:
            self._grabbed = tick
        elif column in ("bid", "ask"):
            side = "buy" if column == "bid" else "sell"
            self._enter(side, tick, is_stop=press.key == "right-click")

    def _drop(self, grabbed: int, tick: int) -> None:
        orders = self.frame.orders.get(grabbed, [])
        if tick == grabbed:
            self.trader.cancel_at(tick, orders)
        else:
            self.trader.pick_up(orders)
            self.trader.put_down(tick)
