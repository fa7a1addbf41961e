"""One command, run through the API or the command line, with its report in one form."""

import json
import shlex
import threading
from dataclasses import dataclass, field
from decimal import Decimal

import msgspec

import dtccli
from tests.support.misbehaving.witness import ACCOUNT

TIMEOUT = 0.8
PLACING = ("buy", "sell", "oco")
CANCELLING = ("cancel", "cancel_all")
FLATTENING = ("flatten", "flatten_all")
_NUMBERS = ("quantity", "filled", "limit_price", "stop_price", "average_price")


@dataclass
class Command:
    verb: str
    arguments: tuple = ()
    options: dict = field(default_factory=dict)
    symbol: str | None = None
    """The instrument that is meant, however it is spelled. None is all of them."""
    targets: tuple = ()
    """The ledger's ids of the orders that it names."""
    account: str | None = ACCOUNT
    slip: str = ""
    """`near`: a name that may be refused or understood. `wrong`: one that matches nothing."""
    is_retry: bool = False
    by_order: bool = False
    on_command_line: bool = False
    timeout: float = TIMEOUT

    def words(self):
        verb, _, everything = self.verb.partition("_")
        words = [verb, *["--all"] * bool(everything)]
        words += ["--symbol"] * bool(everything and self.arguments) + list(map(str, self.arguments))
        for name, value in self.options.items():
            words += [f"--{name.replace('_', '-')}", *[str(value)] * (value is not True)]
        words += ["--by-order"] * (self.by_order and verb == "flatten")
        words += ["--account", self.account] * (self.account is not None)
        return words + ["--yes"] * (verb not in ("orders", "positions"))

    def __str__(self):
        return f"{'dtc' if self.on_command_line else 'api'} {shlex.join(self.words())}"


@dataclass
class Report:
    code: int
    rows: list = field(default_factory=list)
    error: str = ""
    notices: list = field(default_factory=list)

    @property
    def orders(self):
        return [row for row in self.rows if "status" in row]

    @property
    def positions(self):
        return [row for row in self.rows if "status" not in row]

    def __str__(self):
        rows = [
            f"{row['server_order_id'] or row['client_order_id']} {row['status']} {row['filled']}"
            f"/{row['quantity']}"
            for row in self.orders
        ] + [f"{row['symbol']} {row['quantity']}" for row in self.positions]
        return f"exit {self.code} {rows} {self.error!r} {self.notices or ''}"


def _rows(found):
    rows = found if isinstance(found, list) else [found]
    rows = [row if isinstance(row, dict) else msgspec.structs.asdict(row) for row in rows]
    return [
        row | {name: Decimal(str(row[name])) for name in _NUMBERS if row.get(name) is not None}
        for row in rows
    ]


class User:
    """Keeps its API clients open from step to step, as a bot does."""

    def __init__(self, dtc, **settings):
        self._dtc, self._settings = dtc, settings
        self._clients, self._notices = {}, []
        self._connecting = threading.Lock()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close_clients()

    def close_clients(self):
        while self._clients:
            self._clients.popitem()[1].close()

    def run(self, command):
        return self._type(command) if command.on_command_line else self._call(command)

    def _type(self, command):
        settings = self._settings | {"timeout": command.timeout, "format": "json"}
        flags = [word for name, value in settings.items() for word in (f"--{name}", value)]
        result = self._dtc(*flags, *command.words())
        notices, _, error = result.err.partition("error: ")
        rows = _rows(json.loads(result.out)) if result.out else []
        return Report(result.code, rows, error.strip(), notices.splitlines())

    def _call(self, command):
        heard = len(self._notices)
        try:
            call = getattr(self._client(command), command.verb)
            report = Report(0, _rows(call(*command.arguments, **command.options)))
        except dtccli.DtcError as error:
            report = Report(error.exit_code, _rows([*error.orders, *error.positions]), str(error))
        report.notices = self._notices[heard:]
        return report

    def _client(self, command):
        own = {"account": command.account} if command.account is not None else {}
        own |= {"flatten_by": "order"} if command.by_order else {}
        with self._connecting:
            if (key := str(own)) not in self._clients:
                self._clients[key] = dtccli.connect(
                    **self._settings, **own, timeout=TIMEOUT, notify=self._notices.append
                )
            return self._clients[key]
