"""Trade accounts and their balances."""

from typing import Annotated

from dtccli.protocol.fields import (
    F64,
    I32,
    I64,
    NO_PROTO,
    NO_VLS,
    OPTIONAL,
    U8,
    U64,
    FloatSeconds,
    Message,
    Micros,
    Proto,
    Seconds,
    Text8,
    Text32,
    Text64,
    Text96,
    Traits,
)


class TradeAccountsRequest(Message, tag=400):
    RequestID: I32 = 0


class TradeAccountResponse(Message, tag=401):
    TotalNumberMessages: I32 = 0
    MessageNumber: I32 = 0
    TradeAccount: Text32 = ""
    RequestID: I32 = 0
    TradingIsDisabled: Annotated[I32, NO_PROTO, NO_VLS] = 0


class AccountBalanceUpdate(Message, tag=600):
    RequestID: I32 = 0
    CashBalance: Annotated[F64, OPTIONAL] = 0.0
    BalanceAvailableForNewPositions: Annotated[F64, OPTIONAL] = 0.0
    AccountCurrency: Text8 = ""
    TradeAccount: Text32 = ""
    SecuritiesValue: Annotated[F64, OPTIONAL] = 0.0
    MarginRequirement: Annotated[F64, OPTIONAL] = 0.0
    TotalNumberMessages: I32 = 0
    MessageNumber: I32 = 0
    NoAccountBalances: U8 = 0
    Unsolicited: U8 = 0
    OpenPositionsProfitLoss: Annotated[F64, OPTIONAL] = 0.0
    DailyProfitLoss: Annotated[F64, OPTIONAL] = 0.0
    InfoText: Text96 = ""
    TransactionIdentifier: U64 = 0
    DailyNetLossLimit: F64 = 0.0
    TrailingAccountValueToLimitPositions: F64 = 0.0
    DailyNetLossLimitReached: U8 = 0
    IsUnderRequiredMargin: U8 = 0
    ClosePositionsAtEndOfDay: U8 = 0
    TradingIsDisabled: U8 = 0
    Description: Text96 = ""
    IsUnderRequiredAccountValue: U8 = 0
    TransactionDateTime: Annotated[Micros, Proto(kind="sfixed64")] = 0
    MarginRequirementFull: F64 = 0.0
    MarginRequirementFullPositionsOnly: F64 = 0.0
    PeakMarginRequirement: F64 = 0.0
    IntroducingBroker: Annotated[Text32, NO_VLS] = ""
    OpenPositionsProfitLossBasedOnSettlementPrice: Annotated[F64, NO_PROTO, NO_VLS] = 0.0
    LastOrderActivityDateTime: Annotated[Micros, NO_PROTO, NO_VLS] = 0


class AccountBalanceRequest(Message, tag=601):
    RequestID: I32 = 0
    TradeAccount: Text32 = ""


class AccountBalanceReject(Message, tag=602):
    RequestID: I32 = 0
    RejectText: Text96 = ""


class HistoricalAccountBalancesRequest(Message, tag=603):
    RequestID: I32 = 0
    TradeAccount: Text32 = ""
    StartDateTime: Seconds = 0


class HistoricalAccountBalancesReject(Message, tag=604):
    RequestID: I32 = 0
    RejectText: Text96 = ""


class HistoricalAccountBalanceResponse(Message, tag=606):
    RequestID: I32 = 0
    DateTime: FloatSeconds = 0.0
    CashBalance: F64 = 0.0
    AccountCurrency: Text8 = ""
    TradeAccount: Text32 = ""
    IsFinalResponse: U8 = 0
    NoAccountBalances: U8 = 0
    InfoText: Text96 = ""
    TransactionId: Text64 = ""


class AccountBalanceAdjustment(Message, tag=607):
    RequestID: I32 = 0
    TradeAccount: Annotated[Text32, Proto(tag=6)] = ""
    CreditAmount: Annotated[F64, Proto(tag=2)] = 0.0
    DebitAmount: Annotated[F64, Proto(tag=3)] = 0.0
    Currency: Annotated[Text8, Proto(tag=4)] = ""
    Reason: Annotated[Text96, Proto(tag=5)] = ""
    RecalculateDailyLossLimit: Annotated[U8, NO_PROTO, NO_VLS] = 0


class AccountBalanceAdjustmentReject(Message, tag=608):
    RequestID: I32 = 0
    RejectText: Text96 = ""
    TradeAccount: Annotated[Text32, NO_VLS] = ""


class AccountBalanceAdjustmentComplete(Message, tag=609):
    traits = Traits(fixed_under_vls=True)

    RequestID: I32 = 0
    TransactionID: I64 = 0
    TradeAccount: Text32 = ""
    NewBalance: F64 = 0.0
