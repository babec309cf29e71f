import os
import pty
import shutil
import subprocess
import sys

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import relyap
from relyap.threads import share, team, team_size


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


_KERNEL = """
import sys, numpy as np
from relyap.inner.kernels.vectors import squares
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
    (package / "inner/kernels/__pycache__").touch()  # Unwritable even for root.
    home = {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache"), "NUMBA_CACHE_DIR": ""}
    environment = home | {"PYTHONPATH": str(package.parent), "NUMBA_DEBUG_CACHE": "1"}
    logs = [_start(["float64"], **environment).communicate()[0] for _ in range(2)]
    assert "data saved" in logs[0]
    assert "data loaded" in logs[1]
