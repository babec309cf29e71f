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


def by_groups(function: Callable[..., Array], *blocks: Array) -> Array:
    """Apply `function` to the columns of `blocks`, in the groups that the kernels take.

    A group is one contiguous vector, or `WIDTH` real columns, padded with zeros. The groups
    are shared among the threads.
    """
    n, r = blocks[0].shape
    width = 1 if np.iscomplexobj(blocks[0]) else WIDTH

    def pack(block: Array, start: int) -> Array:
        if width == 1 or start == r - 1:
            return np.ascontiguousarray(block[:, start])
        if r == WIDTH and block.flags.c_contiguous:
            return block
        group = np.empty((n, WIDTH))
        copy_columns(block, start, min(WIDTH, r - start), group, 0, WIDTH)
        return group

    def run(start: int) -> Array:
        return function(*(pack(block, start) for block in blocks)).reshape(n, -1)

    if r in (1, width):
        return run(0)
    parts = share(run, range(0, r, width))
    if width == 1:
        return np.hstack(parts)
    result = np.empty((n, r))
    for start, part in zip(range(0, r, width), parts, strict=True):
        copy_columns(part, 0, min(WIDTH, r - start), result, start, min(WIDTH, r - start))
    return result


def by_rows(function: Callable[[Csr, slice, Array], object], matrix: Csr, x: Array) -> Array:
    """Return an array like `x`, whose rows `function` fills from those of `matrix`, on the team."""
    out = np.empty_like(x)
    share(lambda rows: function(matrix.rows(rows), rows, out[rows]), slabs(x, len(matrix.data)))
    return out


def product(operator: Any, X: Array) -> Array:
    """Apply one of the kernels' operators to a block."""

    def apply(x: Array) -> Array:
        if isinstance(operator, Csr):
            return by_rows(lambda part, _, out: image(part, x, out), operator, x)
        return image(operator, x, np.empty_like(x))

    return by_groups(apply, X)
