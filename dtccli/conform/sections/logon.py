"""Checks logging on and logging off."""

from dtccli.conform.case import Section, Stage
from dtccli.conform.judging import counted, has_text, holds, none_of
from dtccli.conform.sections import negotiation
from dtccli.conform.server import ServerUnderTest
from dtccli.protocol import messages as m
from dtccli.protocol.enums import LogonStatus
from dtccli.protocol.fields import fields_of

section = Section("logon")
must = section.must
should = section.should
_FLAGS = [
    field.name
    for field in fields_of(m.LogonResponse)
    if field.code == "B" and not field.name.startswith("Unused")
]
_DEPENDENT_FLAGS = {
    "OCOOrdersSupported": "TradingIsSupported",
    "BracketOrdersSupported": "TradingIsSupported",
    "MarketDepthUpdatesBestBidAndAsk": "MarketDepthIsSupported",
}


@must(1, "A logon request is answered", "LogonResponse (2)", negotiation.agreed)
def answered(server: ServerUnderTest) -> str:
    assert server.first.logon
    return server.first.logon.came()


@must(2, "The logon response gives one of the four results", "Result 1 to 4", answered)
def has_result(server: ServerUnderTest) -> str:
    assert server.first.response
    result = server.first.response.Result
    return holds(result in list(LogonStatus), f"Result {result}")


@must(3, "The connection stays open after a logon", "an open connection", has_result)
def logged_on(server: ServerUnderTest) -> str:
    return holds(not server.first.ended, server.first.ended or "it stayed open")


@must(4, "One logon gets one response", "1 response", has_result, stage=Stage.REVIEW)
def only_once(server: ServerUnderTest) -> str:
    responses = server.first.probe.transcript.of(m.LogonResponse)
    return holds(len(responses) == 1, counted(responses, "response"))


@should(5, "The logon response states its version", "ProtocolVersion 1 to 99", has_result)
def version(server: ServerUnderTest) -> str:
    number = server.logon.ProtocolVersion
    return holds(0 < number < 100, f"ProtocolVersion {number}")


@should(6, "The server gives its name", "some ServerName", has_result)
def named(server: ServerUnderTest) -> str:
    return has_text("ServerName", server.logon.ServerName)


@should(7, "The logon's result comes with words for the user", "some ResultText", has_result)
def explained(server: ServerUnderTest) -> str:
    return has_text("ResultText", server.logon.ResultText)


@must(8, "Each capability flag is 0 or 1", "0 or 1", has_result)
def flags(server: ServerUnderTest) -> str:
    values = {flag: getattr(server.logon, flag) for flag in _FLAGS}
    faults = (f"{flag} {value}" for flag, value in values.items() if value not in (0, 1))
    return none_of(faults, values, "flag")


@should(9, "No flag is set without the one that it builds on", "flags that agree", has_result)
def flags_agree(server: ServerUnderTest) -> str:
    faults = (
        f"{flag} 1 with {base} 0"
        for flag, base in _DEPENDENT_FLAGS.items()
        if getattr(server.logon, flag) and not getattr(server.logon, base)
    )
    return none_of(faults, _DEPENDENT_FLAGS, "flag")


@should(10, "A logoff ends the connection", "the server hangs up", logged_on, stage=Stage.LOGOFF)
def logoff(server: ServerUnderTest) -> str:
    probe = server.session()
    probe.send(m.Logoff("done"))
    probe.await_hang_up(server.waits.watch)
    probe.ended = "dtc logged off"  # so that it is not used again, even if it is still open
    holds(probe.is_hung_up, f"still open after {server.waits.watch:.3g} s")
    return "the server hung up"
