"""One team of threads per solve, within the user's or the scheduler's limit.

The kernels release the GIL and run on plain Python threads. BLAS is held to one thread
meanwhile, because its idle workers spin and would take the cores from the kernels.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401 - loads SciPy's BLAS, so that the controller finds it
from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_LIMIT_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "SLURM_CPUS_PER_TASK",
)
_team: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("team", default=None)


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """Hold BLAS to one thread while any solve runs; the last one out restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._restore = ExitStack()
        self._limits: list[int] = []

    def __enter__(self) -> list[int]:
        with self._lock:
            if self._users == 0:
                self._limits = [library["num_threads"] for library in _blas().info()]
                self._restore.enter_context(_blas().limit(limits=1))
            self._users += 1
            return self._limits

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._restore.close()


serial_blas = _SerialBlas()


def cores() -> int:
    """Return the number of cores that this process may run on."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def thread_limit() -> int:
    """Return the smallest limit that the cores, the environment or the BLAS libraries set."""
    values = (os.environ.get(name, "").split(",")[0] for name in _LIMIT_VARIABLES)
    with serial_blas as blas_limits:
        return min([cores(), *blas_limits, *(int(v) for v in values if v.isdigit() and int(v))])


@contextmanager
def team() -> Iterator[None]:
    """Let `share` use several threads inside this block."""
    size = thread_limit()
    with serial_blas, ThreadPoolExecutor(max(size - 1, 1), "relyap") as pool:
        token = _team.set((pool, size))
        try:
            yield
        finally:
            _team.reset(token)


def team_size() -> int:
    """Return the number of threads that `share` would use here."""
    current = _team.get()
    return current[1] if current else 1


def share(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """Map `function` over `items` on the team; the calling thread takes its part."""
    current = _team.get()
    size = min(team_size(), len(items))
    if current is None or size <= 1:
        return [function(item) for item in items]

    def part(first: int) -> list[_Result]:
        return [function(item) for item in items[first::size]]

    futures = [current[0].submit(part, first) for first in range(1, size)]
    token = _team.set(None)  # A nested call must not queue behind the parts above.
    try:
        parts = [part(0), *(future.result() for future in futures)]
    finally:
        _team.reset(token)
    return [parts[index % size][index // size] for index in range(len(items))]
