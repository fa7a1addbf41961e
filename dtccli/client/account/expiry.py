"""Warns a backtest of a stop that expires, since no one is there to see it go."""

from dtccli.client.account.state import AccountState, News, OrderNews
from dtccli.client.session.link import Notify
from dtccli.model.replay import EXPIRED


class ExpiryWarning:
    """Observes an account's state. It warns once of each symbol, as a run may span years."""

    def __init__(self, state: AccountState, notify: Notify) -> None:
        self._state = state
        self._notify = notify
        self._warned: set[str] = set()

    def __call__(self, news: News) -> None:
        if not (isinstance(news, OrderNews) and news.update and news.update.InfoText == EXPIRED):
            return
        order = news.order
        symbol = order.name.symbol
        held = self._state.position(order.account, order.name).expected
        if order.is_stop and held * order.direction < 0 and symbol not in self._warned:
            self._warned.add(symbol)
            self._notify(
                f"warning: stop {order.id} has expired, and the position in {symbol} is still "
                'open. To keep exits overnight, give tif="gtc".'
            )
