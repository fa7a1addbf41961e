"""The four screens as pages, each of which holds its subscriptions while it is open."""

import textwrap
import time
from collections.abc import Sequence
from contextlib import ExitStack
from enum import Enum
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from rich.text import Text

from dtccli.client.market.watch import Watch
from dtccli.client.services import Services
from dtccli.errors import DtcError
from dtccli.model.market import Depth, Gap, Quote, Trade
from dtccli.model.times import Interval
from dtccli.model.tradingdays import TradingDays
from dtccli.ui import palette
from dtccli.ui.messages import notify
from dtccli.ui.screens.board import Board
from dtccli.ui.screens.screen import View
from dtccli.ui.screens.tape import Tape
from dtccli.ui.text import printable

if TYPE_CHECKING:
    from dtccli.ui.ladder.orders import Terms
    from dtccli.ui.ladder.view import Ladder
    from dtccli.ui.screens.livechart import LiveChart


class PageKind(Enum):
    """The screens, in the order in which Tab goes through them."""

    LADDER = "ladder"
    CHART = "chart"
    TAPE = "tape"
    BOARD = "board"


class PageOptions(NamedTuple):
    """How the screens open, as a command's flags or the user's keys have set it."""

    reconnect: bool = True
    counts_updates: bool = False
    """Whether --count is given. Only then do the board and the ladder queue their updates."""
    levels: int = 10
    interval: Interval = Interval(60)
    studies: frozenset[str] = frozenset()
    min_size: float = 0


class Page:
    """A view, and the work that keeps it up to date. Closing it ends its subscriptions."""

    def __init__(self, view: View) -> None:
        self.view = view

    @property
    def symbol(self) -> str:
        """The symbol that the other screens are to show next, if this page has a say in that."""
        return ""

    def poll(self, wait: float) -> list[object]:
        """Wait up to `wait` seconds for updates, and return those that --count counts."""
        time.sleep(wait)
        return []

    def updated_options(self, options: PageOptions) -> PageOptions:
        """Return the options with what the user has set here, for the next page of this kind."""
        return options

    def must_stay_open(self, symbol: str) -> bool:
        """Say whether it must stay open out of sight, while the screens show this symbol."""
        return False

    def alarms(self) -> list[str]:
        """Return what the user must be told even while this page is out of sight."""
        return []

    @property
    def is_in_doubt(self) -> bool:
        """Whether it has sent something whose outcome is not known."""
        return False

    def report_shortfall(self, seconds: float | None) -> None:
        """Say at the end what never came. Raise if nothing did in a --duration of `seconds`."""

    def close(self) -> None: ...


class Failure(View):
    """Stands in for a screen that the server cannot supply, so that the others can be reached."""

    fades_on_trouble = False

    def __init__(self, error: DtcError) -> None:
        self._error = error

    def condition(self) -> str:
        return "NO DATA"

    def draw(self, width: int, height: int) -> list[Text]:
        words = printable(" ".join(self._error.lines))
        return [Text(), *(Text(line, palette.ERROR) for line in textwrap.wrap(words, width))]


class _MarketPage(Page):
    """A page that only looks. It has no way to send an order."""

    def __init__(self, view: View, watch: Watch, cleanup: ExitStack) -> None:
        super().__init__(view)
        self._watch = watch
        self._cleanup = cleanup.pop_all()  # the page has opened, so `close` now does the cleanup

    @property
    def symbol(self) -> str:
        return self._watch.symbols[0] if self._watch.symbols else ""

    def poll(self, wait: float) -> list[object]:
        events = self._events(wait)
        self._report_gaps(events)
        return [event for event in events if not isinstance(event, Gap)]

    def _events(self, wait: float) -> Sequence[object]:
        return self._watch.poll(wait)

    def _report_gaps(self, events: Sequence[object]) -> None:
        gaps = [event for event in events if isinstance(event, Gap)]
        self.view.on_updates(gaps)
        for gap in gaps:
            notify(str(gap))

    def report_shortfall(self, seconds: float | None) -> None:
        if seconds is not None:
            self._watch.require_data(seconds)
        self._watch.report_missing()

    def close(self) -> None:
        with self._cleanup:
            self._report_gaps(self._watch.finish())


class BoardPage(_MarketPage):
    view: Board

    def __init__(
        self, services: Services, symbols: Sequence[str], options: PageOptions, cursor: str
    ) -> None:
        kinds = [Quote] if options.counts_updates else []
        watch = services.watch(symbols, kinds, reconnect=options.reconnect)
        with ExitStack() as cleanup:
            cleanup.enter_context(watch)
            super().__init__(Board(watch, cursor), watch, cleanup)

    @property
    def symbol(self) -> str:
        return self.view.symbol


class TapePage(_MarketPage):
    """The tape goes on counting out of sight, until the screens show another symbol."""

    def __init__(self, services: Services, symbols: Sequence[str], options: PageOptions) -> None:
        self._min_size = options.min_size
        watch = services.watch(symbols, [Trade], reconnect=options.reconnect)
        with ExitStack() as cleanup:
            cleanup.enter_context(watch)
            super().__init__(Tape(watch, options.min_size), watch, cleanup)

    def _events(self, wait: float) -> Sequence[object]:
        return [
            event
            for event in self._watch.poll(wait)
            if not isinstance(event, Trade) or (event.size or 0) >= self._min_size
        ]

    def must_stay_open(self, symbol: str) -> bool:
        return self._watch.symbols == [symbol]


class ChartPage(_MarketPage):
    """The chart keeps its bars while out of sight, until the screens show another symbol."""

    view: "LiveChart"

    def __init__(self, services: Services, symbol: str, options: PageOptions) -> None:
        from dtccli.client.market.bars import Candles
        from dtccli.client.streams import stored_bars
        from dtccli.ui.screens.livechart import LiveChart
        from dtccli.ui.screens.owntrading import OwnTrading

        days = TradingDays.of(services.settings.trading_session, services.settings.tz)
        watch = services.watch([symbol], [Trade], reconnect=options.reconnect)
        with ExitStack() as cleanup:
            cleanup.enter_context(watch)
            own = None
            if not watch.feed.is_relay and services.connection.logon.capabilities["trading"]:
                own = cleanup.enter_context(OwnTrading(services, symbol))
            self._candles = Candles(watch, options.interval, partial(stored_bars, services, symbol))
            view = LiveChart(watch, self._candles, own, days, options.studies)
            super().__init__(view, watch, cleanup)

    def _events(self, wait: float) -> Sequence[object]:
        return self._candles.poll(wait)

    def updated_options(self, options: PageOptions) -> PageOptions:
        return options._replace(interval=self._candles.timeline.interval, studies=self.view.studies)

    def must_stay_open(self, symbol: str) -> bool:
        return self.symbol == symbol


class DepthPage(_MarketPage):
    """The ladder that only shows. The watch is for what the command counts and reports."""

    def __init__(self, services: Services, symbol: str, options: PageOptions) -> None:
        from dtccli.ui.ladder.run import open_ladder

        kinds = [Depth] if options.counts_updates else []
        watch = services.watch([symbol], kinds, levels=options.levels, reconnect=options.reconnect)
        with ExitStack() as cleanup:
            cleanup.enter_context(watch)
            ladder = open_ladder(services, symbol, options.levels, reconnect=options.reconnect)
            super().__init__(cleanup.enter_context(ladder), watch, cleanup)


class TradingPage(Page):
    """The ladder that trades. It stays open while it has a position, an order or an alert."""

    view: "Ladder"

    def __init__(
        self, services: Services, symbol: str, options: PageOptions, terms: "Terms"
    ) -> None:
        from dtccli.ui.ladder.run import open_ladder

        self._symbol = symbol
        self._cleanup = ExitStack()
        ladder = open_ladder(services, symbol, options.levels, terms, reconnect=options.reconnect)
        super().__init__(self._cleanup.enter_context(ladder))

    def must_stay_open(self, symbol: str) -> bool:
        return symbol == self._symbol or self.view.has_stake

    def alarms(self) -> list[str]:
        return [alert.lines[0] for alert in self.view.alarms]

    @property
    def is_in_doubt(self) -> bool:
        return self.view.is_in_doubt

    def close(self) -> None:
        self._cleanup.close()
