import json

import pytest

from tests.support.results import ENCODINGS
from tests.support.shared import FIXTURES

VECTORS = [json.loads(line) for line in (FIXTURES / "vectors.jsonl").read_bytes().splitlines()]


def test_decode_gives_official_names_and_values(dtc):
    text = "\n".join(vector["binary"] for vector in VECTORS).encode()
    decoded = dtc("wire", "decode", "--encoding", "binary", "--hex", stdin=text).lines
    assert decoded == [{"Type": vector["type"], **vector["fields"]} for vector in VECTORS]


@pytest.mark.parametrize("encoding", ["binary", "vls", "protobuf"])
def test_encode_is_the_inverse(dtc, tmp_path, encoding):
    original = bytes.fromhex(
        "".join(vector.get(encoding, "") for vector in VECTORS) + "060010276869"
    )
    (tmp_path / "frames").write_bytes(original)
    decoded = dtc("--encoding", encoding, "wire", "decode", "frames")
    assert dtc("wire", "encode", "--encoding", encoding, stdin=decoded.raw).raw == original


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_unset_survives_a_round_trip(dtc, encoding):
    frame = dtc(
        "wire", "encode", "--encoding", encoding, stdin=b'{\n"Type": 104,\n"BidPrice": 0}'
    ).raw
    (snapshot,) = dtc("wire", "decode", "--encoding", encoding, stdin=frame).lines
    unset = 1.7976931348623157e308 if encoding in ("binary", "vls") else None
    assert (snapshot["BidPrice"], snapshot["AskPrice"]) == (0, unset)


def test_bad_input_is_named(dtc):
    cut = dtc("wire", "decode", "--hex", stdin=b"04000300 100003")
    assert (cut.code, len(cut.lines)) == (3, 1)
    assert dtc("wire", "decode", "--hex", stdin=b"zz").code == 2
    too_long = dtc("wire", "encode", stdin=b'{"Type":3}\n{"Type":1,"Username":"%s"}' % (b"x" * 40))
    assert too_long.code == 2
    assert "line 2: Username is too long" in too_long.err
    assert "Did you mean Reason?" in dtc("wire", "encode", stdin=b'{"Type":5,"reason":"x"}').err
