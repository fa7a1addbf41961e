"""Asking the server for accounts, orders, positions, fills and balances."""

import contextlib
import math
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import Any

from dtccli.client.connection import Connection
from dtccli.client.requests import listing
from dtccli.client.symbols import Symbols
from dtccli.client.trading.tracked import Tracked, real_id
from dtccli.client.trading.tracker import Tracker
from dtccli.client.wirevalues import decimal_or_none, is_set, name_of, recent_time
from dtccli.errors import DtcError, FileError, InvalidInput, NoAnswer
from dtccli.model.instrument import Instrument
from dtccli.model.orders import Account, Balance, Fill, Order, Position
from dtccli.model.times import parse_time, parse_zone
from dtccli.protocol import messages as m
from dtccli.protocol.enums import BuySell
from dtccli.protocol.fields import Message
from dtccli.store.journal import Journal

DEFAULT_FILL_DAYS = 7
_Key = tuple[str, str]


class Reports:
    """An account of "" stands for all of them."""

    def __init__(self, connection: Connection, symbols: Symbols) -> None:
        self.connection = connection
        self.symbols = symbols
        self.tracker = Tracker(connection)
        self.journal = Journal(connection.settings.server)
        self._undefined: dict[_Key, Instrument | None] = {}

    def accounts(self) -> list[Account]:
        reply = (m.TradeAccountResponse,)
        rows = self._list(m.TradeAccountsRequest(), reply, "the account list", without_id=reply)
        return [
            Account(row.TradeAccount, bool(row.TradingIsDisabled))
            for row in rows
            if row.TradeAccount
        ]

    def working(self, account: str) -> list[Tracked]:
        before = [order for order in self.tracker.working() if within(account, order.wire)]
        request = m.OpenOrdersRequest(TradeAccount=account)
        rows = self._list(request, (m.OrderUpdate, m.OpenOrdersReject), "the list of orders")
        listed = self.tracker.reconcile(before, [row for row in rows if not row.NoOrders])
        return [order for order in listed if not order.has_ended and within(account, order.wire)]

    def describe(self, orders: Sequence[Tracked]) -> list[Order]:
        instruments = self.instruments(order.wire for order in orders if not order.instrument)
        with self.tracker.changed:
            return [order.as_order(instruments.get(_key(order.wire))) for order in orders]

    def describe_anyhow(self, orders: Sequence[Tracked]) -> list[Order]:
        """For an outcome that must be told even if the link has gone. It may lack its prices."""
        try:
            return self.describe(orders)
        except DtcError:
            return [order.as_order(None) for order in orders]

    def note_in_journal(
        self, orders: Sequence[Order], *, ours: bool = False, replacing: str | None = None
    ) -> None:
        """What has happened stays true whether or not it can be written down."""
        try:
            self.journal.update(orders, ours=ours, replacing=replacing)
        except FileError as error:
            self.connection.notify(str(error))

    def note_all_in_journal(self) -> None:
        """Keep what this session heard of journalled orders. It asks the server nothing."""
        heard = (
            (order, order.instrument or self.symbols.known(order.wire.Symbol))
            for order in self.tracker.all()
        )
        with contextlib.suppress(FileError):
            self.journal.update([order.as_order(each) for order, each in heard if not each.is_stub])

    def positions(self, account: str) -> list[Position]:
        rows = self.position_rows(account)
        instruments = self.instruments(row for row in rows if row.Quantity)
        return [position_of(row, instruments.get(_key(row))) for row in rows]

    def position_rows(self, account: str) -> list[m.PositionUpdate]:
        request = m.CurrentPositionsRequest(TradeAccount=account)
        rows = self._list(
            request, (m.PositionUpdate, m.CurrentPositionsReject), "the list of positions"
        )
        return [row for row in rows if not row.NoPositions and within(account, row)]

    def balances(self, account: str) -> list[Balance]:
        request = m.AccountBalanceRequest(TradeAccount=account)
        rows = self._list(request, (m.AccountBalanceUpdate, m.AccountBalanceReject), "the balances")
        return [_balance(row) for row in rows if not row.NoAccountBalances and within(account, row)]

    def fills(
        self,
        account: str,
        days: int | None,
        since: str | date | None,
        tz: str | None,
        order_id: str | None,
    ) -> list[Fill]:
        if days is not None and (since is not None or not 0 < days < 100_000):
            raise InvalidInput("give either --since, or --days from 1 to 99999")
        start = None if since is None else parse_time(since, parse_zone(tz))
        ids = self._server_ids(order_id, account) if order_id else []
        accounts = [account] if account else [each.account for each in self.accounts()] or [""]
        rows = [row for each in accounts for row in self.fill_rows(each, days, start, ids)]
        instruments = self.instruments(rows)
        fills = [_fill(row, instruments.get(_key(row))) for row in rows]
        fills = [fill for fill in fills if not (start and fill.time and fill.time < start)]
        return sorted(fills, key=lambda fill: fill.time.timestamp() if fill.time else 0)

    def fill_rows(
        self, account: str, days: int | None, start: datetime | None, ids: Sequence[str]
    ) -> list[m.HistoricalOrderFillResponse]:
        # Sierra Chart needs an account and a period, whatever the spec says.
        if start:
            days = max(math.ceil((datetime.now(UTC) - start) / timedelta(days=1)), 0) + 1
        request = m.HistoricalOrderFillsRequest(
            ServerOrderID=ids[0] if len(ids) == 1 else "",
            NumberOfDays=days or DEFAULT_FILL_DAYS,
            TradeAccount=account,
            StartDateTime=max(int(start.timestamp()), 1) if start else 0,
        )
        replies = (m.HistoricalOrderFillResponse, m.HistoricalOrderFillsReject)
        rows = self._list(request, replies, "the list of fills")
        once = {
            (row.UniqueExecutionID or place, row.Symbol, row.BuySell, row.Price, row.Quantity): row
            for place, row in enumerate(rows)
            if not row.NoOrderFills and within(account, row)
        }
        if ids and (unattributed := sum(not real_id(row.ServerOrderID) for row in once.values())):
            self.connection.notify(f"{unattributed} fills have no order id and are left out")
        return [row for row in once.values() if not ids or row.ServerOrderID in ids]

    def _server_ids(self, order_id: str, account: str) -> list[str]:
        """Fills carry only the server's id, so a client order id has to be translated."""
        noted = self.journal.entries(account or None, order_id)
        ids = [entry.order.server_order_id for entry in noted if entry.order.server_order_id]
        if not ids and not order_id.isdigit():
            self.working(account)
        ids += [each for order in self.tracker.with_id(order_id) for each in order.server_ids]
        return list(dict.fromkeys(ids)) or [order_id]

    def instruments(self, rows: Iterable[Any]) -> dict[_Key, Instrument | None]:
        """The definitions that the rows' prices need. None means that their scale is unknown."""
        keys = [key for key in dict.fromkeys(map(_key, rows)) if key[0]]
        found = {
            key: self._undefined[key]
            for key in keys
            if key in self._undefined and self.symbols.known(key[0]).is_stub
        }
        for exchange in {key[1] for key in keys}:
            names = [key[0] for key in keys if key[1] == exchange and key not in found]
            for instrument in self.symbols.define_all(names, exchange):
                key = instrument.symbol, exchange
                found[key] = (
                    self._note_undefined(key, instrument) if instrument.is_stub else instrument
                )
        return found

    def instrument_of(self, row: Any) -> Instrument | None:
        return self.instruments([row]).get(_key(row))

    def _note_undefined(self, key: _Key, stub: Instrument) -> Instrument | None:
        # The answer that did not come may well have had a multiplier.
        silent = self.symbols.met_silence(stub.symbol)
        fate = "left out" if silent else "as sent, and may be unscaled"
        self.connection.notify(f"{self.symbols.no_definition(stub.symbol)} Its prices are {fate}.")
        self._undefined[key] = None if silent else stub
        return self._undefined[key]

    def _list(
        self, request: Message, replies: tuple[type[Message], ...], what: str, **how: Any
    ) -> list[Any]:
        try:
            return listing(self.connection, request, replies, what, **how)
        except NoAnswer as error:
            if self.connection.logon.capabilities["trading"]:
                raise
            raise NoAnswer(f"{error}. Its logon says that trading is switched off.") from None


def _key(row: Any) -> _Key:
    return row.Symbol, row.Exchange


def within(account: str, row: Any) -> bool:
    return not account or row.TradeAccount.casefold() in ("", account.casefold())


def position_of(row: m.PositionUpdate, instrument: Instrument | None) -> Position:
    priced = row.Quantity and is_set(row.AveragePrice)
    return Position(
        account=row.TradeAccount or None,
        symbol=row.Symbol,
        quantity=decimal_or_none(row.Quantity) or Decimal(0),
        average_price=instrument.average_from_wire(row.AveragePrice)
        if instrument and priced
        else None,
        open_pnl=decimal_or_none(row.OpenProfitLoss),
        position_id=row.PositionIdentifier or None,
        exchange=row.Exchange or None,
    )


def _fill(row: m.HistoricalOrderFillResponse, instrument: Instrument | None) -> Fill:
    return Fill(
        time=recent_time(row.DateTime),
        account=row.TradeAccount or None,
        symbol=row.Symbol,
        side=name_of(BuySell, row.BuySell),
        quantity=decimal_or_none(row.Quantity),
        price=instrument.from_wire(row.Price) if instrument and is_set(row.Price) else None,
        execution_id=row.UniqueExecutionID or None,
        server_order_id=real_id(row.ServerOrderID) or None,
    )


def _balance(row: m.AccountBalanceUpdate) -> Balance:
    amounts = (
        row.CashBalance,
        row.BalanceAvailableForNewPositions,
        row.SecuritiesValue,
        row.MarginRequirement,
        row.OpenPositionsProfitLoss,
        row.DailyProfitLoss,
    )
    return Balance(
        row.TradeAccount or None, row.AccountCurrency or None, *map(decimal_or_none, amounts)
    )
