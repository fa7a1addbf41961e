"""The prompt, and the line of live state under it."""

from prompt_toolkit.formatted_text import StyleAndTextTuples
from prompt_toolkit.styles import Style

from dtccli.model.replay import is_replay
from dtccli.shell.monitor import Monitor
from dtccli.shell.session import Session
from dtccli.store.halts import is_halted
from dtccli.ui.glyphs import glyphs
from dtccli.ui.screens.marketview import MarketView
from dtccli.ui.text import money, printable
from dtccli.ui.trading import position_in_words

STYLE = Style.from_dict({"demo": "ansiyellow", "real": "ansired bold", "trouble": "ansired bold"})


def prompt(session: Session, monitor: Monitor) -> StyleAndTextTuples:
    settings = session.settings
    place = "DEMO" if settings.demo else settings.profile or settings.server
    name = "/".join(filter(None, [place, monitor.account]))
    return [
        ("class:demo" if settings.demo else "class:real", printable(name)),
        ("class:demo", " REPLAY" * is_replay(settings.server)),
        ("class:trouble", " HALTED" * is_halted(settings.server)),
        ("", printable(f" {settings.symbol}".rstrip()) + "> "),
    ]


def toolbar(session: Session, monitor: Monitor) -> StyleAndTextTuples:
    connection = session.services.connection
    if not connection.is_up:
        next_step = "reconnecting" if connection.is_reconnecting else "type reconnect"
        return [("class:trouble", f" DISCONNECTED: {next_step}; orders are refused")]
    parts = ["connected", _market(session, monitor), *_account(session, monitor)]
    return [("", printable(" " + f" {glyphs().rule} ".join(filter(None, parts))))]


def _market(session: Session, monitor: Monitor) -> str:
    if monitor.watch is None:
        return ""
    symbol = monitor.watch.symbols[0]
    ticker, feed = monitor.watch.tickers.get(symbol), monitor.watch.feed.connection.settings
    via = f" from {feed.server}" * (feed.server != session.settings.server)
    if ticker is None or not ticker.has_quote:
        return f"{symbol} no quote"
    bid, ask = (
        ticker.instrument.format(price) or "-" for price in (ticker.quote.bid, ticker.quote.ask)
    )
    return f"{symbol} {bid}/{ask}{via} {MarketView(monitor.watch).trouble_of(symbol)}".rstrip()


def _account(session: Session, monitor: Monitor) -> list[str]:
    if not session.services.connection.logon.capabilities["trading"]:
        return ["no trading"]
    if not monitor.live.is_current:
        return ["orders and positions not loaded"]
    held, words = (
        monitor.positions,
        "position not known" if monitor.live.positions_error else "flat",
    )
    if not held and (alike := monitor.held_under_other_names):
        words = f"held as {', '.join(alike)}"
    if len(held) == 1:
        words = position_in_words(held[0], session.services.symbols.known(held[0].symbol))
        words = words.replace(f" {session.settings.symbol} ", " ", 1)
    elif held:
        words = f"{len(held)} positions"
    profits = [profit for profit in map(monitor.open_pnl, held) if profit is not None]
    if held and len(profits) == len(held):
        words += f" P&L {money(sum(profits), signed=True)}"
    return [words, f"{len(monitor.orders)} working"]
