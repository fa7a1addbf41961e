"""Agreeing on an encoding."""

from dtccli.conform.answers import Answer
from dtccli.conform.case import (
    Broken,
    Moot,
    Section,
    Skip,
    Stage,
    counted,
    holds,
    quoted,
)
from dtccli.conform.survey import Opening, Survey, observation
from dtccli.conform.variants import struct_size
from dtccli.protocol import messages as m
from dtccli.protocol.enums import Encoding

section = Section("negotiation")
must, should = section.must, section.should
_LEAST_VLS_LOGON = 16  # the header, the version and the result


def _negotiation(server: Survey) -> Answer[m.EncodingResponse]:
    if server.first.negotiation is None:
        raise Moot("the encoding is preset, by --no-negotiate or --websocket")
    return server.first.negotiation


@must(1, "An encoding request is answered, in fixed binary", "EncodingResponse (7)")
def answered(server: Survey) -> str:
    answer = _negotiation(server)
    hint = ". To test the rest of a server that is preset to one encoding, add --no-negotiate"
    return holds(answer.rows, str(answer) + hint * (not answer.rows))


@must(2, "No encoding response comes unasked", "silence until the request")
def not_unasked(server: Survey) -> str:
    if any(isinstance(each.message, m.EncodingResponse) for each in server.first.unasked):
        raise Broken("EncodingResponse (7) before dtc had sent anything")
    return "none came"


@must(3, "The encoding response names one of the five encodings", "Encoding 0 to 4", answered)
def agreed(server: Survey) -> str:
    number = _negotiation(server).rows[0].Encoding
    return holds(number in list(Encoding), f"Encoding {number}")


@must(4, "The encoding response identifies the protocol", 'ProtocolType "DTC"', answered)
def protocol_type(server: Survey) -> str:
    text = _negotiation(server).rows[0].ProtocolType
    return holds(text == "DTC", f"ProtocolType {quoted(text)}")


@should(5, "The encoding response states its version", "ProtocolVersion 6 to 99", answered)
def version(server: Survey) -> str:
    number = _negotiation(server).rows[0].ProtocolVersion
    return holds(6 <= number < 100, f"ProtocolVersion {number}")


@must(6, "One encoding request gets one response", "1 response", answered, not_unasked)
def only_once(server: Survey) -> str:
    _negotiation(server)
    responses = server.first.probe.transcript.of(m.EncodingResponse)
    return holds(len(responses) == 1, counted(responses, "response"))


def _opening_in(encoding: Encoding) -> observation[Opening]:
    def gather(server: Survey) -> Opening:
        first = _negotiation(server)
        if encoding in (first.rows[0].Encoding, Encoding.named(server.settings.encoding)):
            return server.first
        if server.first.failure:
            raise Skip("the logon in the first encoding did not succeed")
        return server.open_again(encoding.label, server.settings.port, encoding)

    return observation(gather)


OPENINGS = {encoding: _opening_in(encoding) for encoding in Encoding}


def speaks(opening: Opening, encoding: Encoding) -> bool:
    if opening.probe.encoding is not encoding or opening.logon is None:
        return False
    frames = [each for each in opening.logon.frames if isinstance(each.message, m.LogonResponse)]
    # Fixed binary reads as VLS too, with its version taken for a tiny BaseSize.
    is_vls = encoding is Encoding.VLS
    return bool(frames) and not (is_vls and struct_size(frames[0]) < _LEAST_VLS_LOGON)


def _declare_spoken(number: int, encoding: Encoding) -> None:
    rule = f"A server that agrees to {encoding.label} speaks it"
    expected = f"another encoding offered, or a logon response in {encoding.label}"

    @must(number, rule, expected, agreed, stage=Stage.ENCODINGS)
    def spoken(server: Survey) -> str:
        opening = OPENINGS[encoding](server)
        assert opening.negotiation
        opening.negotiation.came()
        if (offered := opening.negotiation.rows[0].Encoding) != encoding:
            holds(offered in list(Encoding), f"Encoding {offered}")
            return f"declined, for {Encoding(offered).label}"
        if speaks(opening, encoding):
            return "agreed and spoken"
        came = "a response in fixed binary" if opening.response else opening.logon
        raise Broken(f"agreed; then for the logon, {came}")


for _encoding in Encoding:
    _declare_spoken(7 + _encoding.value, _encoding)
