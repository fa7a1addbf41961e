"""Recognises market data whose prices and sizes have changed places."""

from collections.abc import Sequence
from itertools import pairwise

from dtccli.client.session.wirevalues import is_set
from dtccli.protocol import messages as m
from dtccli.protocol.fields import Message

_WIDEST_SPREAD = 0.02  # as a share of the price
_WIDEST_MOVE = 0.2  # between a quote and the session's other prices, likewise
_FEWEST_LEVELS = 6  # fewer sizes could be in order by chance


def swapped_fields(snapshot: m.MarketDataSnapshot) -> str:
    """Describe the prices and sizes that are in each other's fields, or return ""."""
    bid = snapshot.BidPrice
    ask = snapshot.AskPrice
    bid_size = snapshot.BidQuantity
    ask_size = snapshot.AskQuantity
    if not all(is_set(each) and each > 0 for each in (bid, ask, bid_size, ask_size)):
        return ""
    # A server that writes each price beside its size puts a size where the ask belongs.
    is_ask_in_a_size = ask < bid / 2 and _is_near(max(bid_size, ask_size), bid, _WIDEST_SPREAD)
    if is_ask_in_a_size or _sizes_make_the_quote(snapshot):
        return (
            f"prices and sizes are swapped: BidPrice {bid:.10g}, BidQuantity {bid_size:.10g}, "
            f"AskPrice {ask:.10g}, AskQuantity {ask_size:.10g}"
        )
    return ""


def _sizes_make_the_quote(snapshot: m.MarketDataSnapshot) -> bool:
    """Tell whether the two sizes look like a bid and an ask, while the two prices do not."""
    bid = snapshot.BidPrice
    ask = snapshot.AskPrice
    bid_size = snapshot.BidQuantity
    ask_size = snapshot.AskQuantity
    if bid_size == ask_size or not _is_near(ask_size, bid_size, _WIDEST_SPREAD):
        return False
    session = (
        snapshot.SessionHighPrice,
        snapshot.SessionOpenPrice,
        snapshot.SessionSettlementPrice,
    )
    known = next((price for price in session if price and is_set(price)), None)
    if known:
        return _is_near(bid_size, known, _WIDEST_MOVE) and not _is_near(bid, known, _WIDEST_MOVE)
    # With no session to compare with, the last trade has its price in one field or the other.
    last = (snapshot.LastTradePrice, snapshot.LastTradeVolume)
    is_quote = bid < ask and _is_near(ask, bid, _WIDEST_SPREAD)
    return not is_quote and any(_is_near(each, bid_size, _WIDEST_SPREAD) for each in last)


def is_swapped_update(update: Message, snapshot: m.MarketDataSnapshot) -> bool:
    """Tell whether a quote or a trade has sizes that look like prices, and prices that do not.

    The snapshot's bid and ask show what a price looks like.
    """
    prices = _values(update, "Price", "BidPrice", "AskPrice")
    sizes = _values(update, "Volume", "BidQuantity", "AskQuantity")
    bid = snapshot.BidPrice
    ask = snapshot.AskPrice
    if not (prices and sizes and is_set(bid) and is_set(ask) and 0 < bid <= ask):
        return False
    has_likely_price = any(bid / 2 <= price <= ask * 2 for price in prices)
    return not has_likely_price and all(_is_near(size, bid, _WIDEST_SPREAD) for size in sizes)


def _values(row: Message, *names: str) -> list[float]:
    values = (getattr(row, name, 0) for name in names)
    return [value for value in values if value and is_set(value)]


def is_swapped_book(prices: Sequence[float], sizes: Sequence[float]) -> bool:
    """Tell whether the sizes rise from the lowest bid to the highest ask, and the prices do not."""
    return len(sizes) >= _FEWEST_LEVELS and _rises(sizes) and not _rises(prices)


def _rises(values: Sequence[float]) -> bool:
    return all(lower < higher for lower, higher in pairwise(values))


def _is_near(value: float, other: float, share: float) -> bool:
    return abs(value - other) <= share * abs(other)
