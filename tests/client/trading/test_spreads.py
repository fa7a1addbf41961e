"""A spread or an option is its own instrument, for every rule."""

from itertools import combinations, product

import pytest

import dtccli
from dtccli.client.symbols import Name
from tests.support.broker import batch, position, sent
from tests.support.scripted import ES
from tests.support.venue import Venue

FUTURE, SPREAD = "ESZ26_FUT_CME", "ESZ26-ESH27_FUT_CME"
INSTRUMENTS = [
    [FUTURE, "ESZ6", "ESZ26-CME", "ESZ6.CME", "F.US.ESZ26", "ES"],
    ["ESH27_FUT_CME", "esh7"],
    [SPREAD, "ESZ6-ESH7.CME", "ESZ6-H7", "esz6-esh7", "ESZ26-ESH27.FUT_SPREAD.CME"],
    ["ESZ6-ESM7.CME"],
    ["ESH7-ESZ6.CME"],
    ["ESZ6-NQZ6"],
    ["ES:BF Z6-H7-M7", "ESZ6-ESH7-ESM7"],
    ["F.US.EPZ26", "EP"],
    ["F.US.EPS1Z26", "EPS1Z6"],
    ["ESZ6 C5900", "ESZ26_C5900_FOP_CME", "ESZ6 5900C", "ESZ6-5900-CALL"],
    ["ESZ6 P5900", "ESZ26 P5900.FUT_OPT.CME"],
    ["ESZ6 C5950"],
    ["C.US.EPZ2659000"],
    ["P.US.EPZ2659000"],
    ["AAPL", "AAPL-NASDAQ"],
    ["AAPL 261218C00150000"],
    ["F"],
    ["C"],
]


def test_the_spellings_of_one_instrument_resemble_each_other():
    for spellings in INSTRUMENTS:
        for one, other in product(map(Name, spellings), repeat=2):
            assert one.resembles(other), (one, other)


def test_two_instruments_are_neither_alike_nor_the_same():
    for ours, theirs in combinations(INSTRUMENTS, 2):
        for one, other in product(map(Name, ours), map(Name, theirs)):
            if one.symbol != "ES" or other.symbol not in INSTRUMENTS[1]:
                assert not (one.resembles(other) or other.resembles(one)), (one, other)
            assert not any(one.is_same(other, delimiter) for delimiter in "-._ "), (one, other)


@pytest.mark.parametrize(("held", "typed"), [(SPREAD, FUTURE), (FUTURE, SPREAD)])
@pytest.mark.parametrize("delimiter", ["", "-"])
def test_a_flatten_leaves_the_other_instrument_alone(trade, broker, held, typed, delimiter):
    venue = Venue(broker)
    broker.logon["SymbolExchangeDelimiter"], venue.named = delimiter, {"Symbol": held}
    assert (trade("flatten -y", typed).code, sent(broker)) == (0, [])


def test_a_flatten_cancels_the_futures_orders_beside_a_spread(broker):
    venue = Venue(broker)
    venue.named = {"Symbol": FUTURE}
    broker.answer(305, *batch(position(2, Symbol=SPREAD)))
    with dtccli.connect(port=broker.port) as client:
        client.flatten(FUTURE)
    assert [each["Type"] for each in sent(broker)] == [203]


@pytest.mark.parametrize(
    ("limits", "held", "bought", "code"),
    [
        ("ES=2", SPREAD, FUTURE, 0),
        ("ES=2,*=5", FUTURE, SPREAD, 0),
        ("ESZ6=1,*=5", SPREAD, SPREAD, 0),
        ("ESZ6-ESH7=1,*=5", FUTURE, FUTURE, 0),
        ("ESZ6-ESH7=2,*=5", SPREAD, SPREAD, 6),
        ("*=2", SPREAD, "ESZ6-ESH7.CME", 6),
    ],
)
def test_max_position(trade, broker, monkeypatch, limits, held, bought, code):
    monkeypatch.setenv("DTC_MAX_POSITION", limits)
    broker.answer(305, *batch(position(2, Symbol=held)))
    assert trade(f"buy 1 {bought} --limit 3990 --dry-run").code == code


@pytest.mark.parametrize(("typed", "spelled"), [("ESZ6", FUTURE), ("ESZ6-ESH7", SPREAD)])
def test_the_suggested_spelling_is_of_the_same_instrument(trade, broker, typed, spelled):
    broker.answer(506, {"Type": 507, "Symbol": typed, "IsFinalMessage": 1})
    broker.answer(504, ES | {"Symbol": SPREAD, "IsFinalMessage": 0}, ES | {"Symbol": FUTURE})
    assert f"spells it {spelled}." in trade(f"buy 1 {typed} --market -y").err
