"""A screen's top line: whether the data is fresh, whether dtc is halted, and whose money it is."""

from collections.abc import Sequence

from rich.text import Text

from dtccli.client.session.connection import Connection
from dtccli.config.settings import Settings
from dtccli.model.replay import is_demo, is_replay
from dtccli.store.halts import is_halted
from dtccli.ui import palette
from dtccli.ui.glyphs import glyphs
from dtccli.ui.grid import count_fitting, wrap
from dtccli.ui.text import printable

_RULE_WIDTH = 3
_HARMLESS = ("WAITING", "HELD", "ENDED")
"""Reasons for data not to be fresh that are no fault."""


class StatusLine:
    """Draws the top line, which leaves out whatever is as usual.

    `connection` brings the data. `order_settings` are those of the server that takes orders, which
    may be another.
    """

    def __init__(self, connection: Connection, order_settings: Settings) -> None:
        self._connection = connection
        self._order_settings = order_settings

    def trouble(self, condition: str) -> str:
        """Say why the data is not fresh, given a view's own reason. If it is, return nothing."""
        return condition if self._connection.is_up else "DISCONNECTED"

    def draw(self, condition: str, remarks: Sequence[str]) -> Text:
        return _joined(self._parts(condition, remarks))

    def draw_within(self, condition: str, remarks: Sequence[str], width: int) -> list[Text]:
        """Return the top line, and then further lines for the parts that it has no room for."""
        parts = self._parts(condition, remarks)
        count = count_fitting(parts, _RULE_WIDTH, width)
        if count == len(parts):
            return [_joined(parts)]
        return [_joined(parts[:count]), *wrap(_joined(parts[count:]), width)]

    def _parts(self, condition: str, remarks: Sequence[str]) -> list[Text]:
        parts = [_freshness(self.trouble(condition))]
        if is_halted(self._order_settings.server):
            parts.append(Text(" dtc HALTED ", palette.ALARM))
        parts += self._servers()
        for remark in remarks:
            parts.append(Text(remark, palette.WARNING if remark.isupper() else ""))
        if dropped := self._connection.dropped_by_server:
            parts.append(Text(f"server dropped {dropped:,}", palette.ERROR))
        return parts

    def _servers(self) -> list[Text]:
        orders = self._order_settings
        data_server = self._connection.settings.server
        if data_server == orders.server:
            return [_whose_money(orders)]
        # Made-up prices beside a real account must not read as a made-up account.
        data = Text(printable(f"data {data_server}"))
        if kind := _simulator_kind(data_server):
            data.append(f" ({kind} prices)", palette.WARNING)
        return [Text.assemble("orders ", _whose_money(orders)), data]


def _joined(parts: Sequence[Text]) -> Text:
    return Text.assemble((f" {glyphs().rule} ", palette.QUIET)).join(parts)


def _freshness(trouble: str) -> Text:
    if not trouble:
        return Text("data fresh", palette.GOOD)
    return Text(f" {trouble} ", palette.WARNING_BADGE if trouble in _HARMLESS else palette.ALARM)


def _whose_money(settings: Settings) -> Text:
    """Name a simulator as one. Of another server, dtc cannot tell which accounts are real."""
    kind = _simulator_kind(settings.server)
    if kind:
        place = "" if settings.demo else f" {settings.server}"
        return Text.assemble((f" {kind} money ", palette.WARNING_BADGE), printable(place))
    words = settings.server
    if settings.profile:
        words += f" ({settings.profile})"
    if settings.account:
        words += f" account {settings.account}"
    return Text(printable(words), palette.HEADING)


def _simulator_kind(server: str) -> str:
    if is_replay(server):
        return "REPLAY"
    return "DEMO" if is_demo(server) else ""
