"""Test a pencil for stability, and make a Riccati solution the stabilising one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import sqrt

import numpy as np
import scipy.linalg as la

from relyap.backends.feedback import closed_loop
from relyap.backends.solvers import Solvers
from relyap.equations.base import Equation
from relyap.linalg import small
from relyap.linalg.blocks import Array, norm
from relyap.methods import dense
from relyap.methods.dense import StandardForm
from relyap.pencils import modes
from relyap.pencils.modes import Mode
from relyap.relaxation import ScaleFree
from relyap.solving.driver import Run, drive
from relyap.solving.plan import Plan

# The probe misses a mode only if the random vector has less than this part of its usual share.
_MISS = 1e-3
_PROBE_STEPS, _VECTORS = 1000, 2
MOST_MODES = 100
# To move a mode whose output cancels to this part, X would grow by the square of its inverse.
OUT_OF_REACH = 1e-8
# The part of an eigenvalue by which a feedback has clearly moved it.
_MOVED = 1e-6


@dataclass(frozen=True)
class Stability:
    """The result of a test.

    Attributes:
        mode: A verified unstable mode, if one was found.
        certain: Whether there is such a mode, or else there is none.
        poles: Eigenvalues, or shifts that between them damp every mode.
        left: Failing `mode`, a verified unstable mode of the transposed pencil.
    """

    mode: Mode | None
    certain: bool
    poles: Array
    left: Mode | None = None

    @property
    def failed(self) -> bool:
        """Whether an eigenvalue, verified or only computed, is outside the open left half-plane."""
        return bool(self.mode or self.left or (self.poles.real >= 0).any())


def from_schur_form(solvers: Solvers, form: StandardForm) -> Stability:
    """Judge by the eigenvalues, of which those near or beyond the axis are checked."""
    values = form.operator.eigenvalues
    mode = modes.among(solvers, values, form.noise)
    return Stability(mode, mode is not None or form.operator.abscissa < 0, values)


def probe(
    solvers: Solvers,
    draw: int = 0,
    rows: Array | None = None,
    shifts: str | Sequence[complex] = "minimal",
) -> Stability:
    """Judge by LR-ADI on a random vector, which is zero outside the mask `rows`.

    No step shrinks the component of an unstable mode in the residual factor. So if the vector
    shrinks to well below the size of one component, there is no such mode.
    """
    pencil, found, poles = solvers.pencil, list[Mode](), list[complex]()
    random, miss = np.random.default_rng([modes.SEED, draw]), 1.0

    def look(run: Run) -> bool:
        found.extend(filter(None, [modes.in_basis(solvers, run.basis)]))
        return bool(found)

    for _ in range(_VECTORS):
        start = random.standard_normal((pencil.n, 1))
        equation = Equation.normalised(pencil, start if rows is None else start * rows[:, None])
        # This budget keeps the inner residuals far below the size of one component.
        iterates = Plan("adi", shifts, ScaleFree(), _MISS / pencil.n, solvers).iterates(equation)
        target = (_MISS / miss) ** 2 / pencil.n
        run = drive(equation, iterates, target=target, maxiter=_PROBE_STEPS, hopeless=look)
        poles += [step.shift for step in run.steps if step.shift.imag >= 0]
        miss *= sqrt(run.residual * pencil.n)
        certain = run.status == "converged" or bool(found) or look(run)
        # If rounding errors stop a run half way or later, the chances of two vectors multiply.
        if certain or miss > sqrt(_MISS):
            break
    return Stability(found[0] if found else None, certain, np.unique(poles))


def examine(
    solvers: Solvers,
    draw: int = 0,
    rows: Array | None = None,
    shifts: Sequence[complex] | None = None,
) -> Stability:
    """Probe with the user's `shifts`, then with our own, then turn to the eigenvalues."""
    choices: list[str | Sequence[complex]] = [shifts, "minimal"] if shifts else ["minimal"]
    for choice in choices:
        if (test := probe(solvers, draw, rows, choice)).certain:
            return test
    # The eigenvector of a defective mode may be clear on the other side only.
    if rows is None and solvers.pencil.has_transpose and (left := probe(solvers.transposed).mode):
        return replace(test, left=left)
    if dense.fits(solvers.pencil.n, riccati=False):
        return from_schur_form(solvers, StandardForm.of(solvers.pencil))
    return test


def _restriction(solvers: Solvers, V: Array) -> Array:
    """Return ``T`` with ``A V = E V T``, for an invariant subspace."""
    return np.asarray(la.lstsq(solvers.pencil.mass(V), solvers.pencil.times(V))[0])


def stabilise(equation: Equation, solvers: Solvers, Z: Array) -> tuple[Array, Stability]:
    """Return the factor of the stabilising solution, and the test of its closed loop.

    Krylov methods never see an unstable mode that the constant term does not excite, and leave it
    in the closed loop. A solution of the Bernoulli equation on that mode reflects it, and leaves
    the residual as it is.
    """
    assert equation.C is not None
    for draw in range(MOST_MODES + 1):
        K = equation.feedback(Z)
        loop = closed_loop(solvers, K, equation.C)
        # The modes that are left of a multiple eigenvalue are hidden from the earlier vectors.
        test = examine(loop, draw)
        if (mode := test.mode) is None or mode.value.real == 0 or draw == MOST_MODES:
            break
        V = mode.basis
        output = equation.C @ V
        # A high gain can put a mode next to a zero, where the output is small but not noise.
        moved = norm(K @ output) > _MOVED * abs(mode.value) * norm(loop.pencil.mass(V))
        if not moved and mode.hidden_from(equation.C, OUT_OF_REACH):
            break
        if (Y := small.riccati(_restriction(loop, V), np.zeros((V.shape[1], 1)), output)) is None:
            break
        Z = np.hstack([Z, V @ small.semidefinite_factor(Y)])
    return Z, test
