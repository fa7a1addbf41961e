"""The trails that run behind the prompt."""

import threading
from typing import TYPE_CHECKING

from dtccli.errors import DtcError, InvalidInput
from dtccli.model.orders import Order
from dtccli.ui.messages import notify, report_error

if TYPE_CHECKING:
    from dtccli.client.trading.trail import Trail


class Trails:
    """Holds the running trails, at most one for a position, and announces the end of each."""

    def __init__(self) -> None:
        self._announcers: dict[Trail, threading.Thread] = {}

    @property
    def running(self) -> list["Trail"]:
        return [trail for trail, thread in list(self._announcers.items()) if thread.is_alive()]

    def start(self, trail: "Trail", duration: float | None) -> None:
        """Start a trail, in place of any that its position has."""
        for other in self.running:
            if (other.account, other.name) == (trail.account, trail.name):
                self._stop(other)
        trail.start(duration)
        thread = threading.Thread(target=_announce_end, args=[trail], name="dtc-trail", daemon=True)
        thread.start()
        self._announcers[trail] = thread

    def stop(self, symbol: str) -> None:
        """Stop the trails of a symbol, or with no symbol all of them."""
        chosen = [trail for trail in self.running if symbol in ("", trail.name.symbol)]
        if symbol and not chosen:
            raise InvalidInput(f"there is no trail of {symbol}. `trails` lists them.")
        for trail in chosen:
            self._stop(trail)

    def lines(self) -> list[str]:
        return [f"{trail}, stop at {trail.stop_prices}" for trail in self.running]

    def is_moving(self, order: Order) -> bool:
        """Tell whether this is a working stop of a trail, which announces its own moves."""
        stops = (stop for trail in self.running for stop in trail.stops)
        return order.is_working and any(stop.id == order.id for stop in stops)

    def _stop(self, trail: "Trail") -> None:
        trail.stop()
        self._announcers.pop(trail).join()


def _announce_end(trail: "Trail") -> None:
    try:
        notify(trail.wait())
    except DtcError as error:
        report_error(error)
