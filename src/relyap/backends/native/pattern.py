"""Both matrices of a pencil on one symmetric sparsity pattern, which serves every shift."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from relyap.backends.native.kernels.operators import Csr, defect
from relyap.backends.native.kernels.patterns import permute_transposed, spread
from relyap.backends.native.products import by_groups, by_rows, to_kernel
from relyap.equations.base import Pencil
from relyap.linalg.blocks import Array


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
        return Pattern(*permute_transposed(self.indptr, self.indices, self.a, self.e, order))

    def defect(self, shift: complex, rhs: Array, x: Array) -> Array:
        """Return ``rhs − (A + shift E) x``."""
        A = Csr(self.indptr, self.indices, self.a)

        def apply(x: Array, b: Array) -> Array:
            return by_rows(lambda part, i, out: defect(part, self.e, shift, x, b[i], out), A, x)

        return by_groups(apply, x, rhs)
