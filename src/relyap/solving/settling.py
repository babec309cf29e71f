"""Settle a user's equation: solve it in good units, and certify it in the given ones."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from relyap.backends.feedback import closed_loop
from relyap.equations.base import Equation
from relyap.equations.compression import compress
from relyap.equations.residual import true_residual
from relyap.pencils.scaling import Scaler
from relyap.solution import Solution
from relyap.solving import diagnosis, passes, strategy, weighing
from relyap.solving.certify import certified
from relyap.solving.diagnosis import Outcome
from relyap.solving.frame import Frame
from relyap.solving.options import Options
from relyap.solving.passes import Trial

# In other units than the user's, a reserve of accuracy mostly saves a second pass.
_RESERVE = 0.01
_FEEDBACK_HOLDS = (
    "The feedback has passed its own checks all the same, and is the error's solution.feedback. "
    "Units in which the states are of like size may lower the residual."
)


def settle(equation: Equation, options: Options, trans: bool) -> Solution:
    """Return a solution whose true residual is at most ``options.rtol``, or raise."""
    frame, riccati = Frame.of(equation.pencil, options, trans), equation.C is not None
    n, r = equation.B.shape
    frame.dense = strategy.starts_dense(n, r, options, riccati=riccati)
    outcome = (_riccati if riccati else _lyapunov)(equation, frame)
    outcome = replace(outcome, solution=delivered(equation, outcome.solution, trans))
    if outcome.cause:
        raise outcome.error(options.rtol)
    if outcome.loop and not outcome.loop.certain:
        warnings.warn(
            "No unstable mode of the closed loop was found, but its stability could not be "
            "confirmed either; it may be very lightly damped.",
            stacklevel=4,
        )
    return outcome.solution


def delivered(equation: Equation, solution: Solution, trans: bool = False) -> Solution:
    """Scale the factor of the normal form, in place, and add the feedback."""
    K = None if equation.C is None else equation.scale * equation.feedback(solution.Z)
    np.multiply(solution.Z, equation.scale, out=solution.Z)
    return replace(solution, feedback=K.T if trans and K is not None else K)


def in_given_units(
    given: Equation, working: Equation, frame: Frame, solution: Solution, rtol: float
) -> Solution:
    """Return the factor for the `given` equation, with its true residual there."""
    if frame.units.trivial:
        return solution
    Z = solution.Z * (frame.units.columns * (working.scale / given.scale))[:, None]
    return replace(solution, Z=Z, residual=true_residual(given, Z, threshold=rtol))


def _judged(
    given: Equation, working: Equation, frame: Frame, outcome: Outcome, *, usable: bool
) -> Outcome:
    """Carry an outcome over to the `given` equation, whose residual alone decides if `usable`."""
    rtol = frame.options.rtol
    solution = in_given_units(given, working, frame, outcome.solution, rtol)
    if usable and solution.residual <= rtol:
        if frame.options.compress and solution.Z.size:
            Z, residual = compress(given, solution.Z, rtol, solution.residual)
            solution = replace(solution, Z=Z, residual=residual)
        return Outcome(solution, loop=outcome.loop)
    if usable and outcome.cause in (None, "rounding"):
        return diagnosis.rounding(given, solution, rtol, converged=outcome.cause is None)
    return replace(outcome, solution=solution)


def _lyapunov(given: Equation, frame: Frame) -> Outcome:
    """Only the residual in the given units is promised, so others are a last resort."""
    options = frame.options
    first = certified(given, frame, options)
    if first.cause is None or first.final or (first.cause == "maxiter" and options.maxiter):
        return first
    if (units := Scaler(frame.pencil).from_entries()) is None:
        return first

    def attempt(frame: Frame, aim: float) -> Trial[Outcome]:
        working = frame.equation(given)
        found = certified(working, frame, replace(options, rtol=aim, compress=False), options.rtol)
        outcome = _judged(given, working, frame, found, usable=found.cause != "unstable")
        excess = outcome.solution.residual / options.rtol
        return Trial(
            outcome, 0.0, 0.0, excess, stuck=frame.dense or bool(found.cause) or outcome.final
        )

    second = passes.best_of(attempt, frame.rescaled(units), options.rtol).result
    closer = second.solution.residual < first.solution.residual
    # An eigenvalue counts only if it shows in balanced units too.
    return second if closer or "unstable" in (first.cause, second.cause) else first


def _riccati(given: Equation, frame: Frame) -> Outcome:
    """The feedback must be right in any units, and the residual small in the given ones."""
    rtol, (B, C) = frame.options.rtol, given.stated
    assert C is not None
    attempt, start = partial(_riccati_pass, given), weighing.first_frame(frame, B, C)
    trials = [passes.best_of(attempt, start, rtol)]
    first = trials[0].result
    if first.cause not in (None, "unstable") and not (start.units.trivial or first.final):
        trials.append(attempt(frame, rtol))
    best = min(trials, key=lambda trial: passes.rank(trial, rtol))
    if not best.accurate(rtol) and trials[-1].result.cause == "unstable":
        return trials[-1].result
    if best.result.cause == "rounding" and best.accurate(rtol):
        return replace(best.result, detail=f"{best.result.detail} {_FEEDBACK_HOLDS}")
    if best.result.cause or best.accurate(rtol):
        return best.result
    detail = f"Rounding errors leave the feedback uncertain by {best.error:.0e} of its size."
    return Outcome(best.result.solution, "rounding", detail)


def _riccati_pass(given: Equation, frame: Frame, aim: float) -> Trial[Outcome]:
    options, working, (B, C) = frame.options, frame.equation(given), given.stated
    assert C is not None
    aim = aim if frame.units.trivial else _RESERVE * aim
    found = certified(working, frame, replace(options, rtol=aim, compress=False), options.rtol)
    if found.loop is None or found.cause not in (None, "rounding"):
        outcome = _judged(given, working, frame, found, usable=False)
        if found.cause == "maxiter" and options.maxiter:
            return Trial(outcome)
        return Trial(outcome, better=partial(weighing.surveyed, frame, B, C))

    Z, C = found.solution.Z, working.scale * frame.outputs(C)
    K, shifts = working.feedback(Z), weighing.shifts_for(frame, found.loop.poles)

    def better() -> Frame | None:
        with frame.threads():
            inputs = np.hstack([working.stated[0] / working.scale, K])
            return weighing.better_frame(frame, loop, inputs, C, shifts)

    with frame.threads():
        loop, error = closed_loop(frame.solvers, K, C), (0.0, 0.0)
        if frame.given.has_transpose:
            error = weighing.weighted_error(working, Z, loop.transposed, C, shifts)
        outcome = _judged(given, working, frame, found, usable=True)
        excess = outcome.solution.residual / options.rtol
        trial = Trial(outcome, *error, excess, better, stuck=frame.dense or outcome.final)
        # The rounding errors of a dense solve, projected or not, can damp a mode on the axis.
        if not (accurate := trial.accurate(options.rtol)) or found.solution.method != "radi":
            parts = working, frame.solvers, found.solution, found.loop
            blame = diagnosis.of_closed_loop(*parts, accurate=accurate)
            if blame.cause == "unstable":
                return Trial(replace(blame, solution=outcome.solution))
    return trial
