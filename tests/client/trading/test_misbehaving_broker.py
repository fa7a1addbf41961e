"""Random commands against a broker with quirks, over a bad link, judged by the broker's ledger.

A round follows from its seed. The variables that steer the test:

    BROKER_ROUNDS=300    how many rounds (HYPOTHESIS_PROFILE=long gives 500)
    BROKER_SEED=17       the first round's seed; alone, only that round
    BROKER_QUIRKS=a,b    these quirks in every round, or `none`

Threads and timing are not seeded, so a race may take a few replays to show again.
"""

import os
from random import Random

import pytest

from dtccli.sim.quirks.names import QUIRKS
from tests.support.clock import ORDINARY_MOMENT
from tests.support.misbehaving.round import Round
from tests.support.misbehaving.witness import DELAY

pytestmark = pytest.mark.clock(ORDINARY_MOMENT)  # a seed replays only at the same prices

STEPS = 7
QUIRKS_DEALT = 4
QUICK_ROUNDS = -(-len(QUIRKS) // QUIRKS_DEALT)
"""Enough to deal every quirk once."""
RACES = ("late-positions", "refusal-before-fill", "fill-under-cancel", "flatten-ignored")


def seeds():
    is_long = os.environ.get("HYPOTHESIS_PROFILE") == "long"
    usual = 1 if "BROKER_SEED" in os.environ else 500 if is_long else QUICK_ROUNDS
    first = int(os.environ.get("BROKER_SEED", 0))
    return range(first, first + int(os.environ.get("BROKER_ROUNDS", usual)))


def quirks_for(seed):
    if chosen := os.environ.get("BROKER_QUIRKS"):
        return [] if chosen == "none" else chosen.split(",")
    deal, hand = divmod(seed, QUICK_ROUNDS)
    deck = Random(deal).sample(sorted(QUIRKS), len(QUIRKS))
    # These open the narrowest windows, so they come up more often than their share.
    extra = Random(seed).choice([*RACES, None, None, None, None])
    return sorted({*deck[hand::QUICK_ROUNDS], extra} - {None})


@pytest.fixture
def play(dtc, monkeypatch):
    monkeypatch.setattr("dtccli.client.account.lag.LAG", 6 * DELAY)

    def play_round(seed, quirks, replay, *, hazards):
        with Round(Random(seed), quirks, dtc, monkeypatch, hazards=hazards) as played:
            try:
                played.play(STEPS)
            except Exception as error:
                error.add_note("\n".join([*played.log, replay]))
                raise
        if played.complaints:
            pytest.fail("\n".join([played.complaints[0], "", *played.log, replay]), pytrace=False)

    return play_round


@pytest.mark.parametrize("seed", seeds())
def test_a_misbehaving_broker(play, seed):
    quirks = quirks_for(seed)
    variables = f"BROKER_SEED={seed} BROKER_QUIRKS={','.join(quirks) or 'none'}"
    replay = f"replay: {variables} pytest -n 0 -k test_a_misbehaving_broker"
    play(seed, quirks, replay, hazards=True)


@pytest.mark.parametrize("seed", seeds()[::5])
def test_an_honest_broker_and_no_mishaps(play, seed):
    play(
        seed, [], f"replay: BROKER_SEED={seed} pytest -n 0 -k test_an_honest_broker", hazards=False
    )
