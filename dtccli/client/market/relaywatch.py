"""Watching what a server relays: the symbols named, or with none, all of them as they appear."""

from collections.abc import Callable, Sequence

from dtccli.client.market.relayfeed import RelayFeed
from dtccli.client.market.ticker import Event, Ticker
from dtccli.client.market.watch import Watch
from dtccli.client.session.waiting import Deadline, now
from dtccli.client.symbols import Name, Symbols
from dtccli.errors import DtcError, NoAnswer, Rejected, combined

LIST_PAUSE = 0.5
"""Nothing marks the last of the definitions, so a pause this long does."""
_MOST_NAMED = 20


class RelayWatch(Watch):
    """It logs on as it is entered, since the server starts sending at once."""

    feed: RelayFeed

    def __init__(
        self,
        feed: RelayFeed,
        definitions: Symbols,
        symbols: Sequence[str],
        kinds: Sequence[type] = (),
        *,
        levels: int | None = None,
        reconnect: bool = True,
        quiet: bool = False,
    ) -> None:
        super().__init__(
            feed, definitions, symbols, kinds, levels=levels, reconnect=reconnect, quiet=quiet
        )
        self.takes_all = not symbols
        self._is_adding = True
        self._listed_by = Deadline(None)
        self._served: set[str] = set()
        self._lapsed: set[str] = set()

    def _start(self) -> None:
        with self.feed.lock:
            self.feed.on_new_ticker.append(self._on_new_ticker)
            for ticker in self.feed.tickers.values():
                self._on_new_ticker(ticker)
        self._cleanup.callback(self._stop_adding)
        self._connection.open()  # if the link is lost at once, what came over it still counts
        self._listed_by = Deadline(self._patience)

    def _on_new_ticker(self, ticker: Ticker) -> None:
        if self._is_adding and (self.takes_all or ticker.symbol in self.symbols):
            self._follow_the_touch()
            self._warned.discard(ticker.symbol)
            self._subscribe(ticker.instrument)
            if self.takes_all:  # a new list, since other threads may be reading the old one
                self.symbols = [*self.symbols, ticker.symbol]

    def _stop_adding(self) -> None:
        with self.feed.lock:
            self._is_adding = False

    def finish(self) -> list[Event]:
        self._stop_adding()
        return super().finish()

    @property
    def _is_listed(self) -> bool:
        return bool(self.feed.relayed) and now() - self.feed.grew_at >= LIST_PAUSE

    def _was_served(self, symbol: str) -> bool:
        if self.has_data(symbol):
            self._served.add(symbol)
        return symbol in self._served

    def failure(self, symbol: str) -> DtcError | None:
        ticker = self.tickers.get(symbol)
        if ticker is None:
            return self._absence(symbol) if self._listed_by.passed else None
        if refusal := self._refusal(ticker):
            return refusal
        if self._was_served(symbol) or self.takes_all or ticker.in_gap:
            return None
        is_live = self._connection.is_up and self.feed.available
        return self._explain(ticker, None) if is_live and self._due[symbol].passed else None

    def _explain(self, ticker: Ticker, refusal: DtcError | None) -> DtcError:
        what = "depth" if self._needs_depth and ticker.has_quote else "data"
        return refusal or NoAnswer(f"the server relays {ticker.symbol}, but sent no {what} for it")

    def _absence(self, symbol: str) -> DtcError:
        if not (names := list(self.feed.relayed)):
            return self._nothing_relayed(self._patience)
        names.sort(key=lambda name: not Name(symbol).resembles(Name(name)))
        more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
        return Rejected(
            f"{symbol} is not relayed. The server relays {', '.join(names[:_MOST_NAMED])}{more}."
        )

    def _nothing_relayed(self, seconds: float) -> DtcError:
        why = (
            "It may have no relay mode, or track no symbols. Without --relay, dtc asks by name."
            if self.feed.available
            else "It says that its feed is unavailable."
        )
        server = self._connection.settings.server
        return NoAnswer(f"{server} relayed no symbol within {seconds:g} s. {why}")

    def _fatal_error(self) -> DtcError | None:
        if failure := self._connection.lasting_failure(reconnect=self._reconnect):
            return failure
        if self._listed_by.passed and not self.feed.relayed:
            return self._nothing_relayed(self._patience)
        # With no symbol named, one that has data may yet be announced.
        if self.takes_all and not self._listed_by.passed:
            return None
        failures = [self.failure(symbol) for symbol in self.symbols]
        return failures[-1] if failures and all(failures) else None

    def shortfall(self) -> list[DtcError]:
        """What has failed, and what is missing although the timeout may not have passed."""
        found = {symbol: self.failure(symbol) for symbol in self.symbols}
        for symbol in found if self._is_listed and not self.takes_all else ():
            if not (found[symbol] or self._was_served(symbol)):
                ticker = self.tickers.get(symbol)
                found[symbol] = self._explain(ticker, None) if ticker else self._absence(symbol)
        return [error for error in found.values() if error]

    def require_data(self, seconds: float) -> None:
        if not self.feed.relayed:
            raise self._nothing_relayed(seconds)
        problems = self.shortfall()
        if problems and not any(map(self._was_served, self.symbols)):
            raise combined(problems)
        super().require_data(seconds)

    def report_missing(self) -> None:
        for symbol in self.symbols:
            if symbol not in self.tickers and symbol not in self._warned and self.feed.relayed:
                self._connection.notify(str(self._absence(symbol)))

    def first(self, wanted: Callable[[Event], bool]) -> Event:
        try:
            return super().first(wanted)
        except NoAnswer as error:
            raise self._fatal_error() or error from None

    def first_of_each(self) -> dict[str, Event | DtcError]:
        """With no symbol named, those of the server's first list. A silent one is only noted."""
        while not (self._listed_by.passed or self._connection.failure or self._has_enough_names):
            self._closed.wait(0.01)
        if not self.feed.relayed:
            raise self._connection.failure or self._nothing_relayed(self._patience)
        if not self.takes_all:
            return super().first_of_each()
        self._stop_adding()
        found = super().first_of_each()
        silent = [symbol for symbol, each in found.items() if isinstance(each, NoAnswer)]
        for symbol in silent if len(silent) < len(found) else ():
            self._connection.notify(str(found.pop(symbol)))
        return found

    @property
    def _has_enough_names(self) -> bool:
        return self._is_listed if self.takes_all else bool(self.feed.relayed)

    def _unscaled_warning(self, symbol: str) -> str:
        return f"{symbol} is relayed with no tick size. Prices are as sent, and may be unscaled."

    def _warn(self) -> None:
        super()._warn()
        is_live = self._connection.is_up and self.feed.available
        if is_live and not self._quiet and now() - self.feed.renewed_at > self._patience:
            for symbol, ticker in list(self.tickers.items()):
                self._warn_of_lapse(symbol, ticker)

    def _warn_of_lapse(self, symbol: str, ticker: Ticker) -> None:
        """It is no failure, since the server may take the symbol up again."""
        has_id = self.feed.has_id(ticker)
        is_expected = self._was_served(symbol) or (self.takes_all and self._due[symbol].passed)
        if has_id and self.has_data(symbol):
            self._lapsed.discard(symbol)
        elif is_expected and symbol not in self._lapsed and not self._refusal(ticker):
            self._lapsed.add(symbol)
            why = self._explain(ticker, None) if has_id else f"{symbol} is no longer relayed"
            self._connection.notify(str(why))
