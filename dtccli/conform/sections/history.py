"""Checks historical prices: minute bars, ticks, daily bars, ranges and compression.

An `@observation` downloads once, and the cases share its answer. `@must` and `@should` take a
case's number, its rule, what is expected, and the cases that it depends on. A case returns what it
saw, or raises `Broken` or `Skip`. So do `holds`, `none_of`, and an answer's `came` and
`was_served`, which is why they also stand alone as assertions.
"""

from itertools import pairwise

from dtccli import clock
from dtccli.client.symbols import Name
from dtccli.conform import downloads
from dtccli.conform.case import Section, Stage
from dtccli.conform.downloads import (
    Bar,
    Header,
    HistoryAnswer,
    download,
    is_end,
    request_for,
    seconds_of,
    stamp_of,
)
from dtccli.conform.frames import name_of
from dtccli.conform.judging import Broken, Skip, counted, holds, none_of, quoted
from dtccli.conform.parameters import NO_SUCH_SYMBOL
from dtccli.conform.sections.logon import logged_on
from dtccli.conform.sections.symbols import symbol_under_test
from dtccli.conform.server import ServerUnderTest, observation
from dtccli.protocol import messages as m

section = Section("history", Stage.HISTORY)
must = section.must
should = section.should
MINUTE = 60
DAY = 86_400
_TICK_INTERVAL = 0
_RECENT_BARS = 20
_SINGLE_TRADE_MARK = -1e30
_ROUNDING_ALLOWANCE = 1.000001
_DAYS = 4  # enough to reach back over a long weekend
_EARLIEST = 315_532_800  # 1980
_ENDS = "a final record, NoRecordsToReturn or a reject"


def _download(
    server: ServerUnderTest, interval: int, name: Name | None = None, **more: int
) -> HistoryAnswer:
    request = request_for(server, name or symbol_under_test(server), interval, **more)
    if not downloads.port(server).is_advertised:
        raise Skip("not advertised: HistoricalPriceDataSupported is 0")
    return download(server, request)


@observation
def minutes(server: ServerUnderTest) -> HistoryAnswer:
    return _download(server, MINUTE, MaxDaysToReturn=_DAYS)


def span(server: ServerUnderTest) -> tuple[int, int]:
    """Return the starts of two recent minutes that have bars, with more bars on either side."""
    records = minutes(server).records[-_RECENT_BARS:]
    start = seconds_of(records[len(records) // 4])
    end = seconds_of(records[len(records) * 3 // 4])
    return int(start // MINUTE * MINUTE), int(end // MINUTE * MINUTE)


@observation
def window(server: ServerUnderTest) -> HistoryAnswer:
    start, end = span(server)
    return _download(server, MINUTE, StartDateTime=start, EndDateTime=end)


@observation
def ticks(server: ServerUnderTest) -> HistoryAnswer:
    start, _ = span(server)
    return _download(server, _TICK_INTERVAL, StartDateTime=start, EndDateTime=start + MINUTE)


@observation
def days(server: ServerUnderTest) -> HistoryAnswer:
    return _download(server, DAY, MaxDaysToReturn=10)


@observation
def zipped(server: ServerUnderTest) -> HistoryAnswer:
    start, end = span(server)
    return _download(server, MINUTE, StartDateTime=start, EndDateTime=end, UseZLibCompression=1)


def _check_ends(seen: HistoryAnswer) -> str:
    """Check that a download was rejected or came to a marked end."""
    answer = seen.answer
    answer.came()
    if answer.is_cut:
        raise Skip("there are too many records to read to the end")
    if answer.reject:
        return str(answer)
    words = counted(seen.records, "record")
    if any(is_end(row) for row in answer.rows):
        return f"{words}, and the end"
    if not seen.records:
        raise Broken(f"a header; then {answer.silence}")
    raise Broken(f"{words}, none marked final; then {answer.silence}")


def _check_in_order(seen: HistoryAnswer) -> str:
    faults = (
        f"time {stamp_of(later)} after {stamp_of(earlier)}"
        for earlier, later in pairwise(seen.records)
        if seconds_of(later) < seconds_of(earlier)
    )
    return none_of(faults, seen.records, "record")


def _check_empty(seen: HistoryAnswer) -> str:
    holds(not seen.records, counted(seen.records, "record"))
    return _check_ends(seen)


@must(1, "A history request is answered", "a header (801) or a reject (802)", logged_on)
def answered(server: ServerUnderTest) -> str:
    return minutes(server).answer.came()


@should(2, "The symbol under test has minute bars", f"bars of the last {_DAYS} days", answered)
def served(server: ServerUnderTest) -> str:
    seen = minutes(server)
    seen.answer.was_served()
    if not seen.records:
        holds(seen.answer.is_complete, f"a header; then {seen.answer.silence}")
    return holds(seen.records, counted(seen.records, "record"))


@must(3, "A header comes before the records", "the header (801) first", served)
def header_first(server: ServerUnderTest) -> str:
    first = minutes(server).answer.rows[0]
    return holds(isinstance(first, Header), f"{name_of(first)} first")


@must(4, "The header comes once", "1 header", header_first)
def header_once(server: ServerUnderTest) -> str:
    headers = minutes(server).headers
    return holds(len(headers) == 1, counted(headers, "header"))


@must(5, "Header and records carry the request's id", "the same RequestID", answered)
def echoed(server: ServerUnderTest) -> str:
    return minutes(server).answer.with_strays().echoed_id()


@must(6, "The header repeats the interval", "RecordInterval 60", header_first)
def interval(server: ServerUnderTest) -> str:
    given = minutes(server).headers[0].RecordInterval
    return holds(given == MINUTE, f"RecordInterval {given}")


@must(7, "A header with records after it does not deny them", "NoRecordsToReturn 0", header_first)
def not_denied(server: ServerUnderTest) -> str:
    flag = minutes(server).headers[0].NoRecordsToReturn
    return holds(not flag, f"NoRecordsToReturn {flag}")


@must(8, "Records are compressed only on request", "UseZLibCompression 0", answered)
def not_zipped(server: ServerUnderTest) -> str:
    flags = [header.UseZLibCompression for header in minutes(server).headers]
    return none_of((f"UseZLibCompression {flag}" for flag in flags if flag), flags, "header")


@must(9, "The records come to a marked end", "IsFinalRecord 1, or a trailer (807)", served, echoed)
def ends(server: ServerUnderTest) -> str:
    return _check_ends(minutes(server))


@must(10, "No record follows the final one", "IsFinalRecord 1 on the last alone", ends)
def ends_once(server: ServerUnderTest) -> str:
    rows = [row for row in minutes(server).answer.rows if hasattr(row, "IsFinalRecord")]
    faults = (
        f"record {at:,} of {len(rows):,} is marked final"
        for at, row in enumerate(rows[:-1], 1)
        if is_end(row)
    )
    return none_of(faults, rows, "record")


@should(11, "The end is a record, as Sierra Chart needs", "IsFinalRecord 1", ends)
def no_trailer_alone(server: ServerUnderTest) -> str:
    rows = minutes(server).answer.rows
    holds(any(getattr(row, "IsFinalRecord", 0) for row in rows), "only a trailer (807)")
    return "a final record"


@should(12, "No logoff follows history, as Sierra Chart needs", "no Logoff (5)", ends)
def no_logoff(server: ServerUnderTest) -> str:
    for frame in minutes(server).answer.frames:
        if isinstance(frame.message, m.Logoff):
            raise Broken(f"a logoff: {quoted(frame.message.Reason)}")
    return "none came"


@must(13, "Records are timed from 1970", "seconds or microseconds, from 1980 to now", served)
def timed(server: ServerUnderTest) -> str:
    records = minutes(server).records
    latest = clock.seconds() + DAY
    odd = (row for row in records if not _EARLIEST < seconds_of(row) < latest)
    return none_of((f"time {stamp_of(row)}" for row in odd), records, "record")


@must(14, "Records run from oldest to newest", "times that never fall", timed)
def ordered(server: ServerUnderTest) -> str:
    return _check_in_order(minutes(server))


@must(15, "No minute has two bars", "times that differ", ordered)
def distinct(server: ServerUnderTest) -> str:
    records = minutes(server).records
    twins = (one for one, two in pairwise(records) if stamp_of(one) == stamp_of(two))
    return none_of((f"two at time {stamp_of(row)}" for row in twins), records, "record")


def _is_within(bar: Bar) -> bool:
    return all(bar.LowPrice <= price <= bar.HighPrice for price in (bar.OpenPrice, bar.LastPrice))


@must(16, "A bar opens and closes within its range", "low <= open, last <= high", served)
def sound(server: ServerUnderTest) -> str:
    # An open of 0, or hugely negative, marks a single trade with the ask and bid beside it.
    bars = [
        bar for bar in minutes(server).bars if bar.OpenPrice and bar.OpenPrice > _SINGLE_TRADE_MARK
    ]
    faults = (
        f"open {bar.OpenPrice:.10g}, high {bar.HighPrice:.10g}, "
        f"low {bar.LowPrice:.10g}, last {bar.LastPrice:.10g}"
        for bar in bars
        if not _is_within(bar)
    )
    return none_of(faults, bars, "bar")


@should(17, "Bid and ask volume fit into a bar's volume", "bid + ask <= volume", served)
def volumes(server: ServerUnderTest) -> str:
    bars = minutes(server).bars
    faults = (
        f"volume {bar.Volume:g}, at bid {bar.BidVolume:g}, at ask {bar.AskVolume:g}"
        for bar in bars
        if bar.BidVolume + bar.AskVolume > bar.Volume * _ROUNDING_ALLOWANCE
    )
    return none_of(faults, bars, "bar")


@must(18, "MaxDaysToReturn limits the answer", f"{_DAYS} trading days at most", timed)
def days_limited(server: ServerUnderTest) -> str:
    dates = {seconds_of(row) // DAY for row in minutes(server).records}
    # A trading day may start on the evening before, and so touch two dates.
    return holds(len(dates) <= 2 * _DAYS, f"records of {counted(dates, 'date')}")


@must(19, "A start and an end limit the answer", "the bars between them", ordered, ends)
def ranged(server: ServerUnderTest) -> str:
    seen = window(server)
    start, end = span(server)
    if seen.answer.reject:
        raise Skip(str(seen.answer))
    if start == end:
        raise Skip("there are too few bars")
    holds(seen.records, f"none of the bars that came before: {seen.answer}")
    outside = (row for row in seen.records if not start <= seconds_of(row) < end + MINUTE)
    faults = (f"a bar at {seconds_of(row):.0f}, outside {start} to {end}" for row in outside)
    return none_of(faults, seen.records, "bar")


@must(20, "A request for ticks is answered to its end", _ENDS, ordered, ends)
def ticks_end(server: ServerUnderTest) -> str:
    return _check_ends(ticks(server))


@must(21, "Ticks come in one type of record", "803 or 804, not both", ticks_end)
def ticks_alike(server: ServerUnderTest) -> str:
    kinds = sorted({name_of(row) for row in ticks(server).records})
    if not kinds:
        raise Skip("no tick came")
    return holds(len(kinds) == 1, " and ".join(kinds))


@must(22, "Ticks run from oldest to newest", "times that never fall", ticks_end)
def ticks_ordered(server: ServerUnderTest) -> str:
    return _check_in_order(ticks(server))


@must(23, "A request for daily bars is answered to its end", _ENDS, ends)
def days_end(server: ServerUnderTest) -> str:
    return _check_ends(days(server))


@must(24, "A range with no data is said to be empty", "NoRecordsToReturn 1 or a reject", ends)
def empty(server: ServerUnderTest) -> str:
    start = int(clock.seconds()) + 30 * DAY
    return _check_empty(_download(server, MINUTE, StartDateTime=start, EndDateTime=start + DAY))


@must(25, "An unknown symbol has no history", "a reject or NoRecordsToReturn 1", answered, echoed)
def unknown(server: ServerUnderTest) -> str:
    name = Name(NO_SUCH_SYMBOL, server.settings.exchange)
    return _check_empty(_download(server, MINUTE, name, MaxDaysToReturn=1))


@must(26, "Asking for zlib gives what the header says", "readable records", ordered, ends)
def inflates(server: ServerUnderTest) -> str:
    words = _check_ends(zipped(server))
    return f"{words}, {'compressed' if zipped(server).compressed else 'not compressed'}"


@should(
    27,
    "A connection serves again, or the logon says not",
    "a second answer, or OneHistoricalPriceDataRequestPerConnection 1",
    ends,
)
def reusable(server: ServerUnderTest) -> str:
    where = downloads.port(server)
    if where.logon.OneHistoricalPriceDataRequestPerConnection:
        return "the logon says one request a connection"
    days(server)  # so that there has been a second request
    failure = where.failed_reuse or minutes(server).ended
    if failure:
        raise Broken(f"the flag is 0, yet after the first answer, {failure}")
    if not where.times_reused:
        raise Skip("no connection was left to ask on again")
    return "a second request was answered"


@should(28, "History that is served is advertised", "the flag at 1, or no service", logged_on)
def advertised(server: ServerUnderTest) -> str:
    if server.advertises("history") or downloads.port(server).is_advertised:
        return "HistoricalPriceDataSupported is 1"
    request = request_for(server, symbol_under_test(server), DAY, MaxDaysToReturn=10)
    answer = download(server, request).answer
    holds(not answer.rows, f"HistoricalPriceDataSupported is 0, yet the request got {answer}")
    return "HistoricalPriceDataSupported is 0, and the request was not served"
