"""Work out what an account held before each of its fills in one instrument.

Fills alone do not say: a position can be older than they are, and a simulated account can be reset
to flat with no fill. The evidence is what each fill says about itself, and the position now.
"""

from collections.abc import Sequence
from decimal import Decimal
from typing import Literal, NamedTuple

from dtccli.model.orders import Fill

FLAT = Decimal(0)
Effect = Literal["open", "close"]


class Execution(NamedTuple):
    """A fill, with what the server says that it did to the position."""

    fill: Fill
    effect: Effect | None = None
    position_after: Decimal | None = None

    @property
    def change(self) -> Decimal:
        """Return the quantity, which is negative for a sale."""
        quantity = self.fill.quantity or FLAT
        if self.fill.side == "sell":
            return -quantity
        return quantity if self.fill.side == "buy" else FLAT

    def can_follow(self, held: Decimal) -> bool:
        """Tell whether its own words fit this position. A reversal both opens and closes."""
        change = self.change
        if self.position_after is not None:
            return held + change == self.position_after
        if self.effect == "open":
            return (held + change) * change > 0
        if self.effect == "close":
            return held * change < 0
        return True


def positions_before(
    executions: Sequence[Execution], held_now: Decimal | None, *, latest_reset: bool = False
) -> list[Decimal]:
    """Return the position before each fill, followed by the position now.

    Where an entry is not the previous one plus its fill, the position changed with no fill. If a
    reset fits in several places, it is put at the earliest, or with `latest_reset` at the latest.
    """
    if _opens_only(executions) and sum(each.change for each in executions) == held_now:
        # The fills add up, so this server marks even a closing fill as opening.
        executions = [each._replace(effect=None) for each in executions]
    positions = [_opening_position(executions, held_now)]
    for execution in executions:
        if not execution.can_follow(positions[-1]):
            _correct(positions, executions, _implied_position(execution), latest_reset)
        positions.append(positions[-1] + execution.change)
    if held_now is not None and positions[-1] != held_now:
        _correct(positions, executions, held_now, latest_reset)
    return positions


def possible_positions(
    executions: Sequence[Execution], held_now: Decimal | None
) -> list[list[Decimal]]:
    """Return `positions_before` with the earliest reset, and with the latest if that differs."""
    early = positions_before(executions, held_now)
    if not has_change_without_fill(executions, early):
        return [early]
    return [early, positions_before(executions, held_now, latest_reset=True)]


def has_change_without_fill(executions: Sequence[Execution], positions: Sequence[Decimal]) -> bool:
    return any(
        positions[index] + execution.change != positions[index + 1]
        for index, execution in enumerate(executions)
    )


def lacks_its_close(executions: Sequence[Execution]) -> bool:
    """Tell whether the fills of an account that is flat say that a position is still open."""
    if not positions_before(executions, None)[-1]:
        return False
    return has_change_without_fill(executions, positions_before(executions, FLAT))


def _opens_only(executions: Sequence[Execution]) -> bool:
    return all(each.effect == "open" for each in executions)


def _opening_position(executions: Sequence[Execution], held_now: Decimal | None) -> Decimal:
    """Count back from the first position that the server states, if the fills allow that."""
    count = len(executions)
    stated = held_now
    for index, execution in enumerate(executions):
        if execution.position_after is not None:
            count = index
            stated = _implied_position(execution)
            break
    if stated is None:
        return FLAT
    walked = _walk_back(executions, count, stated)
    if len(walked) <= count:
        return _closed_first(executions)
    needs_odd_reversal = any(
        execution.effect == "open" and walked[index] * execution.change < 0
        for index, execution in enumerate(executions[:count])
    )
    if needs_odd_reversal and FLAT in walked.values() and executions[0].effect == "open":
        # A reset is likelier than an old position that an opening fill turned round.
        return FLAT
    return walked[0]


def _closed_first(executions: Sequence[Execution]) -> Decimal:
    """Return the smallest position that the leading closing fills can have come from."""
    held = FLAT
    for execution in executions:
        if execution.effect != "close" or held * execution.change > 0:
            break
        held -= execution.change
    return held


def _implied_position(execution: Execution) -> Decimal:
    """Return the simplest position that this fill can have followed."""
    if execution.position_after is not None:
        return execution.position_after - execution.change
    return -execution.change if execution.effect == "close" else FLAT


def _walk_back(executions: Sequence[Execution], end: int, held: Decimal) -> dict[int, Decimal]:
    """Undo the fills before `end` for as long as they fit, and return each position by index."""
    walked = {end: held}
    for index in reversed(range(end)):
        held -= executions[index].change
        if not executions[index].can_follow(held):
            break
        walked[index] = held
    return walked


def _correct(
    positions: list[Decimal], executions: Sequence[Execution], held: Decimal, latest_reset: bool
) -> None:
    """Make `positions` end at `held`, by a reset to flat if one fits anywhere."""
    end = len(positions) - 1
    walked = _walk_back(executions, end, held)
    places = [index for index, position in walked.items() if position == FLAT and index > 0]
    reset = max(places, default=end) if latest_reset else min(places, default=end)
    positions[reset:] = [walked[index] for index in range(reset, end + 1)]
