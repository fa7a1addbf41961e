"""Going between the screens with Tab, and between symbols with `/`.

The trading ladder acts on single letters, so it gets a key only if it was on the screen, with no
prompt over it, when that key was pressed.
"""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, NamedTuple, Self

from rich.text import Text

from dtccli.client.services import Services
from dtccli.client.session.waiting import Background, Deadline, now
from dtccli.errors import ALARM, DtcError
from dtccli.ui import palette
from dtccli.ui.messages import notify
from dtccli.ui.screens.keyboard import Press
from dtccli.ui.screens.screen import View
from dtccli.ui.text import printable
from dtccli.ui.workspace import picker
from dtccli.ui.workspace.pages import (
    BoardPage,
    ChartPage,
    DepthPage,
    Failure,
    Page,
    PageKind,
    PageOptions,
    TapePage,
    TradingPage,
)
from dtccli.ui.workspace.picker import SymbolPicker

if TYPE_CHECKING:
    from dtccli.ui.ladder.orders import Terms

_TAB_STEPS = {"tab": 1, "shift-tab": -1}
_SWEEP_SECONDS = 0.25
"""How often the pages that are out of sight are asked whether they are still needed."""


class _PagePlace(NamedTuple):
    kind: PageKind
    symbol: str


class Switcher(View):
    """Shows one page at a time, and keeps open those that are still needed.

    It starts on the screen `kind`, with `symbols`. Its ladders trade only if it is given
    `terms`. With --count, which counts the updates of one screen, it stays there.
    """

    def __init__(
        self,
        services: Services,
        kind: PageKind,
        symbols: Sequence[str],
        options: PageOptions,
        terms: "Terms | None" = None,
    ) -> None:
        self._services = services
        self._options = options
        self._terms = terms
        self._can_switch = not options.counts_updates
        self._board_symbols = list(symbols)
        """On a relay, an empty list stands for all that it has."""
        self._place = _PagePlace(kind, symbols[0] if symbols else "")
        self._page = self._open(kind, symbols)
        self.is_interactive = self._page.view.is_interactive
        self._hidden: dict[_PagePlace, Page] = {}
        self._next_sweep = Deadline(0)
        self._closing: list[Background[None]] = []
        self._alarm = ""
        """A grave notice that no ladder holds, as from a trail that the shell runs."""
        self._kind_for_enter = PageKind.LADDER if kind is PageKind.BOARD else kind
        self._picker: SymbolPicker | None = None
        self._has_switched = False
        self._drawn_since = -math.inf
        """When the page was first drawn with no prompt over it. Infinite until it has been."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with ExitStack() as cleanup:
            for closing in self._closing:
                cleanup.callback(closing.result)
            for page in reversed(self._open_pages):  # so that an armed ladder is the first to close
                cleanup.callback(page.close)

    @property
    def _open_pages(self) -> list[Page]:
        return [self._page, *self._hidden.values()]

    @property
    def is_in_doubt(self) -> bool:
        """Whether any ladder has sent something whose outcome is not known."""
        return any(page.is_in_doubt for page in self._open_pages)

    def report_shortfall(self, seconds: float | None) -> None:
        """Say what the command asked for and never got, unless the user has gone elsewhere."""
        if not self._has_switched:
            self._page.report_shortfall(seconds)

    # Keeping the pages up to date

    def poll(self, wait: float) -> list[object]:
        """Let every open page do its work, and return the updates of the one in sight."""
        if self._picker:
            self._picker.poll()
            self._close_picker_if_done()
        if not self.is_sending():  # an order must not wait for a chart that nobody sees
            self._poll_hidden()
        if self._next_sweep.passed:
            self._close_unneeded()
        try:
            return self._page.poll(wait)
        except DtcError as error:
            if not self._has_switched:  # the command's own screen has failed
                raise
            self._close(self._page)
            self._page = Page(Failure(error))
            return []

    def _poll_hidden(self) -> None:
        for place, page in list(self._hidden.items()):
            try:
                page.view.on_updates(page.poll(0))
            except DtcError:  # it is opened anew when it is next shown, and then says why
                self._close(self._hidden.pop(place))

    def _close_unneeded(self) -> None:
        self._next_sweep = Deadline(_SWEEP_SECONDS)
        for place, page in list(self._hidden.items()):
            if not page.must_stay_open(self._place.symbol):
                self._close(self._hidden.pop(place))

    def _close(self, page: Page) -> None:
        """Close a page in the background, since no key is read while its threads are awaited."""
        self._closing = [each for each in self._closing if not each.wait(0) or each.error]
        self._closing.append(Background(page.close))

    def on_updates(self, updates: Sequence[object]) -> None:
        self._page.view.on_updates(updates)

    # Going elsewhere

    def _open(self, kind: PageKind, symbols: Sequence[str]) -> Page:
        if kind is PageKind.BOARD:
            return BoardPage(self._services, symbols, self._options, self._place.symbol)
        if kind is PageKind.TAPE:
            return TapePage(self._services, symbols, self._options)
        if kind is PageKind.CHART:
            return ChartPage(self._services, symbols[0], self._options)
        if self._terms is not None:
            return TradingPage(self._services, symbols[0], self._options, self._terms)
        return DepthPage(self._services, symbols[0], self._options)

    def _go_to(self, place: _PagePlace) -> None:
        if not place.symbol:
            return
        self._leave_page()
        self._has_switched = True
        if self._board_symbols and place.symbol not in self._board_symbols:
            self._board_symbols.append(place.symbol)
        self._options = self._page.updated_options(self._options)
        left_place = self._place._replace(symbol=self._symbol)
        left_page = self._page
        self._place = place
        if place in self._hidden:
            self._page = self._hidden.pop(place)
        else:
            self._page = self._open_or_explain(place)
        if left_page.must_stay_open(place.symbol):
            self._hidden[left_place] = left_page
        else:
            self._close(left_page)

    def _open_or_explain(self, place: _PagePlace) -> Page:
        symbols = self._board_symbols if place.kind is PageKind.BOARD else [place.symbol]
        try:
            return self._open(place.kind, symbols)
        except DtcError as error:
            return Page(Failure(error))

    def _leave_page(self) -> None:
        self._page.view.on_leave()
        self._drawn_since = math.inf
        self.is_interactive = True  # the next page may be a ladder; `draw` sets the true value

    @property
    def _symbol(self) -> str:
        return self._page.symbol or self._place.symbol

    def _close_picker_if_done(self) -> None:
        if self._picker and self._picker.is_closed:
            chosen = self._picker.chosen
            self._picker = None
            if chosen and chosen != self._symbol:
                self._go_to(_PagePlace(self._place.kind, chosen))

    # Keys

    def on_presses(self, presses: Sequence[Press]) -> bool:
        if self._picker:
            self._give_to_picker(self._picker, presses)
            return True
        for at, press in enumerate(presses):
            if self._can_switch and self._is_switching_key(press):
                return self._switch(presses[:at], press, presses[at + 1 :])
        return self._give_to_page(presses)

    def _is_switching_key(self, press: Press) -> bool:
        if press.key == "/":
            return not self._page.view.is_typing
        if press.key == "enter":
            return self._place.kind is PageKind.BOARD
        return press.key in _TAB_STEPS

    def _switch(self, before: Sequence[Press], press: Press, after: Sequence[Press]) -> bool:
        """Act on a switching key, and on those that came with it. Return False to quit."""
        if before and self._page.view.is_interactive:
            # These may be the start of a pasted text, which alone would pass for deliberate keys.
            notify(f"keys that came together with {press.key} were ignored")
        elif not self._give_to_page(before):
            return False
        if press.key == "/":
            self._leave_page()
            self._picker = SymbolPicker(self._services, self._board_symbols)
        elif press.key == "enter":
            self._go_to(_PagePlace(self._kind_for_enter, self._symbol))
        else:
            kinds = list(PageKind)
            at = kinds.index(self._place.kind) + _TAB_STEPS[press.key]
            self._go_to(_PagePlace(kinds[at % len(kinds)], self._symbol))
        return self.on_presses(after)

    def _give_to_picker(self, prompt: SymbolPicker, presses: Sequence[Press]) -> None:
        """Give it the keys. Any that came with the one that closed it are dropped."""
        for press in presses:
            if prompt.is_closed:
                notify("keys that came as the prompt closed were ignored")
                break
            prompt.on_press(press)
        self._close_picker_if_done()

    def _give_to_page(self, presses: Sequence[Press]) -> bool:
        if not presses:
            return True
        if presses[0].key == "escape":
            self._alarm = ""
        view = self._page.view
        if view.is_interactive and presses[0].earliest < self._drawn_since:
            notify("keys pressed before the ladder was on the screen were ignored")
            return True
        return view.on_presses(presses)

    # Drawing

    def draw(self, width: int, height: int) -> list[Text]:
        view = self._page.view
        if self._drawn_since == math.inf and not self._picker:
            view.on_show()
        lines = view.draw(width, height)[:height]
        self.keys = view.keys
        if self._place.kind is PageKind.BOARD and self._can_switch:
            self.keys += f"  Enter {self._kind_for_enter.value}"
        self.fades_on_trouble = view.fades_on_trouble and not self._picker
        self.is_interactive = view.is_interactive or bool(self._picker)
        if self._picker:
            self.keys = picker.KEYS
            panel = self._picker.draw(width)[:height]
            padded = lines + [Text()] * (height - len(lines))
            return padded[: height - len(panel)] + panel
        self._drawn_since = min(self._drawn_since, now())
        return lines

    def on_lines_taken(self, count: int) -> None:
        self._page.view.on_lines_taken(count)

    def _unseen(self) -> dict[_PagePlace, Page]:
        """Return the open pages that the user cannot see whole. Any thread may call this."""
        covered = {self._place: self._page} if self._picker else {}
        return self._hidden | covered

    def alarm(self) -> Text:
        for place, page in self._unseen().items():
            if alarms := page.alarms():
                return Text(printable(f" {place.symbol} ladder: {alarms[0]} "), palette.ALARM)
        return Text(f" {self._alarm} ", palette.ALARM) if self._alarm else Text()

    def footer(self) -> Text:
        return Text(self.keys, palette.QUIET) if self._picker else super().footer()

    def signpost(self, room: int) -> Text:
        if not self._can_switch:
            return Text()
        line = Text.assemble(("Tab:", palette.QUIET))
        for kind in PageKind:
            is_shown = kind is self._place.kind
            line.append(" ")
            line.append(kind.value, palette.CURRENT if is_shown else palette.QUIET)
        line.append("  / symbol", palette.QUIET)
        return line if line.cell_len <= room else Text("Tab view  / symbol", palette.QUIET)

    def condition(self) -> str:
        return self._page.view.condition()

    def remarks(self) -> list[str]:
        return self._page.view.remarks()

    def is_sending(self) -> bool:
        return self._page.view.is_sending()

    def speaks_for(self, line: str) -> bool:
        return any(page.view.speaks_for(line) for page in self._open_pages)

    def on_notice(self, line: str) -> bool:
        if any(line in page.alarms() for page in self._unseen().values()):
            return True  # the footer has it, and another symbol's ladder must not adopt it
        if self._page.view.on_notice(line):
            return True
        if line.startswith(ALARM):
            self._alarm = line
        return line == self._alarm
