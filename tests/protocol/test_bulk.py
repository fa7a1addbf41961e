"""The column readers are shortcuts, so they must never disagree with the ordinary decoder."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dtccli.protocol import messages as m
from dtccli.protocol.bulk import read_run, run_of
from dtccli.protocol.codec import Decoder, encode
from dtccli.protocol.enums import Encoding

PRICES = st.sampled_from([0.0, 1.0854, -37.63, 1e-7, -1.999e37]) | st.floats(-1e9, 1e9)
COUNTS = st.sampled_from([0, 1, 127, 128, 2**28, 2**32 - 1])
TIMES = st.integers(-(2**50), 2**52)
FLAG = st.integers(0, 1)
BARS = st.builds(
    m.HistoricalPriceDataRecordResponse,
    st.integers(-1, 200),
    TIMES,
    *[PRICES] * 5,
    COUNTS,
    PRICES,
    PRICES,
    FLAG,
)
TICKS = st.builds(
    m.HistoricalPriceDataTickRecordResponse, FLAG, PRICES, st.integers(0, 2), PRICES, PRICES, FLAG
)


@pytest.mark.parametrize("encoding", Encoding)
@given(
    sent=st.lists(BARS, max_size=9) | st.lists(BARS | TICKS | st.just(m.Heartbeat()), max_size=9),
    cut=st.integers(0, 20),
)
def test_a_run_equals_its_records(encoding, sent, cut):
    data = b"".join(encode(message, encoding) for message in sent)
    data = data[: len(data) - cut]
    if run := read_run(data, 0, encoding):
        decoder = Decoder(encoding, mid_stream=True)
        decoder.feed(data[: run.size])
        expected = run_of(list(decoder))
        assert (decoder.pending, run.kind) == (0, expected.kind)
        assert {k: v.tolist() for k, v in run.columns.items()} == {
            k: v.tolist() for k, v in expected.columns.items()
        }


@pytest.mark.parametrize("encoding", Encoding)
def test_ordinary_records_take_the_shortcut(encoding):
    sent = [
        m.HistoricalPriceDataRecordResponse(1, 10**15 + n, -1.999e37 * (n % 2), n / 4, NumTrades=n)
        for n in range(500)
    ]
    data = b"".join(encode(message, encoding) for message in sent)
    assert read_run(data, 0, encoding).size == len(data)
