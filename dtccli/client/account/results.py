"""The round trips of a period, from the server's fills and positions."""

from collections.abc import Callable, Mapping
from datetime import datetime
from decimal import Decimal
from functools import partial

from msgspec.structs import replace

from dtccli import clock
from dtccli.client.account.fees import fee_of
from dtccli.client.account.fillhistory import FillHistory, InstrumentFills
from dtccli.client.account.listings import Listings
from dtccli.client.account.wire import name_in
from dtccli.client.session.waiting import Background, now
from dtccli.client.session.wirevalues import decimal_or_none, recent_time
from dtccli.client.symbols import Symbols
from dtccli.model.executions import Execution, has_change_without_fill, positions_before
from dtccli.model.instrument import Instrument
from dtccli.model.roundtrips import Holding, match_fills
from dtccli.model.timerange import TimeRange


def holdings_of(
    listings: Listings,
    symbols: Symbols,
    account: str,
    asked: TimeRange,
    fees: Mapping[str, Decimal],
    notify: Callable[[str], None],
) -> list[Holding]:
    """Return the round trips, position by position. An account of "" stands for all."""
    history = FillHistory(listings.state, symbols)
    read = partial(_read, history, listings, symbols, account, asked.days, asked.start)
    has_positions = read()
    if has_positions and history.wait_if_in_doubt(history.instruments):
        has_positions = read()
    holdings = []
    for fills in history.instruments:
        instrument = replace(symbols.known(*fills.name), symbol=fills.name.symbol)
        executions = history.executions_of(fills)
        held_now = history.held_now(fills) if has_positions else None
        fee = fee_of(fees, fills.name)
        holdings += _holdings_in(instrument, fills.account, executions, held_now, fee, notify)
    if asked.end is None:
        return holdings
    # The later fills were needed too, since the positions are worked out backwards from now.
    return list(filter(None, (holding.before(asked.end) for holding in holdings)))


def _read(
    history: FillHistory,
    listings: Listings,
    symbols: Symbols,
    account: str,
    days: int | None,
    start: datetime | None,
) -> bool:
    """List the fills and the positions. Return False if it had to do without the positions."""
    asked_at = now()
    positions = Background(partial(listings.positions, account))
    rows = listings.fills(account, days, start)
    if start:
        rows = [row for row in rows if (recent_time(row.DateTime) or start) >= start]
    symbols.define_for_prices(map(name_in, rows))
    history.take(rows, asked_at)
    if not rows:
        return False
    positions.wait()
    if positions.error and not all(map(_states_position, history.instruments)):
        raise positions.error
    return not positions.error


def _states_position(fills: InstrumentFills) -> bool:
    return any(decimal_or_none(row.PositionQuantity) for row in fills.rows)


def _holdings_in(
    instrument: Instrument,
    account: str,
    executions: list[Execution],
    held_now: Decimal | None,
    fee: Decimal | None,
    notify: Callable[[str], None],
) -> list[Holding]:
    positions = positions_before(executions, held_now)
    has_expired = instrument.expiry and instrument.expiry < clock.now().date()
    has_evidence = any(each.effect or each.position_after for each in executions)
    if has_expired and positions[0] and not has_evidence:
        notify(
            f"{instrument.symbol} is left out: it has expired, and its fills do not add up to "
            "flat. If it was held before the range, start earlier."
        )
        return []
    if has_change_without_fill(executions, positions):
        notify(
            f"the position of {account or 'the account'} in {instrument.symbol} changed with no "
            "fill, as after a reset. What was held then has no result."
        )
    return match_fills(executions, held_now, instrument, fee)
