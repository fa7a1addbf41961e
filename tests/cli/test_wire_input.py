import pytest

BEATS = ["10000300010000000000000000000000", "10000300020000000000000000000000"]


@pytest.mark.parametrize(
    "text",
    [
        '[\n{"Type":3,"NumDroppedMessages":1},\n{"Type":3,"NumDroppedMessages":2}\n]',
        '{"Type":"3","NumDroppedMessages":"1"} [] [{"Type":3,"NumDroppedMessages":2}]',
    ],
)
def test_an_array_or_a_quoted_type_is_read(dtc, text):
    assert dtc("wire", "encode", "--hex", stdin=text.encode()).out.split() == BEATS


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[{"Type":3},\n 7]', "line 2: a message is an object"),
        ('{"Type":"Heartbeat"}', "must be a number"),
        ('{"type":3}', "Mind its case"),
    ],
)
def test_the_cause_is_named(dtc, text, words):
    result = dtc("wire", "encode", stdin=text.encode())
    assert (result.code, words in result.err) == (2, True)
