"""An orthonormal basis and the projected equation on it, for RKSM and EKSM.

With a mass matrix the methods run on ``Â = A E⁻¹`` (the paper's ``L_M = I``, ``U_M = M``). That
needs no symmetry, and leaves ``B``, the inner residuals and the outer residual in the user's norm.
"""

from functools import lru_cache

import numpy as np
import scipy.linalg as la

from relyap.backends.solvers import Solvers
from relyap.equations.base import Equation
from relyap.errors import BreakdownError
from relyap.linalg import small
from relyap.linalg.blocks import EPS, Array, Columns, column_norms, combine, gram, norm


class Galerkin:
    """The basis ``Q``, its preimage ``P = E⁻¹ Q`` and the explicit projection ``T = Qᵀ A P``.

    With `store`, ``A P`` is kept. Otherwise the new rows of ``T`` come from products with ``Aᵀ``.
    """

    def __init__(self, equation: Equation, solvers: Solvers, *, store: bool) -> None:
        self.equation, self._solvers = equation, solvers
        n = equation.pencil.n
        self.Q = Columns(n)
        self.P = self.Q if equation.pencil.E is None else Columns(n)
        self._AP = Columns(n) if store or not equation.pencil.assembled else None
        self._random = np.random.default_rng(0)
        self.T = np.zeros((0, 0))
        self.last_image = np.zeros((n, 0))
        self.solution = lru_cache(maxsize=2)(self._solution)
        self._beta = self.extend(equation.B)

    @property
    def full(self) -> bool:
        """Whether the basis spans the whole space, so that the projection is exact."""
        return self.Q.count == self.equation.pencil.n

    def extend(self, W: Array) -> Array:
        """Append as many columns as `W` has, while there is room; return ``h`` with ``W = Q h``."""
        if not np.isfinite(W).all():
            raise BreakdownError("the new basis vectors are not finite")
        Q, pencil = self.Q.array, self.equation.pencil
        q, h = self._orthonormalise(W)
        p = self._solvers.solve_mass(q)
        image = self.last_image = pencil.times(p)
        if self._AP is None:
            rows = gram(pencil.A.T @ q, self.P.array)
        else:
            rows = gram(q, self._AP.array)
            self._AP.append(image)
        self.T = np.block([[self.T, gram(Q, image)], [rows, q.T @ image]])
        self.Q.append(q)
        if self.P is not self.Q:
            self.P.append(p)
        return h

    def _orthonormalise(self, W: Array) -> tuple[Array, Array]:
        """Block Gram-Schmidt, twice. Random vectors replace those that are already in the span."""
        Q = self.Q.array
        n, k = Q.shape
        if k + W.shape[1] >= n:
            q = la.qr(np.hstack([Q, W]))[0][:, k:]
            return q, np.vstack([Q.T @ W, q.T @ W])
        lengths = column_norms(W)
        lengths[lengths == 0] = 1.0
        h = gram(Q, W)
        remainder = W - combine(Q, h)
        q, singular_values, _ = la.svd(remainder / lengths, full_matrices=False)
        dependent = singular_values <= 8 * EPS
        q[:, dependent] = self._random.standard_normal((n, int(dependent.sum())))
        for _ in range(1 if singular_values[-1] > EPS**0.5 else 2):
            q = la.qr(q - combine(Q, gram(Q, q)), mode="economic", check_finite=False)[0]
        return q, np.vstack([h, q.T @ remainder])

    def projected(self, k: int) -> tuple[Array, Array | None]:
        """Return ``B`` and ``C`` on the first k columns."""
        B, C = np.zeros((k, self._beta.shape[1])), self.equation.C
        B[: len(self._beta)] = self._beta
        return B, None if C is None else C @ self.P.array[:, :k]

    def solve(self, T: Array) -> tuple[Array, float]:
        """Return the solution ``Y`` for a projection `T`, and the residual it leaves there.

        An intermediate projection may have no solution; then ``Y`` is zero.
        """
        B, C = self.projected(len(T))
        with np.errstate(all="ignore"):
            Y = small.LyapunovOperator(T).solve(B @ B.T) if C is None else small.riccati(T, B, C)
            left = np.inf if Y is None else norm(small.residual(T, B, C, Y))
        return (Y, left) if Y is not None and left < 1 else (np.zeros_like(T), 1.0)

    def _solution(self, k: int) -> tuple[Array, float]:
        return self.solve(self.T[:k, :k])

    def ritz_values(self) -> Array:
        """Return the eigenvalues of ``T``; for a Riccati equation, those of its closed loop."""
        T, C = self.T, self.projected(len(self.T))[1]
        if C is not None:
            T = T - self.solution(len(T))[0] @ C.T @ C
        return np.asarray(np.linalg.eigvals(T))

    def factor(self, Y: Array) -> Array:
        """Return ``Z`` with ``Z Zᵀ = P Y Pᵀ``, without the negative part of `Y`."""
        return combine(self.P.array[:, : len(Y)], small.semidefinite_factor(Y))
