"""The diagonal incomplete factorisation ``(D + L) D⁻¹ (D + U)``, where only ``D`` is new."""

import numpy as np

from relyap.backends.native.kernels.jit import helper, kernel
from relyap.backends.native.kernels.lanes import filled, load, store
from relyap.backends.native.kernels.operators import Csr, Eisenstat, minus_row, minus_row_backward
from relyap.linalg.blocks import Array

# Keeps vectors that decay to nothing out of the slow subnormal range of single precision.
_FLOOR = 1e-13
# A pivot keeps this part of its diagonal entry, and in a row of zeros is not zero.
_KEPT, _TINY = 0.25, 1e-150


@helper
def _size(value: complex) -> float:
    """Return the modulus: `abs` is slow for a complex number, and the root for a real one."""
    if value.imag == 0:
        return abs(value.real)
    return np.sqrt(value.real * value.real + value.imag * value.imag)  # type: ignore[no-any-return]


@kernel
def split(
    A: Csr,
    e: Array,
    mirrored_a: Array,
    mirrored_e: Array,
    shift: complex,
    omega: float,
    operator: Eisenstat,
    left: Array,
    right: Array,
) -> None:
    """Fill `operator` for ``diag(left) (A + shift E) diag(right)``, which has ``D = I``.

    The part `omega` of the dropped fill goes to the diagonal, which preserves row sums. A pivot
    is kept above its row of ``U``, so that the triangular solves are stable.
    """
    lower, excess, upper, _ = operator
    inverse, upper_sum = np.empty_like(left), np.empty_like(left)
    for i in range(len(left)):
        start, end = load(A.indptr, i), load(A.indptr, i + 1)
        middle = start + load(lower.indptr, i + 1) - load(lower.indptr, i)
        pivot = diagonal = load(A.data, middle) + shift * load(e, middle)
        for p in range(start, middle):
            j = load(A.indices, p)
            mirrored = load(mirrored_a, p) + shift * load(mirrored_e, p)
            fill = mirrored + omega * (load(upper_sum, j) - mirrored)
            pivot -= (load(A.data, p) + shift * load(e, p)) * fill * load(inverse, j)
        row_sum, least = filled(left, 0.0), 0.0
        for p in range(middle + 1, end):
            value = load(A.data, p) + shift * load(e, p)
            row_sum, least = row_sum + value, least + _size(value)
        size = _size(diagonal)
        phase = diagonal * (1 / size) if size > 0 else filled(left, 1.0)
        least = max(min(least, size), _KEPT * size) if size > 0 else max(least, _TINY)
        if not (pivot * phase.conjugate()).real >= least:
            pivot = phase * least
        size = _size(pivot)
        reciprocal, root = pivot.conjugate() * (1 / size) * (1 / size), np.sqrt(size)
        store(inverse, i, reciprocal)
        store(upper_sum, i, row_sum)
        store(left, i, reciprocal * root)
        store(right, i, 1 / root)
        store(excess, i, diagonal * reciprocal - 2)
    below = above = 0
    for i in range(len(left)):
        for p in range(load(A.indptr, i), load(A.indptr, i + 1)):
            j = load(A.indices, p)
            value = load(left, i) * (load(A.data, p) + shift * load(e, p)) * load(right, j)
            if j < i:
                store(lower.data, below, value)
                below += 1
            elif j > i:
                store(upper.data, above, value)
                above += 1


@kernel
def enter(lower: Csr, left: Array, scale: float, order: Array, b: Array, r: Array) -> None:
    """Set ``r = (I + lower)⁻¹ scale left b[order]``, in the precision of `r`."""
    for i in range(len(r)):
        store(r, i, scale * load(left, i) * load(b, load(order, i)) + _FLOOR)
        store(r, i, minus_row(load(r, i), lower, i, r))


@kernel
def leave(upper: Csr, right: Array, scale: float, order: Array, y: Array, x: Array) -> Array:
    """Return ``x[order] = scale right (I + upper)⁻¹ y``; `y` is overwritten."""
    for i in range(len(y) - 1, -1, -1):
        store(y, i, minus_row_backward(load(y, i), upper, i, y))
        store(x, load(order, i), filled(x, scale * load(right, i)) * load(y, i))
    return x
