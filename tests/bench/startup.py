"""Start-up time against `import click`: python -m tests.bench.startup."""

import compileall
import sys
import tempfile
from pathlib import Path

import dtccli
from dtccli.sim.server import Simulator
from tests.bench.harness import DTC, side_by_side

if __name__ == "__main__":
    compileall.compile_dir(Path(dtccli.__file__).parent, quiet=1)  # as pip does on install
    with tempfile.TemporaryDirectory() as home, Simulator() as simulator:
        completing = ["env", "_DTC_COMPLETE=words_complete"]
        commands = {
            "import click": [sys.executable, "-c", "import click"],
            "dtc --help": [DTC, "--help"],
            "completing a command": [*completing, DTC],
            "completing a symbol": [*completing, "_DTC_WORDS=quote", DTC],
            "dtc check": [DTC, "check", "--port", simulator.port],
        }
        places = {
            "DTC_CONFIG": "",
            "DTC_STATE_DIR": "",
            "XDG_CONFIG_HOME": home,
            "XDG_STATE_HOME": home,
        }
        costs = side_by_side(*commands.values(), rounds=31, **places)
    for name, cost in zip(commands, costs, strict=True):
        print(f"{name}: {cost.seconds * 1000:.0f} ms, ratio {cost.seconds / costs[0].seconds:.2f}")
