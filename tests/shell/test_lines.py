import pytest

from dtccli.errors import InvalidInput
from dtccli.shell.lines import as_typed, split_line
from dtccli.shell.session import spelt_out
from dtccli.shell.shortforms import expand, keywords_of


@pytest.mark.parametrize(
    ("line", "commands"),
    [
        ("buy 1 @ 110'16 target 110'20", [["buy", "1", "@", "110'16", "target", "110'20"]]),
        (r'fills --out "C:\My Files\" # note', [["fills", "--out", "C:\\My Files\\"]]),
        (r"fills --out C:\new\table.csv", [["fills", "--out", r"C:\new\table.csv"]]),
        ("""x --text='a; #b' "it's" ''""", [["x", "--text=a; #b", "it's", ""]]),
        ("use ES#C; dtc orders;", [["use", "ES#C"], ["orders"]]),
        ("  # only a comment", []),
    ],
)
def test_words(line, commands):
    assert split_line(line) == commands


@pytest.mark.parametrize("line", ['buy "ES', "x 'a'b", 'x --text="open'])
def test_an_open_quote_is_refused(line):
    with pytest.raises(InvalidInput, match="quote"):
        split_line(line)


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ("buy 2 ESZ4 @ 5900.25", "buy --limit=5900.25 -- 2 ESZ4"),
        ("buy 2@-0.5 GTC", "buy --limit=-0.5 --tif=gtc -- 2"),
        ("protect ES stop-loss entry trail 8t", "protect ES --stop-loss entry --trail 8t"),
        ("close ES qty 1", "close ES --quantity 1"),
        ("sell 1 mkt", "sell --market -- 1"),
        ("sell 1 stop 5890 limit 5889", "sell --stop=5890 --limit=5889 -- 1"),
        ("buy 1 @ES @bid", "buy --limit=bid -- 1 @ES"),
        (
            "buy 1 @ 5900 target 5910 stop-loss 5895",
            "buy --limit=5900 --target=5910 --stop-loss=5895 -- 1",
        ),
        ("buy 1 DAY --market --text stop", "buy --market --text stop -- 1 DAY"),
        ("oco sell 1 limit 10 stop 5", "oco --limit=10 --stop=5 -- sell 1"),
        ("modify 1001 @ 5901 qty 3", "modify --price=5901 --quantity=3 -- 1001"),
        ("cancel all", "cancel --all"),
        ("cancel all ESZ4", "cancel --all --symbol ESZ4"),
        ("buy 1 MKT GTC", "buy --market --tif=gtc -- 1"),
        ("sell 1 STOP 5,890.25 LIMIT 110-16", "sell --stop=5,890.25 --limit=110-16 -- 1"),
        ("flatten", "flatten"),
    ],
)
def test_short_forms(short, long):
    assert expand(short.split(), {"--text"}) == long.split()


@pytest.mark.parametrize(
    "line",
    [
        "buy 1 5900",
        "buy 1 2 mkt",
        "buy 1 DAY mkt",
        "buy 1 MKT limit 5",
        "buy 1 bid",
        "buy 1 @ 5900 stop 5890",
        "buy 1 limit 5900 stop 5890",
        "buy 1 @ 5900 @ 5901",
        "buy 1 @ 5900 gtc ioc",
        "buy 1 ESZ4 NQZ4 mkt",
        "buy 1 @ 5900 25",
        "buy 1 @",
        "buy 1 @ 5900 --stop=5895",
        "buy 1 mkt gtc --tif=ioc",
        "buy 1 mkt --account=A --account=B",
    ],
)
def test_a_line_that_could_mean_two_things_is_refused(line):
    with pytest.raises(InvalidInput):
        expand(line.split(), ())


@pytest.mark.parametrize(
    ("line", "expanded"),
    [
        ("buy 1 mkt sl 8t tp 10pt", "buy --market --stop-loss=8t --target=10pt -- 1"),
        ("buy 1 SL 8t mkt", "buy --stop-loss=8t --market -- 1"),
        ("buy 1 SL mkt", "buy --market -- 1 SL"),
        ("protect TP sl 8t", "protect TP --stop-loss 8t"),
    ],
)
def test_sl_and_tp_are_keywords_and_shares(line, expanded):
    assert expand(line.split(), ()) == expanded.split()


@pytest.mark.parametrize("name", ["protect", "close", "reverse", "flatten"])
def test_every_keyword_that_tab_offers_is_read_as_one(name):
    offered = keywords_of(name, ["--tif", "--quantity", "--stop-loss", "--target"])
    assert ("gtc" in offered) == ("trail" in offered) == (name == "protect")
    for word, flag in offered.items():
        assert expand([name, word], ()) == [name, flag]


def test_a_completed_symbol_stays_one_word():
    words = ["110'16", "ES; flatten", "#1", 'a" ;b', "' \" ;"]
    assert list(map(as_typed, words)) == ["110'16", '"ES; flatten"', '"#1"', """'a" ;b'""", None]


@pytest.mark.parametrize("line", ["sl 8t TP 9t", "stop-loss 8t target 9t", "protect SL 8t TP 9t"])
def test_exits_in_full_and_in_capitals(line):
    expanded = expand(spelt_out(line.split()), ())
    assert " ".join(expanded) == "protect --stop-loss 8t --target 9t"
