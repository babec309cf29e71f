"""Deliberately inexact solves, and checks that also show that they can fail."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.linalg as la
from making import checked

from relyap.backends.base import InnerSolve
from relyap.pencils.base import Pencil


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


class InexactPencil(Pencil):
    def __init__(self, pair, aligned=False):
        super().__init__(pair)
        self.aligned = aligned

    @cached_property
    def solver(self):
        return Inexact(*self.pair.dense(), self.aligned)

    @cached_property
    def mass_solver(self):
        E = self.pair.dense()[1]
        return Inexact(E, 0 * E)

    @cached_property
    def transposed(self):
        return InexactPencil(self.pair.transposed(), self.aligned)


def setup(A, B, E=None, C=None, aligned=False):
    """Return the library's equation, with solvers that are as inexact as they may be."""
    equation = checked(A, B, C, E)
    return equation.on(InexactPencil(equation.pencil.pair, aligned))


def identity(left, right, *, not_with):
    """Assert an identity, and that each perturbed right-hand side breaks it."""
    size = np.linalg.norm(left)
    assert np.linalg.norm(left - right) <= 1e-9 * size
    assert all(np.linalg.norm(left - wrong) > 1e-6 * size for wrong in not_with)


def bound(values, limit, *, not_with):
    """Assert a bound, and that each perturbed limit is exceeded somewhere."""
    assert np.all(values <= limit * (1 + 1e-9))
    assert all(np.any(values > wrong) for wrong in not_with)
