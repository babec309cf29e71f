"""Everything that an outer method may solve with, and spectral estimates made from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from relyap.backends.base import ShiftedSolver, at_rounding_level
from relyap.equations.base import Pencil
from relyap.linalg.blocks import Array, norm

# Shifts and rules need a digit or two of these estimates, no more.
_ESTIMATE_TOLERANCE = 1e-3
_FORWARD_STEPS, _INVERSE_STEPS = 15, 8
# A itself may be singular, or have zeros on its diagonal that defeat the preconditioner.
_REGULARISATION = 1e-10
# An estimate this many times the regularisation is not much affected by it.
_CLEAR = 2.0
# The mass matrix defines the equation, so the theory allows no error in solves with it.
_MASS_TOLERANCE = 1e-15


def _dominant_modulus(apply: Callable[[Array], Array], n: int, steps: int) -> float:
    """Return the largest modulus of a Ritz value after some Arnoldi steps."""
    steps = min(steps, n)
    Q, H = np.zeros((n, steps), order="F"), np.zeros((steps, steps))
    w = np.random.default_rng(0).uniform(-1, 1, (n, 1))
    for j in range(steps):
        if not (length := norm(w)) > 1e-10 * np.abs(H).max():
            break
        Q[:, j], H[j, j - 1] = w[:, 0] / length, length if j else 0.0
        w = apply(Q[:, [j]])
        H[:, [j]] = Q.T @ w
        w = w - Q @ H[:, [j]]
    return float(np.abs(np.linalg.eigvals(H)).max())


@dataclass(eq=False)
class Solvers:
    """The solver for ``A + shift E``; those for ``E`` and for the transpose are built on demand."""

    pencil: Pencil
    shifted: ShiftedSolver
    build_mass: Callable[[], ShiftedSolver]
    build_transposed: Callable[[], Solvers]

    @cached_property
    def mass(self) -> ShiftedSolver:
        """A solver for which the shift zero gives ``E``."""
        return self.build_mass()

    @cached_property
    def transposed(self) -> Solvers:
        """The solvers for ``(Aᵀ, Eᵀ)``."""
        return self.build_transposed()

    def solve_mass(self, rhs: Array, tolerance: float = _MASS_TOLERANCE) -> Array:
        """Return ``E⁻¹ rhs``."""
        return rhs if self.pencil.E is None else self.mass.solve(0.0, rhs, tolerance * norm(rhs)).x

    def roughly(self, shift: complex, rhs: Array) -> Array:
        """Return a few digits of ``(A + shift E)⁻¹ rhs``.

        A huge solution may have them, though the rounding errors in its residual exceed `rhs`.
        """
        result = self.shifted.solve(shift, rhs, _ESTIMATE_TOLERANCE * norm(rhs))
        huge = result.rejected
        return huge.x if huge and at_rounding_level(self.pencil, shift, huge) else result.x

    @cached_property
    def largest(self) -> float:
        """An estimate of the spectral radius of the pencil."""

        def apply(x: Array) -> Array:
            return self.pencil.times(self.solve_mass(x, _ESTIMATE_TOLERANCE))

        return _dominant_modulus(apply, self.pencil.n, _FORWARD_STEPS) or 1.0

    @cached_property
    def smallest(self) -> float:
        """An estimate of the smallest modulus of an eigenvalue."""

        def estimate(offset: float) -> float:
            def apply(x: Array) -> Array:
                return self.pencil.mass(self.roughly(-offset, x))

            inverse = _dominant_modulus(apply, self.pencil.n, _INVERSE_STEPS)
            return min(1 / inverse, self.largest) if inverse else self.largest

        offset = _REGULARISATION * self.largest
        found = estimate(offset)
        if found > _CLEAR * offset:
            return found
        # The offset has hidden the slow modes: A is singular, or has an entry like a penalty.
        offset *= _REGULARISATION
        closer = estimate(offset)
        return closer if _CLEAR * offset < closer < found else found

    def resolvent_norm(self, shift: complex) -> float:
        """Estimate ``‖E (A + shift E)⁻¹‖₂`` from below, by Lanczos on its Gram operator."""
        adjoint = self.transposed

        def apply(x: Array) -> Array:
            # Real and imaginary parts are stacked, which makes the operator real symmetric.
            real, imaginary = np.split(x, 2) if shift.imag else (x, x)
            y = self.pencil.mass(self.roughly(shift, real + 1j * imaginary if shift.imag else x))
            z = adjoint.roughly(shift, adjoint.pencil.mass(y.conj())).conj()
            return np.vstack([z.real, z.imag]) if shift.imag else z

        n = self.pencil.n * (2 if shift.imag else 1)
        return float(np.sqrt(_dominant_modulus(apply, n, _INVERSE_STEPS)))
