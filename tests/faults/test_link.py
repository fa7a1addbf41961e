"""Each family of commands, in one of the encodings, with the link damaged at each message.

Each message meets one of the faults, which take turns from a different start in each encoding.
FAULTS=all lets each message meet every fault, in all encodings.
"""

import itertools
import os
from functools import partial
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import dtccli
from dtccli.protocol.enums import OrderStatus
from dtccli.sim.trading.ledger import MemoryStore
from tests.support.clock import Clock
from tests.support.proxy import Proxy
from tests.support.results import ENCODINGS

EVERYWHERE = os.environ.get("FAULTS") == "all"
SENDING = (201, 203, 204, 208, 209)
NAMES = (f"run{number}" for number in itertools.count())


class Family:
    """`begin` gives a command line; `judge` holds its result against the simulator's truth."""

    line = ""
    codes = (0, 3)

    def __init__(self, direct, store):
        self.direct, self.store, self.reference = direct, store, None

    def begin(self):
        self.name = next(NAMES)
        return self.line.format(name=self.name)

    def judge(self, result):
        self.reference = self.reference or result.out
        assert result.out == (self.reference if result.code == 0 else "")

    def truth(self):
        self.direct.accounts()
        with self.store.transaction() as ledger:
            return [
                order
                for order in ledger.orders.values()
                if order.client_id.startswith(self.name + "x")
            ]


class Logon(Family):
    line = "logon"

    def judge(self, result):
        assert (result.code == 0) == ("simulator" in result.out)


class Check(Family):
    line, codes = "check --trading", (0, 2)

    def judge(self, result):
        assert result.json["status"] == ("OK" if result.code == 0 else "CRITICAL")


class Quote(Family):
    line = "quote ESZ4 --once"


class Depth(Family):
    line = "depth ESZ4 --levels 2 --count 1 --heartbeat 1"

    def judge(self, result):
        self.reference = self.reference or result.json
        assert result.code or result.json == self.reference


class Symbols(Family):
    line = "symbols exchanges"


class Listing(Family):
    line = "fills"

    def begin(self):
        while len(self.direct.fills()) < 2:
            self.direct.buy(1, "ESZ4", market=True)
        return self.line

    def judge(self, result):
        self.reference = self.reference or result.json
        unpriced = [fill | {"price": None} for fill in self.reference]
        assert result.code or result.json == (
            unpriced if "left out" in result.err else self.reference
        )


class History(Family):
    line = "history ESZ4 --start 2024-11-01 --end 2024-11-01T00:08 --out {name}.parquet"

    def judge(self, result):
        whole, unfinished = Path(f"{self.name}.parquet"), Path(f"{self.name}.partial.parquet")
        assert whole.exists() == (result.code == 0)
        for path in filter(Path.exists, (whole, unfinished)):
            rows = pq.ParquetFile(path).read().to_pylist()
            self.reference = self.reference or rows
            assert rows == self.reference[: len(rows) if path == unfinished else 8]


class Dataset(History):
    """Brought up to date from its first rows, and if that fails, once more on a sound link."""

    line = "history ESZ4 --end 2024-11-01T00:08 --out {name}/ --update"

    def save(self, end, **how):
        self.direct.save_history("ESZ4", "1m", f"{self.name}/", start="2024-11-01", end=end, **how)

    def begin(self):
        line = super().begin()
        self.save("2024-11-01T00:02")
        return line

    def judge(self, result):
        if result.code:
            self.save("2024-11-01T00:08", update=True)
        (part,) = Path(self.name).rglob("*.parquet")
        rows = pq.ParquetFile(part).read().to_pylist()
        self.reference = self.reference or rows
        assert (len(rows), rows) == (8, self.reference)


class Record(Family):
    line = "record ESZ4 --out {name} --duration 0.1 --no-reconnect"

    def judge(self, result):
        for part in Path(self.name).glob("quotes/**/*.parquet"):
            assert pq.ParquetFile(part).read()["bid"][0].as_py() == self.direct.quote("ESZ4").bid


class Bracket(Family):
    line = "buy 1 ESZ4 --market --target 6500 --stop-loss 5000 --client-order-id {name}x --yes"
    codes = (0, 3, 6, 7)

    def judge(self, result):
        real = {order.client_id: OrderStatus(order.status).name.lower() for order in self.truth()}
        assert len(real) in {0: [3], 7: [0, 3]}.get(result.code, [0])
        if result.code == 0:
            # What was confirmed may have moved on since, but only forwards.
            stages = ["pending_child", "open", "filled"]
            assert all(
                stages.index(o["status"]) <= stages.index(real[o["client_order_id"]])
                for o in result.json
            )
        assert result.code != 7 or (self.name in result.err and "reject" not in result.err)
        self.direct.cancel_all()


class Script(Bracket):
    line = "shell --yes {name}.txt"

    def begin(self):
        line = super().begin()
        Path(f"{self.name}.txt").write_text(Bracket.line.format(name=self.name), "utf-8")
        return line


class Oco(Family):
    """The legs' ids are generated, so they are told from earlier ones by still working."""

    line, codes = "oco buy 1 ESZ4 --limit 5000 --stop 6500 --yes", (0, 3, 6, 7)

    def begin(self):
        self.direct.cancel_all()
        return self.line

    def judge(self, result):
        legs = {order.client_order_id for order in self.direct.orders()}
        assert len(legs) in {0: [2], 7: [0, 2]}.get(result.code, [0])
        assert result.code or {order["client_order_id"] for order in result.json} == legs
        assert result.code != 7 or all(leg in result.err for leg in legs)


class Cancel(Family):
    line, codes = "cancel {name}x", (0, 3, 7)

    def begin(self):
        line = super().begin()
        self.direct.cancel_all()
        self.direct.buy(1, "ESZ4", limit=5000, client_order_id=self.name + "x")
        return line

    def has_happened(self):
        return not self.truth()[0].is_working

    def judge(self, result):
        assert result.code == 7 or self.has_happened() == (result.code == 0)


class Modify(Cancel):
    line, codes = "modify {name}x --limit 5001 --yes", (0, 3, 6, 7)

    def has_happened(self):
        return self.truth()[0].price1 == 5001 * 4


class Flatten(Cancel):
    line = "flatten ESZ4 --yes --account Sim1"

    def begin(self):
        if not self.direct.positions():
            self.direct.buy(2, "ESZ4", market=True)
        return Family.begin(self)

    def has_happened(self):
        assert [position.quantity for position in self.direct.positions()] in ([], [2])
        return not self.direct.positions()


FAMILIES = [
    Logon,
    Check,
    Quote,
    Depth,
    Symbols,
    Listing,
    History,
    Dataset,
    Record,
    Bracket,
    Script,
    Oco,
    Cancel,
    Modify,
    Flatten,
]


@pytest.mark.timeout(600 if EVERYWHERE else 120)
@pytest.mark.parametrize(
    ("kind", "encoding"),
    [
        pytest.param(kind, encoding, id=f"{kind.__name__}-{encoding}")
        for place, kind in enumerate(FAMILIES)
        for turn, encoding in enumerate(ENCODINGS)
        if EVERYWHERE or (place + turn) % len(ENCODINGS) == 0
    ],
)
def test_every_fault(dtc, start_sim, cleanup, monkeypatch, kind, encoding):
    for name, quick in {
        "history.download.RECONNECT_PAUSES": (0, 0, 0, 0),
        "trading.executor.LOOKUP_PAUSES": (0, 0),
        "account.lag.LAG": 0.03,
        "session.connection.FIRST_BACKOFF": 0.01,
        "session.connection.MIN_SILENCE": 0,
    }.items():
        monkeypatch.setattr(f"dtccli.client.{name}", quick)
    store = MemoryStore()
    sim = start_sim(clock=Clock(), store=store)
    proxy = cleanup.enter_context(Proxy(sim.port))
    family = kind(cleanup.enter_context(dtccli.connect(port=sim.port)), store)

    def attempt(fault, at=0, timeout=30, **how):
        line = family.begin()
        proxy.arm(fault, at, **how)
        result = dtc(
            proxy, *line.split(), "--encoding", encoding, "--format", "json", "--timeout", timeout
        )
        proxy.drain()
        try:
            # A server that cannot read our logon turns it down.
            assert result.code in family.codes or (result.code, fault) == (4, "corrupt")
            assert all(proxy.requests.count(number) <= 1 for number in SENDING), "sent twice"
            family.judge(result)
        except AssertionError as failure:
            failure.add_note(f"{fault} at message {at}: {result}")
            raise
        return result.code

    assert attempt(None) == 0
    messages = proxy.count
    assert attempt("drip") == 0
    # A stream would wait for ever for a server that stays away, as it is meant to.
    cut = partial(attempt, "cut", then_refuse=kind is not Depth)
    cut_inside = partial(attempt, "cut inside")
    stall = partial(attempt, "stall", timeout=0.3)
    corrupt = partial(attempt, "corrupt", timeout=0.3)
    turns = [cut, cut_inside, stall, cut_inside, cut, corrupt]
    for at in range(messages):
        own_turn = turns[(at + ENCODINGS.index(encoding)) % len(turns)]
        for strike in (cut, cut_inside, stall, corrupt) if EVERYWHERE else [own_turn]:
            strike(at)
