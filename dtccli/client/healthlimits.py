"""The thresholds of `check --trading`: position, daily loss, and a position with no stop."""

from dtccli.client.services import Services
from dtccli.client.trading.exposure import total
from dtccli.model.health import Health, Levels, Measure, Status, Thresholds
from dtccli.model.prices import format_number


def check_accounts(
    services: Services, accounts: list[str], limits: Thresholds, health: Health
) -> None:
    if limits.position or limits.require_stop:
        _check_positions(services, limits, health)
    if limits.daily_loss:
        _check_losses(services, accounts, limits.daily_loss, health)


def _check_positions(services: Services, limits: Thresholds, health: Health) -> None:
    listings, state, account = (
        services.listings,
        services.desk.state,
        services.settings.account,
    )
    if limits.require_stop:
        listings.orders(account)
    listings.positions(account)
    largest, bare = dict[str, float](), 0
    with state.changed:
        for each in (position for position in state.positions(account) if position.reported):
            held, symbol = each.reported, each.name.symbol
            size = f"{'long' if held > 0 else 'short'} {format_number(abs(held))}"
            words = f"{each.account or 'the account'} is {size} {symbol}"
            largest[symbol] = max(largest.get(symbol, 0), abs(held))
            if limits.position:
                health.note(words, _status(abs(held), limits.position))
            covered = float(total(services.desk.exposure(each.account, each.name).stops))
            if limits.require_stop and covered > abs(held):
                health.note(f"{words} with stops for {format_number(covered)}", Status.WARNING)
            if limits.require_stop and covered < abs(held):
                bare += 1
                lack = f"a stop for only {format_number(covered)}" if covered else "no stop"
                health.note(f"{words} with {lack}", Status.CRITICAL)
    health.measures += [Measure("position_size", size, symbol) for symbol, size in largest.items()]
    health.measures += [Measure("positions_without_stop", bare)] * limits.require_stop


def _check_losses(services: Services, accounts: list[str], levels: Levels, health: Health) -> None:
    losses = []
    for account in accounts:
        result = services.desk.results.today(account)
        name = account or "the account"
        if result.unknown:
            reasons = "; ".join(result.unknown)
            health.note(f"the daily loss of {name} cannot be checked: {reasons}", Status.CRITICAL)
        if result.amount or not result.unknown:
            loss = max(-float(result.amount), 0)
            losses.append(loss)
            words = f"{name} is at {result.amount:+,.2f} today"
            if result.unknown:
                words += ", as far as is known"
            elif result.unpriced:
                words += f", with no current price for {', '.join(result.unpriced)}"
            health.note(words, _status(loss, levels))
    if losses:
        health.measures.append(Measure("daily_loss", max(losses)))


def _status(value: float, levels: Levels) -> Status:
    warning, critical = levels
    if value > critical:
        return Status.CRITICAL
    return Status.WARNING if warning is not None and value > warning else Status.OK
