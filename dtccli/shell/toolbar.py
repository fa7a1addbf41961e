"""The prompt, and the line of live state under it."""

from prompt_toolkit.formatted_text import StyleAndTextTuples
from prompt_toolkit.styles import Style

from dtccli.model.replay import is_replay
from dtccli.shell.monitor import Monitor
from dtccli.shell.session import ShellSession
from dtccli.store.halts import is_halted
from dtccli.ui import palette
from dtccli.ui.glyphs import glyphs
from dtccli.ui.screens.marketview import MarketView
from dtccli.ui.text import counted, money, printable
from dtccli.ui.trading import position_in_words

STYLE = Style.from_dict(
    {
        "demo": palette.for_prompt(palette.WARNING),
        "real": palette.for_prompt(palette.ERROR),
        "trouble": palette.for_prompt(palette.ALARM),
    }
)


def prompt(session: ShellSession, monitor: Monitor) -> StyleAndTextTuples:
    """Return the prompt, which says where an order would go: `DEMO/Sim1 ESZ4> `."""
    settings = session.settings
    place = "DEMO" if settings.demo else settings.profile or settings.server
    if monitor.account:
        place += f"/{monitor.account}"
    parts: StyleAndTextTuples = [
        ("class:demo" if settings.demo else "class:real", printable(place))
    ]
    if is_replay(settings.server):
        parts.append(("class:demo", " REPLAY"))
    if is_halted(settings.server):
        parts += [("", " "), ("class:trouble", "HALTED")]
    parts.append(("", printable(f" {settings.symbol}".rstrip()) + "> "))
    return parts


def toolbar(session: ShellSession, monitor: Monitor) -> StyleAndTextTuples:
    """Return the line under the prompt: the link, the quote, the position and the orders."""
    connection = session.services.connection
    if not connection.is_up:
        next_step = "reconnecting" if connection.is_reconnecting else "type reconnect"
        return [("class:trouble", f" DISCONNECTED: {next_step}; orders are refused")]
    parts = ["connected", _market(session, monitor), *_account(session, monitor)]
    if trails := session.trails.running:
        parts.append(counted(len(trails), "trail"))
    line = f" {glyphs().rule} ".join(part for part in parts if part)
    return [("", printable(f" {line}"))]


def _market(session: ShellSession, monitor: Monitor) -> str:
    watch = monitor.watch
    if watch is None:
        return ""
    symbol = watch.symbols[0]
    ticker = watch.tickers.get(symbol)
    if ticker is None or not ticker.has_quote:
        return f"{symbol} no quote"
    bid = ticker.instrument.format(ticker.quote.bid) or "-"
    ask = ticker.instrument.format(ticker.quote.ask) or "-"
    words = f"{symbol} {bid}/{ask}"
    data_server = watch.feed.connection.settings.server
    if data_server != session.settings.server:
        words += f" from {data_server}"
    return f"{words} {MarketView(watch).trouble_of(symbol)}".rstrip()


def _account(session: ShellSession, monitor: Monitor) -> list[str]:
    if not session.services.connection.logon.capabilities["trading"]:
        return ["no trading"]
    if not monitor.live.is_current:
        return ["orders and positions not loaded"]
    return [_position(session, monitor), f"{len(monitor.orders)} working"]


def _position(session: ShellSession, monitor: Monitor) -> str:
    held = monitor.positions
    if not held:
        if other_names := monitor.held_under_other_names:
            return f"held as {', '.join(other_names)}"
        if monitor.live.positions_error:
            return "position not known"
        return "position changing" if monitor.awaits_position else "flat"
    if len(held) == 1:
        words = position_in_words(held[0], session.services.symbols.known(held[0].symbol))
        words = words.replace(f" {session.settings.symbol} ", " ", 1)  # the prompt names it
    else:
        words = f"{len(held)} positions"
    profits = [profit for profit in map(monitor.open_pnl, held) if profit is not None]
    if len(profits) == len(held):
        words += f" P&L {money(sum(profits), signed=True)}"
    return words
