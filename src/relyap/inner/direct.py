"""Sparse direct solves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from relyap.blocks import Array
from relyap.inner.workspace import Workspace, WorkspaceSolver


class Multifrontal(WorkspaceSolver):
    """Factorisations on one ordering; up to `keep_bytes` of them are kept."""

    name = "direct"

    def __init__(self, workspace: Workspace, keep_bytes: float = 0) -> None:
        super().__init__(workspace)
        self._keep_bytes = keep_bytes

    @property
    def prepared(self) -> Sequence[complex]:
        """The shifts whose factorisations are at hand."""
        return tuple(self.workspace.factors)

    def setup_cost(self, columns: int) -> float:
        """Return the work of a factorisation, in outer steps with so many columns."""
        analysis = self.workspace.analysis
        # In multiply-adds of BLAS: solves and vector updates run at the speed of memory.
        step = (analysis.entries * 16 + self.pencil.n * 200) * (1 + columns / 3)
        return analysis.work / step

    def correct(self, shift: complex, rhs: Array, atol: float) -> tuple[Array, float]:
        """Solve with the factors for `shift`; give zero if they do not exist."""
        kept = self.workspace.factors
        factors = kept.pop(shift, None)
        if factors is None:
            while kept and sum(old.nbytes for old in kept.values()) > self._keep_bytes:
                del kept[next(iter(kept))]
            factors = self.workspace.analysis.factorise(shift)
            if factors is None:
                return np.zeros_like(rhs), 0.0
        kept[shift] = factors
        return factors.solve(rhs, self.workspace.flipped), 0.0


class Pivoting(WorkspaceSolver):
    """SuperLU with partial pivoting: slower, but stable for every nonsingular matrix."""

    name = "superlu"
    _last: tuple[complex, Any] | None = None

    def correct(self, shift: complex, rhs: Array, atol: float) -> tuple[Array, float]:
        """Solve with the factors for `shift`; give zero if the matrix is singular."""
        if self._last is None or self._last[0] != shift:
            self._last, pattern = None, self.workspace.pattern
            matrix = pattern.to_scipy(pattern.shifted(shift).data).tocsc()
            matrix.eliminate_zeros()
            try:
                self._last = shift, splu(matrix)
            except RuntimeError:
                return np.zeros_like(rhs), 0.0
        return np.ascontiguousarray(self._last[1].solve(rhs)), 0.0
