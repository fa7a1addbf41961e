"""Which values each table shows. The machine formats carry every key."""

from collections.abc import Sequence

from dtccli.ui.grid import Column


def number(key: str, title: str = "", drop: int = 0) -> Column:
    return Column(key, title, right=True, drop=drop)


def price(key: str, title: str = "", drop: int = 0) -> Column:
    return Column(key, title, right=True, drop=drop, kind="price")


def amount(key: str, title: str = "", drop: int = 0) -> Column:
    return Column(key, title, right=True, drop=drop, kind="money")


def result(key: str, title: str = "", drop: int = 0) -> Column:
    return Column(key, title, right=True, drop=drop, kind="result")


ACCOUNT = Column("account")
SYMBOL = Column("symbol")
SIDE = Column("side")
QUANTITY = number("quantity", "QTY")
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


_ORDER_PRICES = (price("limit_price", "LIMIT"), price("stop_price", "STOP"))
ORDERS = (
    Column("server_order_id", "ID"),
    ACCOUNT._replace(drop=1),
    SYMBOL,
    SIDE,
    QUANTITY,
    Column("type", drop=3),
    *_ORDER_PRICES,
    Column("status"),
    number("filled"),
    price("average_price", "AVG", drop=2),
    Column("time_in_force", "TIF", drop=4),
    Column("client_order_id", "CLIENT ID", drop=5),
    Column("text", drop=6),
)
JOURNAL = (
    Column("sent", "SENT (UTC)", drop=1),
    Column("server_order_id", "ID", drop=2),
    Column("server", drop=7),
    ACCOUNT._replace(drop=4),
    SYMBOL,
    SIDE,
    QUANTITY,
    *_ORDER_PRICES,
    Column("status"),
    number("filled", drop=3),
    price("average_price", "AVG", drop=5),
    Column("client_order_id", "CLIENT ID", drop=6),
    Column("checked", "AS OF (UTC)", drop=8),
)
EVENTS = (
    TIME,
    Column("server_order_id", "ID"),
    Column("event"),
    SYMBOL._replace(drop=2),
    SIDE._replace(drop=3),
    QUANTITY,
    *_ORDER_PRICES,
    Column("status", drop=4),
    number("filled", drop=5),
    price("fill_price", "AT", drop=1),
    Column("info", "SERVER SAYS", drop=6),
    Column("client_order_id", "CLIENT ID", drop=7),
)
POSITIONS = (
    ACCOUNT,
    SYMBOL,
    QUANTITY,
    price("average_price", "AVG PRICE"),
    result("open_pnl", "OPEN P&L"),
)
FILLS = (
    TIME,
    ACCOUNT,
    SYMBOL,
    SIDE,
    QUANTITY,
    price("price"),
    Column("server_order_id", "ORDER", drop=1),
    Column("execution_id", "EXECUTION", drop=2),
)
ACCOUNT_EVENTS = (
    Column("event"),
    Column("server_order_id", "ID"),
    SYMBOL,
    SIDE,
    QUANTITY,
    price("price"),
    Column("status"),
)
ACCOUNTS = (ACCOUNT, Column("trading_disabled"))
BALANCES = (
    ACCOUNT,
    Column("currency", "CCY"),
    amount("cash"),
    amount("available"),
    amount("account_value", "VALUE", drop=2),
    amount("margin", drop=1),
    result("open_pnl", "OPEN P&L"),
    result("daily_pnl", "DAY P&L", drop=3),
    amount("loss_limit", "LOSS LIMIT", drop=1),
    Column("flags", drop=-1),
)
CASH_CHANGES = (
    TIME,
    ACCOUNT,
    Column("currency", "CCY"),
    amount("cash"),
    Column("info", drop=1),
    Column("transaction_id", "ID", drop=2),
)
ROUND_TRIPS = (
    ACCOUNT._replace(drop=2),
    SYMBOL,
    SIDE,
    QUANTITY,
    Column("entry_time", "ENTRY (UTC)", drop=3),
    Column("exit_time", "EXIT (UTC)"),
    Column("entry_price", "ENTRY", right=True, kind="average"),
    Column("exit_price", "EXIT", right=True, kind="average"),
    number("points", drop=1),
    result("pnl", "P&L"),
    Column("currency", "CCY", drop=4),
)
TOTALS = (
    ACCOUNT._replace(drop=-1),
    Column("day", drop=-1),
    SYMBOL._replace(drop=-1),
    Column("currency", "CCY"),
    number("trades"),
    number("wins"),
    number("losses"),
    number("unknown"),
    result("pnl", "P&L"),
)
STATS = (
    ACCOUNT._replace(drop=-1),
    SYMBOL._replace(drop=-1),
    Column("currency", "CCY"),
    number("trades"),
    Column("win_rate", "WON", right=True, kind="share"),
    amount("fees", drop=3),
    result("net"),
    result("average_win", "AVG WIN", drop=1),
    result("average_loss", "AVG LOSS", drop=1),
    amount("profit_factor", "FACTOR"),
    amount("max_drawdown", "DRAWDOWN"),
)


def with_fees(columns: Sequence[Column]) -> list[Column]:
    """Put the fees and the net after the P&L, which a narrow terminal may then do without."""
    place = [column.key for column in columns].index("pnl")
    amounts = result("pnl", "P&L", drop=1), amount("fees", drop=2), result("net")
    return [*columns[:place], *amounts, *columns[place + 1 :]]


TRADES = (SYMBOL, TIME, price("price"), number("size"), SIDE)
LEVELS = (SYMBOL, TIME, SIDE, number("level"), price("price"), number("size"), number("orders"))
BOOK = (
    number("bid_orders", "ORDERS"),
    number("bid_size", "SIZE"),
    price("bid_price", "BID"),
    price("ask_price", "ASK"),
    number("ask_size", "SIZE"),
    number("ask_orders", "ORDERS"),
)
_DEFINITION = (
    Column("exchange", drop=2),
    Column("type", drop=3),
    number("tick_size", "TICK"),
    number("tick_value", "TICK VALUE", drop=4),
    number("price_multiplier", "MULTIPLIER", drop=5),
    Column("description", drop=1),
)
SYMBOLS = (SYMBOL, *_DEFINITION)
UNDERLYINGS = (Column("underlying"), *_DEFINITION)
EXCHANGES = (Column("exchange"), Column("description"))
PROFILES = (Column("name"), Column("default"), Column("server"), ACCOUNT, Column("read_only"))
SETTINGS = (Column("setting"), Column("value"), Column("source"))
