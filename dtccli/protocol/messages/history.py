"""Historical prices and depth."""

from typing import Annotated

from dtccli.protocol import enums
from dtccli.protocol.fields import (
    F32,
    F64,
    I16,
    I32,
    NO_PROTO,
    NO_VLS,
    U8,
    U16,
    U32,
    Alias,
    FloatSeconds,
    Message,
    Micros,
    Proto,
    Seconds,
    Text16,
    Text64,
    Text96,
    Traits,
)


class HistoricalPriceDataRequest(Message, tag=800):
    RequestID: I32 = 0
    Symbol: Text64 = ""
    Exchange: Text16 = ""
    RecordInterval: Annotated[I32, enums.HistoryInterval] = 0
    StartDateTime: Seconds = 0
    EndDateTime: Seconds = 0
    MaxDaysToReturn: U32 = 0
    UseZLibCompression: U8 = 0
    RequestDividendAdjustedStockData: U8 = 0
    Integer_1: U16 = 0
    UseZLibNGCompression: Annotated[U8, NO_PROTO, NO_VLS] = 0


class HistoricalPriceDataResponseHeader(Message, tag=801):
    RequestID: I32 = 0
    RecordInterval: Annotated[I32, enums.HistoryInterval] = 0
    UseZLibCompression: U8 = 0
    NoRecordsToReturn: U8 = 0
    IntToFloatPriceDivisor: F32 = 0.0
    UseZLibNGCompression: Annotated[U8, NO_PROTO] = 0


class HistoricalPriceDataReject(Message, tag=802):
    RequestID: I32 = 0
    RejectText: Text96 = ""
    RejectReasonCode: Annotated[I16, enums.HistoryRejectReason] = 0
    RetryTimeInSeconds: U16 = 0


class HistoricalPriceDataRecordResponse(Message, tag=803):
    traits = Traits(compact=True)

    RequestID: I32 = 0
    StartDateTime: Annotated[Micros, Proto(kind="sfixed64")] = 0
    OpenPrice: F64 = 0.0
    HighPrice: F64 = 0.0
    LowPrice: F64 = 0.0
    LastPrice: F64 = 0.0
    Volume: F64 = 0.0
    NumTrades: Annotated[U32, Alias("OpenInterest")] = 0
    BidVolume: F64 = 0.0
    AskVolume: F64 = 0.0
    IsFinalRecord: U8 = 0


class HistoricalPriceDataTickRecordResponse(Message, tag=804):
    traits = Traits(compact=True)

    RequestID: I32 = 0
    DateTime: FloatSeconds = 0.0
    AtBidOrAsk: Annotated[U16, enums.AtBidOrAsk] = 0
    Price: F64 = 0.0
    Volume: F64 = 0.0
    IsFinalRecord: U8 = 0


class HistoricalPriceDataResponseTrailer(Message, tag=807):
    RequestID: I32 = 0
    FinalRecordLastDateTime: Micros = 0


class HistoricalMarketDepthDataRequest(Message, tag=900):
    RequestID: I32 = 0
    Symbol: Text64 = ""
    Exchange: Text16 = ""
    StartDateTime: Micros = 0
    EndDateTime: Micros = 0
    UseZLibCompression: U8 = 0
    Integer_1: U8 = 0
    UseZLibNGCompression: Annotated[U8, NO_PROTO, NO_VLS] = 0


class HistoricalMarketDepthDataResponseHeader(Message, tag=901):
    RequestID: I32 = 0
    UseZLibCompression: U8 = 0
    NoRecordsToReturn: U8 = 0
    UseZLibNGCompression: Annotated[U8, NO_PROTO] = 0


class HistoricalMarketDepthDataReject(Message, tag=902):
    RequestID: I32 = 0
    RejectText: Text96 = ""
    RejectReasonCode: Annotated[I16, enums.HistoryRejectReason] = 0


class HistoricalMarketDepthDataRecordResponse(Message, tag=903):
    traits = Traits(compact=True)

    RequestID: I32 = 0
    StartDateTime: Micros = 0
    Command: U8 = 0
    Flags: U8 = 0
    NumOrders: U16 = 0
    Price: F32 = 0.0
    Quantity: U32 = 0
    IsFinalRecord: U8 = 0
