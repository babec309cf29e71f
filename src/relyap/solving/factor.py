"""Settle a factor, whose true residual in the given units is all that is promised."""

from dataclasses import replace

from relyap.equations import obstacles
from relyap.equations.base import Equation
from relyap.equations.compression import compress
from relyap.pencils.scaling import Scaler
from relyap.pencils.stability import from_schur_form
from relyap.solving import diagnosis, passes
from relyap.solving.certify import certified
from relyap.solving.diagnosis import Outcome
from relyap.solving.frame import Frame
from relyap.solving.passes import Trial


def judged(
    given: Equation, working: Equation, frame: Frame, outcome: Outcome, *, usable: bool
) -> Outcome:
    """Carry an outcome over to the `given` equation, whose residual alone decides if `usable`."""
    rtol = frame.options.rtol
    solution = frame.as_given(given, working, outcome.solution, rtol)
    if usable and solution.residual <= rtol:
        if frame.options.compress and solution.Z.shape[1] and outcome.whole is None:
            Z, residual = compress(given, solution.Z, rtol, solution.residual)
            solution = replace(solution, Z=Z, residual=residual)
        return Outcome(solution, loop=outcome.loop)
    if usable and outcome.cause in (None, "rounding"):
        failure = diagnosis.rounding(given, solution, rtol, converged=outcome.cause is None)
        return replace(failure, loop=outcome.loop)
    return replace(outcome, solution=solution)


def _from_both_sides(outcome: Outcome, frame: Frame) -> Outcome:
    """If the dense method finds nothing, a defective mode may be clear from the left only."""
    lost = outcome.cause == "rounding" and outcome.solution.residual >= diagnosis.USELESS
    if lost and frame.dense and frame.pair.has_transpose:
        dual = frame.transposed()
        if mode := from_schur_form(dual.pencil, dual.form).mode:
            return diagnosis.unsolvable(outcome.solution, obstacles.unstable(mode, left=True))
    return outcome


def settle(given: Equation, frame: Frame) -> Outcome:
    """Solve in the given units; others are a last resort."""
    options = frame.options
    first = _from_both_sides(certified(given, frame, options), frame)
    if first.cause is None or first.final or (first.cause == "maxiter" and options.maxiter):
        return first
    if (units := Scaler(frame.pair).from_entries()) is None:
        return first

    def attempt(frame: Frame, aim: float) -> Trial[Outcome]:
        working = frame.equation(given)
        found = certified(working, frame, replace(options, rtol=aim, compress=False), options.rtol)
        found = _from_both_sides(found, frame)
        outcome = judged(given, working, frame, found, usable=found.cause != "unstable")
        excess = outcome.solution.residual / options.rtol
        return Trial(
            outcome, 0.0, 0.0, excess, stuck=frame.dense or bool(found.cause) or outcome.final
        )

    second = passes.best_of(attempt, frame.rescaled(units), options.rtol).result
    closer = second.solution.residual < first.solution.residual
    # An eigenvalue counts only if it shows in balanced units too.
    return second if closer or "unstable" in (first.cause, second.cause) else first
