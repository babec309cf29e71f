"""The four choices that make a solve, joined into a stream of iterates."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from relyap.backends.solvers import Solvers
from relyap.equations.base import Equation
from relyap.methods import adi, eksm, rksm
from relyap.methods.base import Iterate
from relyap.relaxation import Rule
from relyap.shifts.adaptive import Adaptive
from relyap.shifts.base import Cyclic, Shifts
from relyap.shifts.minimal import Minimal
from relyap.shifts.projection import Projection
from relyap.shifts.wachspress import Wachspress
from relyap.states import State


@dataclass(frozen=True)
class Plan:
    """An outer method, a shift strategy (or the shifts), a rule with its `eps`, and solvers."""

    method: str
    shifts: str | Sequence[complex]
    rule: Rule
    eps: float
    solvers: Solvers
    projection: str = "explicit"
    continuation: str = "orthogonal"

    def iterates(self, equation: Equation) -> Iterator[Iterate]:
        """Start the method."""
        if self.method == "eksm":
            return eksm.iterate(equation, self.tolerance, self.solvers)
        parts = equation, self._strategy(), self.tolerance, self.solvers
        if self.method == "rksm":
            return rksm.iterate(*parts, self.projection, self.continuation)
        return adi.iterate(*parts)

    @property
    def names(self) -> tuple[str, str, str, str]:
        """The method, the shift strategy, the inner solvers used so far, and the rule."""
        shifts = self.shifts if isinstance(self.shifts, str) else "given"
        return self.method, shifts, self.solvers.shifted.name, self.rule.name

    def tolerance(self, state: State, shift: complex) -> float:
        """Return the rule's τ."""
        return self.rule.tolerance(state, shift, self.eps)

    def _strategy(self) -> Shifts:
        match self.shifts:
            case "minimal":
                return Minimal()
            case "projection":
                return Projection()
            case "wachspress":
                return Wachspress(self.eps)
            case "adaptive" | "adaptive-real":
                return Adaptive(real=self.shifts == "adaptive-real")
        assert not isinstance(self.shifts, str)
        return Cyclic(self.shifts)
