"""Hypothesis strategies for wild messages and damaged bytes."""

import struct
from functools import cache

from hypothesis import strategies as st

from dtccli.protocol.fields import fields_of

_TEXTS = st.text(st.characters(min_codepoint=1, max_codepoint=127), max_size=3)


@cache
def _numbers(code):
    """Return the values that fit a struct code, with small ones made likely."""
    bits = struct.calcsize(code) * 8
    if code in "fd":
        return st.floats(width=bits) | st.integers(0, 9).map(float)
    if code.islower():
        return st.integers(0, 10) | st.integers(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)
    return st.integers(0, 10) | st.integers(0, 2**bits - 1)


def _message(kind):
    values = [_TEXTS if field.is_text else _numbers(field.code) for field in fields_of(kind)]
    return st.builds(kind, *values)


def messages(*kinds):
    # Building these is slow, so it is left to the worker that draws from them.
    return st.deferred(lambda: st.one_of(map(_message, kinds)))


@st.composite
def damaged(draw, sound):
    data = bytearray(draw(sound))
    for _ in range(draw(st.integers(0, 3))):
        at = draw(st.integers(0, len(data)))
        data[at : at + draw(st.integers(0, 4))] = draw(
            st.binary(max_size=4) | st.sampled_from([b"\0", b"9e99", b"-", b",", b'"'])
        )
    return bytes(data)
