"""These quirks ignore requests, which then get no answer and have no effect."""

from typing import ClassVar

from dtccli.protocol import messages as m
from dtccli.protocol.fields import Message
from dtccli.sim import definitions
from dtccli.sim.quirks.quirk import Onward, Quirk
from dtccli.sim.session import SimSession
from dtccli.sim.trading.entry import Amendment


class _Ignoring(Quirk):
    ignored: ClassVar[tuple[type[Message], ...]]

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        if not isinstance(request, self.ignored):
            onward(request)


class FlattenIgnored(_Ignoring):
    name = "flatten-ignored"
    ignored = (m.SubmitFlattenPositionOrder,)


class CancelIgnored(_Ignoring):
    name = "cancel-ignored"
    ignored = (m.CancelOrder,)


class FillsIgnored(_Ignoring):
    name = "fills-ignored"
    ignored = (m.HistoricalOrderFillsRequest,)


class DefinitionsIgnored(_Ignoring):
    name = "definitions-ignored"
    ignored = definitions.REQUESTS


class QuotesIgnored(_Ignoring):
    name = "quotes-ignored"
    ignored = (m.MarketDataRequest, m.MarketDepthRequest)


class CancelNeedsAllIds(Quirk):
    name = "cancel-needs-all-ids"

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        if isinstance(request, Amendment):
            ids = (request.ServerOrderID, request.ClientOrderID, request.TradeAccount)
            if not all(ids):
                return
        onward(request)
