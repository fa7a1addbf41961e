from decimal import Decimal

import pytest

from dtccli.ui.ladder.keys import SENDING, KeyGuard, Quantity
from dtccli.ui.screens.keyboard import Press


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
        ([(0, "CF")], "CF"),
        ([(0, "f"), *((0.1 + n / 4, "F") for n in range(7))], "FF"),
        ([(0, "F"), *((0.6 + n / 30, "F") for n in range(90))], "F"),
        ([(0, "b"), (0.5, ["wheel-up"]), (0.6, "b")], "b"),
    ],
)
def test_what_is_obeyed(reads, sent):
    assert obeyed(*reads) == sent


@pytest.mark.parametrize(
    ("digits", "value"),
    [("22", 22), ("1000", 1000), ("0", 7), ("2" * 40, 2), ("1" + "0" * 40, 10), ("05", 5)],
)
def test_digits(digits, value):
    quantity = Quantity(Decimal(7))
    for count, digit in enumerate(digits):
        quantity.type(digit, count * 0.12)
    assert quantity.value == value
