"""Asking the server about the account, and keeping the state fed with what it says."""

import math
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import TypeVar

from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.state import AccountState
from dtccli.client.account.wire import FillRow, balance_of, cash_change_of, within
from dtccli.client.session.connection import Connection, Listener
from dtccli.client.session.requests import listing
from dtccli.client.session.waiting import Background, now
from dtccli.client.session.wirevalues import recent_micros
from dtccli.errors import DtcError, InvalidInput, LinkError, NoAnswer, Rejected
from dtccli.model.orders import Account, Balance, CashChange
from dtccli.protocol import messages as m
from dtccli.protocol.fields import Message

DEFAULT_FILL_DAYS = 7
_ACCOUNT_CHECK_WAIT = 2.0
_DAY = 86_400_000_000
Row = TypeVar("Row", bound=Message)
AccountRow = TypeVar("AccountRow", m.OrderUpdate, m.PositionUpdate, FillRow, m.AccountBalanceUpdate)
Item = TypeVar("Item")


class Listings(Listener):
    """An account of "" stands for all of them."""

    def __init__(self, connection: Connection) -> None:
        self.state = AccountState(lambda: connection.delimiter)
        self.state.linked_at = connection.linked_at
        self._connection = connection
        self._names: list[str] | None = None
        self._checked: set[str] = {""}
        self._wants_names = False
        connection.listen(self)

    def on_messages(self, messages: list[Message]) -> None:
        if {m.OrderUpdate, m.PositionUpdate}.isdisjoint(map(type, messages)):
            return
        with self.state.changed:
            for each in messages:
                if type(each) is m.OrderUpdate and not each.NoOrders:
                    self.state.take_update(each)
                elif type(each) is m.PositionUpdate and not (each.NoPositions or each.RequestID):
                    self.state.take_position(each)

    def on_link_up(self) -> None:
        self._names = None
        with self.state.changed:
            self.state.on_new_link()

    def accounts(self, at_most: float | None = None) -> list[Account]:
        kind = m.TradeAccountResponse
        rows = self._list(m.TradeAccountsRequest(), kind, kind, "the account list", at_most)
        found = [Account(r.TradeAccount, bool(r.TradingIsDisabled)) for r in rows if r.TradeAccount]
        self._names = [each.account for each in found]
        return found

    def account_names(self, at_most: float | None = None) -> list[str]:
        names = self._names
        return [each.account for each in self.accounts(at_most)] if names is None else names

    def check_account(self, account: str, refusal: DtcError | None = None) -> None:
        """For a listing that was empty or refused, which may only mean that the name is wrong."""
        if account in self._checked:
            return
        try:
            names = self.account_names(_ACCOUNT_CHECK_WAIT)
        except NoAnswer:
            names = []
        if names and account not in names:
            words = f"there is no account {account}; the server has {', '.join(names)}"
            raise Rejected(f"{refusal} So {words}") if refusal else InvalidInput(words)
        if not (names or refusal):
            self._connection.notify(f"the server lists no accounts, so {account} may be misspelt")
        self._checked.add(account)

    def orders(self, account: str) -> list[OrderState]:
        def ask(account: str) -> list[m.OrderUpdate]:
            request, what = m.OpenOrdersRequest(TradeAccount=account), "the list of orders"
            rows = self._list(request, m.OrderUpdate, m.OpenOrdersReject, what)
            return self._own(account, (row for row in rows if not row.NoOrders))

        self._load(account, ask, self.state.take_orders)
        with self.state.changed:
            return self.state.working(account)

    def positions(self, account: str) -> list[m.PositionUpdate]:
        def ask(account: str) -> list[m.PositionUpdate]:
            request, what = m.CurrentPositionsRequest(TradeAccount=account), "the list of positions"
            rows = self._list(request, m.PositionUpdate, m.CurrentPositionsReject, what)
            return self._own(account, (row for row in rows if not row.NoPositions))

        self._load(account, ask, self.state.take_positions)
        with self.state.changed:
            return [row for each in self.state.positions(account) for row in each.rows]

    def balances(self, account: str) -> list[Balance]:
        def ask(account: str) -> list[m.AccountBalanceUpdate]:
            request, what = m.AccountBalanceRequest(TradeAccount=account), "the balances"
            rows = self._list(request, m.AccountBalanceUpdate, m.AccountBalanceReject, what)
            return self._own(account, (row for row in rows if not row.NoAccountBalances))

        return [balance_of(row) for row in self._load(account, ask, lambda *_: None)]

    def cash_changes(self, account: str, start: datetime) -> list[CashChange]:
        def ask(account: str) -> list[CashChange]:
            request = m.HistoricalAccountBalancesRequest(0, account, max(int(start.timestamp()), 1))
            kinds = m.HistoricalAccountBalanceResponse, m.HistoricalAccountBalancesReject
            return [
                cash_change_of(row, account)
                for row in self._list(request, *kinds, "the history of balances")
                # The last message may only be there to say so.
                if not row.NoAccountBalances and (row.DateTime or row.CashBalance)
                if within(account, row.TradeAccount)
            ]

        return _of_each([account] if account else self.account_names() or [""], ask)

    def fills(self, account: str, days: int | None, start: datetime | None) -> list[FillRow]:
        # Sierra Chart needs an account and a period, whatever the spec says.
        if start:
            days = max(math.ceil((datetime.now(UTC) - start) / timedelta(days=1)), 0) + 1

        def ask(account: str) -> list[FillRow]:
            request = m.HistoricalOrderFillsRequest(
                NumberOfDays=days or DEFAULT_FILL_DAYS,
                TradeAccount=account,
                StartDateTime=max(int(start.timestamp()), 1) if start else 0,
            )
            rows = self._list(request, FillRow, m.HistoricalOrderFillsReject, "the list of fills")
            once = {_identity(row, at): row for at, row in enumerate(rows)}
            return self._own(account, (row for row in once.values() if not row.NoOrderFills))

        return _of_each([account] if account else self.account_names() or [""], ask)

    def account_for(self, orders: Iterable[OrderState]) -> None:
        """Ask for the fills of those among them that have left the list unseen."""
        with self.state.changed:
            gone = set(orders).intersection(self.state.unaccounted())
        for account in {order.wire.TradeAccount for order in gone}:
            sent = [order.journal_row.sent for order in gone if order.journal_row]
            rows = self.fills(account, None, min(sent) - timedelta(days=1) if sent else None)
            with self.state.changed:
                self.state.take_fills(rows, [o for o in gone if o.wire.TradeAccount == account])

    def _load(
        self,
        account: str,
        ask: Callable[[str], list[Item]],
        take: Callable[[str, list[Item], float], None],
    ) -> list[Item]:
        """Some servers reject a listing that names no account. Each is then asked for."""
        asked_at, rows = now(), None
        if account or not (self._wants_names and self.account_names()):
            try:
                rows = ask(account)
            except Rejected:
                if account or not self._has_names():
                    raise
        if rows is None:
            rows = _of_each(self.account_names(), lambda name: self._load(name, ask, take))
            self._wants_names = True
        with self.state.changed:
            take(account, rows, asked_at)
        return rows

    def _has_names(self) -> bool:
        try:
            return bool(self.account_names(_ACCOUNT_CHECK_WAIT))
        except LinkError:
            return False

    def _own(self, account: str, rows: Iterable[AccountRow]) -> list[AccountRow]:
        own = [row for row in rows if within(account, row.TradeAccount)]
        for row in own:
            row.TradeAccount = row.TradeAccount or account
            self._checked.add(account)
        return own

    def _list(
        self,
        request: Message,
        row: type[Row],
        reject: type[Message],
        what: str,
        at_most: float | None = None,
    ) -> list[Row]:
        unnumbered = (row,) if row is m.TradeAccountResponse else ()
        try:
            return listing(
                self._connection,
                request,
                (row, reject),
                what,
                without_id=unnumbered,
                at_most=at_most,
            )
        except NoAnswer as error:
            if self._connection.logon.capabilities["trading"]:
                raise
            raise NoAnswer(f"{error}. Its logon says that trading is switched off.") from None


def _identity(row: FillRow, place: int) -> tuple[object, ...]:
    day = recent_micros(row.DateTime) // _DAY  # execution ids can start again each day
    return row.UniqueExecutionID or place, day, row.Symbol, row.BuySell, row.Price, row.Quantity


def _of_each(accounts: list[str], ask: Callable[[str], list[Item]]) -> list[Item]:
    jobs = [Background(partial(ask, account)) for account in accounts]
    for job in jobs:
        job.wait()
    return [row for job in jobs for row in job.result()]
