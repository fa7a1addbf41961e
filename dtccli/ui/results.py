"""What a terminal adds to `dtc pnl`: totals, the win rate and an equity curve."""

from collections.abc import Sequence
from itertools import accumulate

from rich.text import Text

from dtccli.model.roundtrips import Group, RoundTrip, grouped, total_of
from dtccli.ui.glyphs import sparkline
from dtccli.ui.text import counted, money, printable

_CURVE_WIDTH = 60


def summary(trips: Sequence[RoundTrip]) -> list[Text]:
    """Return a total and a curve for each account and currency."""
    lines = []
    for group, group_trips in grouped(trips).items():
        lines += [Text(), _total_line(group, group_trips)]
        results = [float(trip.net) for trip in group_trips if trip.net is not None]
        if len(results) > 1:
            lines.append(_equity_line(results))
    return lines


def _total_line(group: Group, trips: Sequence[RoundTrip]) -> Text:
    total = total_of(group, trips)
    words = [counted(total.trades, "trade")]
    judged = sum(trip.points is not None for trip in trips)
    if judged:
        words.append(f"{total.wins / judged:.0%} won")
        if total.fees:
            words[-1] += " before fees"
    if total.unknown:
        words.append(f"{total.unknown} of unknown result")
    account = printable(f"{total.account}: ") if total.account else ""
    amount = f"{money(total.net, signed=True) or 'not known'} {total.currency or total.symbol}"
    style = "bold red" if total.net and total.net < 0 else "bold"
    line = Text.assemble("total  ", account, (printable(amount), style))
    if total.fees is not None:
        line.append(f" after {money(total.fees)} in fees,")
    return line.append(f" over {', '.join(words)}")


def _equity_line(results: list[float]) -> Text:
    """Draw the running total from 0, at evenly spaced points if it is too long to fit."""
    curve = list(accumulate(results, initial=0.0))
    width = min(len(curve), _CURVE_WIDTH)
    points = [curve[at * (len(curve) - 1) // (width - 1)] for at in range(width)]
    return Text.assemble("equity ", (sparkline(points), "cyan"))
