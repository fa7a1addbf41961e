"""Round trips and the day's result, from the server's fills, positions and balances."""

import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

from msgspec.structs import replace

from dtccli.client.account.lag import lags
from dtccli.client.account.listings import Listings
from dtccli.client.account.wire import fill_of, name_in
from dtccli.client.session.wirevalues import decimal_or_none, recent_micros
from dtccli.client.symbols import Name, Symbols
from dtccli.config.zones import parse_zone
from dtccli.errors import NoAnswer, Rejected
from dtccli.model.orders import Fill
from dtccli.model.roundtrips import Key, RoundTrip, round_trips, signed
from dtccli.protocol import messages as m

_DAYS_FOR_ENTRIES = 7


class _Opening(NamedTuple):
    """What was held before the first fill."""

    quantity: Decimal
    is_inferred: bool
    """As the position now, less the fills since."""


def trips_of(
    listings: Listings,
    symbols: Symbols,
    account: str,
    days: int | None,
    start: datetime | None,
    notify: Callable[[str], None],
) -> list[RoundTrip]:
    fills, opening = _settled(listings, symbols, account, days, start)
    today = datetime.now(UTC).date()
    for key, held in opening.items():
        if held.is_inferred and held.quantity and (symbols.known(key[1]).expiry or today) < today:
            notify(
                f"{key[1]} is left out: it has expired, and its fills do not add up to flat. "
                "If it was held before the range, start earlier."
            )
            fills = [fill for fill in fills if (fill.account, fill.symbol) != key]
    return round_trips(fills, {key: each.quantity for key, each in opening.items()}, symbols.known)


def _settled(
    listings: Listings, symbols: Symbols, account: str, days: int | None, start: datetime | None
) -> tuple[list[Fill], dict[Key, _Opening]]:
    fills, opening = _read(listings, symbols, account, days, start)
    if not any(each.quantity for each in opening.values()):
        return fills, opening
    time.sleep(lags())  # or a position that trails its fill would pass for an old one
    return _read(listings, symbols, account, days, start)


def _read(
    listings: Listings, symbols: Symbols, account: str, days: int | None, start: datetime | None
) -> tuple[list[Fill], dict[Key, _Opening]]:
    state, rows = listings.state, listings.fills(account, days, start)
    rows.sort(key=lambda row: recent_micros(row.DateTime))
    symbols.define_for_prices(map(name_in, rows))
    names: dict[Key, Name] = {}
    fills, moved, stated = [], defaultdict[Key, Decimal](Decimal), dict[Key, Decimal | None]()
    for row in rows:
        fill = fill_of(row, symbols.scale_of(name_in(row)))
        if start and fill.time and fill.time < start:
            continue
        own = (
            key
            for key, name in names.items()
            if key[0] == fill.account and state.is_same(name, name_in(row))
        )
        key = next(own, (fill.account, fill.symbol))
        names.setdefault(key, name_in(row))
        fills.append(replace(fill, symbol=key[1]))
        moved[key] += signed(fill)
        # A server that does not keep this field may send 0 in it.
        after = decimal_or_none(row.PositionQuantity)
        stated.setdefault(key, after - signed(fill) if after else None)
    if None in stated.values():
        listings.positions(account)
    with state.changed:
        held = {key: state.position(key[0] or "", name).reported for key, name in names.items()}
    return fills, {
        key: _Opening(
            (decimal_or_none(held[key]) or 0) - moved[key] if known is None else known,
            known is None,
        )
        for key, known in stated.items()
    }


def day_result(listings: Listings, symbols: Symbols, account: str, zone: str) -> Decimal | str:
    """Closed and open together; or why that cannot be told."""
    try:
        balances = listings.balances(account)
    except (Rejected, NoAnswer):
        balances = []
    if len({each.currency for each in balances}) > 1:
        return "the account has balances in several currencies"
    day = _Day(listings, symbols, account, zone, {each.currency for each in balances})
    given = [each.daily_pnl for each in balances], [each.open_pnl for each in balances]
    closed, opened = (_sum(figures) if figures else None for figures in given)
    try:
        if not closed:
            closed = _or_worked_out(closed, day.closed)
        if not opened:
            opened = _or_worked_out(opened, day.opened)
    except (Rejected, NoAnswer) as error:
        return f"the server gives no daily figure, and {error}"
    if closed is None:
        return "the server gives no daily figure, and today's fills do not add up to one"
    if opened is None:
        return "the server gives no open profit"
    if len(day.currencies - {None}) > 1:
        return "the server gives no daily figure, and the results are in several currencies"
    return closed + opened


def _sum(figures: list[Decimal | None]) -> Decimal | None:
    return None if None in figures else sum(filter(None, figures), Decimal(0))


def _or_worked_out(given: Decimal | None, work_out: Callable[[], Decimal | None]) -> Decimal | None:
    """A server may send 0 in a field that it does not keep, so a loss that shows elsewhere wins."""
    if given is None:
        return work_out()
    with suppress(Rejected, NoAnswer):
        return min(work_out() or given, given)
    return given


@dataclass
class _Day:
    """Today's figures, worked out from the fills and the positions."""

    listings: Listings
    symbols: Symbols
    account: str
    zone: str
    currencies: set[str | None]

    def _is_today(self, moment: datetime | None) -> bool:
        zone = parse_zone(self.zone)
        return not moment or moment.astimezone(zone).date() == datetime.now(zone).date()

    @cached_property
    def _week(self) -> tuple[list[Fill], dict[Key, _Opening]]:
        return _settled(self.listings, self.symbols, self.account, _DAYS_FOR_ENTRIES, None)

    def closed(self) -> Decimal | None:
        fills, opening = self._week
        held = {key: each.quantity for key, each in opening.items()}
        trips = round_trips(fills, held, self.symbols.known)
        trips = [trip for trip in trips if self._is_today(trip.exit_time)]
        self.currencies |= {trip.currency for trip in trips}
        return _sum([trip.pnl for trip in trips])

    def opened(self) -> Decimal | None:
        """The gain of a position from an earlier day may not be today's, so it does not count."""
        rows = [row for row in self.listings.positions(self.account) if row.Quantity]
        self.symbols.define_for_prices(map(name_in, rows))
        self.currencies |= {self.symbols.known(*name_in(row)).currency for row in rows}
        profits = [(decimal_or_none(row.OpenProfitLoss), row) for row in rows]
        return _sum(
            [Decimal(0) if (p or 0) > 0 and not self._is_new(row) else p for p, row in profits]
        )

    def _is_new(self, row: m.PositionUpdate) -> bool:
        with suppress(Rejected, NoAnswer):
            added = sum(
                float(signed(fill))
                for fill in self._week[0]
                if self._is_today(fill.time)
                if self.listings.state.is_same(Name(fill.symbol), name_in(row))
            )
            return added / row.Quantity >= 1
        return False
