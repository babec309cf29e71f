"""Deliberately inexact solves, and checks that also show that they can fail."""

from dataclasses import dataclass, field

import numpy as np
import oracles
import scipy.linalg as la

from relyap.backends.base import InnerSolve
from relyap.backends.solvers import Solvers
from relyap.solving.inputs import as_equation


@dataclass
class Inexact:
    """Leaves a residual of exactly the tolerance: at random, or along the right-hand side."""

    A: np.ndarray
    E: np.ndarray
    aligned: bool = False
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(7))
    name, prepared = "inexact", ()

    def solve(self, shift, rhs, atol):
        s = rhs if self.aligned else self.rng.standard_normal(rhs.shape)
        if shift.imag:
            s = s + 1j * self.rng.standard_normal(rhs.shape)
        s = atol * s / la.norm(s, 2)
        return InnerSolve(la.solve(self.A + shift * self.E, rhs - s), s, atol, 0.0)


def setup(A, B, E=None, C=None, aligned=False):
    """Return the library's equation, and solvers for it that are as inexact as they may be."""
    equation = as_equation(A, B, C, E, trans=False, riccati=C is not None)
    A, E = oracles.dense(A), oracles.dense(E, len(B))

    def solvers(pencil, A, E):
        def transposed():
            return solvers(pencil.transposed(), A.T, E.T)

        return Solvers(pencil, Inexact(A, E, aligned), lambda: Inexact(E, 0 * E), transposed)

    return equation, solvers(equation.pencil, A, E)


def identity(left, right, *, not_with):
    """Assert an identity, and that each perturbed right-hand side breaks it."""
    size = np.linalg.norm(left)
    assert np.linalg.norm(left - right) <= 1e-9 * size
    assert all(np.linalg.norm(left - wrong) > 1e-6 * size for wrong in not_with)


def bound(values, limit, *, not_with):
    """Assert a bound, and that each perturbed limit is exceeded somewhere."""
    assert np.all(values <= limit * (1 + 1e-9))
    assert all(np.any(values > wrong) for wrong in not_with)
