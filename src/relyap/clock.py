"""A stopwatch that does not count compilation or measurements."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Self

_running: ContextVar[tuple["Stopwatch", ...]] = ContextVar("running", default=())


class Stopwatch:
    """Times its ``with`` block. A pause in another of the user's threads does not touch it."""

    def __enter__(self) -> Self:
        self.start, self._token = time.perf_counter(), _running.set((*_running.get(), self))
        return self

    def __exit__(self, *_: object) -> None:
        _running.reset(self._token)

    @property
    def seconds(self) -> float:
        """The wall-clock time since the block began, without pauses."""
        return time.perf_counter() - self.start


@contextmanager
def off_the_clock() -> Iterator[None]:
    """Leave this block out of the stopwatches around it."""
    readings = {watch: watch.seconds for watch in _running.get()}
    try:
        yield
    finally:
        for watch, before in readings.items():
            watch.start += watch.seconds - before
