"""Security definitions and symbol discovery."""

from typing import Annotated

from dtccli.protocol import enums
from dtccli.protocol.fields import (
    F32,
    F64,
    I32,
    I64,
    U8,
    U32,
    Message,
    Proto,
    Seconds32,
    Text8,
    Text16,
    Text32,
    Text48,
    Text64,
    Text96,
    Traits,
)


class ExchangeListRequest(Message, tag=500):
    RequestID: I32 = 0


class ExchangeListResponse(Message, tag=501):
    RequestID: I32 = 0
    Exchange: Text16 = ""
    IsFinalMessage: U8 = 0
    Description: Text48 = ""


class SymbolsForExchangeRequest(Message, tag=502):
    RequestID: I32 = 0
    Exchange: Text16 = ""
    SecurityType: Annotated[I32, enums.SecurityType] = 0
    RequestAction: Annotated[I32, enums.RequestAction] = 1
    Symbol: Text64 = ""


class UnderlyingSymbolsForExchangeRequest(Message, tag=503):
    RequestID: I32 = 0
    Exchange: Text16 = ""
    SecurityType: Annotated[I32, enums.SecurityType] = 0


class SymbolsForUnderlyingRequest(Message, tag=504):
    RequestID: I32 = 0
    UnderlyingSymbol: Text32 = ""
    Exchange: Text16 = ""
    SecurityType: Annotated[I32, enums.SecurityType] = 0


class SecurityDefinitionForSymbolRequest(Message, tag=506):
    RequestID: I32 = 0
    Symbol: Text64 = ""
    Exchange: Text16 = ""


class SecurityDefinitionResponse(Message, tag=507):
    RequestID: I32 = 0
    Symbol: Text64 = ""
    Exchange: Text16 = ""
    SecurityType: Annotated[I32, enums.SecurityType] = 0
    Description: Text64 = ""
    MinPriceIncrement: F32 = 0.0
    PriceDisplayFormat: Annotated[I32, enums.PriceDisplayFormat] = -1
    CurrencyValuePerIncrement: F32 = 0.0
    IsFinalMessage: U8 = 0
    FloatToIntPriceMultiplier: F32 = 1.0
    IntToFloatPriceDivisor: F32 = 1.0
    UnderlyingSymbol: Text32 = ""
    UpdatesBidAskOnly: U8 = 0
    StrikePrice: F32 = 0.0
    PutOrCall: Annotated[U8, enums.PutCall] = 0
    ShortInterest: U32 = 0
    SecurityExpirationDate: Annotated[Seconds32, Proto(kind="sfixed32")] = 0
    BuyRolloverInterest: F32 = 0.0
    SellRolloverInterest: F32 = 0.0
    EarningsPerShare: F32 = 0.0
    SharesOutstanding: U32 = 0
    IntToFloatQuantityDivisor: F32 = 0.0
    HasMarketDepthData: U8 = 1
    DisplayPriceMultiplier: F32 = 1.0
    ExchangeSymbol: Text64 = ""
    InitialMarginRequirement: F32 = 0.0
    MaintenanceMarginRequirement: F32 = 0.0
    Currency: Text8 = ""
    ContractSize: F32 = 0.0
    OpenInterest: U32 = 0
    RolloverDate: Annotated[Seconds32, Proto(kind="sfixed32")] = 0
    IsDelayed: U8 = 0
    SecurityIdentifier: I64 = 0
    ProductIdentifier: Text64 = ""


class SymbolSearchRequest(Message, tag=508):
    RequestID: I32 = 0
    SearchText: Text64 = ""
    Exchange: Text16 = ""
    SecurityType: Annotated[I32, enums.SecurityType] = 0
    SearchType: Annotated[I32, enums.SearchType] = 0


class SecurityDefinitionReject(Message, tag=509):
    RequestID: I32 = 0
    RejectText: Text96 = ""


class SecurityDefinitionResponseV2(Message, tag=510):
    traits = Traits(
        protobuf=False,
        vls_order=(
            "IsFinalMessage",
            "UpdatesBidAskOnly",
            "RequestID",
            "Symbol",
            "Exchange",
            "SecurityType",
            "Description",
            "PriceDisplayFormat",
            "MinPriceIncrement",
            "CurrencyValuePerIncrement",
            "FloatToIntPriceMultiplier",
            "IntToFloatPriceDivisor",
            "StrikePrice",
            "ShortInterest",
            "SecurityExpirationDate",
            "BuyRolloverInterest",
            "SellRolloverInterest",
            "EarningsPerShare",
            "SharesOutstanding",
            "ExchangeSymbol",
            "IntToFloatQuantityDivisor",
            "DisplayPriceMultiplier",
            "InitialMarginRequirement",
            "MaintenanceMarginRequirement",
            "ContractSize",
            "Currency",
            "OpenInterest",
            "RolloverDate",
            "ProductIdentifier",
            "SecurityIdentifier",
            "UnderlyingSymbol",
            "PutOrCall",
            "HasMarketDepthData",
            "IsDelayed",
        ),
    )

    RequestID: I32 = 0
    Symbol: Text64 = ""
    Exchange: Text16 = ""
    SecurityType: Annotated[I32, enums.SecurityType] = 0
    PriceDisplayFormat: Annotated[I32, enums.PriceDisplayFormat] = -1
    Description: Text64 = ""
    MinPriceIncrement: F64 = 0.0
    CurrencyValuePerIncrement: F64 = 0.0
    FloatToIntPriceMultiplier: F64 = 1.0
    IntToFloatPriceDivisor: F64 = 1.0
    UnderlyingSymbol: Text32 = ""
    IsFinalMessage: U8 = 0
    UpdatesBidAskOnly: U8 = 0
    PutOrCall: Annotated[U8, enums.PutCall] = 0
    HasMarketDepthData: U8 = 1
    SharesOutstanding: U32 = 0
    StrikePrice: F64 = 0.0
    ShortInterest: U32 = 0
    SecurityExpirationDate: Seconds32 = 0
    BuyRolloverInterest: F64 = 0.0
    SellRolloverInterest: F64 = 0.0
    EarningsPerShare: F64 = 0.0
    IntToFloatQuantityDivisor: F64 = 0.0
    DisplayPriceMultiplier: F64 = 1.0
    ExchangeSymbol: Text64 = ""
    InitialMarginRequirement: F64 = 0.0
    MaintenanceMarginRequirement: F64 = 0.0
    Currency: Text8 = ""
    ContractSize: F64 = 0.0
    OpenInterest: U32 = 0
    RolloverDate: Seconds32 = 0
    SecurityIdentifier: I64 = 0
    ProductIdentifier: Text64 = ""
    IsDelayed: U8 = 0
