"""Solve again, in better units or to a tighter aim, until a result keeps its promise."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import Generic, TypeVar

from relyap.solving.frame import Frame

_Result = TypeVar("_Result")

# The weighted error may be this many times the aim of the residual, but no more than the second.
_AMPLIFICATION, _LOOSEST = 1e3, 0.1
# An error within this multiple of its estimated rounding level cannot be lowered.
_ROUNDING = 30.0
# Where rounding errors stop the passes, a result is still given up to this weighted error.
_WORST = 1e-3
_PASSES = 6  # Room for a few changes of units, and for a tighter aim after each.
# A tighter aim overshoots by this factor, and must gain the second to be tried again.
_MARGIN, _PROGRESS = 100.0, 2.0
# The first aim is within reach in any units. Beyond the second, an iteration only chases noise.
_EASY_AIM, _LEAST_AIM = 1e-13, 1e-24


@dataclass(frozen=True)
class Trial(Generic[_Result]):
    """The result of one pass.

    Attributes:
        error: Its weighted error; infinite if the solve has failed.
        noise: The rounding level of that.
        excess: The residual in the user's units over what was asked for.
        better: Returns a frame in better units, if there is one.
        stuck: Whether a tighter aim would be of no use.
    """

    result: _Result
    error: float = inf
    noise: float = 0.0
    excess: float = 0.0
    better: Callable[[], Frame | None] = lambda: None
    stuck: bool = True

    def shortfall(self, rtol: float) -> float:
        """Return the factor by which the result misses the tolerances that belong to `rtol`."""
        return max(self.excess, self.error / max(tolerance(rtol), _ROUNDING * self.noise))

    def accurate(self, rtol: float) -> bool:
        """Whether the weighted error is small enough for the result to be given out."""
        return self.error <= max(tolerance(rtol), _WORST)


def tolerance(rtol: float) -> float:
    """Return the weighted error that belongs to a residual of `rtol`."""
    return min(_AMPLIFICATION * rtol, _LOOSEST)


def best_of(
    attempt: Callable[[Frame, float], Trial[_Result]], frame: Frame, rtol: float
) -> Trial[_Result]:
    """Return the first trial that is good enough, else the best; `attempt` takes an aim."""
    trials, aim, before = [], rtol, inf
    for _ in range(_PASSES):
        trials.append(trial := attempt(frame, aim))
        shortfall = trial.shortfall(rtol)
        tighter = max(aim / (_MARGIN * max(shortfall, 1.0)), _LEAST_AIM)
        hopeful = shortfall > 1 and not trial.stuck and _PROGRESS * shortfall <= before
        # A tighter aim keeps the symmetry and the factorisations, so it comes first if it can do.
        simply = hopeful and tighter >= _EASY_AIM
        if not simply and trial.error > tolerance(rtol) and (better := trial.better()):
            frame, before = better, inf
        elif hopeful:
            aim, before = tighter, shortfall
        else:
            break
    # Of trials that have failed alike, the last had the best units for finding the cause.
    return min(reversed(trials), key=lambda trial: rank(trial, rtol))


def rank(trial: Trial[_Result], rtol: float) -> tuple[bool, float, float]:
    """Return a key that sorts trials from the best to the worst."""
    return not trial.accurate(rtol), max(trial.excess, 1.0), trial.error
