"""Starts the simulator behind `--demo`, with an account that lasts between commands."""

from collections.abc import Collection

from dtccli.config.paths import state_dir
from dtccli.config.settings import DEMO
from dtccli.sim.server import Simulator
from dtccli.sim.session import Options
from dtccli.sim.trading.ledger import FileStore


def _account() -> FileStore:
    return FileStore(state_dir() / "demo-account.json")


def start_demo(allowed_origins: Collection[str] = ()) -> Simulator:
    return Simulator(Options(store=_account(), allowed_origins=allowed_origins))


def reset_demo() -> None:
    """Delete the demo account and its journal.

    If the journal stayed, a client order id that was used before would count as sent.
    """
    from dtccli.store.journal import forget

    _account().reset()
    forget(DEMO)
