"""Dense operations on tall blocks of vectors, whose rows may be spread over `ranks`."""

from collections.abc import Callable, Iterator
from functools import reduce
from itertools import pairwise
from math import hypot
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from relyap.linalg import ranks
from relyap.linalg.recycling import empty
from relyap.linalg.threads import share, team_size

Array = NDArray[Any]
EPS = float(np.finfo(float).eps)

# Below this many entries, waking a thread takes longer than the product.
_SHARED_ENTRIES = 250_000
# Up to this many multiplications, OpenBLAS with AVX-512 does not repack the operands. That makes
# a thin product up to three times as fast in pieces, unless they have too few rows.
_SMALL_PRODUCT, _LEAST_ROWS = 1_000_000, 512
# NumPy keeps the GIL for a product with under 500 entries; a stack of many has more.
_MOST_ROWS = 1024
# So long a block, stored by columns, meets so few others in strips. Those of a Gram matrix are
# narrow enough for the pieces above.
_LONG, _THIN, _GRAM_STRIP = 8000, 8, 120
# The processor fetches ahead in only so many columns at once. The sum of the strips' products stays
# in the cache with so many rows.
_STRIP, _STRIP_ROWS = 16, 16_384
# A piece of a QR factorisation stays in the cache with so many entries. It needs this many times
# as many rows as columns, or the pieces' triangles are as much work again.
_CACHED_ENTRIES, _TALL = 60_000, 8


def slabs(U: Array, entries: int = 0) -> list[slice]:
    """Divide the rows of `U` among the threads, if it and so many other `entries` are large."""
    count = team_size() if U.size + entries > _SHARED_ENTRIES else 1
    return [slice(*ends) for ends in pairwise(len(U) * i // count for i in range(count + 1))]


def _pieces(U: Array, V: Array) -> Iterator[tuple[Array, Array]]:
    """Yield views of two tall blocks as a stack of small pieces, and as a stack of the rest."""
    rows = min(_SMALL_PRODUCT // max(U.shape[1] * V.shape[1], 1), _MOST_ROWS)
    count = len(U) // rows if rows >= _LEAST_ROWS else 0
    end = count * rows
    if count:
        yield U[:end].reshape(count, rows, U.shape[1]), V[:end].reshape(count, rows, V.shape[1])
    yield U[None, end:], V[None, end:]


def _in_strips(U: Array, other: Array, width: int) -> bool:
    """Whether to multiply `U` by so many of its columns at a time."""
    large = U.flags.f_contiguous and U.shape[1] > 2 * width and len(U) >= _LONG
    return large and 1 < other.shape[1] <= _THIN and U.dtype == other.dtype


def _summed(part: Any, U: Array) -> Any:
    """Add up what each rank has found from its rows. A small matrix would count several times."""
    if (spread := ranks.current()) is None:
        return part
    assert len(U) in (len(spread.own), 2 * len(spread.own))  # Twice with the imaginary parts.
    return ranks.total(part)


def gram(U: Array, V: Array) -> Array:
    """Return ``Uᵀ V``."""
    return np.asarray(_summed(_gram(U, V), U))


def _gram(U: Array, V: Array) -> Array:
    small = 0 < U.size * U.shape[1] <= _SMALL_PRODUCT
    if U is V and small and U.dtype == float and U.flags.c_contiguous:
        # NumPy would call syrk, which always repacks, and takes twice as long.
        return np.ascontiguousarray(blas.dgemm(1.0, U.T, U.T, trans_b=True))

    k = U.shape[1]
    strips = (
        np.hsplit(U, range(_GRAM_STRIP, k, _GRAM_STRIP)) if _in_strips(U, V, _GRAM_STRIP) else [U]
    )

    def part(rows: slice) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):  # Callers test the result instead.
            return np.concatenate([_summed_pieces(strip[rows], V[rows]) for strip in strips])

    with np.errstate(over="ignore", invalid="ignore"):  # Each thread has an error state of its own.
        return np.asarray(reduce(np.add, share(part, slabs(U))))


def _summed_pieces(U: Array, V: Array) -> Array:
    stacks = [u.swapaxes(1, 2) @ v for u, v in _pieces(U, V)]
    return np.asarray(np.concatenate(stacks).sum(axis=0) if len(stacks) > 1 else stacks[0][0])


def combine(U: Array, coefficients: Array, out: Array | None = None) -> Array:
    """Return ``U @ coefficients``, in `out` if that is given."""
    shape = (len(U), coefficients.shape[1])
    result = empty(shape, np.result_type(U, coefficients)) if out is None else out
    multiply = _by_strips if _in_strips(U, coefficients, _STRIP) else _by_pieces
    share(lambda rows: multiply(U[rows], coefficients, result[rows]), slabs(U))
    return result


def _by_pieces(U: Array, coefficients: Array, out: Array) -> Array:
    if U.shape[1] == 1 and out.flags.c_contiguous:  # For this matmul has only a slow loop.
        return np.dot(U, coefficients.astype(out.dtype), out=out)
    for piece, target in _pieces(U, out):
        np.matmul(piece, coefficients, out=target)
    return out


def _by_strips(U: Array, coefficients: Array, out: Array) -> Array:
    room, coefficients = np.empty_like(out[:_STRIP_ROWS]), np.ascontiguousarray(coefficients)
    for top in range(0, len(U), _STRIP_ROWS):
        block, total = U[top : top + _STRIP_ROWS], out[top : top + _STRIP_ROWS]
        _by_pieces(block[:, :_STRIP], coefficients[:_STRIP], total)
        for first in range(_STRIP, U.shape[1], _STRIP):
            strip = slice(first, first + _STRIP)
            total += _by_pieces(block[:, strip], coefficients[strip], room[: len(total)])
    return out


def added(W: Array, U: Array, coefficients: Array | complex) -> Array:
    """Return ``W + U coefficients``."""
    result = empty(W.shape, np.result_type(W, U, coefficients))

    def part(rows: slice) -> None:
        if isinstance(coefficients, np.ndarray):
            combine(U[rows], coefficients, result[rows])
        else:
            np.multiply(U[rows], coefficients, out=result[rows])
        result[rows] += W[rows]

    share(part, slabs(W, U.size))
    return result


def triangle(*blocks: Array) -> Array:
    """Return the factor ``R`` of a QR factorisation of the real `blocks`, side by side."""
    return ranks.reduced(
        _triangle(*blocks), lambda upper, lower: _triangle(np.vstack([upper, lower]))
    )


def _triangle(*blocks: Array) -> Array:
    n, width = len(blocks[0]), sum(block.shape[1] for block in blocks)
    if n == 0 or width == 0:
        return np.zeros((0, width))
    height = max(_CACHED_ENTRIES // width, _TALL * width)

    def part(start: int) -> Array:
        piece = np.empty((min(height, n - start), width), order="F")
        np.concatenate([block[start : start + height] for block in blocks], axis=1, out=piece)
        room = int(lapack.dgeqrf_lwork(*piece.shape)[0])
        return np.asarray(np.triu(lapack.dgeqrf(piece, room, overwrite_a=True)[0][:width]))

    parts = share(part, range(0, n, height))
    return parts[0] if len(parts) == 1 else _triangle(np.vstack(parts))


def zeros(n: int, columns: int = 0) -> Array:
    """Return a block of zeros."""
    return np.zeros((n, columns))


def beside(*blocks: Array) -> Array:
    """Return the columns of all blocks as one."""
    return np.hstack(blocks)


def real_parts(V: Array, weight: float = 1.0) -> Array:
    """Return ``[Re V, weight Im V]``; a real block stays as it is."""
    return np.hstack([V.real, weight * V.imag]) if np.iscomplexobj(V) else V


def by_parts(function: Callable[[Array], Array], X: Array) -> Array:
    """Apply a real linear function to a real or complex block, in real arithmetic."""
    return np.ascontiguousarray(function(np.ascontiguousarray(X).view(float))).view(X.dtype)


def norm(U: Array) -> float:
    """Return the spectral norm of a tall block; infinity if an entry is not finite."""
    if U.shape[1] == 0:
        return 0.0
    if U.shape[1] == 1:  # Called several times a step, when the general way is mostly overhead.
        squared = _summed(np.vdot(U, U).real, U)
        return float(np.sqrt(squared)) if np.isfinite(squared) else np.inf
    products = gram(U.conj(), U)
    if not np.isfinite(products).all():
        return np.inf
    return float(np.sqrt(np.linalg.eigvalsh(products)[-1]))


def small_norm(M: Array) -> float:
    """Return the spectral norm of a matrix that each rank has whole."""
    with ranks.alone():
        return norm(M)


def frobenius(U: Array) -> float:
    """Return the Frobenius norm of a tall block."""
    return ranks.reduced(float(np.linalg.norm(U)), hypot)


def column_norms(U: Array) -> Array:
    """Return the Euclidean norm of each column of a tall block."""
    return np.asarray(np.sqrt(_summed(np.einsum("ij,ij->j", U.conj(), U).real, U)))


def row_norms(U: Array) -> Array:
    """Return that of each row, of any matrix."""
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", U.conj(), U).real))


def peak(U: Array, axis: int | None = None) -> Any:
    """Return the largest modulus in a tall block, or along its long `axis`; zero if it is empty."""
    return ranks.highest(np.abs(U).max(axis, initial=0.0))


def orthonormaliser(products: Array, cutoff: float = 1e-12) -> Array:
    """Return ``F`` with ``Fᵀ products F = I``, leaving out dependent directions.

    `products` is the Gram matrix of some columns. They are compared at unit length, and
    `cutoff` bounds the relative eigenvalues that are dropped.
    """
    lengths = np.sqrt(np.abs(np.diag(products)))
    scale = np.divide(1.0, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    values, vectors = np.linalg.eigh(scale[:, None] * products * scale)
    keep = values > cutoff * values.max(initial=0.0)
    return np.asarray(scale[:, None] * vectors[:, keep] / np.sqrt(values[keep]))


class Columns:
    """A tall matrix that grows by blocks of columns. Earlier views stay valid."""

    # Pages are not committed until they are written, so spare room costs no memory.
    _SPARE_BYTES, _SPARE_COLUMNS, _SPARE_BLOCKS = 2**31, 512, 40

    def __init__(self, n: int) -> None:
        self._buffer, self.count = np.empty((n, 0), order="F"), 0

    def append(self, block: Array, coefficients: Array | float | None = None) -> None:
        """Add the columns of `block`, or as many combinations ``block coefficients``."""
        end = self.count + block.shape[1]
        if end > self._buffer.shape[1]:
            spare = max(self._SPARE_COLUMNS, self._SPARE_BLOCKS * block.shape[1])
            spare = min(spare, self._SPARE_BYTES // (8 * len(block) or 1))
            grown = np.empty((len(block), max(2 * end, spare)), order="F")
            grown[:, : self.count] = self.array
            self._buffer = grown
        target = self._buffer[:, self.count : end]
        if isinstance(coefficients, np.ndarray):
            combine(block, coefficients, target)
        else:
            factor = 1.0 if coefficients is None else coefficients

            def part(rows: slice) -> None:
                for piece, room in _pieces(block[rows], target[rows]):
                    np.multiply(piece.swapaxes(1, 2), factor, room.swapaxes(1, 2), order="C")

            share(part, slabs(block))
        self.count = end

    @property
    def array(self) -> Array:
        """The columns so far, as a view."""
        return self._buffer[:, : self.count]
