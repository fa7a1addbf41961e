"""Checks that the server keeps an idle session, and sends heartbeats as it was asked to."""

from itertools import accumulate, pairwise
from typing import NamedTuple

from dtccli import clock
from dtccli.client.session.waiting import now
from dtccli.conform.case import Section, Stage
from dtccli.conform.frames import WireFrame
from dtccli.conform.judging import Broken, Skip, counted, holds, none_of
from dtccli.conform.notes import OWN_HEARTBEAT_PACE
from dtccli.conform.parameters import CLOCK_SKEW
from dtccli.conform.probe import Probe
from dtccli.conform.sections.logon import logged_on
from dtccli.conform.server import ServerUnderTest, observation
from dtccli.protocol import messages as m

section = Section("heartbeats", Stage.IDLE)
must = section.must
should = section.should
_SLACK = 1.5  # a heartbeat is on time up to this many intervals after the last
_EARLIEST_SECONDS = 1e8
_MOST_GAPS = 4
_FIRST_PAUSE = 1.25  # intervals before dtc's next heartbeat, so that the server's comes first
_SIERRA_CHARTS_PACES = (9, 11)  # it beats every 10 s when asked for less


class Idle(NamedTuple):
    """This records a spell in which dtc sent nothing but heartbeats."""

    beats: list[m.Heartbeat]
    pace: float | None
    """The seconds between two of them."""
    waited: float
    ended: str
    only_answers: bool
    """True if the server sent a heartbeat for each of dtc's, and none of its own."""
    is_flood: bool
    """True if far more came than were asked for."""


def _beats(probe: Probe) -> list[WireFrame]:
    """List the heartbeats of both sides."""
    return [frame for frame in probe.transcript.frames if type(frame.message) is m.Heartbeat]


def _leads(probe: Probe) -> list[int]:
    """List how many more heartbeats the server had sent than dtc, after each heartbeat."""
    return list(accumulate(-1 if frame.is_sent else 1 for frame in _beats(probe)))


def _only_answers(server: ServerUnderTest, probe: Probe, seconds: float) -> bool:
    """Tell whether the server's heartbeats are only answers, by sending none for `seconds`.

    Answers never outnumber dtc's heartbeats, and they catch up with them at once.
    """
    if max(_leads(probe)) > 0 or probe.ended:
        return False
    probe.stop_heartbeats()
    probe.listen(server.waits.quiet, until=lambda: _leads(probe)[-1] >= 0)
    is_level = _leads(probe)[-1] == 0
    if is_level:
        probe.listen(seconds, until=lambda: _leads(probe)[-1] > 0)
    only_answers = is_level and _leads(probe)[-1] == 0
    probe.keep_alive(0)
    return only_answers


@observation
def idle(server: ServerUnderTest) -> Idle:
    """Stay idle until the heartbeats show the server's pace, or it is plain that none will."""
    probe = server.session()
    interval = server.settings.heartbeat
    start = now()

    def is_on_time(gap: float) -> bool:
        return 1 / 2 < gap / interval < _SLACK

    def gaps() -> list[float]:
        times = [frame.at for frame in _beats(probe) if not frame.is_sent]
        # Some servers beat only while idle, so a long gap from the busy time proves nothing.
        return [
            later - earlier
            for earlier, later in pairwise(times)
            if earlier > start or is_on_time(later - earlier)
        ]

    probe.send(m.Heartbeat())
    probe.keep_alive(_FIRST_PAUSE)
    probe.listen(server.waits.settle)
    # Sierra Chart keeps a slower pace than it was asked for.
    longest_wait = max(2 * _SLACK * interval, 2.5 * server.patience)
    # One heartbeat that is early or late does not make a pace.
    probe.listen(
        longest_wait, until=lambda: any(map(is_on_time, gaps())) or len(gaps()) >= _MOST_GAPS
    )
    pace = min(gaps(), key=lambda gap: abs(gap - interval), default=None)
    waited = now() - start
    ended = probe.ended
    intervals = (now() - probe.transcript.frames[0].at) / interval
    is_flood = _leads(probe)[-1] > intervals + 2
    only_answers = _only_answers(server, probe, longest_wait)
    return Idle(probe.transcript.of(m.Heartbeat), pace, waited, ended, only_answers, is_flood)


@must(1, "A client that sends only heartbeats is kept", "an open connection", logged_on)
def kept(server: ServerUnderTest) -> str:
    return holds(not idle(server).ended, idle(server).ended or "it stayed open")


@must(2, "The server sends heartbeats", "Heartbeat (3)", kept)
def sent(server: ServerUnderTest) -> str:
    seen = idle(server)
    holds(
        seen.beats, f"none in {seen.waited:.0f} s, at an interval of {server.settings.heartbeat} s"
    )
    holds(not seen.only_answers, "only in answer to dtc's, and none once dtc sent none")
    return counted(seen.beats, "heartbeat")


@should(3, "Heartbeats keep the pace that the logon asked for", "one in each interval", sent)
def paced(server: ServerUnderTest) -> str:
    seen = idle(server)
    interval = server.settings.heartbeat
    if seen.pace is None:
        raise Broken(f"no two in {seen.waited:.0f} s, at an interval of {interval} s")
    words = f"{seen.pace:.1f} s apart, at an interval of {interval} s"
    holds(not seen.is_flood, f"{counted(seen.beats, 'heartbeat')}, several in each interval")
    shortest, longest = _SIERRA_CHARTS_PACES
    if seen.pace >= _SLACK * interval and shortest < seen.pace < longest:
        raise Broken(words, OWN_HEARTBEAT_PACE)
    return holds(seen.pace < _SLACK * interval, words)


@must(4, "A heartbeat's time, if set, is in seconds", "seconds since 1970", sent)
def timed(server: ServerUnderTest) -> str:
    times = [each.CurrentDateTime for each in idle(server).beats if each.CurrentDateTime]
    if not times:
        raise Skip("the heartbeats carry no time, which is allowed")
    faults = (
        f"CurrentDateTime {each}"
        for each in times
        if not _EARLIEST_SECONDS < each < clock.seconds() + CLOCK_SKEW
    )
    return none_of(faults, times, "time")


@should(5, "Nothing is dropped for a client that keeps up", "NumDroppedMessages 0", sent)
def nothing_dropped(server: ServerUnderTest) -> str:
    most = max(each.NumDroppedMessages for each in idle(server).beats)
    return holds(not most, f"NumDroppedMessages {most}")
