"""These quirks make news come late."""

from functools import partial

from dtccli.model.prices import decimal_of
from dtccli.protocol import messages as m
from dtccli.protocol.fields import Message
from dtccli.sim.quirks.quirk import Onward, Quirk
from dtccli.sim.session import SimServices, SimSession
from dtccli.sim.trading import statements
from dtccli.sim.trading.broker import numbered
from dtccli.sim.trading.ledger import SimPosition

# What follows these depends on them: a new encoding, a closed socket, a clock check.
_PROMPT = (m.EncodingResponse, m.LogonResponse, m.Logoff, m.Heartbeat)


class SlowAnswers(Quirk):
    name = "slow-answers"

    def on_send(self, client: SimSession, message: Message, onward: Onward) -> None:
        if isinstance(message, _PROMPT):
            onward(message)
        else:
            self.later(partial(onward, message))


class LatePositions(Quirk):
    """Positions are pushed late, and a listing shows what was last pushed.

    Flatten (209) still closes the true position.
    """

    name = "late-positions"

    def __init__(self, services: SimServices) -> None:
        super().__init__(services)
        with self.ledger() as ledger:
            self._shown = {
                (account, symbol): SimPosition(position.quantity, position.average)
                for account, held in ledger.positions.items()
                for symbol, position in held.items()
            }

    def on_push(self, update: Message, onward: Onward) -> None:
        if isinstance(update, m.PositionUpdate):
            self.later(partial(self._show, update, onward))
        else:
            onward(update)

    def _show(self, update: m.PositionUpdate, onward: Onward) -> None:
        contract = self.services.market_of(update.Symbol).contract
        self._shown[update.TradeAccount, update.Symbol] = SimPosition(
            decimal_of(update.Quantity), decimal_of(contract.ticks(update.AveragePrice))
        )
        onward(update)

    def on_request(self, client: SimSession, request: Message, onward: Onward) -> None:
        if isinstance(request, m.CurrentPositionsRequest) and self.is_for_known_account(request):
            self._list_shown(client, request)
        else:
            onward(request)

    def _list_shown(self, client: SimSession, request: m.CurrentPositionsRequest) -> None:
        source = self.services.source
        rows = [
            statements.position_update(account, position, source.market(symbol), source.now())
            for (account, symbol), position in self._shown.items()
            if request.TradeAccount in ("", account)
        ]
        client.send(*numbered(rows or [m.PositionUpdate(NoPositions=1)], request.RequestID))
