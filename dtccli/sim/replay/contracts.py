"""A definition for stored data, which says little about itself."""

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from decimal import Decimal

import numpy as np

from dtccli.errors import InvalidInput, did_you_mean
from dtccli.model.prices import (
    decimal_of,
    format_number,
    parse_positive,
    plain,
    without_float32_noise,
)
from dtccli.model.records import Column
from dtccli.protocol.enums import SecurityType
from dtccli.sim import catalog
from dtccli.sim.catalog import SimContract, Product
from dtccli.sim.replay import columns
from dtccli.sim.replay.stored import ReplayData

_PIECES_SAMPLED, _MOST_PRICES, _FEWEST_PRICES = 3, 5000, 4
_FINEST = Decimal("1e-9")
_MOST_TICKS = 10**8
_SCALE_SLACK = 10
_SIZES = ("size", "volume", "bid_size")


def per_symbol(flag: str, given: Sequence[str], symbols: Collection[str]) -> dict[str, Decimal]:
    """From `N`, which is for all symbols, and `SYMBOL=N`."""
    values: dict[str, Decimal] = {}
    for text in sorted(given, key=lambda each: "=" in each):
        symbol, _, number = text.rpartition("=")
        if symbol and symbol not in symbols:
            hint = did_you_mean(symbol, symbols)
            raise InvalidInput(f"{flag} names {symbol}, which is not in the replay.{hint}")
        values |= dict.fromkeys([symbol] if symbol else symbols, parse_positive(number, flag))
    return values


def define(
    stored: ReplayData,
    start: int,
    tick: Decimal | None,
    point_value: Decimal | None,
    notify: Callable[[str], None],
) -> SimContract:
    """Says where each fact comes from."""
    symbol, (prices, whole_sizes) = stored.symbol, _sample(stored, start)
    typical = float(np.median(prices)) if len(prices) else 0.0
    known = _known_product(symbol, typical)
    tick, origin = (tick, "as given") if tick else _tick_of(stored, known, prices)
    facts = f"{symbol}: tick size {format_number(tick)} ({origin})"
    if point_value or known:
        origin = "as given" if point_value or not known else f"as for {known.description}"
        point_value = point_value or (known and decimal_of(known.tick_value) / known.tick)
        notify(f"{facts}, point value {format_number(point_value)} ({origin})")
    else:
        notify(facts)
        notify(
            f"warning: the point value of {symbol} is not known, so profit is counted in points. "
            f"Give it with --point-value {symbol}=N."
        )
    places = min(len(format_number(tick).partition(".")[2]), 9)
    plainly = Product(symbol[:31], "Stored data", "", SecurityType.UNSET, 0, tick, 0, places)
    product = (known or plainly)._replace(
        typical_price=typical,
        tick=tick,
        tick_value=float(tick * (point_value or 0)),
        display_format=known.display_format if known and known.tick == tick else places,
        multiplier=Decimal(1),
        lot=Decimal(1),
        smallest_order=(known or plainly).smallest_order if whole_sizes else Decimal("1e-8"),
        most_lots=10**9,
        label="replay",
    )
    return SimContract(symbol, product)


def _sample(stored: ReplayData, start: int) -> tuple[Column, bool]:
    """The distinct prices about the start, and whether all sizes there are whole."""
    prices, whole = [np.empty(0)], True
    for name in ("trades", "quotes", "depth"):
        for rows in itertools.islice(columns.read(stored, name, None, start), _PIECES_SAMPLED):
            prices += [np.unique(rows[each]) for each in columns.PRICES if each in rows]
            whole &= not any((rows[each] % 1 > 0).any() for each in _SIZES if each in rows)
    distinct = np.unique(np.concatenate(prices))
    return distinct[np.isfinite(distinct)], whole


def _known_product(symbol: str, typical: float) -> Product | None:
    """Not for prices on another scale, such as 590025 for 5900.25."""
    if contract := catalog.find(symbol):
        ratio = abs(typical) / contract.product.typical_price
        return contract.product if 1 / _SCALE_SLACK < ratio < _SCALE_SLACK else None
    return None


def _tick_of(stored: ReplayData, known: Product | None, prices: Column) -> tuple[Decimal, str]:
    if stored.tick_size:
        return stored.tick_size, "from the file"
    if known and not np.isnan(columns.on_tick(prices, known.tick)).any():
        return known.tick, f"as for {known.description}"
    if len(prices) >= _FEWEST_PRICES:
        some = prices[:: len(prices) // _MOST_PRICES + 1].tolist()
        steps = [round(decimal_of(without_float32_noise(each)) / _FINEST) for each in some]
        step = math.gcd(*steps)
        if step and max(map(abs, steps)) < step * _MOST_TICKS:
            return plain(step * _FINEST), "inferred from its prices; --tick-size sets it"
    raise InvalidInput(
        f"the prices of {stored.symbol} do not show its tick size. "
        f"Give it with --tick-size {stored.symbol}=N."
    )
