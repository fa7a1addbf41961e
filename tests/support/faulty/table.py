"""For each conformance case, a fault that it must find."""

import json
import struct

from dtccli import clock
from dtccli.protocol import messages as m
from dtccli.protocol.codec import encode
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import Unknown
from tests.support.faulty.accounts import FAULTS as OF_ACCOUNTS
from tests.support.faulty.server import (
    Fault,
    answering,
    answers,
    changed,
    doubles,
    drops,
    frames,
    handles,
    hangs_up,
    ignores,
    misreads,
    replies,
    sets,
    streams,
)

Agreed, Logon, Defined = m.EncodingResponse, m.LogonResponse, m.SecurityDefinitionResponse
Define, Subscribe = m.SecurityDefinitionForSymbolRequest, m.MarketDataRequest
Snapshot, Quote, Trade = m.MarketDataSnapshot, m.MarketDataUpdateBidAsk, m.MarketDataUpdateTrade
Level, Update = m.MarketDepthSnapshotLevel, m.MarketDepthUpdateLevel
Ask, Header = m.HistoricalPriceDataRequest, m.HistoricalPriceDataResponseHeader
Bar, Tick = m.HistoricalPriceDataRecordResponse, m.HistoricalPriceDataTickRecordResponse


def speaks(agreed, spoken):
    def hook(session, reply, frame):
        return (
            encode(reply, spoken) if session.encoding is agreed and type(reply) is Logon else frame
        )

    return Fault(on_frame=hook).silent


def in_json(kind, edit):
    def instead(frame):
        return json.dumps(edit(json.loads(frame[:-1]))).encode() + b"\0"

    return frames(kind, instead).using(encoding="json")


def reads(keep):
    """Of each read, only what `keep` leaves, given its first Size."""
    return Fault(on_bytes=lambda _, data: keep(data, int.from_bytes(data[:2], "little"))).silent


def unpadded_trade(frame):
    return struct.pack("<HH", 34, 107) + frame[4:10] + frame[16:]


def is_unknown(request):
    return request.Symbol.startswith("DTCNO")


def is_unsubscribe(request):
    return request.RequestAction == 2


def never_final(kind):
    return answering(kind, lambda reply: [changed(reply, IsFinalMessage=0)]).silent


def and_update(**values):
    """An update of the fault's own, since the market need not make one in time."""

    def instead(last):
        usual = Update(last.SymbolID, 1, last.Price, 1, 1, last.DateTime, FinalUpdateInBatch=1)
        return [last, changed(usual, **values)]

    return replies(Level, instead, lambda level: level.IsLastMessageInBatch)


def and_trade(**values):
    def instead(first):
        usual = Trade(first.SymbolID, 1, first.BidPrice, 1, clock.seconds())
        return [first, changed(usual, **values)]

    return replies(Snapshot, instead)


def quote_after(first):
    return Quote(first.SymbolID, first.BidPrice, 1, first.AskPrice, 1)


def update_after(level):
    return Update(level.SymbolID, level.Side, level.Price, 1, 1, FinalUpdateInBatch=1)


def has_data(record):
    return isinstance(record, Bar) and not record.IsFinalRecord


def is_final(record):
    return record.IsFinalRecord


def earlier(bar, seconds):
    return changed(bar, StartDateTime=bar.StartDateTime - seconds * 10**6)


def of_interval(seconds, instead):
    def hook(reply):
        return instead(reply) if isinstance(reply, Bar) else [reply]

    return answering(Ask, hook, lambda request: request.RecordInterval == seconds)


def serves_once(session, request):
    is_again = isinstance(request, Ask) and bool(session.noted)
    session.noted |= {0} if isinstance(request, Ask) else set()
    return session.close() or [] if is_again else [request]


def slow_beats(session, reply):
    if isinstance(reply, m.Heartbeat):
        session.noted.add(len(session.noted))
        return [reply] * (len(session.noted) % 2)
    return [reply]


SESSION = {
    "negotiation.1": ignores(m.EncodingRequest),
    "negotiation.2": Fault(on_connect=lambda session: session.send(Agreed(8, 0, "DTC"))),
    "negotiation.3": sets(Agreed, Encoding=9),
    "negotiation.4": sets(Agreed, ProtocolType=""),
    "negotiation.5": sets(Agreed, ProtocolVersion=0),
    "negotiation.6": doubles(Agreed),
    "negotiation.7": speaks(Encoding.BINARY, Encoding.JSON),
    "negotiation.8": speaks(Encoding.VLS, Encoding.BINARY),
    "negotiation.9": speaks(Encoding.JSON, Encoding.BINARY),
    "negotiation.10": speaks(Encoding.JSON_COMPACT, Encoding.PROTOBUF),
    "negotiation.11": speaks(Encoding.PROTOBUF, Encoding.BINARY),
    "framing.1": reads(lambda data, size: data if len(data) >= size >= 4 else b""),
    "framing.2": reads(lambda data, size: data[:size]),
    "framing.3": reads(lambda data, size: b"" if data[2:4] == b"\xfa\x01" and size < 88 else data),
    "framing.4": reads(lambda data, size: b"" if data[2:4] == b"\xfa\x01" and size > 88 else data),
    "framing.5": handles(Unknown, hangs_up),
    "framing.6": handles(m.MarketOrdersRequest, lambda session, _: session.log_off("unsupported")),
    "framing.7": frames(Snapshot, lambda frame: b"{oops}\0" + frame).using(encoding="json"),
    "framing.8": frames(Trade, unpadded_trade) & and_trade(),
    "framing.9": frames(Logon, lambda frame: frame[:12] + b"x" * 96 + frame[108:]),
    "framing.10": in_json(Logon, lambda named: named | {"Type": "LOGON_RESPONSE"}),
    "framing.11": in_json(Logon, lambda named: dict(sorted(named.items()))),
    "framing.12": in_json(Snapshot, lambda named: named | {"BidPrice": "590000"}),
    "framing.13": in_json(Logon, lambda named: named | {"TradingIsSupported": True}),
    "framing.14": in_json(Trade, lambda one: {"Type": 107, "F": list(one.values())[1:]})
    & and_trade(),
    "framing.15": replies(Logon, lambda reply: [reply, m.TradeAccountsRequest()]),
    "logon.1": ignores(m.LogonRequest),
    "logon.2": sets(Logon, Result=0),
    "logon.3": replies(Logon, lambda reply: [reply, m.Logoff("busy")]),
    "logon.4": doubles(Logon),
    "logon.5": sets(Logon, ProtocolVersion=0),
    "logon.6": sets(Logon, ServerName=""),
    "logon.7": sets(Logon, ResultText=""),
    "logon.8": sets(Logon, TradingIsSupported=ord("1")),
    "logon.9": sets(Logon, TradingIsSupported=0),
    "logon.10": ignores(m.Logoff),
    "heartbeats.1": handles(m.Heartbeat, hangs_up),
    "heartbeats.2": drops(m.Heartbeat),
    "heartbeats.3": Fault(on_reply=slow_beats).silent,
    "heartbeats.4": sets(m.Heartbeat, CurrentDateTime=lambda beat: beat.CurrentDateTime * 1000),
    "heartbeats.5": sets(m.Heartbeat, NumDroppedMessages=3),
}
SYMBOLS = {
    "symbols.1": ignores(Define),
    "symbols.2": answers(Define, lambda one: [m.SecurityDefinitionReject(one.RequestID, "No")]),
    "symbols.3": sets(Defined, RequestID=1).silent,
    "symbols.4": doubles(Defined),
    "symbols.5": sets(Defined, IsFinalMessage=0),
    "symbols.6": sets(Defined, Symbol="NQZ4"),
    "symbols.7": sets(Defined, MinPriceIncrement=0),
    "symbols.8": sets(Defined, PriceDisplayFormat=-1),
    "symbols.9": sets(Defined, SecurityType=0),
    "symbols.10": sets(Defined, DisplayPriceMultiplier=0),
    "symbols.11": ignores(Define, is_unknown),
    "symbols.12": misreads(Define, is_unknown, Symbol="ESZ4"),
    "symbols.13": never_final(m.ExchangeListRequest),
    "symbols.14": sets(m.ExchangeListResponse, RequestID=0).silent,
    "symbols.15": sets(Defined, IsFinalMessage=1),
    "symbols.16": misreads(m.SymbolsForExchangeRequest, RequestID=0).silent,
    "symbols.17": never_final(m.UnderlyingSymbolsForExchangeRequest),
    "symbols.18": sets(Defined, lambda row: not row.Symbol, Symbol="ES", UnderlyingSymbol=""),
    "symbols.19": ignores(m.SymbolsForUnderlyingRequest),
    "symbols.20": never_final(m.SymbolSearchRequest),
    "symbols.21": misreads(m.SymbolSearchRequest, SearchText="NQ"),
    "symbols.22": misreads(m.SymbolSearchRequest, SearchText="ES"),
    "symbols.23": misreads(Define, lambda one: not one.Exchange, Symbol="").using(exchange="CME"),
    "symbols.24": sets(Logon, SymbolExchangeDelimiter=":"),
    "symbols.25": replies(Logon, lambda reply: [reply, Defined(0, "ESZ4", IsFinalMessage=1)]),
    "symbols.26": sets(Logon, SecurityDefinitionsSupported=0),
}
MARKET = {
    "market_data.1": ignores(Subscribe),
    "market_data.2": misreads(Subscribe, Symbol=""),
    "market_data.3": and_trade(SymbolID=1),
    "market_data.4": replies(Snapshot, lambda first: [Quote(first.SymbolID, 100, 1, 125, 1)]),
    "market_data.5": replies(Snapshot, lambda first: [first] * 9),
    "market_data.6": sets(Snapshot, SessionSettlementPrice=0),
    "market_data.7": sets(Snapshot, SessionHighPrice=25),
    "market_data.8": sets(Snapshot, BidPrice=lambda first: first.AskPrice + 25),
    "market_data.9": sets(Snapshot, AskPrice=lambda first: first.AskPrice + 10),
    "market_data.10": and_trade(Price=lambda trade: trade.Price + 1),
    "market_data.11": and_trade(Volume=-2),
    "market_data.12": and_trade(DateTime=lambda trade: trade.DateTime * 1000),
    "market_data.13": and_trade(AtBidOrAsk=ord("B")),
    "market_data.14": replies(m.MarketDataReject, lambda reject: [Snapshot(reject.SymbolID)]),
    "market_data.15": ignores(Subscribe, is_unsubscribe) & streams(Snapshot, quote_after),
    "market_data.16": ignores(Subscribe, lambda request: request.RequestAction == 3),
    "market_data.17": replies(Snapshot, lambda first: [first, *[quote_after(first)] * 30]),
    "market_data.18": ignores(Subscribe, is_unknown),
    "market_data.19": misreads(Subscribe, is_unknown, SymbolID=0).silent,
    "market_data.20": sets(m.MarketDataReject, RejectText=""),
    "market_data.21": sets(Logon, MarketDataSupported=0),
    "depth.1": ignores(m.MarketDepthRequest),
    "depth.2": misreads(m.MarketDepthRequest, Symbol=""),
    "depth.3": and_update(SymbolID=0),
    "depth.4": replies(Level, lambda one: [Update(one.SymbolID, one.Side, one.Price, 1, 1)]),
    "depth.5": sets(Level, IsLastMessageInBatch=0),
    "depth.6": and_update(Side=0),
    "depth.7": sets(Level, Level=lambda level: level.Level - 1),
    "depth.8": sets(Level, Level=lambda level: 11 - level.Level),
    "depth.9": sets(Level, lambda level: level.Side == 1, Price=lambda level: level.Price + 500),
    "depth.10": and_update(Price=lambda update: update.Price + 3),
    "depth.11": misreads(m.MarketDepthRequest, NumLevels=0),
    "depth.12": and_update(UpdateType=0),
    "depth.13": and_update(UpdateType=2),
    "depth.14": and_update()
    & replies(Update, lambda one: [changed(one, FinalUpdateInBatch=3)] * 2),
    "depth.15": sets(Level, DateTime=45_000.5),
    "depth.16": replies(m.MarketDepthReject, lambda reject: [Level(reject.SymbolID)]),
    "depth.17": ignores(m.MarketDepthRequest, is_unsubscribe) & streams(Level, update_after),
    "depth.18": misreads(m.MarketDepthRequest, is_unknown, Symbol="NQZ4"),
    "depth.19": misreads(m.MarketDepthRequest, is_unknown, SymbolID=0).silent,
    "depth.20": sets(Logon, MarketDepthIsSupported=0),
}
HISTORY = {
    "history.1": ignores(Ask),
    "history.2": misreads(Ask, Symbol=""),
    "history.3": replies(Header, lambda header: []),
    "history.4": replies(Bar, lambda bar: [Header(bar.RequestID, 60), bar]),
    "history.5": sets(Bar, has_data, RequestID=0),
    "history.6": sets(Header, RecordInterval=0),
    "history.7": sets(Header, NoRecordsToReturn=1),
    "history.8": misreads(Ask, UseZLibCompression=1),
    "history.9": drops(Bar, is_final),
    "history.10": sets(Bar, IsFinalRecord=1),
    "history.11": replies(
        Bar, lambda bar: [m.HistoricalPriceDataResponseTrailer(bar.RequestID)], is_final
    ),
    "history.12": replies(Bar, lambda bar: [bar, m.Logoff("done")], is_final),
    "history.13": sets(Bar, has_data, StartDateTime=lambda bar: bar.StartDateTime // 1000),
    "history.14": replies(Bar, lambda bar: [bar, earlier(bar, 30)], has_data),
    "history.15": replies(Bar, lambda bar: [bar, bar], has_data),
    "history.16": sets(Bar, HighPrice=lambda bar: bar.LowPrice - 1),
    "history.17": sets(Bar, BidVolume=lambda bar: bar.Volume * 2),
    "history.18": replies(
        Bar, lambda bar: [earlier(bar, 86_400 * days) for days in range(20)], has_data
    ),
    "history.19": misreads(Ask, EndDateTime=0),
    "history.20": of_interval(0, lambda bar: [bar] * has_data(bar)).silent,
    "history.21": of_interval(0, lambda bar: [Tick(bar.RequestID, clock.seconds(), 1, 1, 1), bar]),
    "history.22": of_interval(0, lambda bar: [bar, earlier(bar, 1)] if has_data(bar) else [bar]),
    "history.23": ignores(Ask, lambda request: request.RecordInterval == 86_400),
    "history.24": drops(Header, lambda header: header.NoRecordsToReturn),
    "history.25": misreads(Ask, is_unknown, Symbol="ESZ4"),
    "history.26": answers(
        Ask,
        lambda one: [Header(one.RequestID, 60, 1), Bar(one.RequestID, IsFinalRecord=1)],
        lambda request: request.UseZLibCompression,
    ),
    "history.27": Fault(on_request=serves_once),
    "history.28": sets(Logon, HistoricalPriceDataSupported=0),
}
FAULTS: dict[str, Fault] = SESSION | SYMBOLS | MARKET | HISTORY | OF_ACCOUNTS
