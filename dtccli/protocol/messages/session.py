"""Logon, heartbeats, encoding negotiation and messages for the user."""

from typing import Annotated

from dtccli.protocol import enums
from dtccli.protocol.fields import (
    I32,
    U8,
    U32,
    Message,
    Proto,
    Seconds,
    Text4,
    Text32,
    Text60,
    Text64,
    Text96,
    Text128,
    Text256,
    Traits,
)


class LogonRequest(Message, tag=1):
    ProtocolVersion: I32 = 8
    Username: Text32 = ""
    Password: Text32 = ""
    GeneralTextData: Text64 = ""
    Integer_1: I32 = 0
    Integer_2: I32 = 0
    HeartbeatIntervalInSeconds: I32 = 0
    Unused1: I32 = 0
    TradeAccount: Text32 = ""
    HardwareIdentifier: Text64 = ""
    ClientName: Text32 = ""
    MarketDataTransmissionInterval: I32 = 0


class LogonResponse(Message, tag=2):
    ProtocolVersion: I32 = 8
    Result: Annotated[I32, enums.LogonStatus] = 1
    ResultText: Text96 = ""
    ReconnectAddress: Text64 = ""
    Integer_1: I32 = 0
    ServerName: Text60 = ""
    MarketDepthUpdatesBestBidAndAsk: U8 = 0
    TradingIsSupported: U8 = 0
    OCOOrdersSupported: U8 = 0
    OrderCancelReplaceSupported: U8 = 1
    SymbolExchangeDelimiter: Text4 = ""
    SecurityDefinitionsSupported: U8 = 0
    HistoricalPriceDataSupported: U8 = 0
    ResubscribeWhenMarketDataFeedAvailable: U8 = 0
    MarketDepthIsSupported: U8 = 1
    OneHistoricalPriceDataRequestPerConnection: U8 = 0
    BracketOrdersSupported: U8 = 0
    Unused_1: U8 = 0
    UsesMultiplePositionsPerSymbolAndTradeAccount: U8 = 0
    MarketDataSupported: U8 = 1


class Heartbeat(Message, tag=3):
    traits = Traits(compact=True)

    NumDroppedMessages: U32 = 0
    CurrentDateTime: Seconds = 0


class Logoff(Message, tag=5):
    Reason: Text96 = ""
    DoNotReconnect: U8 = 0


class EncodingRequest(Message, tag=6):
    traits = Traits(fixed_under_vls=True)

    ProtocolVersion: I32 = 8
    Encoding: Annotated[I32, enums.Encoding] = 0
    ProtocolType: Text4 = ""


class EncodingResponse(Message, tag=7):
    traits = Traits(fixed_under_vls=True)

    ProtocolVersion: I32 = 8
    Encoding: Annotated[I32, enums.Encoding] = 0
    ProtocolType: Text4 = ""


class UserMessage(Message, tag=700):
    UserMessage: Text256 = ""
    IsPopupMessage: U8 = 1


class GeneralLogMessage(Message, tag=701):
    MessageText: Annotated[Text128, Proto(tag=3)] = ""


class AlertMessage(Message, tag=702):
    MessageText: Annotated[Text128, Proto(tag=3)] = ""
    TradeAccount: Annotated[Text32, Proto(tag=4)] = ""


class JournalEntryAdd(Message, tag=703):
    JournalEntry: Text256 = ""
    DateTime: Annotated[Seconds, Proto(kind="int64")] = 0


class JournalEntriesRequest(Message, tag=704):
    RequestID: I32 = 0
    StartDateTime: Annotated[Seconds, Proto(kind="int64")] = 0


class JournalEntriesReject(Message, tag=705):
    RequestID: I32 = 0
    RejectText: Text96 = ""


class JournalEntryResponse(Message, tag=706):
    JournalEntry: Text256 = ""
    DateTime: Annotated[Seconds, Proto(kind="int64")] = 0
    IsFinalResponse: U8 = 0
