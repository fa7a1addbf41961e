"""Checks historical prices: minute bars, ticks, daily bars, ranges and compression.

An `@observation` downloads once, and the cases share its answer. `@must` and `@should` take a
case's number, its rule, what is expected, and the cases that it depends on. A case returns what it
saw, or raises `Broken` or `Skip`. So do `holds`, `none_of`, and an answer's `came` and
`was_served`, which is why they also stand alone as assertions.
"""

from itertools import pairwise

from dtccli import clock
from dtccli.client.symbols import Name
from dtccli.conform import downloads, notes
from dtccli.conform.case import Section, Stage
from dtccli.conform.downloads import (
    Bar,
    Header,
    HistoryAnswer,
    download,
    request_for,
    seconds_of,
    stamp_of,
)
from dtccli.conform.frames import ends_download, name_of
from dtccli.conform.judging import Broken, Skip, counted, holds, none_of, quoted
from dtccli.conform.parameters import CLOCK_SKEW, NO_SUCH_SYMBOL
from dtccli.conform.sections.logon import logged_on
from dtccli.conform.sections.symbols import known_symbol, symbol_under_test
from dtccli.conform.server import ServerUnderTest, observation
from dtccli.protocol import messages as m
from dtccli.protocol.fields import Message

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


def _request(server: ServerUnderTest, name: Name, interval: int, **more: int) -> Message:
    if not downloads.port(server).is_advertised:
        raise Skip("not advertised: HistoricalPriceDataSupported is 0")
    return request_for(server, name, interval, **more)


def _download(server: ServerUnderTest, interval: int, **more: int) -> HistoryAnswer:
    request = _request(server, known_symbol(server), interval, **more)
    return download(server, request, expects_data=True)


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
    answer.echoed_id()
    if answer.is_cut:
        raise Skip("there are too many records to read to the end")
    if answer.reject:
        return str(answer)
    words = counted(seen.records, "record")
    if any(ends_download(row) for row in answer.rows):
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
    words = _check_ends(seen)
    is_said = seen.answer.reject or any(header.NoRecordsToReturn for header in seen.headers)
    holds(is_said, "no records, yet NoRecordsToReturn 0")
    return words


def _minute_of(record: Bar | downloads.Tick) -> int:
    return int(seconds_of(record) // MINUTE * MINUTE)


def _check_has_span(server: ServerUnderTest, seen: HistoryAnswer) -> None:
    """Check that an answer has each bar that the first download had within the span."""
    start, end = span(server)
    wanted = {_minute_of(row) for row in minutes(server).records if start <= _minute_of(row) < end}
    missing = wanted - {_minute_of(row) for row in seen.records}
    if missing:
        raise Broken(f"no bar at {min(missing)}, though one came before")


def _days_covered(seen: HistoryAnswer) -> int:
    """Count the spans of 24 hours that it takes to hold all the records."""
    count = 0
    day_end = float("-inf")
    for time in sorted(map(seconds_of, seen.records)):
        if time >= day_end:
            count += 1
            day_end = time + DAY
    return count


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
    rows = [row for row in minutes(server).answer.rows if not isinstance(row, Header)]
    if isinstance(rows[-1], downloads.Trailer):  # which may follow a final record
        rows.pop()
    faults = (
        f"record {at:,} of {len(rows):,} is marked final"
        for at, row in enumerate(rows[:-1], 1)
        if ends_download(row)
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
    latest = clock.seconds() + CLOCK_SKEW
    odd = (row for row in records if not _EARLIEST < seconds_of(row) < latest)
    return none_of((f"time {stamp_of(row)}" for row in odd), records, "record")


@must(14, "Records run from oldest to newest", "times that never fall", timed)
def ordered(server: ServerUnderTest) -> str:
    return _check_in_order(minutes(server))


@must(15, "No minute has two bars", "times that differ", ordered)
def distinct(server: ServerUnderTest) -> str:
    records = minutes(server).records
    twins = (one for one, two in pairwise(records) if _minute_of(one) == _minute_of(two))
    return none_of(
        (f"two in the minute from {_minute_of(row)}" for row in twins), records, "record"
    )


def _is_single_trade(bar: Bar) -> bool:
    """Tell whether the open marks a single trade, with the ask and the bid as high and low."""
    return bar.OpenPrice < _SINGLE_TRADE_MARK or (bar.OpenPrice == 0 and bar.NumTrades <= 1)


def _is_within(bar: Bar) -> bool:
    return all(bar.LowPrice <= price <= bar.HighPrice for price in (bar.OpenPrice, bar.LastPrice))


@must(16, "A bar opens and closes within its range", "low <= open, last <= high", served)
def sound(server: ServerUnderTest) -> str:
    bars = [bar for bar in minutes(server).bars if not _is_single_trade(bar)]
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
        or min(bar.BidVolume, bar.AskVolume) < 0
    )
    return none_of(faults, bars, "bar")


@must(18, "MaxDaysToReturn limits the answer", f"{_DAYS} trading days at most", timed)
def days_limited(server: ServerUnderTest) -> str:
    count = _days_covered(minutes(server))
    # A server may count whole days back, and add the current one.
    return holds(count <= _DAYS + 1, f"records of {counted(range(count), 'day')}")


@must(19, "A start and an end limit the answer", "the bars between them", ordered, ends)
def ranged(server: ServerUnderTest) -> str:
    seen = window(server)
    start, end = span(server)
    if seen.answer.reject:
        raise Skip(str(seen.answer))
    if start == end:
        raise Skip("there are too few bars")
    holds(seen.records, f"none of the bars that came before: {seen.answer}")
    _check_has_span(server, seen)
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
    seen = days(server)
    words = _check_ends(seen)
    for earlier, later in pairwise(seen.records):
        gap = abs(seconds_of(later) - seconds_of(earlier))
        holds(gap > MINUTE, f"bars {gap:.0f} s apart")
    return words


@must(24, "A range with no data is said to be empty", "NoRecordsToReturn 1 or a reject", ends)
def empty(server: ServerUnderTest) -> str:
    start = int(clock.seconds()) + 30 * DAY
    name = known_symbol(server)
    request = _request(server, name, MINUTE, StartDateTime=start, EndDateTime=start + DAY)
    return _check_empty(download(server, request, expects_data=False))


@must(25, "An unknown symbol has no history", "a reject or NoRecordsToReturn 1", answered, echoed)
def unknown(server: ServerUnderTest) -> str:
    name = Name(NO_SUCH_SYMBOL, server.settings.exchange)
    seen = download(server, _request(server, name, MINUTE, MaxDaysToReturn=1), expects_data=False)
    if not (seen.answer.messages or seen.ended):
        raise Broken(str(seen.answer), notes.SILENT_ON_UNKNOWN_SYMBOL)
    return _check_empty(seen)


@must(26, "Asking for zlib gives what the header says", "readable records", ordered, ends)
def inflates(server: ServerUnderTest) -> str:
    words = _check_ends(zipped(server))
    if not zipped(server).answer.reject:
        _check_has_span(server, zipped(server))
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
    window(server)  # a second request, for data that the server has at hand
    failure = where.failed_reuse or minutes(server).ended
    if failure:
        raise Broken(
            f"the flag is 0, yet after the first answer, {failure}", notes.ONE_DOWNLOAD_A_CONNECTION
        )
    if not where.times_reused:
        raise Skip("no connection was left to ask on again")
    return "a second request was answered"


@should(28, "History that is served is advertised", "the flag at 1, or no service", logged_on)
def advertised(server: ServerUnderTest) -> str:
    if server.advertises("history") or downloads.port(server).is_advertised:
        return "HistoricalPriceDataSupported is 1"
    request = request_for(server, symbol_under_test(server), DAY, MaxDaysToReturn=10)
    answer = download(server, request, expects_data=False).answer
    holds(not answer.rows, f"HistoricalPriceDataSupported is 0, yet the request got {answer}")
    return "HistoricalPriceDataSupported is 0, and the request was not served"
