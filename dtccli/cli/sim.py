"""`dtc sim`."""

import contextlib
import os
from pathlib import Path
from typing import Any

import click

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import Command, group, seconds
from dtccli.config.settings import ENCODINGS, MAIN_PORT, Settings
from dtccli.errors import InvalidInput
from dtccli.sim.quirks.names import DEFAULT_DELAY, QUIRKS

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


class _ListingQuirks(Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        super().format_options(ctx, formatter)
        with formatter.section("Quirks"):
            formatter.write_dl(list(QUIRKS.items()))


def _complete_quirk(context: click.Context, parameter: click.Parameter, typed: str) -> list[str]:
    return [name for name in QUIRKS if name.startswith(typed)]


@click.command(
    cls=_ListingQuirks,
    examples=(
        "dtc sim --port 12000",
        "dtc sim --port 0 --seed 7 --encoding json",
        "dtc sim --port 12000 --quirk flatten-ignored --quirk late-positions",
    ),
)
@click.option("--host", help="The address to listen on (127.0.0.1).")
@click.option("--port", type=click.IntRange(0, 65535), help="The port (11099); 0 picks a free one.")
@click.option("--seed", type=click.IntRange(0), default=1, help="Chooses the market's path (1).")
@click.option("--pace", type=click.IntRange(1, 1000), default=1, help="Multiplies the trade rate.")
@click.option("--encoding", type=click.Choice(ENCODINGS), help="Agree to this encoding only.")
@click.option(
    "--accounts", default="Sim1", metavar="NAMES", help="Trade accounts, with commas (Sim1)."
)
@click.option("--user", help="Require this user, and the password in DTC_PASSWORD.")
@click.option("--tls", is_flag=True, help="Serve TLS; needs --cert.")
@click.option("--cert", type=_FILE, help="The certificate chain, in PEM.")
@click.option("--key", type=_FILE, help="Its private key, unless --cert holds it.")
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
def sim(app: App, seed: int, pace: int, cert: Path | None, key: Path | None, **own: Any) -> None:
    """Run a DTC server with a synthetic market, for any client.

    It speaks all five encodings and WebSocket, and serves history, on the one port.
    """
    from dtccli.protocol.enums import Encoding
    from dtccli.sim.server import Simulator, tls_context
    from dtccli.sim.session import Options

    # Flags only: a profile or DTC_HOST names a server to call, not an address to listen on.
    flags = app.flags | {name: value for name, value in own.items() if value is not None}
    if (flags["tls"] or app.flags.get("tls") or key) and not cert:
        raise InvalidInput(
            "TLS needs --cert and --key. To make a pair: openssl req -x509 -newkey rsa:2048 -nodes "
            "-keyout key.pem -out cert.pem -subj /CN=localhost -addext subjectAltName=IP:127.0.0.1"
        )
    options = Options(
        seed=seed,
        accounts=tuple(dict.fromkeys(name.strip() for name in flags["accounts"].split(","))),
        pace=pace,
        encoding=Encoding.named(flags["encoding"]) if "encoding" in flags else None,
        user=flags.get("user", ""),
        password=os.environ.get("DTC_PASSWORD", "") if "user" in flags else "",
        quirks=flags["quirks"],
        quirk_delay=flags.get("quirk_delay", DEFAULT_DELAY),
    )
    port = click.IntRange(0, 65535).convert(flags.get("port", MAIN_PORT), None, None)
    tls = tls_context(cert, key) if cert else None
    # Clients of the default port look for history on the port beside it.
    history_port = Settings(port=port, tls=bool(tls)).effective_history_port
    second_port = None if history_port == port else history_port
    with (
        contextlib.suppress(KeyboardInterrupt),
        Simulator(options, flags.get("host", "127.0.0.1"), port, tls, second_port) as simulator,
    ):
        click.echo(f"dtc simulator listening{' with TLS' * bool(tls)} on {simulator.address}")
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
