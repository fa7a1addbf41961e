import pytest

from dtccli.ui.screens.keyboard import Press
from dtccli.ui.screens.trading.keyguard import SENDING, KeyGuard


def obeyed(*reads):
    """Each read is its time and its keys; or two times, where the terminal held dtc up."""
    guard, found = KeyGuard(), ""
    for *times, keys in reads:
        presses = [Press(key, times[0], times[-1]) for key in keys]
        if not guard.is_text(presses):
            found += "".join(p.key for p in presses if not guard.is_held(p) and p.key in SENDING)
    return found


@pytest.mark.parametrize("delay", [0.25, 0.5, 0.66, 1.0])
def test_a_held_key_counts_once_whatever_its_first_delay(delay):
    assert obeyed((0, "b"), *((delay + n / 30, "b") for n in range(90))) == "b"


@pytest.mark.parametrize(
    ("reads", "sent"),
    [
        ([(0, "b"), (1.2, "b")], "bb"),
        ([(0, "b"), (0.2, "j"), (0.4, "b")], "bb"),
        ([(0, "2jjb")], "b"),
        ([(0, "bbbbbb")], "b"),
        ([(0, "b"), (0.01, 5, "bbbbbbbb"), (5.03, "b")], "b"),
        ([(0, "b"), (0.5, "b"), (0.53, "bF")], "bF"),
        ([(0, "Ab")], ""),
        ([(0, "bjbjb")], ""),
        ([(0, "buy 5")], ""),
        ([(n / 100, key) for n, key in enumerate("the bid was Flat")], ""),
        ([(0, ["paste"])], ""),
    ],
)
def test_what_is_obeyed(reads, sent):
    assert obeyed(*reads) == sent
