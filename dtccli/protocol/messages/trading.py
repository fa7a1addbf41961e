"""Orders, fills and positions."""

from typing import Annotated

from dtccli.protocol import enums
from dtccli.protocol.fields import (
    F64,
    I8,
    I32,
    NO_PROTO,
    NO_VLS,
    OPTIONAL,
    U8,
    UNSET_F64,
    FloatSeconds,
    Message,
    Millis,
    Proto,
    Seconds,
    Seconds32,
    Text16,
    Text32,
    Text48,
    Text64,
    Text96,
    Text256,
)


class SubmitNewOCOOrder(Message, tag=201):
    Symbol: Text64 = ""
    Exchange: Text16 = ""
    ClientOrderID_1: Text32 = ""
    OrderType_1: Annotated[I32, enums.OrderType] = 0
    BuySell_1: Annotated[I32, enums.BuySell] = 0
    Price1_1: F64 = 0.0
    Price2_1: F64 = 0.0
    Quantity_1: F64 = 0.0
    ClientOrderID_2: Text32 = ""
    OrderType_2: Annotated[I32, enums.OrderType] = 0
    BuySell_2: Annotated[I32, enums.BuySell] = 0
    Price1_2: F64 = 0.0
    Price2_2: F64 = 0.0
    Quantity_2: F64 = 0.0
    TimeInForce: Annotated[I32, enums.TimeInForce] = 0
    GoodTillDateTime: Seconds = 0
    TradeAccount: Text32 = ""
    IsAutomatedOrder: U8 = 0
    ParentTriggerClientOrderID: Text32 = ""
    FreeFormText: Text48 = ""
    OpenOrClose: Annotated[I32, enums.OpenCloseTrade] = 0
    PartialFillHandling: Annotated[I8, enums.PartialFillHandling] = 0
    UseOffsets: U8 = 0
    OffsetFromParent1: F64 = 0.0
    OffsetFromParent2: F64 = 0.0
    MaintainSamePricesOnParentFill: U8 = 0
    Price1_1AsString: Text16 = ""
    Price2_1AsString: Text16 = ""
    Price1_2AsString: Text16 = ""
    Price2_2AsString: Text16 = ""


class CancelOrder(Message, tag=203):
    ServerOrderID: Text32 = ""
    ClientOrderID: Text32 = ""
    TradeAccount: Text32 = ""


class CancelReplaceOrder(Message, tag=204):
    ServerOrderID: Text32 = ""
    ClientOrderID: Text32 = ""
    Price1: F64 = 0.0
    Price2: F64 = 0.0
    Quantity: F64 = 0.0
    Price1IsSet: U8 = 1
    Price2IsSet: U8 = 1
    Unused: Annotated[I32, NO_PROTO] = 0
    TimeInForce: Annotated[I32, enums.TimeInForce] = 0
    GoodTillDateTime: Annotated[Seconds, Proto(kind="int64")] = 0
    UpdatePrice1OffsetToParent: U8 = 0
    TradeAccount: Text32 = ""
    Price1AsString: Text16 = ""
    Price2AsString: Text16 = ""


class SubmitNewSingleOrder(Message, tag=208):
    Symbol: Text64 = ""
    Exchange: Text16 = ""
    TradeAccount: Text32 = ""
    ClientOrderID: Text32 = ""
    OrderType: Annotated[I32, enums.OrderType] = 0
    BuySell: Annotated[I32, enums.BuySell] = 0
    Price1: F64 = 0.0
    Price2: F64 = 0.0
    Quantity: F64 = 0.0
    TimeInForce: Annotated[I32, enums.TimeInForce] = 0
    GoodTillDateTime: Seconds = 0
    IsAutomatedOrder: U8 = 0
    IsParentOrder: U8 = 0
    FreeFormText: Text48 = ""
    OpenOrClose: Annotated[I32, enums.OpenCloseTrade] = 0
    MaxShowQuantity: F64 = 0.0
    Price1AsString: Text16 = ""
    Price2AsString: Text16 = ""
    IntendedPositionQuantity: F64 = 0.0


class SubmitFlattenPositionOrder(Message, tag=209):
    Symbol: Text64 = ""
    Exchange: Text16 = ""
    TradeAccount: Text32 = ""
    ClientOrderID: Text32 = ""
    FreeFormText: Text48 = ""
    IsAutomatedOrder: U8 = 0


class OpenOrdersRequest(Message, tag=300):
    RequestID: I32 = 0
    RequestAllOrders: I32 = 1
    ServerOrderID: Text32 = ""
    TradeAccount: Text32 = ""


class OrderUpdate(Message, tag=301):
    RequestID: I32 = 0
    TotalNumMessages: I32 = 0
    MessageNumber: I32 = 0
    Symbol: Text64 = ""
    Exchange: Text16 = ""
    PreviousServerOrderID: Text32 = ""
    ServerOrderID: Text32 = ""
    ClientOrderID: Text32 = ""
    ExchangeOrderID: Text32 = ""
    OrderStatus: Annotated[I32, enums.OrderStatus] = 0
    OrderUpdateReason: Annotated[I32, enums.OrderUpdateReason] = 0
    OrderType: Annotated[I32, enums.OrderType] = 0
    BuySell: Annotated[I32, enums.BuySell] = 0
    Price1: F64 = UNSET_F64
    Price2: F64 = UNSET_F64
    TimeInForce: Annotated[I32, enums.TimeInForce] = 0
    GoodTillDateTime: Seconds = 0
    OrderQuantity: F64 = UNSET_F64
    FilledQuantity: F64 = UNSET_F64
    RemainingQuantity: F64 = UNSET_F64
    AverageFillPrice: F64 = UNSET_F64
    LastFillPrice: F64 = UNSET_F64
    LastFillDateTime: Annotated[Millis, Proto(kind="sfixed64")] = 0
    LastFillQuantity: F64 = UNSET_F64
    LastFillExecutionID: Text64 = ""
    TradeAccount: Text32 = ""
    InfoText: Text96 = ""
    NoOrders: U8 = 0
    ParentServerOrderID: Text32 = ""
    OCOLinkedOrderServerOrderID: Text32 = ""
    OpenOrClose: Annotated[I32, enums.OpenCloseTrade] = 0
    PreviousClientOrderID: Text32 = ""
    FreeFormText: Text48 = ""
    OrderReceivedDateTime: Seconds = 0
    LatestTransactionDateTime: FloatSeconds = 0.0
    Username: Text32 = ""


class OpenOrdersReject(Message, tag=302):
    RequestID: I32 = 0
    RejectText: Text96 = ""


class HistoricalOrderFillsRequest(Message, tag=303):
    RequestID: I32 = 0
    ServerOrderID: Text32 = ""
    NumberOfDays: I32 = 0
    TradeAccount: Text32 = ""
    StartDateTime: Seconds = 0


class HistoricalOrderFillResponse(Message, tag=304):
    RequestID: I32 = 0
    TotalNumberMessages: I32 = 0
    MessageNumber: I32 = 0
    Symbol: Text64 = ""
    Exchange: Text16 = ""
    ServerOrderID: Text32 = ""
    BuySell: Annotated[I32, enums.BuySell] = 0
    Price: Annotated[F64, OPTIONAL] = 0.0
    DateTime: Seconds = 0
    Quantity: F64 = 0.0
    UniqueExecutionID: Text64 = ""
    TradeAccount: Text32 = ""
    OpenClose: Annotated[I32, enums.OpenCloseTrade] = 0
    NoOrderFills: U8 = 0
    InfoText: Text96 = ""
    HighPriceDuringPosition: F64 = 0.0
    LowPriceDuringPosition: F64 = 0.0
    PositionQuantity: F64 = UNSET_F64
    Username: Annotated[Text32, NO_VLS] = ""
    ExchangeOrderID: Annotated[Text32, NO_VLS] = ""
    SenderSubID: Annotated[Text32, NO_VLS] = ""


class CurrentPositionsRequest(Message, tag=305):
    RequestID: I32 = 0
    TradeAccount: Text32 = ""


class PositionUpdate(Message, tag=306):
    RequestID: I32 = 0
    TotalNumberMessages: I32 = 0
    MessageNumber: I32 = 0
    Symbol: Text64 = ""
    Exchange: Text16 = ""
    Quantity: F64 = 0.0
    AveragePrice: Annotated[F64, OPTIONAL] = 0.0
    PositionIdentifier: Text32 = ""
    TradeAccount: Text32 = ""
    NoPositions: U8 = 0
    Unsolicited: U8 = 0
    MarginRequirement: F64 = 0.0
    EntryDateTime: Seconds32 = 0
    OpenProfitLoss: Annotated[F64, OPTIONAL] = 0.0
    HighPriceDuringPosition: F64 = 0.0
    LowPriceDuringPosition: F64 = 0.0
    QuantityLimit: F64 = 0.0
    MaxPotentialPostionQuantity: F64 = 0.0


class CurrentPositionsReject(Message, tag=307):
    RequestID: I32 = 0
    RejectText: Text96 = ""


class HistoricalOrderFillsReject(Message, tag=308):
    RequestID: I32 = 0
    RejectText: Text96 = ""


class AddCorrectingOrderFill(Message, tag=309):
    Symbol: Text64 = ""
    Exchange: Text16 = ""
    TradeAccount: Text32 = ""
    ClientOrderID: Text32 = ""
    BuySell: Annotated[I32, enums.BuySell] = 0
    FillPrice: F64 = 0.0
    FillQuantity: F64 = 0.0
    FreeFormText: Text48 = ""


class CorrectingOrderFillResponse(Message, tag=310):
    ClientOrderID: Text32 = ""
    ResultText: Text256 = ""
    IsError: U8 = 0
