"""Shifts for LR-ADI and RADI that minimise the next residual per unit of work.

The step is simulated on a projection onto the last columns of ``Z`` and the residual factor,
for each Ritz value and for each shift whose factorisation is still at hand.
"""

import numpy as np

from relyap import small
from relyap.blocks import Array, gram, orthonormaliser
from relyap.shifts.base import as_shift, candidates, damping, reflected
from relyap.states import AdiState

WINDOW = 6
SLOW_WINDOW = 400
PAIR_COST = 2.0
AMORT = 0.5
BATCH = 1


class Minimal:
    """Choose the shift with the best predicted gain for its cost."""

    name = "minimal"

    def __init__(self) -> None:
        self._pending: list[complex] = []
        self._history: list[tuple[int, float]] = []

    def __call__(self, state: AdiState) -> complex:
        """Return the next shift."""
        self._history.append((state.step, state.residual))
        if not self._pending:
            r = state.W.shape[1]
            if self._slow():
                U = np.hstack([state.Z[:, -SLOW_WINDOW:], state.W])
                self._pending = _plan(state, U, r, max(1, U.shape[1] // (12 * r)))
            else:
                mix = np.linalg.eigh(state.W.T @ state.W)[1][:, -1]
                blocks = range(max(0, state.Z.shape[1] - WINDOW * r), state.Z.shape[1], r)
                U = np.column_stack([*(state.Z[:, j : j + r] @ mix for j in blocks), state.W @ mix])
                self._pending = _plan(state, U, 1, BATCH if state.step > WINDOW else 1)
        return self._pending.pop(0)

    def _slow(self) -> bool:
        step, residual = self._history[-1]
        return step > 40 and residual > 10 ** (-(step - 20) / 10)


def _plan(state: AdiState, U: Array, r: int, count: int) -> list[complex]:
    """Return `count` shifts from the projection onto `U`, whose last r columns are ``W``."""
    solver = state.solvers.shifted
    try:
        values, weights = _modes(state, U, r)
    except np.linalg.LinAlgError:
        values = weights = np.zeros(0)
    prepared = np.array([shift for shift in solver.prepared if shift.real < 0], complex)
    shifts = np.concatenate([prepared, candidates(values)])
    if len(shifts) == len(prepared):
        return [-state.solvers.largest]
    factors = damping(reflected(values), shifts)
    steps = np.where(shifts.imag == 0, 1.0, PAIR_COST)
    setup = (np.arange(len(shifts)) >= len(prepared)) * solver.setup_cost(state.W.shape[1]) * AMORT
    plan = []
    for _ in range(count):
        left = np.abs(np.sum((factors.conj() @ weights) * factors, axis=1) / weights.sum())
        gain = -np.log(np.maximum(left, 1e-12))
        best = int(np.argmax(np.nan_to_num(gain / (steps * (1 + setup)), nan=-np.inf)))
        plan.append(as_shift(shifts[best]))
        weights = factors[best].conj()[:, None] * weights * factors[best]
        setup[best] = 0
        if left[best] < 1e-12:
            break
    return plan


def _modes(state: AdiState, U: Array, r: int) -> tuple[Array, Array]:
    """Return Ritz values and ``G``, so that damping mode i by ``f[i]`` leaves ``‖W‖² = fᴴ G f``."""
    pencil, C = state.equation.pencil, state.equation.C
    products = gram(U, U)
    F = orthonormaliser(products)
    A, W = gram(U, pencil.times(U)), F.T @ products[:, -r:]
    if state.K is not None and C is not None:
        A -= gram(U, state.K) @ (C @ U)
    to_standard = F if pencil.E is None else F @ np.linalg.inv(F.T @ gram(U, pencil.mass(U)) @ F)
    T = F.T @ A @ to_standard
    if C is not None:  # RADI converges to the closed loop of what is still to be added.
        output = C @ U @ to_standard
        Y = small.riccati(T, W, output)
        T = T if Y is None else T - Y @ output.T @ output
    values, vectors = np.linalg.eig(T)
    content = np.linalg.solve(vectors, W)
    return values.astype(complex), (vectors.conj().T @ vectors) * (content.conj() @ content.T)
