"""Inexact LR-ADI (Kürschner and Freitag, Algorithm 2), and RADI, its Riccati counterpart.

A step solves ``(A − K C + αE) V = W − s``. In real form this is
``(A − K C) U = W J − E U Λ − S``, with ``U = V`` for a real shift and with its real and imaginary
parts for a pair. Adding ``U N⁻¹ Uᵀ`` to ``X``, where ``N Λ + Λᵀ N + Jᵀ J + (C U)ᵀ C U = 0``, keeps
the residual in the form ``W Wᵀ`` up to the gap. Without ``C`` and for a real shift,
``N⁻¹ = γ² I = −2α I``. The derivation is in ``docs/methods.md``.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg as la

from relyap.backends.base import InnerSolve
from relyap.backends.feedback import ClosedLoop
from relyap.backends.solvers import Solvers
from relyap.equations.base import Equation
from relyap.errors import BreakdownError
from relyap.linalg.blocks import Array, Columns, combine, gram, norm
from relyap.methods.base import Iterate, Tolerance, solve_step
from relyap.shifts.base import Shifts
from relyap.states import AdiState


def iterate(
    equation: Equation, shifts: Shifts, tolerance: Tolerance, solvers: Solvers
) -> Iterator[Iterate]:
    """Yield the steps of LR-ADI, or of RADI if the equation has a quadratic term."""
    pencil, W, C = equation.pencil, equation.B, equation.C
    K = None if C is None else np.zeros((pencil.n, len(C)))
    Z, r = Columns(pencil.n), W.shape[1]
    step, w_norm, gap = 1, norm(W), 0.0
    while True:
        state = AdiState(equation, solvers, step, w_norm**2, W, Z.array, K, gap)
        solver = solvers.shifted
        if K is not None and C is not None:
            solver = ClosedLoop(pencil, solver, K, C)
        alpha, tau, inner = solve_step(state, solver, shifts(state), tolerance, W, w_norm)

        U = real_form(inner.x, alpha)
        L = step_factor(alpha, r, None if C is None else C @ U)
        EU = pencil.mass(U)
        Z.append(U, L)
        update = combine(EU, L @ L[:r].T)
        W = np.add(update, W, out=update)
        if K is not None:
            K = K + combine(EU, L @ (C @ U @ L).T)
        gap += _gap_increment(inner, alpha, EU, L)
        step += len(L) // r

        rhs_norm, w_norm = w_norm, norm(W)
        yield Iterate(alpha, tau, rhs_norm, inner, w_norm * w_norm, Z.array, Z.array.view, 2 * gap)


def real_form(V: Array, alpha: complex) -> Array:
    """Return `V` for a real shift, else its two parts, scaled to be of like size."""
    return np.hstack([V.real, abs(alpha) / alpha.imag * V.imag]) if alpha.imag else V


def _gap_increment(inner: InnerSolve, alpha: complex, EU: Array, L: Array) -> float:
    """Return ``γ² ‖s‖ ‖E v‖`` of ``relaxadi_update``; for a pair, its sum over both real parts."""
    r = inner.s.shape[1]
    if not alpha.imag:
        return inner.residual * norm(L) ** 2 * norm(EU)
    products = [L.T @ gram(X, X) @ L for X in (real_form(inner.s, alpha), EU)]
    if not np.isfinite(products).all():
        return np.inf
    parts = slice(r), slice(r, None)
    squares = np.linalg.eigvalsh([[G[part, part] for G in products] for part in parts])[..., -1]
    return float(np.sqrt(np.abs(squares)).prod(axis=1).sum())


def step_factor(alpha: complex, r: int, CU: Array | None) -> Array:
    """Return ``L`` with ``L Lᵀ = N⁻¹``; the new columns of ``Z`` are ``U L``."""
    if CU is None and not alpha.imag:
        return np.asarray(np.sqrt(-2 * alpha.real) * np.eye(r))
    a, b = alpha.real / abs(alpha), alpha.imag / abs(alpha)
    Lambda = np.kron([[a, 1.0], [-b * b, a]] if b else [[a]], np.eye(r))
    constant = np.diag((np.arange(len(Lambda)) < r).astype(float))
    if CU is not None:
        constant += CU.T @ CU
    try:
        N = la.solve_continuous_lyapunov(Lambda.T, -constant) / abs(alpha)
        return np.asarray(np.linalg.inv(np.linalg.cholesky((N + N.T) / 2)).T)
    except ValueError as error:
        raise BreakdownError(f"the step with the shift {alpha:.3g} broke down") from error
