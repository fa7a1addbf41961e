"""Checks that the server keeps an idle session, and sends heartbeats as it was asked to."""

from typing import NamedTuple

from dtccli.client.session.waiting import now
from dtccli.conform.case import Section, Stage
from dtccli.conform.judging import Broken, Skip, counted, holds, none_of
from dtccli.conform.sections.logon import logged_on
from dtccli.conform.server import ServerUnderTest, observation
from dtccli.protocol import messages as m

section = Section("heartbeats", Stage.IDLE)
must = section.must
should = section.should
_SLACK = 1.5  # a heartbeat is on time up to this many intervals after the last
_EARLIEST_SECONDS = 1e8
_LATEST_SECONDS = 1e11


class Idle(NamedTuple):
    """This records a spell in which dtc sent nothing but heartbeats."""

    beats: list[m.Heartbeat]
    pace: float | None
    """The seconds between the last two."""
    waited: float
    ended: str


@observation
def idle(server: ServerUnderTest) -> Idle:
    """Stay idle until two heartbeats show the server's pace, or it is plain that none will."""
    probe = server.session()
    interval = server.settings.heartbeat
    start = now()

    def pace() -> float | None:
        times = [
            frame.at for frame in probe.transcript.received() if type(frame.message) is m.Heartbeat
        ]
        if len(times) < 2:
            return None
        earlier, later = times[-2:]
        gap = later - earlier
        # Some servers beat only while idle, so a long gap from the busy time proves nothing.
        if earlier > start or 1 / 2 < gap / interval < _SLACK:
            return gap
        return None

    probe.send(m.Heartbeat())
    probe.listen(server.waits.settle)
    # Sierra Chart keeps a slower pace than it was asked for.
    longest_wait = max(2 * _SLACK * interval, 2.5 * server.patience)
    probe.listen(longest_wait, until=lambda: pace() is not None)
    return Idle(probe.transcript.of(m.Heartbeat), pace(), now() - start, probe.ended)


@must(1, "A client that sends only heartbeats is kept", "an open connection", logged_on)
def kept(server: ServerUnderTest) -> str:
    return holds(not idle(server).ended, idle(server).ended or "it stayed open")


@must(2, "The server sends heartbeats", "Heartbeat (3)", kept)
def sent(server: ServerUnderTest) -> str:
    seen = idle(server)
    holds(
        seen.beats, f"none in {seen.waited:.0f} s, at an interval of {server.settings.heartbeat} s"
    )
    return counted(seen.beats, "heartbeat")


@should(3, "Heartbeats keep the pace that the logon asked for", "one in each interval", sent)
def paced(server: ServerUnderTest) -> str:
    seen = idle(server)
    interval = server.settings.heartbeat
    if seen.pace is None:
        raise Broken(f"no two in {seen.waited:.0f} s, at an interval of {interval} s")
    words = f"{seen.pace:.1f} s apart, at an interval of {interval} s"
    return holds(seen.pace < _SLACK * interval, words)


@must(4, "A heartbeat's time, if set, is in seconds", "seconds since 1970", sent)
def timed(server: ServerUnderTest) -> str:
    times = [each.CurrentDateTime for each in idle(server).beats if each.CurrentDateTime]
    if not times:
        raise Skip("the heartbeats carry no time, which is allowed")
    faults = (
        f"CurrentDateTime {each}"
        for each in times
        if not _EARLIEST_SECONDS < each < _LATEST_SECONDS
    )
    return none_of(faults, times, "time")


@should(5, "Nothing is dropped for a client that keeps up", "NumDroppedMessages 0", sent)
def nothing_dropped(server: ServerUnderTest) -> str:
    most = max(each.NumDroppedMessages for each in idle(server).beats)
    return holds(not most, f"NumDroppedMessages {most}")
