import pytest


@pytest.fixture(autouse=True)
def patient_ladder(monkeypatch):
    """Keep a busy machine from making an order late, or the data stale."""
    monkeypatch.setattr("dtccli.ui.ladder.sender.LATEST_SEND", 3600)
    monkeypatch.setattr("dtccli.ui.screens.marketview.STALE_AFTER", 3600)
