"""Historical prices."""

from itertools import pairwise

from dtccli import clock
from dtccli.client.symbols import Name
from dtccli.conform import downloads
from dtccli.conform.answers import Answer
from dtccli.conform.case import (
    Broken,
    Section,
    Skip,
    Stage,
    counted,
    holds,
    none_of,
    quoted,
)
from dtccli.conform.downloads import (
    Bar,
    Download,
    Header,
    download,
    is_end,
    request_for,
    seconds_of,
    stamp_of,
)
from dtccli.conform.frames import name_of
from dtccli.conform.sections.logon import logged_on
from dtccli.conform.sections.symbols import subject
from dtccli.conform.survey import NO_SUCH_SYMBOL, Survey, observation
from dtccli.protocol import messages as m

section = Section("history", Stage.HISTORY)
must, should = section.must, section.should
MINUTE, DAY = 60, 86_400
_DAYS = 4  # enough to reach back over a long weekend
_EARLIEST = 315_532_800  # 1980
_ENDS = "a final record, NoRecordsToReturn or a reject"


def _get(server: Survey, interval: int, name: Name | None = None, **more: int) -> Download:
    request = request_for(server, name or subject(server), interval, **more)
    if not downloads.port(server).is_advertised:
        raise Skip("not advertised: HistoricalPriceDataSupported is 0")
    return download(server, request)


@observation
def minutes(server: Survey) -> Download:
    return _get(server, MINUTE, MaxDaysToReturn=_DAYS)


def span(server: Survey) -> tuple[int, int]:
    """The starts of two recent minutes that have bars, with some on either side."""
    records = minutes(server).records[-20:]
    start, end = (seconds_of(records[len(records) * part // 4]) for part in (1, 3))
    return int(start // MINUTE * MINUTE), int(end // MINUTE * MINUTE)


@observation
def window(server: Survey) -> Download:
    start, end = span(server)
    return _get(server, MINUTE, StartDateTime=start, EndDateTime=end)


@observation
def ticks(server: Survey) -> Download:
    start, _ = span(server)
    return _get(server, 0, StartDateTime=start, EndDateTime=start + MINUTE)


@observation
def days(server: Survey) -> Download:
    return _get(server, DAY, MaxDaysToReturn=10)


@observation
def zipped(server: Survey) -> Download:
    start, end = span(server)
    return _get(server, MINUTE, StartDateTime=start, EndDateTime=end, UseZLibCompression=1)


def _ends(seen: Download) -> str:
    answer = seen.answer
    answer.came()
    if answer.is_cut:
        raise Skip("there are too many records to read to the end")
    if answer.reject:
        return str(answer)
    words = counted(seen.records, "record")
    holds(seen.records or any(map(is_end, answer.rows)), f"a header; then {answer.silence}")
    holds(any(map(is_end, answer.rows)), f"{words}, none marked final; then {answer.silence}")
    return f"{words}, and the end"


def _in_order(seen: Download) -> str:
    faults = (
        f"time {stamp_of(later)} after {stamp_of(earlier)}"
        for earlier, later in pairwise(seen.records)
        if seconds_of(later) < seconds_of(earlier)
    )
    return none_of(faults, seen.records, "record")


def _is_empty(seen: Download) -> str:
    holds(not seen.records, counted(seen.records, "record"))
    return _ends(seen)


@must(1, "A history request is answered", "a header (801) or a reject (802)", logged_on)
def answered(server: Survey) -> str:
    return minutes(server).answer.came()


@should(2, "The symbol under test has minute bars", f"bars of the last {_DAYS} days", answered)
def served(server: Survey) -> str:
    seen = minutes(server)
    seen.answer.was_served()
    if not seen.records:
        holds(seen.answer.is_complete, f"a header; then {seen.answer.silence}")
    return holds(seen.records, counted(seen.records, "record"))


@must(3, "A header comes before the records", "the header (801) first", served)
def header_first(server: Survey) -> str:
    first = minutes(server).answer.rows[0]
    return holds(isinstance(first, Header), f"{name_of(first)} first")


@must(4, "The header comes once", "1 header", header_first)
def header_once(server: Survey) -> str:
    headers = minutes(server).headers
    return holds(len(headers) == 1, counted(headers, "header"))


@must(5, "Header and records carry the request's id", "the same RequestID", answered)
def echoed(server: Survey) -> str:
    answer = minutes(server).answer
    return Answer(answer.request, answer.replies, answer.own + answer.strays).echoed_id()


@must(6, "The header repeats the interval", "RecordInterval 60", header_first)
def interval(server: Survey) -> str:
    given = minutes(server).headers[0].RecordInterval
    return holds(given == MINUTE, f"RecordInterval {given}")


@must(7, "A header with records after it does not deny them", "NoRecordsToReturn 0", header_first)
def not_denied(server: Survey) -> str:
    flag = minutes(server).headers[0].NoRecordsToReturn
    return holds(not flag, f"NoRecordsToReturn {flag}")


@must(8, "Records are compressed only on request", "UseZLibCompression 0", answered)
def not_zipped(server: Survey) -> str:
    flags = [header.UseZLibCompression for header in minutes(server).headers]
    return none_of((f"UseZLibCompression {flag}" for flag in flags if flag), flags, "header")


@must(9, "The records come to a marked end", "IsFinalRecord 1, or a trailer (807)", served, echoed)
def ends(server: Survey) -> str:
    return _ends(minutes(server))


@must(10, "No record follows the final one", "IsFinalRecord 1 on the last alone", ends)
def ends_once(server: Survey) -> str:
    rows = [row for row in minutes(server).answer.rows if hasattr(row, "IsFinalRecord")]
    faults = (
        f"record {at:,} of {len(rows):,} is marked final"
        for at, row in enumerate(rows[:-1], 1)
        if is_end(row)
    )
    return none_of(faults, rows, "record")


@should(11, "The end is a record, as Sierra Chart needs", "IsFinalRecord 1", ends)
def no_trailer_alone(server: Survey) -> str:
    rows = minutes(server).answer.rows
    holds(any(getattr(row, "IsFinalRecord", 0) for row in rows), "only a trailer (807)")
    return "a final record"


@should(12, "No logoff follows history, as Sierra Chart needs", "no Logoff (5)", ends)
def no_logoff(server: Survey) -> str:
    for frame in minutes(server).answer.frames:
        if isinstance(frame.message, m.Logoff):
            raise Broken(f"a logoff: {quoted(frame.message.Reason)}")
    return "none came"


@must(13, "Records are timed from 1970", "seconds or microseconds, from 1980 to now", served)
def timed(server: Survey) -> str:
    records, latest = minutes(server).records, clock.seconds() + DAY
    odd = (row for row in records if not _EARLIEST < seconds_of(row) < latest)
    return none_of((f"time {stamp_of(row)}" for row in odd), records, "record")


@must(14, "Records run from oldest to newest", "times that never fall", timed)
def ordered(server: Survey) -> str:
    return _in_order(minutes(server))


@must(15, "No minute has two bars", "times that differ", ordered)
def distinct(server: Survey) -> str:
    records = minutes(server).records
    twins = (one for one, two in pairwise(records) if stamp_of(one) == stamp_of(two))
    return none_of((f"two at time {stamp_of(row)}" for row in twins), records, "record")


def _is_within(bar: Bar) -> bool:
    return all(bar.LowPrice <= price <= bar.HighPrice for price in (bar.OpenPrice, bar.LastPrice))


@must(16, "A bar opens and closes within its range", "low <= open, last <= high", served)
def sound(server: Survey) -> str:
    # An open of 0, or hugely negative, marks a single trade with the ask and bid beside it.
    bars = [bar for bar in minutes(server).bars if bar.OpenPrice and bar.OpenPrice > -1e30]
    faults = (
        f"open {bar.OpenPrice:.10g}, high {bar.HighPrice:.10g}, "
        f"low {bar.LowPrice:.10g}, last {bar.LastPrice:.10g}"
        for bar in bars
        if not _is_within(bar)
    )
    return none_of(faults, bars, "bar")


@should(17, "Bid and ask volume fit into a bar's volume", "bid + ask <= volume", served)
def volumes(server: Survey) -> str:
    bars = minutes(server).bars
    faults = (
        f"volume {bar.Volume:g}, at bid {bar.BidVolume:g}, at ask {bar.AskVolume:g}"
        for bar in bars
        if bar.BidVolume + bar.AskVolume > bar.Volume * 1.000001
    )
    return none_of(faults, bars, "bar")


@must(18, "MaxDaysToReturn limits the answer", f"{_DAYS} trading days at most", timed)
def days_limited(server: Survey) -> str:
    dates = {seconds_of(row) // DAY for row in minutes(server).records}
    # A trading day may start on the evening before, and so touch two dates.
    return holds(len(dates) <= 2 * _DAYS, f"records of {counted(dates, 'date')}")


@must(19, "A start and an end limit the answer", "the bars between them", ordered, ends)
def ranged(server: Survey) -> str:
    seen, (start, end) = window(server), span(server)
    if seen.answer.reject or start == end:
        raise Skip(str(seen.answer) if seen.answer.reject else "there are too few bars")
    holds(seen.records, f"none of the bars that came before: {seen.answer}")
    outside = (row for row in seen.records if not start <= seconds_of(row) < end + MINUTE)
    faults = (f"a bar at {seconds_of(row):.0f}, outside {start} to {end}" for row in outside)
    return none_of(faults, seen.records, "bar")


@must(20, "A request for ticks is answered to its end", _ENDS, ordered, ends)
def ticks_end(server: Survey) -> str:
    return _ends(ticks(server))


@must(21, "Ticks come in one type of record", "803 or 804, not both", ticks_end)
def ticks_alike(server: Survey) -> str:
    if not (kinds := sorted({name_of(row) for row in ticks(server).records})):
        raise Skip("no tick came")
    return holds(len(kinds) == 1, " and ".join(kinds))


@must(22, "Ticks run from oldest to newest", "times that never fall", ticks_end)
def ticks_ordered(server: Survey) -> str:
    return _in_order(ticks(server))


@must(23, "A request for daily bars is answered to its end", _ENDS, ends)
def days_end(server: Survey) -> str:
    return _ends(days(server))


@must(24, "A range with no data is said to be empty", "NoRecordsToReturn 1 or a reject", ends)
def empty(server: Survey) -> str:
    start = int(clock.seconds()) + 30 * DAY
    return _is_empty(_get(server, MINUTE, StartDateTime=start, EndDateTime=start + DAY))


@must(25, "An unknown symbol has no history", "a reject or NoRecordsToReturn 1", answered, echoed)
def unknown(server: Survey) -> str:
    name = Name(NO_SUCH_SYMBOL, server.settings.exchange)
    return _is_empty(_get(server, MINUTE, name, MaxDaysToReturn=1))


@must(26, "Asking for zlib gives what the header says", "readable records", ordered, ends)
def inflates(server: Survey) -> str:
    words = _ends(zipped(server))
    return f"{words}, {'compressed' if zipped(server).compressed else 'not compressed'}"


@should(
    27,
    "A connection serves again, or the logon says not",
    "a second answer, or OneHistoricalPriceDataRequestPerConnection 1",
    ends,
)
def reusable(server: Survey) -> str:
    where = downloads.port(server)
    if where.logon.OneHistoricalPriceDataRequestPerConnection:
        return "the logon says one request a connection"
    days(server)
    if failure := where.failed_reuse or minutes(server).ended:
        raise Broken(f"the flag is 0, yet after the first answer, {failure}")
    if not where.times_reused:
        raise Skip("no connection was left to ask on again")
    return "a second request was answered"


@should(28, "History that is served is advertised", "the flag at 1, or no service", logged_on)
def advertised(server: Survey) -> str:
    if server.advertises("history") or downloads.port(server).is_advertised:
        return "HistoricalPriceDataSupported is 1"
    request = request_for(server, subject(server), DAY, MaxDaysToReturn=10)
    answer = download(server, request).answer
    holds(not answer.rows, f"HistoricalPriceDataSupported is 0, yet the request got {answer}")
    return "HistoricalPriceDataSupported is 0, and the request was not served"
