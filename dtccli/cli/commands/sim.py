"""`dtc sim`, which runs the simulator as a server, and `dtc demo`, for the demo's account."""

import contextlib
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import Command, allow_origin_option, group, is_typed, seconds
from dtccli.cli.paths import ExistingFile
from dtccli.cli.sources import read_options, source_options
from dtccli.config.settings import ENCODINGS, MAIN_PORT, Settings, flag_of
from dtccli.errors import InvalidInput
from dtccli.files import user_path
from dtccli.sim.quirks.names import DEFAULT_DELAY, QUIRKS_AND_SETS
from dtccli.ui.messages import notify

if TYPE_CHECKING:
    from dtccli.sim.session import Options
    from dtccli.sim.source import MarketSource
    from dtccli.store.history.columnnames import ReadOptions

_FOR_REPLAY = (
    "speed",
    "start",
    "tick_size",
    "point_value",
    "columns",
    "date_order",
    "source_interval",
)
_FOR_SYNTHETIC_MARKET = ("seed", "pace")
_PORT = click.IntRange(0, 65535)


class _CommandWithQuirks(Command):
    """A command whose help also lists the simulator's quirks."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        super().format_options(ctx, formatter)
        with formatter.section("Quirks"):
            formatter.write_dl(list(QUIRKS_AND_SETS.items()))


def _complete_quirk(context: click.Context, parameter: click.Parameter, typed: str) -> list[str]:
    return [name for name in QUIRKS_AND_SETS if name.startswith(typed)]


def _check_source_flags(*, replaying: bool) -> None:
    """Refuse the flags of a replay without --replay, and those of the synthetic market with it."""
    if replaying:
        for name in _FOR_SYNTHETIC_MARKET:
            if is_typed(name):
                raise InvalidInput(f"{flag_of(name)} is for the synthetic market, not --replay")
    else:
        for name in _FOR_REPLAY:
            if is_typed(name):
                raise InvalidInput(f"{flag_of(name)} needs --replay")


def _latency(text: str) -> float:
    """Read a length of time which, unlike most, may be zero or in milliseconds."""
    number = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]+)?) ?(ms|s)?", text)
    if number is None:
        return seconds(text)
    return float(number[1]) / 1000 if number[2] == "ms" else float(number[1])


def _local_port(context: click.Context, parameter: click.Parameter, word: str | None) -> int | None:
    """Read the argument /Port:N, which a client adds when it starts a local server."""
    if word is None:
        return None
    found = re.fullmatch(r"(?i)/port:([0-9]{1,5})", word)
    if not found:
        raise click.UsageError(
            f"unexpected argument {word}; a port is --port N or /Port:N", context
        )
    return _PORT.convert(int(found[1]), parameter, context)


@click.command(
    cls=_CommandWithQuirks,
    examples=(
        "dtc sim --port 12000",
        "dtc sim --port 0 --seed 7 --encoding json",
        "dtc sim --port 12000 --quirk sierra-chart",
        "dtc sim --port 12000 --quirk flatten-ignored --quirk late-positions",
        'dtc sim --port 12000 --replay ticks.parquet --speed 10 --start "2024-11-01 13:30"',
        "dtc sim --port 12000 --replay ticks.parquet --latency 250ms --limit-fill through",
    ),
)
@click.argument("local_port", required=False, metavar="[/Port:N]", callback=_local_port)
@click.option("--host", help="The address to listen on (127.0.0.1).")
@click.option("--port", type=_PORT, help="The port (11099); 0 picks a free one.")
@click.option("--seed", type=click.IntRange(0), default=1, help="Chooses the market's path (1).")
@click.option("--pace", type=click.IntRange(1, 1000), default=1, help="Multiplies the trade rate.")
@click.option(
    "--replay",
    type=click.Path(readable=False),
    multiple=True,
    help="Serve a file of bars or ticks, a dataset or a recording as the market; repeatable.",
)
@click.option("--speed", default="1", metavar="N", help="Replay N times as fast (1), or at max.")
@click.option("--start", metavar="TIME", help="Replay from this time; earlier data is history.")
@click.option(
    "--tick-size", multiple=True, metavar="[SYMBOL=]N", help="Of replayed symbols; repeatable."
)
@click.option(
    "--point-value", multiple=True, metavar="[SYMBOL=]N", help="Money per point, likewise."
)
@source_options
@click.option(
    "--latency",
    type=_latency,
    metavar="SECONDS",
    help="Delay each order, change and cancel, in the market's time: 0.25 or 250ms (0).",
)
@click.option(
    "--limit-fill",
    type=click.Choice(("touch", "through"), case_sensitive=False),
    default="touch",
    metavar="RULE",
    help="Fill a resting limit when the price trades at it (touch, the default), or through it.",
)
@click.option("--encoding", type=click.Choice(ENCODINGS), help="Agree to this encoding only.")
@click.option(
    "--accounts", default="Sim1", metavar="NAMES", help="Trade accounts, with commas (Sim1)."
)
@click.option("--user", help="Require this user, and the password in DTC_PASSWORD.")
@allow_origin_option
@click.option("--tls", is_flag=True, help="Serve TLS; needs --cert.")
@click.option("--cert", type=ExistingFile(), help="The certificate chain, in PEM.")
@click.option("--key", type=ExistingFile(), help="Its private key, unless --cert holds it.")
@click.option(
    "--history-times",
    type=click.Choice(("microseconds", "seconds"), case_sensitive=False),
    default="microseconds",
    metavar="UNIT",
    help="Of history records: microseconds (default), or seconds for older clients.",
)
@click.option(
    "--quirk",
    "quirks",
    metavar="NAME",
    multiple=True,
    shell_complete=_complete_quirk,
    help="Misbehave as some real servers do; repeatable.",
)
@click.option(
    "--quirk-delay",
    type=seconds,
    metavar="SECONDS",
    help=f"How late a quirk makes things ({DEFAULT_DELAY}).",
)
@pass_app
def sim(
    app: App,
    local_port: int | None,
    host: str | None,
    port: int | None,
    seed: int,
    pace: int,
    replay: tuple[str, ...],
    speed: str,
    start: str | None,
    tick_size: tuple[str, ...],
    point_value: tuple[str, ...],
    columns: str | None,
    date_order: str | None,
    source_interval: str | None,
    latency: float | None,
    limit_fill: str,
    encoding: str | None,
    accounts: str,
    user: str | None,
    allowed_origins: tuple[str, ...],
    tls: bool,
    cert: Path | None,
    key: Path | None,
    history_times: str,
    quirks: tuple[str, ...],
    quirk_delay: float | None,
) -> None:
    """Run a DTC server with a synthetic or replayed market, for any client.

    It speaks all five encodings and WebSocket, and serves history, on the one port.
    A replay starts at the first subscription, and keeps the data's own times.
    /Port:N, which a client adds when it starts a local server, wins over --port.
    """
    from dtccli.model.times import SECOND
    from dtccli.protocol.enums import Encoding
    from dtccli.sim.session import Options
    from dtccli.sim.trading.rules import FillRules

    # Flags only: a profile or DTC_HOST names a server to call, not an address to listen on.
    if host is None:
        host = app.flags.get("host", "127.0.0.1")
    if user is None:
        user = app.flags.get("user")
    encoding = encoding or app.flags.get("encoding")
    port = _port_to_serve(app, local_port, port)
    password = _required_password(user)
    _check_certificate(app, tls, cert, key)
    _check_source_flags(replaying=bool(replay))
    source = None
    if replay:
        reading = read_options(app, columns, date_order, source_interval)
        source = _open_replay(app, replay, speed, start, tick_size, point_value, reading)
    options = Options(
        source=source,
        seed=seed,
        accounts=tuple(dict.fromkeys(name.strip() for name in accounts.split(","))),
        pace=pace,
        encoding=Encoding.named(encoding) if encoding else None,
        user=user or "",
        password=password,
        allowed_origins=allowed_origins,
        quirks=quirks,
        quirk_delay=quirk_delay or DEFAULT_DELAY,
        history_in_seconds=history_times == "seconds",
        fill_rules=FillRules(round((latency or 0) * SECOND), through=limit_fill == "through"),
    )
    _serve(options, host, port, cert, key)


def _port_to_serve(app: App, local_port: int | None, own_flag: int | None) -> int:
    """Choose /Port:N, or else --port after the command, or else --port before it."""
    if local_port is not None:
        return local_port
    if own_flag is not None:
        return own_flag
    return _PORT.convert(app.flags.get("port", MAIN_PORT), None, None)


def _required_password(user: str | None) -> str:
    """Return the password for --user. It must be set, or any password would be accepted."""
    if user is None:
        return ""
    password = os.environ.get("DTC_PASSWORD")
    if not password:
        raise InvalidInput("--user needs a password to require: set DTC_PASSWORD")
    return password


def _check_certificate(app: App, tls: bool, cert: Path | None, key: Path | None) -> None:
    wants_tls = tls or app.flags.get("tls") or key
    if wants_tls and not cert:
        raise InvalidInput(
            "TLS needs --cert and --key. To make a pair: openssl req -x509 -newkey rsa:2048 -nodes "
            "-keyout key.pem -out cert.pem -subj /CN=localhost -addext subjectAltName=IP:127.0.0.1"
        )


def _open_replay(
    app: App,
    paths: tuple[str, ...],
    speed: str,
    start: str | None,
    tick_sizes: tuple[str, ...],
    point_values: tuple[str, ...],
    reading: "ReadOptions",
) -> "MarketSource":
    from dtccli.config.zones import parse_zone
    from dtccli.model.times import parse_time, to_micros
    from dtccli.sim.replay.player import open_replay, parse_speed

    zone = parse_zone(app.settings.tz)
    return open_replay(
        [user_path(each) for each in paths],
        notify,
        speed=parse_speed(speed),
        start=None if start is None else to_micros(parse_time(start, zone)),
        tick_sizes=tick_sizes,
        point_values=point_values,
        reading=reading,
    )


def _serve(options: "Options", host: str, port: int, cert: Path | None, key: Path | None) -> None:
    """Run the simulator until Ctrl-C."""
    from dtccli.sim.server import Simulator, tls_context

    context = tls_context(cert, key) if cert else None
    # Clients of the default port look for history on the port beside it.
    history_port = Settings(port=port, tls=bool(cert)).effective_history_port
    second_port = None if history_port == port else history_port
    with (
        contextlib.suppress(KeyboardInterrupt),
        Simulator(options, host, port, context, second_port) as simulator,
    ):
        listening = "listening with TLS" if cert else "listening"
        click.echo(f"dtc simulator {listening} on {simulator.address}")
        simulator.wait()


@group("dtc demo reset")
def demo() -> None:
    """Look after the account that --demo trades in."""


@demo.command(examples=["dtc demo reset"])
def reset() -> None:
    """Wipe the demo's orders, positions, fills and journal."""
    from dtccli.sim.demo import reset_demo

    reset_demo()
    click.echo("the demo account is as new", err=True)
