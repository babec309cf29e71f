"""Judge a reduced model by a file's own matrices, with SciPy alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs, splu

DENSE = 1300  # Up to this order all poles are found, and beyond it those near the axis.


def dense(matrix):
    return np.atleast_2d(matrix.toarray() if sp.issparse(matrix) else matrix) * 1.0


@dataclass
class Model:
    """``C (sE − A)⁻¹ B + D``, at ``s = iω`` or at ``s = exp(iω dt)``."""

    A: Any
    B: Any
    C: Any
    E: Any = None
    D: Any = 0.0
    dt: float = 0.0

    def __post_init__(self):
        self.A = sp.csc_array(self.A * 1.0)
        self.E = sp.csc_array(sp.eye_array(self.A.shape[0]) if self.E is None else self.E * 1.0)
        self.B, self.C, self.D, self.dt = *map(dense, (self.B, self.C, self.D)), float(self.dt)

    @classmethod
    def written(cls, output):
        return cls(**{key: output[key] for key in ("A", "B", "C", "D", "E", "dt") if key in output})

    @classmethod
    def mechanical(cls, M, damping, K, B, C, D=0.0):
        M, damping, K, B, C = map(dense, (M, damping, K, B, C))
        A, E = np.block([[-damping, -K], [np.eye(len(M)), 0 * M]]), la.block_diag(M, np.eye(len(M)))
        return cls(A, np.vstack([B, 0 * B]), np.hstack([0 * C, C]), E, D)

    @classmethod
    def constrained(cls, A, B, C, E, G):
        k = G.shape[1]
        B, C = np.pad(dense(B), ((0, k), (0, 0))), np.pad(dense(C), ((0, 0), (0, k)))
        E = sp.block_diag([sp.csr_array(E), sp.csr_array((k, k))])
        return cls(sp.block_array([[sp.csr_array(A), G], [G.T, None]]), B, C, E)

    def point(self, omega):
        return np.exp(1j * omega * self.dt) if self.dt else 1j * omega

    def response(self, omega):
        """Refine with extra digits: in double precision, a sharp peak of `peec` has only three."""
        s = self.point(omega)
        solve = splu(sp.csc_array(s * self.E - self.A)).solve
        X = solve(self.B + 0j).astype(np.clongdouble)
        for _ in range(2):
            X += solve((self.B - s * (self.E @ X) + self.A @ X).astype(complex))
        return (self.C @ X).astype(complex) + self.D

    def poles(self, near=()):
        """Return the finite poles; of a large model, those near these frequencies."""
        if self.A.shape[0] > DENSE:
            return np.concatenate([self._nearest(self.point(omega)) for omega in near])
        A, E = self.A.toarray(), self.E.toarray()
        poles = la.eigvals(A, None if np.array_equal(E, np.eye(len(E))) else E)
        return poles[np.isfinite(poles)]

    def _nearest(self, s):
        solve = splu(sp.csc_array(self.A - s * self.E, dtype=complex)).solve
        inverse = LinearOperator(self.A.shape, lambda x: solve(self.E @ x), dtype=complex)
        start = np.random.default_rng(0).standard_normal(len(self.B))
        try:
            values = eigs(inverse, 12, v0=start, tol=1e-6, maxiter=5, return_eigenvectors=False)
        except ArpackNoConvergence as error:
            values = error.eigenvalues
        return s + 1 / values

    def rates(self, poles):
        """Return the poles as those of a continuous model."""
        return np.log(poles[poles != 0] + 0j) / self.dt if self.dt else poles


def error(full, reduced, band=None):
    """Return the largest error on a grid, at both models' resonances and around the worst."""
    rates = reduced.rates(reduced.poles())
    sizes = abs(rates)[abs(rates) > 1e-13 * abs(rates).max()]
    if full.dt:
        sizes = sizes[sizes > 1e-6 / full.dt]
    low, high = band or (sizes.min() / 30, np.pi / full.dt if full.dt else 30 * sizes.max())
    grid = np.linspace(low, high, 80) if band else np.geomspace(low, high, 80)
    rates = np.append(rates, full.rates(full.poles(near=grid[5::10])))
    peaks = abs(rates.imag[abs(rates.imag) > abs(rates.real)])
    omegas = np.union1d(grid, peaks[(low <= peaks) & (peaks <= high)])
    if any(np.iscomplexobj(matrix) for matrix in (full.A, full.B, full.C, full.E)):
        omegas = np.union1d(-omegas, omegas)

    def at(omegas):
        return np.array([la.norm(full.response(w) - reduced.response(w), 2) for w in omegas])

    largest = 0.0
    for _ in range(3):
        errors = at(omegas)
        worst, largest = errors.argmax(), max(largest, errors.max())
        omegas = np.linspace(omegas[max(worst - 1, 0)], omegas[min(worst + 1, len(omegas) - 1)], 7)
    return largest


def same_poles(found, expected, atol):
    """Whether the two lists agree, with their multiplicities."""
    found, expected = (np.sort_complex(np.round(np.ravel(p) + 0j, 9)) for p in (found, expected))
    return found.shape == expected.shape and np.allclose(found, expected, rtol=0, atol=atol)
