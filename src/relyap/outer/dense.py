"""The dense solver for small equations."""

import numpy as np
import scipy.linalg as la

from relyap import small
from relyap.blocks import EPS, Array
from relyap.equation import Equation

_CORRECTIONS = 3


def solve(equation: Equation) -> Array | None:
    """Return a factor of the solution; None if the pencil is not stable, or not stabilisable.

    The equation is solved in the balanced standard form. That costs digits if ``E`` is ill
    conditioned, and corrections from the residual of the original form win them back.
    """
    (A, E), B, C = equation.pencil.dense(), equation.B, equation.C
    rows = 1 / np.abs(E).max(axis=1, keepdims=True)
    mass = la.lu_factor(rows * E)
    T, (d, _) = la.matrix_balance(la.lu_solve(mass, rows * A), permute=False, separate=True)

    def to_standard(F: Array) -> Array:
        return np.asarray(la.lu_solve(mass, rows * F) / d[:, None])

    def residual(Y: Array) -> Array:
        XEt = (d[:, None] * Y * d) @ E.T
        AXEt = A @ XEt
        R: Array = AXEt + AXEt.T + B @ B.T
        return R if C is None else R - (C @ XEt).T @ (C @ XEt)

    Y: Array | None = np.zeros_like(T)
    if C is not None:
        Y = small.riccati(T, to_standard(B), C * d)
    if Y is None:
        return None
    operator = small.LyapunovOperator(T if C is None else T - Y @ (C * d).T @ (C * d))
    if operator.abscissa >= -EPS * np.abs(T).max():
        return None
    R = residual(Y)
    for attempt in range(_CORRECTIONS + 1):
        corrected = Y + operator.solve(to_standard(to_standard(R).T))
        remainder = residual(corrected)
        if attempt and not np.linalg.norm(remainder) < 0.5 * np.linalg.norm(R):
            break
        Y, R = corrected, remainder
    return np.asarray(d[:, None] * small.semidefinite_factor(Y))
