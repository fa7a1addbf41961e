"""This module joins futures contracts into one continuous series.

`contracts` reads the sources and `rolling` finds the rolls. Here each contract gives its stretch of
rows, with its prices adjusted.
"""

from collections.abc import Iterator, Sequence
from datetime import tzinfo
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dtccli.model.rolls import corrections
from dtccli.model.series import Series
from dtccli.model.storedgaps import StoredGap, touching
from dtccli.store.history.contracts import StoredContract, contracts_in_order
from dtccli.store.history.rolling import find_rolls
from dtccli.store.history.schemas import CONTRACT, values_of, with_values
from dtccli.store.history.sources import Notify
from dtccli.store.history.stored import StoredSeries
from dtccli.store.tables import Table

_PRICE_COLUMNS = ("open", "high", "low", "close", "price", "bid", "ask")
_DECIMALS = 9


class Stretch(NamedTuple):
    """A stretch is the part of a series that one contract gives. None is no limit."""

    contract: StoredContract
    start: int | None
    end: int | None
    correction: Decimal
    """What its prices gain, or are multiplied by."""

    def range_within(self, series: Series) -> tuple[int | None, int | None]:
        """Return the start and the end of what lies in the range of the series."""
        starts = [time for time in (self.start, series.start) if time is not None]
        ends = [time for time in (self.end, series.end) if time is not None]
        return max(starts, default=None), min(ends, default=None)


class StitchPlan(NamedTuple):
    """A plan is a whole continuous series, and the stretches that make it up."""

    series: Series
    stretches: list[Stretch]

    def series_in_range(
        self, start: str | None, end: str | None, days: int | None, zone: tzinfo
    ) -> Series:
        """Return the series with the range that a user gave, and the sources' gaps within it."""
        newest = self.stretches[-1].contract
        series = self.series.with_range(start, end, days, zone).counted_back(lambda: newest.last)
        gaps: list[StoredGap] = []
        for stretch in self.stretches:
            gaps += touching(stretch.contract.stored.gaps_to_pass_on, *stretch.range_within(series))
        return series.changed(gaps=touching(gaps, series.start, series.end))

    def tables(self, series: Series, notify: Notify) -> Iterator[Table]:
        """Yield the adjusted rows in the range of the series, each with its contract."""
        for stretch in self.stretches:
            contract = stretch.contract
            start, end = stretch.range_within(series)
            contract.stored.warn_of_gaps(start, end, notify)
            for table in contract.stored.tables(start, end):
                adjusted = _adjusted(table, series.roll_adjustment, stretch.correction)
                yield adjusted.append_column(CONTRACT, pa.repeat(contract.symbol, table.num_rows))


def plan_stitching(
    sources: Sequence[StoredSeries],
    symbol: str,
    roll: str,
    adjustment: str,
    zone: tzinfo,
    notify: Notify,
) -> StitchPlan:
    """Plan a series named `symbol`. `roll` and `adjustment` are `--roll` and `--adjust` as typed.

    What cannot be stitched raises InvalidInput here, before any row is written.
    """
    contracts = contracts_in_order(sources)
    rule, rolls = find_rolls(contracts, roll, zone, notify)
    by_symbol = {each.symbol: each for each in contracts}
    held = [contracts[0], *(by_symbol[each.new] for each in rolls)]
    times = [each.time for each in rolls]
    starts = [None, *times]
    ends = [*times, None]
    stretches = list(map(Stretch, held, starts, ends, corrections(rolls, adjustment)))
    series = held[-1].stored.series.changed(
        symbol=symbol,
        layout="stitched",
        rolls=tuple(rolls),
        roll_rule=rule,
        roll_adjustment=adjustment,
    )
    return StitchPlan(series, stretches)


def _adjusted(table: Table, adjustment: str, correction: Decimal) -> Table:
    is_ratio = adjustment == "ratio"
    no_change = 1 if is_ratio else 0
    if correction == no_change:
        return table
    for name in _PRICE_COLUMNS:
        if name not in table.column_names:
            continue
        prices = values_of(table, name, np.nan)
        if is_ratio:
            table = with_values(table, name, prices * float(correction))
        else:
            # Rounding takes off the noise of adding floats, so prices stay on the tick grid.
            table = with_values(table, name, (prices + float(correction)).round(_DECIMALS))
    return table
