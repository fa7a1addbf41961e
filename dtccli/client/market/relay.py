"""Market data from a relay, where the server chooses the symbols and their ids.

`RelayFeed` binds the ids that the server announces to tickers. `RelayedSymbols` hands those
tickers to a `Watch`: the ones that the user named, or with none named, all as they appear.
"""

from collections.abc import Callable, Sequence

from msgspec.structs import replace

from dtccli.client.market.feed import DROPPED, Feed
from dtccli.client.market.ticker import Ticker
from dtccli.client.market.watch import FirstEvents, SymbolSource, Watch
from dtccli.client.session.connection import Connection
from dtccli.client.session.waiting import Deadline, now
from dtccli.client.symbols import Name
from dtccli.client.symbols.replies import Definition, instrument_of
from dtccli.errors import DtcError, LinkError, NoAnswer, Rejected, combined
from dtccli.model.instrument import Instrument
from dtccli.protocol import messages as m
from dtccli.protocol.enums import FeedStatus
from dtccli.protocol.fields import Message
from dtccli.protocol.relay import UNSOLICITED

LIST_PAUSE = 0.5
"""Nothing marks the last of the definitions, so a pause of this many seconds does."""
_LIST_POLL = 0.01
_MOST_NAMED = 20
"""How many of the relayed symbols an error names."""


class RelayFeed(Feed):
    """Keeps a ticker for each wanted symbol that the server announces. It requests nothing.

    A symbol always keeps the same ticker, but its id can change: the server may give the id to
    another symbol, and all ids are void after a reconnection. If `wanted` is empty, every symbol
    is wanted.
    """

    is_relay = True

    def __init__(self, connection: Connection, wanted: Sequence[str]) -> None:
        super().__init__(connection)
        self.tickers: dict[str, Ticker] = {}
        self.relayed: dict[str, str] = {}
        """The exchange of each symbol announced so far, wanted or not."""
        self.grew_at = now()
        """When a symbol was last announced for the first time."""
        self.renewed_at = now()
        """When a ticker last lost its id."""
        self.on_new_ticker: list[Callable[[Ticker], None]] = []
        self.keeps_scales = False
        """Whether to drop a symbol that gains or loses its tick size, as a recording must."""
        self._wanted = frozenset(wanted)
        self._depth_watchers = 0
        settings = connection.settings
        self._our_names = {settings.spelling(name): name for name in (*settings.spellings, *wanted)}
        """The user's name for a symbol, by the server's spelling."""

    def acquire(self, instrument: Instrument, levels: int | None, exchange: str = "") -> Ticker:
        if levels is not None:
            self._depth_watchers += 1
        return self.tickers[instrument.symbol]

    def release(self, ticker: Ticker, levels: int | None) -> None:
        if levels is not None:
            self._depth_watchers -= 1

    def has_id(self, ticker: Ticker) -> bool:
        return self._by_id.get(ticker.symbol_id) is ticker

    def _on_other(self, message: Message, now: float) -> None:
        if not isinstance(message, Definition):
            super()._on_other(message, now)
        elif message.RequestID not in UNSOLICITED:
            symbol_id = message.RequestID % 2**32  # a RequestID is signed, and a SymbolID is not
            self._on_definition(symbol_id, instrument_of(message))

    def _on_definition(self, symbol_id: int, instrument: Instrument) -> None:
        name = self._name_of(instrument) if instrument.symbol else ""
        holder = self._by_id.get(symbol_id)
        if holder and holder.symbol != name:
            self._unbind(holder, "the server gave its id to another symbol")
        if not name:
            return
        if name not in self.relayed:
            self.relayed[name] = instrument.exchange or ""
            self.grew_at = now()
        if name in self._wanted or not self._wanted:
            self._bind(symbol_id, replace(instrument, symbol=name))

    def _name_of(self, instrument: Instrument) -> str:
        """Return our name for an announced symbol.

        The exchange is appended, as in ESZ4-CME, if the name alone is taken: by a symbol on another
        exchange, or by an entry of the `data_symbols` setting.
        """
        settings = self.connection.settings
        spelling = instrument.symbol
        exchange = instrument.exchange
        name = self._our_names.get(spelling, spelling)
        expected = self.relayed.get(name) or settings.exchange
        is_elsewhere = exchange and expected and exchange.casefold() != expected.casefold()
        if is_elsewhere or settings.spelling(name) != spelling:
            full_name = f"{spelling}{self.connection.delimiter or '-'}{exchange or 'relayed'}"
            return self._our_names.get(full_name, full_name)
        return name

    def _bind(self, symbol_id: int, instrument: Instrument) -> None:
        """Make the id lead to the instrument's ticker."""
        ticker = self.tickers.get(instrument.symbol)
        if ticker is None:
            ticker = self._new_ticker(instrument, symbol_id)
            self.tickers[ticker.symbol] = ticker
            for callback in self.on_new_ticker:
                callback(ticker)
        elif self.has_id(ticker) and _has_same_scale(ticker.instrument, instrument):
            del self._by_id[ticker.symbol_id]  # only its id changes
        elif not self._start_over(ticker, instrument):
            return
        ticker.symbol_id = symbol_id
        self._by_id[symbol_id] = ticker

    def _start_over(self, ticker: Ticker, instrument: Instrument) -> bool:
        """Reset a ticker for a new definition. Return False if it must stay out instead."""
        if self.has_id(ticker):
            self._unbind(ticker, "the server defined it anew")
        would_mix_scales = instrument.is_stub != ticker.instrument.is_stub and ticker.heard_at
        if would_mix_scales and self.keeps_scales:
            change = "lost its" if instrument.is_stub else "gained a"
            ticker.quote_error = Rejected(
                f"{ticker.symbol} is no longer recorded: its definition {change} tick size, "
                "and scaled and unscaled prices are never mixed"
            )
            return False
        ticker.start_over(instrument)
        ticker.available = self.available
        return True

    def _unbind(self, ticker: Ticker, reason: str) -> None:
        """Take a ticker's id away. It is in a gap until the server announces it again."""
        ticker.settle()
        ticker.open_gap(reason, self._last_heard)
        del self._by_id[ticker.symbol_id]
        self.renewed_at = now()

    def _unbind_all(self, reason: str) -> None:
        for ticker in list(self._by_id.values()):
            self._unbind(ticker, reason)
        self.renewed_at = now()

    def _on_feed_status(self, status: m.MarketDataFeedStatus) -> None:
        super()._on_feed_status(status)
        if status.Status == FeedStatus.AVAILABLE:
            self._unbind_all("the server's feed started again")

    def on_link_up(self) -> None:
        with self.lock:
            self._unbind_all("the link was replaced")
            self.available = True

    def _renew_books(self) -> None:
        """Drop the link if someone watches a book, since only a new logon brings a snapshot."""
        has_books = any(ticker.has_book for ticker in self._by_id.values())
        if has_books and self._depth_watchers:
            raise LinkError(f"{DROPPED}, so the book may be wrong")


def _has_same_scale(one: Instrument, other: Instrument) -> bool:
    return one.price_multiplier == other.price_multiplier and one.tick_size == other.tick_size


class RelayedSymbols(SymbolSource):
    """Gives a watch the symbols that a relay announces.

    It logs on only as the watch is entered, since the server starts sending at once.
    """

    def __init__(self, feed: RelayFeed, watch: Watch) -> None:
        super().__init__(watch)
        self._feed = feed
        self._takes_all = not watch.symbols
        self._is_adding = True
        self._list_due = Deadline(None)
        """By when the server must have announced its symbols."""
        self._served: set[str] = set()
        """The symbols that have had data at some time."""
        self._lapsed: set[str] = set()
        """The symbols that the user has been warned have stopped."""

    def start(self) -> None:
        with self._feed.lock:
            self._feed.on_new_ticker.append(self._on_new_ticker)
            for ticker in self._feed.tickers.values():
                self._on_new_ticker(ticker)
        self._connection.open()  # if the link is lost at once, what came over it still counts
        self._list_due = Deadline(self._watch.patience)

    def stop(self) -> None:
        with self._feed.lock:
            self._is_adding = False

    def _on_new_ticker(self, ticker: Ticker) -> None:
        watch = self._watch
        is_wanted = self._takes_all or ticker.symbol in watch.symbols
        if not (self._is_adding and is_wanted):
            return
        watch.add_depth_if_quotes_need_it()
        watch.warned.discard(ticker.symbol)
        watch.subscribe(ticker.instrument)
        if self._takes_all:  # a new list, since other threads may be reading the old one
            watch.symbols = [*watch.symbols, ticker.symbol]

    def wait_for_symbols(self) -> None:
        """Wait for the server's first list. With no symbol named, later ones are left out."""
        while not (self._list_due.passed or self._connection.failure or self._has_enough_names):
            self._watch.closed.wait(_LIST_POLL)
        if not self._feed.relayed:
            raise self._connection.failure or self._nothing_relayed(self._watch.patience)
        if self._takes_all:
            self.stop()

    @property
    def _has_enough_names(self) -> bool:
        return self._is_list_complete if self._takes_all else bool(self._feed.relayed)

    @property
    def _is_list_complete(self) -> bool:
        return bool(self._feed.relayed) and now() - self._feed.grew_at >= LIST_PAUSE

    @property
    def _is_live(self) -> bool:
        return self._connection.is_up and self._feed.available

    def _was_served(self, symbol: str) -> bool:
        if self._watch.has_data(symbol):
            self._served.add(symbol)
        return symbol in self._served

    # Failures

    def failure(self, symbol: str) -> DtcError | None:
        ticker = self._watch.tickers.get(symbol)
        if ticker is None:
            return self._not_relayed(symbol) if self._list_due.passed else None
        if refusal := self._watch.refusal(ticker):
            return refusal
        if self._was_served(symbol) or self._takes_all or ticker.in_gap:
            return None
        if self._is_live and self._watch.is_overdue(symbol):
            return self.silence_error(ticker)
        return None

    def fatal_error(self) -> DtcError | None:
        if self._list_due.passed and not self._feed.relayed:
            return self._nothing_relayed(self._watch.patience)
        # With no symbol named, one that has data may yet be announced.
        if self._takes_all and not self._list_due.passed:
            return None
        failures = [self.failure(symbol) for symbol in self._watch.symbols]
        return failures[-1] if failures and all(failures) else None

    def shortfall(self) -> list[DtcError]:
        """Return what has failed, and what is missing although the timeout may not have passed."""
        errors = [self.failure(symbol) or self._missing(symbol) for symbol in self._watch.symbols]
        return [error for error in errors if error]

    def _missing(self, symbol: str) -> DtcError | None:
        """Return an error for a named symbol with no data, once the server's list is complete."""
        if self._takes_all or not self._is_list_complete or self._was_served(symbol):
            return None
        ticker = self._watch.tickers.get(symbol)
        return self.silence_error(ticker) if ticker else self._not_relayed(symbol)

    def require_symbols(self, seconds: float) -> None:
        if not self._feed.relayed:
            raise self._nothing_relayed(seconds)
        problems = self.shortfall()
        if problems and not any(map(self._was_served, self._watch.symbols)):
            raise combined(problems)

    def silence_error(self, ticker: Ticker) -> DtcError:
        what = "depth" if self._watch.needs_depth and ticker.has_quote else "data"
        return NoAnswer(f"the server relays {ticker.symbol}, but sent no {what} for it")

    def _not_relayed(self, symbol: str) -> DtcError:
        names = list(self._feed.relayed)
        if not names:
            return self._nothing_relayed(self._watch.patience)
        names.sort(key=lambda name: not Name(symbol).resembles(Name(name)))  # similar ones first
        listed = ", ".join(names[:_MOST_NAMED])
        if len(names) > _MOST_NAMED:
            listed += f" and {len(names) - _MOST_NAMED} more"
        return Rejected(f"{symbol} is not relayed. The server relays {listed}.")

    def _nothing_relayed(self, seconds: float) -> DtcError:
        if self._feed.available:
            why = (
                "It may have no relay mode, or track no symbols. Without --relay, dtc asks by name."
            )
        else:
            why = "It says that its feed is unavailable."
        server = self._connection.settings.server
        return NoAnswer(f"{server} relayed no symbol within {seconds:g} s. {why}")

    # Warnings

    def unscaled_warning(self, symbol: str) -> str:
        return f"{symbol} is relayed with no tick size. Prices are as sent, and may be unscaled."

    def report_missing(self) -> None:
        watch = self._watch
        for symbol in watch.symbols:
            if symbol not in watch.tickers and symbol not in watch.warned and self._feed.relayed:
                self._connection.notify(str(self._not_relayed(symbol)))

    def without_optional_failures(self, found: FirstEvents) -> FirstEvents:
        silent = [symbol for symbol in found if isinstance(found[symbol], NoAnswer)]
        if self._takes_all and len(silent) < len(found):
            for symbol in silent:
                self._connection.notify(str(found.pop(symbol)))
        return found

    def warn_of_lapses(self) -> None:
        if self._is_live and now() - self._feed.renewed_at > self._watch.patience:
            for symbol, ticker in list(self._watch.tickers.items()):
                self._warn_if_lapsed(symbol, ticker)

    def _warn_if_lapsed(self, symbol: str, ticker: Ticker) -> None:
        """Warn once of a symbol that has stopped. It is no failure, since it may come back."""
        watch = self._watch
        has_id = self._feed.has_id(ticker)
        is_expected = self._was_served(symbol) or (self._takes_all and watch.is_overdue(symbol))
        if has_id and watch.has_data(symbol):
            self._lapsed.discard(symbol)
        elif is_expected and symbol not in self._lapsed and not watch.refusal(ticker):
            self._lapsed.add(symbol)
            why = str(self.silence_error(ticker)) if has_id else f"{symbol} is no longer relayed"
            self._connection.notify(why)
