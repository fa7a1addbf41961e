"""Round trips and the day's result, from the server's fills, positions and balances."""

import time
from collections import defaultdict
from datetime import UTC, datetime
from decimal import Decimal

from msgspec.structs import replace

from dtccli.client.session.wirevalues import decimal_or_none, is_set, recent_micros
from dtccli.client.symbols import Name, Symbols
from dtccli.client.trading.listings import Listings
from dtccli.client.trading.state import lag_after
from dtccli.client.trading.wire import fill_of, name_in
from dtccli.config.zones import parse_zone
from dtccli.errors import NoAnswer, Rejected
from dtccli.model.orders import Fill
from dtccli.model.roundtrips import Key, RoundTrip, round_trips, signed

_DAYS_FOR_ENTRIES = 7


def trips_of(
    listings: Listings, symbols: Symbols, account: str, days: int | None, start: datetime | None
) -> list[RoundTrip]:
    """What was held before the first fill is the position now, less the fills since."""
    for is_last_try in (False, True):
        fills, opening = _read(listings, symbols, account, days, start)
        if is_last_try or not any(opening.values()):
            break
        time.sleep(lag_after(0))  # or a position that trails its fill would pass for an old one
    return round_trips(fills, opening, symbols.known)


def _read(
    listings: Listings, symbols: Symbols, account: str, days: int | None, start: datetime | None
) -> tuple[list[Fill], dict[Key, Decimal]]:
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
        key: (decimal_or_none(held[key]) or 0) - moved[key] if known is None else known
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
    try:
        closed = [each.daily_pnl for each in balances] or [None]
        opened = [each.open_pnl for each in balances] or [None]
        if None in opened:
            rows = [row for row in listings.positions(account) if row.Quantity]
            if not all(is_set(row.OpenProfitLoss) for row in rows):
                return "the server gives no open profit"
            opened = [decimal_or_none(row.OpenProfitLoss) for row in rows]
        if None in closed:
            today = datetime.now(UTC).astimezone(parse_zone(zone)).date()
            trips = [
                trip
                for trip in trips_of(listings, symbols, account, _DAYS_FOR_ENTRIES, None)
                if not trip.exit_time or trip.exit_time.astimezone(parse_zone(zone)).date() == today
            ]
            closed = [trip.pnl for trip in trips]
            if None in closed or len({trip.currency for trip in trips}) > 1:
                return "the server gives no daily figure, and today's fills do not add up to one"
    except (Rejected, NoAnswer) as error:
        return f"the server gives no daily figure, and {error}"
    return sum(filter(None, (*closed, *opened)), Decimal(0))
