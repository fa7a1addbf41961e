"""The public calls of the Python API. Their docstrings are its reference, as `help` shows it."""

import inspect
from collections.abc import Callable, Generator, Iterable, Sequence
from datetime import datetime
from os import PathLike
from typing import TYPE_CHECKING, Literal, Self, TypeVar, Unpack, overload

from dtccli import clock
from dtccli.client import streams
from dtccli.client.services import Services
from dtccli.client.session.logon import Logon
from dtccli.config.zones import Zone
from dtccli.errors import InvalidInput
from dtccli.model.arguments import (
    Duration,
    OrderId,
    check_flags,
    check_name,
    count_of,
    optional_name,
    order_id_of,
    seconds_of,
    spread,
    symbols_of,
    wrong_type,
)
from dtccli.model.instrument import Instrument
from dtccli.model.market import Bar, Depth, Gap, Quote, Trade
from dtccli.model.orders import Account, Balance, CashChange, Fill, Listing, Order, Position, unsent
from dtccli.model.prices import parse_positive
from dtccli.model.protectticket import ProtectOptions, make_protect_ticket
from dtccli.model.review import Review, check_grouping
from dtccli.model.roundtrips import RoundTrip, Total
from dtccli.model.series import Series, SeriesOptions
from dtccli.model.ticket import (
    Number,
    OrderOptions,
    PriceOptions,
    Ticket,
    make_amendment,
    make_ticket,
)
from dtccli.model.times import Moment, Span
from dtccli.store import halts

if TYPE_CHECKING:
    import pyarrow as pa

    from dtccli.client.trading.executor import Outcome
    from dtccli.store.history.updating import Saved

Item = TypeVar("Item")
Call = TypeVar("Call", bound=Callable[..., object])
Stream = Generator[Item, None, None]

_DEFAULT_FLUSH = 5.0
_ONLY_FOR_A_PAIR = ("oco", "partial_fill")
_NOT_FOR_A_PAIR = ("oco", "market", "if_touched", "target", "stop_loss")


def _shows_keywords(options: type, *, but: Sequence[str] = ()) -> Callable[[Call], Call]:
    """Make `help` and `inspect.signature` show a call's `**options` as the keys of a TypedDict.

    The keywords are thus declared once, however many calls take them. The call is unchanged.
    """

    def spell_out(call: Call) -> Call:
        signature = inspect.signature(call)
        parameters = [
            each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD
        ]
        for name, annotation in options.__annotations__.items():
            if name not in but:
                default = False if annotation is bool else None
                keyword = inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
                parameters.append(keyword)
        call.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        return call

    return spell_out


def _until(duration: "Duration | None", reconnect: bool) -> streams.Until:
    return streams.Until(seconds_of(duration, "duration"), reconnect)


def _range(
    start: "Moment | None", end: "Moment | None", since: "Moment | None", until: "Moment | None"
) -> "tuple[Moment | None, Moment | None]":
    """Return the start and the end of a range, each of which has two names."""
    if start is not None and since is not None:
        raise TypeError("give start or since, not both")
    if end is not None and until is not None:
        raise TypeError("give end or until, not both")
    return (since if start is None else start), (until if end is None else end)


def _optional_count(value: int | None, what: str) -> int | None:
    return None if value is None else count_of(value, what)


class Client:
    """A connection to a DTC server, as `dtccli.connect` returns it.

    Every call blocks until it has its answer. Threads may share a client, and a call that finds
    the link lost logs on again. Leave its `with` block, or call `close`.

    Values:
        A price or a quantity may be a Decimal, an int, a float or text. An order id may be text,
        an int or the `Order`, and is the server's id or the client's. A time may be text, a
        date, a datetime, or a numpy or pandas time. A length of time may be seconds, text such
        as "5m", or a timedelta. `tz` is a zone's name or a ZoneInfo; the default is the setting.
        A symbol may be "ES.front" or "ES.next", which each call turns into a contract once.

    Errors:
        Any call raises `TypeError` for a wrong type or keyword, and `InvalidInput` for a wrong
        value. Any that needs the server raises `LinkError` if the link fails or no answer comes,
        and `Rejected` if the server refuses or lacks the feature. Each call names its others.
        All but `TypeError` derive from `DtcError`. After an order request, `error.orders` holds
        the orders as last seen.

    Streams:
        `stream`, `quotes`, `trades`, `books`, `bars` and `events` return iterators, which run for
        `duration`, for ever, or to the end of a replay. They reconnect, and yield a `Gap` wherever
        data was lost. With `reconnect=False`, a lost link raises `LinkError` instead.

    Listings:
        They cover every account, unless the `account` setting chooses one. `dtccli.to_table`
        makes a pyarrow table of any of them.
    """

    def __init__(self, services: Services) -> None:
        self._services = services

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<dtccli.Client of {self._services.settings.server}>"

    def close(self) -> None:
        """Log off, and stop the demo or local server if there is one. Orders keep working."""
        self._services.close()

    @property
    def logon(self) -> Logon:
        """Return what the server said at logon, such as `server_name` and `capabilities`."""
        return self._services.connection.logon

    def now(self) -> datetime:
        """Return the time in UTC: the replay's, or else this machine's."""
        return clock.now()

    def sleep(self, seconds: "Duration") -> bool:
        """Let `seconds` pass, on the clock of `now`. Orders keep working meanwhile.

        Returns True, or False once a replay has run out of data, so `while dtc.sleep(60):` suits
        both. A loop that ignores that is stopped by `ReplayEnded`, 100 calls later.
        """
        length = seconds_of(seconds, "seconds")
        if length is None:
            raise wrong_type("seconds", "seconds or a timedelta", seconds)
        return self._services.sleep(length)

    def instrument(self, symbol: str) -> Instrument:
        """Return the definition of `symbol`: its tick size, tick value and so on.

        Raises `Rejected` if the server does not define it.
        """
        self._services.connection.ensure()
        return self._services.symbols.info(self._contract(symbol))

    def quote(self, symbol: str) -> Quote:
        """Return the current quote of `symbol`. Raises `Rejected` if the server refuses it."""
        return streams.first(self._services, self._contract(symbol), Quote)

    def depth(self, symbol: str, levels: int = 10) -> Depth:
        """Return the order book of `symbol`, with `levels` prices a side, or all for 0.

        Raises `Rejected` if the server has no depth for it.
        """
        levels = count_of(levels, "levels")
        return streams.first(self._services, self._contract(symbol), Depth, levels)

    def quotes(
        self,
        *symbols: str | Iterable[str],
        duration: "Duration | None" = None,
        reconnect: bool = True,
    ) -> Stream[Quote | Gap]:
        """Yield a `Quote` for each change in any of `symbols`, given one by one or as a list.

        For `duration`, `reconnect` and gaps, see Streams in the help of `Client`.
        """
        until = _until(duration, reconnect)
        return streams.market(self._services, self._contracts(*symbols), Quote, until)

    def trades(
        self,
        *symbols: str | Iterable[str],
        duration: "Duration | None" = None,
        reconnect: bool = True,
    ) -> Stream[Trade | Gap]:
        """Yield each `Trade` in any of `symbols`, given one by one or as a list.

        For `duration`, `reconnect` and gaps, see Streams in the help of `Client`.
        """
        until = _until(duration, reconnect)
        return streams.market(self._services, self._contracts(*symbols), Trade, until)

    def books(
        self,
        symbol: str,
        levels: int = 10,
        *,
        duration: "Duration | None" = None,
        reconnect: bool = True,
    ) -> Stream[Depth | Gap]:
        """Yield the book of `symbol` as a `Depth`, after each whole batch of changes.

        It has `levels` prices a side, or all for 0. For `duration`, `reconnect` and gaps, see
        Streams in the help of `Client`.
        """
        until = _until(duration, reconnect)
        symbols = self._contracts(symbol)
        return streams.market(self._services, symbols, Depth, until, count_of(levels, "levels"))

    def bars(
        self,
        symbol: str,
        interval: Span = "1m",
        *,
        duration: "Duration | None" = None,
        reconnect: bool = True,
    ) -> Stream[Bar | Gap]:
        """Yield each `Bar` of `symbol` as it finishes. A bar with no trades is left out.

        `interval` is a bar's length, from "1s" to under a day. For `duration`, `reconnect` and
        gaps, see Streams in the help of `Client`.
        """
        until = _until(duration, reconnect)
        return streams.bars(
            self._services, self._contract(symbol), streams.bar_interval(interval), until
        )

    def events(
        self, *, duration: "Duration | None" = None, reconnect: bool = True
    ) -> Stream[Order | Fill | Position | Gap]:
        """Yield each change of an `Order` or a `Position`, and each `Fill`.

        It listens from this call on, however late it is first iterated, so call it before you
        send the order. For `duration`, `reconnect` and gaps, see Streams in the help of `Client`.
        """
        until = _until(duration, reconnect)
        return streams.account(self._services, until)

    def stream(
        self,
        *symbols: str | Iterable[str],
        bars: "Span | None" = "1m",
        quotes: bool = False,
        trades: bool = False,
        events: bool = True,
        duration: "Duration | None" = None,
        reconnect: bool = True,
    ) -> Stream[Bar | Quote | Trade | Order | Fill | Position | Gap]:
        """Yield the bars, quotes and account events of all `symbols` in one stream, in time order.

        It listens from this call on. A bar takes its place when it ends. For `duration`,
        `reconnect` and gaps, see Streams in the help of `Client`.

        Args:
            symbols: One by one, or as a list.
            bars: The length of each `Bar`, from "1s" to under a day, or None for no bars.
            quotes: Adds a `Quote` for each change.
            trades: Adds each `Trade`.
            events: Adds each `Fill` in these symbols, and each change of an `Order` or a
                `Position`.
        """
        check_flags(quotes=quotes, trades=trades, events=events)
        interval = None if bars is None else streams.bar_interval(bars)
        kinds = [kind for kind, is_wanted in ((Quote, quotes), (Trade, trades)) if is_wanted]
        if not (interval or kinds or events):
            raise InvalidInput("ask for at least one of bars, quotes, trades and events")
        until = _until(duration, reconnect)
        contracts = self._contracts(*symbols)
        return streams.merged(self._services, contracts, interval, kinds, until, events=events)

    def record(
        self,
        symbols: str | Iterable[str],
        out: str | PathLike[str],
        *,
        levels: int | None = None,
        flush: "Duration" = _DEFAULT_FLUSH,
        duration: "Duration | None" = None,
        reconnect: bool = True,
    ) -> dict[str, int]:
        """Keep live trades and quotes in a Parquet dataset, and return the rows of each table.

        Args:
            symbols: One symbol, or several in a list.
            out: The dataset's folder.
            levels: If given, depth is kept too, to this many prices a side; 0 for all.
            flush: The time between writes, which is the most that a crash costs.
            duration: When to stop. Without it, the call runs until it is interrupted.
            reconnect: If False, a lost link raises `LinkError`.

        Raises `FileError` if the dataset cannot be written.
        """
        until = _until(duration, reconnect)
        levels = _optional_count(levels, "levels")
        every = seconds_of(flush, "flush") or _DEFAULT_FLUSH
        return streams.record(self._services, self._contracts(symbols), out, levels, every, until)

    @_shows_keywords(OrderOptions, but=_ONLY_FOR_A_PAIR)
    def buy(
        self,
        quantity: Number,
        symbol: str,
        *,
        wait: bool = False,
        max_wait: "Duration | None" = None,
        dry_run: bool = False,
        **options: Unpack[OrderOptions],
    ) -> Order:
        """Check, journal and send a buy order, and return the `Order`; for a bracket, the entry.

        Give `market`, `limit`, `stop` or `if_touched`; `stop` with `limit` makes a stop-limit.
        The safety rules and risk limits apply, but nothing asks.

        Args:
            quantity: How much to buy.
            symbol: What to buy.
            market: True for a market order, which is never the default.
            limit: The limit price: 5900.25, or text such as "110-16", "bid" or "bid-2t".
            stop: The stop price.
            if_touched: The price at which it becomes a market order.
            target: A bracket's profit limit: a price, or a distance such as "10pt". A list, such
                as ["2@8t", "16t"], shares the quantity among a bracket for each. The first
                part's entry is returned, and the others have its client id with -P2, -P3...
            stop_loss: A bracket's stop: a price, or a distance such as "8t". Without a `target`,
                the call stays until the entry ends, and places the stop as it fills. Ctrl-C and
                the end of `max_wait` then cancel the rest of the entry.
            tif: The time in force: "day" (the default), "gtc", "gtd", "ioc", "fok" or "aon".
            until: Makes it good till this time, or for a span such as "2h".
            tz: The zone in which `until` is read.
            intent: "open" or "close", to mark it as opening or closing a position.
            text: A note that the server keeps with the order.
            client_order_id: Your own id. Repeating the call with it sends nothing new.
            automated: Marks it as placed by a program.
            reduce_only: Refuses it unless it only reduces a position.
            tick_size: The tick, for a symbol that the server does not define.
            price_multiplier: Displayed price over wire price, for such a symbol.
            force: Sends what looks like a slip, such as a price far from the market.
            wait: Returns only once the order has filled or ended.
            max_wait: The longest time to wait for that.
            dry_run: Checks it and sends nothing. The order has the status "dry_run".

        Raises:
            OrderNotSent: A safety rule, a limit or a halt stopped it. Nothing was sent.
            Rejected: The server rejected it.
            OutcomeUnknown: It was sent, but no answer settled it, or Ctrl-C came first. It may
                be working or filled, so look before you send another.
            StillWorking: `max_wait` is over, and it is still working.
        """
        ticket = self._ticket("buy", quantity, symbol, options)
        return self._place(ticket, wait, max_wait, dry_run)[0]

    @_shows_keywords(OrderOptions, but=_ONLY_FOR_A_PAIR)
    def sell(
        self,
        quantity: Number,
        symbol: str,
        *,
        wait: bool = False,
        max_wait: "Duration | None" = None,
        dry_run: bool = False,
        **options: Unpack[OrderOptions],
    ) -> Order:
        """Check, journal and send a sell order, and return the `Order`; for a bracket, the entry.

        Its arguments and errors are those of `buy`.
        """
        ticket = self._ticket("sell", quantity, symbol, options)
        return self._place(ticket, wait, max_wait, dry_run)[0]

    @_shows_keywords(OrderOptions, but=_NOT_FOR_A_PAIR)
    def oco(
        self,
        side: str,
        quantity: Number,
        symbol: str,
        *,
        wait: bool = False,
        max_wait: "Duration | None" = None,
        dry_run: bool = False,
        **options: Unpack[OrderOptions],
    ) -> list[Order]:
        """Send a limit order and a stop order, where a fill of one cancels the other.

        Args:
            side: "buy" or "sell", for both orders.
            limit: The price of the limit order.
            stop: The price of the stop order.
            partial_fill: What a partial fill does to the other: "reduce" (default) or "cancel".

        Returns both orders. Its other arguments and its errors are those of `buy`.
        """
        options["oco"] = True
        return self._place(self._ticket(side, quantity, symbol, options), wait, max_wait, dry_run)

    @_shows_keywords(PriceOptions)
    def modify(
        self,
        order_id: OrderId,
        *,
        price: Number | None = None,
        quantity: Number | None = None,
        dry_run: bool = False,
        **options: Unpack[PriceOptions],
    ) -> Order:
        """Change the price or the quantity of a working order, and return the `Order`.

        Args:
            order_id: The order to change.
            limit: The new limit price, or "bid", "ask" or "last".
            stop: The new stop or trigger price, a move such as "+2t", or "entry".
            price: The new limit or stop, whichever the order has.
            quantity: The new total, counting what has filled.
            tick_size, price_multiplier, force, dry_run: As for `buy`.

        Raises `OrderNotSent` if a check stops the change, `Rejected` if the server refuses it,
        and `OutcomeUnknown` if no answer settles it.
        """
        desk = self._services.desk
        change = desk.plan_change(make_amendment(order_id, quantity, options, price))
        if dry_run:
            self._warn(change.warnings)
            return unsent(change.after)
        return self._orders_of(desk.modify(change))[0]

    def order(self, order_id: OrderId) -> Order:
        """Return the `Order` with this `order_id` as it stands now.

        Raises `Rejected` if it is neither working nor in this machine's journal.
        """
        return self._services.reports.order(order_id_of(order_id))

    def wait(self, order: OrderId, max_wait: "Duration | None" = None) -> Order:
        """Wait until `order` has filled, been cancelled or ended otherwise, and return it.

        Read its `status` and `filled` to see which. Raises `StillWorking` once `max_wait` is over.
        """
        order_id = order_id_of(order)
        seconds = seconds_of(max_wait, "max_wait")
        return self._orders_of(self._services.wait_for(order_id, seconds))[0]

    def cancel(self, *order_ids: OrderId | Iterable[OrderId]) -> list[Order]:
        """Cancel the orders with these `order_ids`, given one by one or as a list.

        Returns the cancelled orders. Raises `Rejected` if one cannot be cancelled, and
        `OutcomeUnknown` if no answer settles it.
        """
        ids = [order_id_of(each) for each in spread(order_ids)]
        outcome = self._services.desk.cancel(ids)
        return Listing(Order, self._orders_of(outcome))

    def cancel_all(self, symbol: str | None = None) -> list[Order]:
        """Cancel every working order, or only those of `symbol`, stops included.

        Returns the cancelled orders. Its errors are those of `cancel`.
        """
        outcome = self._services.desk.cancel_all(None if symbol is None else self._contract(symbol))
        return Listing(Order, self._orders_of(outcome))

    def flatten(self, symbol: str, *, by_order: bool = False) -> list[Position]:
        """Cancel the orders of `symbol`, close its position, and return the positions left.

        With `by_order` it closes with a market order, for a server that ignores the flatten
        request. Raises `OrderNotSent` if a check stops it, `Rejected` if the server refuses, and
        `OutcomeUnknown` if it cannot be shown to be flat; see `error.positions`.
        """
        if symbol is None:
            raise TypeError("name a symbol, or call flatten_all")
        check_flags(by_order=by_order)
        outcome = self._services.desk.flatten(self._contract(symbol), by_order=by_order)
        return Listing(Position, self._positions_of(outcome))

    def flatten_all(self, *, by_order: bool = False) -> list[Position]:
        """Flatten every symbol in the account, and return the positions left.

        `by_order` and the errors are as for `flatten`.
        """
        check_flags(by_order=by_order)
        outcome = self._services.desk.flatten(None, by_order=by_order)
        return Listing(Position, self._positions_of(outcome))

    def close_position(self, symbol: str, quantity: Number | None = None) -> list[Order]:
        """Close the position in `symbol`, or only `quantity` of it, with a market order.

        Exits that would then be too large are reduced or cancelled first. Returns the market
        order and then those exits, or nothing if there is no position. Raises `OrderNotSent`,
        `Rejected` and `OutcomeUnknown` as `buy` does.
        """
        size = None if quantity is None else parse_positive(quantity, "the quantity")
        outcome = self._services.desk.close(self._contract(symbol), size)
        return Listing(Order, self._orders_of(outcome))

    def reverse(self, symbol: str) -> list[Order]:
        """Turn the position in `symbol` round with a market order, and cancel its exits.

        Returns the market order and then those exits. The new position has no stop. Raises
        `OrderNotSent`, `Rejected` and `OutcomeUnknown` as `buy` does.
        """
        outcome = self._services.desk.close(self._contract(symbol), None, reverse=True)
        return Listing(Order, self._orders_of(outcome))

    @_shows_keywords(ProtectOptions)
    def protect(
        self,
        symbol: str,
        *,
        duration: "Duration | None" = None,
        dry_run: bool = False,
        **options: Unpack[ProtectOptions],
    ) -> list[Order]:
        """Give the position in `symbol` these exits: place what is missing, and move the rest.

        Returns the position's exits, stops first, and then any that were cancelled. A second
        call with the same arguments sends nothing.

        Args:
            stop_loss: The stop: a price, a distance from the entry such as "8t", or "entry".
            target: The profit limit, likewise. It is linked to the stop. Without `stop_loss`,
                the position's stop keeps its price.
            trail: A distance such as "8t". The call then blocks, and moves the stop behind the
                best price until the position ends. It returns the stops as they then stand.
            duration: Ends the trail after this long. The stop stays where it is.
            quantity: Only this much is to have its stop at `stop_loss`. No order is moved.
            stop_limit: With `quantity`, the limit that makes the new stop a stop-limit.
            tif: "day" or "gtc" for new orders. The default is that of the present stop, or "day".
            tick_size, price_multiplier, force: As for `buy`.
            dry_run: Sends nothing, and returns the exits that the position would have.

        Raises `OrderNotSent` if there is no position or a check stops it, `Rejected` if the server
        refuses or a trail loses its stop, and `OutcomeUnknown` if no answer settles it.
        """
        check_flags(dry_run=dry_run)
        seconds = seconds_of(duration, "duration")
        ticket = make_protect_ticket(self._contract(symbol), options, seconds)
        desk = self._services.desk
        if dry_run:
            plan = desk.plan_protection(ticket)
            self._warn(plan.warnings)
            return Listing(Order, map(unsent, plan.result))
        outcome, trail = desk.protect(ticket)
        orders = self._orders_of(outcome)
        if trail is None:
            return Listing(Order, orders)
        trail.start(seconds)
        self._notify([trail.wait()])
        return Listing(Order, trail.stops)

    def halt(self) -> None:
        """Refuse new risk on this server, in every process of this machine, until `resume`.

        Cancels, and orders that only reduce a position, still go. Raises `FileError` if the halt
        cannot be stored.
        """
        halts.halt(self._services.settings.server)

    def resume(self) -> None:
        """Lift the halt on this server, if there is one."""
        halts.resume(self._services.settings.server)

    @overload
    def pnl(
        self,
        symbol: str | None = None,
        *,
        days: int | None = None,
        start: "Moment | None" = None,
        end: "Moment | None" = None,
        since: "Moment | None" = None,
        until: "Moment | None" = None,
        tz: Zone = None,
        session: str | None = None,
        by: Literal["trade", "position"] = "trade",
    ) -> list[RoundTrip]: ...

    @overload
    def pnl(
        self,
        symbol: str | None = None,
        *,
        days: int | None = None,
        start: "Moment | None" = None,
        end: "Moment | None" = None,
        since: "Moment | None" = None,
        until: "Moment | None" = None,
        tz: Zone = None,
        session: str | None = None,
        by: Literal["day", "symbol"],
    ) -> list[Total]: ...

    def pnl(
        self,
        symbol: str | None = None,
        *,
        days: int | None = None,
        start: "Moment | None" = None,
        end: "Moment | None" = None,
        since: "Moment | None" = None,
        until: "Moment | None" = None,
        tz: Zone = None,
        session: str | None = None,
        by: str = "trade",
    ) -> list[RoundTrip] | list[Total]:
        """Return the round trips and their profit, before and after the `fees` setting.

        `symbol`, `days`, `start` (or `since`), `end` (or `until`), `tz` and `session` choose them
        as for `review`. A position opened before the range has no entry, and so no result.

        Args:
            by: What a row is. "trade" is a `RoundTrip` for each entry and its exit, first in,
                first out. "position" is a `RoundTrip` from flat to flat, so a position that is
                still open has none. "day" and "symbol" are a `Total`.
        """
        check_grouping(by)
        start, end = _range(start, end, since, until)
        review = self.review(symbol, days=days, start=start, end=end, tz=tz, session=session)
        if by == "position":
            for note in review.open_position_notes():
                self._services.connection.notify(note)
        return review.rows(by)

    def review(
        self,
        symbol: str | None = None,
        *,
        days: int | None = None,
        start: "Moment | None" = None,
        end: "Moment | None" = None,
        since: "Moment | None" = None,
        until: "Moment | None" = None,
        tz: Zone = None,
        session: str | None = None,
    ) -> Review:
        """Return the trades of a period, for their `stats()` or for `dtccli.save_report`.

        Args:
            symbol: Only this symbol's.
            days: So many days from `start`, or back from the end. With no `start`, it is 7, or
                the whole of a replay.
            start: Those from this time on. A date or "today" stands for the start of that
                trading day.
            end: Those closed before this time, which is read as `start` is.
            since: Another name for `start`.
            until: Another name for `end`.
            tz: The zone in which the times and `session` are read, and a report shows its times.
            session: The hours of the trading day, such as "18:00-17:00" or "18:00-17:00 ET".
                The default is the `trading_session` setting, or else the calendar day.
        """
        days = _optional_count(days, "days")
        reports = self._services.reports
        start, end = _range(start, end, since, until)
        start = self._since(days, start)
        return reports.review(optional_name(symbol), days, start, tz or self._zone, session, end)

    def orders(self, symbol: str | None = None) -> list[Order]:
        """Return the working orders, or only those of `symbol`."""
        return Listing(Order, self._services.reports.orders(optional_name(symbol)))

    def positions(self, symbol: str | None = None, *, closed: bool = False) -> list[Position]:
        """Return the open positions, or only those of `symbol`. `closed` adds the flat ones.

        Just after a fill, it waits a moment for the server to count the fill in the position.
        """
        found = self._services.reports.positions(optional_name(symbol))
        return Listing(Position, (each for each in found if closed or each.quantity))

    def fills(
        self,
        symbol: str | None = None,
        *,
        days: int | None = None,
        start: "Moment | None" = None,
        end: "Moment | None" = None,
        since: "Moment | None" = None,
        until: "Moment | None" = None,
        tz: Zone = None,
        order_id: OrderId | None = None,
    ) -> list[Fill]:
        """Return fills, oldest first.

        Args:
            symbol: Only this symbol's.
            days: So many days from `start`, or back from the end. With no `start`, it is 7, or
                the whole of a replay.
            start: Those from this time on.
            end: Those before this time.
            since: Another name for `start`.
            until: Another name for `end`.
            tz: The zone in which `start` and `end` are read.
            order_id: Only this order's.
        """
        of_order = None if order_id is None else order_id_of(order_id)
        days = _optional_count(days, "days")
        reports = self._services.reports
        start, end = _range(start, end, since, until)
        start = self._since(days, start)
        fills = reports.fills(optional_name(symbol), days, start, tz or self._zone, of_order, end)
        return Listing(Fill, fills)

    def accounts(self) -> list[Account]:
        """Return the trade accounts that the server lists."""
        self._services.connection.ensure()
        return Listing(Account, self._services.listings.accounts())

    def balances(self) -> list[Balance]:
        """Return each account's cash, margin and profit, as the server reports them."""
        return Listing(Balance, self._services.reports.balances())

    def balance_history(
        self,
        *,
        days: int | None = None,
        start: "Moment | None" = None,
        end: "Moment | None" = None,
        since: "Moment | None" = None,
        until: "Moment | None" = None,
        tz: Zone = None,
    ) -> list[CashChange]:
        """Return the changes of cash, oldest first.

        `days`, `start` (or `since`), `end` (or `until`) and `tz` choose them as for `fills`, but
        the default is 30 days.
        """
        days = _optional_count(days, "days")
        start, end = _range(start, end, since, until)
        start = self._since(days, start)
        changes = self._services.reports.cash_changes(days, start, tz or self._zone, end)
        return Listing(CashChange, changes)

    @_shows_keywords(SeriesOptions)
    def history(
        self, symbol: str, interval: Span = "1m", **options: Unpack[SeriesOptions]
    ) -> "pa.Table":
        """Download bars or ticks, and return the whole range as one `pyarrow.Table`.

        With no range it takes the newest 30 days that the server has: one day for ticks, and
        everything for daily bars. For a range that may not fit in memory, use `save_history`.

        Args:
            symbol: What to download.
            interval: "tick", or a bar's length such as "5s", "1m", "4h", "1d" or "1w".
            start: The first time, inclusive.
            end: The last time, exclusive.
            days: So many days from `start`, or back from the end.
            tz: The zone in which `start`, `end` and `session` are read.
            session: The hours to keep, such as "18:00-17:00". Bars then start at the open.
            adjusted: Asks for dividend-adjusted prices.
            price_multiplier: Multiplies the prices, which are otherwise as the server sent them.
            tick_size: Rounds the prices to this, after the multiplier.

        Raises `Rejected` if the server refuses the symbol or has no history.
        """
        import pyarrow as pa

        from dtccli.store.history.schemas import schema_for

        series = self._services.series(self._contract(symbol), interval, **options)
        empty = schema_for(series.interval).empty_table()
        return pa.concat_tables([empty, *self._download(series)])

    @_shows_keywords(SeriesOptions)
    def save_history(
        self,
        symbol: str,
        interval: Span,
        out: str | PathLike[str],
        *,
        force: bool = False,
        update: bool = False,
        refetch: bool = False,
        **options: Unpack[SeriesOptions],
    ) -> "Saved":
        """Download bars or ticks to disk in level memory. The result has `path` and `rows` added.

        Args:
            out: A .parquet, .csv, .jsonl or .json file, or a dataset if it is a folder or ends
                in a slash.
            force: Replaces what `out` holds.
            update: Brings `out` up to date, and back to `start` or by `days`.
            refetch: With `update`, replaces only the rows from `start` to `end`. The old rows
                stay until all the new ones have come.

        Its other arguments and errors are those of `history`. It also raises `FileError` if `out`
        cannot be written, or exists and neither `force` nor `update` is given.
        """
        from dtccli.store.history.destination import save

        check_flags(force=force, update=update, refetch=refetch)
        describe = self._services.series_as_asked if update else self._services.series
        series = describe(self._contract(symbol), interval, **options)
        notify = self._services.connection.notify
        return save(
            self._download, series, out, notify, force=force, update=update, refetch=refetch
        )

    def _place(self, ticket: Ticket, wait: bool, max_wait: object, dry_run: bool) -> list[Order]:
        check_flags(wait=wait, dry_run=dry_run)
        desk = self._services.desk
        seconds = seconds_of(max_wait, "max_wait")
        if dry_run:
            plan = desk.plan(ticket, valued=False)
            self._warn(plan.warnings)
            return [unsent(order) for order in plan.orders]
        return self._orders_of(desk.place(ticket, wait=wait, max_wait=seconds))

    def _ticket(self, side: str, quantity: Number, symbol: str, options: OrderOptions) -> Ticket:
        options["tz"] = options.get("tz") or self._zone
        return make_ticket(side, quantity, self._contract(symbol), **options)

    def _since(self, days: int | None, since: "Moment | None") -> "Moment | None":
        """Make a listing with no range cover the whole of a replay."""
        return self._services.began_at if days is None and since is None else since

    def _contract(self, symbol: str) -> str:
        """Check a symbol, and turn a name such as ES.front into its contract."""
        return self._services.symbols.contract(check_name(symbol))

    def _contracts(self, *symbols: object) -> list[str]:
        return list(dict.fromkeys(map(self._contract, symbols_of(*symbols))))

    @property
    def _zone(self) -> Zone:
        return self._services.settings.tz

    def _download(
        self, series: Series, tail: Sequence["pa.Table"] = (), *, strict: bool = False
    ) -> Iterable["pa.Table"]:
        from dtccli.client.history.lookups import Lookups

        tables = self._services.download(series, tail, strict=strict)
        return Lookups(self._services.data.symbols).explaining(series.symbol, tables)

    def _orders_of(self, outcome: "Outcome") -> list[Order]:
        """Pass on the outcome's notices, and return its orders."""
        self._notify(outcome.notices)
        return outcome.orders

    def _positions_of(self, outcome: "Outcome") -> Sequence[Position]:
        """Pass on the outcome's notices, and return its positions."""
        self._notify(outcome.notices)
        return outcome.positions

    def _warn(self, warnings: Iterable[str]) -> None:
        self._notify(f"warning: {warning}" for warning in warnings)

    def _notify(self, lines: Iterable[str]) -> None:
        for line in lines:
            self._services.connection.notify(line)
