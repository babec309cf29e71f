"""Sparse direct solves, with factorisations that are kept for later steps."""

from collections.abc import Sequence

import numpy as np

from relyap.backends.band import Band
from relyap.backends.base import Refining
from relyap.backends.native.multifrontal import Analysis, Factors
from relyap.backends.native.ordering import little_fill, postponed
from relyap.backends.native.pattern import CompiledPair
from relyap.linalg.blocks import Array

# Solves and vector updates run at the speed of memory. In multiply-adds of BLAS, a step costs so
# much for each entry of the factors and for each unknown, and as much again for so many columns.
_PER_ENTRY, _PER_UNKNOWN, _COLUMNS = 16, 200, 3


class Factorisations:
    """The analysis and the kept factors of `pair`, which also serve its transpose."""

    def __init__(self, pair: CompiledPair) -> None:
        self.pair, self.kept = pair, dict[complex, Factors]()
        self._analyses: dict[bool, Analysis] = {}

    def analysis(self, band: Band, *, shifted: bool = True) -> Analysis:
        """Return the symbolic factorisation; unless `shifted`, one that suits ``A`` alone."""
        if shifted not in self._analyses:
            pair, hollow = self.pair, self.pair.hollow(shifted=shifted)
            if not shifted and np.array_equal(hollow, pair.hollow(shifted=True)):
                self._analyses[shifted] = self.analysis(band)
            else:
                order = postponed(pair.pattern, little_fill(pair.pattern, band), hollow)
                self._analyses[shifted] = Analysis(pair.pattern, order, pair.symmetric)
        return self._analyses[shifted]


class Multifrontal(Refining):
    """Factorisations on one ordering; up to `keep_bytes` of them are kept."""

    name = "direct"

    def __init__(
        self, pair: CompiledPair, shared: Factorisations, band: Band, keep_bytes: float
    ) -> None:
        super().__init__(pair)
        self._shared, self._band, self._keep_bytes = shared, band, keep_bytes

    @property
    def prepared(self) -> Sequence[complex]:
        return tuple(self._shared.kept)

    def setup_cost(self, columns: int) -> float:
        """Return the work of a factorisation, in outer steps with so many columns."""
        analysis = self._shared.analysis(self._band)
        step = analysis.entries * _PER_ENTRY + self.pair.n * _PER_UNKNOWN
        return analysis.work / (step * (1 + columns / _COLUMNS))

    def correct(self, shift: complex, rhs: Array, atol: float) -> tuple[Array, float]:
        """Solve with the factors for `shift`; give zero if they do not exist."""
        kept = self._shared.kept
        factors = kept.pop(shift, None)
        if factors is None:
            while kept and sum(old.nbytes for old in kept.values()) > self._keep_bytes:
                del kept[next(iter(kept))]
            factors = self._shared.analysis(self._band, shifted=shift != 0).factorise(shift)
            if factors is None:
                return np.zeros_like(rhs), 0.0
        kept[shift] = factors
        return factors.solve(rhs, self.pair is not self._shared.pair), 0.0
