"""Live data as iterators. Each gives up its subscriptions when it ends, is closed or is dropped."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeVar

from dtccli.client.services import Services
from dtccli.client.session.lockstep import lockstep_in_force
from dtccli.client.session.waiting import Deadline, scheduler
from dtccli.client.symbols import Name
from dtccli.errors import DtcError, InvalidInput
from dtccli.files import user_path
from dtccli.model.market import Bar, BookChange, Depth, Gap, Quote, Trade
from dtccli.model.orders import Fill, Order, Position
from dtccli.model.series import Series
from dtccli.model.times import Interval, Span, to_micros

if TYPE_CHECKING:
    from dtccli.client.merging import Item as MergedItem
    from dtccli.client.merging import Merger

Item = TypeVar("Item")
Market = TypeVar("Market", Quote, Trade, Depth)
AccountEvent = Order | Fill | Position | Gap


class Until:
    """Says when a stream ends: after `seconds` from now, or without `reconnect` at a lost link."""

    def __init__(self, seconds: float | None, reconnect: bool) -> None:
        self.deadline = Deadline(seconds)
        self.reconnect = reconnect

    def drain(
        self, poll: Callable[[float], Sequence[Item]], has_ended: Callable[[], bool]
    ) -> Iterator[Item]:
        """Yield what `poll` gives until the time is up, and then what is still waiting.

        `has_ended` tells whether a replay has run out, after which nothing is waited for.
        """
        while wait := self.deadline.slice:
            if not has_ended():
                yield from poll(wait)
            elif rest := poll(0):
                yield from rest
            else:
                return
        yield from poll(0)


def first(services: Services, symbol: str, kind: type[Market], levels: int | None = None) -> Market:
    """Return a symbol's first quote, trade or book."""
    with services.watch([symbol], [kind], levels=levels, reconnect=False) as watch:
        found = watch.first_of_each()[symbol]
    if isinstance(found, DtcError):
        raise found
    assert isinstance(found, kind)
    return found


def market(
    services: Services,
    symbols: Sequence[str],
    kind: type[Market],
    until: Until,
    levels: int | None = None,
) -> Generator[Market | Gap, None, None]:
    """Yield the symbols' quotes, trades or books, and the gaps among them."""
    with services.watch(symbols, [kind], levels=levels, reconnect=until.reconnect) as watch:
        events = until.drain(watch.poll, lambda: all(map(watch.has_ended, symbols)))
        yield from (each for each in events if isinstance(each, (kind, Gap)))


def bar_interval(interval: Span) -> Interval:
    """Parse the interval of live bars, and refuse one that they cannot have."""
    parsed = Interval.parse(interval)
    if parsed.is_tick or parsed.is_daily:
        raise InvalidInput(
            f"live bars run from 1s to under a day, not {parsed}: a day's bar follows the "
            "exchange's session. Use history, or trades."
        )
    return parsed


def bars(
    services: Services, symbol: str, interval: Interval, until: Until
) -> Generator[Bar | Gap, None, None]:
    """Yield each live bar as it ends, and the gaps among them."""
    with _merging(services, [symbol], interval, [], until) as merger:
        items = until.drain(merger.poll, merger.has_ended)
        yield from (each for each in items if isinstance(each, (Bar, Gap)))


@contextmanager
def _merging(
    services: Services,
    symbols: Sequence[str],
    interval: Interval | None,
    kinds: Sequence[type],
    until: Until,
) -> Iterator["Merger"]:
    """Watch the symbols, for their events of these kinds and for any bars."""
    from dtccli.client.merging import BarMakers, LiveMerger, ReplayMerger

    if services.settings.replay:
        services.connection.ensure()
        coming_bars = lockstep_in_force().server.coming_bars(symbols, interval)
        with services.watch(symbols, kinds) if kinds else nullcontext() as watch:
            yield ReplayMerger(watch, kinds, coming_bars)
        return
    watched = [Trade, Quote] if interval else kinds
    with services.watch(symbols, watched, reconnect=until.reconnect) as watch:
        makers = BarMakers(watch, interval, partial(stored_bars, services)) if interval else None
        yield LiveMerger(watch, kinds, makers)


def merged(
    services: Services,
    symbols: Sequence[str],
    interval: Interval | None,
    kinds: Sequence[type],
    until: Until,
    *,
    events: bool,
) -> Generator["MergedItem", None, None]:
    """Return one stream of the symbols' bars, market events and account events, from now on."""

    def listen_and_yield() -> Generator["MergedItem", None, None]:
        with ExitStack() as stack:
            merger = stack.enter_context(_merging(services, symbols, interval, kinds, until))
            if events:
                stack.enter_context(_account_in(services, symbols, merger, until))
            yield Order()
            yield from until.drain(merger.poll, merger.has_ended)

    stream = listen_and_yield()
    next(stream)  # a generator does nothing until it is read, and this one must listen now
    return stream


def _account_in(
    services: Services, symbols: Sequence[str], merger: "Merger", until: Until
) -> AbstractContextManager[None]:
    """Pass the account's changes in these symbols to the merger, but not its present state."""
    from dtccli.client.account.changes import loaded
    from dtccli.client.account.live import Loaded

    is_same = services.listings.state.is_same
    is_news = False

    def on_event(event: object) -> None:
        nonlocal is_news
        is_news = is_news or isinstance(event, Loaded | Fill)
        if not (is_news and isinstance(event, AccountEvent)):
            return
        name = Name(event.symbol or "")
        if not name.symbol or any(is_same(Name(symbol), name) for symbol in symbols):
            merger.on_account_event(event)

    account = services.live_account(services.settings.account, on_event, fills=True)
    merger.account_failure = partial(services.connection.lasting_failure, reconnect=until.reconnect)
    return loaded(account, services.connection, until.reconnect)


def stored_bars(
    services: Services, symbol: str, interval: Interval, start: int, end: int | None
) -> list[Bar]:
    """Download the server's bars from `start` up to `end`, both in microseconds."""
    found = []
    for table in services.download(Series(symbol, interval, start, end)):
        for row in table.to_pylist():
            if row["close"] is not None:
                found.append(_bar_of_row(symbol, interval, row))
    return found


def _bar_of_row(symbol: str, interval: Interval, row: dict[str, Any]) -> Bar:
    # Sierra Chart stamps a bar with its first trade's time.
    start = interval.floor(to_micros(row.pop("time")))
    values = {name: value for name, value in row.items() if value is not None}
    for name in ("open", "high", "low"):
        values.setdefault(name, row["close"])  # an unset price must not become 0
    return Bar(symbol, start, **values)


def account(services: Services, until: Until) -> Generator[AccountEvent, None, None]:
    """Return a stream of the account's changes from this call on, however late it is read."""
    stream = _account_events(services, until)
    next(stream)  # a generator does nothing until it is read, and this one must listen now
    return stream


def _account_events(services: Services, until: Until) -> Generator[AccountEvent, None, None]:
    """Yield a placeholder once it is listening, and then the events."""
    name = services.settings.account
    with services.changes(name, fills=True, reconnect=until.reconnect) as changes:
        changes.skip_present_state()
        yield Order()
        for event in until.drain(changes.poll, lambda: scheduler().has_data_ended):
            if isinstance(event, AccountEvent):
                yield event


def record(
    services: Services,
    symbols: Sequence[str],
    out: str | PathLike[str],
    levels: int | None,
    flush: float,
    until: Until,
) -> dict[str, int]:
    """Record the symbols into the dataset `out`, and return the number of rows of each table."""
    from dtccli.client.market import recorder
    from dtccli.store.partitions import warn_of_numeric_symbols

    root = user_path(out)
    warn_of_numeric_symbols(root, services.connection.notify, symbols)
    kinds = [Trade, Quote] if levels is None else [Trade, Quote, BookChange]
    watch = services.watch(symbols, kinds, levels=levels, reconnect=until.reconnect)
    return recorder.record(watch, root, flush, until.deadline.seconds)
