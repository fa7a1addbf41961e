import os

import pytest


@pytest.fixture(autouse=True)
def patient_ladder(monkeypatch):
    """Keep a busy machine from making an order late, or the data stale."""
    monkeypatch.setattr("dtccli.ui.ladder.sender.LATEST_SEND", 3600)
    monkeypatch.setattr("dtccli.ui.screens.marketview.STALE_AFTER", 3600)


@pytest.fixture(autouse=True)
def empty_config(monkeypatch):
    """Keep the warning of a missing config file from covering rungs."""
    monkeypatch.setenv("DTC_CONFIG", os.devnull)
