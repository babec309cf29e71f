"""Find unstable modes: to explain a failure, and to make a Riccati solution the stabilising one."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from relyap import small
from relyap.blocks import EPS, Array, column_norms, norm
from relyap.driver import Run, drive
from relyap.equation import Equation
from relyap.inner.feedback import ClosedLoop
from relyap.inner.solvers import Solvers
from relyap.plan import Plan
from relyap.relaxation import ScaleFree

_COLUMNS, _CANDIDATES, _REFINEMENTS = 40, 3, 8
_CONFIRMED = 1e-10
# The probe misses a mode only if the random vector has less than this part of its usual share.
_MISS = 1e-3
_PROBE_STEPS = 1000
# Not a seed that a user would draw B from: the probe must be independent of it.
_SEED = 0x5EED_1AB5
_MOST_MODES = 100


@dataclass(frozen=True)
class Mode:
    """An eigenvalue that is not in the open left half-plane, and its eigenvector."""

    value: complex
    vector: Array


def unstable_mode(solvers: Solvers, basis: Array) -> Mode | None:
    """Return an unstable eigenpair that the last columns of `basis` hint at, if it is confirmed.

    A stable pencil can have unstable Ritz values, so each is refined by inverse iteration.
    """
    pencil, U = solvers.pencil, basis[:, -_COLUMNS:]
    with np.errstate(all="ignore"):
        U = U / column_norms(U)
    U = U[:, np.isfinite(U).all(axis=0)]
    if U.size == 0:
        return None
    Q = la.orth(U)
    AQ, EQ = pencil.times(Q), pencil.mass(Q)
    values, vectors = la.eig(EQ.T @ AQ, EQ.T @ EQ)
    margin = 100 * EPS * solvers.largest
    near = np.isfinite(values) & (values.real >= -1e-6 * np.abs(values) - margin)
    values, vectors = values[near & (values.imag >= 0)], vectors[:, near & (values.imag >= 0)]
    sizes = (np.abs(values) + margin) * column_norms(EQ @ vectors)
    errors = column_norms(AQ @ vectors - EQ @ vectors * values) / sizes
    for i in np.argsort(errors)[:_CANDIDATES]:
        x = Q @ vectors[:, [i]]
        mode = _refine(solvers, x if values[i].imag else x.real, margin, _CONFIRMED)
        if mode and mode.value.real >= -margin:
            return mode
    return None


def _refine(solvers: Solvers, x: Array, margin: float, tolerance: float) -> Mode | None:
    """Rayleigh quotient iteration, written as a correction so that loose solves will do."""
    pencil = solvers.pencil
    for _ in range(_REFINEMENTS):
        Ax, Ex = pencil.times(x), pencil.mass(x)
        value = (np.vdot(Ex, Ax) / np.vdot(Ex, Ex)).item()
        defect = Ax - value * Ex
        if norm(defect) <= (tolerance * abs(value) + margin) * norm(Ex):
            return Mode(value, x)
        # Staying clear of the eigenvalue keeps the shifted matrix well away from singular.
        x = x - solvers.roughly(-(value + 1e-4 * abs(value) + 100 * margin), defect)
        if not 0 < (length := norm(x)) < np.inf:
            break
        x = x / length
    return None


def probe(solvers: Solvers, draw: int = 0) -> tuple[Mode | None, bool]:
    """Return an unstable mode of the pencil, if one is found, and whether the answer is certain.

    No LR-ADI step shrinks the component of an unstable mode in the residual factor. So if a
    random vector shrinks to well below the size of one component, there is no such mode.
    """
    pencil, found = solvers.pencil, list[Mode]()
    start = np.random.default_rng([_SEED, draw]).standard_normal((pencil.n, 1))
    equation = Equation.normalised(pencil, start)

    def look(run: Run) -> bool:
        found.extend(filter(None, [unstable_mode(solvers, run.basis)]))
        return bool(found)

    # This budget keeps the inner residuals far below the size of one component.
    iterates = Plan("adi", "minimal", ScaleFree(), _MISS / pencil.n, solvers).iterates(equation)
    run = drive(equation, iterates, target=_MISS**2 / pencil.n, maxiter=_PROBE_STEPS, hopeless=look)
    if run.status == "converged":
        return None, True
    return (found[0], True) if found or look(run) else (None, False)


def stabilise(equation: Equation, solvers: Solvers, Z: Array) -> tuple[Array, Mode | None]:
    """Return the factor of the stabilising solution, or the mode that could not be moved.

    Krylov methods never see an unstable mode that the constant term does not excite, and leave it
    in the closed loop. A solution of the Bernoulli equation on that mode reflects it, and leaves
    the residual as it is.
    """
    assert equation.C is not None
    mode = None
    for draw in range(_MOST_MODES):
        K = equation.feedback(Z)
        solver = ClosedLoop(equation.pencil, solvers.shifted, K, equation.C)
        loop = Solvers(solver.pencil, solver, lambda: solvers.mass, solvers.build_transposed)
        # The modes that are left of a multiple eigenvalue are hidden from the earlier vectors.
        mode, certain = probe(loop, draw)
        if not certain:
            warnings.warn(
                "No unstable mode of the closed loop was found, but its stability could not be "
                "confirmed either; it may be very lightly damped.",
                stacklevel=2,
            )
        if mode is None:
            break
        margin = 8 * EPS * loop.largest
        mode = _refine(loop, mode.vector, margin, 0.0) or mode
        V = la.orth(np.hstack([mode.vector.real, mode.vector.imag]), rcond=1e-8)
        T = la.lstsq(loop.pencil.mass(V), loop.pencil.times(V))[0]
        output = equation.C @ V
        # A high gain can put a mode next to a zero, where the output is small but not noise.
        moved = norm(K @ output) > 1e-6 * abs(mode.value) * norm(loop.pencil.mass(V))
        reachable = moved or norm(output.T) > 1e-8 * norm(equation.C.T)
        off_axis = mode.value.real > 100 * margin
        Y = small.riccati(T, np.zeros((len(T), 1)), output) if reachable and off_axis else None
        if Y is None:
            break
        Z = np.hstack([Z, V @ small.semidefinite_factor(Y)])
    return Z, mode
