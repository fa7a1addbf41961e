"""Declares every setting once: its flag, its variable and its profile key derive from that."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from decimal import Decimal
from typing import Any, NamedTuple, TypeVar

from dtccli.errors import InvalidInput, did_you_mean

ENCODINGS = ("binary", "vls", "json", "json-compact", "protobuf")
FORMATS = ("table", "json", "jsonl", "csv")
CAPABILITIES = {
    "market_data": "MarketDataSupported",
    "market_depth": "MarketDepthIsSupported",
    "security_definitions": "SecurityDefinitionsSupported",
    "history": "HistoricalPriceDataSupported",
    "trading": "TradingIsSupported",
    "oco_orders": "OCOOrdersSupported",
    "bracket_orders": "BracketOrdersSupported",
    "cancel_replace": "OrderCancelReplaceSupported",
    "multiple_positions": "UsesMultiplePositionsPerSymbolAndTradeAccount",
    "depth_updates_best_bid_and_ask": "MarketDepthUpdatesBestBidAndAsk",
    "resubscribe_when_feed_available": "ResubscribeWhenMarketDataFeedAvailable",
    "one_history_request_per_connection": "OneHistoricalPriceDataRequestPerConnection",
}
"""Our name for each flag of the logon response."""
DEMO = "demo"
REPLAY = "replay"
EVERY_SYMBOL = "*"
MAIN_PORT = 11099
HISTORY_PORT = 11098
HISTORY_TLS_PORT = 11097
_MAX_SECONDS = 1e6
_MAX_FEE = 10**9
_TRUTH = {
    **dict.fromkeys(("1", "true", "yes", "on"), True),
    **dict.fromkeys(("0", "false", "no", "off"), False),
}
_Value = TypeVar("_Value")


class SettingType(NamedTuple):
    """Says how to read a setting's value, and what was expected when that fails."""

    parse: Callable[[object], object]
    expected: str
    choices: tuple[str, ...] = ()


def _require(condition: bool) -> None:
    """Refuse a value. `parse_setting` words the error."""
    if not condition:
        raise ValueError


def _text(value: object) -> str:
    _require(isinstance(value, str) or hasattr(value, "__fspath__"))
    return str(value)


def _switch(value: object) -> bool:
    return _TRUTH[str(value).strip().lower()]


def _whole(low: int, high: int) -> SettingType:
    def parse(value: object) -> int:
        text = str(value).strip().lower()
        number = int(text, 16 if text.startswith("0x") else 10)
        _require(low <= number <= high)
        return number

    return SettingType(parse, f"a whole number from {low} to {high}")


def _seconds(value: object) -> float:
    number = float(str(value).removesuffix("s"))
    _require(math.isfinite(number) and 0 < number <= _MAX_SECONDS)
    return number


def _positive(value: object) -> Decimal:
    number = Decimal(str(value))
    _require(number.is_finite() and number > 0)
    return number


def _percent(value: object) -> Decimal:
    return _positive(str(value).removesuffix("%"))


def _size(value: object) -> Decimal:
    number = Decimal(str(value))
    _require(number.is_finite() and number >= 0)
    return number


def _zone(value: object) -> str:
    from dtccli.config.zones import parse_zone

    name = _text(value)
    parse_zone(name)  # raises if there is no such zone
    return name


def _session(value: object) -> str:
    from dtccli.config.hours import parse_hours_and_zone

    text = _text(value)
    if text:
        parse_hours_and_zone(text)  # raises if it is no session
    return text


def _command(value: object) -> str:
    from dtccli.config.program import check_command

    return check_command(_text(value))


def _table(
    value: object, parse: Callable[[object], object], lone_key: str = ""
) -> dict[str, object]:
    """Read a TOML table, a dict, or text such as ESZ4=2,NQZ4=1.

    In text, a value that has no key goes under `lone_key`.
    """
    if not isinstance(value, Mapping):
        pairs = [part.rpartition("=") for part in str(value).split(",")]
        value = {key.strip() or lone_key: each.strip() for key, _, each in pairs}
    table = {}
    for key, each in value.items():
        _require(bool(key))
        table[_text(key)] = parse(each)
    return table


def _fee(value: object) -> Decimal:
    fee = _size(value)
    _require(fee <= _MAX_FEE)
    return fee


def _fees(value: object) -> dict[str, object]:
    """Read fees. In a list each needs a key, or ES=2,25 would mean 25 for every other symbol."""
    is_list = isinstance(value, str) and "," in value
    return _table(value, _fee, "" if is_list else EVERY_SYMBOL)


def _choice(choices: tuple[str, ...]) -> SettingType:
    def parse(value: object) -> str:
        word = str(value).strip().lower()
        _require(word in choices)
        return word

    return SettingType(parse, " or ".join(choices), choices)


TEXT = SettingType(_text, "text in quotes")
SWITCH = SettingType(_switch, "true or false")
SECONDS = SettingType(_seconds, "a number of seconds above 0")
POSITIVE = SettingType(_positive, "a number above 0")
PERCENT = SettingType(_percent, "a percentage above 0")
PORT = _whole(1, 65535)
INT32 = _whole(-(2**31), 2**31 - 1)


class Spec(NamedTuple):
    """Describes one setting, for parsing it and for its help."""

    kind: SettingType
    help: str
    metavar: str
    is_flag: bool


def _setting(
    default: _Value, kind: SettingType, help: str, metavar: str = "", *, flag: bool = True
) -> _Value:
    """Declare a field of `Settings` that users can set. With `flag=False` it gets no flag."""
    metadata = {"spec": Spec(kind, help, metavar, flag)}
    if isinstance(default, Mapping):  # a dataclass refuses a mapping as a plain default
        return field(default_factory=lambda: default, metadata=metadata)
    return field(default=default, metadata=metadata)


@dataclass(frozen=True)
class Settings:
    """Holds what users can set, followed by what dtc works out from that."""

    host: str = _setting("127.0.0.1", TEXT, "Server address, or NAME:PORT (127.0.0.1).", "HOST")
    port: int = _setting(MAIN_PORT, PORT, "Server port (11099).", "PORT")
    history_port: int | None = _setting(
        None, PORT, "History port (11098, or 11097 with TLS, if the port is 11099).", "PORT"
    )
    encoding: str = _setting(
        "binary", _choice(ENCODINGS), "binary, vls, json, json-compact or protobuf.", "NAME"
    )
    no_negotiate: bool = _setting(False, SWITCH, "The server is preset to --encoding.")
    tls: bool = _setting(False, SWITCH, "Use TLS, verifying certificate and name.")
    ca_file: str = _setting("", TEXT, "Trust the certificates in this PEM file.", "FILE")
    insecure: bool = _setting(False, SWITCH, "Do not verify the TLS certificate.")
    websocket: bool = _setting(False, SWITCH, "Connect over WebSocket.")
    user: str = _setting("", TEXT, "User name. The password is never a flag.", "NAME")
    account: str = _setting("", TEXT, "Trade account.", "NAME")
    exchange: str = _setting("", TEXT, "Exchange, for servers that need one.", "NAME")
    heartbeat: int = _setting(10, _whole(1, 3600), "Heartbeat interval (10).", "SECONDS")
    timeout: float = _setting(10.0, SECONDS, "Longest wait for an answer (10).", "SECONDS")
    logon_flags: int = _setting(0, INT32, "Logon field Integer_1, such as 0x180884.", "N")
    logon_integer_2: int = _setting(0, INT32, "Logon field Integer_2.", "N")
    logon_text: str = _setting("", TEXT, "Logon field GeneralTextData.", "TEXT")
    logon_account: str = _setting("", TEXT, "Logon field TradeAccount.", "NAME")
    hardware_id: str = _setting("", TEXT, "Logon field HardwareIdentifier.", "TEXT")
    client_name: str = _setting("dtc", TEXT, "Logon field ClientName (dtc).", "TEXT")
    transmission_interval: int = _setting(
        0, _whole(0, 2**31 - 1), "Logon field MarketDataTransmissionInterval.", "MS"
    )
    protocol_version: int = _setting(8, INT32, "Logon field ProtocolVersion (8).", "N")
    format: str = _setting("table", _choice(FORMATS), "table, json, jsonl or csv.", "NAME")
    tz: str = _setting(
        "", SettingType(_zone, "a time zone"), "The zone of times typed and shown (UTC).", "ZONE"
    )
    trace: bool = _setting(False, SWITCH, "Print each message to stderr.")
    symbol: str = _setting("", TEXT, "The default symbol.", "SYMBOL", flag=False)
    password_command: str = _setting(
        "", TEXT, "A command that prints the password.", "COMMAND", flag=False
    )
    server_command: str = _setting(
        "",
        SettingType(_command, TEXT.expected),
        "A local server to start, with /Port:N added, and to stop on leaving.",
        "COMMAND",
        flag=False,
    )
    read_only: bool = _setting(False, SWITCH, "Refuse orders, changes and cancels.", flag=False)
    max_quantity: Decimal | None = _setting(
        None, POSITIVE, "Refuse any larger order.", "N", flag=False
    )
    price_band: Decimal = _setting(
        Decimal(5), PERCENT, "How far a price may cross the market (5).", "PERCENT", flag=False
    )
    max_position: Mapping[str, Decimal] = _setting(
        {},
        SettingType(
            lambda value: _table(value, _size, EVERY_SYMBOL), "a number, or like ESZ4=2,NQZ4=1"
        ),
        "The largest position, counting working orders: N, or like ESZ4=2,NQZ4=1.",
        "N",
        flag=False,
    )
    max_daily_loss: Decimal | None = _setting(
        None, POSITIVE, "Refuse new risk once the day has lost this much.", "AMOUNT", flag=False
    )
    max_orders_per_minute: int | None = _setting(
        None, _whole(1, 10**6), "Refuse new risk beyond this many orders a minute.", "N", flag=False
    )
    fees: Mapping[str, Decimal] = _setting(
        {},
        SettingType(_fees, "a number, or like ES=2.25,MES=0.6"),
        "The cost of one unit on one side: an amount, or like ES=2.25,MES=0.6.",
        "AMOUNT",
        flag=False,
    )
    trading_session: str = _setting(
        "",
        SettingType(_session, "hours in quotes, like 18:00-17:00"),
        "The day of pnl and of max_daily_loss, like '18:00-17:00 ET'.",
        "HOURS",
        flag=False,
    )
    data_profile: str = _setting(
        "", TEXT, "Take quotes, depth, trades and history from this profile.", "NAME", flag=False
    )
    data_symbols: Mapping[str, str] = _setting(
        {},
        SettingType(lambda value: _table(value, _text), "like ESZ26_FUT_CME=ESZ6"),
        "How the data_profile's server spells our symbols: OURS=THEIRS,...",
        "PAIRS",
        flag=False,
    )
    flatten_by: str = _setting(
        "request",
        _choice(("request", "order")),
        "Close with the server's flatten request, or with a market order.",
        "WAY",
        flag=False,
    )

    profile: str = ""
    demo: bool = False
    replay: bool = False
    """Whether the server is a replay within this process, which no socket reaches."""
    password: str = field(default="", repr=False)
    profile_host: str = ""
    """The host that the profile's stored password belongs to."""
    spellings: Mapping[str, str] = field(default_factory=dict)
    """For the connection to a data profile: the `data_symbols` of the profile that it serves."""
    local_name: str = ""
    """Once `server_command` has been given its port: the name that the server had before."""
    missing_config: str = ""
    """The file that DTC_CONFIG names, if there is none."""
    sources: Mapping[str, str] = field(default_factory=dict, repr=False)
    """Where each setting that is not a default came from."""

    @property
    def address(self) -> str:
        return format_address(self.host, self.port)

    @property
    def server(self) -> str:
        """Return the server's name in previews, the journal and files."""
        if self.wants_free_port:
            from dtccli.config.program import server_name

            return server_name(self.server_command)
        if self.replay:
            return REPLAY
        if self.demo:
            return DEMO
        return self.local_name or self.address

    @property
    def wants_free_port(self) -> bool:
        """Say whether dtc is to pick the port for `server_command`."""
        has_port = "port" in self.sources or self.port != MAIN_PORT
        return bool(self.server_command) and not has_port

    def spelling(self, symbol: str) -> str:
        """Return the symbol as this server spells it."""
        return self.spellings.get(symbol, symbol)

    @property
    def effective_history_port(self) -> int:
        """Return the port for history. Sierra Chart has a separate one beside its main port."""
        if self.history_port:
            return self.history_port
        if self.port != MAIN_PORT or self.server_command:
            return self.port
        return HISTORY_TLS_PORT if self.tls else HISTORY_PORT


SPECS: dict[str, Spec] = {
    setting.name: setting.metadata["spec"] for setting in fields(Settings) if setting.metadata
}


def format_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_this_machine(host: str) -> bool:
    return bool(re.fullmatch(r"localhost|::1|127(\.\d+){3}", host.lower()))


def server_key(server: str) -> str:
    """Return one name for all spellings of this machine, so that a retry is recognised."""
    host, _, port = server.lower().rpartition(":")
    return f"127.0.0.1:{port}" if host in ("localhost", "[::1]") else server.lower()


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def parse_setting(name: str, value: object, where: str) -> Any:
    """Check one value from any source; `where` names the source in an error."""
    if name == "password":
        raise InvalidInput(
            f"{where}: a password is not kept here. Use password_command or `dtc profile password`."
        )
    if name == "account" and where == flag_of(name) and not str(value).strip():
        raise InvalidInput(f"{where} is empty. To cover every account, leave it out.")
    if name not in SPECS:
        raise InvalidInput(f"{where}: unknown setting {name}.{did_you_mean(name.lower(), SPECS)}")
    kind = SPECS[name].kind
    try:
        return kind.parse(value)
    except InvalidInput as error:
        raise InvalidInput(f"{where}: {error}") from None
    except (ValueError, KeyError, ArithmeticError):
        raise InvalidInput(f"{where}: {name} must be {kind.expected}, not {value!r}") from None
