"""Sending a request once, and finding out what came of it."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from dtccli.client.link import Link
from dtccli.client.trading.identity import agrees
from dtccli.client.trading.reports import Reports
from dtccli.client.trading.tracked import Tracked
from dtccli.client.waiting import Deadline
from dtccli.client.wirevalues import recent_micros
from dtccli.config.settings import Settings, flag_of
from dtccli.errors import DtcError, LinkError, NoAnswer, OutcomeUnknown, may_reconnect
from dtccli.model.times import DAY
from dtccli.protocol import messages as m
from dtccli.protocol.enums import OrderUpdateReason
from dtccli.protocol.fields import Message

LOOKUP_PAUSES = (0.0, 0.3, 1.0)
_ADDRESS_FLAGS = (
    "host",
    "port",
    "tls",
    "websocket",
    "encoding",
    "no_negotiate",
    "user",
    "ca_file",
    "insecure",
)


class Interrupted(OutcomeUnknown):
    """Ctrl-C came while the outcome was open. Nothing more may be sent."""


class Exchange:
    """One request about some orders. Making it proves that the request can be sent."""

    def __init__(self, reports: Reports, messages: Sequence[Message]) -> None:
        self.cause = "no answer came"
        """Why the outcome is in doubt."""
        self._reports = reports
        self._connection = reports.connection
        self._messages = messages
        try:
            self._link: Link = self._connection.link
        except LinkError as error:
            raise LinkError(f"not sent: {error}") from None
        self._link.encode(*messages)

    def send_and_wait(self, done: Callable[[], bool]) -> bool:
        """Whether the answer came, in time and on the same link."""
        try:
            self._link.send(*self._messages)
        except LinkError as error:
            self.cause = str(error)
            return False
        return self.wait(done, self._connection.settings.timeout)

    def wait(self, done: Callable[[], bool], seconds: float | None) -> bool:
        try:
            if self._reports.tracker.wait(done, Deadline(seconds), self._link):
                return True
            self.cause = f"no answer came within {seconds:g} s"
        except DtcError as error:
            self.cause = str(error)
        return False

    @property
    def link_is_up(self) -> bool:
        return self._connection.is_current(self._link)

    def look_up(self, orders: Sequence[Tracked]) -> bool:
        """Refresh the orders over a new connection. False if the server could not be asked."""
        for pause in LOOKUP_PAUSES:
            time.sleep(pause)
            try:
                self._connection.restart()
                self._link = self._connection.link
                refresh(self._reports, orders)
            except DtcError as error:
                if isinstance(error, NoAnswer) or not may_reconnect(error):
                    break
            else:
                return True
        return False


def refresh(reports: Reports, orders: Sequence[Tracked]) -> None:
    """Working orders are listed. For one that has left the list, only its fills can tell."""
    for account in dict.fromkeys(order.wire.TradeAccount for order in orders):
        reports.working(account)
    settle_from_fills(reports, orders)


def settle_from_fills(reports: Reports, orders: Sequence[Tracked]) -> None:
    for order in orders:
        if order.server_ids and order.status in ("ended", "unknown"):
            rows = reports.fill_rows(order.wire.TradeAccount, None, None, order.server_ids)
            # The id may have been used before. A day allows for the server's clock.
            too_old = range(1, order.sent - DAY)
            rows = [
                row
                for row in rows
                if agrees(order.wire, row) and recent_micros(row.DateTime) not in too_old
            ]
            total = sum(row.Quantity for row in rows)
            if 0 < total <= order.wire.OrderQuantity * (1 + 1e-9):
                whole = total >= order.wire.OrderQuantity * (1 - 1e-9)
                reason = OrderUpdateReason.ORDER_FILLED if whole else OrderUpdateReason.UNSET
                average = sum(row.Price * row.Quantity for row in rows) / total
                found = m.OrderUpdate(
                    OrderUpdateReason=reason, FilledQuantity=total, AverageFillPrice=average
                )
                with reports.tracker.changed:
                    order.merge(found)


def unknown(what: str, cause: str, settings: Settings, *commands: str) -> OutcomeUnknown:
    return OutcomeUnknown(
        f"outcome unknown: {what} was sent and may have taken effect, but {cause}. "
        f"Before you repeat it, check with {checks(settings, *commands)}."
    )


@contextmanager
def interruption_is_unknown(what: str, settings: Settings, *commands: str) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        raise Interrupted(*unknown(what, "dtc was interrupted", settings, *commands).args) from None


def checks(settings: Settings, *commands: str) -> str:
    """Commands that reach the same server as this one did."""
    words = (
        ["--demo"] if settings.demo else ["--profile", settings.profile] * bool(settings.profile)
    )
    for name in _ADDRESS_FLAGS:
        if settings.sources.get(name) == flag_of(name):
            value = getattr(settings, name)
            words += [flag_of(name)] if value is True else [flag_of(name), str(value)]
    return " and ".join(
        f"`{' '.join(['dtc', *words, each])}`" for each in commands or ("orders", "fills")
    )
