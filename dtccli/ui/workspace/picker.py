"""The prompt that `/` opens, which completes a symbol's name and checks it with the server."""

import textwrap
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from rich.text import Text

from dtccli.client.services import RelayServices, Services
from dtccli.client.session.waiting import Background, Deadline
from dtccli.config.recent import recent_symbols, remember_symbols
from dtccli.errors import Rejected
from dtccli.model.instrument import Instrument
from dtccli.ui import palette
from dtccli.ui.glyphs import glyphs
from dtccli.ui.screens.keyboard import Press
from dtccli.ui.text import printable

KEYS = "Enter open  Tab complete  up/down choose  Esc back"
_ROWS = 6
_LONGEST_SYMBOL = 64
_SEARCH_PAUSE = 0.15
"""The server is searched once typing has paused for this many seconds."""


class _Found(NamedTuple):
    symbol: str
    doubt: str = ""
    """Why it may be a typo. Some servers have prices for a symbol that they do not define."""


class SymbolPicker:
    """Takes every key until it has closed. The server is asked only in the background."""

    def __init__(self, services: Services, shown: Sequence[str]) -> None:
        self.is_closed = False
        self.chosen: str | None = None
        self._services = services
        names = [*shown, *recent_symbols()]
        if isinstance(services, RelayServices):
            names = services.relayed_symbols
        self._descriptions = {name: services.known(name).description or "" for name in names}
        """Every symbol that can be offered."""
        self._typed = ""
        self._selected: str | None = None
        self._message = ""
        self._doubted: _Found | None = None
        self._lookup: Background[_Found] | None = None
        self._search: Background[list[Instrument]] | None = None
        self._searched: set[str] = set()
        self._search_pause = Deadline(0)

    # Keys

    def on_press(self, press: Press) -> None:
        if press.key == "escape":
            self.is_closed = True
        elif press.key == "enter":
            self._submit()
        elif press.key in ("up", "down"):
            self._select(1 if press.key == "down" else -1)
        elif press.key == "tab":
            self._set_text(self._selected or next(iter(self._matches()), self._typed))
        elif press.key == "backspace":
            self._set_text(self._typed[:-1])
        elif press.key == "paste":
            self._set_text(self._typed + press.text.strip())
        elif len(press.key) == 1:
            self._set_text(self._typed + press.key)

    def _set_text(self, typed: str) -> None:
        self._typed = typed[:_LONGEST_SYMBOL]
        self._search_pause = Deadline(_SEARCH_PAUSE)
        self._change_choice(None)

    def _select(self, step: int) -> None:
        matches = self._matches()
        at = matches.index(self._selected) + step if self._selected in matches else 0
        self._change_choice(matches[at % len(matches)] if matches else None)

    def _change_choice(self, selected: str | None) -> None:
        """Forget the last Enter, whose answer must not close the prompt under further typing."""
        self._selected = selected
        self._lookup = None
        self._doubted = None
        self._message = ""

    def _submit(self) -> None:
        typed = self._selected or self._typed.strip()
        if self._doubted:
            self._choose(self._doubted.symbol)
        elif typed and not self._lookup:
            self._message = "asking the server"
            self._lookup = Background(partial(self._look_up, self._spelling_of(typed)))

    def _spelling_of(self, typed: str) -> str:
        """Return the one known symbol that differs only in capitals, or else what was typed."""
        alike = [name for name in self._descriptions if name.casefold() == typed.casefold()]
        return alike[0] if len(alike) == 1 else typed

    def _choose(self, symbol: str) -> None:
        self.chosen = symbol
        self.is_closed = True

    # The server

    def poll(self) -> None:
        """Take the answers that have come, and search for what has been typed since."""
        if self._lookup and self._lookup.wait(0):
            self._take_lookup(self._lookup)
        if self._search and self._search.wait(0):
            if not self._search.error:  # a server that cannot search leaves the known symbols
                found = self._search.result()
                self._descriptions |= {each.symbol: each.description or "" for each in found}
            self._search = None
        typed = self._typed.strip()
        is_due = typed and typed not in self._searched and self._search_pause.passed
        if is_due and not self._search and not isinstance(self._services, RelayServices):
            self._searched.add(typed)
            self._search = Background(partial(self._search_server, typed))

    def _take_lookup(self, lookup: Background[_Found]) -> None:
        self._lookup = None
        if lookup.error:
            self._message = str(lookup.error)
        elif lookup.result().doubt:
            self._doubted = lookup.result()
            self._message = f"{self._doubted.doubt} Enter again opens it anyway."
        else:
            self._choose(lookup.result().symbol)

    def _search_server(self, text: str) -> list[Instrument]:
        # A data profile's server may spell symbols in its own way, which orders cannot use.
        services = self._services if self._services.connection.is_up else self._services.data
        return services.symbols.search(text)

    def _look_up(self, typed: str) -> _Found:
        services = self._services
        if isinstance(services, RelayServices):
            if typed not in services.relayed_symbols:
                raise Rejected(f"{typed} is not among this relay's symbols")
            return _Found(typed)
        symbol = services.symbols.contract(typed)
        definitions = services.data.symbols
        instrument = definitions.define(symbol)
        if instrument.is_stub and symbol != symbol.upper():
            instrument = definitions.define(symbol.upper())
        if instrument.is_stub:
            return _Found(
                symbol, definitions.no_definition(symbol) + definitions.suggestion(symbol)
            )
        remember_symbols([instrument.symbol])
        return _Found(instrument.symbol)

    # Drawing

    def _matches(self) -> list[str]:
        """Return the symbols that begin with what was typed, and then those that mention it."""
        typed = self._typed.strip().casefold()
        starting = [name for name in self._descriptions if name.casefold().startswith(typed)]
        mentioning = [
            name
            for name, description in self._descriptions.items()
            if typed in f"{name} {description}".casefold()
        ]
        return list(dict.fromkeys(starting + mentioning))

    def draw(self, width: int) -> list[Text]:
        """Return the prompt, and under it the symbols on offer or the server's answer."""
        prompt = Text(printable(f" symbol: {self._typed}_").ljust(width), palette.CURSOR)
        if self._message:
            wrapped = textwrap.wrap(printable(self._message), max(width - 1, 1))
            lines = [Text(f" {line}", palette.WARNING) for line in wrapped]
        else:
            lines = self._offers()
        padding = [Text()] * (_ROWS - len(lines))
        return [prompt, *lines, *padding]

    def _offers(self) -> list[Text]:
        matches = self._matches()
        at = matches.index(self._selected) if self._selected in matches else 0
        first = max(at - _ROWS + 1, 0)
        names = matches[first : first + _ROWS]
        name_width = max(map(len, names), default=0)
        lines = []
        for name in names:
            is_selected = name == self._selected
            pointer = glyphs().pointer if is_selected else " "
            style = palette.CURSOR if is_selected else palette.HEADING
            words = printable(f"{pointer}{name:{name_width}}")
            description = printable(f"  {self._descriptions[name]}")
            lines.append(Text.assemble((words, style), (description, palette.QUIET)))
        return lines
