"""Ordinary trading on brokers that behave, judged after each step by the broker's ledger.

A day follows from its seed, which also chooses the broker. The variables that steer the test:

    DAYS_ROUNDS=300    how many days (HYPOTHESIS_PROFILE=long gives 400)
    DAYS_SEED=17       the first day's seed; alone, only that day
    DAYS_STEPS=100     how many commands a day has
    DAYS_QUIRKS=a,b    these quirks on every day, or `none`

In a failure's log, `[...]` is the account before a command, `=>` is the account after it, and
`!!` is a complaint.
"""

import os
from random import Random

import pytest

from tests.support.clock import MIDDAY
from tests.support.misbehaving.witness import DELAY
from tests.support.ordinary.day import Day

QUICK_ROUNDS = 4
STEPS = int(os.environ.get("DAYS_STEPS", 24))
BROKERS = (
    ["sierra-chart"],
    [],
    ["sierra-chart"],
    ["no-balances", "no-open-pnl"],  # Only the quotes tell of an open loss.
    ["sierra-chart", "replace-as-cancel"],
    [],
)


def seeds():
    rounds = QUICK_ROUNDS
    if "DAYS_SEED" in os.environ:
        rounds = 1
    elif os.environ.get("HYPOTHESIS_PROFILE") == "long":
        rounds = 400
    first = int(os.environ.get("DAYS_SEED", 0))
    return range(first, first + int(os.environ.get("DAYS_ROUNDS", rounds)))


def quirks_for(seed):
    if chosen := os.environ.get("DAYS_QUIRKS"):
        return [] if chosen == "none" else chosen.split(",")
    return BROKERS[seed % len(BROKERS)]


@pytest.mark.clock(MIDDAY)
@pytest.mark.parametrize("seed", seeds())
def test_an_ordinary_day(seed, dtc, config, monkeypatch):
    config.touch()
    monkeypatch.setattr("dtccli.client.account.lag.LAG", 6 * DELAY)
    quirks = quirks_for(seed)
    variables = f"DAYS_SEED={seed} DAYS_STEPS={STEPS} DAYS_QUIRKS={','.join(quirks) or 'none'}"
    replay = f"replay: {variables} pytest -n 0 tests/client/trading/test_ordinary_days.py"
    with Day(Random(seed), quirks, dtc, monkeypatch, has_old_book=seed % 4 == 1) as day:
        try:
            day.play(STEPS)
        except Exception as error:
            error.add_note("\n".join([*day.log, replay]))
            raise
    if day.complaints:
        pytest.fail("\n".join([*day.complaints, "", *day.log, replay]), pytrace=False)
