"""Turning the account's listings into the records that users see, in displayed prices."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from dtccli import clock
from dtccli.client.account.fees import no_fee_warning
from dtccli.client.account.lag import lags
from dtccli.client.account.listings import DEFAULT_FILL_DAYS, Listings
from dtccli.client.account.orderstate import OrderState
from dtccli.client.account.positionstate import PositionState
from dtccli.client.account.results import holdings_of
from dtccli.client.account.wire import FillRow, fill_of, name_in, position_of, real_id
from dtccli.client.session.connection import Connection
from dtccli.client.session.waiting import now, sleep
from dtccli.client.session.wirevalues import recent_time
from dtccli.client.symbols import Name, Symbols
from dtccli.config.commandline import shell_word
from dtccli.config.zones import Zone, parse_zone
from dtccli.errors import InvalidInput, NoAnswer, Rejected
from dtccli.model.orders import FINAL, Balance, CashChange, Fill, Order, Position, as_listed
from dtccli.model.replay import is_replay
from dtccli.model.review import Period, Review
from dtccli.model.roundtrips import Holding
from dtccli.model.timerange import TimeRange
from dtccli.model.times import EPOCH, Moment
from dtccli.model.tradingdays import TradingDays
from dtccli.protocol.messages import PositionUpdate
from dtccli.store import journal

Item = TypeVar("Item")
_CASH_DAYS = 30
_LAGS_BETWEEN_LISTINGS = 0.125


def _trails_a_fill(position: PositionState) -> bool:
    """Tell whether the server's figure may lack a fill that was pushed a moment ago."""
    if now() >= position.filled_at + lags():
        return False
    # A first listing cannot show whether it counts the fill, so only a flat one is doubted.
    is_doubtfully_flat = not (position.is_open or position.shows_its_fills)
    return position.is_catching_up or is_doubtfully_flat


class Reports:
    """Lists orders, positions, fills and balances, of the chosen account or else of all."""

    def __init__(self, connection: Connection, symbols: Symbols, listings: Listings) -> None:
        self._connection = connection
        self._symbols = symbols
        self._listings = listings
        self._state = listings.state
        self._journal = listings.journal

    def orders(self, symbol: str | None = None) -> list[Order]:
        self._journal.recall()
        orders = self._list(self._listings.orders)
        return self._describe(self._only(symbol, orders, lambda order: order.name, "working order"))

    def order(self, order_id: str) -> Order:
        return self._describe([self.find(order_id)])[0]

    def find(self, order_id: str) -> OrderState:
        """Return one order, by any id that it has had, as the server has it now."""
        self._journal.recall(order_id)
        found = self._listed_as(order_id)
        if not found:
            # `recall` passes over a busy journal, which is no proof that the order is not in it.
            rows = journal.read_named(self._journal.server, [order_id], journal.LOCK_WAIT)
            if self._journal.recall_rows(rows):
                found = self._listed_as(order_id)
        if len(found) > 1:
            names = ", ".join(f"{order.id} in {order.wire.TradeAccount}" for order in found)
            raise InvalidInput(f"{order_id} could mean several orders: {names}")
        if not found:
            raise Rejected(
                f"order {order_id} is not working, and is not in the journal. "
                f"If another program placed it, see `dtc fills --order {shell_word(order_id)}`."
            )
        try:
            self._listings.account_for(found)
        except (Rejected, NoAnswer) as error:
            if found[0].status not in FINAL:
                self._connection.notify(f"warning: what has filled of it is not known: {error}")
        return found[0]

    def _listed_as(self, order_id: str) -> list[OrderState]:
        self._list(self._listings.orders)
        with self._state.changed:
            return self._state.named(order_id, self._connection.settings.account)

    def _describe(self, orders: list[OrderState]) -> list[Order]:
        self._symbols.define_for_prices(order.name for order in orders)
        self.define(order.name for order in orders if not order.scale(None))
        with self._state.changed:
            records = [order.as_order(self._symbols.scale_of(order.name)) for order in orders]
        return [as_listed(record) for record in records]

    def positions(self, symbol: str | None = None) -> list[Position]:
        rows = self._only(symbol, self._positions_with_their_fills(symbol), name_in, "position")
        self.define(name_in(row) for row in rows if row.Quantity)
        return [position_of(row, self._symbols.scale_of(name_in(row))) for row in rows]

    def _positions_with_their_fills(self, symbol: str | None) -> list[PositionUpdate]:
        """List the positions, and list them again for a moment while one trails its fill.

        A bot that has just heard of a fill would otherwise be told that it is flat, and buy again.
        """
        account = self._connection.settings.account
        gives_up_at = now() + lags()
        while True:
            self._list(self._listings.positions)
            name = None if symbol is None else Name(self._symbols.contract(symbol))
            with self._state.changed:  # so that no push comes between the rows and the verdict
                rows = [row for each in self._state.positions(account) for row in each.rows]
                is_trailing = any(map(_trails_a_fill, self._state.positions(account, name)))
            if not is_trailing or now() >= gives_up_at:
                return rows
            sleep(lags(_LAGS_BETWEEN_LISTINGS))

    def _only(
        self,
        symbol: str | None,
        items: list[Item],
        name_of: Callable[[Item], Name],
        what: str,
        warn: Callable[[str], None] | None = None,
    ) -> list[Item]:
        """Keep the items of one symbol. Raise if a slip in it would pass for an empty listing.

        Under a name such as ES.front, warn of the other months that this leaves out.
        """
        if symbol is None:
            return items
        symbol = self._symbols.contract(symbol)
        typed = Name(symbol)
        names = list(dict.fromkeys(map(name_of, items)))
        own = [item for item in items if self._state.is_same(typed, name_of(item))]
        if names and not own and (any(map(typed.resembles, names)) or self._is_undefined(symbol)):
            raise InvalidInput(
                f"there is no {what} in {symbol}, but there is in {', '.join(map(str, names))}"
            )
        warn = warn or self._connection.notify
        names = [name_of(item) for item in items if not _is_closed_position(item)]
        others = ", ".join(self._symbols.other_months(symbol, names))
        if others and own:
            warn(f"warning: this is only for {symbol}, and leaves out each {what} in {others}")
        elif others:
            warn(f"warning: there is no {what} in {self._symbols.in_other_months(symbol, names)}")
        return own

    def _is_undefined(self, symbol: str) -> bool:
        can_tell = self._connection.logon.capabilities["security_definitions"]
        return can_tell and self._symbols.define(symbol).is_stub

    def balances(self) -> list[Balance]:
        return self._list(self._listings.balances)

    def cash_changes(
        self, days: int | None, since: "Moment | None", tz: Zone, until: "Moment | None" = None
    ) -> list[CashChange]:
        asked = TimeRange.read(since, until, days, parse_zone(tz), default_days=_CASH_DAYS)
        asked = asked.on_our_clock()
        start = asked.start or EPOCH
        rows = self._list(lambda account: self._listings.cash_changes(account, start))
        rows = [row for row in rows if asked.holds(row.time)]
        return sorted(rows, key=lambda row: row.time or start)

    def fills(
        self,
        symbol: str | None,
        days: int | None,
        since: "Moment | None",
        tz: Zone,
        order_id: str | None,
        until: "Moment | None" = None,
    ) -> list[Fill]:
        asked = TimeRange.read(since, until, days, parse_zone(tz), default_days=DEFAULT_FILL_DAYS)
        rows = self._list(lambda account: self._listings.fills(account, asked.days, asked.start))
        if order_id is not None:
            rows = self._of_order(order_id, rows)
        rows = [row for row in rows if asked.holds(recent_time(row.DateTime))]
        rows = self._only(symbol, rows, name_in, "fill")
        self.define(map(name_in, rows))
        fills = [fill_of(row, self._symbols.scale_of(name_in(row))) for row in rows]
        return sorted(fills, key=lambda fill: fill.time.timestamp() if fill.time else 0)

    def review(
        self,
        symbol: str | None,
        days: int | None,
        since: "Moment | None",
        tz: Zone,
        session: str | None,
        until: "Moment | None" = None,
    ) -> Review:
        """Match the fills of a period. A `session` of None stands for the setting."""
        settings = self._connection.settings
        zone = parse_zone(tz)
        trading_days = TradingDays.of(
            settings.trading_session if session is None else session, zone
        )
        asked = TimeRange.read(
            since, until, days, zone, default_days=DEFAULT_FILL_DAYS, parse=trading_days.parse_start
        )
        warnings: list[str] = []

        def warn(warning: str) -> None:
            warnings.append(warning)
            self._connection.notify(warning)

        def ask(account: str) -> list[Holding]:
            return holdings_of(self._listings, self._symbols, account, asked, settings.fees, warn)

        holdings = self._list(ask)
        self.define((Name(each.symbol) for each in holdings), warn)
        holdings = self._only(symbol, holdings, lambda each: Name(each.symbol), "round trip", warn)
        without_fees = {each.symbol for each in holdings if each.trips[0].fees is None}
        if settings.fees and without_fees:
            warn(no_fee_warning(without_fees))
        now = clock.now()
        end = min(max(asked.end or now, EPOCH), now)
        start = asked.on_our_clock().start or EPOCH
        start = min(max(start, EPOCH), end)  # no fill lies outside these
        period = Period(start, end, zone, trading_days)
        return Review(
            holdings,
            period,
            warnings,
            only_symbol=symbol,
            is_demo=settings.demo,
            is_replay=is_replay(settings.server),
        )

    def _of_order(self, order_id: str, rows: Sequence[FillRow]) -> list[FillRow]:
        """Keep the fills of one order, under any id that it has had."""
        account = self._connection.settings.account
        self._journal.recall(order_id)
        by_id = [
            row for row in rows if order_id in (real_id(row.ServerOrderID), row.ExchangeOrderID)
        ]
        if not (by_id or self._state.named(order_id, account)):
            self._listings.orders(account)
        with self._state.changed:
            named = self._state.named(order_id, account)
            owned = [(row, self._state.order_of(row)) for row in rows]
        if not (by_id or named):
            raise Rejected(f"there is no order {order_id}, working or with a fill in that period")
        strays = [row for row, owner in owned if not (owner or real_id(row.ServerOrderID))]
        if strays:
            self._connection.notify(f"{len(strays)} fills have no order id and are left out")
        ids = {order_id}
        for order in named:
            ids.update(order.server_ids)
        return [
            row
            for row, owner in owned
            if owner in named or row in by_id or row.ServerOrderID in ids
        ]

    def define(self, names: Iterable[Name], warn: Callable[[str], None] | None = None) -> None:
        """Fetch the definitions that scale these symbols' prices, and warn of any doubt."""
        names = list(names)
        self._symbols.define_for_prices(names)
        warn = warn or self._connection.notify
        for warning in self._symbols.price_warnings(names):
            warn(warning)

    def _list(self, ask: Callable[[str], list[Item]]) -> list[Item]:
        """Ask for a listing of the chosen account, and raise if there is no such account."""
        account = self._connection.settings.account
        self._connection.ensure()
        try:
            found = ask(account)
        except Rejected as refusal:
            self._listings.check_account(account, refusal)
            raise
        self._listings.check_account(account)
        return found


def _is_closed_position(item: object) -> bool:
    return isinstance(item, PositionUpdate) and not item.Quantity
