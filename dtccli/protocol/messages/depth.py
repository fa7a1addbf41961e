"""Market depth, by price level and by order."""

from typing import Annotated

from dtccli.protocol import enums
from dtccli.protocol.fields import (
    F32,
    F64,
    I8,
    I32,
    U8,
    U16,
    U32,
    U64,
    FloatSeconds,
    Message,
    Micros,
    Millis,
    Proto,
    Text16,
    Text64,
    Text96,
    Traits,
)


class MarketDepthRequest(Message, tag=102):
    RequestAction: Annotated[I32, enums.RequestAction] = 1
    SymbolID: U32 = 0
    Symbol: Text64 = ""
    Exchange: Text16 = ""
    NumLevels: I32 = 0


class MarketDepthUpdateLevel(Message, tag=106):
    traits = Traits(compact=True)

    SymbolID: U32 = 0
    Side: Annotated[U16, enums.AtBidOrAsk] = 0
    Price: F64 = 0.0
    Quantity: F64 = 0.0
    UpdateType: Annotated[U8, enums.DepthUpdateType] = 0
    DateTime: FloatSeconds = 0.0
    NumOrders: U32 = 0
    FinalUpdateInBatch: Annotated[U8, enums.FinalUpdateInBatch] = 0
    Level: U16 = 0


class MarketDepthUpdateLevelV2(Message, tag=109):
    traits = Traits(packed=True, protobuf=False, compact=True)

    SymbolID: U32 = 0
    DateTime: Millis = 0
    Price: F64 = 0.0
    Quantity: F64 = 0.0
    NumOrders: U16 = 0
    Level: U16 = 0
    Side: Annotated[U8, enums.AtBidOrAsk] = 0
    UpdateType: Annotated[U8, enums.DepthUpdateType] = 0
    FinalUpdateInBatch: Annotated[U8, enums.FinalUpdateInBatch] = 0


class MarketDepthReject(Message, tag=121):
    SymbolID: U32 = 0
    RejectText: Text96 = ""


class MarketDepthSnapshotLevel(Message, tag=122):
    traits = Traits(compact=True)

    SymbolID: U32 = 0
    Side: Annotated[U16, enums.AtBidOrAsk] = 0
    Price: F64 = 0.0
    Quantity: F64 = 0.0
    Level: U16 = 0
    IsFirstMessageInBatch: U8 = 0
    IsLastMessageInBatch: U8 = 0
    DateTime: FloatSeconds = 0.0
    NumOrders: U32 = 0


class MarketDepthUpdateLevelFloatWithMilliseconds(Message, tag=140):
    traits = Traits(packed=True, compact=True)

    SymbolID: U32 = 0
    DateTime: Millis = 0
    Price: F32 = 0.0
    Quantity: F32 = 0.0
    Side: Annotated[U8, enums.AtBidOrAsk] = 0
    UpdateType: Annotated[U8, enums.DepthUpdateType] = 0
    NumOrders: U16 = 0
    FinalUpdateInBatch: Annotated[U8, enums.FinalUpdateInBatch] = 0
    Level: U16 = 0


class MarketDepthUpdateLevelNoTimestamp(Message, tag=141):
    traits = Traits(packed=True, compact=True)

    SymbolID: U32 = 0
    Price: F32 = 0.0
    Quantity: F32 = 0.0
    NumOrders: U16 = 0
    Side: I8 = 0
    UpdateType: I8 = 0
    FinalUpdateInBatch: Annotated[U8, enums.FinalUpdateInBatch] = 0
    Level: U16 = 0


class MarketDepthSnapshotLevelFloat(Message, tag=145):
    traits = Traits(compact=True)

    SymbolID: U32 = 0
    Price: F32 = 0.0
    Quantity: F32 = 0.0
    NumOrders: U32 = 0
    Level: U16 = 0
    Side: Annotated[U8, enums.AtBidOrAsk] = 0
    FinalUpdateInBatch: Annotated[U8, enums.FinalUpdateInBatch] = 0


class MarketOrdersRequest(Message, tag=150):
    RequestAction: Annotated[I32, enums.RequestAction] = 1
    SymbolID: U32 = 0
    Symbol: Text64 = ""
    Exchange: Text16 = ""
    SendQuantitiesGreaterOrEqualTo: U32 = 0


class MarketOrdersReject(Message, tag=151):
    SymbolID: U32 = 0
    RejectText: Text96 = ""


class MarketOrdersAdd(Message, tag=152):
    traits = Traits(compact=True)

    SymbolID: U32 = 0
    Side: Annotated[I32, enums.BuySell] = 0
    Quantity: Annotated[U32, Proto(tag=4)] = 0
    Price: Annotated[F64, Proto(tag=3)] = 0.0
    OrderID: U64 = 0
    DateTime: Micros = 0


class MarketOrdersModify(Message, tag=153):
    traits = Traits(packed=True, compact=True)

    SymbolID: U32 = 0
    Side: Annotated[I32, enums.BuySell] = 0
    Quantity: Annotated[U32, Proto(tag=4)] = 0
    Price: Annotated[F64, Proto(tag=3)] = 0.0
    OrderID: U64 = 0
    PriorPrice: F64 = 0.0
    PriorQuantity: U32 = 0
    PriorOrderID: U64 = 0
    DateTime: Micros = 0


class MarketOrdersRemove(Message, tag=154):
    traits = Traits(packed=True, compact=True)

    SymbolID: U32 = 0
    Quantity: Annotated[U32, Proto(tag=3)] = 0
    Price: Annotated[F64, Proto(tag=2)] = 0.0
    OrderID: U64 = 0
    DateTime: Micros = 0
    Side: Annotated[I32, enums.BuySell] = 0


class MarketOrdersSnapshotMessageBoundary(Message, tag=155):
    traits = Traits(packed=True, compact=True)

    SymbolID: U32 = 0
    MessageBoundary: Annotated[U8, enums.MessageSetBoundary] = 0
