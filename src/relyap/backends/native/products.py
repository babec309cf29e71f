"""Hand blocks of vectors to the kernels, and multiply by sparse matrices with them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from relyap.backends.native.kernels.lanes import WIDTH
from relyap.backends.native.kernels.operators import Csr, image
from relyap.backends.native.kernels.vectors import copy_columns
from relyap.linalg.blocks import Array, slabs
from relyap.linalg.threads import share


def to_kernel(matrix: Any) -> Csr:
    """Return a SciPy CSR matrix in the form that the kernels take."""
    indptr, indices = (
        index.view(np.uint32) if index.dtype == np.int32 else index.astype(np.uint32)
        for index in (matrix.indptr, matrix.indices)
    )
    return Csr(indptr, indices, matrix.data)


def by_groups(function: Callable[[Array], Array], block: Array) -> Array:
    """Apply `function` to the columns of `block`, in the groups that the kernels take.

    A group is one contiguous vector, or `WIDTH` real columns, padded with zeros. The groups
    are shared among the threads.
    """
    n, r = block.shape
    width = 1 if np.iscomplexobj(block) else WIDTH

    def pack(start: int) -> Array:
        if width == 1 or start == r - 1:
            return np.ascontiguousarray(block[:, start])
        if r == WIDTH and block.flags.c_contiguous:
            return block
        group = np.empty((n, WIDTH))
        copy_columns(block, start, min(WIDTH, r - start), group, 0, WIDTH)
        return group

    def run(start: int) -> Array:
        return function(pack(start)).reshape(n, -1)

    if r in (1, width):
        return run(0)
    parts = share(run, range(0, r, width))
    if width == 1:
        return np.hstack(parts)
    result = np.empty((n, r))
    for start, part in zip(range(0, r, width), parts, strict=True):
        copy_columns(part, 0, min(WIDTH, r - start), result, start, min(WIDTH, r - start))
    return result


def product(operator: Any, X: Array) -> Array:
    """Apply one of the kernels' operators to a block."""

    def apply(x: Array) -> Array:
        out = np.empty_like(x)
        if not isinstance(operator, Csr):
            return image(operator, x, out)
        share(lambda rows: image(operator.rows(rows), x, out[rows]), slabs(x, len(operator.data)))
        return out

    return by_groups(apply, X)
