"""Works out a contract for stored data, which says little about itself."""

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from decimal import Decimal

import numpy as np

from dtccli.config.commandline import shell_word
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
from dtccli.sim.catalog import Product, SimContract
from dtccli.sim.replay import columns
from dtccli.sim.replay.stored import ReplayData

_PIECES_SAMPLED = 8
_MOST_PRICES = 5000
_FEWEST_PRICES = 4
_FINEST = Decimal("1e-9")
_MOST_DECIMALS = 9
_MOST_TICKS = 10**8
"""A tick is not believed if a price would be this many of them."""
_SCALE_SLACK = 10
"""Prices may be this many times above or below a known product's, and still be taken for it."""
_LONGEST_ROOT = 31
_SMALLEST_FRACTIONAL_ORDER = Decimal("1e-8")
_ROLLING_AS_IN_THE_CATALOG = ("ES", "MES", "NQ")
"""The real markets of these roll over on the dates that the simulator works out."""
_SIZES = ("size", "volume", "bid_size")


def per_symbol(flag: str, given: Sequence[str], symbols: Collection[str]) -> dict[str, Decimal]:
    """Parse the values of a flag. `N` is for all symbols, and `SYMBOL=N` overrides it for one."""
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
    """Make the contract, and tell `notify` where its tick size and point value come from.

    `tick` and `point_value` are the user's, if any were given.
    """
    symbol = stored.symbol
    prices, has_whole_sizes = _sample(stored, start)
    typical = float(np.median(prices)) if len(prices) else 0.0
    known = _known_product(symbol, typical)

    tick_origin = "as given"
    if not tick:
        tick, tick_origin = _tick_of(stored, known, prices)
    value_origin = "as given"
    if known and not point_value:
        point_value = decimal_of(known.tick_value) / known.tick
        value_origin = f"as for {known.description}"

    facts = f"{symbol}: tick size {format_number(tick)} ({tick_origin})"
    if point_value:
        notify(f"{facts}, point value {format_number(point_value)} ({value_origin})")
    else:
        notify(facts)
        notify(
            f"warning: the point value of {symbol} is not known, so trades show points and no "
            f"money. Give it with --point-value {shell_word(symbol + '=N')}, "
            "or in Python with point_value=N."
        )

    base = known or _unknown_product(symbol, tick)
    product = base._replace(
        typical_price=typical,
        tick=tick,
        tick_value=float(tick * (point_value or 0)),
        display_format=base.display_format if base.tick == tick else _decimals_of(tick),
        multiplier=Decimal(1),
        lot=Decimal(1),
        smallest_order=base.smallest_order if has_whole_sizes else _SMALLEST_FRACTIONAL_ORDER,
        most_lots=10**9,
        label="replay",
    )
    listed = catalog.find(symbol)
    if listed and product.root in _ROLLING_AS_IN_THE_CATALOG:
        return listed._replace(product=product)
    return SimContract(symbol, product)


def _unknown_product(symbol: str, tick: Decimal) -> Product:
    return Product(
        root=symbol[:_LONGEST_ROOT],
        description="Stored data",
        exchange="",
        type=SecurityType.UNSET,
        typical_price=0,
        tick=tick,
        tick_value=0,
        display_format=_decimals_of(tick),
    )


def _decimals_of(tick: Decimal) -> int:
    _, _, decimals = format_number(tick).partition(".")
    return min(len(decimals), _MOST_DECIMALS)


def _sample(stored: ReplayData, start: int) -> tuple[Column, bool]:
    """Return the distinct prices near the start, and whether all sizes there are whole."""
    prices = [np.empty(0)]
    whole = True
    for name in ("trades", "quotes", "depth"):
        for rows in itertools.islice(columns.read(stored, name, None, start), _PIECES_SAMPLED):
            prices += [np.unique(rows[each]) for each in columns.PRICES if each in rows]
            if any((rows[each] % 1 > 0).any() for each in _SIZES if each in rows):
                whole = False
    distinct = np.unique(np.concatenate(prices))
    return distinct[np.isfinite(distinct)], whole


def _known_product(symbol: str, typical: float) -> Product | None:
    """Look the symbol up, unless its prices are on another scale, such as 590025 for 5900.25."""
    contract = catalog.find(symbol)
    if contract is None:
        return None
    ratio = abs(typical) / contract.product.typical_price
    return contract.product if 1 / _SCALE_SLACK < ratio < _SCALE_SLACK else None


def _tick_of(stored: ReplayData, known: Product | None, prices: Column) -> tuple[Decimal, str]:
    """Return the tick size, and words that say where it comes from."""
    if stored.tick_size:
        return stored.tick_size, "from the file"
    if known and not np.isnan(columns.on_tick(prices, known.tick)).any():
        return known.tick, f"as for {known.description}"
    if len(prices) >= _FEWEST_PRICES:
        # The tick is the largest step that divides every price.
        stride = len(prices) // _MOST_PRICES + 1
        some = prices[::stride].tolist()
        steps = [round(decimal_of(without_float32_noise(each)) / _FINEST) for each in some]
        step = math.gcd(*steps)
        if step and max(map(abs, steps)) < step * _MOST_TICKS:
            return plain(step * _FINEST), "inferred from its prices; --tick-size sets it"
    raise InvalidInput(
        f"the prices of {stored.symbol} do not show its tick size. "
        f"Give it with --tick-size {shell_word(stored.symbol + '=N')}, "
        "or in Python with tick_size=N."
    )
