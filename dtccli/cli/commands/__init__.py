"""The commands, and their index. Each parses its words, makes a library call and prints.

To add one, write it in its family's module and name it below.
"""

FAMILIES: dict[str, dict[str, str]] = {
    "Connect": {"logon": "logon", "check": "check", "conform": "conform", "profile": "profile"},
    "Market data": {
        "quote": "market",
        "depth": "market",
        "chart": "chart",
        "tape": "market",
        "record": "market",
        "symbols": "symbols",
    },
    "Trading": {
        "buy": "trading",
        "sell": "trading",
        "oco": "trading",
        "modify": "trading",
        "cancel": "trading",
        "flatten": "trading",
        "wait": "trading",
        "protect": "trading",
        "close": "trading",
        "reverse": "trading",
        "halt": "trading",
        "resume": "trading",
        "shell": "shell",
    },
    "Account": {
        "orders": "account",
        "order": "account",
        "positions": "account",
        "fills": "account",
        "events": "account",
        "accounts": "account",
        "balance": "account",
        "pnl": "account",
        "journal": "account",
    },
    "History": {
        "history": "history",
        "convert": "history",
        "resample": "history",
        "stitch": "history",
        "data": "history",
    },
    "Tools": {"sim": "sim", "demo": "sim", "wire": "wire", "completion": "completion"},
}
"""The headings of `dtc --help`. Under each are its commands, with the module that holds each."""

MODULES = {name: module for family in FAMILIES.values() for name, module in family.items()}
