"""Works out each account's profit or loss today, for the loss limit and `check --max-daily-loss`.

With a daily loss limit of 500, dtc must know before an order whether you are already 500 down.
Not every server keeps that figure, so dtc works it out. Say you lost 300 on a trade this morning,
and hold a position that is now 250 down. The fills give the first amount, the position and a quote
give the second, and the result is -550.

That must be quick, since an order waits for it. The first call reads a week of fills, and builds a
"book" for each instrument: a `DayBook`, which is its running profit and not market depth. Later
calls ask for the new fills, the positions, the balances and the quotes in one round trip.

It must also be right just after a trade, when the server's positions and its list of fills may be
from different moments. If they disagree, dtc waits briefly, lists them again and rebuilds the book.
What still cannot be worked out is named in the result's `unknown`.
"""

import threading
from collections import defaultdict
from collections.abc import Callable
from datetime import datetime, timedelta
from decimal import Decimal
from functools import partial
from typing import Generic, NamedTuple, TypeVar

from dtccli import clock
from dtccli.client.account.fees import fee_of, no_fee_warning
from dtccli.client.account.fillhistory import FillHistory, InstrumentFills
from dtccli.client.account.lag import lags
from dtccli.client.account.latefills import WAIT_LAGS, LateFills
from dtccli.client.account.listings import DAYS_FOR_OLD_ENTRIES, DEFAULT_FILL_DAYS, Listings, Survey
from dtccli.client.account.wire import FillRow, name_in, position_of, within
from dtccli.client.market.orderquotes import OrderQuotes
from dtccli.client.session.connection import Connection
from dtccli.client.session.waiting import Background, Deadline, now, sleep
from dtccli.client.session.wirevalues import recent_time
from dtccli.client.symbols import Name, Symbols
from dtccli.errors import NoAnswer, Rejected
from dtccli.model.daybook import ZERO, DayBook, Prices, Valuation, day_book
from dtccli.model.dayresult import DayResult, day_result
from dtccli.model.executions import lacks_its_close
from dtccli.model.instrument import Instrument
from dtccli.model.orderquote import OLD_AFTER
from dtccli.model.orders import Balance, Position
from dtccli.model.tradingdays import TradingDays
from dtccli.store.resets import ResetNote

_USUAL_DELAY = 600.0  # of a delayed quote, in seconds
Answer = TypeVar("Answer")


class DayResults:
    """Keeps the day of each account on one connection. Any thread may call it."""

    def __init__(
        self, connection: Connection, listings: Listings, symbols: Symbols, quotes: OrderQuotes
    ) -> None:
        self._connection = connection
        self._state = listings.state
        self._new_day = partial(_AccountDay, connection, listings, symbols, quotes)
        self._days: dict[str, _AccountDay] = {}
        self._lock = threading.Lock()

    def today(self, account: str, survey: Survey | None = None) -> DayResult:
        """Return the account's result for the day that `trading_session` and `tz` give.

        A listing that is rejected or unanswered becomes a reason in the result. A lost link raises.
        A `survey` that has just been started saves listing the positions and fills a second time.
        """
        settings = self._connection.settings
        days = TradingDays.of(settings.trading_session, settings.tz)
        start = days.start_of(days.today())
        with self._lock:
            day = self._days.get(account)
            # A new link may lead to a restarted server, with other fills.
            if not day or day.start != start or day.created_at < self._state.linked_at:
                day = self._days[account] = self._new_day(account, start)
        with day.lock:
            return day.result(survey)

    def fills_wanted_since(self) -> datetime | None:
        """Return the time from which a survey should list the fills, to serve `today` as well."""
        with self._lock:
            starts = [day.next_start() for day in self._days.values()]
        return min(filter(None, starts), default=None)


class _RepeatedRequest(Generic[Answer]):
    """Sends a request again for each result, although some servers never answer it.

    If the very first request times out, `answer` raises at once from then on, so that each order
    does not wait for the timeout again. That ends when the server does answer.
    """

    def __init__(self) -> None:
        self._job: Background[Answer] | None = None
        self._has_been_answered = False
        self._silence: NoAnswer | None = None

    def ask(self, request: Callable[[], Answer]) -> None:
        """Send the request. After a silence it still goes, since an answer may come one day."""
        if self._silence and self._job:
            if not self._job.wait(0):
                return
            if not self._job.error:
                self._silence = None
        self._job = Background(request)

    def share(self, job: Background[Answer]) -> None:
        """Use a request that is already under way, instead of sending one."""
        self._job = job
        self._silence = None

    def answer(self) -> Answer:
        assert self._job, "ask first"
        if self._silence:
            raise NoAnswer(str(self._silence))
        try:
            answer = self._job.result()
        except NoAnswer as silence:
            if not self._has_been_answered:
                self._silence = silence
            raise
        self._has_been_answered = True
        return answer


class _KeptBook(NamedTuple):
    book: DayBook
    scale: Instrument | None
    """The definition that its prices were read with."""
    built_at: datetime
    is_provisional: bool
    """It was built just after a trade, which the fills or the position may not have shown yet."""


class _AccountDay:
    """Works out one account's result. A new day or a new link gets a new instance."""

    def __init__(
        self,
        connection: Connection,
        listings: Listings,
        symbols: Symbols,
        quotes: OrderQuotes,
        account: str,
        start: datetime,
    ) -> None:
        self.start = start
        self.created_at = now()
        self.lock = threading.Lock()
        self._connection = connection
        self._listings = listings
        self._symbols = symbols
        self._quotes = quotes
        self._account = account
        self._history = FillHistory(listings.state, symbols)
        self._books: dict[InstrumentFills, _KeptBook] = {}
        self._fees: dict[Name, Decimal] = {}
        self._late_fills: dict[InstrumentFills, LateFills] = {}
        self._overdue: list[str] = []
        """The symbols with a fill that was pushed, and is still not listed."""
        self._is_loaded = False
        """Whether the last update read both fills and positions, so that new fills are enough."""
        self._has_looked_far_back = False
        self._fills_error = ""
        self._positions_error = ""
        self._fills = _RepeatedRequest[list[FillRow]]()
        self._balances = _RepeatedRequest[list[Balance]]()
        self._prices: dict[InstrumentFills, _RepeatedRequest[Prices]] = defaultdict(
            _RepeatedRequest
        )

    def next_start(self) -> datetime | None:
        """Return the time from which new fills are wanted, or None if all are."""
        return self._history.next_start() if self._is_loaded else None

    def result(self, survey: Survey | None) -> DayResult:
        """Work out the day's result.

        If part of it is unknown and a book was built just after a trade, wait and build that again.
        """
        deadline = Deadline(lags(WAIT_LAGS))
        result = self._work_out(survey)
        while result.unknown and self._is_loaded and not deadline.passed:
            provisional = [fills for fills, kept in self._books.items() if kept.is_provisional]
            if not provisional:
                break
            sleep(min(max(map(self._seconds_until_settled, provisional)), lags(0.25)))
            for fills in provisional:
                del self._books[fills]
            result = self._work_out(None)
        return result

    def _seconds_until_settled(self, fills: InstrumentFills) -> float:
        """Return for how much longer the fills and the position may be from different moments."""
        state = self._listings.state
        with state.changed:
            changed_at = state.position(fills.account, fills.name).moved_at
        if fills.has_just_filled:
            changed_at = max(changed_at, fills.listed_at)
        return max(changed_at + lags() - now(), 0)

    def _work_out(self, survey: Survey | None) -> DayResult:
        """Bring the books up to date and value them, while balances and quotes are fetched."""
        self._balances.ask(partial(self._listings.balances, self._account))
        quoted = self._ask_for_prices(already=set())
        self._update_books(survey)
        quoted |= self._ask_for_prices(already=quoted)  # for the books that have just appeared
        valuations = [self._value(fills, fills in quoted) for fills in self._books]
        try:
            balances = self._balances.answer()
        except (Rejected, NoAnswer):
            balances = []
        return day_result(
            valuations, balances, self._fills_error, self._positions_error, self._overdue
        )

    def _update_books(self, survey: Survey | None) -> None:
        self._list(self._history.next_start(), survey)
        if self._is_loaded:
            self._look_for_missing_fills()
        elif not self._positions_error and self._history.wait_if_in_doubt(self._held_today()):
            self._list(self._history.next_start())
        self._wait_for_late_fills()
        self._build_books()
        if self._needs_older_fills():
            self._has_looked_far_back = True
            self._look_far_back()
        self._is_loaded = not (self._fills_error or self._positions_error)

    def _look_for_missing_fills(self) -> None:
        """List the whole week again if a position still disagrees with its book after a wait.

        Either its fill is late, or the account was reset.
        """
        unexplained = list(filter(self._disagrees_with_position, self._held_today()))
        self._history.wait_until_settled(unexplained)
        if any(map(self._disagrees_with_position, unexplained)):
            self._list(None)

    def _wait_for_late_fills(self) -> None:
        """List the fills again for a few seconds, while a trade is known that they lack."""
        state = self._listings.state
        deadline = Deadline(lags(WAIT_LAGS))
        start = self._history.next_start()
        with state.changed:
            is_missing = any(each.is_missing for each in self._late_fill_checks())
        unclosed = self._unclosed() if self._may_lack_a_close() else []
        is_awaited = is_missing or bool(unclosed)
        while is_awaited and not (self._fills_error or deadline.passed):
            self._list(start)
            start = None  # next, list the whole week: a very late fill is dated before `start`
            with state.changed:
                is_awaited = any(each.is_awaited for each in self._late_fill_checks())
            is_awaited = is_awaited or self._may_lack_a_close()
            if is_awaited:
                sleep(lags(0.25))
        self._note_resets(unclosed)
        with state.changed:
            late = self._late_fills
            self._overdue = [fills.name.symbol for fills in late if late[fills].is_overdue]
            for each in late.values():
                each.restart_count_if_settled()

    def _late_fill_checks(self) -> list[LateFills]:
        """Return a `LateFills` for each instrument. Call it with the state's lock held."""
        state = self._listings.state
        for position in state.positions(self._account):
            # This adds the instrument to the history, even if it has no listed fill.
            self._history.of(position.account or self._account, position.name)
        for fills in self._history.instruments:
            if fills not in self._late_fills:
                position = state.position(fills.account, fills.name)
                self._late_fills[fills] = LateFills(fills, position)
                if not self._is_loaded:
                    self._late_fills[fills].count_from_now()
        return list(self._late_fills.values())

    def _may_lack_a_close(self) -> bool:
        """Tell whether an instrument is flat, while its listed fills leave a position open.

        Just after the logon, that may be a close that came too early to be pushed to us, and is too
        new to be listed.
        """
        is_new_link = now() < self._listings.state.linked_at + lags(WAIT_LAGS)
        if self._is_loaded or self._positions_error or not is_new_link:
            return False
        return bool(self._unclosed())

    def _unclosed(self) -> list[InstrumentFills]:
        """Return the flat instruments that lack a closing fill, and are not known to be reset."""
        return [
            fills
            for fills in self._held_today()
            if not self._history.reported(fills)
            and lacks_its_close(self._history.executions_of(fills))
            and not self._reset_note(fills).exists()
        ]

    def _note_resets(self, awaited: list[InstrumentFills]) -> None:
        """Note those whose closing fill never came, so that the next connection need not wait."""
        if not awaited or self._fills_error or self._positions_error:
            return
        for fills in self._unclosed():
            if fills in awaited and not fills.has_just_filled:
                self._reset_note(fills).write()

    def _reset_note(self, fills: InstrumentFills) -> ResetNote:
        row = fills.rows[-1]
        latest_fill = f"{row.DateTime} {row.UniqueExecutionID} {row.BuySell} {row.Quantity}"
        server = self._connection.settings.server
        return ResetNote(server, fills.account, fills.name.symbol, latest_fill)

    def _list(self, start: datetime | None, survey: Survey | None = None) -> None:
        """List the positions, and the fills since `start` or else those of the past week."""
        asked_at = self._ask_for_fills(start, survey)
        self._fills_error = ""
        self._positions_error = ""
        try:
            rows = survey.positions.result() if survey else self._listings.positions(self._account)
            for row in rows:
                if within(self._account, row.TradeAccount):
                    self._history.of(row.TradeAccount or self._account, name_in(row))
        except (Rejected, NoAnswer) as error:
            self._positions_error = str(error)
        try:
            own = [row for row in self._fills.answer() if within(self._account, row.TradeAccount)]
            self._take(own, asked_at)
        except (Rejected, NoAnswer) as error:
            self._fills_error = str(error)
        self._symbols.define_for_prices(fills.name for fills in self._held_today())

    def _ask_for_fills(self, start: datetime | None, survey: Survey | None) -> float:
        """Ask for the fills, unless the survey has done so. Return when they were asked for."""
        if self._is_loaded and survey and start:
            listing = survey.fills_that_cover(self._account, start)
            if listing:
                self._fills.share(listing)
                return survey.asked_at
        asked_at = now()
        self._fills.ask(partial(self._listings.fills, self._account, DEFAULT_FILL_DAYS, start))
        return asked_at

    def _take(self, rows: list[FillRow], asked_at: float) -> None:
        """Apply the new fills. A book that they do not fit is dropped, and so built again."""
        for fills, new in self._history.take(rows, asked_at).items():
            is_in_order = fills.rows[-len(new) :] == new and self._is_today(new[0])
            if not (self._is_loaded and is_in_order and self._extend_book(fills, new)):
                self._books.pop(fills, None)

    def _extend_book(self, fills: InstrumentFills, new: list[FillRow]) -> bool:
        """Add the fills to the instrument's book, and tell whether they all fit."""
        self._symbols.define_for_prices(map(name_in, new))
        if fills not in self._books:  # it was flat, and had not been traded today
            self._keep(fills, DayBook())
        book, _, built_at, _ = self._books[fills]
        for execution in self._history.executions(new):
            # The position that the book was built on may already have counted this fill.
            is_counted = book.relies_on_position and (execution.fill.time or built_at) <= built_at
            if is_counted or not execution.can_follow(book.held):
                return False
            book.take(execution)
        return True

    def _keep(self, fills: InstrumentFills, book: DayBook) -> None:
        scale = self._symbols.scale_of(fills.name)
        is_provisional = self._seconds_until_settled(fills) > 0
        self._books[fills] = _KeptBook(book, scale, clock.now(), is_provisional)

    def _held_today(self) -> list[InstrumentFills]:
        """Return the instruments that are held, or have been held today."""
        return [
            fills
            for fills in self._history.instruments
            if fills in self._books
            or (fills.rows and self._is_today(fills.rows[-1]))
            or self._history.reported(fills)
        ]

    def _is_today(self, row: FillRow) -> bool:
        return (recent_time(row.DateTime) or self.start) >= self.start

    def _disagrees_with_position(self, fills: InstrumentFills) -> bool:
        if self._positions_error or fills.has_just_filled:
            return False
        held = self._books[fills].book.held if fills in self._books else 0
        return held != self._history.reported(fills)

    def _build_books(self) -> None:
        for fills in self._held_today():
            is_current = (
                fills in self._books
                and self._books[fills].scale == self._symbols.scale_of(fills.name)
                and not self._disagrees_with_position(fills)
            )
            if not is_current:
                self._build_book(fills)

    def _build_book(self, fills: InstrumentFills) -> None:
        self._symbols.define_for_prices(map(name_in, fills.rows))
        executions = self._history.executions_of(fills)
        book = day_book(
            [each for each in executions if (each.fill.time or self.start) < self.start],
            [each for each in executions if (each.fill.time or self.start) >= self.start],
            None if self._positions_error else self._history.held_now(fills),
            self._positions_in(fills),
        )
        self._keep(fills, book)

    def _needs_older_fills(self) -> bool:
        if self._has_looked_far_back or self._fills_error:
            return False
        return any(kept.book.lacks_entry for kept in self._books.values())

    def _look_far_back(self) -> None:
        """List a year of fills, to find the entry of a position that is over a week old."""
        asked_at = now()
        try:
            rows = self._listings.fills(self._account, DAYS_FOR_OLD_ENTRIES, None)
        except (Rejected, NoAnswer):
            return  # the entry stays unknown, and the result says so where that matters
        self._take(rows, asked_at)
        self._build_books()

    def _positions_in(self, fills: InstrumentFills) -> list[Position]:
        state = self._listings.state
        with state.changed:
            rows = list(state.position(fills.account, fills.name).rows)
        scale = self._symbols.scale_of(fills.name)
        positions = [position_of(row, scale) for row in rows]
        return [each for each in positions if each.quantity]

    def _ask_for_prices(self, already: set[InstrumentFills]) -> set[InstrumentFills]:
        """Ask for the quotes that the books need, except `already`. Return those asked for."""
        wanted = {fills for fills, kept in self._books.items() if kept.book.needs_prices} - already
        for fills in wanted:
            self._prices[fills].ask(partial(self._fetch_prices, fills.name))
        return wanted

    def _fetch_prices(self, name: Name) -> Prices:
        instrument = self._symbols.known(*name)
        if instrument.is_stub:
            return Prices()
        with self._quotes.asking(name, wanted=True) as quote_of:
            answer = quote_of(instrument)
        quote = answer.quote
        if quote is None:
            raise NoAnswer(f"there is no quote for {name}")
        # All prices newer than OLD_AFTER tie, so the first of last, bid and ask wins among them.
        # If all are older, the newest wins.
        known = [quote.prices[each] for each in ("last", "bid", "ask") if each in quote.prices]
        best = min(known, key=lambda price: max(price.age, OLD_AFTER), default=None)
        if best is None:
            return Prices(settlement=quote.settlement)
        age = max(best.age, _USUAL_DELAY) if best.is_delayed else best.age
        quoted_at = clock.now() - timedelta(seconds=0 if best.is_fresh else age)
        return Prices(current=best.price, time=quoted_at, settlement=quote.settlement)

    def _value(self, fills: InstrumentFills, is_quoted: bool) -> Valuation:
        try:
            prices = self._prices[fills].answer() if is_quoted else Prices()
        except (Rejected, NoAnswer):
            prices = Prices()
        instrument = self._symbols.known(*fills.name)
        book = self._books[fills].book
        fee = self._fee_of(fills.name) if book.traded else ZERO
        return book.value(instrument, self._positions_in(fills), prices, fee)

    def _fee_of(self, name: Name) -> Decimal:
        """Look the fee up once a day, and warn if `fees` is set but has none for this symbol."""
        if name not in self._fees:
            setting = self._connection.settings.fees
            fee = fee_of(setting, name)
            if setting and fee is None:
                self._connection.notify(f"warning: {no_fee_warning([name.symbol])}")
            self._fees[name] = fee or ZERO
        return self._fees[name]
