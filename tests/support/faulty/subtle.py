"""For each conformance case, a second fault that breaks its rule less plainly than the first."""

import struct

from dtccli import clock
from dtccli.protocol import messages as m
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import UNSET_F64
from tests.support.faulty.accounts import (
    Balance,
    Fill,
    Order,
    Position,
    because,
    has_no_id,
    is_a_row,
    keeps_listing,
    twice_held,
)
from tests.support.faulty.server import (
    Fault,
    answering,
    answers,
    changed,
    drops,
    frames,
    goes_deaf,
    handles,
    hangs_up,
    misreads,
    only_answers_heartbeats,
    replies,
    sets,
    streams,
    unpadded,
)
from tests.support.faulty.table import (
    Agreed,
    Ask,
    Bar,
    Define,
    Defined,
    Header,
    Level,
    Logon,
    Quote,
    Snapshot,
    Subscribe,
    Tick,
    Trade,
    Update,
    and_trade,
    and_update,
    earlier,
    has_data,
    in_json,
    is_final,
    is_unknown,
    of_interval,
    quote_after,
    reads,
    speaks,
    update_after,
)

HOUR = 3600
DAY = 86_400
STRAY_ID = 9
Trailer = m.HistoricalPriceDataResponseTrailer
NoSuchSymbol = m.SecurityDefinitionReject


def nth(number, when=lambda message: True):
    """Make a condition that holds only for that one of the messages for which `when` holds."""
    seen = []

    def is_it(message):
        if not when(message):
            return False
        seen.append(message)
        return len(seen) == number

    return is_it


def one_bar():
    return nth(5, has_data)


def on_next_turn(kind, act):
    """After a reply of this kind, act when dtc next listens, and so in a write of its own."""

    def note(session, reply):
        if isinstance(reply, kind) and "acted" not in session.noted:
            session.noted.add("due")
        return [reply]

    def on_turn(session):
        if "due" in session.noted:
            session.noted.remove("due")
            session.noted.add("acted")
            act(session)

    return Fault(on_reply=note, on_turn=on_turn)


def garbles(request_size):
    """Take a definition request of another size for one without a symbol."""

    def hook(session, data):
        if data[2:4] == b"\xfa\x01" and request_size(len(data)):
            return data[:8] + bytes(len(data) - 8)
        return data

    return Fault(on_bytes=hook)


def skips_only_the_header(session, data):
    is_private = data[2:4] == struct.pack("<H", 29_999)
    return data[4:] if is_private else data


def in_rows(request, when, **values):
    return answering(request, lambda row: [changed(row, **values) if when(row) else row])


def and_quote(**values):
    return replies(Snapshot, lambda first: [first, changed(quote_after(first), **values)])


def is_snapshot_request(request):
    return request.RequestAction == 3


def is_second_level(level):
    return level.Level == 2


def a_tick_better(level):
    return level.Price + 25 if level.Side == 1 else level.Price - 25


def has_interval(seconds):
    return lambda request: request.RecordInterval == seconds


def has_range(request):
    return request.EndDateTime


def as_if_empty(request):
    return [Header(request.RequestID, 60), Bar(request.RequestID, IsFinalRecord=1)]


def rejects_second_download(session, request):
    if isinstance(request, Ask) and session.noted:
        session.send(m.HistoricalPriceDataReject(request.RequestID, "Busy"))
        return []
    if isinstance(request, Ask):
        session.noted.add("served")
    return [request]


SESSION = {
    "negotiation.1": frames(Agreed, lambda frame: struct.pack("<HHi", 8, 7, 8)),
    "negotiation.2": replies(Logon, lambda reply: [reply, Agreed(8, 2, "DTC")]).using(
        no_negotiate=True, encoding="json"
    ),
    "negotiation.3": sets(Agreed, Encoding=5),
    "negotiation.4": sets(Agreed, ProtocolType="dtc"),
    "negotiation.5": sets(Agreed, ProtocolVersion=5),
    "negotiation.6": on_next_turn(Logon, lambda session: session.send(Agreed(8, 0, "DTC"))),
    "negotiation.7": speaks(Encoding.BINARY, Encoding.VLS),
    "negotiation.8": speaks(Encoding.VLS, Encoding.PROTOBUF),
    "negotiation.9": Fault(on_frame=lambda _, reply, frame: frame.replace(b"}\0", b"}\n")).silent,
    "negotiation.10": speaks(Encoding.JSON_COMPACT, Encoding.VLS),
    "negotiation.11": speaks(Encoding.PROTOBUF, Encoding.VLS),
    "framing.1": reads(lambda data, size: data if len(data) >= 4 else b""),
    "framing.2": reads(lambda data, size: data[: size + 16]),
    "framing.3": garbles(lambda size: size < 88),
    "framing.4": garbles(lambda size: size > 88),
    "framing.5": Fault(on_bytes=skips_only_the_header).silent,
    "framing.6": goes_deaf(m.MarketOrdersRequest),
    "framing.7": in_json(Snapshot, lambda named: named | {"BidPrice": [1]}),
    "framing.8": unpadded(Trade, keeps_size=True) & and_trade(Price=590000.1),
    "framing.9": frames(Defined, lambda frame: frame[:72] + b"x" * 16 + frame[88:]),
    "framing.10": in_json(Snapshot, lambda named: named | {"Type": "104"}),
    "framing.11": in_json(Snapshot, lambda named: {"SymbolID": 0} | named),
    "framing.12": in_json(Defined, lambda named: named | {"Description": 500}),
    "framing.13": in_json(Defined, lambda named: named | {"IsDelayed": False}),
    "framing.14": in_json(Quote, lambda one: {"Type": 108, "F": list(one.values())[1:]})
    & and_quote(),
    "framing.15": frames(Snapshot, lambda frame: frame + struct.pack("<HH", 4, 9999)),
    "logon.1": replies(Logon, lambda reply: [m.UserMessage("Logged on")]).silent,
    "logon.2": sets(Logon, Result=5),
    "logon.3": on_next_turn(Logon, lambda session: session.close()),
    "logon.4": on_next_turn(Logon, lambda session: session.send(Logon())),
    "logon.5": sets(Logon, ProtocolVersion=100),
    "logon.6": sets(Logon, ServerName=" "),
    "logon.7": sets(Logon, ResultText=" "),
    "logon.8": sets(Logon, ResubscribeWhenMarketDataFeedAvailable=2),
    "logon.9": sets(Logon, MarketDepthUpdatesBestBidAndAsk=1, MarketDepthIsSupported=0),
    "logon.10": answers(m.Logoff, lambda request: [m.Logoff("Goodbye")]),
    "heartbeats.1": handles(m.Heartbeat, hangs_up, nth(2)) & drops(m.Heartbeat),
    "heartbeats.2": only_answers_heartbeats(),
    "heartbeats.3": replies(m.Heartbeat, lambda beat: [beat] * 20),
    "heartbeats.4": sets(m.Heartbeat, CurrentDateTime=lambda beat: beat.CurrentDateTime + HOUR),
    "heartbeats.5": sets(m.Heartbeat, nth(1), NumDroppedMessages=1),
}
SYMBOLS = {
    "symbols.1": sets(Defined, RequestID=110_000_000).silent,
    "symbols.2": answers(Define, lambda one: [Defined(one.RequestID, "ESZ4", IsFinalMessage=1)])
    & misreads(Subscribe, Symbol=""),
    "symbols.3": sets(Defined, RequestID=lambda row: row.RequestID + 1).silent,
    "symbols.4": replies(Defined, lambda row: [row, Defined(row.RequestID, IsFinalMessage=1)]),
    "symbols.5": sets(Defined, IsFinalMessage=ord("1")),
    "symbols.6": sets(Defined, Symbol="ESZ24"),
    "symbols.7": sets(Defined, MinPriceIncrement=float("inf")),
    "symbols.8": sets(Defined, PriceDisplayFormat=50),
    "symbols.9": sets(Defined, SecurityType=50),
    "symbols.10": sets(Defined, DisplayPriceMultiplier=-0.01),
    "symbols.11": misreads(Define, is_unknown, RequestID=0).silent,
    "symbols.12": sets(Defined, lambda row: not row.Symbol, MinPriceIncrement=0.25),
    "symbols.13": in_rows(m.ExchangeListRequest, nth(1), IsFinalMessage=1),
    "symbols.14": in_rows(m.ExchangeListRequest, nth(1), RequestID=0),
    "symbols.15": misreads(m.SymbolsForExchangeRequest, Exchange=""),
    "symbols.16": in_rows(m.SymbolsForExchangeRequest, nth(2), RequestID=STRAY_ID),
    "symbols.17": misreads(m.UnderlyingSymbolsForExchangeRequest, RequestID=0).silent,
    "symbols.18": in_rows(m.UnderlyingSymbolsForExchangeRequest, nth(1), UnderlyingSymbol=""),
    "symbols.19": misreads(m.SymbolsForUnderlyingRequest, UnderlyingSymbol="NQ"),
    "symbols.20": misreads(m.SymbolSearchRequest, RequestID=0).silent,
    "symbols.21": misreads(m.SymbolSearchRequest, SearchType=2),
    "symbols.22": sets(NoSuchSymbol, RequestID=0).silent,
    "symbols.23": answers(
        Define,
        lambda one: [Defined(one.RequestID, one.Symbol, IsFinalMessage=1)],
        lambda request: not request.Exchange,
    ).using(exchange="CME"),
    "symbols.24": sets(Logon, SymbolExchangeDelimiter=":")
    & sets(Defined, lambda row: not row.Symbol, Symbol="ESZ4:CME"),
    "symbols.25": replies(
        Logon,
        lambda reply: [reply, Defined(0, "ESZ4", MinPriceIncrement=0.25, IsFinalMessage=1)],
    ),
    "symbols.26": sets(Logon, SecurityDefinitionsSupported=0)
    & replies(Defined, lambda row: [m.SecurityDefinitionResponseV2(row.RequestID, row.Symbol)]),
}
MARKET = {
    "market_data.1": answers(Subscribe, lambda one: [m.MarketDataFeedStatus(2)]).silent,
    "market_data.2": replies(Snapshot, lambda one: [one, m.MarketDataReject(one.SymbolID, "No")]),
    "market_data.3": and_quote(SymbolID=0),
    "market_data.4": sets(
        Snapshot, AskPrice=lambda one: one.BidQuantity, AskQuantity=lambda one: one.AskPrice
    ),
    "market_data.5": replies(Snapshot, lambda first: [first] * 4),
    "market_data.6": and_quote(BidPrice=0, BidQuantity=0),
    "market_data.7": replies(Snapshot, lambda one: [one, changed(one, SessionHighPrice=25)]),
    "market_data.8": and_quote(BidPrice=lambda quote: quote.AskPrice + 25),
    "market_data.9": and_quote(AskPrice=lambda quote: quote.AskPrice + 1),
    "market_data.10": sets(Snapshot, LastTradePrice=lambda first: first.LastTradePrice + 0.5),
    "market_data.11": and_quote(AskQuantity=-1),
    "market_data.12": and_trade(DateTime=lambda trade: trade.DateTime + HOUR),
    "market_data.13": and_trade(AtBidOrAsk=3),
    "market_data.14": sets(m.MarketDataReject, SymbolID=0).silent,
    "market_data.15": streams(
        Snapshot, lambda first: m.MarketDataUpdateSessionVolume(first.SymbolID, 1)
    ),
    "market_data.16": misreads(Subscribe, is_snapshot_request, SymbolID=0).silent,
    "market_data.17": and_quote(),
    "market_data.18": answers(Subscribe, lambda one: [Snapshot(one.SymbolID)], is_unknown),
    "market_data.19": misreads(Subscribe, is_unknown, SymbolID=STRAY_ID).silent,
    "market_data.20": sets(m.MarketDataReject, RejectText=" "),
    "market_data.21": sets(Logon, MarketDataSupported=0)
    & replies(Snapshot, lambda first: [quote_after(first)]),
    "depth.1": answers(m.MarketDepthRequest, lambda one: [Snapshot(one.SymbolID)]).silent,
    "depth.2": replies(
        Level,
        lambda last: [last, m.MarketDepthReject(last.SymbolID, "No")],
        lambda level: level.IsLastMessageInBatch,
    ),
    "depth.3": sets(Level, nth(3), SymbolID=0),
    "depth.4": replies(Level, lambda first: [update_after(first), first], nth(1)),
    "depth.5": sets(Level, lambda level: level.Level == 1, IsFirstMessageInBatch=1),
    "depth.6": sets(Level, nth(3), Side=3),
    "depth.7": sets(Level, lambda level: level.Level == 10, Level=11),
    "depth.8": sets(Level, nth(1, is_second_level), Price=a_tick_better),
    "depth.9": sets(Level, nth(1, lambda one: one.Side == 1), Price=lambda one: one.Price + 100),
    "depth.10": sets(Level, nth(7), Price=lambda level: level.Price + 0.5),
    "depth.11": misreads(m.MarketDepthRequest, NumLevels=11),
    "depth.12": and_update(UpdateType=5),
    "depth.13": and_update(UpdateType=2, Quantity=-1),
    "depth.14": replies(
        Level,
        lambda last: [last, *[update_after(last)] * 50],
        lambda level: level.IsLastMessageInBatch,
    )
    & sets(Update, FinalUpdateInBatch=2),
    "depth.15": and_update(DateTime=lambda update: clock.seconds() + HOUR),
    "depth.16": sets(m.MarketDepthReject, SymbolID=0).silent,
    "depth.17": streams(Level, lambda level: changed(update_after(level), UpdateType=2)),
    "depth.18": answers(m.MarketDepthRequest, lambda one: [Level(one.SymbolID)], is_unknown),
    "depth.19": misreads(m.MarketDepthRequest, is_unknown, SymbolID=STRAY_ID).silent,
    "depth.20": sets(Logon, MarketDepthIsSupported=0)
    & replies(Level, lambda level: [update_after(level)]),
}
HISTORY = {
    "history.1": answers(Ask, lambda one: [m.GeneralLogMessage("Downloading")]).silent,
    "history.2": answers(Ask, as_if_empty),
    "history.3": replies(Header, lambda one: [Bar(one.RequestID, int(clock.seconds()) - DAY), one]),
    "history.4": replies(Bar, lambda bar: [bar, Header(bar.RequestID, 60)], is_final),
    "history.5": sets(Bar, one_bar(), RequestID=0),
    "history.6": sets(Header, RecordInterval=1),
    "history.7": sets(Header, NoRecordsToReturn=2),
    "history.8": sets(Header, UseZLibCompression=1, NoRecordsToReturn=1),
    "history.9": sets(Bar, is_final, IsFinalRecord=0).silent,
    "history.10": replies(Bar, lambda bar: [Trailer(bar.RequestID), bar], is_final),
    "history.11": replies(
        Bar, lambda bar: [changed(bar, IsFinalRecord=0), Trailer(bar.RequestID)], is_final
    ),
    "history.12": on_next_turn(Bar, lambda session: session.send(m.Logoff("done"))),
    "history.13": replies(Bar, lambda bar: [earlier(bar, -HOUR)], has_data),
    "history.14": replies(Bar, lambda bar: [earlier(bar, 61)], one_bar()),
    "history.15": replies(Bar, lambda bar: [bar, earlier(bar, -30)], one_bar()),
    "history.16": sets(Bar, one_bar(), OpenPrice=0),
    "history.17": sets(Bar, one_bar(), BidVolume=-1),
    "history.18": replies(
        Bar, lambda bar: [earlier(bar, DAY * days) for days in range(6, -1, -1)], nth(1)
    ),
    "history.19": misreads(Ask, has_range, StartDateTime=lambda one: one.StartDateTime + 60),
    "history.20": misreads(Ask, has_interval(0), RequestID=0).silent,
    "history.21": of_interval(
        0, lambda bar: [Tick(bar.RequestID, clock.seconds(), 1, 1, 1, 1) if is_final(bar) else bar]
    ),
    "history.22": of_interval(
        0,
        lambda bar: (
            [bar, changed(bar, StartDateTime=bar.StartDateTime - 1)] if has_data(bar) else [bar]
        ),
    ),
    "history.23": misreads(Ask, has_interval(DAY), RecordInterval=60),
    "history.24": answers(Ask, as_if_empty, lambda one: one.StartDateTime > clock.seconds()),
    "history.25": answers(Ask, as_if_empty, is_unknown),
    "history.26": misreads(
        Ask, lambda one: one.UseZLibCompression, EndDateTime=lambda one: one.EndDateTime - 180
    ),
    "history.27": Fault(on_request=rejects_second_download),
    "history.28": sets(Logon, HistoricalPriceDataSupported=0) & drops(Header),
}


def names_account(request):
    return request.TradeAccount


def two_rows(row, **second):
    total = "TotalNumMessages" if isinstance(row, Order) else "TotalNumberMessages"
    first = changed(row, **{total: 2})
    return [first, changed(first, **{"MessageNumber": 2} | second)]


def listing(section, first, request, row, reject, filled):
    """`filled` has the fields that make a row more than an empty list."""
    flag = next(name for name in filled if name.startswith("No"))
    faults = [
        answers(request, lambda one: [m.UserMessage("Nothing to list")]).silent,
        replies(row, lambda one: [one, reject(one.RequestID, "Busy")]),
        replies(row, lambda one: two_rows(one, RequestID=0)).silent,
        replies(row, lambda one: two_rows(one, MessageNumber=3)),
    ]
    if row is not Fill:
        fills_named = answering(
            request, lambda one: [changed(one, TradeAccount="Sim1", **filled)], names_account
        )
        faults.append(sets(row, **{flag: 1}) & fills_named)
    return {f"{section}.{number}": fault for number, fault in enumerate(faults, first)}


def refusal(first, reason):
    def is_it(update):
        return update.OrderUpdateReason == reason and has_no_id(update)

    other_refusal = 10 if reason == 9 else 9
    faults = [
        sets(Order, is_it, OrderUpdateReason=other_refusal),
        sets(Order, is_it, ClientOrderID="", FreeFormText=lambda one: one.ClientOrderID),
        sets(Order, is_it, OrderStatus=8),
        sets(Order, is_it, InfoText=" "),
    ]
    return {f"orders.{number}": fault.silent for number, fault in enumerate(faults, first)}


HELD = {"NoPositions": 0, "Symbol": "ESZ4", "Quantity": 1}
WORKING = {"NoOrders": 0, "ServerOrderID": "1", "OrderStatus": 4}
FILLED = {
    "NoOrderFills": 0,
    "Symbol": "ESZ4",
    "BuySell": 1,
    "Quantity": 1,
    "DateTime": 1_700_000_000,
}
ACCOUNTS = {
    "accounts.1": answers(m.TradeAccountsRequest, lambda one: [m.UserMessage("Sim1")]).silent,
    "accounts.2": replies(m.TradeAccountResponse, lambda one: two_rows(one, RequestID=0)).silent,
    "accounts.3": sets(m.TradeAccountResponse, MessageNumber=0, TotalNumberMessages=0),
    **listing("accounts", 4, m.CurrentPositionsRequest, Position, m.CurrentPositionsReject, HELD),
    "accounts.9": sets(Position, Symbol="ESZ4", Quantity=1),
    "accounts.10": replies(Position, lambda one: two_rows(one, Unsolicited=1)),
    "accounts.11": sets(Logon, UsesMultiplePositionsPerSymbolAndTradeAccount=1)
    & replies(Position, lambda one: twice_held(changed(one, PositionIdentifier="1"))),
    **listing(
        *("accounts", 12, m.AccountBalanceRequest, Balance, m.AccountBalanceReject),
        {"NoAccountBalances": 0},
    ),
    "accounts.17": sets(Balance, TradeAccount="SIM1"),
    "accounts.18": sets(Balance, AccountCurrency=" "),
    "accounts.19": sets(Position, **HELD)
    & replies(Position, lambda one: two_rows(one, Exchange="CME")),
    "accounts.20": sets(Logon, TradingIsSupported=0)
    & sets(m.TradeAccountResponse, TradingIsDisabled=1),
    **listing("orders", 1, m.OpenOrdersRequest, Order, m.OpenOrdersReject, WORKING),
    "orders.6": sets(Order, **WORKING)
    & replies(Order, lambda one: two_rows(one, OrderUpdateReason=3)),
    "orders.7": sets(Order, ServerOrderID="1"),
    "orders.8": sets(Order, **WORKING) & replies(Order, lambda one: two_rows(one, OrderStatus=9)),
    **listing(
        "orders", 9, m.HistoricalOrderFillsRequest, Fill, m.HistoricalOrderFillsReject, FILLED
    ),
    "orders.13": replies(Fill, lambda one: two_rows(one, **FILLED)),
    "orders.14": sets(Fill, **FILLED | {"Quantity": UNSET_F64}),
    "orders.15": unpadded(Order, because(2), keeps_size=True).silent,
    "orders.16": sets(Order, because(2), ClientOrderID="", FreeFormText="dtc").silent,
    "orders.17": sets(Order, because(2), ServerOrderID=" ").silent,
    "orders.18": sets(Order, because(2), OrderStatus=3),
    "orders.19": sets(Order, because(2), Price1=lambda update: update.Price1 + 25),
    "orders.20": sets(Order, because(2), RequestID=STRAY_ID).silent,
    "orders.21": sets(Order, is_a_row, ServerOrderID="99", ClientOrderID="").silent,
    "orders.22": sets(Order, is_a_row, ClientOrderID=lambda row: row.ClientOrderID[:-1]).silent,
    "orders.23": sets(Order, because(7), OrderUpdateReason=3).silent,
    "orders.24": sets(Order, because(7), Price1=UNSET_F64).silent,
    "orders.25": sets(Order, because(7), ServerOrderID="99", PreviousServerOrderID="99").silent,
    "orders.26": sets(Order, because(6), OrderUpdateReason=7),
    "orders.27": sets(Order, because(6), OrderStatus=6).silent,
    "orders.28": sets(Order, because(6), ClientOrderID=lambda one: one.ClientOrderID.upper()),
    "orders.29": keeps_listing() & sets(Order, is_a_row, ClientOrderID=""),
    "orders.30": sets(
        Order, lambda one: because(9)(one) and one.ServerOrderID, OrderUpdateReason=6
    ),
    "orders.31": sets(Order, nth(1, because(9)), OrderStatus=9),
    **refusal(32, 9),
    **refusal(36, 10),
    **refusal(40, 8),
}
SUBTLE_FAULTS: dict[str, Fault] = SESSION | SYMBOLS | MARKET | HISTORY | ACCOUNTS
