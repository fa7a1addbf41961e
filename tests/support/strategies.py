"""Hypothesis strategies for wild messages and damaged bytes."""

import struct

from hypothesis import strategies as st

from dtccli.protocol.fields import fields_of


def messages(*kinds):
    def values(field):
        if field.is_text:
            return st.text(st.characters(min_codepoint=1, max_codepoint=127), max_size=3)
        if field.is_float:
            return st.floats(width=32 if field.code == "f" else 64) | st.integers(0, 9).map(float)
        bits, signed = struct.calcsize(field.code) * 8, field.code.islower()
        return st.integers(0, 10) | st.integers(
            -(2 ** (bits - 1)) * signed, 2 ** (bits - signed) - 1
        )

    return st.one_of(st.builds(kind, *map(values, fields_of(kind))) for kind in kinds)


@st.composite
def damaged(draw, sound):
    data = bytearray(draw(sound))
    for _ in range(draw(st.integers(0, 3))):
        at = draw(st.integers(0, len(data)))
        data[at : at + draw(st.integers(0, 4))] = draw(
            st.binary(max_size=4) | st.sampled_from([b"\0", b"9e99", b"-", b",", b'"'])
        )
    return bytes(data)
