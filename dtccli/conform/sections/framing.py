"""Checks that the server takes unusual frames, and that all its own frames are well formed."""

import struct
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import suppress
from typing import NamedTuple

from dtccli.conform import spelling, variants
from dtccli.conform.answers import Replies, ServerAnswer, id_of
from dtccli.conform.case import Section, Stage
from dtccli.conform.frames import StatedType, WireFrame, name_of
from dtccli.conform.judging import Broken, Skip, holds, none_of, quoted
from dtccli.conform.listings import an_account
from dtccli.conform.parameters import NO_SUCH_SYMBOL
from dtccli.conform.probe import ConnectionLog, Probe
from dtccli.conform.sections import accounts, market_data, negotiation, symbols
from dtccli.conform.sections.logon import logged_on
from dtccli.conform.sections.negotiation import agreed
from dtccli.conform.server import TURNED_AWAY, ServerUnderTest, observation
from dtccli.protocol import jsonform
from dtccli.protocol import messages as m
from dtccli.protocol.binary import VlsLayout, layout_of
from dtccli.protocol.enums import Encoding, RequestAction
from dtccli.protocol.fields import Field, Message, Unknown, fields_of, type_of
from dtccli.protocol.registry import MESSAGE_TYPES

section = Section("framing", Stage.ODD_FRAMES)
must = section.must
should = section.should
_PRIVATE_TYPES = 10_000
_ORDER_ENTRY = range(200, 300)
_ANSWER = "the usual answer"


class PlainRequest(NamedTuple):
    """This is a small request that the server should answer, to be sent in unusual ways."""

    request: Callable[[], Message]
    replies: Replies[Message]
    usual: str = ""
    """The kind of answer that it gets when it is sent in the usual way."""


def _kind_of(answer: ServerAnswer[Message]) -> str:
    if answer.reject:
        return "a reject"
    first = answer.rows[0]
    if isinstance(first, spelling.Definition):
        return "a definition" if first.Symbol else "an empty definition"
    return "data"


def _plain_requests(server: ServerUnderTest) -> Iterator[PlainRequest]:
    """Yield the requests to choose from, the best first.

    Best are those whose last field is at its default, since an older client would lack that field.
    """
    exchange = server.settings.exchange

    def define() -> Message:
        return m.SecurityDefinitionForSymbolRequest(
            server.new_id(), *symbols.symbol_under_test(server)
        )

    def list_positions() -> Message:
        return m.CurrentPositionsRequest(server.new_id(), an_account(server))

    def refused() -> Message:
        action = RequestAction.SUBSCRIBE.value
        return m.MarketDataRequest(action, server.new_id(), NO_SUCH_SYMBOL, exchange)

    can_define = server.advertises("security_definitions")
    if can_define and not exchange:
        yield PlainRequest(define, spelling.ONE)
    if server.advertises("market_data"):
        yield PlainRequest(lambda: market_data.snapshot_request(server), market_data.REPLIES)
        yield PlainRequest(refused, market_data.REPLIES)
    if can_define and exchange:
        yield PlainRequest(define, spelling.ONE)
    if server.advertises("trading"):
        yield PlainRequest(list_positions, accounts.positions.replies)


@observation
def plain_request(server: ServerUnderTest) -> PlainRequest:
    """Find a request that this server answers when it is sent in the usual way."""
    for each in _plain_requests(server):
        with suppress(Skip):
            answer = server.ask(each.request(), each.replies, settle=False)
            if answer.own:
                return each._replace(usual=_kind_of(answer))
    raise Skip("the server answers no plain request to compare with")


def _send_oddly(server: ServerUnderTest, send: Callable[[Probe, Message], object]) -> str:
    """Have `send` deliver the plain request in its own way, and check that it is answered."""
    known = plain_request(server)
    request = known.request()
    probe = server.session()
    collector = server.collect(request, known.replies, probe)
    send(probe, request)
    answer = server.finish(collector, settle=False)
    if not answer.own:
        server.close()  # the server may have lost its place in the stream
        raise Broken(answer.silence)
    holds(_kind_of(answer) == known.usual, f"{_kind_of(answer)} in place of {known.usual}")
    return str(answer)


def _needs_stream(server: ServerUnderTest) -> None:
    if server.settings.websocket:
        raise Skip("a WebSocket has frames of its own")


@must(1, "A message that arrives in pieces is read whole", _ANSWER, logged_on)
def in_pieces(server: ServerUnderTest) -> str:
    def send(probe: Probe, request: Message) -> None:
        raw = probe.encode(request)
        probe.send_as(request, raw[:3], raw[3:-2], raw[-2:], pause=server.waits.settle)

    _needs_stream(server)
    return _send_oddly(server, send)


@must(2, "Messages that arrive together are each read", "an answer to both", logged_on)
def together(server: ServerUnderTest) -> str:
    _needs_stream(server)
    known = plain_request(server)
    requests = [known.request(), known.request()]
    probe = server.session()
    collectors = [server.collect(each, known.replies, probe) for each in requests]
    probe.send(requests[0], m.Heartbeat(), requests[1])

    def rejects_without_id() -> int:
        """Count them, since Sierra Chart rejects a burst of definition requests in this way."""
        strays = collectors[0].answer.strays
        return sum(type(each) is known.replies.reject and not id_of(each) for each in strays)

    def unanswered() -> list[ServerAnswer[Message]]:
        answers = [collector.so_far() for collector in collectors]
        return [answer for answer in answers if not answer.own]

    probe.listen(server.patience, until=lambda: len(unanswered()) <= rejects_without_id())
    if len(unanswered()) > rejects_without_id():
        place = "second" if collectors[0].answer.own else "first"
        silence = probe.ended or f"nothing within {server.patience:.3g} s"
        server.close()
        raise Broken(f"for the {place}, {silence}")
    if unanswered():
        return "both were read, though a reject came without the request's id"
    return "both were answered"


@must(3, "An older client's shorter message is taken", _ANSWER, logged_on)
def shorter(server: ServerUnderTest) -> str:
    def send(probe: Probe, request: Message) -> None:
        last = fields_of(type(request))[-1]
        if getattr(request, last.name) != last.default:
            raise Skip(f"the server answers no request that can do without its {last.name}")
        probe.send_as(request, variants.older(request, probe.encoding))

    return _send_oddly(server, send)


@must(4, "A newer client's longer message is taken", _ANSWER, logged_on)
def longer(server: ServerUnderTest) -> str:
    def send(probe: Probe, request: Message) -> None:
        probe.send_as(request, variants.newer(request, probe.encoding))

    return _send_oddly(server, send)


def _survives(server: ServerUnderTest, send_first: Callable[[Probe], None]) -> str:
    """Check that the plain request is still answered after `send_first` has sent something."""

    def send(probe: Probe, request: Message) -> None:
        send_first(probe)
        probe.listen(server.waits.settle)
        probe.send(request)

    _send_oddly(server, send)
    return "the next request was answered"


@must(5, "A message of an unknown type is passed over", "the session goes on", logged_on)
def unknown_type(server: ServerUnderTest) -> str:
    def send(probe: Probe) -> None:
        message = variants.private_message(probe.encoding)
        probe.send_as(message, message.raw)

    return _survives(server, send)


@must(6, "A request that is not served does no harm", "the session goes on", logged_on)
def rare_request(server: ServerUnderTest) -> str:
    # Few servers have market by order, and ending a subscription to it is harmless for those.
    request = m.MarketOrdersRequest(RequestAction.UNSUBSCRIBE.value, server.new_id())
    if server.deafened_by:
        raise Broken(f"after {server.deafened_by[0]}, the connection answered nothing more")
    return _survives(server, lambda probe: probe.send(request))


def _transcripts(server: ServerUnderTest) -> list[ConnectionLog]:
    """List the connections to review. If no case has fetched any data, fetch a sample."""
    if not server.first.failure and plain_request.if_made(server) is None:
        for sample in (plain_request, market_data.quotes):
            with suppress(Skip):
                sample(server)
    # An encoding that was agreed and not spoken has its own case.
    openings = negotiation.openings_made(server)
    unspoken = {
        encoding.label
        for encoding, opening in openings.items()
        if not negotiation.speaks(opening, encoding)
    }
    return [each for each in server.transcripts if each.purpose not in {*unspoken, TURNED_AWAY}]


def _received(server: ServerUnderTest) -> list[WireFrame]:
    return [frame for each in _transcripts(server) for frame in each.received() if frame.raw]


class _JsonObject(NamedTuple):
    """This is a received JSON message, both decoded and as its raw keys and values."""

    encoding: Encoding
    message: Message
    named: dict[str, object]


@observation
def objects(server: ServerUnderTest) -> list[_JsonObject]:
    found = [
        _JsonObject(frame.encoding, frame.message, jsonform.parse(frame.raw[:-1]))
        for frame in _received(server)
        if frame.encoding.is_json and frame.message
    ]
    if not found:
        is_json_run = server.first.probe.encoding.is_json or "json" in server.settings.encoding
        raise Skip("no readable JSON came" if is_json_run else "no JSON came: try --encoding json")
    return found


def _structs(server: ServerUnderTest) -> list[tuple[WireFrame, Message]]:
    """List the received binary and VLS frames, each with its message."""
    return [
        (frame, frame.message)
        for frame in _received(server)
        if frame.message and variants.is_struct(frame)
    ]


def _no_faults(faults: Iterable[str], among: Sized, noun: str) -> str:
    """Do as `none_of` does, but count a fault once however many messages repeat it."""
    return none_of(dict.fromkeys(faults), among, noun)


# The remaining cases review all that the server has sent during the run.
_REVIEW = Stage.REVIEW


@must(7, "All that the server sends can be read", "whole messages", agreed, stage=_REVIEW)
def readable(server: ServerUnderTest) -> str:
    frames = _received(server)
    return none_of((each.problem for each in frames if each.problem), frames, "message")


@must(8, "Binary structs keep their padding", "the size of a C++ struct", agreed, stage=_REVIEW)
def padded(server: ServerUnderTest) -> str:
    found = _structs(server)
    faults = (_shape_in_words(*each) for each in found if variants.is_misshapen(each[0]))
    return _no_faults(faults, found, "binary message")


def _shape_in_words(frame: WireFrame, message: Message) -> str:
    if variants.has_slipped(frame):
        return variants.slip_in_words(message)
    size = layout_of(type(message), vls=frame.encoding is Encoding.VLS).size
    return (
        f"{name_of(message)} of {variants.struct_size(frame)} bytes in {frame.encoding.label}, "
        f"where the struct has {size}"
    )


def _unterminated_texts(frame: WireFrame, message: Message) -> Iterator[str]:
    layout = layout_of(type(message), vls=frame.encoding is Encoding.VLS)
    for field, end in zip(layout.fields, layout.ends, strict=True):
        if field.is_text and end <= min(variants.struct_size(frame), len(frame.raw)):
            start = layout.offsets[field.name]
            length = field.length
            if isinstance(layout, VlsLayout):  # the struct holds only the string's place
                start, length = struct.unpack_from("<HH", frame.raw, start)
            if start and length and 0 not in frame.raw[start : start + length]:
                yield f"{field.name} in {name_of(message)} has none"


@must(9, "Binary text ends with a NUL", "a NUL within each string", agreed, stage=_REVIEW)
def terminated(server: ServerUnderTest) -> str:
    found = [
        (frame, message) for frame, message in _structs(server) if not variants.is_misshapen(frame)
    ]
    faults = (fault for frame, message in found for fault in _unterminated_texts(frame, message))
    return _no_faults(faults, found, "binary message")


def _message_named(stated: StatedType) -> str:
    return name_of(stated.kind()) if stated.kind else quoted(stated.text)


# It needs no agreed encoding, since such a Type may be the reason that none was agreed.
@must(10, "In JSON, Type is a number", "a Type without quotes", stage=_REVIEW)
def numeric_type(server: ServerUnderTest) -> str:
    types = [stated for each in _transcripts(server) for stated in each.json_types()]
    faults = (
        f"a string for the Type of {_message_named(each)}" for each in types if each.is_string
    )
    return _no_faults(faults, types or objects(server), "object")


@should(11, "Type is the first key, as Sierra Chart needs", "Type first", agreed, stage=_REVIEW)
def type_first(server: ServerUnderTest) -> str:
    odd = (each for each in objects(server) if list(each.named).index("Type") > 0)
    faults = (f"another key first in {name_of(each.message)}" for each in odd)
    return _no_faults(faults, objects(server), "object")


def _json_values(server: ServerUnderTest) -> Iterator[tuple[str, Field, object]]:
    """Yield each value of a known field in the received JSON, with words for its place."""
    for each in objects(server):
        if isinstance(each.message, Unknown):
            continue
        fields = jsonform.fields_by_name(type(each.message))
        for name, value in each.named.items():
            if name in fields and value is not None:
                yield f"{name} in {name_of(each.message)}", fields[name], value


@must(12, "In JSON, only text is in quotes", "each field's own type", agreed, stage=_REVIEW)
def typed(server: ServerUnderTest) -> str:
    faults = []
    for place, field, value in _json_values(server):
        if isinstance(value, bool):  # the next case judges these
            continue
        if field.is_text and not isinstance(value, str):
            faults.append(f"a number for {place}")
        elif not field.is_text and isinstance(value, str):
            faults.append(f"a string for {place}")
    return _no_faults(faults, objects(server), "object")


@should(13, "JSON flags are numbers, as Sierra Chart needs", "0 or 1", agreed, stage=_REVIEW)
def numeric_flags(server: ServerUnderTest) -> str:
    faults = (
        f"true or false for {place}"
        for place, _, value in _json_values(server)
        if isinstance(value, bool)
    )
    return _no_faults(faults, objects(server), "object")


@must(14, "Plain JSON names its fields", "no F array unless compact", agreed, stage=_REVIEW)
def named(server: ServerUnderTest) -> str:
    plain = [each for each in objects(server) if each.encoding is Encoding.JSON]
    faults = (f"an F array for {name_of(each.message)}" for each in plain if "F" in each.named)
    return _no_faults(faults, plain, "plain JSON object")


def _is_out_of_place(message: Message) -> bool:
    if isinstance(message, Unknown):
        return message.type < _PRIVATE_TYPES and message.type not in MESSAGE_TYPES
    return type(message).__name__.endswith("Request") or type_of(type(message)) in _ORDER_ENTRY


@should(
    15,
    "The server sends only a server's messages",
    "no request, and a Type of 10000 or more for its own messages",
    agreed,
    stage=_REVIEW,
)
def in_place(server: ServerUnderTest) -> str:
    messages = [frame.message for frame in _received(server) if frame.message]
    faults = (name_of(each) for each in messages if _is_out_of_place(each))
    return _no_faults(faults, messages, "message")
