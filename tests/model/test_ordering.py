import weakref
from functools import partial

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dtccli.model.ordering import Block, in_time_order
from dtccli.model.records import Records, join


def run_of(times, first):
    return Records(np.array(times), *[np.arange(first, first + len(times))] * 8)


@given(st.lists(st.lists(st.integers(0, 30), min_size=1, max_size=6), max_size=14))
def test_it_is_a_stable_sort(lists):
    blocks = [Block(min(each), n, partial(run_of, each, n * 10)) for n, each in enumerate(lists)]
    found = [pair for run in in_time_order(blocks, join) for pair in zip(*run[:2], strict=True)]
    rows = [(time, n * 10 + at) for n, each in enumerate(lists) for at, time in enumerate(each)]
    assert found == sorted(rows)


def test_a_stray_row_in_every_block_does_not_keep_them_all_in_memory():
    alive, most = [], 0

    def read(n):
        run = run_of([n, *range(1000 + n * 10, 1010 + n * 10)], 0)
        alive.append(weakref.ref(run.time))
        return run

    for _ in in_time_order([Block(n, n, partial(read, n)) for n in range(100)], join):
        most = max(most, sum(each() is not None for each in alive))
    assert most < 10 and len(alive) <= 200
