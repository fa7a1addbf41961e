"""What a terminal adds to `dtc pnl`: totals, the win rate and an equity curve."""

from collections.abc import Sequence
from datetime import UTC
from itertools import accumulate

from rich.text import Text

from dtccli.model.roundtrips import RoundTrip, totals
from dtccli.ui.glyphs import sparkline
from dtccli.ui.text import counted, money, printable

_CURVE_WIDTH = 60


def summary(trips: Sequence[RoundTrip]) -> list[Text]:
    lines = []
    for total in totals(trips, "", UTC):
        words = [counted(total.trades, "trade")]
        if judged := sum(
            t.points is not None for t in trips if _is_in(t, total.currency, total.symbol)
        ):
            words.append(f"{total.wins / judged:.0%} won")
        words += [f"{total.unknown} of unknown result"] * bool(total.unknown)
        amount = printable(
            f"{money(total.pnl, signed=True) or 'not known'} {total.currency or total.symbol}"
        )
        style = "bold red" if total.pnl and total.pnl < 0 else "bold"
        lines += [Text(), Text.assemble("total  ", (amount, style), f" over {', '.join(words)}")]
        own = (
            t.pnl for t in trips if t.pnl is not None and _is_in(t, total.currency, total.symbol)
        )
        curve = list(accumulate(map(float, own), initial=0.0))
        if len(curve) > 2:
            width = min(len(curve), _CURVE_WIDTH)
            points = [curve[at * (len(curve) - 1) // (width - 1)] for at in range(width)]
            lines.append(Text.assemble("equity ", (sparkline(points), "cyan")))
    return lines


def _is_in(trip: RoundTrip, currency: str | None, symbol: str | None) -> bool:
    return trip.currency == currency and symbol in (None, trip.symbol)
