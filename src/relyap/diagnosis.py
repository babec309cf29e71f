"""Say why a solve failed."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from relyap.blocks import EPS, Array, column_norms, norm
from relyap.driver import Run
from relyap.equation import Equation
from relyap.errors import Cause
from relyap.solution import Solution
from relyap.stability import Mode

# The rounding errors in a residual are at most about this multiple of their simple estimate.
_ROUNDING = 100.0
# Computed eigenvectors and eigenvalues are trusted to this relative accuracy.
_NEGLIGIBLE = 1e-8


@dataclass(frozen=True)
class Outcome:
    """An attempt's result for the normal form, and the cause if it is not good enough.

    `tighten` tells that more accurate inner solves could remove the cause.
    """

    solution: Solution
    cause: Cause | None = None
    detail: str = ""
    tighten: bool = False


def rounding(solution: Solution, tighten: bool = False) -> Outcome:
    """Blame rounding errors for the residual."""
    advice = "raise rtol" if solution.residual < 1e-2 else "its terms differ too much in size"
    detail = f"The tolerance is below what rounding errors allow for this equation; {advice}."
    return Outcome(solution, "rounding", detail, tighten)


def of_mode(equation: Equation, solution: Solution, mode: Mode | None) -> Outcome:
    """Explain by an unstable mode: of the pencil, or of the closed loop of a Riccati equation."""
    if mode is not None:
        value, x, pencil = mode.value, mode.vector, equation.pencil
        where = f"{value if value.imag else value.real:.3g}"
        if equation.C is None:
            degree = "unstable" if value.real > 0 else "unstable to working precision"
            detail = f"The pencil (A, E) is {degree}: it has an eigenvalue at {where}."
            return Outcome(solution, "unstable", detail)
        # Only a mode of the open loop can rule out every feedback.
        noise = np.random.default_rng(0).standard_normal((pencil.n, 1))
        size = abs(value) * norm(pencil.mass(x)) + norm(pencil.times(noise / norm(noise)))
        if norm(pencil.shifted(-value, x)) <= _NEGLIGIBLE * size:
            detail = (
                f"There is no stabilising solution: the unstable mode at {where} is out of the "
                "feedback's reach, or lies on the imaginary axis and is not penalised."
            )
            return Outcome(solution, "unstable", detail)
    detail = (
        "No stabilising solution could be resolved within rounding errors; the terms of the "
        "equation may differ too much in size."
    )
    return Outcome(solution, "rounding", detail)


def of_dense_refusal(equation: Equation) -> Outcome:
    """Find the mode, if there is one, for which the dense solver gave up."""
    values, vectors = la.eig(*equation.pencil.dense())
    margin = 100 * EPS * np.abs(values).max()
    blocking = values.real == values.real.max()
    if equation.C is not None:
        unreached = column_norms(equation.C @ vectors) <= _NEGLIGIBLE * norm(equation.C.T)
        blocking = (np.abs(values.real) <= margin) | (unreached & (values.real > 0))
    modes = (Mode(values[i], vectors[:, [i]]) for i in np.flatnonzero(blocking))
    nothing = Solution(np.zeros((equation.pencil.n, 0)), 1.0, method="dense")
    return of_mode(equation, nothing, next(modes, None))


def of_run(equation: Equation, solution: Solution, run: Run, rtol: float) -> Outcome:
    """Explain a run that missed `rtol` though no unstable mode was found."""
    floor, count = _rounding_level(equation, solution.Z), len(run.steps)
    inexact = any(step.inner_residual > 1e-13 * step.rhs_norm for step in run.steps)
    gap = solution.residual > 2 * run.residual or (inexact and run.status == "stagnated")
    if run.status == "maxiter":
        detail = f"The iteration had not converged after {count} steps; raise maxiter."
        return Outcome(solution, "maxiter", detail, gap)
    if solution.residual <= _ROUNDING * floor:
        return rounding(solution, floor < 10 * rtol)
    if run.status == "diverged":
        detail = f"The iteration diverged after {count} steps: the pencil is probably unstable."
        return Outcome(solution, "unstable", detail)
    reason = (
        "a shifted system could not be solved, as it is singular or the inner solver too weak"
        if run.status == "breakdown"
        else "the pencil may be nearly unstable, or the solution not of low rank"
    )
    detail = f"The iteration is stagnating after {count} steps: {reason}."
    return Outcome(solution, "stagnating", detail, gap)


def _rounding_level(equation: Equation, Z: Array) -> float:
    """Estimate the change in the residual that rounding the entries of `Z` causes."""
    pencil, C = equation.pencil, equation.C
    noise = Z * np.random.default_rng(0).choice([-EPS, EPS], Z.shape)

    def change(first: Array, second: Array) -> float:
        size = np.linalg.norm(pencil.times(first))
        if C is not None:
            size += np.linalg.norm(equation.feedback(Z)) * np.linalg.norm(C @ first)
        return float(size * np.linalg.norm(pencil.mass(second)))

    return EPS + change(noise, Z) + change(Z, noise)
