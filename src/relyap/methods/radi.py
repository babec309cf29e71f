"""RADI (Benner, Bujanović, Kürschner and Saak, 2018): LR-ADI on the loop closed so far."""

from collections.abc import Iterator

from relyap.equations.base import Equation
from relyap.linalg.blocks import Columns, added, norm, zeros
from relyap.methods.base import Iterate, Tolerance, solve_step
from relyap.methods.real_form import RealStep
from relyap.shifts.base import Shifts
from relyap.states import AdiState


def iterate(equation: Equation, shifts: Shifts, tolerance: Tolerance) -> Iterator[Iterate]:
    """Yield the steps of inexact RADI, in the letters of `adi`, with the feedback ``K``."""
    n, w = equation.pencil.n, equation.B
    Z, K, j, u, w_norm = Columns(n), zeros(n, len(equation.C)), 1, 0.0, norm(w)
    while True:
        state = AdiState(equation, j, w_norm**2, W=w, Z=Z.array, loop=equation.loop(K), gap=u)
        alpha, tau, inner = solve_step(state.loop, shifts(state), w, w_norm, tolerance, state)
        step = RealStep(equation, alpha, inner)
        w = added(w, step.EU, step.to_residual)
        K = added(K, step.EU, step.L @ (step.CU @ step.L).T)
        Z.append(step.U, step.L)
        u += step.gap()
        before, w_norm = w_norm, norm(w)
        yield Iterate(alpha, tau, before, inner, w_norm * w_norm, basis=Z.array, gap_bound=2 * u)
        j += 2 if alpha.imag else 1
