from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from relyap import clock
from relyap.clock import Stopwatch, off_the_clock
from relyap.linalg import threads


@pytest.fixture
def wait(monkeypatch):
    """Return a function that lets time pass."""
    waits = []
    monkeypatch.setattr(clock, "time", SimpleNamespace(perf_counter=lambda: sum(waits)))
    return waits.append


def pause(wait, seconds):
    with off_the_clock():
        wait(seconds)


def test_a_pause_is_left_out_once_of_each_watch_around_it(wait):
    with Stopwatch() as outer:
        wait(1)
        with Stopwatch() as inner, off_the_clock():
            wait(10)
            pause(wait, 100)
        wait(2)
        assert (outer.seconds, inner.seconds) == (3, 2)


def test_a_pause_counts_in_the_team_but_not_in_another_thread_of_the_user(wait, monkeypatch):
    monkeypatch.setattr(threads, "thread_limit", lambda: 2)
    with Stopwatch() as watch, threads.team(), ThreadPoolExecutor(1) as other:
        threads.share(lambda seconds: seconds and pause(wait, seconds), [0, 10])
        other.submit(pause, wait, 1).result()
        assert watch.seconds == 1


def test_time_goes_to_the_innermost_part_and_pauses_to_none(wait):
    with Stopwatch() as watch:
        wait(1)
        with clock.charged("inner"):
            wait(2)
            with clock.charged("preconditioner"):
                wait(4)
                pause(wait, 100)
            wait(8)
        wait(16)
        parts = {"inner": 10, "preconditioner": 4, "shifts": 0, "projected": 0, "other": 17}
        assert watch.split() == watch.split() == parts
