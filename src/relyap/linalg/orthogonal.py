"""Extend an orthonormal basis by a block."""

import numpy as np
import scipy.linalg as la

from relyap.errors import BreakdownError
from relyap.linalg.blocks import EPS, Array, column_norms, combine, gram

# Of a unit vector that lies in the span, Gram-Schmidt leaves this much.
_DEPENDENT = 8 * EPS


def orthonormalise(Q: Array, W: Array, random: np.random.Generator) -> tuple[Array, Array]:
    """Return ``q`` and ``h`` with ``W = [Q, q] h``, by block Gram-Schmidt, twice.

    `random` vectors replace those that are already in the span, while there is room.
    """
    if not np.isfinite(W).all():
        raise BreakdownError("the new basis vectors are not finite")
    n, k = Q.shape
    if k + W.shape[1] >= n:
        q = la.qr(np.hstack([Q, W]))[0][:, k:]
        return q, np.vstack([Q.T @ W, q.T @ W])
    lengths = column_norms(W)
    lengths[lengths == 0] = 1.0
    h = gram(Q, W)
    remainder = W - combine(Q, h)
    q, singular_values, _ = la.svd(remainder / lengths, full_matrices=False)
    dependent = singular_values <= _DEPENDENT
    q[:, dependent] = random.standard_normal((n, int(dependent.sum())))
    for _ in range(1 if singular_values[-1] > EPS**0.5 else 2):
        q = la.qr(q - combine(Q, gram(Q, q)), mode="economic", check_finite=False)[0]
    return q, np.vstack([h, q.T @ remainder])
