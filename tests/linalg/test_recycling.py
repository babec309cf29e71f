import platform
import subprocess
import sys
import weakref

import numpy as np
import pytest

from relyap import gallery, solve_lyapunov, solve_riccati
from relyap.linalg import memory, recycling
from relyap.linalg.recycling import empty


@pytest.fixture(autouse=True)
def _all_arrays_are_large(monkeypatch):
    monkeypatch.setattr(recycling, "_LARGE", 1)


def buffer_of(array):
    return weakref.ref(array.base.base._buffer)


def test_memory_is_used_again_only_when_its_last_view_has_gone():
    with recycling.recycling():
        first = empty((100, 3))
        buffer, view = buffer_of(first), first[5:, 1]
        del first
        assert not np.shares_memory(other := empty((100, 3)), buffer())
        del view
        again = empty((70, 2), complex)
        assert np.shares_memory(again, buffer())
        assert not np.shares_memory(again, other)
        assert not np.shares_memory(again, empty((100, 3)))
        assert (again.shape, again.dtype, again.flags.carray) == ((70, 2), complex, True)


def test_sizes_that_alternate_are_all_kept_and_a_new_one_frees_them():
    with recycling.recycling():
        for _ in range(2):
            buffers = [buffer_of(empty((size,))) for size in (100, 1000)]
        assert all(buffer() is not None for buffer in buffers)
        empty((10_000,))
        assert all(buffer() is None for buffer in buffers)


def test_a_huge_array_frees_what_is_idle_and_is_not_kept(monkeypatch):
    monkeypatch.setattr(recycling, "_HUGE", 1024)
    with recycling.recycling():
        idle = buffer_of(empty((128,)))
        assert idle() is not None
        assert empty((129,)).flags.owndata
        assert idle() is None


def test_nothing_idle_outlives_the_block_and_arrays_do():
    with recycling.recycling():
        kept, last = empty((100,)), empty((100,))
        kept[:], idle, late = 7.0, buffer_of(empty((100,))), buffer_of(last)
    del last
    assert idle() is None
    assert late() is None
    assert (kept == 7).all()


_FAULTS = """
import resource, numpy as np
from relyap.linalg.recycling import recycling
with recycling():
    for _ in range(3):
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        sum(block[0] for block in [np.ones(100_000) for _ in range(30)])
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="relies on glibc's allocator")
def test_small_blocks_get_no_fresh_pages_either():
    """They fill 5,900 pages. Any large array would hide the fault, so the process is a new one."""
    assert int(subprocess.check_output([sys.executable, "-c", _FAULTS])) < 500


def test_idle_memory_does_not_count_against_a_limit():
    with recycling.recycling(), memory.limited("1 TB"):
        idle = buffer_of(empty((100,)))
        assert idle() is not None
        memory.room()
        assert idle() is None


@pytest.mark.parametrize("inner", ["direct", "dilu", "multigrid"])
@pytest.mark.parametrize("riccati", [False, True])
def test_a_solve_does_not_depend_on_what_its_memory_held(inner, riccati, monkeypatch):
    system, take, taken = gallery.cd2d(40, inputs=2), recycling._Stock.take, []

    def spoilt(stock, size):
        taken.append(size)
        buffer = take(stock, size)
        buffer[:] = 255  # In any precision that is NaN.
        return buffer

    def solve():
        if riccati:
            return solve_riccati(system.A, system.B, system.B.T, inner=inner).Z
        return solve_lyapunov(system.A, system.B, inner=inner).Z

    monkeypatch.setattr(recycling._Stock, "take", spoilt)
    Z = solve()
    assert taken
    monkeypatch.setattr(recycling, "_LARGE", np.inf)
    plain = solve()
    assert np.abs(Z @ Z.T - plain @ plain.T).max() <= 1e-8 * np.abs(plain @ plain.T).max()
