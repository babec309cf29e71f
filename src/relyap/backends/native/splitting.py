"""The fast iterative solver: a cheap preconditioner for each shift, in single precision.

The preconditioner is a modified diagonal incomplete factorisation. It costs one pass over the
matrix to build, and with Eisenstat's trick nothing to apply. The refinement loop of the base
class, in double precision, supplies the digits that single precision lacks.
"""

from functools import cached_property
from math import ceil, log

import numpy as np

from relyap.backends.band import Band
from relyap.backends.base import Refining
from relyap.backends.native.kernels import loops
from relyap.backends.native.kernels.operators import Csr, Eisenstat
from relyap.backends.native.kernels.splitting import enter, leave, split
from relyap.backends.native.pattern import CompiledPair, Pattern
from relyap.backends.native.products import by_groups
from relyap.linalg.blocks import Array

# One pass in single precision reliably gains this much.
_BEST_REDUCTION = 1e-5
# The loops see the preconditioned residual; aiming lower spares most extra passes.
_AIM = 0.5
# Keeping the row sums in full is best for diffusion, but not robust with convection.
_OMEGA = 0.95


def _largest_square(r: Array) -> float:
    """Return the largest squared norm of a column, or that of a vector."""
    return float(np.abs(np.vdot(r, r) if r.ndim == 1 else (r.T @ r).diagonal()).max())


class Splitting(Refining):
    """CG for a symmetric pencil and a real shift, else BiCGstab; it gives up after `maxiter`."""

    name = "dilu"
    pair: CompiledPair

    def __init__(self, pair: CompiledPair, band: Band, maxiter: int) -> None:
        super().__init__(pair)
        self._order, self._maxiter, self._exhausted = band.order, maxiter, False
        self._last: tuple[complex, tuple[Eisenstat, Array, Array]] | None = None

    @cached_property
    def _patterns(self) -> tuple[Pattern, Pattern]:
        """The pencil and its transpose, in the banded order."""
        mirrored = self.pair.pattern.transposed(self._order)
        return mirrored if self.pair.symmetric else mirrored.transposed(), mirrored

    @cached_property
    def _triangles(self) -> list[tuple[Array, Array]]:
        pattern = self._patterns[0]
        rows = np.repeat(np.arange(pattern.n, dtype=np.uint32), np.diff(pattern.indptr))
        return [
            (np.append(0, np.cumsum(side)).astype(np.uint32)[pattern.indptr], pattern.indices[side])
            for side in (pattern.indices < rows, pattern.indices > rows)
        ]

    def _operator(self, shift: complex) -> tuple[Eisenstat, Array, Array]:
        if self._last is None or self._last[0] != shift:
            (pattern, mirrored), n = self._patterns, self.pair.n
            single = np.complex64 if shift.imag else np.float32
            lower, upper = (
                Csr(ptr, idx, np.empty(len(idx), single)) for ptr, idx in self._triangles
            )
            operator = Eisenstat(lower, np.empty(n, single), upper, np.empty(0, single))
            left, right = np.empty(n, type(shift)), np.empty(n)
            A = Csr(pattern.indptr, pattern.indices, pattern.a)
            e, mirrored_e = pattern.slope(shift), mirrored.slope(shift)
            split(A, e, mirrored.a, mirrored_e, shift, _OMEGA, operator, left, right)
            self._last = shift, (operator, left, right)
        return self._last[1]

    def correct(self, shift: complex, rhs: Array, atol: float) -> tuple[Array, float]:
        """Make one of as few equal passes as can reach `atol`."""
        if self._exhausted:
            return np.zeros_like(rhs), 0.0
        operator, left, right = self._operator(shift)
        order, size = self._order, float(np.linalg.norm(rhs))
        needed = max(_AIM * atol / size, _BEST_REDUCTION**4)
        reduction = needed ** (1 / ceil(log(needed) / log(_BEST_REDUCTION)))
        loop = loops.cg if self.pair.symmetric and not shift.imag else loops.bicgstab
        scale, counts = 1 / (size * float(right[0])), []

        def run(b: Array) -> Array:
            work = np.empty((loops.WORK_VECTORS, *b.shape), operator.excess.dtype)
            r, y, limit = work[-1], work[-2], work[-3, :1].copy()
            enter(operator.lower, left, scale, order, b, r)
            limit[:] = reduction**2 * _largest_square(r)
            A = operator._replace(work=work[-3])
            counts.append(loop(A, None, r, y, work, limit, self._maxiter))
            if not _largest_square(r) <= 2 * limit.real.max():
                self._exhausted = True
            return leave(operator.upper, right, 1 / scale, order, y, np.empty_like(b))

        return by_groups(run, rhs), sum(counts) / rhs.shape[1]
