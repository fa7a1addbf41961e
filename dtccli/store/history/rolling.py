"""This module turns what `--roll` says into the rolls of a chain of stored contracts."""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, tzinfo
from datetime import time as clock_time
from itertools import pairwise

from dtccli.errors import InvalidInput
from dtccli.model.rollrules import (
    Activity,
    Handover,
    follow_the_leader,
    leave_before_the_end,
    show_day,
)
from dtccli.model.rolls import Roll
from dtccli.model.series import Series
from dtccli.model.sessions import Grid
from dtccli.model.times import MINUTE, parse_time, show_micros, to_micros
from dtccli.store.history.contracts import StoredContract
from dtccli.store.history.periods import ONE_DAY
from dtccli.store.history.rollprices import prices_before
from dtccli.store.history.sources import Notify

_BEFORE_THE_END = re.compile(r"end-(\d{1,4})", re.ASCII)
_FURTHEST_APART_UNWARNED = MINUTE
_LONGEST_PAUSE_UNWARNED = 60 * MINUTE


def find_rolls(
    contracts: Sequence[StoredContract], typed: str, zone: tzinfo, notify: Notify
) -> tuple[str, list[Roll]]:
    """Return the name of the rule that was typed, as the metadata gives it, and its rolls."""
    rule = typed.strip().lower()
    volumes = [each.volume for each in contracts]
    if rule == "volume":
        handovers = list(follow_the_leader(volumes))
        _warn_of_doubtful_leads(handovers, "traded more", notify)
    elif rule == "open-interest":
        handovers = list(follow_the_leader(_open_interests(contracts)))
        _warn_of_doubtful_leads(handovers, "had more open interest", notify)
    elif before_the_end := _BEFORE_THE_END.fullmatch(rule):
        handovers = list(leave_before_the_end(volumes, int(before_the_end[1])))
        _warn_of_early_ends(handovers, notify)
    else:
        series = contracts[0].stored.series
        times = [_parse_roll_time(each, series, zone) for each in typed.split(",")]
        return "dates", _rolls_at(contracts, times, notify)
    rolls = _rolls_of(handovers, contracts, notify)
    _report_unused(contracts, rolls, notify)
    return rule, rolls


def _open_interests(contracts: Sequence[StoredContract]) -> list[Activity]:
    chain = [each.open_interest() for each in contracts]
    for contract, interest in zip(contracts, chain, strict=True):
        if not any(interest.by_day.values()):
            raise InvalidInput(
                f"{contract.stored.path} has no open interest: only a server's daily bars do. Use "
                "--roll volume, or stitch daily bars first and give their roll dates to --roll."
            )
    return chain


def _rolls_of(
    handovers: Iterable[Handover], contracts: Sequence[StoredContract], notify: Notify
) -> list[Roll]:
    by_symbol = {each.symbol: each for each in contracts}
    rolls = []
    for handover in handovers:
        old = by_symbol[handover.old.symbol]
        new = by_symbol[handover.new.symbol]
        _check_overlap(old, new)
        time = old.first_edge_from(old.days.begins(handover.day))
        rolls.append(_priced_roll(time, old, new, notify))
    return rolls


def _priced_roll(time: int, old: StoredContract, new: StoredContract, notify: Notify) -> Roll:
    _warn_of_lost_hours(time, old, new, notify)
    prices = prices_before(time, old, new)
    if prices is None:
        return Roll(time, old.symbol, new.symbol, None, None)
    if prices.apart > _FURTHEST_APART_UNWARNED:
        notify(
            f"warning: {old.symbol} and {new.symbol} did not trade at one moment before their "
            f"roll. Its two prices are {prices.apart / MINUTE:,.0f} minutes apart."
        )
    return Roll(time, old.symbol, new.symbol, prices.old, prices.new)


def _warn_of_lost_hours(
    time: int, old: StoredContract, new: StoredContract, notify: Notify
) -> None:
    """Warn if the old contract stopped well before the roll, while the new one traded on."""
    stopped = old.first_edge_from(old.last + 1)
    long_after = stopped + _LONGEST_PAUSE_UNWARNED
    if long_after < time and any(new.stored.rows(long_after, time, ["time"])):
        notify(
            f"warning: the series has no rows from {show_micros(stopped)}, where {old.symbol} "
            f"ends, to its roll at {show_micros(time)}. --roll end-1 rolls a day sooner."
        )


def _warn_of_doubtful_leads(handovers: Iterable[Handover], led: str, notify: Notify) -> None:
    """Warn of rolls that hindsight puts in doubt. `led` says what it is to lead, in words."""
    for day, old, new, overtaken_on in handovers:
        if overtaken_on is None:
            notify(
                f"warning: {new.symbol} never {led} than {old.symbol} on a busy day, "
                f"so the roll is at the end of {old.symbol}"
            )
            continue
        days_left = [each for each in old.by_day if each >= day]
        if sum(map(old.on, days_left)) > sum(map(new.on, days_left)):
            notify(
                f"warning: {old.symbol} still {led} than {new.symbol} after "
                f"{show_day(overtaken_on)}, so that roll may be early. --roll takes dates too."
            )


def _warn_of_early_ends(handovers: Iterable[Handover], notify: Notify) -> None:
    for old in (handover.old for handover in handovers):
        if not old.is_near_its_month(old.last_day):
            notify(
                f"warning: the rows of {old.symbol} end on {show_day(old.last_day)}, long before "
                "its month, so its roll is not counted from its expiry"
            )


def _report_unused(
    contracts: Sequence[StoredContract], rolls: Sequence[Roll], notify: Notify
) -> None:
    """Name the contracts that give no rows: those passed over, and those not yet reached."""
    symbols = [each.symbol for each in contracts]
    used = [symbols[0], *(roll.new for roll in rolls)]
    newest = symbols.index(used[-1])
    passed_over = [symbol for symbol in symbols[:newest] if symbol not in used]
    if passed_over:
        notify(f"passed over, since a later month was ahead: {', '.join(passed_over)}")
    if used[-1] == symbols[-1]:
        return
    message = (
        f"the data ends before a roll to {' or '.join(symbols[newest + 1 :])}, "
        f"so the series ends in {used[-1]}"
    )
    held = contracts[newest].volume
    if not rolls and not held.is_near_its_month(held.last_day):
        message += ". It is still far from its month; to roll sooner, give --roll a date."
    notify(message)


def _parse_roll_time(typed: str, series: Series, zone: tzinfo) -> int:
    """Read the time of a roll. A date means the start of that day, or of its session if any."""
    try:
        moment = parse_time(typed, zone)
    except InvalidInput as error:
        raise InvalidInput(
            "--roll takes volume, open-interest, end-N (such as end-5), or dates with commas "
            f"between. As a date: {error}"
        ) from None
    local = moment.astimezone(zone)
    if local.time() != clock_time():
        return to_micros(moment)
    date = to_micros(local.replace(tzinfo=UTC))
    if series.interval.is_daily:
        return date
    if series.session:
        return Grid(ONE_DAY, series.session).begins(date)
    return to_micros(moment)


def _rolls_at(contracts: Sequence[StoredContract], times: list[int], notify: Notify) -> list[Roll]:
    """Return a roll from each contract to the next, at the times that the user gave."""
    pairs = list(pairwise(contracts))
    for old, new in pairs:
        _check_overlap(old, new)
    if len(times) != len(pairs):
        names = ", ".join(each.symbol for each in contracts)
        raise InvalidInput(
            f"--roll needs a date for each roll of {names}: {len(pairs)}, not {len(times)}. "
            "Name only the contracts to hold, or use a rule such as --roll volume or --roll end-5."
        )
    # A bar is not split, so a roll within one takes place at its end.
    times = [contracts[0].first_edge_from(time) for time in times]
    if any(earlier >= later for earlier, later in pairwise(times)):
        raise InvalidInput("the dates of --roll must rise")
    rolls = []
    for time, (old, new) in zip(times, pairs, strict=True):
        _check_no_gap(time, old, new)
        rolls.append(_priced_roll(time, old, new, notify))
    return rolls


def _check_overlap(old: StoredContract, new: StoredContract) -> None:
    for early, late in ((old, new), (new, old)):
        if late.first >= early.first_edge_from(early.last + 1):
            raise InvalidInput(
                f"{old.symbol} and {new.symbol} do not overlap: there is a gap from "
                f"{show_micros(early.last)}, where {early.symbol} ends, to "
                f"{show_micros(late.first)}, where {late.symbol} starts"
            )


def _check_no_gap(time: int, old: StoredContract, new: StoredContract) -> None:
    """Refuse a roll that would skip a day on which either traded, or use nothing of one."""
    days = old.days
    old_last_day = old.volume.last_day
    new_first_day = new.volume.first_day
    is_too_late = any(old_last_day < day and days.ends(day) <= time for day in new.volume.by_day)
    is_too_early = any(
        day < new_first_day and time <= days.begins(day) for day in old.volume.by_day
    )
    uses_both = old.first < time <= new.last
    if is_too_late or is_too_early or not uses_both:
        raise InvalidInput(
            f"a roll on {show_day(days.stamp(time))} would leave a gap: {old.symbol} has "
            f"{_show_days(old.volume)}, and {new.symbol} has {_show_days(new.volume)}"
        )


def _show_days(contract: Activity) -> str:
    return f"{show_day(contract.first_day)} to {show_day(contract.last_day)}"
