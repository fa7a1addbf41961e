import pytest

from dtccli.config.symbolfile import read_symbols
from dtccli.errors import DtcError


@pytest.mark.parametrize(
    "text",
    [
        "Symbol;Name\r\nESZ4;Société\r\nNQZ4\xa0;€ future\r\n",
        "ESZ4 # café\nNQZ4\n",
        "My watchlist\nExported 1 Nov, 2024\n\nName;Symbol\nS&P;ESZ4\nNasdaq;NQZ4\n",
        "WATCHLIST,,\n,,\nContract,Last,Note\nESZ4,1,\nNQZ4,2,x\n",
        "My watchlist\nContract\nESZ4\nContract\nNQZ4\n",
        "Contract,Symbol\nDec 24,ESZ4\nDec 24,NQZ4\n",
        "Name\tSymbol\n\tESZ4\nNasdaq\tNQZ4\n",
        "Name|Symbol\nS&P|ESZ4\nNasdaq|NQZ4\n",
        "```csv\nSymbol,Last\nESZ4,1\nNQZ4,2\nTotal,3\n```",
        "ESZ4,NQZ4",
        '"ESZ4"; "NQZ4";\n',
    ],
)
@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_a_watchlist_as_people_keep_it(text, encoding):
    assert read_symbols(text.encode(encoding), "f") == ["ESZ4", "NQZ4"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("ESZ4\nMÜV2\n", "MÜV2 may be misread"),
        ("ESZ4\nSymbol\nNQZ4\n", "line 1: ESZ4 stands above the heading"),
        ("ESZ4,CME\nNQZ4,CME\n", "line 1: put one symbol on each line"),
    ],
)
def test_what_could_be_misread_is_refused(text, words):
    with pytest.raises(DtcError, match=words):
        read_symbols(text.encode("cp1252"), "f")
