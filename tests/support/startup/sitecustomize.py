"""Gives a Python process that a test starts the clock and the lag of that test.

The suite puts this folder on PYTHONPATH, and Python imports a module of this name as it starts.
"""

import os
import time

from dtccli import clock

_OFFSET = int(os.environ["TEST_CLOCK_OFFSET"])

# The name keeps the setting alive: it would be undone when it is garbage collected.
_setting = clock.reading_from(lambda: time.time_ns() // 1000 + _OFFSET)
_setting.__enter__()

if "TEST_LAG" in os.environ:
    from dtccli.client.account import lag

    lag.LAG = float(os.environ["TEST_LAG"])
