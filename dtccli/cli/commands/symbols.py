"""`dtc symbols`."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import group, options, symbol_argument
from dtccli.cli.listing import deliver_listing, out_options

if TYPE_CHECKING:
    from dtccli.protocol.enums import SecurityType
    from dtccli.ui.grid import Column

SECURITY_TYPES = (
    *("futures", "stock", "forex", "index", "futures_strategy"),
    *("futures_option", "stock_option", "index_option", "bond", "mutual_fund"),
)
listing_options = options(
    click.option(
        "--type",
        "kind",
        type=click.Choice(SECURITY_TYPES),
        metavar="TYPE",
        help="Only futures, stock, forex, index, futures_option, bond and so on.",
    ),
    out_options,
)


@group("dtc --demo symbols search crude", "dtc --demo symbols info ESZ4")
def symbols() -> None:
    """Find symbols, and see how the server defines them."""


@symbols.command(examples=["dtc --demo symbols search nasdaq"])
@click.argument("text")
@listing_options
@pass_app
def search(app: App, text: str, kind: str | None, out: Path | None, force: bool) -> None:
    """List the symbols whose name or description holds TEXT."""
    _list(app, lambda kind: app.services.symbols.search(text, kind), kind, out, force)


@symbols.command(examples=["dtc --demo symbols info ZNZ4"])
@symbol_argument
@pass_app
def info(app: App, symbol: str | None) -> None:
    """Show a symbol's definition: its tick, tick value and price multiplier."""
    from dtccli.protocol.enums import PriceDisplayFormat
    from dtccli.ui.formats import record_of

    instrument = app.client.instrument(app.symbols(symbol)[0])
    names = {each.value: each.name.lower().replace("_", " ") for each in PriceDisplayFormat}
    app.output.details(
        instrument,
        {**record_of(instrument), "display_format": names.get(instrument.display_format)},
    )


@symbols.command(
    "list",
    examples=["dtc --demo symbols list --underlying ES", "dtc --demo symbols list --exchange CME"],
)
@click.option("--underlying", metavar="NAME", help="The contracts of this underlying, such as ES.")
@listing_options
@pass_app
def list_symbols(
    app: App, underlying: str | None, kind: str | None, out: Path | None, force: bool
) -> None:
    """List the symbols of an --exchange, or of an --underlying."""
    known = app.services.symbols
    if underlying:
        _list(app, lambda kind: known.of_underlying(underlying, kind), kind, out, force)
    else:
        _list(app, lambda kind: known.of_exchange(app.settings.exchange, kind), kind, out, force)


@symbols.command(examples=["dtc --demo symbols underlyings --type futures"])
@listing_options
@pass_app
def underlyings(app: App, kind: str | None, out: Path | None, force: bool) -> None:
    """List the underlying symbols."""
    from dtccli.ui import columns

    _list(app, app.services.symbols.underlyings, kind, out, force, columns.UNDERLYINGS)


@symbols.command(examples=["dtc --demo symbols exchanges"])
@out_options
@pass_app
def exchanges(app: App, out: Path | None, force: bool) -> None:
    """List the exchanges."""
    from dtccli.client.symbols import Exchange
    from dtccli.ui import columns

    fetch = app.services.symbols.exchanges
    deliver_listing(
        app, fetch, Exchange, columns.EXCHANGES, "the server lists no exchanges", out, force
    )


def _list(
    app: App,
    fetch: Callable[["SecurityType"], Sequence[object]],
    kind: str | None,
    out: Path | None,
    force: bool,
    shown: Sequence["Column"] = (),
) -> None:
    from dtccli.model.instrument import Instrument
    from dtccli.protocol.enums import SecurityType
    from dtccli.ui import columns

    wanted = SecurityType[(kind or "unset").upper()]
    deliver_listing(
        app,
        lambda: fetch(wanted),
        Instrument,
        shown or columns.SYMBOLS,
        "no symbols match",
        out,
        force,
    )
