"""The trades of a period, in each of the ways that `pnl` shows them, and their statistics."""

from collections.abc import Iterable, Sequence
from datetime import datetime, tzinfo
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

import msgspec

from dtccli.errors import InvalidInput
from dtccli.model.arguments import check_name
from dtccli.model.orders import Listing
from dtccli.model.prices import plain
from dtccli.model.roundtrips import Group, Holding, RoundTrip, Total, grouped, total_of, totals
from dtccli.model.tradingdays import TradingDays

GROUPINGS = ("trade", "position", "day", "symbol")
_RATIO_PLACES = 8


class Stats(msgspec.Struct, frozen=True):
    """The statistics of one account's flat-to-flat trades in one currency, after fees.

    Attributes:
        account, currency: Whose trades they are, and the currency of the amounts.
        trades: How many there are, with those of unknown result.
        win_rate: The share of the known results that are above 0, from 0 to 1.
        net: The sum of the known results.
        average_win, average_loss: The mean result above 0, and below 0. A loss is negative.
        profit_factor: The sum of the wins over the sum of the losses. It is None with no loss.
        max_drawdown: The deepest fall of the running total from its high, as a positive amount.
            The total starts at 0, and moves as each trade ends.
        wins, losses: How many results are above 0, and below 0.
        unknown: How many trades have no result, and so are in none of the figures.
        pnl, fees: The sum before fees, and the fees.
        without_fees: How many results have no fee taken off, since none is set for the symbol.
        symbol: Set only where the currency is not known, since each symbol then has its own row.

    A figure that cannot be worked out is None.
    """

    account: str | None
    currency: str | None
    trades: int
    win_rate: Decimal | None
    net: Decimal | None
    average_win: Decimal | None
    average_loss: Decimal | None
    profit_factor: Decimal | None
    max_drawdown: Decimal | None
    wins: int
    losses: int
    unknown: int
    pnl: Decimal | None
    fees: Decimal | None
    without_fees: int
    symbol: str | None


class Period(NamedTuple):
    """The time that a review covers, and how its times are told."""

    start: datetime
    end: datetime
    zone: tzinfo
    days: TradingDays


class Review:
    """The trades of a period, from one listing of the fills, as `Client.review` returns them.

    `rows` lists them, `stats` gives their statistics, and `dtccli.save_report` writes their page.
    """

    def __init__(
        self,
        holdings: Sequence[Holding],
        period: Period,
        warnings: Sequence[str] = (),
        *,
        only_symbol: str | None = None,
        is_demo: bool = False,
        is_replay: bool = False,
    ) -> None:
        self.holdings = holdings
        self.period = period
        self.warnings = warnings
        self.only_symbol = only_symbol
        self.is_demo = is_demo
        self.is_replay = is_replay

    def rows(self, by: str = "trade") -> list[RoundTrip] | list[Total]:
        """Return the rows of `Client.pnl` for this `by`: "trade", "position", "day" or "symbol"."""
        check_grouping(by)
        if by == "trade":
            return Listing(RoundTrip, self.trips)
        if by == "position":
            return Listing(RoundTrip, self.positions)
        return Listing(Total, totals(self.trips, by, self.period.days))

    def stats(self) -> list[Stats]:
        """Return the statistics of the flat-to-flat trades, for each account and currency."""
        groups = grouped(self.positions)
        return Listing(Stats, (stats_of(group, trades) for group, trades in groups.items()))

    @cached_property
    def trips(self) -> list[RoundTrip]:
        """Return each entry with its exit, first in, first out."""
        return _by_exit(trip for holding in self.holdings for trip in holding.trips)

    @cached_property
    def positions(self) -> list[RoundTrip]:
        """Return the trades from flat to flat. A position that is still open is not one yet."""
        return _by_exit(each.as_one_trade() for each in self.holdings if each.ending != "open")

    @property
    def has_fees(self) -> bool:
        return any(trip.fees is not None for trip in self.trips)

    def open_position_notes(self) -> list[str]:
        """Name the results that `positions` lacks, since a part of the position is still held."""
        return [_still_open(each.as_one_trade()) for each in self.holdings if each.ending == "open"]


def check_grouping(by: str) -> None:
    if check_name(by, "by") not in GROUPINGS:
        raise InvalidInput(f"by must be one of {', '.join(GROUPINGS)}, not {by!r:.40}")


def _by_exit(trips: Iterable[RoundTrip]) -> list[RoundTrip]:
    return sorted(trips, key=lambda trip: trip.exit_time.timestamp() if trip.exit_time else 0)


def _still_open(closed: RoundTrip) -> str:
    result = "an unknown result"
    if closed.net is not None:
        result = f"{closed.net:+,.2f} {closed.currency or ''}".rstrip()
    return (
        f"the position of {closed.account or 'the account'} in {closed.symbol} is still open, so "
        f"it is left out. So far {closed.quantity} of it has been closed, for {result}."
    )


class EquityPoint(NamedTuple):
    total: Decimal
    drawdown: Decimal
    """How far the total is below its high so far, as a positive amount."""


def equity_curve(results: Iterable[Decimal]) -> list[EquityPoint]:
    """Return the running total at the start, where it is 0, and after each result."""
    total = Decimal(0)
    high = total
    curve = [EquityPoint(total, Decimal(0))]
    for result in results:
        total += result
        high = max(high, total)
        curve.append(EquityPoint(total, high - total))
    return curve


def stats_of(group: Group, trades: Sequence[RoundTrip]) -> Stats:
    """Work out the statistics of trades that are in the order of their exits."""
    total = total_of(group, trades)
    results = [trade.net for trade in trades if trade.net is not None]
    wins = [result for result in results if result > 0]
    losses = [result for result in results if result < 0]
    deepest = max(point.drawdown for point in equity_curve(results))
    return Stats(
        account=total.account,
        currency=total.currency,
        trades=total.trades,
        win_rate=_ratio(len(wins), len(results)),
        net=total.net,
        average_win=_ratio(sum(wins), len(wins)),
        average_loss=_ratio(sum(losses), len(losses)),
        profit_factor=_ratio(sum(wins), -sum(losses)),
        max_drawdown=plain(deepest) if results else None,
        wins=len(wins),
        losses=len(losses),
        unknown=total.unknown,
        pnl=total.pnl,
        fees=total.fees,
        without_fees=total.without_fees,
        symbol=total.symbol,
    )


def _ratio(amount: Decimal | int, divisor: Decimal | int) -> Decimal | None:
    if not divisor:
        return None
    return plain(Decimal(f"{Decimal(amount) / divisor:.{_RATIO_PLACES}f}"))
