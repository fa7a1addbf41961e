"""The keys and the mouse of a ladder that trades.

A key acts only on what the user saw when pressing it, so `Controls` goes by the last frame that
was drawn. `KeyGuard` keeps held keys and pasted text from trading.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import groupby

from dtccli.errors import DtcError
from dtccli.model.orders import price_of
from dtccli.model.safety import price_on_tick
from dtccli.ui.ladder.account import Holdings
from dtccli.ui.ladder.market import BookSnapshot
from dtccli.ui.ladder.orders import ShownOrder, Trader
from dtccli.ui.ladder.rungs import LadderLayout, side_of
from dtccli.ui.ladder.sender import Alert
from dtccli.ui.screens.keyboard import Press

_DIGITS = set("0123456789")
_EXITS = set("cCF")
_AT_CURSOR = set("bsBSm")
_AT_MARKET = {"L": "buy", "H": "sell"}
"""They lift the offer, and hit the bid."""
_JOINS = {"<": "buy", ">": "sell"}
_MANAGING = {"U": Trader.reverse, "E": Trader.stop_to_break_even, "T": Trader.switch_trail}
_ENTRIES = {*_AT_CURSOR, *_AT_MARKET, *_JOINS, *_MANAGING}
"""The keys that work only while the ladder is armed."""
_CLICKS = {"click", "right-click"}
SENDING = _EXITS | _ENTRIES | _CLICKS
_KNOWN = SENDING | _DIGITS | set(" +=-?jkgqQA")
_CURSOR_STEPS = {"up": 1, "k": 1, "down": -1, "j": -1}
_BOOK_COLUMNS = {"bid": "buy", "ask": "sell"}
_ORDER_COLUMNS = {"buys": "buy", "sells": "sell"}
_WHEEL_TICKS = 3
_LONGEST_PRICE = 20

# Times are in seconds.
_NEVER = -math.inf
HELD_WITHIN = 1.1
"""A held key first repeats after up to a second, and then looks like a second press."""
_REPEAT_WITHIN = 0.15
_AFTER_TEXT = 0.12
"""A key that follows text this soon is more of the text."""
_LATE = 1.0
"""A key that may have waited this long was pressed at another market."""
_DIGITS_JOIN_WITHIN = 1.0

_MOST_DIGITS = 7
_MOST_ALIKE = 2
_MOST_NOUGHTS = 5


def _identity(press: Press) -> tuple[str, int, int]:
    return press.key, press.line, press.column


@dataclass
class _Repeats:
    """The repeats of one key, or of clicks at one place."""

    identity: tuple[str, int, int]
    obeyed_at: float
    seen_at: float

    def is_continued_by(self, press: Press) -> bool:
        if _identity(press) != self.identity:
            return False
        pause = press.earliest - self.seen_at
        if press.key in _ENTRIES:
            return pause < HELD_WITHIN
        # Someone who hammers on an exit must get through, so here the wait is from the last
        # press that was obeyed.
        is_early = press.key in SENDING and press.earliest - self.obeyed_at < HELD_WITHIN
        return is_early or pause < _REPEAT_WITHIN


class KeyGuard:
    """Tells a deliberate key from a held one, and from pasted text. A terminal says neither."""

    def __init__(self) -> None:
        self._repeats: dict[str, _Repeats] = {}
        """By device, since a held key repeats through whatever the mouse does."""
        self._text_at = _NEVER

    def is_text(self, presses: Sequence[Press]) -> bool:
        """Say whether keys that came together were pasted, or typed for some other window."""
        keys = [key for (key, _, _), _ in groupby(presses, _identity)]
        acts = self._new_acts(keys, presses[0])
        has_stray = any(len(key) == 1 and key not in _KNOWN for key in keys)
        is_text = _looks_like_text(keys, acts, has_stray=has_stray)
        follows_text = presses[0].earliest - self._text_at < _AFTER_TEXT
        if is_text or has_stray or (follows_text and not _EXITS.issuperset(keys)):
            self._text_at = presses[-1].latest
        return is_text or (follows_text and bool(acts))

    def _new_acts(self, keys: list[str], first: Press) -> list[str]:
        """Return the keys that would send or arm, leaving out one that is still being held."""
        held = self._repeats.get("keyboard")
        if held and held.is_continued_by(first):
            keys = keys[1:]
        return [key for key in keys if key in SENDING or key == "A"]

    def is_held(self, press: Press) -> bool:
        """Say whether the press repeats the last one. It must be called for every press in turn."""
        if press.key == "release" or press.key.startswith(("wheel", "middle", "other")):
            return False
        device = "mouse" if press.key in _CLICKS else "keyboard"
        repeats = self._repeats.get(device)
        if repeats and repeats.is_continued_by(press):
            repeats.seen_at = press.latest
            return True
        # A key with Alt is noted too, since it repeats bare if Alt is let go first.
        obeyed_at = _NEVER if press.has_alt else press.latest
        self._repeats[device] = _Repeats(_identity(press), obeyed_at, press.latest)
        return False


def _looks_like_text(keys: list[str], acts: list[str], *, has_stray: bool) -> bool:
    """Judge keys that came in one read. A stray is a character that the ladder does not use."""
    if "paste" in keys:
        return True
    if has_stray and len(keys) > 1:
        return True
    if len(acts) > 1 and not _EXITS.issuperset(acts):
        return True
    return bool(acts) and "enter" in keys


class Quantity:
    """The quantity of the next order, as the keys set it."""

    def __init__(self, value: Decimal) -> None:
        self.value = value
        self._digits = ""
        self._typed_at = _NEVER

    def add(self, step: int) -> None:
        if self.value + step > 0:
            self.value += step

    def end_number(self) -> None:
        self._digits = ""

    def type(self, digit: str, moment: float) -> None:
        """Take one more digit. A long run of one digit is a held key, and counts once."""
        if moment - self._typed_at >= _DIGITS_JOIN_WITHIN:
            self.end_number()
        self._typed_at = moment
        self._digits = (self._digits + digit).lstrip("0")
        digits = self._digits
        before_run = digits.rstrip(digit)
        longest_run = _MOST_NOUGHTS if digit == "0" else _MOST_ALIKE
        if len(digits) - len(before_run) > longest_run:
            digits = before_run + digit
        if digits:
            self.value = Decimal(digits[:_MOST_DIGITS])


@dataclass
class Rungs:
    """The prices that the ladder shows, in ticks, and its cursor. Only the user moves them."""

    top: int = 0
    cursor: int | None = None
    count: int = 1
    _full_count: int = 1
    """How many there would be if notices had taken none."""

    @property
    def ticks(self) -> range:
        """The prices from the top down."""
        return range(0) if self.cursor is None else range(self.top, self.top - self.count, -1)

    def centre(self, tick: int) -> None:
        self.cursor = tick
        self.top = tick + self.count // 2

    def move(self, ticks: int) -> None:
        """Move the cursor, and scroll if it would leave the screen."""
        if self.cursor is not None:
            self.cursor += ticks
            self.top = min(max(self.top, self.cursor), self.cursor + self.count - 1)

    def scroll(self, ticks: int) -> None:
        """Scroll the prices, and move the cursor if it would leave the screen."""
        if self.cursor is not None:
            self.top += ticks
            self.cursor = max(min(self.cursor, self.top), self.top - self.count + 1)

    def resize(self, count: int, taken: int = 0) -> None:
        """Show this many prices, after notices have taken some lines from the bottom.

        A notice moves no price, even if it hides the cursor. If the terminal's size changes, the
        middle stays the middle, and the cursor keeps its price.
        """
        self.count = count
        if count + taken != self._full_count:
            self.top += (count + taken) // 2 - self._full_count // 2
            self._full_count = count + taken
            self.move(0)


@dataclass
class ShownFrame:
    """What the user saw in the last frame."""

    layout: LadderLayout | None = None
    ticks: dict[int, int] = field(default_factory=dict)
    """The price on each line of the screen. A line that a message covers has none."""
    orders: dict[int, list[ShownOrder]] = field(default_factory=dict)
    """By price."""
    is_armed: bool = False
    quantity: Decimal | None = None
    position: Decimal = Decimal(0)
    """It is 0 too while the position is changing or not known."""
    book: BookSnapshot = field(default_factory=BookSnapshot)
    alert: Alert | None = None
    alert_goes_on_at: int = 0
    """If the alert was too long for the screen, the first of its lines that was not shown."""
    is_too_small: bool = False
    """The terminal had no room for the quantity, the position and a price."""
    has_jumped: bool = False
    """Since it was drawn, the cursor has gone to a price that the user could not foresee."""

    def orders_at(self, tick: int, side: str) -> list[ShownOrder]:
        return [each for each in self.orders.get(tick, ()) if side_of(each.order) == side]


class Controls:
    """Acts on keys and clicks, and holds what they have set."""

    def __init__(self, trader: Trader) -> None:
        self.quantity = Quantity(trader.terms.quantity)
        self.rungs = Rungs()
        self.frame = ShownFrame()
        self.typed_price: str | None = None
        """What has been typed so far, while `g` asks for a price."""
        self.shows_help = False
        self.alert_lines_read: dict[Alert, int] = {}
        """For an alert that is longer than the screen, the lines that Esc has moved past."""
        self._trader = trader
        self._sender = trader.sender
        self._guard = KeyGuard()
        self._grabbed: tuple[str, int] | None = None
        """The side and the price at which a mouse button went down on an order."""
        self._is_late = False

    def home(self, book: BookSnapshot, holdings: Holdings) -> int | None:
        """Return the price to centre on: the market's, or without quotes that of what is held."""
        if book.centre is not None:
            return book.centre
        prices = [each.average_price for each in holdings.positions]
        prices += map(price_of, holdings.orders.values())
        for price in prices:
            if price is not None:
                return self._trader.market.scale.tick_of(price)
        return None

    def forget_frame(self) -> None:
        """Drop all that was half done, when the ladder goes out of sight."""
        self.frame = ShownFrame()
        self.typed_price = None
        self.shows_help = False
        self._grabbed = None

    def on_presses(self, presses: Sequence[Press]) -> bool:
        """Act on presses that came together. Return False to quit."""
        presses = [self._at_column_start(press) for press in presses]
        is_text = self._guard.is_text(presses)
        self._is_late = presses[0].latest - presses[0].earliest > _LATE
        if self.typed_price is not None or presses[0].key == "g":
            self._type_price(presses, is_text=is_text)
        elif is_text:
            self._trader.disarm("that looked like pasted text, so it was ignored: disarmed")
        else:
            for press in presses:
                self._on_press(press)
                if press.key in ("q", "Q"):
                    return False
        return True

    def _at_column_start(self, press: Press) -> Press:
        """Move a click to its column's start, so a double click is one place if the hand shakes."""
        layout = self.frame.layout
        return press._replace(column=layout.start_of(press.column)) if layout else press

    def _on_press(self, press: Press) -> None:
        is_held = self._guard.is_held(press)
        if press.key in _DIGITS and self.typed_price is None:
            self.quantity.type(press.key, press.latest)
            return
        self.quantity.end_number()
        self._on_command(press, is_held=is_held)
        if press.key != "?":
            self.shows_help = False

    def _on_command(self, press: Press, *, is_held: bool) -> None:
        key = press.key
        arms = key == "A" and not self._trader.is_armed
        if self.typed_price is not None:
            self._type_price([press], is_text=True)
        elif press.has_alt and (key in SENDING or arms):
            self._sender.news = f"{key} with Alt, or straight after Esc, is ignored"
        elif key == "other-button":
            self._grabbed = None  # a drag that ends with a modifier held is given up
        elif is_held and key in SENDING:
            self._sender.news = f"{key} again so soon counts as held, and is ignored"
        elif key in _CLICKS or key == "release":
            self._on_mouse(press)
        elif key in SENDING:
            self._on_sending_key(key)
        else:
            self._on_viewing_key(key)
            self._on_setting_key(key, is_held=is_held)

    # Keys that send nothing

    def _on_viewing_key(self, key: str) -> None:
        scrolls = {
            "pageup": self.rungs.count,
            "pagedown": -self.rungs.count,
            "wheel-up": _WHEEL_TICKS,
            "wheel-down": -_WHEEL_TICKS,
        }
        if key in _CURSOR_STEPS:
            self.rungs.move(_CURSOR_STEPS[key])
        elif key in scrolls:
            self.rungs.scroll(scrolls[key])
        elif key in (" ", "middle-click"):
            self._jump(self.home(self._trader.market.snapshot(), self._trader.account.holdings))
        elif key == "g":
            self.typed_price = ""
        elif key == "?":
            self.shows_help = not self.shows_help

    def _on_setting_key(self, key: str, *, is_held: bool) -> None:
        """Arm, disarm, step the quantity or dismiss. A held key can only disarm."""
        if key == "A" and self._trader.is_armed:
            self._trader.disarm("")
        elif is_held:
            return
        elif key == "A":
            self._trader.arm()
        elif key in ("+", "="):
            self.quantity.add(1)
        elif key == "-":
            self.quantity.add(-1)
        elif key in ("escape", "enter"):
            self._dismiss()

    def _dismiss(self) -> None:
        alert = self.frame.alert
        self.alert_lines_read = {}
        if alert and self.frame.alert_goes_on_at:
            self.alert_lines_read[alert] = self.frame.alert_goes_on_at
        elif alert and alert in self._sender.alerts:
            self._sender.alerts.remove(alert)
        else:
            self.shows_help = False
            self._trader.carried = None
            self._sender.news = ""
            self._sender.warnings = []

    def _jump(self, tick: int | None) -> None:
        if tick is None:
            return
        if tick != self.rungs.cursor:
            self.frame.has_jumped = True
        self.rungs.centre(tick)

    def _type_price(self, presses: Sequence[Press], *, is_text: bool) -> None:
        """Take keys as a price until Enter or Esc. Getting out never waits for the prompt."""
        for press in presses:
            key = press.key
            typed = self.typed_price
            is_deliberate = not (self._guard.is_held(press) or press.has_alt or is_text)
            if is_deliberate and key in ("C", "F"):
                self.typed_price = None
                self._on_sending_key(key)
                return
            if typed is None:  # this is the `g` that opens the prompt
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
            price = price_on_tick(typed, self._trader.instrument)
            if price is not None:
                self._jump(self._trader.market.scale.tick_of(price))
        except DtcError as error:
            self._sender.news = str(error).removeprefix("not sent: ")

    # Keys and clicks that send

    def _on_sending_key(self, key: str) -> None:
        cursor = self.rungs.cursor
        if key == "F":
            self._trader.carried = None
            self._sender.flatten()
        elif key == "C":
            self._trader.carried = None
            self._sender.cancel_all()
        elif key != "c" and self._is_late:
            self._sender.alert("nothing sent: the terminal held that key up")
        elif key not in _AT_CURSOR and key != "c":
            self._send_without_cursor(key)
        elif cursor is None or self.frame.has_jumped or cursor not in self.frame.ticks.values():
            self._sender.news = "nothing sent: the cursor's price was not on the screen"
        else:
            self._send_at(cursor, key)

    def _send_at(self, tick: int, key: str) -> None:
        trader = self._trader
        orders = self.frame.orders.get(tick, [])
        if key == "c":
            trader.carried = None
            trader.cancel_at(tick, orders)
        elif key == "m" and trader.carried:
            trader.put_down(tick)
        elif key == "m":
            trader.pick_up(orders)
        elif not trader.carried:
            side = "buy" if key in ("b", "B") else "sell"
            self._enter(side, tick, is_stop=key.isupper())

    def _send_without_cursor(self, key: str) -> None:
        trader = self._trader
        if trader.carried or not self._were_terms_shown():
            return
        if key in _AT_MARKET:
            trader.enter_at_market(_AT_MARKET[key], self.quantity.value)
        elif key in _JOINS:
            self._join(_JOINS[key])
        else:
            _MANAGING[key](trader, self.frame.position)

    def _join(self, side: str) -> None:
        """Join the best price that was shown. If the market has come through it, join the new."""
        market = self._trader.market
        books = (self.frame.book, market.snapshot())
        best = [book.bid if side == "buy" else book.ask for book in books]
        known = [tick for tick in best if tick is not None]
        name = "bid" if side == "buy" else "offer"
        if len(known) < len(books) or market.instrument.delayed:
            self._sender.news = f"nothing sent: there is no live {name}"
            return
        tick = min(known) if side == "buy" else max(known)
        if tick in self.frame.ticks.values():
            self._enter(side, tick, is_stop=False)
        else:
            self._sender.news = f"nothing sent: the {name} was not on the screen"

    def _enter(self, side: str, tick: int, *, is_stop: bool) -> None:
        if self._were_terms_shown():
            self._trader.enter(side, self.quantity.value, tick, is_stop=is_stop)

    def _were_terms_shown(self) -> bool:
        """Tell whether the last frame showed the arming and the quantity. If not, say so."""
        if self.frame.is_too_small:
            self._sender.news = "nothing sent: the terminal was too small"
            return False
        if self._trader.is_armed and not self.frame.is_armed:
            self._sender.news = "nothing sent: the screen did not say that it was armed yet"
            return False
        if self.quantity.value != self.frame.quantity:
            self._sender.news = "nothing sent: that quantity was not on the screen yet"
            return False
        return True

    def _on_mouse(self, press: Press) -> None:
        frame = self.frame
        grabbed = self._grabbed
        self._grabbed = None
        tick = frame.ticks.get(press.line)
        if tick is None or frame.layout is None:
            return
        if self._is_late:
            self._sender.alert("nothing sent: the terminal held that click up")
            return
        column = frame.layout.column_at(press.column)
        side = _ORDER_COLUMNS.get(column)
        if press.key == "release":
            if grabbed and side == grabbed[0]:
                self._drop(*grabbed, tick)
            return
        self.rungs.move(tick - (self.rungs.cursor or 0))
        if self._trader.carried:
            self._trader.put_down(tick)
        elif side and press.key == "click" and frame.orders_at(tick, side):
            self._grabbed = side, tick
        elif column in _BOOK_COLUMNS:
            self._enter(_BOOK_COLUMNS[column], tick, is_stop=press.key == "right-click")

    def _drop(self, side: str, grabbed: int, tick: int) -> None:
        """Finish a click on an order, which cancels it, or a drag, which moves it."""
        orders = self.frame.orders_at(grabbed, side)
        if tick == grabbed:
            self._trader.cancel_at(tick, orders)
        else:
            self._trader.pick_up(orders)
            self._trader.put_down(tick)
