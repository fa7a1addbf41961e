"""The simulator behind `--demo`."""

from dtccli.sim.server import Simulator


def start_demo() -> Simulator:
    return Simulator()
