"""Solves with the closed-loop matrix ``A − K C``, by the Sherman-Morrison-Woodbury formula."""

from collections.abc import Sequence

import numpy as np

from relyap.backends.base import Refining, ShiftedSolver
from relyap.backends.solvers import Solvers
from relyap.equations.base import Pencil
from relyap.linalg.blocks import Array, norm
from relyap.linalg.matrices import Updated


class ClosedLoop(Refining):
    """Solves ``(A − K C + shift E) x = rhs`` with a solver for ``A + shift E``."""

    def __init__(self, pencil: Pencil, solver: ShiftedSolver, K: Array, C: Array) -> None:
        super().__init__(Pencil(Updated(pencil.A, K, C), pencil.E))
        self._solver, self._K, self._C = solver, K, C

    @property
    def name(self) -> str:  # type: ignore[override]
        """The solvers used so far for ``A + shift E``."""
        return self._solver.name

    @property
    def prepared(self) -> Sequence[complex]:
        """The shifts that need no more set-up."""
        return self._solver.prepared

    def setup_cost(self, columns: int) -> float:
        """Return the work for a new shift, in solves with so many columns."""
        return self._solver.setup_cost(columns + len(self._C))

    def correct(self, shift: complex, rhs: Array, atol: float) -> tuple[Array, float]:
        """Solve for `rhs` and for ``K``, to the same relative accuracy, and combine the two."""
        r, size = rhs.shape[1], norm(self._K)
        if size == 0:
            result = self._solver.solve(shift, rhs, atol)
            return result.x, result.iterations
        weight = norm(rhs) / size
        result = self._solver.solve(shift, np.hstack([rhs, weight * self._K]), atol / 2)
        V, U = result.x[:, :r], result.x[:, r:] / weight
        capacitance = np.eye(len(self._C)) - self._C @ U
        try:
            return V + U @ np.linalg.solve(capacitance, self._C @ V), result.iterations
        except np.linalg.LinAlgError:
            return np.zeros_like(rhs), result.iterations


def closed_loop(solvers: Solvers, K: Array, C: Array) -> Solvers:
    """Return the solvers for ``(A − K C, E)`` from those for ``(A, E)``."""
    shifted = ClosedLoop(solvers.pencil, solvers.shifted, K, C)
    return Solvers(
        shifted.pencil,
        shifted,
        lambda: solvers.mass,
        lambda: closed_loop(solvers.transposed, C.T, K.T),
    )
