"""Both matrices of a pencil on one symmetric sparsity pattern, which serves every shift."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from relyap.blocks import Array
from relyap.equation import Pencil
from relyap.inner.kernels.lanes import WIDTH
from relyap.inner.kernels.operators import Csr, defect
from relyap.inner.kernels.patterns import permute_transposed, spread
from relyap.threads import share


def to_kernel(matrix: Any) -> Csr:
    """Return a SciPy CSR matrix in the form that the kernels take."""
    return Csr(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data)


def by_groups(function: Callable[..., Array], *blocks: Array) -> Array:
    """Apply `function` to the columns of `blocks`, in the groups that the kernels take.

    A group is one contiguous vector, or `WIDTH` real columns, padded with zeros. The groups
    are shared among the threads.
    """
    n, r = blocks[0].shape
    width = 1 if np.iscomplexobj(blocks[0]) else WIDTH

    def pack(block: Array) -> Array:
        if block.shape[1] == 1:
            return np.ascontiguousarray(block[:, 0])
        if block.shape[1] == WIDTH:
            return np.ascontiguousarray(block)
        padded = np.zeros((n, WIDTH))
        padded[:, : block.shape[1]] = block
        return padded

    def run(start: int) -> Array:
        result = function(*(pack(block[:, start : start + width]) for block in blocks))
        return result.reshape(n, -1)[:, : r - start]

    parts = share(run, range(0, r, width))
    return np.ascontiguousarray(parts[0]) if len(parts) == 1 else np.hstack(parts)


class Band(NamedTuple):
    """An ordering, and the mean distance in it from a row's first entry to the diagonal.

    That `width` estimates the size of a separator, and so the cost of a direct solve.
    """

    order: Array
    width: float


@dataclass(frozen=True)
class Pattern:
    """Sorted rows that include the diagonal, with the values `a` of ``A`` and `e` of ``E``."""

    indptr: Array
    indices: Array
    a: Array
    e: Array

    @classmethod
    def of(cls, pencil: Pencil) -> Pattern:
        """Merge the patterns of an assembled pencil, of its transpose and of the identity."""
        identity = sp.eye_array(pencil.n, format="csr")
        A, E = pencil.A, identity if pencil.E is None else pencil.E
        union = A.astype(bool) + E.astype(bool)
        union = union + (union.T.tocsr() + identity.astype(bool))
        indptr, indices, _ = to_kernel(union)
        return cls(indptr, indices, *(spread(to_kernel(M), indptr, indices) for M in (A, E)))

    @property
    def n(self) -> int:
        """The order of the matrices."""
        return len(self.indptr) - 1

    def shifted(self, shift: complex) -> Csr:
        """Return ``A + shift E``."""
        return Csr(self.indptr, self.indices, self.a + shift * self.e)

    def to_scipy(self, values: Array) -> Any:
        """Return the SciPy matrix with these values."""
        index = np.int32 if len(values) < 2**31 else np.int64
        arrays = values, self.indices.astype(index), self.indptr.astype(index)
        return sp.csr_array(arrays, shape=(self.n, self.n))

    def transposed(self, order: Array | None = None) -> Pattern:
        """Return the transposed pencil, with rows and columns in `order`."""
        order = np.arange(self.n) if order is None else order
        indptr, indices, source = permute_transposed(self.indptr, self.indices, order)
        return Pattern(indptr, indices, self.a.take(source), self.e.take(source))

    def band(self) -> Band:
        """Return the given ordering if it is about as narrow as reverse Cuthill-McKee's."""
        natural = np.arange(self.n)
        order = reverse_cuthill_mckee(self.to_scipy(self.a), symmetric_mode=True).astype(np.int64)
        rank = np.empty_like(natural)
        rank[order] = natural
        starts = self.indptr[:-1].astype(np.int64)
        width = float(np.mean(rank - np.minimum.reduceat(rank.take(self.indices), starts)))
        given = float(np.mean(natural - self.indices[starts]))
        return Band(natural if given <= 2 * width else order, min(given, width))

    def defect(self, shift: complex, rhs: Array, x: Array) -> Array:
        """Return ``rhs − (A + shift E) x``."""
        A = Csr(self.indptr, self.indices, self.a)
        return by_groups(lambda x, b: defect(A, self.e, shift, x, b, np.empty_like(b)), x, rhs)
