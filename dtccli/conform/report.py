"""A run as a file to hand to strangers.

Bytes cannot be masked safely once a server has misplaced them, so none are kept: a message is saved
as its size and its fields, and one that does not fit its struct as its size alone.
"""

import re
from collections.abc import Iterable, Iterator

from msgspec.structs import asdict

from dtccli.client.session.wirevalues import is_set
from dtccli.config.settings import Settings
from dtccli.conform.frames import Frame
from dtccli.conform.runner import Run
from dtccli.conform.variants import is_misshapen
from dtccli.protocol import messages as m
from dtccli.protocol.fields import Field, Message, Unknown, Value, fields_of, type_of
from dtccli.protocol.inspection import MASK, describe

REPORT_VERSION = 1
_PRIVATE = {
    *("Username", "Password", "GeneralTextData", "HardwareIdentifier", "TradeAccount"),
    *("SenderSubID", "IntroducingBroker"),
}
_NAMES = {"Symbol", "Exchange", "UnderlyingSymbol", "ExchangeSymbol", "ClientOrderID"}
"""Text that keeps its digits."""
_MONEY_TYPES = {type_of(m.PositionUpdate), type_of(m.HistoricalOrderFillResponse), *range(600, 700)}
_OF_A_FILL = {
    *("FilledQuantity", "RemainingQuantity", "AverageFillPrice"),
    *("LastFillPrice", "LastFillQuantity"),
}
_BOOKKEEPING = {"RequestID", "MessageNumber", "TotalNumberMessages"}
_ORDER_ID = re.compile(r"\w*OrderID|\w*ExecutionID")
_WORD_WITH_DIGIT = re.compile(r"[^\s\"]*\d[^\s\"]*")
_SHORTEST_PART, _LONGEST_PART = 3, 64


def _parts(secret: str) -> Iterator[str]:
    """A text that was cut may end with the start of a secret, or start with the end of one."""
    for size in range(min(len(secret), _LONGEST_PART) - 1, _SHORTEST_PART - 1, -1):
        yield re.escape(secret[:size]) + '(?="|$)'
        yield "^" + re.escape(secret[-size:])


class Masks:
    def __init__(self, settings: Settings, messages: Iterable[Message]) -> None:
        own = (settings.password, settings.user, settings.account, settings.logon_account)
        secrets = {*own, settings.logon_text, settings.hardware_id}
        secrets |= {getattr(each, name, "") for each in messages for name in _PRIVATE}
        known = sorted(filter(None, map(str.strip, secrets)), key=len, reverse=True)
        patterns = [*map(re.escape, known), *(part for each in known for part in _parts(each))]
        self._secret = re.compile("|".join(patterns) or "(?!)", re.IGNORECASE)

    def name(self, text: str) -> str:
        return self._secret.sub(MASK, text)

    def free_text(self, text: str) -> str:
        """An amount can be written in any way, and an account that was never listed has digits."""
        return _WORD_WITH_DIGIT.sub(MASK, self.name(text))

    def quotations(self, text: str) -> str:
        """In our own words, the server's stand between quotes."""
        return re.sub(r'(?s)(?<=").*(?=")', lambda found: self.free_text(found[0]), text)

    def field(self, message: Message, field: Field, value: Value | None) -> Value | None:
        if not value:
            return value
        if isinstance(value, str):
            if field.name in _PRIVATE:
                return MASK
            is_name = field.name in _NAMES or _ORDER_ID.fullmatch(field.name)
            return self.name(value) if is_name else self.free_text(value)
        if isinstance(message, m.LogonRequest):
            return MASK if field.name == "Integer_2" else value
        if field.name in _OF_A_FILL:
            return MASK if is_set(value) else value
        is_money = type_of(type(message)) in _MONEY_TYPES
        is_harmless = field.code == "B" or (field.name in _BOOKKEEPING and 0 < value < 1 << 20)
        return MASK if is_money and not is_harmless else value


def report_of(run: Run, settings: Settings, release: str) -> dict[str, object]:
    frames = [frame for each in run.transcripts for frame in each.frames]
    masks = Masks(settings, (frame.message for frame in frames if frame.message))
    start = frames[0].at if frames else 0
    return {
        "version": REPORT_VERSION,
        "dtc": release,
        "cases": [asdict(each) | {"got": masks.quotations(each.got)} for each in run.results],
        "facts": [
            each._replace(value=masks.quotations(each.value))._asdict() for each in run.facts
        ],
        "messages": [
            {"connection": number, "purpose": transcript.purpose, **_entry(frame, start, masks)}
            for number, transcript in enumerate(run.transcripts, 1)
            for frame in transcript.frames
        ],
    }


def _entry(frame: Frame, start: float, masks: Masks) -> dict[str, object]:
    entry: dict[str, object] = {
        "seconds": round(frame.at - start, 4),
        "from": "client" if frame.is_sent else "server",
        "encoding": frame.encoding.label,
        "size": len(frame.raw) or None,
    }
    if (message := frame.message) is None:
        return entry | {"problem": frame.problem}
    if isinstance(message, Unknown):
        return entry | {"type": message.type}
    entry |= {"type": type_of(type(message)), "name": type(message).__name__}
    if is_misshapen(frame) and not frame.is_sent:
        return entry | {"problem": "no version of the struct has this size"}
    values = describe(message, frame.encoding)
    fields = fields_of(type(message))
    return entry | {"fields": {f.name: masks.field(message, f, values[f.name]) for f in fields}}
