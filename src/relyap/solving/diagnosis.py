"""Say why a solve failed. An eigenvalue is named only if it has been verified."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import scipy.linalg as la

from relyap.backends.feedback import closed_loop
from relyap.backends.solvers import Solvers
from relyap.equations.base import Equation
from relyap.equations.residual import rounding_level
from relyap.errors import Cause, ConvergenceError
from relyap.linalg.blocks import Array, norm
from relyap.methods.dense import StandardForm
from relyap.pencils import modes
from relyap.pencils.modes import Mode
from relyap.solution import Solution
from relyap.solving.driver import Run
from relyap.solving.stability import OUT_OF_REACH, Stability

# The rounding errors in a residual are at most about this multiple of their simple estimate,
# and may be as little as this fraction of it.
_ROUNDING, _LUCKY = 100.0, 0.02
# An inner solve with this relative residual is exact for all purposes.
_EXACT_SOLVE = 1e-13
# Beyond this residual, a larger rtol is no useful advice.
USELESS = 1e-2
# Computed eigenvalues that agree to this part may be one multiple eigenvalue.
_CLUSTER = 1e-6
# Poles that a multiple one at zero has split into are no steeper than this.
_SPLIT = 10.0


@dataclass(frozen=True)
class Outcome:
    """An attempt's result, and the cause if it is not good enough.

    Attributes:
        tighten: Whether more accurate inner solves could remove the cause.
        final: Whether rounding errors rule out the tolerance for every method.
        at_floor: Whether the rounding of the factor's entries alone explains the residual.
        loop: For a Riccati equation, the test of the closed loop.
    """

    solution: Solution
    cause: Cause | None = None
    detail: str = ""
    tighten: bool = False
    final: bool = False
    at_floor: bool = False
    loop: Stability | None = None

    def error(self, rtol: float) -> ConvergenceError:
        """Return the error that reports this failure."""
        assert self.cause is not None
        message = (
            f"{self.detail} The best iterate has a true residual of {self.solution.residual:.1e}, "
            f"and rtol is {rtol:.1e}."
        )
        return ConvergenceError(message, self.cause, self.solution)


def rounding(
    equation: Equation, solution: Solution, rtol: float, *, converged: bool = False
) -> Outcome:
    """Blame rounding errors for the residual of a factor, which may have `converged` elsewhere."""
    advice = "raise rtol" if solution.residual < USELESS else "its terms differ too much in size"
    detail = f"The tolerance is below what rounding errors allow for this equation; {advice}."
    floor = rounding_level(equation, solution.Z)
    at_floor, beyond = solution.residual <= _ROUNDING * floor, rtol < _LUCKY * floor
    # A run that has gone astray has a huge factor, and with it a huge rounding level.
    final = at_floor and beyond and (converged or solution.residual < USELESS)
    return Outcome(solution, "rounding", detail, not beyond, final, at_floor)


def _place(mode: Mode) -> str:
    value = mode.value
    return f"{value if value.imag else value.real:.3g}"


def unstable(solution: Solution, mode: Mode) -> Outcome:
    """Explain by an unstable mode of the pencil."""
    where = "" if mode.value.real else ", on the imaginary axis to working precision"
    detail = (
        f"The pencil (A, E) is unstable: it has an eigenvalue at {_place(mode)}{where}. "
        "No Gramian exists; stabilise the system or split that mode off first."
    )
    return Outcome(solution, "unstable", detail)


def _blocking(
    equation: Equation,
    solvers: Solvers,
    x: Array | None,
    y: Array | None,
    unpenalised: float = _CLUSTER,
) -> str | None:
    """Say why no feedback will do, if a mode with about the right vector `x` or left `y` is why."""
    assert equation.C is not None
    own = None if x is None else modes.confirmed(solvers, x)
    if own and own.hidden_from(equation.C, OUT_OF_REACH):
        return f"the unstable mode at {_place(own)} is out of the feedback's reach"
    left = None if y is None else modes.confirmed(solvers.transposed, y)
    if left and left.value.real == 0 and left.hidden_from(equation.B.T, unpenalised):
        return f"the mode at {_place(left)} lies on the imaginary axis and is not penalised"
    return None


def _not_stabilised(solution: Solution, reasons: Iterable[str | None]) -> Outcome:
    if reason := next(filter(None, reasons), None):
        detail = f"There is no stabilising solution: {reason}."
        return Outcome(solution, "unstable", detail)
    detail = (
        "No stabilising solution could be resolved within rounding errors; the terms of the "
        "equation may differ too much in size."
    )
    return Outcome(solution, "rounding", detail)


def _nearest_the_axis(poles: Array) -> list[complex]:
    return list(poles[np.argsort(np.abs(poles.real))][: modes.CANDIDATES].tolist())


def _left_on_axis(solvers: Solvers, pole: complex) -> Array | None:
    """Return about the left vector of the mode on the axis from which `pole` may have split."""
    on_axis = complex(0, pole.imag) if pole.imag > _SPLIT * abs(pole.real) else 0.0
    return modes.left_of(solvers, Mode(on_axis, np.ones((solvers.pencil.n, 1))))


def of_closed_loop(
    equation: Equation,
    solvers: Solvers,
    solution: Solution,
    test: Stability,
    *,
    accurate: bool = False,
) -> Outcome:
    """Explain a closed loop that is not clearly stable. Only a mode of the open loop can be blamed.

    Rounding errors may have moved an unpenalised mode off the axis, to either side. If the
    feedback is `accurate` otherwise, that is so only where the penalty drowns in them.
    """
    assert equation.C is not None
    loop = closed_loop(solvers, equation.feedback(solution.Z), equation.C)
    x, y = (None if mode is None else mode.vector for mode in (test.mode, test.left))

    def suspects() -> Iterator[tuple[Array | None, Array | None]]:
        yield x, y
        if test.mode:
            yield None, modes.left_of(loop, test.mode)
        anywhere = np.ones((equation.pencil.n, 1))
        for pole in _nearest_the_axis(test.poles):
            # The closed loop tells which vector of a multiple eigenvalue it is.
            yield None, modes.left_of(loop, Mode(pole if pole.imag else pole.real, anywhere))
            yield None, _left_on_axis(solvers, pole)

    unpenalised = OUT_OF_REACH if accurate else _CLUSTER
    reasons = (_blocking(equation, solvers, *pair, unpenalised) for pair in suspects())
    return _not_stabilised(solution, reasons)


def of_open_loop(
    equation: Equation, solvers: Solvers, solution: Solution, mode: Mode
) -> Outcome | None:
    """Explain a failed run by an unstable mode of the pencil, if that is a cause."""
    if equation.C is None:
        return unstable(solution, mode)
    reason = _blocking(equation, solvers, mode.vector, None)
    return _not_stabilised(solution, [reason]) if reason else None


def of_dense_refusal(
    equation: Equation, solvers: Solvers, form: StandardForm, solution: Solution
) -> Outcome:
    """Find the mode, if there is one, for which the dense Riccati solver gave up."""
    assert equation.C is not None
    values, left, right = la.eig(form.T, left=True)
    left, right = form.left.backward(left.conj()), form.right.forward(right)
    near = np.flatnonzero((values.real >= -modes.NOISE * form.noise) & (values.imag >= 0))
    pairs = []
    for value in values[near]:
        same = np.abs(values - value) <= _CLUSTER * abs(value) + modes.NOISE * form.noise
        x, unseen = _least_seen(right[:, same], equation.C, value)
        y, unexcited = _least_seen(left[:, same], equation.B.T, value)
        on_axis = abs(value.real) <= modes.NOISE * form.noise
        pairs.append((min(unseen, unexcited if on_axis else np.inf), x, y))
    best = [pair[1:] for pair in sorted(pairs, key=lambda pair: pair[0])[: modes.CANDIDATES]]
    split = ((None, _left_on_axis(solvers, pole)) for pole in _nearest_the_axis(values))
    reasons = (_blocking(equation, solvers, *pair) for pair in chain(best, split))
    return _not_stabilised(solution, reasons)


def _least_seen(vectors: Array, C: Array, value: complex) -> tuple[Array, float]:
    """Return the unit vector in the span of some eigenvectors for which ``‖C x‖`` is least."""
    V = la.orth(vectors if value.imag else np.hstack([vectors.real, vectors.imag]), rcond=_CLUSTER)
    products = (C @ V).conj().T @ (C @ V)
    x = V @ np.linalg.eigh(products)[1][:, :1]
    return x, norm(C @ x) / (norm(C.T) or 1.0)


def of_run(equation: Equation, solution: Solution, run: Run, rtol: float) -> Outcome:
    """Explain a run that missed `rtol` though no unstable mode was found."""
    count = len(run.steps)
    inexact = any(step.inner_residual > _EXACT_SOLVE * step.rhs_norm for step in run.steps)
    gap = solution.residual > 2 * run.residual or (inexact and run.status == "stagnated")
    if run.status == "maxiter":
        detail = f"The iteration had not converged after {count} steps; raise maxiter."
        return Outcome(solution, "maxiter", detail, gap)
    if solution.residual <= _ROUNDING * rounding_level(equation, solution.Z):
        return rounding(equation, solution, rtol)
    reasons = {
        "breakdown": "a shifted system could not be solved, as it is singular or the inner "
        "solver too weak",
        "diverged": "its residual grows, so the pencil may be unstable or very far from normal, "
        "but no unstable eigenvalue could be verified",
    }
    reason = reasons.get(
        run.status, "the pencil may be nearly unstable, or the solution not of low rank"
    )
    detail = f"The iteration is stagnating after {count} steps: {reason}."
    return Outcome(solution, "stagnating", detail, gap)
