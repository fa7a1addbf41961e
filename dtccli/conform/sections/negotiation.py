"""Checks that the server agrees on an encoding, and then speaks it."""

from itertools import takewhile

from dtccli.conform.answers import ServerAnswer
from dtccli.conform.case import Section, Stage
from dtccli.conform.frames import stated_types
from dtccli.conform.judging import Broken, Moot, Skip, counted, holds, quoted
from dtccli.conform.notes import setup
from dtccli.conform.server import Opening, ServerUnderTest, observation
from dtccli.conform.variants import is_misshapen, struct_size
from dtccli.protocol import messages as m
from dtccli.protocol.enums import Encoding, LogonStatus

section = Section("negotiation")
must = section.must
should = section.should
_LEAST_RESPONSE = 12  # the header, the version and the encoding
_LEAST_VLS_LOGON = 16  # the header, the version and the result


def _negotiation(server: ServerUnderTest) -> ServerAnswer[m.EncodingResponse]:
    if server.first.negotiation is None:
        raise Moot("the encoding is preset, by --no-negotiate or --websocket")
    return server.first.negotiation


@must(1, "An encoding request is answered, in fixed binary", "EncodingResponse (7)")
def answered(server: ServerUnderTest) -> str:
    answer = _negotiation(server)
    if not answer.rows:
        advice = "If the server is preset to one encoding, add --no-negotiate and --encoding."
        raise Broken(str(answer), setup(advice))
    frame = next(each for each in answer.frames if each.message is answer.rows[0])
    if len(frame.raw) < _LEAST_RESPONSE or is_misshapen(frame):
        raise Broken(f"a response of {len(frame.raw)} bytes, where fixed binary has 16")
    return str(answer)


@must(2, "No encoding response comes unasked", "silence until the request")
def not_unasked(server: ServerUnderTest) -> str:
    transcript = server.first.probe.transcript
    early = list(
        takewhile(lambda each: type(each.message) is not m.EncodingRequest, transcript.frames)
    )
    if any(isinstance(frame.message, m.EncodingResponse) for frame in early):
        raise Broken("EncodingResponse (7), which dtc had not asked for")
    # JSON that dtc could not read as a message still shows its Type.
    if server.negotiates:
        types = [stated for frame in early for stated in stated_types(frame.raw)]
    else:
        types = transcript.json_types()
    if any(stated.kind is m.EncodingResponse for stated in types):
        raise Broken("EncodingResponse (7) in JSON, which dtc had not asked for")
    return "none came"


@must(3, "The encoding response names one of the five encodings", "Encoding 0 to 4", answered)
def agreed(server: ServerUnderTest) -> str:
    number = _negotiation(server).rows[0].Encoding
    return holds(number in list(Encoding), f"Encoding {number}")


@must(4, "The encoding response identifies the protocol", 'ProtocolType "DTC"', answered)
def protocol_type(server: ServerUnderTest) -> str:
    text = _negotiation(server).rows[0].ProtocolType
    return holds(text == "DTC", f"ProtocolType {quoted(text)}")


@should(5, "The encoding response states its version", "ProtocolVersion 6 to 99", answered)
def version(server: ServerUnderTest) -> str:
    number = _negotiation(server).rows[0].ProtocolVersion
    return holds(6 <= number < 100, f"ProtocolVersion {number}")


@must(
    6,
    "One encoding request gets one response",
    "1 response",
    answered,
    not_unasked,
    stage=Stage.REVIEW,
)
def only_once(server: ServerUnderTest) -> str:
    _negotiation(server)
    responses = server.first.probe.transcript.of(m.EncodingResponse)
    return holds(len(responses) == 1, counted(responses, "response"))


def _opening_in(encoding: Encoding) -> observation[Opening]:
    """Make the observation that asks for this encoding, on a new connection if need be."""

    def gather(server: ServerUnderTest) -> Opening:
        first = _negotiation(server)
        if encoding in (first.rows[0].Encoding, Encoding.named(server.settings.encoding)):
            return server.first
        if server.first.failure:
            raise Skip("the logon in the first encoding did not succeed")
        return server.open_again(encoding.label, server.settings.port, encoding)

    return observation(gather)


OPENINGS = {encoding: _opening_in(encoding) for encoding in Encoding}


def openings_made(server: ServerUnderTest) -> dict[Encoding, Opening]:
    """Return the opening for each encoding that the run has tried so far."""
    openings = {encoding: seen.if_made(server) for encoding, seen in OPENINGS.items()}
    return {encoding: opening for encoding, opening in openings.items() if opening}


def speaks(opening: Opening, encoding: Encoding) -> bool:
    """Tell whether the logon response really came in this encoding."""
    if opening.probe.encoding is not encoding or opening.logon is None:
        return False
    frames = [each for each in opening.logon.frames if isinstance(each.message, m.LogonResponse)]
    if not (frames and opening.response):
        return False
    # Fixed binary and VLS read as each other, with the version and the BaseSize mistaken.
    if encoding is Encoding.VLS:
        return struct_size(frames[0]) >= _LEAST_VLS_LOGON
    if encoding is Encoding.BINARY and opening.response.Result not in list(LogonStatus):
        return opening.response.ProtocolVersion < _LEAST_VLS_LOGON
    return True


def _declare_spoken(number: int, encoding: Encoding) -> None:
    rule = f"A server that agrees to {encoding.label} speaks it"
    expected = f"another encoding offered, or a logon response in {encoding.label}"

    @must(number, rule, expected, agreed, stage=Stage.ENCODINGS)
    def spoken(server: ServerUnderTest) -> str:
        opening = OPENINGS[encoding](server)
        assert opening.negotiation
        opening.negotiation.came()
        offered = opening.negotiation.rows[0].Encoding
        if offered != encoding:
            holds(offered in list(Encoding), f"Encoding {offered}")
            return f"declined, for {Encoding(offered).label}"
        if speaks(opening, encoding):
            return "agreed and spoken"
        mistaken = "fixed binary" if encoding is Encoding.VLS else "VLS"
        came = f"a response in {mistaken}" if opening.response else opening.logon
        raise Broken(f"agreed; then for the logon, {came}")


# Cases 7 to 11, one for each encoding.
for _encoding in Encoding:
    _declare_spoken(7 + _encoding.value, _encoding)
