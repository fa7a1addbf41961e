"""What the market screens share: how fresh a symbol's data is."""

import time

from dtccli.client.market.ticker import Ticker
from dtccli.client.market.watch import Watch
from dtccli.config.zones import shown
from dtccli.model import replay
from dtccli.model.instrument import Instrument
from dtccli.model.times import SECOND, from_micros, now_micros
from dtccli.ui.screens.screen import View

STALE_AFTER = 10.0
"""Seconds."""
_STATUS_WORDS = {
    "pre_open": "pre-open",
    "close": "closed",
    "trading_halt": "halted by the exchange",
}


def age_of(ticker: Ticker, *, replayed: bool = False) -> float:
    """Return the seconds since the data's own time, or since it came if that is longer."""
    stamped = _latest_stamp(ticker)
    by_stamp = (now_micros() - stamped) / SECOND if stamped and not replayed else 0
    return max(by_stamp, time.monotonic() - ticker.heard_at)


def _latest_stamp(ticker: Ticker) -> int:
    return max(ticker.quote.micros, ticker.depth_micros)


def format_age(seconds: float) -> str:
    for unit, length in (("d", 86_400), ("h", 3600), ("m", 60)):
        if seconds >= length:
            return f"{seconds // length:.0f}{unit}"
    return f"{seconds // 1:.0f}s"


class MarketView(View):
    """A view of the symbols of one watch, which knows whether their data is live."""

    def __init__(self, watch: Watch) -> None:
        self.watch = watch

    @property
    def is_replay(self) -> bool:
        connection = self.watch.feed.connection
        return connection.is_up and connection.logon.server_name == replay.SERVER_NAME

    def trouble_of(self, symbol: str) -> str:
        """Say in a word or two why this symbol is not live. If it is, return nothing."""
        ticker = self.watch.tickers.get(symbol)
        if not self.watch.feed.connection.is_up:
            return "OFFLINE"
        if not self.watch.feed.available or (ticker and not ticker.available):
            return "FEED DOWN"
        if ticker is None or not self.watch.has_data(symbol):
            return "WAITING"
        if self.is_replay and not ticker.in_gap:
            # Its times are old, and bars leave long silences, but it says when it is over.
            return "ENDED" if ticker.trading_status == "close" else ""
        return "STALE" if ticker.in_gap or age_of(ticker) > STALE_AFTER else ""

    def condition(self) -> str:
        troubles = [self.trouble_of(symbol) for symbol in self.watch.symbols]
        if not all(troubles):
            return ""  # one live symbol makes the screen live
        return min(troubles, default="WAITING")

    def remarks(self) -> list[str]:
        tickers = list(self.watch.tickers.values())
        remarks = []
        latest = max(map(_latest_stamp, tickers), default=0)
        if latest and self.is_replay:
            remarks.append(f"{shown(from_micros(latest)):%Y-%m-%d %H:%M:%S}")
        statuses = sorted({each.trading_status for each in tickers if each.trading_status})
        if statuses and statuses != ["open"]:
            remarks.append("market " + "/".join(_STATUS_WORDS.get(each, each) for each in statuses))
        if any(each.instrument.delayed for each in tickers):
            remarks.append("DELAYED")
        if any(each.instrument.is_stub and each.has_quote for each in tickers):
            remarks.append("UNSCALED")
        if self.watch.feed.is_relay:
            remarks.append("relay")
        return remarks

    def instrument_of(self, symbol: str) -> Instrument:
        ticker = self.watch.tickers.get(symbol)
        return ticker.instrument if ticker else Instrument(symbol)
