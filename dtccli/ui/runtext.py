"""A run of trades as the lines that `formats` gives one by one, with no Python run for each."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from dtccli.model.market import Trade
from dtccli.model.records import Column
from dtccli.model.times import SECOND
from dtccli.model.traderun import SIDES, TradeRun
from dtccli.ui.formats import to_csv, to_json


def json_lines(run: TradeRun, ending: str) -> str:
    first, *others = (f'"{key}":' for key in Trade.record_keys())
    between = ["{" + first, *("," + key for key in others), "}" + ending]
    return _lines(run, to_json, between, '"')


def csv_lines(run: TradeRun) -> str:
    def cell(value: object) -> str:
        # Beside another, since an empty cell that is alone on its line gets quotes.
        return to_csv([{"cell": value}], ("cell", "next"), header=False).removesuffix(",\n")

    return _lines(run, cell, ["", ",", ",", ",", ",", "\n"], "")


def _lines(run: TradeRun, show: Callable[[object], str], between: Sequence[str], quote: str) -> str:
    """`between` is the text around the five values. Each distinct value is shown only once."""
    start, to_time, to_price, to_size, to_side, end = between
    pieces = np.empty((len(run), 7), object)
    pieces[:, 0] = _texts([start + show(each) + to_time for each in run.symbols])[run.symbol]
    seconds, fraction = np.divmod(run.micros, SECOND)
    distinct, places = np.unique(seconds, return_inverse=True)
    clocks = np.datetime_as_string(distinct.astype("M8[s]")).tolist()
    pieces[:, 1] = _texts([quote + clock for clock in clocks])[places]
    pieces[:, 2] = _three_digits(".", "")[fraction // 1000]
    pieces[:, 3] = _three_digits("", "Z" + quote)[fraction % 1000]
    pieces[fraction == 0, 2:4] = "", "Z" + quote
    pieces[run.micros == 0, 1:4] = show(None), "", ""
    pieces[:, 4] = _numbers(run.price, to_price, show)
    pieces[:, 5] = _numbers(run.size, to_size, show)
    pieces[:, 6] = _texts([to_side + show(side) + end for side in SIDES])[run.side]
    return "".join(pieces.ravel().tolist())


def _numbers(column: Column, before: str, show: Callable[[object], str]) -> Column:
    bits, places = np.unique(column.view(np.int64), return_inverse=True)  # -0.0 is not 0.0
    values = bits.view(np.float64).tolist()
    return _texts([before + show(value if value == value else None) for value in values])[places]


@cache
def _three_digits(before: str, after: str) -> Column:
    return _texts([f"{before}{number:03}{after}" for number in range(1000)])


def _texts(texts: list[str]) -> Column:
    return np.array(texts, object)
