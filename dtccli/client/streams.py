"""Live data as iterators. Each gives up its subscriptions when it ends, is closed or is dropped."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from functools import partial
from os import PathLike
from typing import Any, TypeVar

from dtccli.client.services import Services
from dtccli.client.session.waiting import Deadline
from dtccli.errors import DtcError, InvalidInput
from dtccli.files import user_path
from dtccli.model.market import Bar, BookChange, Depth, Gap, Quote, Trade
from dtccli.model.orders import Fill, Order, Position
from dtccli.model.series import Series
from dtccli.model.times import Interval, Span, to_micros

Item = TypeVar("Item")
Market = TypeVar("Market", Quote, Trade, Depth)
AccountEvent = Order | Fill | Position | Gap


class Until:
    """Says when a stream ends: after `seconds` from now, or without `reconnect` at a lost link."""

    def __init__(self, seconds: float | None, reconnect: bool) -> None:
        self.deadline = Deadline(seconds)
        self.reconnect = reconnect

    def drain(self, poll: Callable[[float], Iterable[Item]]) -> Iterator[Item]:
        """Yield what `poll` gives until the time is up, and then what is still waiting."""
        while not self.deadline.passed:
            yield from poll(self.deadline.slice)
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
        yield from (each for each in until.drain(watch.poll) if isinstance(each, (kind, Gap)))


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
    from dtccli.client.market.bars import Bars

    fetch = partial(stored_bars, services, symbol)
    with services.watch([symbol], [Trade, Quote], reconnect=until.reconnect) as watch:
        yield from until.drain(Bars(watch, interval, fetch).poll)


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
        for event in until.drain(changes.poll):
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
