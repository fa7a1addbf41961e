from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dtccli.errors import InvalidInput
from dtccli.model.instrument import Instrument
from dtccli.model.prices import (
    as_float32,
    format_price,
    parse_positive,
    parse_price,
    without_float32_noise,
)


@pytest.mark.parametrize(
    "value", [1.0854, 0.01, 1e-7, 110.0078125, 67123.45, 0.00390625, -37.63, 0.0]
)
def test_float32_noise_is_removed(value):
    assert without_float32_noise(as_float32(value)) == value


@pytest.mark.parametrize("value", [12345.6789, 1234567.891, 0.12345678912, 123456789.0])
def test_a_true_double_is_left_alone(value):
    assert without_float32_noise(value) == value


def test_a_float32_printed_to_ten_places_is_recognised():
    assert without_float32_noise(1.0853999853) == 1.0854


def test_wire_prices_are_exact():
    es = Instrument("ES", tick_size=Decimal("0.25"), price_multiplier=Decimal("0.01"))
    assert es.to_wire(Decimal("4000.50")) == 400050.0
    assert es.from_wire(765125) == Decimal("7651.25")
    assert es.from_wire(765130) == Decimal("7651.3"), "a price that is really off tick stays so"
    yen = Instrument("6J", tick_size=Decimal("5e-7"), price_multiplier=Decimal("1e-7"))
    assert yen.to_wire(Decimal("0.0066535")) == 66535.0


@pytest.mark.parametrize(
    ("text", "display_format", "expected"),
    [
        ("110'16", 132, "110.5"),
        ("110'16", 134, "110.5"),
        ("110'165", 134, "110.515625"),
        ("110'16.5", 134, "110.515625"),
        ("110'16+", 134, "110.515625"),
        ("110'162", 136, "110.5078125"),
        ("450'6", 108, "450.75"),
        ("1'32", 164, "1.5"),
        ("-0'08", 132, "-0.25"),
        ("110 16/32", 2, "110.5"),
        ("-37.63", 2, "-37.63"),
    ],
)
def test_prices_as_typed(text, display_format, expected):
    assert parse_price(text, display_format) == Decimal(expected)


@pytest.mark.parametrize(
    "text", ["", "nan", "inf", "1e3", "5,900", "1_000", "110'32", "110'164", "٣"]
)
def test_what_is_not_a_price(text):
    with pytest.raises(InvalidInput):
        parse_price(text, 134)


def test_a_fraction_needs_a_fractional_instrument():
    with pytest.raises(InvalidInput, match="decimals"):
        parse_price("5900'25", 2)


@pytest.mark.parametrize("value", ["0", "-1", "nan", "inf", "1,5", float("nan"), True, "1e400"])
def test_what_is_not_a_quantity(value):
    with pytest.raises(InvalidInput):
        parse_positive(value, "a quantity")


def test_a_format_never_hides_digits():
    assert format_price(2828.0, 2, Decimal("0.25")) == "2828.00"
    assert format_price(1.08545, 4, None) == "1.08545"
    assert format_price(110.51, 134, None) == "110.51"


@given(
    st.integers(-50_000, 50_000),
    st.sampled_from(
        [(132, 32), (134, 64), (136, 128), (140, 256), (108, 8), (228, 128), (356, 256)]
    ),
)
def test_a_shown_fraction_reads_back(ticks, form):
    price = Decimal(ticks) / form[1]
    shown = format_price(price, form[0], None)
    assert "'" in shown
    assert parse_price(shown, form[0]) == price


def test_averages_are_shown_to_a_hundredth_of_a_tick():
    es = Instrument("ES", tick_size=Decimal("0.25"))
    assert es.format_average(Decimal("5864.801666667")) == "5864.802"
    assert es.format_average(Decimal("1e29")) == "1" + "0" * 29 + ".00"
