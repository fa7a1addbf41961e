"""The simulator behind `--demo`, with an account that lasts between commands."""

from dtccli.config.paths import state_dir
from dtccli.config.settings import DEMO
from dtccli.sim.server import Simulator
from dtccli.sim.session import Options
from dtccli.sim.trading.ledger import FileStore


def _account() -> FileStore:
    return FileStore(state_dir() / "demo-account.json")


def start_demo() -> Simulator:
    return Simulator(Options(store=_account()))


def reset_demo() -> None:
    """Its journal goes too, or a client order id used before would count as sent."""
    from dtccli.store.journal import forget

    _account().reset()
    forget(DEMO)
