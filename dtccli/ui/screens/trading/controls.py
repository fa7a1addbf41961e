"""The trading ladder's keys and mouse."""

from collections.abc import Sequence
from decimal import Decimal

from dtccli.errors import DtcError
from dtccli.model.safety import price_on_tick
from dtccli.ui.screens.keyboard import Press
from dtccli.ui.screens.trading.keyguard import SENDING, KeyGuard
from dtccli.ui.screens.trading.trader import Trader
from dtccli.ui.screens.trading.view import LadderView

_STEPS = {"up": 1, "k": 1, "down": -1, "j": -1}
_DIGITS_JOIN, _MOST_DIGITS, _WHEEL, _LONGEST_PRICE = 1.0, 7, 3, 20
_MOUSE = ("click", "right-click", "release")


class TradingLadder(LadderView):
    is_interactive = True

    def __init__(self, trader: Trader, account: str, quantity: Decimal) -> None:
        super().__init__(trader, account, quantity)
        self._guard = KeyGuard()
        self._digits, self._digit_at = "", 0.0
        self._grabbed: int | None = None

    def on_presses(self, presses: Sequence[Press]) -> bool:
        is_typing = self.typed_price is not None or presses[0].key == "g"
        if self._guard.is_text(presses) and not is_typing:
            self._guard.is_held(presses[-1])
            self.trader.disarm("that looked like pasted text, so it was ignored: disarmed")
            return True
        for press in presses:
            is_held = self._guard.is_held(press)
            if self.typed_price is not None:
                self._type_price(press.key)
            elif is_typing and press is not presses[0]:
                break  # the rest of a pasted line
            elif press.key in ("q", "Q"):
                return False
            elif is_held and press.key in SENDING:
                self.trader.sender.news = (
                    f"{press.key} again so soon counts as held, and is ignored"
                )
            elif press.key in _MOUSE:
                self._on_mouse(press)
            elif press.key in SENDING:
                self._send(press.key)
            elif press.key in "0123456789" and len(press.key) == 1:
                self._on_digit(press, is_held=is_held)
            else:
                self._on_key(press.key, is_held=is_held)
            self._digit_at *= press.key.isdigit()
        return True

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
            changed = self.quantity + (-1 if key == "-" else 1)
            self.quantity = changed if changed > 0 else self.quantity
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

    def _on_digit(self, press: Press, *, is_held: bool) -> None:
        """A held digit stays one digit; but noughts may come in a rush."""
        joins = press.latest - self._digit_at < _DIGITS_JOIN
        is_run = is_held and joins and (press.key != "0" or self._digits.endswith("000"))
        digits = (self._digits.rstrip(press.key) if is_run else self._digits * joins) + press.key
        self._digits, self._digit_at = digits.lstrip("0")[:_MOST_DIGITS], press.latest
        self.quantity = Decimal(self._digits or self.quantity)

    def _type_price(self, key: str) -> None:
        typed = self.typed_price or ""
        if key == "backspace":
            self.typed_price = typed[:-1]
        elif len(key) == 1 and not key.isalpha():
            self.typed_price = (typed + key)[:_LONGEST_PRICE]
        else:
            self.typed_price = None
            if key == "enter" and typed:
                self._go_to(typed)
            elif key in ("C", "F"):  # getting out never waits for a prompt
                self._send(key)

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
        elif key == "m" and trader.carried:
            trader.put_down(cursor)
        elif key == "m":
            trader.pick_up(frame.orders.get(cursor, []))
        elif not trader.carried:
            self._enter("buy" if key in "bB" else "sell", cursor, is_stop=key.isupper())

    def _is_in_sight(self, tick: int) -> bool:
        return tick in self.frame.ticks.values()

    def _enter(self, side: str, tick: int, *, is_stop: bool) -> None:
        if self.frame.is_armed or not self.trader.is_armed:
            self.trader.enter(side, self.quantity, tick, is_stop=is_stop)
        else:
            self.trader.sender.news = "nothing sent: the screen did not say that it was armed yet"

    def _on_mouse(self, press: Press) -> None:
        trader, frame = self.trader, self.frame
        grabbed, self._grabbed = self._grabbed, None
        tick = frame.ticks.get(press.line)
        if tick is None or frame.layout is None:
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
