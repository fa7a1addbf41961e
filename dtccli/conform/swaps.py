"""Recognises a snapshot whose prices and sizes have changed places."""

from dtccli.client.session.wirevalues import is_set
from dtccli.protocol import messages as m

_WIDEST_SPREAD = 0.02  # as a share of the price
_WIDEST_MOVE = 0.2  # between a quote and the session's other prices, likewise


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
    size = snapshot.BidQuantity
    if size == snapshot.AskQuantity or not _is_near(snapshot.AskQuantity, size, _WIDEST_SPREAD):
        return False
    session = (
        snapshot.SessionHighPrice,
        snapshot.SessionOpenPrice,
        snapshot.SessionSettlementPrice,
    )
    for price in session:
        if price and is_set(price):
            return _is_near(size, price, _WIDEST_MOVE) and not _is_near(bid, price, _WIDEST_MOVE)
    # With no session to compare with, the last trade has its price in one field or the other.
    last = (snapshot.LastTradePrice, snapshot.LastTradeVolume)
    is_quote = bid < ask and _is_near(ask, bid, _WIDEST_SPREAD)
    return not is_quote and any(_is_near(each, size, _WIDEST_SPREAD) for each in last)


def _is_near(value: float, other: float, share: float) -> bool:
    return abs(value - other) <= share * abs(other)
