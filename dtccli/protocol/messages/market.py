"""Quotes, trades and session figures."""

from typing import Annotated

from dtccli.protocol import enums
from dtccli.protocol.fields import (
    F32,
    F64,
    I8,
    I32,
    NO_PROTO,
    U8,
    U16,
    U32,
    UNSET_F32,
    UNSET_F64,
    UNSET_U32,
    FloatSeconds,
    Message,
    Micros,
    Proto,
    Seconds32,
    Text16,
    Text64,
    Text96,
    Traits,
)


class MarketDataFeedStatus(Message, tag=100):
    Status: Annotated[I32, enums.FeedStatus] = 0


class MarketDataRequest(Message, tag=101):
    RequestAction: Annotated[I32, enums.RequestAction] = 1
    SymbolID: U32 = 0
    Symbol: Text64 = ""
    Exchange: Text16 = ""
    IntervalForSnapshotUpdatesInMilliseconds: U32 = 0


class MarketDataReject(Message, tag=103):
    SymbolID: U32 = 0
    RejectText: Text96 = ""


class MarketDataSnapshot(Message, tag=104):
    SymbolID: U32 = 0
    SessionSettlementPrice: F64 = UNSET_F64
    SessionOpenPrice: F64 = UNSET_F64
    SessionHighPrice: F64 = UNSET_F64
    SessionLowPrice: F64 = UNSET_F64
    SessionVolume: F64 = UNSET_F64
    SessionNumTrades: U32 = UNSET_U32
    OpenInterest: U32 = UNSET_U32
    BidPrice: F64 = UNSET_F64
    AskPrice: F64 = UNSET_F64
    AskQuantity: F64 = UNSET_F64
    BidQuantity: F64 = UNSET_F64
    LastTradePrice: F64 = UNSET_F64
    LastTradeVolume: F64 = UNSET_F64
    LastTradeDateTime: FloatSeconds = 0.0
    BidAskDateTime: FloatSeconds = 0.0
    SessionSettlementDateTime: Seconds32 = 0
    TradingSessionDate: Seconds32 = 0
    TradingStatus: Annotated[I8, enums.TradingStatus] = 0
    MarketDepthUpdateDateTime: FloatSeconds = 0.0


class MarketDataUpdateTrade(Message, tag=107):
    traits = Traits(compact=True)

    SymbolID: U32 = 0
    AtBidOrAsk: Annotated[U16, enums.AtBidOrAsk] = 0
    Price: F64 = 0.0
    Volume: F64 = 0.0
    DateTime: FloatSeconds = 0.0


class MarketDataUpdateBidAsk(Message, tag=108):
    traits = Traits(compact=True)

    SymbolID: U32 = 0
    BidPrice: F64 = UNSET_F64
    BidQuantity: F32 = 0.0
    AskPrice: F64 = UNSET_F64
    AskQuantity: F32 = 0.0
    DateTime: Annotated[Seconds32, Proto(kind="sfixed32")] = 0


class MarketDataUpdateTradeCompact(Message, tag=112):
    traits = Traits(compact=True)

    Price: F32 = 0.0
    Volume: F32 = 0.0
    DateTime: Annotated[Seconds32, Proto(kind="sfixed32")] = 0
    SymbolID: U32 = 0
    AtBidOrAsk: Annotated[U16, enums.AtBidOrAsk] = 0


class MarketDataUpdateSessionVolume(Message, tag=113):
    traits = Traits(compact=True)

    SymbolID: U32 = 0
    Volume: F64 = 0.0
    TradingSessionDate: Seconds32 = 0
    IsFinalSessionVolume: U8 = 0


class MarketDataUpdateSessionHigh(Message, tag=114):
    traits = Traits(compact=True)

    SymbolID: U32 = 0
    Price: F64 = 0.0
    TradingSessionDate: Seconds32 = 0


class MarketDataUpdateSessionLow(Message, tag=115):
    traits = Traits(compact=True)

    SymbolID: U32 = 0
    Price: F64 = 0.0
    TradingSessionDate: Seconds32 = 0


class MarketDataFeedSymbolStatus(Message, tag=116):
    SymbolID: U32 = 0
    Status: Annotated[I32, enums.FeedStatus] = 0


class MarketDataUpdateBidAskCompact(Message, tag=117):
    traits = Traits(compact=True)

    BidPrice: F32 = UNSET_F32
    BidQuantity: F32 = 0.0
    AskPrice: F32 = UNSET_F32
    AskQuantity: F32 = 0.0
    DateTime: Annotated[Seconds32, Proto(kind="sfixed32")] = 0
    SymbolID: U32 = 0


class MarketDataUpdateSessionSettlement(Message, tag=119):
    traits = Traits(compact=True)

    SymbolID: U32 = 0
    Price: F64 = 0.0
    DateTime: Seconds32 = 0


class MarketDataUpdateSessionOpen(Message, tag=120):
    traits = Traits(compact=True)

    SymbolID: U32 = 0
    Price: F64 = 0.0
    TradingSessionDate: Seconds32 = 0


class MarketDataUpdateOpenInterest(Message, tag=124):
    traits = Traits(compact=True)

    SymbolID: U32 = 0
    OpenInterest: U32 = 0
    TradingSessionDate: Seconds32 = 0


class MarketDataUpdateLastTradeSnapshot(Message, tag=134):
    traits = Traits(compact=True)

    SymbolID: U32 = 0
    LastTradePrice: F64 = 0.0
    LastTradeVolume: F64 = 0.0
    LastTradeDateTime: FloatSeconds = 0.0


class MarketDataUpdateSessionNumTrades(Message, tag=135):
    traits = Traits(compact=True)

    SymbolID: U32 = 0
    NumTrades: I32 = 0
    TradingSessionDate: Seconds32 = 0


class MarketDataUpdateTradingSessionDate(Message, tag=136):
    traits = Traits(compact=True)

    SymbolID: U32 = 0
    Date: Seconds32 = 0


class MarketDataUpdateTradeWithUnbundledIndicator(Message, tag=137):
    traits = Traits(compact=True)

    SymbolID: U32 = 0
    AtBidOrAsk: Annotated[U8, enums.AtBidOrAsk] = 0
    UnbundledTradeIndicator: Annotated[I8, enums.UnbundledTrade] = 0
    TradeCondition: Annotated[U8, Proto(tag=7)] = 0
    Reserve_1: Annotated[U8, NO_PROTO] = 0
    Reserve_2: Annotated[U32, NO_PROTO] = 0
    Price: Annotated[F64, Proto(tag=4)] = 0.0
    Volume: Annotated[U32, Proto(tag=5)] = 0
    Reserve_3: Annotated[U32, NO_PROTO] = 0
    DateTime: Annotated[FloatSeconds, Proto(tag=6)] = 0.0


class TradingSymbolStatus(Message, tag=138):
    SymbolID: U32 = 0
    Status: Annotated[I8, enums.TradingStatus] = 0


class MarketDataUpdateTradeNoTimestamp(Message, tag=142):
    traits = Traits(packed=True, compact=True)

    SymbolID: U32 = 0
    Price: F32 = 0.0
    Volume: U32 = 0
    AtBidOrAsk: Annotated[U8, enums.AtBidOrAsk] = 0
    UnbundledTradeIndicator: Annotated[I8, enums.UnbundledTrade] = 0
    TradeCondition: Annotated[I8, enums.TradeCondition] = 0


class MarketDataUpdateBidAskNoTimeStamp(Message, tag=143):
    traits = Traits(compact=True)

    SymbolID: U32 = 0
    BidPrice: F32 = UNSET_F32
    BidQuantity: U32 = 0
    AskPrice: F32 = UNSET_F32
    AskQuantity: U32 = 0


class MarketDataUpdateBidAskFloatWithMicroseconds(Message, tag=144):
    traits = Traits(compact=True)

    SymbolID: U32 = 0
    BidPrice: F32 = UNSET_F32
    BidQuantity: F32 = 0.0
    AskPrice: F32 = UNSET_F32
    AskQuantity: F32 = 0.0
    DateTime: Micros = 0


class MarketDataUpdateTradeWithUnbundledIndicator2(Message, tag=146):
    traits = Traits(packed=True, compact=True)

    SymbolID: U32 = 0
    Price: F32 = 0.0
    Volume: U32 = 0
    DateTime: Annotated[Micros, Proto(kind="sfixed64")] = 0
    AtBidOrAsk: Annotated[U8, enums.AtBidOrAsk] = 0
    UnbundledTradeIndicator: Annotated[I8, enums.UnbundledTrade] = 0
    TradeCondition: Annotated[I8, enums.TradeCondition] = 0


class MarketDataUpdateTradeV2(Message, tag=147):
    traits = Traits(protobuf=False, compact=True)

    SymbolID: U32 = 0
    Price: F64 = 0.0
    Volume: F64 = 0.0
    DateTime: Micros = 0
    AtBidOrAsk: Annotated[U8, enums.AtBidOrAsk] = 0
    UnbundledTradeIndicator: Annotated[I8, enums.UnbundledTrade] = 0
    TradeCondition: Annotated[I8, enums.TradeCondition] = 0


class MarketDataUpdateBidAskV2(Message, tag=148):
    traits = Traits(protobuf=False, compact=True)

    SymbolID: U32 = 0
    BidPrice: F64 = UNSET_F64
    BidQuantity: F64 = 0.0
    AskPrice: F64 = UNSET_F64
    AskQuantity: F64 = 0.0
    DateTime: Micros = 0
