import os
import pty
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import permutations

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import relyap
from relyap.linalg import threads
from relyap.linalg.threads import serial_blas, share, team, team_size
from relyap.solving.options import INNER


def blas_threads():
    return {
        library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"
    }


@pytest.mark.parametrize("name", ["OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "SLURM_CPUS_PER_TASK"])
def test_the_environment_limits_the_team(monkeypatch, name):
    monkeypatch.setenv(name, "1")
    with team():
        assert team_size() == 1


def test_threadpoolctl_limits_the_team_and_blas_is_restored():
    before = blas_threads()
    with threadpool_limits(1), team():
        assert team_size() == 1
    with team():
        assert blas_threads() == {1}
        assert share(lambda i: share(abs, [-i, i]), range(5)) == [[i, i] for i in range(5)]
    assert blas_threads() == before


@pytest.fixture
def workers():
    """Three threads that stay alive, and run what they are given one call at a time."""
    with ExitStack() as stack:
        pools = [stack.enter_context(ThreadPoolExecutor(1)) for _ in range(3)]
        yield [lambda *call, pool=pool: pool.submit(*call).result() for pool in pools]


@pytest.fixture
def three_blas_threads():
    """Set a limit that no thread controls, whatever the machine and the environment."""

    def give_up_control():
        with threadpool_limits(None):
            pass

    limit = threadpool_limits(3, "blas")
    give_up_control()
    yield
    limit.restore_original_limits()
    give_up_control()


@pytest.mark.usefixtures("three_blas_threads")
@pytest.mark.parametrize("error", [None, KeyboardInterrupt])
def test_blas_is_restored_whichever_thread_leaves_last(workers, error):
    for order in permutations(workers):
        assert [set(run(serial_blas.__enter__)) for run in workers] == [{3}] * 3
        for run in order:
            assert run(blas_threads) == {1}
            assert not run(serial_blas.__exit__, error, error and error(), None)
        assert [run(blas_threads) for run in workers] == [{3}] * 3
        with threadpool_limits(2, "blas"):  # The user is in control again.
            assert blas_threads() == {2}


@pytest.mark.usefixtures("three_blas_threads")
@pytest.mark.parametrize("solves_too", [False, True])
def test_a_users_limit_that_ends_during_a_solve_does_not_come_back(workers, solves_too):
    with threadpool_limits(2, "blas"), serial_blas if solves_too else ExitStack():
        workers[0](serial_blas.__enter__)
    workers[0](serial_blas.__exit__)
    assert blas_threads() == {3}


def test_a_limit_for_each_thread_is_held_and_restored_in_each(workers, monkeypatch):
    class Mkl(threading.local):
        limit = 4

        def get_num_threads(self):
            return self.limit

        def set_num_threads(self, limit):
            self.limit = limit

    mkl = Mkl()
    monkeypatch.setattr(threads, "_blas", lambda per_thread: [mkl] if per_thread else [])
    assert [run(serial_blas.__enter__) for run in workers] == [[4]] * 3
    for run in workers:
        assert run(mkl.get_num_threads) == 1
        run(serial_blas.__exit__)
        assert run(mkl.get_num_threads) == 4


_KERNEL = """
import sys, numpy as np
from relyap.backends.native.kernels.vectors import squares
for dtype in sys.argv[1:]:
    assert squares(np.arange(4).astype(dtype), np.zeros(1, dtype))[0] == 14
"""


def _start(dtypes, **environment):
    command, variables = [sys.executable, "-c", _KERNEL, *dtypes], os.environ | environment
    return subprocess.Popen(command, env=variables, stdout=subprocess.PIPE, text=True)


def test_processes_that_start_together_on_a_cold_cache_all_fill_it(tmp_path):
    dtypes, cache = ["float32", "float64", "complex64", "complex128"], str(tmp_path)
    processes = [_start([dtype], NUMBA_CACHE_DIR=cache) for dtype in dtypes * 2]
    assert [(process.communicate(), process.returncode)[1] for process in processes] == [0] * 8
    log = _start(dtypes, NUMBA_CACHE_DIR=cache, NUMBA_DEBUG_CACHE="1").communicate()[0]
    assert (log.count("data loaded"), log.count("data saved")) == (4, 0)


def test_a_damaged_cache_file_costs_one_compilation(tmp_path):
    def flip_a_bit(content):
        middle = len(content) // 2
        return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]

    def loaded_and_saved():
        process = _start(dtypes, NUMBA_CACHE_DIR=str(tmp_path), NUMBA_DEBUG_CACHE="1")
        log = process.communicate()[0]
        assert process.returncode == 0
        return log.count("data loaded"), log.count("data saved")

    dtypes = ["float32", "float64", "complex64", "complex128"]
    damages = [lambda _: b"", lambda content: content[:-50], flip_a_bit]
    assert loaded_and_saved() == (0, 4)
    for suffix in ("nbc", "nbi"):
        for path, damage in zip(sorted(tmp_path.rglob(f"*.{suffix}")), damages, strict=False):
            path.write_bytes(damage(path.read_bytes()))
        assert loaded_and_saved() == (1, 3)
    assert loaded_and_saved() == (4, 0)


_UNCOMPILED = """
import oracles, relyap
from relyap.solving.options import INNER, SYMMETRIC_INNER
for inner in INNER:
    for r, symmetric in [(1, True), (5, True), (2, False)][: 2 if inner in SYMMETRIC_INNER else 3]:
        A, B, _, E = oracles.problem(6, r=r, mass=True, symmetric=symmetric)
        solution = relyap.solve_lyapunov(A, B, E, method="adi", inner=inner, rtol=1e-6)
        assert solution.inner == inner, "a stronger solver had to step in"
        assert oracles.residual(A, B, None, E, solution.Z) <= 1e-6
        print(inner)
"""


def test_every_inner_solver_works_without_the_compiler():
    variables = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", _UNCOMPILED]
    assert set(subprocess.check_output(command, env=variables, text=True).split()) == set(INNER)


def test_compiling_is_announced_on_a_terminal_the_first_time_only(tmp_path):
    ours, theirs = pty.openpty()
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for _ in range(2):
        command = [sys.executable, "-c", _KERNEL, "float32", "float64"]
        subprocess.run(command, env=environment, stderr=theirs, check=True)
    assert os.read(ours, 10_000).count(b"compiling") == 1
    os.close(ours)
    os.close(theirs)


def test_a_read_only_install_caches_in_the_users_folder(tmp_path):
    package = tmp_path / "site" / "relyap"
    shutil.copytree(relyap.__path__[0], package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "backends/native/kernels/__pycache__").touch()  # Unwritable even for root.
    home = {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache"), "NUMBA_CACHE_DIR": ""}
    environment = home | {"PYTHONPATH": str(package.parent), "NUMBA_DEBUG_CACHE": "1"}
    logs = [_start(["float64"], **environment).communicate()[0] for _ in range(2)]
    assert "data saved" in logs[0]
    assert "data loaded" in logs[1]
