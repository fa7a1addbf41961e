"""Find what a symbol costs to trade, in the `fees` setting."""

from collections.abc import Iterable, Mapping
from decimal import Decimal

from dtccli.client.symbols import Name
from dtccli.config.settings import EVERY_SYMBOL


def fee_of(fees: Mapping[str, Decimal], name: Name) -> Decimal | None:
    """Return the cost of one unit on one side, or None if the setting has no entry for it.

    An entry for ES covers ESZ4 in any spelling, unless that contract has an entry of its own.
    """
    if name.symbol in fees:
        return fees[name.symbol]
    alike = [symbol for symbol in fees if symbol != EVERY_SYMBOL and Name(symbol).resembles(name)]
    return fees.get(max(alike, key=len, default=EVERY_SYMBOL))


def no_fee_warning(symbols: Iterable[str]) -> str:
    return (
        f"the fees setting has no entry for {', '.join(sorted(symbols))}, so those results are "
        "before fees. Add one, with 0 if trading is free."
    )
