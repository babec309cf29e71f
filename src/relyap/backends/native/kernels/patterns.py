"""Bookkeeping on sparsity patterns with sorted rows."""

import numpy as np

from relyap.backends.native.kernels.jit import kernel
from relyap.backends.native.kernels.operators import Csr
from relyap.linalg.blocks import Array


@kernel
def spread(matrix: Csr, indptr: Array, indices: Array) -> Array:
    """Return the values of `matrix` on a pattern that contains its nonzeros."""
    values = np.zeros(len(indices))
    for i in range(len(indptr) - 1):
        q = np.int64(indptr[i])
        for p in range(matrix.indptr[i], matrix.indptr[i + 1]):
            if matrix.data[p] != 0:
                while indices[q] != matrix.indices[p]:
                    q += 1
                values[q] = matrix.data[p]
    return values


@kernel
def permute_transposed(
    indptr: Array, indices: Array, a: Array, e: Array, order: Array
) -> tuple[Array, Array, Array, Array]:
    """Return ``M[order][:, order].T`` for two matrices on one symmetric pattern.

    Transposing sorts the rows.
    """
    n = len(order)
    rank, free = np.empty(n, np.uint32), np.empty(n, np.uint32)
    new_indptr = np.zeros(n + 1, np.uint32)
    for i in range(n):
        rank[order[i]] = i
        free[i] = new_indptr[i]
        new_indptr[i + 1] = new_indptr[i] + indptr[order[i] + 1] - indptr[order[i]]
    new_indices, new_a, new_e = np.empty_like(indices), np.empty_like(a), np.empty_like(e)
    for i in range(n):
        for p in range(indptr[order[i]], indptr[order[i] + 1]):
            j = rank[indices[p]]
            q = free[j]
            new_indices[q], new_a[q], new_e[q] = i, a[p], e[p]
            free[j] += 1
    return new_indptr, new_indices, new_a, new_e
