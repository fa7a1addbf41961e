"""Defines the choices that make the simulator's fills harder to get."""

from typing import NamedTuple


class FillRules(NamedTuple):
    """Fill rules say how late a request reaches the market, and when a resting limit fills."""

    latency: int = 0
    """The microseconds of market time that each order, change and cancel takes to arrive."""
    through: bool = False
    """Whether a resting limit fills only once the price trades through it, and not at a touch."""


DEFAULT_RULES = FillRules()
