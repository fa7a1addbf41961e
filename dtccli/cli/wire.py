"""`dtc wire`: bytes to messages and back."""

import sys
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING

import click

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import group, options
from dtccli.cli.paths import InputFile
from dtccli.config.settings import ENCODINGS
from dtccli.errors import InvalidInput, ProtocolError
from dtccli.ui.messages import notify

if TYPE_CHECKING:
    from dtccli.protocol.enums import Encoding

_HEARTBEAT = "10000300000000002bd5b16800000000"
wire_options = options(
    click.argument("file", type=InputFile(), default="-"),
    click.option("--encoding", type=click.Choice(ENCODINGS), help="The encoding (binary)."),
    click.option("--hex", "is_hex", is_flag=True, help="The bytes are written in hexadecimal."),
)


@group(f"echo {_HEARTBEAT} | dtc wire decode --hex")
def wire() -> None:
    """Turn DTC bytes into JSON and back, for debugging."""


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


def _encoding(app: App, own_flag: str | None) -> "Encoding":
    from dtccli.protocol.enums import Encoding

    return Encoding.named(own_flag or app.settings.encoding)


def _raw_bytes(file: IO[bytes]) -> Iterator[bytes]:
    read = getattr(file, "read1", file.read)
    while data := read(1 << 16):
        yield data


def _hex_bytes(file: IO[bytes]) -> Iterator[bytes]:
    import re

    from dtccli.files import decode_file

    digits = re.sub(r"0[xX]|\\x|[\s:,]", "", decode_file(file.read(), "the input"))
    if stray := re.search("[^0-9a-fA-F]", digits):
        raise InvalidInput(f"the input is not hexadecimal: it holds {stray[0]!r}")
    if len(digits) % 2:
        raise InvalidInput("the input has an odd number of hexadecimal digits")
    yield bytes.fromhex(digits)
