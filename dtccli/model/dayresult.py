"""An account's result for today, and whether it passes `max_daily_loss`.

There are two readings of a day: dtc's own, from fills and prices, and the server's figures. Either
can miss a loss, so the lower one counts. docs/risk.md gives the rule.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

from dtccli.config.settings import Settings
from dtccli.model.daybook import ZERO, Valuation
from dtccli.model.orders import Balance
from dtccli.model.prices import plain

_HALF_A_CENT = Decimal("0.005")


@dataclass(frozen=True)
class DayResult:
    amount: Decimal = ZERO
    """The closed and open profit that is known, after fees. A loss is negative."""
    currency: str | None = None
    unknown: tuple[str, ...] = ()
    """Why the true result may be worse. Each of these stops new risk."""
    unpriced: tuple[str, ...] = ()
    """The positions that have no current price, and count as at their latest fill today."""


def loss_limit_objection(result: DayResult, settings: Settings) -> str:
    """Return why `max_daily_loss` refuses new risk, or "" if it does not."""
    if settings.max_daily_loss is None:
        return ""
    source = settings.sources.get("max_daily_loss", "settings")
    limit = f"max_daily_loss {settings.max_daily_loss} ({source})"
    if result.amount <= -settings.max_daily_loss:
        return f"today's loss of {-result.amount:,.2f} has reached {limit}"
    if result.unknown:
        reasons = "; ".join(reason.rstrip(".") for reason in result.unknown)
        return f"{limit} cannot be checked: {reasons}"
    return ""


def day_result(
    valuations: Sequence[Valuation],
    balances: Sequence[Balance],
    fills_error: str = "",
    positions_error: str = "",
    unlisted: Sequence[str] = (),
) -> DayResult:
    """Add up one account's day.

    The errors say why a listing could not be read. `unlisted` names the symbols with a fill that
    the list of fills lacks.
    """
    amounts = _amounts_by_currency(valuations, balances)
    currency = _main_currency(amounts, balances)
    unknown = _gaps(valuations, balances, fills_error, positions_error)
    if not any(balance.daily_pnl for balance in balances):
        unknown += [f"the server does not list the latest fill in {each} yet" for each in unlisted]
    # With one balance, the server's figures take in the trades in other currencies.
    is_converted = len(balances) == 1 and bool(balances[0].daily_pnl or balances[0].open_pnl)
    for other, amount in amounts.items():
        if other != currency and amount < 0 and not is_converted:
            unknown.append(
                f"the results are in several currencies, with a loss of {-amount:,.2f} {other}"
            )
    unpriced = [each.instrument.symbol for each in valuations if not each.is_priced]
    if any(balance.open_pnl for balance in balances):
        unpriced = []  # the server's open profit covers every position
    # A price that was worked out by division is inexact.
    amount = plain(round(amounts.get(currency, ZERO), 8))
    return DayResult(amount, currency, tuple(unknown), tuple(unpriced))


def _amounts_by_currency(
    valuations: Sequence[Valuation], balances: Sequence[Balance]
) -> dict[str | None, Decimal]:
    """Return the day's result in each currency.

    A balance or an instrument with no currency is taken to be in the first that is named.
    """
    named = [each.currency for each in balances] + [each.instrument.currency for each in valuations]
    default = next(filter(None, named), None)
    own_valuations = defaultdict(list)
    own_balances = defaultdict(list)
    for valuation in valuations:
        own_valuations[valuation.instrument.currency or default].append(valuation)
    for balance in balances:
        own_balances[balance.currency or default].append(balance)
    return {
        currency: _lower_reading(own_valuations[currency], own_balances[currency])
        for currency in [*own_balances, *own_valuations]
    }


def _lower_reading(valuations: Sequence[Valuation], balances: Sequence[Balance]) -> Decimal:
    """Return the lower of dtc's result and the server's, each as closed plus open profit."""
    closed = sum((each.closed for each in valuations), ZERO)
    own_open = sum((each.open for each in valuations), ZERO)
    fees = sum((each.fees for each in valuations), ZERO)
    # Some servers send 0 for a figure that they do not keep.
    server_closed = sum((each.daily_pnl or ZERO for each in balances), ZERO) or closed
    if abs(server_closed - closed) < _HALF_A_CENT:
        # This figure is before fees. Any other may hold the server's own, and is left as it is.
        server_closed -= fees
    server_open = sum((each.open_pnl or ZERO for each in balances), ZERO)
    if not server_open:
        server_open = sum((each.open_by_server for each in valuations), ZERO)
    if any(each.is_carried for each in valuations):
        # The server counts from the entry, so its figure holds the results of earlier days too.
        # Take out their loss, which is negative, and allow no more gain than dtc sees for today.
        server_open -= sum(each.earlier_loss for each in valuations)
        server_open = min(server_open, max(own_open, ZERO))
    return min(closed + own_open - fees, server_closed + server_open)


def _main_currency(amounts: dict[str | None, Decimal], balances: Sequence[Balance]) -> str | None:
    """Return the limit's currency: the account's, or else the one with the largest loss."""
    if len(balances) == 1 and balances[0].currency:
        return balances[0].currency
    return min(amounts, key=amounts.__getitem__, default=None)


def _gaps(
    valuations: Sequence[Valuation],
    balances: Sequence[Balance],
    fills_error: str,
    positions_error: str,
) -> list[str]:
    """List what neither dtc nor the server can value.

    A server's figure of 0 makes up for a listing that failed, and for an open profit that dtc
    cannot work out. Only a figure other than 0 makes up for a gap in dtc's closed profit.
    """
    closed_gaps = []
    if fills_error and all(each.daily_pnl is None for each in balances):
        closed_gaps.append(fills_error)
    if not any(each.daily_pnl for each in balances):
        closed_gaps += [each.closed_gap for each in valuations if each.closed_gap]
    open_gaps = []
    if all(each.open_pnl is None for each in balances):
        open_gaps = [positions_error, *(each.open_gap for each in valuations)]
    gaps = [f"the server gives no daily figure, and {gap}" for gap in closed_gaps]
    return gaps + [f"the server gives no open profit, and {gap}" for gap in open_gaps if gap]
