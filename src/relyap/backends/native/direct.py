"""Sparse direct solves."""

from collections.abc import Sequence

import numpy as np

from relyap.backends.native.workspace import Workspace, WorkspaceSolver
from relyap.linalg.blocks import Array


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
