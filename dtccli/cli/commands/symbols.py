"""`dtc symbols`: searching and listing the server's symbols, and showing a definition."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import click

from dtccli.cli.app import App, pass_app
from dtccli.cli.base import group, symbol_argument
from dtccli.cli.listing import ListingSpec, listing

if TYPE_CHECKING:
    from dtccli.protocol.enums import SecurityType
    from dtccli.ui.grid import Column

SECURITY_TYPES = (
    "futures",
    "stock",
    "forex",
    "index",
    "futures_strategy",
    "futures_option",
    "stock_option",
    "index_option",
    "bond",
    "mutual_fund",
)
type_option = click.option(
    "--type",
    "kind",
    type=click.Choice(SECURITY_TYPES),
    metavar="TYPE",
    help="Only futures, stock, forex, index, futures_option, bond and so on.",
)


@group("dtc --demo symbols search crude", "dtc --demo symbols info ESZ4")
def symbols() -> None:
    """Find symbols, and see how the server defines them."""


@symbols.command(examples=["dtc --demo symbols search nasdaq"])
@click.argument("text")
@type_option
@listing
def search(app: App, text: str, kind: str | None) -> ListingSpec:
    """List the symbols whose name or description holds TEXT."""
    return _instruments(lambda wanted: app.services.symbols.search(text, wanted), kind)


@symbols.command(examples=["dtc --demo symbols info ZNZ4"])
@symbol_argument
@pass_app
def info(app: App, symbol: str | None) -> None:
    """Show a symbol's definition: its tick, tick value and price multiplier."""
    from dtccli.protocol.enums import PriceDisplayFormat
    from dtccli.ui.formats import record_of

    instrument = app.client.instrument(app.symbol(symbol))
    names = {each.value: each.name.lower().replace("_", " ") for each in PriceDisplayFormat}
    shown = {**record_of(instrument), "display_format": names.get(instrument.display_format)}
    app.output.details(instrument, shown)


@symbols.command(
    "list",
    examples=["dtc --demo symbols list --underlying ES", "dtc --demo symbols list --exchange CME"],
)
@click.option("--underlying", metavar="NAME", help="The contracts of this underlying, such as ES.")
@type_option
@listing
def list_symbols(app: App, underlying: str | None, kind: str | None) -> ListingSpec:
    """List the symbols of an --exchange, or of an --underlying."""
    known = app.services.symbols
    if underlying:
        return _instruments(partial(known.of_underlying, underlying), kind)
    return _instruments(partial(known.of_exchange, app.settings.exchange), kind)


@symbols.command(examples=["dtc --demo symbols underlyings --type futures"])
@type_option
@listing
def underlyings(app: App, kind: str | None) -> ListingSpec:
    """List the underlying symbols."""
    from dtccli.ui import columns

    return _instruments(app.services.symbols.underlyings, kind, columns.UNDERLYINGS)


@symbols.command(examples=["dtc --demo symbols exchanges"])
@listing
def exchanges(app: App) -> ListingSpec:
    """List the exchanges."""
    from dtccli.client.symbols import Exchange
    from dtccli.ui import columns

    fetch = app.services.symbols.exchanges
    return ListingSpec(fetch, Exchange, columns.EXCHANGES, "the server lists no exchanges")


def _instruments(
    fetch: Callable[["SecurityType"], Sequence[object]],
    kind: str | None,
    shown: Sequence["Column"] = (),
) -> ListingSpec:
    """Describe a listing of the instruments of one --type, or of every type."""
    from dtccli.model.instrument import Instrument
    from dtccli.protocol.enums import SecurityType
    from dtccli.ui import columns

    wanted = SecurityType[kind.upper()] if kind else SecurityType.UNSET
    shown = shown or columns.SYMBOLS
    return ListingSpec(partial(fetch, wanted), Instrument, shown, "no symbols match")
