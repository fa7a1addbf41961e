import json

import pytest

from dtccli.protocol import enums
from dtccli.protocol.binary import layout_of
from dtccli.protocol.codec import Decoder, encode
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import Unknown, fields_of
from dtccli.protocol.registry import MESSAGE_TYPES
from tests.support.shared import FIXTURES, capture_lines, shared_text

VECTORS = [json.loads(line) for line in (FIXTURES / "vectors.jsonl").read_bytes().splitlines()]


def decode(data, encoding):
    decoder = Decoder(encoding)
    decoder.feed(data)
    (message,) = decoder
    assert decoder.pending == 0
    return message


@pytest.mark.parametrize("vector", VECTORS, ids=lambda vector: vector["name"])
def test_vector_in_every_encoding(vector):
    kind, values = MESSAGE_TYPES[vector["type"]], vector["fields"]
    message = kind(**values)
    vls_fields = "vls" in vector and [field.name for field in fields_of(kind) if field.in_vls]
    forms = [
        (Encoding.BINARY, vector["binary"], values),
        (Encoding.VLS, vector.get("vls", vector["binary"]), vls_fields or values),
        (
            Encoding.PROTOBUF,
            vector.get("protobuf"),
            [f.name for f in fields_of(kind) if f.proto_tag],
        ),
    ]
    for encoding, expected, carried in forms:
        if expected:
            assert encode(message, encoding).hex() == expected
            decoded = decode(bytes.fromhex(expected), encoding)
            assert {name: getattr(decoded, name) for name in carried} == {
                n: values[n] for n in carried
            }
    named = {"Type": vector["type"], **values}
    compact = {"Type": vector["type"], "F": list(values.values())}
    assert list(json.loads(encode(message, Encoding.JSON)[:-1]).items()) == list(named.items())
    assert json.loads(encode(message, Encoding.JSON_COMPACT, array=True)[:-1]) == compact
    for encoding in (Encoding.JSON, Encoding.JSON_COMPACT):
        for form in (named, compact):
            assert decode(json.dumps(form).encode() + b"\0", encoding) == message


def test_all_hundred_messages_are_declared():
    assert sorted(MESSAGE_TYPES) == sorted(vector["type"] for vector in VECTORS)
    assert len(MESSAGE_TYPES) == 100


def test_declarations_match_the_reference_table():
    table = json.loads(shared_text("messages.json"))
    for entry in table["messages"]:
        kind = MESSAGE_TYPES[entry["type"]]
        assert (kind.__name__, layout_of(kind).size) == (entry["struct"], entry["size"])
        assert layout_of(kind, vls=True).size == entry.get("vls_base_size", entry["size"])
        for field, facts in zip(fields_of(kind), entry["fields"], strict=True):
            assert layout_of(kind).offsets[field.name] == facts["offset"]
            assert field.length == facts.get("length", 0)
            assert field.is_time == ("time" in facts)
            default = "max" if field.defaults_to_unset else field.default or 0
            assert default == facts.get("default", 0)
            if entry["protobuf"]:
                assert field.proto_tag == facts.get("proto", [0])[0]
    kinds = [
        kind for kind in vars(enums).values() if getattr(kind, "__module__", "") == enums.__name__
    ]
    declared = [{member.value for member in kind.__members__.values()} for kind in kinds]
    assert all(set(each["values"].values()) in declared for each in table["enums"].values())


def test_every_capture_decodes():
    lines = capture_lines()
    assert len(lines) > 20
    for line in lines:
        message, sent = decode(line.encode() + b"\0", Encoding.JSON), json.loads(line)
        assert not isinstance(message, Unknown)
        for name in sent.keys() & set(message.__struct_fields__):
            assert getattr(message, name) == sent[name] or sent[name] is None
