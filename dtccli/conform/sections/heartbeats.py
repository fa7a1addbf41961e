"""Keeping a session alive."""

from typing import NamedTuple

from dtccli.client.session.waiting import now
from dtccli.conform.case import Section, Skip, Stage, counted, holds, none_of
from dtccli.conform.sections.logon import logged_on
from dtccli.conform.survey import Survey, observation
from dtccli.protocol import messages as m

section = Section("heartbeats", Stage.IDLE)
must, should = section.must, section.should
_SLACK = 1.5
_NOT_SECONDS = 1e11


class Idle(NamedTuple):
    """A spell of sending nothing but heartbeats."""

    beats: list[m.Heartbeat]
    pace: float | None
    """The seconds between the last two."""
    waited: float
    ended: str


@observation
def idle(server: Survey) -> Idle:
    probe, interval, start = server.session(), server.settings.heartbeat, now()

    def times() -> list[float]:
        return [
            each.at for each in probe.transcript.received() if type(each.message) is m.Heartbeat
        ]

    def has_pace() -> bool:
        # Some servers beat only while idle, so a long gap from the busy time proves nothing.
        last = times()[-2:]
        return len(last) == 2 and (
            last[0] > start or 1 / 2 < (last[1] - last[0]) / interval < _SLACK
        )

    probe.send(m.Heartbeat())
    probe.listen(server.waits.settle)
    # Sierra Chart keeps a slower pace than it was asked for.
    probe.listen(max(2 * _SLACK * interval, 2.5 * server.patience), has_pace)
    pace = times()[-1] - times()[-2] if has_pace() else None
    return Idle(probe.transcript.of(m.Heartbeat), pace, now() - start, probe.ended)


@must(1, "A client that sends only heartbeats is kept", "an open connection", logged_on)
def kept(server: Survey) -> str:
    return holds(not idle(server).ended, idle(server).ended or "it stayed open")


@must(2, "The server sends heartbeats", "Heartbeat (3)", kept)
def sent(server: Survey) -> str:
    seen = idle(server)
    holds(
        seen.beats, f"none in {seen.waited:.0f} s, at an interval of {server.settings.heartbeat} s"
    )
    return counted(seen.beats, "heartbeat")


@should(3, "Heartbeats keep the pace that the logon asked for", "one in each interval", sent)
def paced(server: Survey) -> str:
    seen, interval = idle(server), server.settings.heartbeat
    holds(seen.pace is not None, f"no two in {seen.waited:.0f} s, at an interval of {interval} s")
    pace = seen.pace or 0
    return holds(pace < _SLACK * interval, f"{pace:.1f} s apart, at an interval of {interval} s")


@must(4, "A heartbeat's time, if set, is in seconds", "seconds since 1970", sent)
def timed(server: Survey) -> str:
    if not (times := [each.CurrentDateTime for each in idle(server).beats if each.CurrentDateTime]):
        raise Skip("the heartbeats carry no time, which is allowed")
    faults = (f"CurrentDateTime {each}" for each in times if not 1e8 < each < _NOT_SECONDS)
    return none_of(faults, times, "time")


@should(5, "Nothing is dropped for a client that keeps up", "NumDroppedMessages 0", sent)
def nothing_dropped(server: Survey) -> str:
    most = max(each.NumDroppedMessages for each in idle(server).beats)
    return holds(not most, f"NumDroppedMessages {most}")
