"""A sequence of ever stronger solvers."""

from collections.abc import Sequence
from dataclasses import replace

from relyap.backends.base import InnerSolve, Refining, at_rounding_level
from relyap.linalg.blocks import Array


class Ladder:
    """Use each solver until it fails, then the next, for this and all later systems."""

    def __init__(self, *rungs: Refining) -> None:
        self._rungs = list(rungs)
        self._names = [rungs[0].name]

    @property
    def name(self) -> str:
        """The solvers used so far."""
        return "+".join(dict.fromkeys(self._names))

    @property
    def prepared(self) -> Sequence[complex]:
        """The shifts that need no more set-up."""
        return self._rungs[0].prepared

    def setup_cost(self, columns: int) -> float:
        """Return the work for a new shift, in solves with so many columns."""
        return self._rungs[0].setup_cost(columns)

    def solve(self, shift: complex, rhs: Array, atol: float) -> InnerSolve:
        """Aim at ``‖s‖₂ ≤ atol``, and report what was reached."""
        spent = 0.0
        while True:
            solver = self._rungs[0]
            result = solver.solve(shift, rhs, atol)
            spent += result.iterations
            if (
                result.residual <= atol
                or len(self._rungs) == 1
                or at_rounding_level(solver.pencil, shift, result)
            ):
                return replace(result, iterations=spent)
            del self._rungs[0]
            self._names.append(self._rungs[0].name)
