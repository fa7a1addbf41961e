"""A client for DTC, the Data and Trading Communications protocol.

`connect` returns a `Client`, whose help describes every call:

    with dtccli.connect(demo=True) as dtc:
        print(dtc.quote("ESZ4").bid)
"""

from importlib import import_module
from typing import TYPE_CHECKING

from dtccli.errors import (
    DtcError,
    FileError,
    InvalidInput,
    LinkError,
    LogonRefused,
    OrderNotSent,
    OutcomeUnknown,
    Rejected,
    ReplayEnded,
    StillWorking,
)

if TYPE_CHECKING:
    from dtccli.api import connect
    from dtccli.client.client import Client
    from dtccli.model.instrument import Instrument
    from dtccli.model.market import Bar, Depth, Gap, Quote, Trade
    from dtccli.model.orders import Account, Balance, CashChange, Fill, Order, Position
    from dtccli.model.review import Review, Stats
    from dtccli.model.roundtrips import RoundTrip, Total
    from dtccli.store.listings import to_table
    from dtccli.ui.report import save_report

__version__ = "0.1.0"
__all__ = [
    "Account",
    "Balance",
    "Bar",
    "CashChange",
    "Client",
    "Depth",
    "DtcError",
    "FileError",
    "Fill",
    "Gap",
    "Instrument",
    "InvalidInput",
    "LinkError",
    "LogonRefused",
    "Order",
    "OrderNotSent",
    "OutcomeUnknown",
    "Position",
    "Quote",
    "Rejected",
    "ReplayEnded",
    "Review",
    "RoundTrip",
    "Stats",
    "StillWorking",
    "Total",
    "Trade",
    "connect",
    "save_report",
    "to_table",
]

# The modules that define the public names, other than the errors.
_PUBLIC_MODULES = (
    "api",
    "client.client",
    "model.instrument",
    "model.market",
    "model.orders",
    "model.review",
    "model.roundtrips",
    "store.listings",
    "ui.report",
)


def __getattr__(name: str) -> object:
    """Import a public name on first use, so that `dtc --help` does not pay for it."""
    if name in __all__:
        for module_name in _PUBLIC_MODULES:
            module = import_module(f"dtccli.{module_name}")
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module 'dtccli' has no attribute {name!r}")


def __dir__() -> list[str]:
    """List the public names too, though they are not imported yet."""
    return sorted({*globals(), *__all__})
