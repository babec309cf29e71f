"""Cut a factor down to about the fewest columns whose true residual still meets a tolerance."""

import numpy as np

from relyap.blocks import Array, column_norms, combine, gram
from relyap.equation import Equation
from relyap.residual import true_residual

# The part of the unused tolerance that one dropped column may take, in successive tries.
_SHARES = (0.9, 0.3, 0.03)
_CHUNK = 8


def compress(equation: Equation, Z: Array, rtol: float, estimate: float) -> tuple[Array, float]:
    """Return a factor and its true residual; `Z` itself if none with fewer columns will do.

    `estimate` is the expected residual of `Z`. Columns go in the order of their singular values.
    """
    vectors = np.linalg.eigh(gram(Z, Z))[1][:, ::-1]
    rotated = combine(Z, np.ascontiguousarray(vectors))
    effects = _effects(equation, rotated, _SHARES[0] * rtol)
    tried = Z.shape[1]
    for share in _SHARES:
        k = int(np.flatnonzero(effects > share * (rtol - estimate)).max(initial=0)) + 1
        if k != tried and k < Z.shape[1]:
            cut, tried = np.ascontiguousarray(rotated[:, :k]), k
            if (residual := true_residual(equation, cut, threshold=rtol)) <= rtol:
                return cut, residual
    return Z, true_residual(equation, Z, threshold=rtol)


def _effects(equation: Equation, Z: Array, enough: float) -> Array:
    """Return ``‖A z zᵀ Eᵀ + E z zᵀ Aᵀ‖`` for each column z, from the last until one is `enough`."""
    pencil, effects = equation.pencil, np.full(Z.shape[1], np.inf)
    K = None if equation.C is None else equation.feedback(Z)
    for end in range(Z.shape[1], 0, -_CHUNK):
        chunk = slice(max(end - _CHUNK, 0), end)
        block = np.ascontiguousarray(Z[:, chunk])
        AZ, EZ = pencil.times(block), pencil.mass(block)
        if K is not None:
            AZ = AZ - K @ (equation.C @ block)
        effects[chunk] = column_norms(AZ) * column_norms(EZ) + abs(np.einsum("ij,ij->j", AZ, EZ))
        if effects[chunk].max() > enough:
            break
    return effects
