"""Tiny pencils with known eigenvalues, on which a search for unstable modes may go wrong."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from making import plain
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from relyap.errors import InputError


def pencil_of(A, E=None, kind="sparse"):
    """Return the pencil; `kind` may make A an "operator", or a "matvec" with no transpose."""
    A = sp.csr_array(np.asarray(A, float))

    def refuse(_):
        raise InputError("There is no transpose.")

    forms = {
        "sparse": A,
        "operator": aslinearoperator(A),
        "matvec": LinearOperator(A.shape, A.dot, refuse, A.dot, float),
    }
    return plain(forms[kind], None if E is None else sp.csr_array(E))


def rod(n):
    """Eigenvalues −4 sin²(k π / (2 n + 2))."""
    return np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-1)


def chain(n, link=2.0):
    """The only eigenvalue is −1, but every point within `link` of it is all but one."""
    return link * np.eye(n, k=1) - np.eye(n)


def butterworth(n, cutoff):
    """A companion matrix with eigenvalues on the left half of a circle."""
    poles = cutoff * np.exp(1j * np.pi * (0.5 + (np.arange(n) + 0.5) / n))
    return la.companion(np.poly(poles).real)


def turned(A, seed=0):
    Q = la.qr(np.random.default_rng(seed).standard_normal(np.shape(A)))[0]
    return Q @ A @ Q.T


def in_units(A, decades=6, seed=0):
    """Return (A, E) for states and equations in random units."""
    rows, columns = 10 ** np.random.default_rng(seed).uniform(-decades, decades, (2, len(A)))
    return rows[:, None] * A * columns, np.diag(rows * columns)


def with_mass(A):
    """Return (E A, E), which has the eigenvalues and the right eigenvectors of A."""
    E = 3 * np.eye(len(A)) + np.eye(len(A), k=1)
    return E @ A, E


def pinned(A, penalty):
    """Add a state that is tied to the last one, and held at zero by a penalty."""
    A = la.block_diag(A, -penalty)
    A[-1, -2] = A[-2, -1] = 1
    return A


def beside_rod(block, n=5):
    return la.block_diag(block, rod(n))


def spiral(value):
    return np.array([[value.real, value.imag], [-value.imag, value.real]])


def free_rod(n):
    return rod(n) + np.diag([1, *[0] * (n - 2), 1])


# The matrices, the one eigenvalue with Re ≥ 0 and Im ≥ 0, and its relative accuracy.
UNSTABLE = {
    "real": ([turned(beside_rod(0.5))], 0.5, 1e-12),
    "tiny": ([beside_rod(1e-9)], 1e-9, 1e-12),
    "tiny and mixed": ([turned(beside_rod(1e-9))], 1e-9, 1e-5),
    "fast": ([beside_rod(1e6)], 1e6, 1e-12),
    "pair": ([turned(beside_rod(spiral(1e-3 + 5j)))], 1e-3 + 5j, 1e-12),
    "mass": (with_mass(turned(beside_rod(spiral(1 + 2j)))), 1 + 2j, 1e-12),
    "slow time": ([1e-12 * turned(beside_rod(0.5))], 0.5e-12, 1e-12),
    "fast time": ([turned(beside_rod(0.5)), 1e-12 * np.eye(6)], 0.5e12, 1e-12),
    "units": (in_units(turned(beside_rod(0.5)), 2), 0.5, 1e-9),
    "integrator": ([beside_rod(0.0)], 0.0, 0),
    "free rod": (with_mass(0.7 * free_rod(6)), 0.0, 0),
    "oscillator": ([turned(beside_rod(spiral(7j)))], 7j, 1e-12),
    "double integrator": ([beside_rod(np.eye(2, k=1))], 0.0, 0),
    "rigid body": ([beside_rod(turned(np.eye(2, k=1)))], 0.0, 0),
    "defective": ([beside_rod([[0.3, 1], [0, 0.3]])], 0.3, 1e-6),
    "defective and mixed": ([turned(beside_rod([[0.3, 1], [0, 0.3]]))], 0.3, 1e-3),
    "penalty 1e18": ([pinned(rod(5) + 0.5 * np.eye(5), 1e18)], 3**0.5 - 1.5, 1e-12),
    "penalty 1e30": ([pinned(rod(5) + 0.5 * np.eye(5), 1e30)], 3**0.5 - 1.5, 1e-12),
}

STABLE = {
    "rod": with_mass(rod(6)),
    "tiny": [beside_rod(-1e-20)],
    "tiny and mixed": [turned(beside_rod(-1e-12))],
    "light damping": [turned(beside_rod(spiral(-1e-11 + 5j)))],
    "defective": [beside_rod([[-1e-9, 1], [0, -1e-9]])],
    "chain": [chain(40, 4)],
    "chain in units": in_units(chain(40, 4), 3),
    "slow filter": [butterworth(12, 1e-3)],
    "fast filter": [butterworth(12, 6e3)],
    "observer form": [butterworth(10, 0.1).T],
    "units": in_units(rod(6)),
    "penalty 1e18": [pinned(rod(5), 1e18)],
    "penalty 1e30": [pinned(rod(5), 1e30)],
}
