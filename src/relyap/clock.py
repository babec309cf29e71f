"""A stopwatch that does not count compilation or measurements, and knows what took the time."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, Self, get_args

Part = Literal["inner", "preconditioner", "shifts", "projected", "other"]
PARTS: tuple[Part, ...] = get_args(Part)

_running: ContextVar[tuple["Stopwatch", ...]] = ContextVar("running", default=())


class Stopwatch:
    """Times its ``with`` block. A pause in another of the user's threads does not touch it."""

    def __enter__(self) -> Self:
        self.start, self._token = time.perf_counter(), _running.set((*_running.get(), self))
        self._charged, self._since = dict.fromkeys(PARTS, 0.0), 0.0
        self._part: Part = "other"
        return self

    def __exit__(self, *_: object) -> None:
        _running.reset(self._token)

    @property
    def seconds(self) -> float:
        """The wall-clock time since the block began, without pauses."""
        return time.perf_counter() - self.start

    def split(self) -> dict[Part, float]:
        """Return the seconds so far, by the part that they were `charged` to."""
        self.turn_to(self._part)
        return dict(self._charged)

    def turn_to(self, part: Part) -> Part:
        """Charge this part from now on, and return the one before."""
        before, now = self._part, self.seconds
        self._charged[before] += now - self._since
        self._part, self._since = part, now
        return before


@contextmanager
def charged(part: Part) -> Iterator[None]:
    """Count this block towards a part, but for the blocks in it that name their own."""
    before = {watch: watch.turn_to(part) for watch in _running.get()}
    try:
        yield
    finally:
        for watch, earlier in before.items():
            watch.turn_to(earlier)


@contextmanager
def off_the_clock() -> Iterator[None]:
    """Leave this block out of the stopwatches around it."""
    readings = {watch: watch.seconds for watch in _running.get()}
    try:
        yield
    finally:
        for watch, before in readings.items():
            watch.start += watch.seconds - before
