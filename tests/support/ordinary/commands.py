"""One command, given on the command line, in the shell or through the API, and what dtc said."""

import json
import re
import shlex
import time
from dataclasses import dataclass, field

import msgspec

import dtccli
from tests.support.ordinary.broker import Place

TIMEOUT = 8
DOORS = ("dtc", "shell", "api")
_ADVICE = re.compile(r"[^:]+: dtc (.+)")
# On a busy machine, a write to the journal can outlast the second that a close gives it.
_ROUTINE = re.compile(
    r"warning: .*((no quote|band).*not checked|not linked|covered twice|only partly filled|"
    r"stop-limit's limit|journal is locked)"
)
_API_NAMES = {"close": "close_position"}
_ASKING = ("buy", "sell", "oco", "modify", "close", "reverse", "flatten", "protect")


@dataclass
class Command:
    verb: str
    arguments: tuple = ()
    options: dict = field(default_factory=dict)
    """The API's keywords."""
    place: Place | None = None
    account: str | None = None
    """The account that is typed. A command that names an order has none."""
    order_id: str = ""
    """The ledger's id of the order that it names."""
    exit_prices: tuple = ()
    """Where a bracket's exits must be, in ticks, if that is certain."""
    slip: int = 0
    """By how many ticks the market moves while the order is on its way."""
    fills_slowly: bool = False

    def words(self):
        words = [self.verb, *map(str, self.arguments)]
        if self.verb == "cancel_all":
            words = ["cancel", "--all", "--symbol", *self.arguments]
        for name, value in self.options.items():
            flag = f"--{name.replace('_', '-')}"
            if name == "intent":
                words.append(f"--{value}")
            elif value is True:
                words.append(flag)
            elif isinstance(value, list):
                words += [word for each in value for word in (flag, str(each))]
            else:
                words += [flag, str(value)]
        if self.account:
            words += ["--account", self.account]
        return words


@dataclass
class Report:
    code: int
    rows: list
    lines: list
    """Those on stderr, or the API's notices and then its error."""
    seconds: float

    @property
    def remarks(self):
        """The lines, less routine warnings, such as that there was no quote to check against."""
        return [line for line in self.lines if not _ROUTINE.match(line)]

    @property
    def takes_care(self):
        return any("TAKE CARE" in line for line in self.lines)

    @property
    def warnings(self):
        return [line for line in self.remarks if "TAKE CARE" in line or line.startswith("warning:")]

    @property
    def advice(self):
        found = (_ADVICE.fullmatch(line.strip()) for line in self.remarks[1:])
        return [shlex.split(match[1]) for match in found if match]


def _as_rows(found):
    if found is None:
        return []
    rows = found if isinstance(found, list) else [found]
    return [row if isinstance(row, dict) else msgspec.structs.asdict(row) for row in rows]


class Trader:
    """Runs commands. Its API clients stay open all day, as a bot's do."""

    def __init__(self, dtc):
        self._dtc = dtc
        self._clients = {}
        self._notices = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for client in self._clients.values():
            client.close()

    def run(self, command, door):
        if door == "api":
            return self._call(command)
        if door == "shell":
            return self.type(["shell", "--yes", "-c", " ".join(command.words())])
        if command.verb in _ASKING:
            return self.type([*command.words(), "--yes"])
        return self.type(command.words())

    def type(self, words):
        started = time.monotonic()
        result = self._dtc("--format", "json", *words)
        rows = _as_rows(json.loads(result.out)) if result.out else []
        return Report(result.code, rows, result.err.splitlines(), time.monotonic() - started)

    def catch_up(self):
        """Wait until the API clients have read all that was sent, by asking for something else."""
        for client in self._clients.values():
            client.balance_history(days=1)

    def _call(self, command):
        if command.account not in self._clients:
            chosen = {"account": command.account} if command.account else {}
            self._clients[command.account] = dtccli.connect(**chosen, notify=self._notices.append)
        call = getattr(self._clients[command.account], _API_NAMES.get(command.verb, command.verb))
        self._notices.clear()
        started = time.monotonic()
        try:
            rows = _as_rows(call(*command.arguments, **command.options))
            code = 0
        except dtccli.DtcError as error:
            self._notices.append(f"error: {error}")
            rows = []
            code = error.exit_code
        lines = "\n".join(self._notices).splitlines()
        return Report(code, rows, lines, time.monotonic() - started)
