import multiprocessing
import os
import threading

import pytest

from dtccli.client.session.waiting import Background


def test_a_call_never_queues_behind_others():
    for _ in range(2):  # the second round meets idle threads
        everyone = threading.Barrier(20, timeout=30)
        jobs = [Background(everyone.wait) for _ in range(20)]
        assert sorted(job.result() for job in jobs) == list(range(20))


def run_in_background():
    assert Background(int).wait(30)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_does_not_count_on_its_parents_threads():
    run_in_background()
    child = multiprocessing.get_context("fork").Process(target=run_in_background)
    child.start()
    child.join()
    assert child.exitcode == 0
