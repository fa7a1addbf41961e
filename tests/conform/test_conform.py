"""The command as a whole: honest servers, hopeless ones, the output and the files."""

import json
import struct
from pathlib import Path
from xml.etree import ElementTree

import pytest

from dtccli.conform import variants
from dtccli.conform.frames import FrameReader
from dtccli.conform.runner import CASES, SECTIONS
from dtccli.protocol import messages as m
from dtccli.protocol.enums import Encoding
from dtccli.protocol.fields import Message
from tests.support.clock import MIDDAY
from tests.support.faulty.server import Fault, answers, frames, ignores, replies, sets
from tests.support.faulty.table import FAULTS
from tests.support.results import ENCODINGS, wait_until
from tests.support.scripted import ES, SNAPSHOT
from tests.support.shared import FIXTURES

pytestmark = pytest.mark.clock(MIDDAY)  # the test order is a day order
KEYS = ["id", "status", "section", "rule", "expected", "got", "cause", "note"]
UNTIL_IT_MOVES = 60
"""A watch that ends only when the market has brought enough."""


def having(result, *statuses):
    return {row["id"]: row["got"] for row in result.json if row["status"] in statuses}


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_the_simulator_passes(conform, start, encoding):
    server = start()
    flags = ["--encoding", encoding, "--symbol", "ESZ4", "--trade", "--yes"]
    result = conform(server, *flags, watch=UNTIL_IT_MOVES)
    assert (having(result, "fail", "warn"), result.code) == ({}, 0)
    assert len(having(result, "pass")) > len(CASES) - 15
    assert [list(row) for row in result.json] == [KEYS] * len(CASES)
    assert {row["section"] for row in result.json} == set(SECTIONS)
    assert server.services.connections == 7
    assert "history prices: as displayed" in result.err
    assert ("zlib: one stream, ended" in result.err) == ("json" not in encoding)


@pytest.mark.parametrize(("quirks", "is_told"), [([], True), (["no-balances"], False)])
def test_the_daily_profit_is_told_only_of_balances_that_came(conform, start_sim, quirks, is_told):
    result = conform(start_sim(quirks=quirks), "--symbol", "ESZ4", "--only", "accounts")
    assert result.code == 0
    assert ("daily profit" in result.err) == is_told


def test_without_trade_it_is_gentle_and_finds_a_symbol(conform, start):
    server = start(accounts=("Sim1", "Sim2"))
    result = conform(server, watch=UNTIL_IT_MOVES)
    assert (having(result, "fail", "warn"), result.code) == ({}, 0)
    assert "market_data.4" in having(result, "pass")
    assert "--trade" in having(result, "skip")["orders.15"]
    sent = {type(each).__name__ for each in server.services.requests}
    assert not [name for name in sent if name.startswith(("Submit", "Cancel"))]
    assert (server.services.connections, server.services.most_at_once) == (6, 1)


@pytest.mark.parametrize("flags", ["--websocket", "--no-negotiate --encoding json"])
def test_a_preset_encoding_skips_only_the_negotiation(conform, sim, flags):
    result = conform(sim, *flags.split(), "--symbol", "ESZ4", "--only", "negotiation", "framing")
    assert (having(result, "fail", "warn"), result.code) == ({}, 0)
    assert "negotiation.1" in having(result, "skip")
    assert {"logon.3", "framing.4", "framing.10"} <= having(result, "pass").keys()


def test_a_server_that_shares_no_code_and_advertises_little(conform, server):
    server.logon = {"Type": 2, "Result": 1, "SecurityDefinitionsSupported": 1}
    server.logon["MarketDepthIsSupported"] = 0
    server.answer(506, ES)
    server.answer(101, SNAPSHOT | {"BidPrice": 400030})
    only = ["symbols.7", "market_data.8", "market_data.9", "depth", "accounts", "negotiation.7"]
    result = conform(server, "--symbol", "ESZ4", "--only", *only)
    assert having(result, "fail", "warn") == {
        "market_data.8": "bid 400030, ask 400025",
        "market_data.9": "400030, where a tick on the wire is 25",
    }
    assert having(result, "skip")["depth.5"] == "not advertised: MarketDepthIsSupported is 0"
    assert having(result, "pass")["negotiation.7"] == "declined, for json"
    assert result.code == 5 and "use --encoding json" in result.err


def test_a_silent_server_costs_one_wait(conform, server):
    server.on.clear()
    result = conform(server, "--timeout", 0.2)
    assert (list(having(result, "fail", "warn")), result.code) == (["negotiation.1"], 5)
    assert having(result, "skip")["orders.1"] == "it needs negotiation.1, which failed"
    assert len(wait_until(lambda: server.clients)) == 1


def test_a_server_that_only_logs_on_gets_less_and_less_time(conform, start):
    server = start(ignores(Message, lambda request: hasattr(request, "RequestID")))
    result = conform(server, "--timeout", 0.1, "--symbol", "ESZ4", "--only", "symbols", "accounts")
    failed = having(result, "fail")
    assert (failed["symbols.1"], failed["accounts.4"]) == (
        "nothing within 0.1 s",
        "nothing within 0.05 s",
    )


def test_an_endless_list_is_left(conform, server, monkeypatch):
    monkeypatch.setattr("dtccli.conform.answers.MOST_ROWS", 200)
    server.answer(500, *[{"Type": 501, "Exchange": "X"}] * 500)
    result = conform(server, "--only", "symbols.13")
    assert ("too long" in having(result, "skip")["symbols.13"], result.code) == (True, 0)


def test_what_is_no_fault_of_the_server_has_its_usual_exit(dtc, start_sim, closed_port):
    unreachable = dtc("--port", closed_port, "conform", "--junit", "out.xml")
    assert (unreachable.code, unreachable.out, Path("out.xml").exists()) == (3, "", False)
    refused = dtc(start_sim(password="other"), "conform")
    assert (refused.code, refused.out) == (4, "")
    assert "Wrong user name or password" in refused.err


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("--only logon.99", "runs from logon.1 to logon.10"),
        ("--only histroy", "Did you mean history?"),
        ("ESZ4", "--symbol"),
        ("--quantity 2", "goes with --trade"),
        ("--trade --yes", "name a symbol"),
        ("--junit a --report a", "the same file"),
        ("--symbol " + "X" * 70, "too long"),
    ],
)
def test_bad_input_is_refused_before_connecting(dtc, server, words, said):
    result = dtc(server, "conform", *words.split())
    assert (result.code, server.clients) == (2, [])
    assert said in result.err


def test_only_runs_what_is_needed(conform, start):
    server = start()
    result = conform(server, "--only", "Market-Data.20,logon.6", "--symbol", "ESZ4", form="csv")
    assert [row["id"] for row in result.csv] == [
        *("negotiation.1", "negotiation.3", "logon.1", "logon.2", "logon.3", "logon.6"),
        *("market_data.1", "market_data.18", "market_data.20"),
    ]
    assert server.services.connections == 1


def test_the_table_and_junit_keep_a_servers_text_inert(conform, start):
    text = "\x1b[2J<b>[red]" + "word " * 15
    refusal = answers(m.MarketDataRequest, lambda one: [m.MarketDataReject(one.SymbolID, text)])
    server = start(refusal & FAULTS["logon.4"])
    only = ["--only", "logon.4", "market_data", "--symbol", "ESZ4"]
    result = conform(server, *only, "--junit", "out/dtc.xml", form="table")
    assert max(map(len, result.out.splitlines())) <= 80 and "\x1b" not in result.out
    assert "FAIL logon.4" in result.out and "got       2 responses" in result.out
    assert result.out.endswith("30 cases: 14 passed, 1 failed, 1 warned, 14 skipped\n")
    root = ElementTree.parse("out/dtc.xml").getroot()
    assert [root.get(key) for key in ("tests", "failures", "skipped")] == ["30", "1", "14"]
    assert root.find(".//failure").get("message") == "expected 1 response; got 2 responses"
    assert "<b>[red]" in root.find(".//system-out").text


def test_a_file_that_cannot_be_written_costs_no_result(conform, sim):
    Path("plain").touch()
    result = conform(sim, "--only", "logon.1", "--junit", "plain/a.xml", "--report", "r.json")
    assert (result.code, len(result.json), Path("r.json").exists()) == (1, 3, True)


def test_facts_come_with_their_settings(conform, start):
    def in_wire_units(bar):
        return bar.LastPrice * 100

    server = start(sets(m.HistoricalPriceDataRecordResponse, LastPrice=in_wire_units))
    only = ["symbols.1", "market_data.1", "history.2"]
    result = conform(server, "--symbol", "ESZ4", "--only", *only)
    assert "in wire units, like the quotes; use dtc history --price-multiplier 0.01" in result.err


SECRETS = {"password": 'pa"ss\\wörd', "user": "Mortimer", "account": "Hedgerow", "other": "Thicket"}


@pytest.mark.parametrize("encoding", ["binary", "json", "protobuf"])
def test_the_report_keeps_no_secret(conform, start, monkeypatch, encoding):
    password, user, account, other = SECRETS.values()
    chatter = f"{password} {user.upper()} {other.lower()} has $100,000.00, not {account[:5]}"
    talkative = (
        sets(m.LogonResponse, ResultText=chatter, ServerName=f"for {user}")
        & sets(m.MarketDataReject, RejectText=chatter)
        & sets(m.AccountBalanceUpdate, InfoText=chatter, DailyProfitLoss=-7654.25)
        & replies(m.PositionUpdate, lambda row: [m.UserMessage(chatter), row])
    )
    garbage = b'{"Type":3,"CurrentDateTime":"Mortimer"}\0{"Type":20000,"A":"Hedgerow"}\0'
    if encoding != "json":
        garbage = struct.pack("<HH12s", 16, 20000, b"Hedgerow")
    fault = frames(m.AccountBalanceUpdate, lambda frame: garbage + frame) & talkative
    server = start(fault, accounts=(account, other), user=user, password=password)
    monkeypatch.setenv("DTC_PASSWORD", password)
    flags = ["--encoding", encoding, "--user", user, "--account", account, "--symbol", "ESZ4"]
    only = ["logon.7", "market_data.20", "accounts.9", "accounts.17", "orders.19"]
    result = conform(server, *flags, "--report", "r.json", "--trade", "-y", "--only", *only)
    assert (result.code, "wörd" in str(result.json) + result.err) == (0, False)
    report = json.loads(Path("r.json").read_text("utf-8"))
    text = json.dumps(report, ensure_ascii=False).lower()
    for secret in ("wörd", "mortimer", "hedge", "thicket", "100,000", "100000.", "7654.25"):
        assert secret not in text and secret.encode().hex() not in text
    fields = {each.get("name"): each.get("fields") for each in report["messages"]}
    assert fields["MarketDataReject"]["RejectText"] == "{0} {0} {0} has {0} not {0}".format("*" * 8)
    assert fields["AccountBalanceUpdate"]["CashBalance"] == "********"
    assert fields["SubmitNewSingleOrder"]["Quantity"] == 1


def test_a_password_that_the_server_cuts_short_is_masked(conform, start, monkeypatch):
    monkeypatch.setenv("DTC_PASSWORD", "hunterSecret")
    server = start(sets(m.LogonResponse, ResultText="you gave hunterSec"))
    assert conform(server, "--only", "logon.7").json[-1]["got"] == 'ResultText "you gave ********"'


def test_the_report_masks_accounts_that_no_chosen_case_lists(conform, start):
    server = start(sets(m.LogonResponse, ResultText="Welcome, Thicket"), accounts=("Thicket",))
    assert conform(server, "--only", "logon.7", "--report", "r.json").code == 0
    assert "Thicket" not in Path("r.json").read_text("utf-8")


def test_the_report_withholds_a_struct_whose_fields_have_slipped(conform, start):
    def slipped(frame):
        return struct.pack("<H", 126) + frame[2:4] + frame[8:130]

    server = start(frames(m.AccountBalanceUpdate, slipped))
    conform(server, "--timeout", 1, "--only", "accounts.12", "--report", "r.json")
    messages = json.loads(Path("r.json").read_bytes())["messages"]
    balances = [each for each in messages if each["type"] == 600]
    assert balances and not any("fields" in each for each in balances)


def test_the_report_keeps_the_shape_of_version_1(conform, sim):
    def shape(path):
        report = json.loads(path.read_bytes())
        return report["version"], [list(report[key][0]) for key in ("cases", "facts", "messages")]

    conform(sim, "--only", "logon.1", "--report", "r.json")
    version, (case, fact, message) = shape(FIXTURES / "formats" / "1" / "conform-report.json")
    assert shape(Path("r.json")) == (version, [[*case, "cause", "note"], fact, message])


def test_the_compilers_own_structs_are_not_called_misshapen():
    vectors = [json.loads(line) for line in (FIXTURES / "vectors.jsonl").read_bytes().splitlines()]
    for encoding in variants.STRUCTS:
        samples = [
            bytes.fromhex(each[encoding.label]) for each in vectors if each.get(encoding.label)
        ]
        found = [frame for sample in samples for frame in FrameReader(encoding).feed(sample)]
        assert len(found) > 30 and not any(map(variants.is_misshapen, found))


@pytest.mark.parametrize("encoding", Encoding)
@pytest.mark.parametrize("make", [variants.older, variants.newer])
def test_the_frames_of_other_versions_are_well_formed(encoding, make):
    request = m.SecurityDefinitionForSymbolRequest(7, "ESZ4")
    (frame,) = FrameReader(encoding).feed(make(request, encoding))
    assert frame.message == request and not variants.is_misshapen(frame)


def test_a_server_that_a_case_brings_down_has_failed(conform, start):
    def on_connect(session):
        if server.services.connections > 1:
            session.close()

    crash = Fault(on_connect=on_connect) & FAULTS["framing.5"] & ignores(m.Logoff)
    server = start(crash)
    result = conform(server, "--symbol", "ESZ4", "--only", "framing")
    assert (list(having(result, "fail")), result.code) == (["framing.5"], 5)
    assert having(result, "skip")["framing.6"] == "the run stopped before it"
    assert "a further connection got no logon" in result.err
