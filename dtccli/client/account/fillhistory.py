"""Keeps the fills that the server lists, and finds the position that goes with them.

The server's position can trail its fills, so three figures are compared: the position as reported,
as expected from the fills that the server pushed, and as the listed fills alone make it.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from decimal import Decimal
from functools import cache

from dtccli import clock
from dtccli.client.account.state import AccountState
from dtccli.client.account.wire import FillRow, fill_of, name_in
from dtccli.client.session.waiting import Deadline, now
from dtccli.client.session.wirevalues import decimal_or_none, recent_micros
from dtccli.client.symbols import Name, Symbols
from dtccli.model.executions import FLAT, Effect, Execution, positions_before
from dtccli.model.times import SECOND
from dtccli.protocol.enums import BuySell, OpenCloseTrade

_MOMENT = 3.0  # seconds. Fill times are cut to the second, and two clocks differ.
_LISTED_LATE = 10.0  # seconds by which a fill may reach the server's list after its own time
_LONGEST_WAIT = 3.0  # seconds, for a position that never follows its fills
_POLL = 0.02  # seconds. A position can settle by time alone, with no message.
_EFFECTS: dict[int, Effect] = {OpenCloseTrade.OPEN: "open", OpenCloseTrade.CLOSE: "close"}


@dataclass(eq=False)
class InstrumentFills:
    """One account's fills in one instrument, under the first name that it came with."""

    account: str
    name: Name
    rows: list[FillRow] = field(default_factory=list)
    listed_at: float = 0.0
    """When the latest of them was first listed."""
    is_latest_news: bool = False
    """Whether a listing just before lacked the latest. Then it is new, whatever its time says."""
    turnover: dict[int, float] = field(default_factory=lambda: {1: 0.0, -1: 0.0})
    """Their quantities by side: 1 for what was bought, and -1 for what was sold."""

    def add(self, rows: list[FillRow]) -> None:
        """Keep fills that have just been listed, which come oldest first."""
        is_in_order = not self.rows or _seconds_of(self.rows[-1]) <= _seconds_of(rows[0])
        self.rows += rows
        self.listed_at = now()
        if not is_in_order:
            self.rows.sort(key=_seconds_of)
        for row in rows:
            self.turnover[_side_of(row)] += row.Quantity

    def turnover_before_latest(self) -> dict[int, float]:
        """Return the turnover without the fills that the position may not show yet."""
        turnover = dict(self.turnover)
        for row in reversed(self.rows):
            if not self.was_just_listed or _seconds_of(row) + _MOMENT < clock.seconds():
                break
            turnover[_side_of(row)] -= row.Quantity
        return turnover

    @property
    def was_just_listed(self) -> bool:
        return bool(self.rows) and now() <= self.listed_at + _MOMENT

    @property
    def has_just_filled(self) -> bool:
        """Tell whether the latest fill is so new that the position may not show it yet."""
        if not self.was_just_listed:
            return False
        if self.is_latest_news:
            return True
        filled_at = _seconds_of(self.rows[-1])
        return not filled_at or clock.seconds() < filled_at + _MOMENT


class FillHistory:
    """This holds the listed fills by account and instrument, each once and oldest first."""

    def __init__(self, state: AccountState, symbols: Symbols) -> None:
        self.instruments: list[InstrumentFills] = []
        self._state = state
        self._symbols = symbols
        self._by_name: dict[tuple[str, Name], InstrumentFills] = {}
        self._seen: Counter[tuple[object, ...]] = Counter()
        self._converted: dict[InstrumentFills, tuple[object, list[Execution]]] = {}
        self._clock_offset: float | None = None
        """The server's clock is at least this far ahead of `now()`, going by its fills."""
        self._asked_at = 0.0

    def of(self, account: str, name: Name) -> InstrumentFills:
        """Return the fills of this instrument, however its name is spelt."""
        key = account.casefold(), name
        if key not in self._by_name:
            self._by_name[key] = self._find_or_add(account, name)
        return self._by_name[key]

    def _find_or_add(self, account: str, name: Name) -> InstrumentFills:
        for each in self.instruments:
            if each.account.casefold() == account.casefold() and self._state.is_same(
                each.name, name
            ):
                return each
        self.instruments.append(InstrumentFills(account, name))
        return self.instruments[-1]

    def take(self, rows: list[FillRow], asked_at: float) -> dict[InstrumentFills, list[FillRow]]:
        """Keep a listing, which may repeat earlier ones, and return the fills that are new."""
        follows_closely = bool(self._asked_at) and asked_at < self._asked_at + _LISTED_LATE
        self._asked_at = asked_at
        new: dict[InstrumentFills, list[FillRow]] = {}
        for row in self._unseen(rows):
            new.setdefault(self.of(row.TradeAccount, name_in(row)), []).append(row)
        # A listing may be grouped by account or symbol, so each instrument is put in order alone.
        new = {fills: _oldest_first(added) for fills, added in new.items()}
        for fills, added in new.items():
            is_traded_on = bool(fills.rows) and _seconds_of(fills.rows[-1]) <= _seconds_of(
                added[-1]
            )
            fills.add(added)
            fills.is_latest_news = follows_closely and is_traded_on
            if filled_at := _seconds_of(added[-1]):
                # The server's clock has passed this fill's time. A time in our future is capped.
                offset = min(filled_at, clock.seconds()) - now()
                self._clock_offset = max(offset, self._clock_offset or offset)
        return new

    def _unseen(self, rows: list[FillRow]) -> list[FillRow]:
        """Return the rows that no earlier listing had.

        Two fills can be alike in every field, so they are counted.
        """
        unseen = []
        listed: Counter[tuple[object, ...]] = Counter()
        for row in rows:
            terms = row.Symbol, row.BuySell, row.Price, row.Quantity
            key = row.TradeAccount, row.UniqueExecutionID, row.DateTime, *terms
            listed[key] += 1
            if listed[key] > self._seen[key]:
                self._seen[key] += 1
                unseen.append(row)
        return unseen

    def next_start(self) -> datetime | None:
        """Return the time from which to ask for new fills, or None if there has been no fill.

        It goes by the server's clock, since ours may be ahead and would then skip fills.
        """
        if self._clock_offset is None:
            return None
        return datetime.fromtimestamp(self._asked_at + self._clock_offset - _LISTED_LATE, UTC)

    def executions(self, rows: Iterable[FillRow]) -> list[Execution]:
        """Convert rows to displayed prices. Their symbols must have been defined."""
        scale_of = cache(self._symbols.scale_of)
        executions = [
            Execution(
                fill_of(row, scale_of(name_in(row))),
                _EFFECTS.get(row.OpenClose),
                # A server that does not keep this field may send 0 in it.
                decimal_or_none(row.PositionQuantity) or None,
            )
            for row in rows
        ]
        return [each for each in executions if each.change]

    def executions_of(self, fills: InstrumentFills) -> list[Execution]:
        """Convert all of an instrument's rows, unless neither they nor its scale have changed."""
        version = len(fills.rows), self._symbols.scale_of(fills.name)
        if fills not in self._converted or self._converted[fills][0] != version:
            self._converted[fills] = version, self.executions(fills.rows)
        return self._converted[fills][1]

    def reported(self, fills: InstrumentFills) -> Decimal:
        """Return the position as the server last gave it."""
        return self._readings(fills)[0]

    def held_now(self, fills: InstrumentFills) -> Decimal:
        """Return the position after these fills.

        If two of the three figures agree, that is the answer. Otherwise it waits for the position
        to settle, and returns the expected one.
        """
        reported, expected = self._readings(fills)
        if reported == expected:
            return reported
        by_fills = self._held_by_fills_alone(fills)
        if by_fills in (reported, expected):
            return by_fills
        self.wait_until_settled([fills])
        return self._readings(fills)[1]

    def wait_if_in_doubt(self, instruments: Iterable[InstrumentFills]) -> bool:
        """Wait for each position that has a very new fill and disagrees with the listed fills.

        Otherwise the difference would be taken for a position held from before those fills.
        Return whether there was any. If so, the caller must list the positions and fills again.
        """
        doubtful = [
            fills
            for fills in instruments
            if fills.has_just_filled
            and self._held_by_fills_alone(fills) not in self._readings(fills)
        ]
        self.wait_until_settled(doubtful)
        return bool(doubtful)

    def wait_until_settled(self, instruments: Iterable[InstrumentFills]) -> None:
        deadline = Deadline(_LONGEST_WAIT)
        with self._state.changed:
            for fills in instruments:
                position = self._state.position(fills.account, fills.name)
                while not (position.is_settled or deadline.passed):
                    self._state.changed.wait(_POLL)

    def _readings(self, fills: InstrumentFills) -> tuple[Decimal, Decimal]:
        """Return the position as reported, and as the pushed fills make it."""
        with self._state.changed:
            position = self._state.position(fills.account, fills.name)
            reported = decimal_or_none(position.reported)
            expected = decimal_or_none(position.expected)
        return reported or FLAT, expected or FLAT

    def _held_by_fills_alone(self, fills: InstrumentFills) -> Decimal:
        """Return the position after the last listed fill, without using the reported one."""
        return positions_before(self.executions_of(fills), None)[-1]


def _side_of(row: FillRow) -> int:
    return 1 if row.BuySell == BuySell.BUY else -1


def _seconds_of(row: FillRow) -> float:
    return recent_micros(row.DateTime) / SECOND


def _oldest_first(rows: list[FillRow]) -> list[FillRow]:
    """Fills of one second keep their order, also in a listing that has the newest first."""
    if rows and _seconds_of(rows[0]) > _seconds_of(rows[-1]):
        rows = rows[::-1]
    return sorted(rows, key=_seconds_of)
