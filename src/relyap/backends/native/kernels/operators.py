"""The linear maps that the Krylov loops apply: matrices and preconditioners."""

from typing import Any, NamedTuple

from numba import types
from numba.extending import overload

from relyap.backends.native.kernels.jit import OPTIONS, kernel, short_loop
from relyap.backends.native.kernels.lanes import filled, load, store
from relyap.linalg.blocks import Array


class Csr(NamedTuple):
    """A sparse matrix by rows. Unsigned indices spare the test for negative ones."""

    indptr: Array
    indices: Array
    data: Array

    def rows(self, rows: slice) -> "Csr":
        """Return some consecutive rows, without a copy."""
        return Csr(self.indptr[rows.start : rows.stop + 1], self.indices, self.data)


class Triangular(NamedTuple):
    """The inverse of ``(I + lower) D (I + upper)``."""

    lower: Csr
    inverse_diagonal: Array
    upper: Csr


class Eisenstat(NamedTuple):
    """``(I + lower)⁻¹ (lower + D + upper) (I + upper)⁻¹``, at the cost of one product.

    `excess` is ``D − 2``. `work` has the shape of the vectors.
    """

    lower: Csr
    excess: Array
    upper: Csr
    work: Array


@short_loop
def minus_row(start: Any, matrix: Csr, i: int, x: Array) -> Any:
    """Return ``start − matrix[i, :] x``."""
    for p in range(load(matrix.indptr, i), load(matrix.indptr, i + 1)):
        start = start - load(matrix.data, p) * load(x, load(matrix.indices, p))
    return start


@short_loop
def minus_row_backward(start: Any, matrix: Csr, i: int, x: Array) -> Any:
    """The same from right to left: a backward sweep then needs its newest value last."""
    for p in range(load(matrix.indptr, i + 1) - 1, load(matrix.indptr, i) - 1, -1):
        start = start - load(matrix.data, p) * load(x, load(matrix.indices, p))
    return start


def _multiply(operator: Csr, x: Array, out: Array) -> Array:
    zero = filled(out, 0.0)
    for i in range(len(out)):
        store(out, i, zero - minus_row(zero, operator, i, x))
    return out


def _substitute(operator: Triangular, x: Array, out: Array) -> Array:
    lower, inverse_diagonal, upper = operator
    for i in range(len(x)):
        store(out, i, minus_row(load(x, i), lower, i, out))
    for i in range(len(x) - 1, -1, -1):
        store(out, i, minus_row_backward(load(inverse_diagonal, i) * load(out, i), upper, i, out))
    return out


def _sweep(operator: Eisenstat, x: Array, out: Array) -> Array:
    lower, excess, upper, t = operator
    for i in range(len(x) - 1, -1, -1):
        store(t, i, minus_row_backward(load(x, i), upper, i, t))
    for i in range(len(x)):
        t_i = load(t, i)
        u_i = minus_row(load(x, i) + load(excess, i) * t_i, lower, i, t)
        store(t, i, u_i)
        store(out, i, t_i + u_i)
    return out


_IMAGES: dict[type, Any] = {Csr: _multiply, Triangular: _substitute, Eisenstat: _sweep}


def apply(operator: Any, x: Array, out: Array) -> Array:
    """Return the image of `x`, in `out`; for ``None``, the identity, return `x` itself.

    Kernels take the tuples above. The uncompiled loops take any function of a block.
    """
    if operator is None:
        return x
    out[...] = operator(x)
    return out


def _choose(operator: Any, x: Any, out: Any) -> Any:
    if isinstance(operator, types.NoneType):
        return lambda operator, x, out: x
    return _IMAGES[operator.instance_class]


overload(apply, OPTIONS, strict=False)(_choose)


@kernel
def image(operator: Any, x: Array, out: Array) -> Array:
    """`apply` for callers outside the kernels."""
    return apply(operator, x, out)


@kernel
def defect(A: Csr, e: Array, shift: complex, x: Array, b: Array, out: Array) -> Array:
    """Return ``b − (A + shift E) x`` in `out`; `e` holds ``E`` on the pattern of `A`."""
    for i in range(len(out)):
        value = load(b, i)
        for p in range(load(A.indptr, i), load(A.indptr, i + 1)):
            value -= (load(A.data, p) + shift * load(e, p)) * load(x, load(A.indices, p))
        store(out, i, value)
    return out
