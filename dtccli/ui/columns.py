"""Which values each table shows. The machine formats carry every key."""

from dtccli.ui.grid import Column


def number(key: str, title: str = "", drop: int = 0) -> Column:
    return Column(key, title, right=True, drop=drop)


def price(key: str, title: str = "", drop: int = 0) -> Column:
    return Column(key, title, right=True, drop=drop, kind="price")


SYMBOL = Column("symbol")
TIME = Column("time", "TIME (UTC)")

QUOTE = (
    SYMBOL,
    price("last"),
    number("bid_size", "SIZE", drop=1),
    price("bid"),
    price("ask"),
    number("ask_size", "SIZE", drop=1),
    number("volume", drop=3),
    price("high", drop=4),
    price("low", drop=4),
    TIME._replace(drop=2),
)
ENCODING_TRIALS = (
    Column("requested"),
    Column("encoding", "AGREED"),
    number("ms"),
    Column("result"),
)
SAVED = (SYMBOL, number("rows"), Column("path"))
