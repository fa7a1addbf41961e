"""Frames: those that a server has to take, and the form of all that it sent."""

import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

from dtccli.conform import variants
from dtccli.conform.answers import Answer, Replies
from dtccli.conform.case import Broken, Section, Skip, Stage, none_of
from dtccli.conform.frames import Frame, name_of
from dtccli.conform.listings import an_account
from dtccli.conform.probe import Probe
from dtccli.conform.sections import accounts, market_data, negotiation, symbols
from dtccli.conform.sections.logon import logged_on
from dtccli.conform.survey import NO_SUCH_SYMBOL, Survey, observation
from dtccli.protocol import jsonform
from dtccli.protocol import messages as m
from dtccli.protocol.binary import VlsLayout, layout_of
from dtccli.protocol.enums import Encoding, RequestAction
from dtccli.protocol.fields import Message, Unknown, fields_of, type_of
from dtccli.protocol.registry import MESSAGE_TYPES

section = Section("framing", Stage.ODD_FRAMES)
must, should = section.must, section.should
_PRIVATE_TYPES = 10_000
_ORDER_ENTRY = range(200, 300)
_ANSWER = "the usual answer"


class Errand(NamedTuple):
    """A small request that this server is known to answer."""

    request: Callable[[], Message]
    replies: Replies[Message]


def _errands(server: Survey) -> Iterator[Errand]:
    """Those whose last field is at its default come first: an older client would lack it."""
    exchange = server.settings.exchange

    def define() -> Message:
        return m.SecurityDefinitionForSymbolRequest(server.new_id(), *symbols.subject(server))

    def list_positions() -> Message:
        return m.CurrentPositionsRequest(server.new_id(), an_account(server))

    def refused() -> Message:
        action = RequestAction.SUBSCRIBE.value
        return m.MarketDataRequest(action, server.new_id(), NO_SUCH_SYMBOL, exchange)

    definition = [Errand(define, symbols.ONE)] * server.advertises("security_definitions")
    yield from () if exchange else definition
    if server.advertises("market_data"):
        yield Errand(lambda: market_data.snapshot_request(server), market_data.REPLIES)
        yield Errand(refused, market_data.REPLIES)
    yield from definition if exchange else ()
    if server.advertises("trading"):
        yield Errand(list_positions, accounts.positions.replies)


@observation
def errand(server: Survey) -> Errand:
    for each in _errands(server):
        with suppress(Skip):
            if server.ask(each.request(), each.replies, settle=False).own:
                return each
    raise Skip("the server answers no plain request to compare with")


def _try(server: Survey, send: Callable[[Probe, Message], object]) -> str:
    known = errand(server)
    request, probe = known.request(), server.session()
    collector = server.collect(request, known.replies, probe)
    send(probe, request)
    return _judge(server, server.finish(collector, settle=False))


def _judge(server: Survey, answer: Answer[Message]) -> str:
    if not answer.own:
        server.close()  # the server may have lost its place in the stream
        raise Broken(answer.silence)
    return str(answer)


def _needs_stream(server: Survey) -> None:
    if server.settings.websocket:
        raise Skip("a WebSocket has frames of its own")


@must(1, "A message that arrives in pieces is read whole", _ANSWER, logged_on)
def in_pieces(server: Survey) -> str:
    def send(probe: Probe, request: Message) -> None:
        raw = probe.encode(request)
        probe.send_as(request, raw[:3], raw[3:-2], raw[-2:], pause=server.waits.settle)

    _needs_stream(server)
    return _try(server, send)


@must(2, "Messages that arrive together are each read", "an answer to both", logged_on)
def together(server: Survey) -> str:
    _needs_stream(server)
    known = errand(server)
    requests, probe = (known.request(), known.request()), server.session()
    collectors = [server.collect(each, known.replies, probe) for each in requests]
    probe.send(*requests)
    for place, collector in zip(("first", "second"), collectors, strict=True):
        if not (answer := server.finish(collector, settle=False)).own:
            server.close()
            raise Broken(f"for the {place}, {answer.silence}")
    return "both were answered"


@must(3, "An older client's shorter message is taken", _ANSWER, logged_on)
def shorter(server: Survey) -> str:
    def send(probe: Probe, request: Message) -> None:
        last = fields_of(type(request))[-1]
        if getattr(request, last.name) != last.default:
            raise Skip(f"the server answers no request that can do without its {last.name}")
        probe.send_as(request, variants.older(request, probe.encoding))

    return _try(server, send)


@must(4, "A newer client's longer message is taken", _ANSWER, logged_on)
def longer(server: Survey) -> str:
    return _try(server, lambda probe, one: probe.send_as(one, variants.newer(one, probe.encoding)))


def _after(server: Survey, send_first: Callable[[Probe], None]) -> str:
    def send(probe: Probe, request: Message) -> None:
        send_first(probe)
        probe.listen(server.waits.settle)
        probe.send(request)

    _try(server, send)
    return "the next request was answered"


@must(5, "A message of an unknown type is passed over", "the session goes on", logged_on)
def unknown_type(server: Survey) -> str:
    def send(probe: Probe) -> None:
        message = variants.private_message(probe.encoding)
        probe.send_as(message, message.raw)

    return _after(server, send)


@must(6, "A request that is not served does no harm", "the session goes on", logged_on)
def rare_request(server: Survey) -> str:
    """Few servers have market by order, and ending a subscription to it asks nothing of those."""
    request = m.MarketOrdersRequest(RequestAction.UNSUBSCRIBE.value, server.new_id())
    return _after(server, lambda probe: probe.send(request))


def _received(server: Survey) -> list[Frame]:
    """Of the whole run. Run alone, these cases fetch a sample of their own."""
    if not server.first.failure and errand.if_made(server) is None:
        for sample in (errand, market_data.quotes):
            with suppress(Skip):
                sample(server)
    # An encoding that was agreed and not spoken has its own case.
    openings = {each: seen.if_made(server) for each, seen in negotiation.OPENINGS.items()}
    unspoken = {
        encoding.label
        for encoding, opening in openings.items()
        if opening and not negotiation.speaks(opening, encoding)
    }
    kept = (each for each in server.transcripts if each.purpose not in unspoken)
    return [frame for each in kept for frame in each.received() if frame.raw]


class _Object(NamedTuple):
    encoding: Encoding
    message: Message
    named: dict[str, object]


@observation
def objects(server: Survey) -> list[_Object]:
    found = [
        _Object(frame.encoding, frame.message, jsonform.parse(frame.raw[:-1]))
        for frame in _received(server)
        if frame.encoding.is_json and frame.message
    ]
    if not found:
        raise Skip("no JSON came: try --encoding json")
    return found


def _structs(server: Survey) -> list[tuple[Frame, Message]]:
    found = [(each, each.message) for each in _received(server) if variants.is_struct(each)]
    return [(frame, message) for frame, message in found if message]


_AGREED, _REVIEW = negotiation.agreed, Stage.REVIEW


@must(7, "All that the server sends can be read", "whole messages", _AGREED, stage=_REVIEW)
def readable(server: Survey) -> str:
    frames = _received(server)
    return none_of((each.problem for each in frames if each.problem), frames, "message")


@must(8, "Binary structs keep their padding", "the size of a C++ struct", _AGREED, stage=_REVIEW)
def padded(server: Survey) -> str:
    found = _structs(server)
    faults = (
        f"{name_of(message)} of {variants.struct_size(frame)} bytes in {frame.encoding.label}, "
        f"where the struct has {layout_of(type(message), vls=frame.encoding is Encoding.VLS).size}"
        for frame, message in found
        if variants.is_misshapen(frame)
    )
    return none_of(dict.fromkeys(faults), found, "binary message")


def _open_ended(frame: Frame, message: Message) -> Iterator[str]:
    layout = layout_of(type(message), vls=frame.encoding is Encoding.VLS)
    for field, end in zip(layout.fields, layout.ends, strict=True):
        if field.is_text and end <= min(variants.struct_size(frame), len(frame.raw)):
            start, length = layout.offsets[field.name], field.length
            if isinstance(layout, VlsLayout):
                start, length = struct.unpack_from("<HH", frame.raw, start)
            if start and length and 0 not in frame.raw[start : start + length]:
                yield f"{field.name} in {name_of(message)} has none"


@must(9, "Binary text ends with a NUL", "a NUL within each string", _AGREED, stage=_REVIEW)
def terminated(server: Survey) -> str:
    found = [each for each in _structs(server) if not variants.is_misshapen(each[0])]
    faults = (fault for frame, message in found for fault in _open_ended(frame, message))
    return none_of(dict.fromkeys(faults), found, "binary message")


@must(10, "In JSON, Type is a number", "a Type without quotes", _AGREED, stage=_REVIEW)
def numeric_type(server: Survey) -> str:
    odd = (each for each in objects(server) if isinstance(each.named["Type"], str))
    faults = (f"a string for the Type of {name_of(each.message)}" for each in odd)
    return none_of(dict.fromkeys(faults), objects(server), "object")


@should(11, "Type is the first key, as Sierra Chart needs", "Type first", _AGREED, stage=_REVIEW)
def type_first(server: Survey) -> str:
    odd = (each for each in objects(server) if next(iter(each.named)) != "Type")
    faults = (f"another key first in {name_of(each.message)}" for each in odd)
    return none_of(dict.fromkeys(faults), objects(server), "object")


def _mistyped(server: Survey, *, flags: bool) -> str:
    def faults(message: Message, named: dict[str, object]) -> Iterator[str]:
        fields = {} if isinstance(message, Unknown) else jsonform.fields_by_name(type(message))
        for name, value in named.items():
            if name not in fields or value is None or isinstance(value, bool) != flags:
                continue
            if flags or isinstance(value, str) != fields[name].is_text:
                kind = (
                    "true or false" if flags else "a number" if fields[name].is_text else "a string"
                )
                yield f"{kind} for {name} in {name_of(message)}"

    found = (fault for each in objects(server) for fault in faults(each.message, each.named))
    return none_of(dict.fromkeys(found), objects(server), "object")


@must(12, "In JSON, only text is in quotes", "each field's own type", _AGREED, stage=_REVIEW)
def typed(server: Survey) -> str:
    return _mistyped(server, flags=False)


@should(13, "JSON flags are numbers, as Sierra Chart needs", "0 or 1", _AGREED, stage=_REVIEW)
def numeric_flags(server: Survey) -> str:
    return _mistyped(server, flags=True)


@must(14, "Plain JSON names its fields", "no F array unless compact", _AGREED, stage=_REVIEW)
def named(server: Survey) -> str:
    plain = [each for each in objects(server) if each.encoding is Encoding.JSON]
    faults = (f"an F array for {name_of(each.message)}" for each in plain if "F" in each.named)
    return none_of(dict.fromkeys(faults), plain, "plain JSON object")


def _is_out_of_place(message: Message) -> bool:
    if isinstance(message, Unknown):
        return message.type < _PRIVATE_TYPES and message.type not in MESSAGE_TYPES
    return type(message).__name__.endswith("Request") or type_of(type(message)) in _ORDER_ENTRY


@should(
    15,
    "The server sends only a server's messages",
    "no request, and a Type of 10000 or more for its own messages",
    _AGREED,
    stage=_REVIEW,
)
def in_place(server: Survey) -> str:
    messages = [frame.message for frame in _received(server) if frame.message]
    faults = (name_of(each) for each in messages if _is_out_of_place(each))
    return none_of(dict.fromkeys(faults), messages, "message")
