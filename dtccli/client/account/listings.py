"""Asking the server about the account, and keeping the state fed with what it says."""

import math
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from functools import partial
from typing import TypeVar

from dtccli import clock
from dtccli.client.account.journaling import Journaling
from dtccli.client.account.lag import lags
from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.state import AccountState
from dtccli.client.account.wire import FillRow, balance_of, cash_change_of, within
from dtccli.client.session.connection import Connection, Listener
from dtccli.client.session.requests import listing
from dtccli.client.session.waiting import Background, now
from dtccli.client.session.wirevalues import recent_micros, recent_time
from dtccli.client.symbols import Symbols
from dtccli.errors import DtcError, InvalidInput, LinkError, NoAnswer, Rejected
from dtccli.model.orders import Account, Balance, CashChange
from dtccli.model.times import DAY
from dtccli.protocol import messages as m
from dtccli.protocol.fields import Message

DEFAULT_FILL_DAYS = 7
DAYS_FOR_OLD_ENTRIES = 366
_ACCOUNT_CHECK_WAIT = 2.0
_POSITION_TRIES = 3
_FILLS_WAIT = 0.25
_FILL_TIME_STEP = 1.0  # servers cut fill times to the second
_MOST_OLD_FILLS = 200
Row = TypeVar("Row", bound=Message)
AccountRow = TypeVar("AccountRow", m.OrderUpdate, m.PositionUpdate, FillRow, m.AccountBalanceUpdate)
Item = TypeVar("Item")


class Survey:
    """Lists an account's orders and positions together, in the background.

    With `fills_since`, it lists the fills from that time on too.
    """

    def __init__(
        self,
        listings: "Listings",
        account: str,
        *,
        with_orders: bool,
        fills_since: datetime | None,
    ) -> None:
        self.asked_at = now()
        self.orders = Background(lambda: listings.orders(account) if with_orders else [])
        self.positions = Background(partial(listings.positions, account))
        self._listings = listings
        self._account = account
        self._fills_since = fills_since
        self._fills = None
        if fills_since:
            self._fills = Background(partial(listings.recent_fills, account, fills_since))
        self._has_waited_for_fills = False

    def fills_that_cover(self, account: str, start: datetime) -> Background[list[FillRow]] | None:
        """Return the listing of fills, if it has all of this account's from `start` on."""
        if self._fills_since and self._fills_since <= start and within(self._account, account):
            return self._fills
        return None

    def wait_for_fills(self) -> None:
        """Wait for the latest fills, or else until the positions have had time to show them."""
        self.positions.wait()
        if self._fills and not self._has_waited_for_fills and not self._fills.wait(lags()):
            self._listings.gives_recent_fills = False
        self._has_waited_for_fills = True

    def wait(self, seconds: float | None = None) -> bool:
        """Wait for both, until `seconds` after they were asked for. Tell if both have ended."""
        return self.wait_for(self.positions, seconds) and self.wait_for(self.orders, seconds)

    def wait_for(self, job: Background[Item], seconds: float | None) -> bool:
        return job.wait(None if seconds is None else max(self.asked_at + seconds - now(), 0))

    @property
    def failures(self) -> dict[str, DtcError]:
        """Why `positions` or `orders` could not be listed, as far as that is known by now."""
        errors = {"positions": self.positions.error, "orders": self.orders.error}
        return {kind: error for kind, error in errors.items() if error}


class Listings(Listener):
    """Asks for listings, and feeds `state` with them and with what the server pushes.

    An account of "" stands for all of them.
    """

    def __init__(self, connection: Connection, symbols: Symbols) -> None:
        self.state = AccountState(lambda: connection.delimiter)
        self.state.linked_at = connection.linked_at
        self.journal = Journaling(connection.settings, self.state, symbols)
        self.is_closed = False
        self.gives_recent_fills = True
        """False once the server has been slow to list the latest fills, or has sent old ones."""
        self._connection = connection
        self._names: list[str] | None = None
        self._checked: set[str] = {""}
        self._needs_account_names = False
        """Whether the server has rejected a request for all accounts, and answered for each."""
        self._positions_came_at: dict[int, float] = {}
        """When each listing began to come, by request id. That tells its place among the pushes."""
        connection.listen(self)

    def close(self) -> None:
        self.is_closed = True
        self.journal.close()

    def on_messages(self, messages: list[Message]) -> None:
        if {m.OrderUpdate, m.PositionUpdate}.isdisjoint(map(type, messages)):
            return
        with self.state.changed:
            for message in messages:
                if type(message) is m.OrderUpdate and not message.NoOrders:
                    self.state.take_update(message)
                elif type(message) is m.PositionUpdate and message.RequestID:
                    self._positions_came_at.setdefault(message.RequestID, now())
                elif type(message) is m.PositionUpdate and not message.NoPositions:
                    self.state.take_position(message)

    def on_link_up(self) -> None:
        self._names = None
        self.gives_recent_fills = True  # their list may only have been lost with the old link
        with self.state.changed:
            self._positions_came_at.clear()
            self.state.on_new_link()

    def survey(
        self,
        account: str,
        *,
        with_orders: bool = True,
        with_fills: bool = False,
        fills_since: datetime | None = None,
    ) -> Survey:
        """Start the listings.

        `with_fills` also looks for fills that were never pushed. `fills_since` makes that listing
        reach further back, for a caller that would otherwise need a second one.
        """
        start = None
        if with_fills and self.gives_recent_fills:
            start = _start_of_recent_fills()
            start = min(start, fills_since or start)
        return Survey(self, account, with_orders=with_orders, fills_since=start)

    def accounts(self, at_most: float | None = None) -> list[Account]:
        kind = m.TradeAccountResponse
        rows = self._list(m.TradeAccountsRequest(), kind, kind, "the account list", at_most)
        found = [
            Account(row.TradeAccount, bool(row.TradingIsDisabled))
            for row in rows
            if row.TradeAccount
        ]
        self._names = [each.account for each in found]
        return found

    def account_names(self, at_most: float | None = None) -> list[str]:
        """Return the accounts' names, asking the server only once for each link."""
        names = self._names
        return [each.account for each in self.accounts(at_most)] if names is None else names

    def check_account(self, account: str, refusal: DtcError | None = None) -> None:
        """Raise if the account does not exist, which an empty or refused listing may hide."""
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
        """List the working orders."""
        asked_at = now()
        rows = self._ask_all_or_each(account, self._order_rows)
        self.journal.look_up(rows)
        with self.state.changed:
            self.state.take_orders(account, rows, asked_at)
            return self.state.working(account)

    def _order_rows(self, account: str) -> list[m.OrderUpdate]:
        request = m.OpenOrdersRequest(TradeAccount=account)
        rows = self._list(request, m.OrderUpdate, m.OpenOrdersReject, "the list of orders")
        return self._own(account, (row for row in rows if not row.NoOrders))

    def positions(self, account: str) -> list[m.PositionUpdate]:
        """List the positions, and ask again if a push that came meanwhile disagrees."""
        for tries_left in reversed(range(_POSITION_TRIES)):
            asked_at = now()
            answer_times: list[float] = []
            rows = self._ask_all_or_each(account, partial(self._position_rows, answer_times))
            answered_at = min(answer_times)
            with self.state.changed:
                if tries_left and self.state.contradicts_positions(
                    account, rows, asked_at, answered_at
                ):
                    continue
                self.state.take_positions(account, rows, asked_at, answered_at)
                break
        with self.state.changed:
            return [row for position in self.state.positions(account) for row in position.rows]

    def _position_rows(self, answer_times: list[float], account: str) -> list[m.PositionUpdate]:
        request = m.CurrentPositionsRequest(TradeAccount=account)
        what = "the list of positions"
        rows = self._list(request, m.PositionUpdate, m.CurrentPositionsReject, what)
        with self.state.changed:
            answer_times.append(self._positions_came_at.pop(request.RequestID, now()))
        return self._own(account, (row for row in rows if not row.NoPositions))

    def balances(self, account: str) -> list[Balance]:
        def ask(account: str) -> list[m.AccountBalanceUpdate]:
            request = m.AccountBalanceRequest(TradeAccount=account)
            what = "the balances"
            rows = self._list(request, m.AccountBalanceUpdate, m.AccountBalanceReject, what)
            return self._own(account, (row for row in rows if not row.NoAccountBalances))

        return [balance_of(row) for row in self._ask_all_or_each(account, ask)]

    def cash_changes(self, account: str, start: datetime) -> list[CashChange]:
        def ask(account: str) -> list[CashChange]:
            rows = self._list(
                m.HistoricalAccountBalancesRequest(0, account, _wire_start(start)),
                m.HistoricalAccountBalanceResponse,
                m.HistoricalAccountBalancesReject,
                "the history of balances",
            )
            return [
                cash_change_of(row, account)
                for row in rows
                if _has_balance(row) and within(account, row.TradeAccount)
            ]

        return _of_each(self._names_for(account), ask)

    def fills(self, account: str, days: int | None, start: datetime | None) -> list[FillRow]:
        """List the fills since `start`, or else those of the last `days`."""
        # Sierra Chart needs an account and a period, whatever the spec says.
        if start:
            days = max(math.ceil((clock.now() - start) / timedelta(days=1)), 0) + 1

        def ask(account: str) -> list[FillRow]:
            request = m.HistoricalOrderFillsRequest(
                NumberOfDays=days or DEFAULT_FILL_DAYS,
                TradeAccount=account,
                StartDateTime=_wire_start(start) if start else 0,
            )
            rows = self._list(request, FillRow, m.HistoricalOrderFillsReject, "the list of fills")
            distinct = {_identity(row, place): row for place, row in enumerate(rows)}
            return self._own(account, (row for row in distinct.values() if not row.NoOrderFills))

        return _of_each(self._names_for(account), ask)

    def _names_for(self, account: str) -> list[str]:
        """Return the accounts to ask about one by one, for a request that must name one."""
        if account:
            return [account]
        return self.account_names() or [""]

    def look_for_recent_fills(self, account: str) -> None:
        """Call `recent_fills` if the server lists them, and wait only a moment for that."""
        if self.gives_recent_fills:
            Background(partial(self.recent_fills, account, _start_of_recent_fills())).wait(
                _FILLS_WAIT
            )

    def recent_fills(self, account: str, start: datetime) -> list[FillRow]:
        """List the fills since `start`, and give the state those that a position may not show."""
        recent_start = max(start, _start_of_recent_fills())
        rows = self.fills(account, None, start)
        moment = clock.now()
        aged_rows = []
        unwanted = 0
        for row in rows:
            filled_at = recent_time(row.DateTime)
            if not filled_at or filled_at < start:
                unwanted += 1
            elif filled_at >= recent_start:
                age = (moment - filled_at).total_seconds() - _FILL_TIME_STEP
                aged_rows.append((row, max(age, 0)))
        with self.state.changed:
            self.state.take_recent_fills(account, aged_rows)
        # A server that ignores the start sends the whole day's, which is too slow for every order.
        self.gives_recent_fills = unwanted < _MOST_OLD_FILLS
        return rows

    def account_for(self, orders: Iterable[OrderState]) -> None:
        """Ask for the fills of those orders whose end this client has not seen for itself."""
        by_account: dict[str, list[OrderState]] = {}
        with self.state.changed:
            for order in filter(self.state.needs_fills, orders):
                by_account.setdefault(order.account, []).append(order)
        for account, unseen in by_account.items():
            sent = [order.journal_row.sent for order in unseen if order.journal_row]
            rows = self.fills(account, None, min(sent) - timedelta(days=1) if sent else None)
            with self.state.changed:
                self.state.take_fills(rows, unseen)

    def _ask_all_or_each(self, account: str, ask: Callable[[str], list[Item]]) -> list[Item]:
        """Ask for a listing. Some servers reject one that names no account: then ask for each."""
        if account:
            return ask(account)
        if not (self._needs_account_names and self.account_names()):
            try:
                return ask("")
            except Rejected:
                if not self._has_names():
                    raise
        rows = _of_each(self.account_names(), ask)
        self._needs_account_names = True
        return rows

    def _has_names(self) -> bool:
        try:
            return bool(self.account_names(_ACCOUNT_CHECK_WAIT))
        except LinkError:
            return False

    def _own(self, account: str, rows: Iterable[AccountRow]) -> list[AccountRow]:
        """Keep the account's rows, and name it in those that do not. Any row proves it exists."""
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
        """Send a request and return its rows. `what` names the listing in errors."""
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


def _start_of_recent_fills() -> datetime:
    """Return the time of the oldest fill that a position may not show yet."""
    return clock.now() - timedelta(seconds=lags() + _FILL_TIME_STEP)


def _wire_start(start: datetime) -> int:
    return max(int(start.timestamp()), 1)  # 0 would mean no start


def _has_balance(row: m.HistoricalAccountBalanceResponse) -> bool:
    """Tell a real row from one that is only there to end the listing."""
    return not row.NoAccountBalances and bool(row.DateTime or row.CashBalance)


def _identity(row: FillRow, place: int) -> tuple[object, ...]:
    """Return what two copies of one fill share. A fill with no execution id has no copies."""
    day = recent_micros(row.DateTime) // DAY  # execution ids can start again each day
    return row.UniqueExecutionID or place, day, row.Symbol, row.BuySell, row.Price, row.Quantity


def _of_each(accounts: list[str], ask: Callable[[str], list[Item]]) -> list[Item]:
    """Ask about all the accounts at once, and join the answers."""
    if len(accounts) == 1:
        return ask(accounts[0])
    jobs = [Background(partial(ask, account)) for account in accounts]
    for job in jobs:
        job.wait()
    return [row for job in jobs for row in job.result()]
