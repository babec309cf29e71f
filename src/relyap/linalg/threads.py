"""One team of threads per solve, within the user's or the scheduler's limit.

The kernels release the GIL and run on plain Python threads. BLAS is held to one thread
meanwhile, because its idle workers spin and would take the cores from the kernels.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401 - loads SciPy's BLAS, so that the controller finds it
from threadpoolctl import ThreadpoolController

from relyap.linalg import ranks
from relyap.linalg.recycling import recycling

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
def _blas(per_thread: bool) -> list[Any]:
    """Return the BLAS libraries whose limit belongs to a thread, or else to the process."""

    def is_per_thread(library: Any) -> bool:
        if library.internal_api == "openblas":
            return bool(library.threading_layer == "openmp")
        return bool(library.internal_api == "mkl")

    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    return [library for library in libraries if is_per_thread(library) == per_thread]


class _Hold:
    """Hold process-wide libraries to one thread, from the first entry to the last exit."""

    _per_thread = False

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limits: dict[Any, int] = {}
        self._lowered: list[Any] = []

    def enter(self) -> list[int]:
        """Return the limits from before the first entry."""
        with self._lock:
            if self._users == 0:
                self._limits = {lib: lib.get_num_threads() or 1 for lib in _blas(self._per_thread)}
                parallel = [library for library, limit in self._limits.items() if limit > 1]
                for library in parallel:
                    library.set_num_threads(1)
                # A limit that another thread of the user's controls has not changed.
                self._lowered = [library for library in parallel if library.get_num_threads() == 1]
            self._users += 1
            return list(self._limits.values())

    def leave(self) -> None:
        """On the last exit, restore the limits that the user has not changed meanwhile."""
        with self._lock:
            self._users -= 1
            for library in self._lowered if self._users == 0 else ():
                # threadpoolctl lets only the thread that last limited OpenBLAS change it again.
                disown = getattr(library, "clear_controlling_thread", lambda force=False: None)
                if library.get_num_threads() == 1:
                    disown(force=True)
                    library.set_num_threads(self._limits[library])
                disown()


class _ThreadHold(_Hold, threading.local):
    """The same within each thread, for the libraries that keep a limit for each."""

    _per_thread = True


class _SerialBlas:
    """Hold BLAS to one thread inside a block, and give the limits that the user had set."""

    def __init__(self) -> None:
        self._holds = _Hold(), _ThreadHold()

    def __enter__(self) -> list[int]:
        return [limit for hold in self._holds for limit in hold.enter()]

    def __exit__(self, *_: object) -> None:
        for hold in self._holds:
            hold.leave()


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
    """Let `share` use several threads inside this block, and large arrays each other's memory."""
    size = 1 if ranks.current() else thread_limit()  # Each rank has one core.
    with serial_blas, recycling(), ThreadPoolExecutor(max(size - 1, 1), "relyap") as pool:
        token = _team.set((pool, size))
        try:
            yield
        finally:
            _team.reset(token)


def team_size() -> int:
    """Return the number of threads that `share` would use here."""
    current = _team.get()
    return current[1] if current else 1


def call_for_help(function: Callable[..., object], *arguments: Any) -> None:
    """Have a thread of the team call `function` when it is free. Nobody waits for that."""
    if current := _team.get():
        current[0].submit(function, *arguments)


def share(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """Map `function` over `items` on the team; the calling thread takes its part."""
    current = _team.get()
    size = min(team_size(), len(items))
    if current is None or size <= 1:
        return [function(item) for item in items]

    def part(first: int) -> list[_Result]:
        return [function(item) for item in items[first::size]]

    token = _team.set(None)  # A nested call must not queue behind these parts.
    try:
        futures = [current[0].submit(copy_context().run, part, first) for first in range(1, size)]
        parts = [part(0), *(future.result() for future in futures)]
    finally:
        _team.reset(token)
    return [parts[index % size][index // size] for index in range(len(items))]
