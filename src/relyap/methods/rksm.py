"""The inexact rational Krylov subspace method (Kürschner and Freitag, Algorithm 1)."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from relyap.backends.solvers import Solvers
from relyap.equations.base import Equation
from relyap.methods.arnoldi import RationalArnoldi
from relyap.methods.base import Iterate, Tolerance, solve_step
from relyap.methods.galerkin import Galerkin
from relyap.shifts.base import Shifts
from relyap.states import ArnoldiState


def iterate(
    equation: Equation,
    shifts: Shifts,
    tolerance: Tolerance,
    solvers: Solvers,
    projection: str = "explicit",
    continuation: str = "orthogonal",
) -> Iterator[Iterate]:
    """Yield the steps of RKSM, for a Lyapunov or a Riccati equation.

    `projection` is ``explicit`` (updated with ``Aᵀ``), ``stored`` (the same matrix, from a
    stored ``A Q``) or ``implicit`` (from the Arnoldi relation). `continuation` is ``orthogonal``
    or ``last``; see `RationalArnoldi`.
    """
    space = Galerkin(equation, solvers, store=projection == "stored")
    arnoldi = RationalArnoldi(space, orthogonal=continuation == "orthogonal")
    yield from steps(arnoldi, shifts, tolerance, solvers, projection == "implicit")


def steps(
    arnoldi: RationalArnoldi, shifts: Shifts, tolerance: Tolerance, solvers: Solvers, implicit: bool
) -> Iterator[Iterate]:
    """Yield the steps on a process that the caller may inspect between them."""
    space, used = arnoldi.space, tuple[complex, ...]()
    Y, residual, inner_residuals = np.zeros((0, 0)), 1.0, list[float]()
    while True:
        state = ArnoldiState(
            space.equation,
            solvers,
            step=len(used) + 1,
            residual=residual,
            T=space.T,
            Y=lambda: space.solution(len(space.T))[0],
            previous_Y=Y,
            last_row=arnoldi.over_H(arnoldi.H[arnoldi.k :]),
            ritz_values=space.ritz_values,
            continuation=arnoldi.continuation,
            shifts=used,
        )
        shift, tau, inner = solve_step(
            state, solvers.shifted, shifts(state), tolerance, arnoldi.right_hand_side, 1.0
        )
        arnoldi.extend(shift, inner.x)
        used += (shift, shift.conjugate()) if shift.imag else (shift,)
        inner_residuals += [inner.residual] * (len(used) - len(inner_residuals))

        if space.full:
            (Y, residual), gap = space.solution(space.Q.count), 0.0
        else:
            k = arnoldi.k
            Y, left = space.solve(arnoldi.implicit_projection()) if implicit else space.solution(k)
            residual = max(arnoldi.computed_residual(Y), left)
            gap = (2 if implicit else 1) * arnoldi.gap_bound(Y, inner_residuals)
        basis = space.P.array[:, : len(Y)]
        yield Iterate(shift, tau, 1.0, inner, residual, basis, partial(space.factor, Y), gap)
        if space.full:
            return
