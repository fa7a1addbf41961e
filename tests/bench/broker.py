"""A broker for the benchmarks. It fills every order at once, and answers as fast late as early."""

import bisect
import struct
import time

from dtccli.protocol import messages as m
from dtccli.protocol.codec import encode
from dtccli.protocol.enums import Encoding

PRICE = 590000
_NUMBERED = struct.Struct("<HHiii")  # a fill's size, type, request id, total and number
_ONLY_ONE = {"TotalNumberMessages": 1, "MessageNumber": 1, "TradeAccount": "A"}
_SUPPORTED = ("SecurityDefinitionsSupported", "TradingIsSupported", "MarketDepthIsSupported")


def binary(*messages):
    """Encode messages. Bytes are encoded already."""
    frames = (
        each if isinstance(each, bytes) else encode(each, Encoding.BINARY) for each in messages
    )
    return b"".join(frames)


class Broker:
    """It has one account and one symbol, and gives no daily profit, so dtc must use the fills."""

    def __init__(self):
        self.held = 0
        self.fills = []
        self._encoded_fills = []

    def answer(self, request):
        match request:
            case m.LogonRequest():
                return [m.LogonResponse(**dict.fromkeys(_SUPPORTED, 1))]
            case m.SecurityDefinitionForSymbolRequest():
                return [_definition(request.RequestID)]
            case m.MarketDataRequest(RequestAction=1 | 3):
                return [m.MarketDataSnapshot(request.SymbolID, BidPrice=PRICE, AskPrice=PRICE + 25)]
            case m.TradeAccountsRequest():
                return [m.TradeAccountResponse(RequestID=request.RequestID, **_ONLY_ONE)]
            case m.AccountBalanceRequest():
                return [m.AccountBalanceUpdate(request.RequestID, 1e6, 1e6, "USD", **_ONLY_ONE)]
            case m.OpenOrdersRequest():
                return [m.OrderUpdate(request.RequestID, 1, 1, NoOrders=1)]
            case m.CurrentPositionsRequest() if self.held:
                return [self._position(RequestID=request.RequestID)]
            case m.CurrentPositionsRequest():
                return [m.PositionUpdate(request.RequestID, NoPositions=1, **_ONLY_ONE)]
            case m.HistoricalOrderFillsRequest():
                return self._list_fills(request)
            case m.SubmitNewSingleOrder():
                change = request.Quantity if request.BuySell == 1 else -request.Quantity
                return self.fill(request.ClientOrderID, change, time.time())
            case m.SubmitFlattenPositionOrder() if self.held:
                return self.fill(request.ClientOrderID, -self.held, time.time())
        return []

    def fill(self, client_order_id, change, moment):
        """Fill an order that changes the position by so much, and return the messages about it."""
        number = f"s{len(self.fills)}"
        terms = {
            "Symbol": "ES",
            "TradeAccount": "A",
            "ServerOrderID": number,
            "BuySell": 1 if change > 0 else 2,
        }
        self.fills.append(
            m.HistoricalOrderFillResponse(
                Price=PRICE,
                DateTime=int(moment),
                Quantity=abs(change),
                UniqueExecutionID=number,
                OpenClose=2 if change * self.held < 0 else 1,
                **terms,
            )
        )
        self._encoded_fills.append(binary(self.fills[-1])[_NUMBERED.size :])
        self.held += change
        update = m.OrderUpdate(
            TotalNumMessages=1,
            MessageNumber=1,
            ClientOrderID=client_order_id,
            OrderStatus=7,
            OrderUpdateReason=4,
            OrderQuantity=abs(change),
            FilledQuantity=abs(change),
            RemainingQuantity=0,
            AverageFillPrice=PRICE,
            LastFillPrice=PRICE,
            LastFillQuantity=abs(change),
            LastFillDateTime=int(moment * 1000),
            LastFillExecutionID=number,
            **terms,
        )
        return [update, self._position(Unsolicited=1)]

    def _position(self, **fields):
        terms = {"Symbol": "ES", "Quantity": self.held, "AveragePrice": PRICE, "OpenProfitLoss": 0}
        return m.PositionUpdate(**terms, **_ONLY_ONE, **fields)

    def _list_fills(self, request):
        first = bisect.bisect_left(self.fills, request.StartDateTime, key=lambda f: f.DateTime)
        fills = self._encoded_fills[first:]
        if not fills:
            return [m.HistoricalOrderFillResponse(request.RequestID, NoOrderFills=1, **_ONLY_ONE)]
        # Encoding them anew each time would add the server's own time to dtc's.
        size = _NUMBERED.size + len(fills[0])
        return [
            _NUMBERED.pack(size, 304, request.RequestID, len(fills), number) + fill
            for number, fill in enumerate(fills, 1)
        ]


def _definition(request_id):
    return m.SecurityDefinitionResponse(
        request_id,
        "ES",
        MinPriceIncrement=0.25,
        DisplayPriceMultiplier=0.01,
        CurrencyValuePerIncrement=12.5,
        Currency="USD",
        IsFinalMessage=1,
    )
