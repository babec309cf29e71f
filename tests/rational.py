"""Judges in exact rational arithmetic, for tiny systems."""

from fractions import Fraction

import numpy as np
import oracles


def exact(M):
    return np.frompyfunc(Fraction, 1, 1)(oracles.dense(M))


def residual(A, B, C, E, Z):
    """Return the relative residual; only the entries of the finished matrix are rounded."""
    A, B, Z = exact(A), exact(B), exact(Z)
    EZ = Z if E is None else exact(E) @ Z
    linear, constant = A @ Z @ EZ.T, B @ B.T
    R = linear + linear.T + constant
    if C is not None:
        K = EZ @ (exact(C) @ Z).T
        quadratic = K @ K.T
        R, constant = R - quadratic, constant if constant.any() else quadratic
    return np.linalg.norm(R.astype(float), 2) / np.linalg.norm(constant.astype(float), 2)


def residual_matrix(A, B, C, E, X):
    A, B, X = exact(A), exact(B), exact(X)
    EX = X if E is None else exact(E) @ X
    R = A @ EX.T + EX @ A.T + B @ B.T
    if C is not None:
        K = EX @ exact(C).T
        R -= K @ K.T
    return R.astype(float)
