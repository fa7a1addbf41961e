"""One continuous series from several contracts."""

import re
from collections.abc import Iterator, Sequence
from datetime import UTC, tzinfo
from datetime import time as clock_time
from decimal import Decimal
from itertools import pairwise

import numpy as np
import pyarrow as pa

from dtccli.config.settings import DEMO
from dtccli.errors import InvalidInput
from dtccli.model.bars import build_bars
from dtccli.model.rolls import Roll, corrections, day_overtaken, expiry_of
from dtccli.model.series import Series
from dtccli.model.sessions import Grid
from dtccli.model.storedgaps import StoredGap, touching
from dtccli.model.times import DAY, Interval, from_micros, parse_time, show_micros, to_micros
from dtccli.store.history.schemas import CONTRACT, values_of, with_values
from dtccli.store.history.sources import Notify
from dtccli.store.history.stored import StoredSeries
from dtccli.store.tables import Table

_PRICES = ("open", "high", "low", "close", "price", "bid", "ask")
_ALIKE = ("interval", "session", "adjusted", "price_multiplier")
_DAILY = Interval(DAY // 1_000_000)
_DECIMALS = 9


class StoredContract:
    """A source and its volume on each of its days: those of its session, or else of UTC."""

    def __init__(self, stored: StoredSeries) -> None:
        series = stored.series
        if stored.first is None or stored.last is None:
            raise InvalidInput(f"{stored.path} has no rows")
        if series.roll_rule:
            raise InvalidInput(f"{stored.path} is stitched already. Give the single contracts.")
        # The text writers quote nothing, and a spreadsheet runs what starts like a formula.
        if re.search(r'^[=+-]|[,"\\]', series.symbol):
            raise InvalidInput(f"{series.symbol} cannot stand in a contract column")
        self.stored = stored
        self.symbol = series.symbol
        self.first = stored.first
        self.last = stored.last
        self.days = Grid(_DAILY, None if series.interval.is_daily else series.session)
        self.volumes: dict[int, float] = {}
        for bars in build_bars(stored.records(None, None), self.days):
            self.volumes |= zip(
                bars.time.tolist(), np.nan_to_num(bars.volume).tolist(), strict=True
            )
        if not self.volumes:
            raise InvalidInput(f"{stored.path} has no prices")

    def day_after(self, day: int) -> int | None:
        return min((each for each in self.volumes if each > day), default=None)

    def latest(self, start: int, end: int) -> tuple[int, float] | None:
        """The last price in this range, and when its row ends."""
        found = None
        for run in self.stored.records(start, end):
            for at in np.flatnonzero(~np.isnan(run.close))[-1:]:
                found = min(self.end_of_row(int(run.time[at])), end), float(run.close[at])
        return found

    def end_of_row(self, time: int) -> int:
        return self.first_edge_from(time + 1)

    def first_edge_from(self, time: int) -> int:
        interval = self.stored.series.interval
        return Grid(interval, self.days.session).begins(time) if interval.seconds else time


def contracts_in_order(sources: Sequence[StoredSeries]) -> list[StoredContract]:
    """By the months in their names, or else by their last days."""
    _check_alike(sources)
    contracts = [StoredContract(each) for each in sources]
    expiries = {each.symbol: expiry_of(each.symbol, each.first) for each in contracts}
    if all(expiries.values()):
        contracts.sort(key=lambda each: expiries[each.symbol] or ())
    else:
        contracts.sort(key=lambda each: (max(each.volumes), min(each.volumes)))
    for old, new in pairwise(contracts):
        _check_overlap(old, new)
    return contracts


def _check_alike(sources: Sequence[StoredSeries]) -> None:
    if len(sources) < 2:
        raise InvalidInput("stitching needs two contracts or more: name their files, or a dataset")
    seen: dict[str, StoredSeries] = {}
    for other in sources:
        if (twin := seen.setdefault(other.series.symbol, other)) is not other:
            raise InvalidInput(f"{twin.path} and {other.path} both hold {other.series.symbol}")
    for one, other in pairwise(sources):
        if (one.series.server == DEMO) != (other.series.server == DEMO):
            raise InvalidInput(f"only one of {one.path} and {other.path} is demo data")
        if one.series.replayed != other.series.replayed:
            raise InvalidInput(f"only one of {one.path} and {other.path} is replayed data")
        for name in _ALIKE:
            ours = getattr(one.series, name)
            theirs = getattr(other.series, name)
            if ours != theirs:
                raise InvalidInput(
                    f"{one.path} and {other.path} differ in their {name.replace('_', ' ')}: "
                    f"{ours} and {theirs}"
                )


def _check_overlap(old: StoredContract, new: StoredContract) -> None:
    for early, late in ((old, new), (new, old)):
        if late.first >= early.end_of_row(early.last):
            raise InvalidInput(
                f"{old.symbol} and {new.symbol} do not overlap: there is a gap from "
                f"{show_micros(early.last)}, where {early.symbol} ends, to "
                f"{show_micros(late.first)}, where {late.symbol} starts"
            )


def rolls_by_volume(contracts: list[StoredContract], notify: Notify) -> list[Roll]:
    """Each on the day after the new contract first traded more, since only then is that known."""
    rolls: list[Roll] = []
    since = None
    for old, new in pairwise(contracts):
        overtaken = day_overtaken(old.volumes, new.volumes, since)
        last_day = max(old.volumes)
        if (day := new.day_after(last_day if overtaken is None else overtaken)) is None:
            notify(
                f"the data ends before a roll to {new.symbol}, so the series ends in {old.symbol}"
            )
            break
        if since is not None and last_day < since:
            raise InvalidInput(f"{old.symbol} ends before the roll to it, on {_date(since)}")
        if overtaken is None:
            notify(
                f"warning: {new.symbol} never traded more than {old.symbol}, so it follows its end"
            )
        elif sum(old.volumes[d] - new.volumes.get(d, 0) for d in old.volumes if d >= day) > 0:
            notify(
                f"warning: {old.symbol} still traded more than {new.symbol} after "
                f"{_date(overtaken)}, so that roll may be early. --roll takes dates too."
            )
        rolls.append(_roll(old, new, old.days.begins(day)))
        since = day
    return rolls


def roll_time(typed: str, series: Series, zone: tzinfo) -> int:
    """A date means the start of that day: of its session, if the contracts have one."""
    try:
        moment = parse_time(typed, zone)
    except InvalidInput as error:
        raise InvalidInput(f"--roll takes volume, or dates with commas between: {error}") from None
    local = moment.astimezone(zone)
    if local.time() != clock_time() or not (series.session or series.interval.is_daily):
        return to_micros(moment)
    date = to_micros(local.replace(tzinfo=UTC))
    return date if series.interval.is_daily else Grid(_DAILY, series.session).begins(date)


def rolls_at(contracts: list[StoredContract], times: list[int]) -> list[Roll]:
    pairs = list(pairwise(contracts))
    if len(times) != len(pairs):
        names = ", ".join(each.symbol for each in contracts)
        raise InvalidInput(
            f"--roll needs a date for each roll of {names}: {len(pairs)}, not {len(times)}"
        )
    # A bar is not split, so a roll within one takes place at its end.
    times = [old.first_edge_from(time) for (old, _), time in zip(pairs, times, strict=True)]
    if any(earlier >= later for earlier, later in pairwise(times)):
        raise InvalidInput("the dates of --roll must rise")
    for (old, new), time in zip(pairs, times, strict=True):
        _check_no_gap(old, new, time)
    return [_roll(old, new, time) for (old, new), time in zip(pairs, times, strict=True)]


def _check_no_gap(old: StoredContract, new: StoredContract, time: int) -> None:
    """A day that one of them traded would be missing, or one of them would not be used."""
    day = old.days.stamp(time)
    begins = old.days.begins
    too_late = any(max(old.volumes) < each and new.days.ends(each) <= time for each in new.volumes)
    too_early = any(time <= begins(each) and each < min(new.volumes) for each in old.volumes)
    if too_late or too_early or not old.first < time <= new.last:
        raise InvalidInput(
            f"a roll on {_date(day)} would leave a gap: {old.symbol} has "
            f"{_days_of(old)}, and {new.symbol} has {_days_of(new)}"
        )


def _days_of(contract: StoredContract) -> str:
    return f"{_date(min(contract.volumes))} to {_date(max(contract.volumes))}"


def _date(day: int) -> str:
    return from_micros(day).date().isoformat()


def _roll(old: StoredContract, new: StoredContract, time: int) -> Roll:
    for day in sorted(old.volumes.keys() & new.volumes.keys(), reverse=True):
        start = old.days.begins(day)
        end = min(old.days.ends(day), time)
        lasts = [each.latest(start, end) for each in (old, new)] if start < end else [None]
        if all(lasts):
            # One may have stopped hours before the other, as on the day of its expiry.
            end = min(last[0] for last in lasts if last)
            before = old.latest(start, end)
            after = new.latest(start, end)
            if before and after:
                return Roll(time, old.symbol, new.symbol, before[1], after[1])
    return Roll(time, old.symbol, new.symbol, None, None)


def _stretches(series: Series) -> Iterator[tuple[int | None, int | None]]:
    """The range that each contract in turn gives."""
    for since, until in pairwise([None, *(roll.time for roll in series.rolls), None]):
        yield (
            max((at for at in (since, series.start) if at is not None), default=None),
            min((at for at in (until, series.end) if at is not None), default=None),
        )


def gaps_used(contracts: list[StoredContract], series: Series) -> tuple[StoredGap, ...]:
    pairs = zip(contracts, _stretches(series), strict=False)
    gaps = (gap for each, used in pairs for gap in touching(each.stored.gaps_to_pass_on, *used))
    return touching(gaps, series.start, series.end)


def stitch(contracts: list[StoredContract], series: Series, notify: Notify) -> Iterator[Table]:
    amounts = corrections(series.rolls, series.roll_adjustment)
    for contract, amount, (start, end) in zip(contracts, amounts, _stretches(series), strict=False):
        contract.stored.warn_of_gaps(start, end, notify)
        for table in contract.stored.tables(start, end):
            table = _adjusted(table, series.roll_adjustment, amount)
            yield table.append_column(CONTRACT, pa.repeat(contract.symbol, table.num_rows))


def _adjusted(table: Table, adjustment: str, amount: Decimal) -> Table:
    if amount == (adjustment == "ratio"):
        return table
    for name in (each for each in _PRICES if each in table.column_names):
        prices = values_of(table, name, np.nan)
        if adjustment == "ratio":
            table = with_values(table, name, prices * float(amount))
        else:
            table = with_values(table, name, (prices + float(amount)).round(_DECIMALS))
    return table
