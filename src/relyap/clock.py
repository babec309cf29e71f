"""A stopwatch that does not count compilation or measurements."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

_excluded = 0.0


def _now() -> float:
    return time.perf_counter() - _excluded


@contextmanager
def off_the_clock() -> Iterator[None]:
    """Leave this block out of every stopwatch of the process."""
    global _excluded
    before = _now()
    try:
        yield
    finally:
        _excluded += _now() - before


class Stopwatch:
    """Wall-clock seconds since its creation."""

    def __init__(self) -> None:
        self._start = _now()

    @property
    def seconds(self) -> float:
        """The time on the watch."""
        return _now() - self._start
