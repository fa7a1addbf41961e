"""One idea has one spelling in every command, and the spellings that people guess work."""

import shlex
from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path

import click
import pytest
from click.shell_completion import ShellComplete

import dtccli
from dtccli.cli.base import setting_flags
from dtccli.cli.manual import walk
from dtccli.cli.root import root
from dtccli.config.recent import remember_symbols
from tests.support.broker import batch, sent
from tests.support.scid import HEADER, trade
from tests.support.stored import micros, write

COMMANDS = {context.command_path: context.command for context in walk()}
RANGE = {"--start", "--since", "--end", "--until", "--days"}
OTHER_WORDS = {"--from", "--to", "--begin", "--output", "--qty", "--size", "--ticker", "--symbols"}


def options_of(command):
    return [each for each in command.params if isinstance(each, click.Option)]


def flags_of(command):
    return {flag for option in options_of(command) for flag in option.opts}


def test_a_flag_has_the_same_spellings_in_every_command():
    spellings = defaultdict(set)
    for command in COMMANDS.values():
        assert not flags_of(command) & OTHER_WORDS
        for option in options_of(command):
            spellings[option.opts[0]].add(frozenset(option.opts))
    assert {flag: found for flag, found in spellings.items() if len(found) > 1} == {}


def test_a_command_with_a_range_has_all_of_its_flags():
    partial = {
        path: flags_of(command) & RANGE
        for path, command in COMMANDS.items()
        if set() < flags_of(command) & RANGE < RANGE
    }
    # These name one moment: where a replay begins, and when an order expires.
    assert partial == {
        "dtc sim": {"--start", "--since"},
        "dtc buy": {"--until"},
        "dtc sell": {"--until"},
        "dtc oco": {"--until"},
    }


def test_a_symbol_is_an_argument_and_a_flag():
    only_flag = set()
    for path, command in COMMANDS.items():
        arguments = {each.name for each in command.params if isinstance(each, click.Argument)}
        if arguments & {"symbol", "symbols"}:
            assert "--symbol" in flags_of(command), path
        elif "--symbol" in flags_of(command) and not arguments:
            only_flag.add(path)
        assert ("--symbols-from" in flags_of(command)) == ("symbols" in arguments), path
    assert only_flag == {"dtc check"}  # a Nagios plugin takes no arguments


def test_a_symbol_either_way(dtc, sim):
    assert dtc(sim, "buy", 1, "--symbol", "ESZ4", "--market", "-y", "--wait").code == 0
    assert dtc(sim, "buy", 1, "NQZ4", "--market", "-y", "--wait").code == 0
    for command in ("positions", "fills"):
        for words in (["NQZ4"], ["--symbol", "NQZ4"], ["NQZ4", "--symbol", "NQZ4"]):
            rows = dtc(sim, command, *words, "--format", "jsonl").lines
            assert [row["symbol"] for row in rows] == ["NQZ4"]
    assert "no working orders in ESZ4" in dtc(sim, "orders", "ESZ4").err


@pytest.mark.parametrize(
    "line",
    [
        "flatten ESZ4 --symbol NQZ4 -y",
        "flatten --all --symbol NQZ4 -y",
        "chart ESZ4 --symbol NQZ4",
        "positions all",
        "positions ESZ4,NQZ4",
        "pnl today",
        "fills --start 3d --end 1d --days 1",
        "fills --start 1d --end 3d",
        "journal --days 0",
        "balance --end 1d",
    ],
)
def test_what_could_mislead_is_refused(dtc, broker, line):
    assert (dtc(broker, *line.split()).code, sent(broker)) == (2, [])


def test_several_symbols(dtc, sim):
    Path("list.txt").write_text("ESZ4\nNQZ4\n", "utf-8")
    quotes = dtc(sim, "quote", "--symbols-from", "list.txt", "--once", "--format", "jsonl").lines
    assert [each["symbol"] for each in quotes] == ["ESZ4", "NQZ4"]


def test_a_tape_of_two_symbols(dtc, broker):
    def print_one(client, request):
        trade = {"Type": 107, "Price": 400000, "Volume": 1, "DateTime": 1.7e9}
        client.send(trade | {"SymbolID": request["SymbolID"]})

    broker.on[101] = print_one
    trades = dtc(broker, "tape", "ESZ4", "NQZ4", "--count", 2).lines
    assert {each["symbol"] for each in trades} == {"ESZ4", "NQZ4"}


@pytest.fixture
def four_days(broker):
    """Buy 2 on 1 November, sell one each on the 2nd and the 3rd, and buy 1 on the 4th."""
    rows = [
        {
            "Type": 304,
            "Symbol": "ESZ4",
            "TradeAccount": "A",
            "UniqueExecutionID": str(day),
            "BuySell": 1 if change > 0 else 2,
            "Quantity": abs(change),
            "Price": 400_000 + 100 * day,
            "DateTime": micros(f"2024-11-0{day}") // 10**6,
        }
        for day, change in enumerate([2, -1, -1, 1], 1)
    ]
    broker.answer(303, *batch(*rows))
    broker.answer(305, *batch({"Type": 306, "Symbol": "ESZ4", "TradeAccount": "A", "Quantity": 1}))
    return broker


@pytest.mark.parametrize(
    ("flags", "prices"),
    [
        ("--start 2024-11-03", [4003, 4004]),
        ("--since 2024-11-02 --until 2024-11-04", [4002, 4003]),
        ("--start 2024-11-01 --days 2", [4001, 4002]),
        ("--end 2024-11-04 --days 1", [4003]),
        ("--end 2024-11-09", [4002, 4003, 4004]),
    ],
)
def test_the_range_of_fills(dtc, four_days, flags, prices):
    fills = dtc(four_days, "fills", *flags.split(), "--format", "jsonl").lines
    assert [each["price"] for each in fills] == prices


def test_results_up_to_an_end_ignore_what_was_traded_later(dtc, four_days):
    words = ["pnl", "ESZ4", "--start", "2024-11-01", "--format", "jsonl", "--end"]
    assert [each["points"] for each in dtc(four_days, *words, "2024-11-03").lines] == [1]
    partly = dtc(four_days, *words, "2024-11-03", "--by", "position")
    assert partly.lines == [] and "still open" in partly.err
    wholly = dtc(four_days, *words, "2024-11-04", "--by", "position")
    assert [each["points"] for each in wholly.lines] == [1.5]
    with dtccli.connect(port=four_days.port) as client:
        period = client.review(since="2024-11-01", until="2024-11-03").period
    assert period.end == datetime(2024, 11, 3, tzinfo=UTC)


def test_the_range_of_the_journal(dtc, broker):
    dtc(broker, "buy", 1, "ESZ4", "--limit", 3990, "-y")
    counts = {"--days 1": 1, "--end 1h": 0, "--start 3d --days 1": 0, "--since 1h": 1}
    for flags, count in counts.items():
        assert len(dtc("journal", *flags.split(), "--format", "jsonl").lines) == count, flags


def test_history_takes_since_and_until(dtc, sim):
    span = ["--since", "2024-11-01", "--until", "2024-11-01 00:03"]
    assert len(dtc(sim, "history", "--symbol", "ESZ4", *span).csv) == 3


def test_a_chart_of_the_last_days(dtc):
    prices = {name: [10.0, 5000.0] for name in ("open", "high", "low", "close")}
    times = [micros("2024-11-01"), micros("2024-11-09")]
    write("bars.parquet", "ES", "1m", time=times, volume=[1, 1], **prices)
    Path("ES.scid").write_bytes(HEADER + trade(0, 10) + trade(8 * 86_400, 5000))
    for file in ("bars.parquet", "ES.scid"):
        last_day = dtc("chart", file, "--days", 1)
        assert last_day.code == 0 and last_day.out != dtc("chart", file).out


def test_chart_completes_symbols_and_files():
    remember_symbols(["BTC/USD"])
    complete = ShellComplete(root, {}, "dtc", "").get_completions
    assert [each.value for each in complete(["chart"], "BTC/")] == ["BTC/USD"]
    assert [each.type for each in complete(["chart"], "./b")] == ["file"]


def test_the_settings_have_a_help_page_of_their_own(dtc):
    page = dtc("--help").out
    assert "dtc help settings" in page and "--heartbeat" not in page
    settings = dtc("help", "settings").out
    assert all(flag.opts[0] in settings for flag in setting_flags())


def test_dir_lists_the_api():
    assert set(dtccli.__all__) <= set(dir(dtccli))


def test_a_program_spells_a_range_as_history_does(four_days):
    span = {"start": "2024-11-01", "end": "2024-11-03"}
    with dtccli.connect(port=four_days.port) as client:
        assert [each.price for each in client.fills(**span)] == [4001, 4002]
        assert [each.points for each in client.pnl(**span)] == [1]
        with pytest.raises(TypeError, match="start or since"):
            client.balance_history(since="3d", **span)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fills --from 3d", "Did you mean '--start'?"),
        ("pnl --to 1d", "Did you mean '--end'?"),
        ("shell -c 'fills --from 3d'", "Did you mean '--start'?"),
        ("depth ESZ4 NQZ4", "(NQZ4). See"),
        ("fills NQZ4", "no fills in NQZ4"),
    ],
)
def test_a_guess_is_put_right(dtc, broker, line, words):
    assert words in dtc(broker, *shlex.split(line)).err


def test_a_symbol_in_the_place_of_an_id_is_named(dtc, sim):
    dtc(sim, "buy", 1, "ESZ4", "--limit", "bid-40t", "-y")
    for command, code in {"cancel": 5, "journal": 2}.items():
        result = dtc(sim, command, "ESZ4")
        assert result.code == code and "ESZ4 is a symbol, not an order's id" in result.err
    assert "no order 'NQZ4'" in dtc(sim, "journal", "NQZ4").err
