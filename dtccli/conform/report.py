"""Turns a run into a report that is safe to hand to strangers.

Bytes cannot be masked safely once a server has misplaced them, so none are kept: a message is saved
as its size and its fields, and one that does not fit its struct as its size alone.
"""

import re
from collections.abc import Iterable

from msgspec.structs import asdict

from dtccli.client.session.wirevalues import is_set
from dtccli.config.settings import Settings
from dtccli.conform.frames import WireFrame
from dtccli.conform.runner import ConformRun
from dtccli.conform.variants import is_misshapen
from dtccli.protocol import messages as m
from dtccli.protocol.fields import Field, Message, Unknown, Value, fields_of, type_of
from dtccli.protocol.inspection import describe
from dtccli.protocol.masking import MASK, Secrets

REPORT_VERSION = 1
_PRIVATE = {
    "Username",
    "Password",
    "GeneralTextData",
    "HardwareIdentifier",
    "TradeAccount",
    "SenderSubID",
    "IntroducingBroker",
}
_NAMES = {"Symbol", "Exchange", "UnderlyingSymbol", "ExchangeSymbol", "ClientOrderID"}
"""These text fields keep their digits."""
_BALANCE_TYPES = range(600, 700)
_MONEY_TYPES = {type_of(m.PositionUpdate), type_of(m.HistoricalOrderFillResponse), *_BALANCE_TYPES}
_OF_A_FILL = {
    "FilledQuantity",
    "RemainingQuantity",
    "AverageFillPrice",
    "LastFillPrice",
    "LastFillQuantity",
}
_BOOKKEEPING = {"RequestID", "MessageNumber", "TotalNumberMessages"}
_ORDER_ID = re.compile(r"\w*OrderID|\w*ExecutionID")
_WORD_WITH_DIGIT = re.compile(r"[^\s\"]*\d[^\s\"]*")
_QUOTATIONS = re.compile(r'(?s)(?<=").*(?=")')  # from the first quotation mark to the last
_BOOKKEEPING_LIMIT = 2**20  # a larger id or count may be a misplaced amount
_BYTE_CODE = "B"  # the struct code of a flag


class ReportMasker:
    """This masks logins, accounts and amounts of money in a report."""

    def __init__(self, settings: Settings, messages: Iterable[Message]) -> None:
        private = {
            settings.password,
            settings.user,
            settings.account,
            settings.logon_account,
            settings.logon_text,
            settings.hardware_id,
        }
        for message in messages:
            private.update(getattr(message, name, "") for name in _PRIVATE)
        self._secrets = Secrets(*(text.strip() for text in private))

    def quotations(self, sentence: str) -> str:
        """Mask the server's words in one of dtc's sentences, where they stand between quotes."""
        return _QUOTATIONS.sub(lambda found: self._free_text(found[0]), sentence)

    def field(self, message: Message, field: Field, value: Value | None) -> Value | None:
        """Return a field's value as the report may show it."""
        if not value:
            return value
        if isinstance(value, str):
            return self._text_field(field.name, value)
        return MASK if _is_private_number(message, field, value) else value

    def _text_field(self, name: str, text: str) -> str:
        if name in _PRIVATE:
            return MASK
        if name in _NAMES or _ORDER_ID.fullmatch(name):
            return self._secrets.masked_loosely(text)
        return self._free_text(text)

    def _free_text(self, text: str) -> str:
        """Mask the secrets, and every word with a digit.

        An amount can be written in any way, and an account that was never listed has digits.
        """
        return _WORD_WITH_DIGIT.sub(MASK, self._secrets.masked_loosely(text))


def _is_private_number(message: Message, field: Field, value: float) -> bool:
    if isinstance(message, m.LogonRequest):
        return field.name == "Integer_2"
    if field.name in _OF_A_FILL:
        return is_set(value)
    if type_of(type(message)) not in _MONEY_TYPES:
        return False
    is_flag = field.code == _BYTE_CODE
    is_bookkeeping = field.name in _BOOKKEEPING and 0 < value < _BOOKKEEPING_LIMIT
    return not (is_flag or is_bookkeeping)


def report_of(run: ConformRun, settings: Settings, release: str) -> dict[str, object]:
    """Build the masked report: the results, the facts and every message of the run."""
    frames = [frame for each in run.transcripts for frame in each.frames]
    masks = ReportMasker(settings, (frame.message for frame in frames if frame.message))
    start = frames[0].at if frames else 0
    return {
        "version": REPORT_VERSION,
        "dtc": release,
        "cases": [
            asdict(each) | {"got": masks.quotations(each.got), "note": masks.quotations(each.note)}
            for each in run.results
        ],
        "facts": [
            each._replace(value=masks.quotations(each.value))._asdict() for each in run.facts
        ],
        "messages": [
            {
                "connection": number,
                "purpose": transcript.purpose,
                **_frame_record(frame, start, masks),
            }
            for number, transcript in enumerate(run.transcripts, 1)
            for frame in transcript.frames
        ],
    }


def _frame_record(frame: WireFrame, start: float, masks: ReportMasker) -> dict[str, object]:
    record: dict[str, object] = {
        "seconds": round(frame.at - start, 4),
        "from": "client" if frame.is_sent else "server",
        "encoding": frame.encoding.label,
        "size": len(frame.raw) or None,
    }
    message = frame.message
    if message is None:
        return record | {"problem": frame.problem}
    if isinstance(message, Unknown):
        return record | {"type": message.type}
    record |= {"type": type_of(type(message)), "name": type(message).__name__}
    if is_misshapen(frame) and not frame.is_sent:
        return record | {"problem": "no version of the struct has this size"}
    values = describe(message, frame.encoding)
    record["fields"] = {
        field.name: masks.field(message, field, values[field.name])
        for field in fields_of(type(message))
    }
    return record
