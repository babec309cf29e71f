"""Dense Lyapunov and Riccati equations in standard form, for projections and small problems."""

import numpy as np
import scipy.linalg as la

from relyap.blocks import EPS, Array


class LyapunovOperator:
    """``Y ↦ T Y + Y Tᵀ``, inverted by the Bartels-Stewart method with one Schur form."""

    # LAPACK's triangular solver is unblocked; above this order, halving the problem is faster.
    _LEAF = 48

    def __init__(self, T: Array) -> None:
        self._S, self._U = la.schur(T, check_finite=False)

    @property
    def abscissa(self) -> float:
        """The largest real part of an eigenvalue."""
        return float(np.diag(self._S).max())

    def solve(self, constant: Array) -> Array:
        """Return the symmetric ``Y`` with ``T Y + Y Tᵀ + constant = 0``."""
        S, U = self._S, self._U
        Y = U @ self._sylvester(S, S, -(U.T @ constant @ U)) @ U.T
        return np.asarray((Y + Y.T) / 2)

    def _sylvester(self, S: Array, R: Array, F: Array) -> Array:
        """Solve ``S Y + Y Rᵀ = F`` for quasi-triangular `S` and `R`."""
        if max(F.shape) <= self._LEAF:
            Y, scale, _ = la.lapack.dtrsyl(S, R, F, tranb="T")
            return np.asarray(Y / scale)
        if len(S) < len(R):
            return self._sylvester(R, S, F.T).T
        m = len(S) // 2
        m += S[m, m - 1] != 0  # Keep a 2×2 block together.
        lower = self._sylvester(S[m:, m:], R, F[m:])
        return np.vstack([self._sylvester(S[:m, :m], R, F[:m] - S[:m, m:] @ lower), lower])


def residual(T: Array, B: Array, C: Array | None, Y: Array) -> Array:
    """Return ``T Y + Y Tᵀ − Y Cᵀ C Y + B Bᵀ``."""
    TY = T @ Y
    result: Array = TY + TY.T + B @ B.T
    return result if C is None else result - (Y @ C.T) @ (C @ Y)


def hamiltonian(T: Array, B: Array, C: Array) -> tuple[Array, float]:
    """Return the balanced Hamiltonian matrix of the equation for ``Y / weight``, and the weight."""
    size, b, c = (float(np.linalg.norm(M)) for M in (T, B, C))
    size = max(size, b * c) or 1.0
    weight = b / c if b and c else b * b / size if b else size / (c * c or 1.0)
    return np.block([[T.T, -weight * C.T @ C], [-B @ B.T / weight, -T]]) / size, weight


def riccati(T: Array, B: Array, C: Array) -> Array | None:
    """Return the stabilising solution of ``T Y + Y Tᵀ − Y Cᵀ C Y + B Bᵀ = 0``, if there is one."""
    k, (H, weight) = len(T), hamiltonian(T, B, C)
    H, (balance, _) = la.matrix_balance(H, permute=False, separate=True)
    try:
        _, U, stable = la.schur(H, sort="lhp")
        U = balance[:, None] * U
        Y = weight * np.linalg.solve(U[:k, :k].T, U[k:, :k].T)
    except np.linalg.LinAlgError:
        return None
    Y = (Y + Y.T) / 2
    if stable != k or not np.isfinite(Y).all():
        return None
    # Newton steps restore the digits that the Schur vectors lose, and show the closed loop.
    for _ in range(2):
        closed_loop = LyapunovOperator(T - (Y @ C.T) @ C)
        if closed_loop.abscissa >= 0:
            return None
        Y = Y + closed_loop.solve(residual(T, B, C, Y))
    return np.asarray(Y)


def semidefinite_factor(Y: Array) -> Array:
    """Return ``L`` with ``L Lᵀ`` equal to `Y` without its negative part, small entries included."""
    diagonal = np.abs(np.diag(Y))
    if not diagonal.any():
        return np.zeros((len(Y), 0))
    # At unit diagonal, the rounding errors of the eigenvectors spare the small entries. Where
    # that lifts mere noise and so spoils the large ones, the plain eigenvectors are better.
    floors = (EPS**2, EPS**0.5, 1.0)
    for floor in floors:
        scale = np.sqrt(np.maximum(diagonal, floor * diagonal.max()))
        values, vectors = np.linalg.eigh(Y / scale / scale[:, None])
        if values[0] >= -32 * EPS * values[-1]:
            break
    keep = values > 0
    return np.asarray(scale[:, None] * vectors[:, keep] * np.sqrt(values[keep]))[:, ::-1]
