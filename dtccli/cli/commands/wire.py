"""`dtc wire`: bytes to messages and back, and a proxy that shows them."""

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING

import click

from dtccli.cli.app import DEMO_NOTICE, App, pass_app
from dtccli.cli.base import allow_origin_option, group, options
from dtccli.cli.paths import InputFile
from dtccli.config.settings import ENCODINGS, Settings, is_this_machine
from dtccli.errors import DtcError, InvalidInput, ProtocolError
from dtccli.ui.messages import notify
from dtccli.ui.terminal import is_terminal

if TYPE_CHECKING:
    import socket

    from dtccli.protocol.enums import Encoding

_LOOPBACK = "127.0.0.1"
_READ_SIZE = 64 * 1024
_HEARTBEAT = "10000300000000002bd5b16800000000"
wire_options = options(
    click.argument("file", type=InputFile(), default="-"),
    click.option("--encoding", type=click.Choice(ENCODINGS), help="The encoding (binary)."),
    click.option("--hex", "is_hex", is_flag=True, help="The bytes are written in hexadecimal."),
)


@group(f"echo {_HEARTBEAT} | dtc wire decode --hex")
def wire() -> None:
    """Turn DTC bytes into JSON and back, or watch a client's, for debugging."""


@wire.command(examples=[f"echo {_HEARTBEAT} | dtc wire decode --encoding binary --hex"])
@wire_options
@pass_app
def decode(app: App, file: IO[bytes], encoding: str | None, is_hex: bool) -> None:
    """Print one JSON object for each message in FILE or stdin.

    Objects have Type, the official field names and the wire's values. A message of an unknown
    type has its bytes under "Unknown".
    """
    from dtccli.protocol.codec import Decoder
    from dtccli.protocol.inspection import describe
    from dtccli.ui.formats import to_json

    decoder = Decoder(_encoding(app, encoding))
    for data in _hex_bytes(file) if is_hex else _raw_bytes(file):
        decoder.feed(data)
        for message in decoder:
            sys.stdout.write(to_json(describe(message, decoder.encoding)) + "\n")
        sys.stdout.flush()
    if decoder.pending:
        raise ProtocolError(f"the input ends inside a message, {decoder.pending} bytes into it")


@wire.command(examples=["dtc wire encode --encoding protobuf --hex request.json"])
@wire_options
@click.option("--arrays", is_flag=True, help="In json-compact, write every message as an array.")
@pass_app
def encode(app: App, file: IO[bytes], encoding: str | None, is_hex: bool, arrays: bool) -> None:
    """Write the bytes for each JSON object in FILE or stdin: the inverse of decode.

    The objects, such as {"Type":3}, follow one another or stand in an array.
    """
    from dtccli.files import decode_file
    from dtccli.protocol.inspection import assemble, json_objects

    chosen = _encoding(app, encoding)
    for line, text in json_objects(decode_file(file.read(), "the input")):
        try:
            frame = assemble(text.encode(), chosen, array=arrays or None, warn=notify)
        except InvalidInput as error:
            raise InvalidInput(f"line {line}: {error}") from None
        sys.stdout.buffer.write(frame.hex().encode() + b"\n" if is_hex else frame)
    sys.stdout.buffer.flush()


@wire.command(
    examples=[
        "dtc wire proxy --listen 12000",
        "dtc wire proxy --listen 0 --host 192.168.1.20 --tls --format jsonl",
    ]
)
@click.option(
    "--listen",
    type=click.IntRange(0, 65535),
    required=True,
    metavar="PORT",
    help="The port for clients, on 127.0.0.1; 0 picks a free one.",
)
@allow_origin_option
@pass_app
def proxy(app: App, listen: int, allowed_origins: tuple[str, ...]) -> None:
    """Stand between any client and the server, and print what they say.

    Bytes pass unchanged. Both directions are printed decoded, with the password masked: as lines
    to read on a terminal, and otherwise as JSON lines. Ctrl-C ends it.
    """
    from dtccli.api import serving
    from dtccli.protocol.masking import Secrets
    from dtccli.proxy.events import json_line, readable_line
    from dtccli.proxy.forwarding import forward
    from dtccli.proxy.transcript import Printer, ProxyTranscript
    from dtccli.ui.text import printable

    may_be_a_table = "format" in app.settings.sources or is_terminal(sys.stdout)
    render = readable_line if may_be_a_table and app.settings.format == "table" else json_line
    if app.settings.demo:
        notify(DEMO_NOTICE)
    notices = Printer(sys.stderr.fileno(), lambda count: f"{count} notices were skipped")
    app.cleanup.callback(notices.finish)

    def warn(text: str) -> None:
        notices.print(printable(text))

    secrets = Secrets(os.environ.get("DTC_PASSWORD", ""))
    with (
        _listener(listen, app.settings) as listener,
        serving(app.settings, warn, allowed_origins=allowed_origins) as settings,
        contextlib.suppress(KeyboardInterrupt),
        ProxyTranscript(
            sys.stdout.fileno(), render, warn, _encoding(app, None), secrets
        ) as transcript,
    ):
        server = f"{settings.server} over TLS" if settings.tls else settings.server
        _, port = listener.getsockname()
        notify(f"dtc proxy listening on {_LOOPBACK}:{port}, for {server}")
        forward(listener, settings, transcript, warn, allowed_origins)


def _listener(port: int, settings: Settings) -> "socket.socket":
    """Open the proxy's port. The server's own is refused, since the proxy would call itself."""
    from dtccli.client.session.localserver import listen, reason_of

    is_here = is_this_machine(settings.host) or settings.host == "0.0.0.0"
    if port == settings.port and is_here and not (settings.demo or settings.wants_free_port):
        raise InvalidInput(
            f"--listen {port} is the server's own port. Choose another, and point the client at it."
        )
    try:
        return listen(_LOOPBACK, port)
    except OSError as error:
        raise DtcError(f"cannot listen on {_LOOPBACK}:{port}: {reason_of(error)}") from None


def _encoding(app: App, own_flag: str | None) -> "Encoding":
    from dtccli.protocol.enums import Encoding

    return Encoding.named(own_flag or app.settings.encoding)


def _raw_bytes(file: IO[bytes]) -> Iterator[bytes]:
    """Yield the bytes as they come, without waiting for a pipe to fill a whole block."""
    read = getattr(file, "read1", file.read)
    while data := read(_READ_SIZE):
        yield data


def _hex_bytes(file: IO[bytes]) -> Iterator[bytes]:
    """Yield the bytes of a hex dump, which may have separators and prefixes such as 0x."""
    from dtccli.files import decode_file

    digits = re.sub(r"0[xX]|\\x|[\s:,]", "", decode_file(file.read(), "the input"))
    if stray := re.search("[^0-9a-fA-F]", digits):
        raise InvalidInput(f"the input is not hexadecimal: it holds {stray[0]!r}")
    if len(digits) % 2:
        raise InvalidInput("the input has an odd number of hexadecimal digits")
    yield bytes.fromhex(digits)
