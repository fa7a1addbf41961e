"""Live data as iterators. Each gives up its subscriptions when it ends, is closed or is dropped."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from functools import partial
from os import PathLike
from typing import TypeVar

from dtccli.client.services import Services
from dtccli.client.session.waiting import Deadline
from dtccli.errors import DtcError, InvalidInput, NoAnswer, combined
from dtccli.files import user_path
from dtccli.model.market import Bar, BookChange, Depth, Gap, Quote, Trade
from dtccli.model.orders import Fill, Order, Position
from dtccli.model.series import Series
from dtccli.model.times import Interval, Span, to_micros

Item = TypeVar("Item")
Market = TypeVar("Market", Quote, Trade, Depth)


class Until:
    """When a stream ends: after a duration counted from now, or if asked, at a lost link."""

    def __init__(self, seconds: float | None, reconnect: bool) -> None:
        self.deadline = Deadline(seconds)
        self.reconnect = reconnect

    def drain(self, poll: Callable[[float], Iterable[Item]]) -> Iterator[Item]:
        while not self.deadline.passed:
            yield from poll(self.deadline.slice)
        yield from poll(0)


def first(services: Services, symbol: str, kind: type[Market], levels: int | None = None) -> Market:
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
    with services.watch(symbols, [kind], levels=levels, reconnect=until.reconnect) as watch:
        yield from (each for each in until.drain(watch.poll) if isinstance(each, (kind, Gap)))


def bar_interval(interval: Span) -> Interval:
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
    from dtccli.client.market.bars import Bars

    with services.watch([symbol], [Trade, Quote], reconnect=until.reconnect) as watch:
        yield from until.drain(
            Bars(watch, interval, partial(stored_bars, services, symbol, interval)).poll
        )


def stored_bars(
    services: Services, symbol: str, interval: Interval, start: int, end: int | None
) -> list[Bar]:
    rows = (
        row
        for table in services.download(Series(symbol, interval, start, end))
        for row in table.to_pylist()
        if row["close"] is not None
    )
    # Sierra Chart stamps a bar with its first trade's time. An unset price must not become 0.
    return [
        Bar(
            symbol,
            interval.floor(to_micros(row.pop("time"))),
            **dict.fromkeys(("open", "high", "low"), row["close"])
            | {k: v for k, v in row.items() if v is not None},
        )
        for row in rows
    ]


def account(
    services: Services, until: Until
) -> Generator[Order | Fill | Position | Gap, None, None]:
    def run() -> Generator[Order | Fill | Position | Gap, None, None]:
        with services.changes(
            services.settings.account, fills=True, reconnect=until.reconnect
        ) as changes:
            changes.skip_present_state()
            yield Order()  # taken below, so that it listens from here on
            for each in until.drain(changes.poll):
                if isinstance(each, Order | Fill | Position | Gap):
                    yield each

    next(stream := run())
    return stream


def record(
    services: Services,
    symbols: Sequence[str],
    out: str | PathLike[str],
    levels: int | None,
    flush: float,
    until: Until,
) -> dict[str, int]:
    from dtccli.client.market import recorder
    from dtccli.store.partitions import warn_of_numeric_symbols
    from dtccli.store.recording import SCHEMAS, Recording

    kinds, definitions = (
        [Trade, Quote, BookChange][: 2 + (levels is not None)],
        services.data.symbols,
    )
    warn_of_numeric_symbols(root := user_path(out), services.connection.notify, symbols)
    watch = services.watch(symbols, kinds, levels=levels, reconnect=until.reconnect)
    scaled = {each.symbol: not each.is_stub for each in definitions.define_all(symbols)}
    for symbol in scaled:
        # The answer that did not come may have had a multiplier, and files outlive warnings.
        if not scaled[symbol] and definitions.met_silence(symbol):
            raise NoAnswer(f"nothing was recorded: {definitions.no_definition(symbol)}")
    with (
        Recording(root, scaled, services.data.settings.server) as recording,
        watch,
    ):
        recorder.record(watch, recording, flush, until.deadline.seconds)
        if missing := [each for each in map(watch.failure, watch.symbols) if each]:
            raise combined(missing)
    return {table: recording.written[table] for table in SCHEMAS}
