"""What a terminal adds to `dtc pnl`: totals, the win rate and an equity curve."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

from rich.text import Text

from dtccli.model.roundtrips import Group, RoundTrip, grouped, total_of
from dtccli.ui import palette
from dtccli.ui.glyphs import chart_glyphs, glyphs
from dtccli.ui.output import terminal_width
from dtccli.ui.text import counted, money, printable

_CURVE_ROWS = 9
_COLUMNS_PER_TRADE = 8


def summary(trips: Sequence[RoundTrip]) -> list[Text]:
    """Return a total and a curve for each account and currency."""
    lines = []
    for group, group_trips in grouped(trips).items():
        lines += [Text(), _total_line(group, group_trips)]
        results = [float(trip.net) for trip in group_trips if trip.net is not None]
        if len(results) > 1:
            lines += _equity_curve(results, terminal_width() or 80)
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
    style = f"{palette.HEADING} {palette.of_change(total.net)}"
    line = Text.assemble("total  ", account, (printable(amount), style))
    if total.fees is not None:
        line.append(f" after {money(total.fees)} in fees,")
    return line.append(f" over {', '.join(words)}")


def _equity_curve(results: list[float], width: int) -> list[Text]:
    """Draw the running total from 0, trade by trade, as a line with its scale at the left."""
    curve = list(accumulate(results, initial=0.0))
    high = max(curve)
    low = min(curve)
    row_height = (high - low) / (_CURVE_ROWS - 1) or 1

    def row_of(amount: float) -> int:
        return round((high - amount) / row_height)

    labels = {row_of(each): money(each, signed=bool(each)) for each in (0.0, high, low)}
    label_width = max(map(len, labels.values()))
    columns = min(width - label_width - 3, _COLUMNS_PER_TRADE * len(curve))
    drawn = _steps([row_of(each) for each in _spread(curve, max(columns, 2))])
    lines = [Text(f"equity after each of {counted(len(results), 'trade')}", palette.QUIET)]
    for row in range(row_of(low) + 1):
        axis = chart_glyphs().price_mark if row in labels else glyphs().rule
        line = Text.assemble(labels.get(row, "").rjust(label_width), (f" {axis}", palette.QUIET))
        is_zero = row == row_of(0)
        background = (chart_glyphs().last_line, palette.QUIET) if is_zero else (" ", "")
        style = palette.of_change(row_of(0) - row)
        for column in drawn:
            if row in column:
                line.append(column[row], style)
            else:
                line.append(*background)
        line.rstrip()
        lines.append(line)
    return lines


def _spread(curve: list[float], columns: int) -> list[float]:
    """Stretch the curve over the columns, or shrink it without losing a peak or a trough."""
    if len(curve) <= columns:
        return [curve[at * len(curve) // columns] for at in range(columns)]
    parts = max((columns - 2) // 2, 1)
    points = [curve[0]]
    for at in range(parts):
        part = curve[at * len(curve) // parts : (at + 1) * len(curve) // parts]
        points += sorted((min(part), max(part)), key=part.index)
    return [*points, curve[-1]]


def _steps(rows: list[int]) -> list[dict[int, str]]:
    """Return for each column its characters by row, which join its row to the one before."""
    level, rise_foot, rise_head, fall_head, fall_foot = list(chart_glyphs().steps)
    columns = []
    for before, row in pairwise([rows[0], *rows]):
        column = dict.fromkeys(range(min(before, row), max(before, row)), glyphs().rule)
        if row == before:
            column[row] = level
        elif row < before:
            column |= {before: rise_foot, row: rise_head}
        else:
            column |= {before: fall_head, row: fall_foot}
        columns.append(column)
    return columns
