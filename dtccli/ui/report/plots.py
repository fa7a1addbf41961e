"""Where the report's lines and bars go. Each place is a percentage, so a plot fits any width."""

import math
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

_ROUND_STEPS = (1, 2, 5, 10)
_MOST_DOTS = 40


class Tick(NamedTuple):
    place: float
    label: str


class Plot(NamedTuple):
    """A line through evenly spaced values, with places counted from the top left."""

    points: list[tuple[float, float]]
    zero: float
    ticks: list[Tick]

    @property
    def line(self) -> str:
        return " ".join(f"{x:.2f},{y:.2f}" for x, y in self.points)

    @property
    def area(self) -> str:
        """Return the outline of what lies between the line and 0."""
        return f"0,{self.zero:.2f} {self.line} 100,{self.zero:.2f}"

    @property
    def dots(self) -> list[tuple[float, float]]:
        """Return the points to mark, if there are few enough to tell apart."""
        return self.points[1:] if len(self.points) <= _MOST_DOTS else []


def plot(values: Sequence[Decimal], most_steps: int) -> Plot:
    """Lay out two or more values, on a scale of round amounts that takes in 0."""
    low = min(Decimal(0), *values)
    high = max(Decimal(0), *values)
    if low == high:
        low = Decimal(-1)
    step = _round_step((high - low) / most_steps)
    levels = [step * count for count in range(math.floor(low / step), math.ceil(high / step) + 1)]
    top = levels[-1]
    span = top - levels[0]

    def place(value: Decimal) -> float:
        return round(float(100 * (top - value) / span), 2)

    last = len(values) - 1
    decimals = 0 if step >= 1 else max(2, -step.adjusted())
    return Plot(
        points=[(round(100 * at / last, 2), place(value)) for at, value in enumerate(values)],
        zero=place(Decimal(0)),
        ticks=[Tick(place(level), f"{level:z,.{decimals}f}") for level in levels],
    )


def _round_step(least: Decimal) -> Decimal:
    """Return the smallest of 1, 2, 5, 10, 20 and so on, or their tenths, that is this large."""
    unit = Decimal(10) ** least.adjusted()
    return next(unit * each for each in _ROUND_STEPS if unit * each >= least)


def label_ticks(labels: Sequence[str], most: int) -> list[Tick]:
    """Pick evenly spaced labels, of which there is one for each point after the first."""
    count = len(labels)
    places = sorted({round(step * (count - 1) / (most - 1)) for step in range(most)})
    ticks: list[Tick] = []
    for at in places:
        if not ticks or ticks[-1].label != labels[at]:
            ticks.append(Tick(round(100 * (at + 1) / count, 2), labels[at]))
    return ticks


class PlotBar(NamedTuple):
    left: float
    width: float


def bars(amounts: Sequence[Decimal]) -> list[PlotBar]:
    """Lay out bars on one scale, with losses to the left of 0 and gains to the right."""
    low = min([Decimal(0), *amounts])
    span = max([Decimal(0), *amounts]) - low

    def share(amount: Decimal) -> float:
        return round(float(100 * amount / span), 1) if span else 0

    return [PlotBar(share(min(each, Decimal(0)) - low), share(abs(each))) for each in amounts]
