"""The extended Krylov subspace method (Simoncini, 2007), with exact or inexact solves."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from relyap.equations.base import Equation
from relyap.linalg.blocks import norm
from relyap.methods.base import Iterate, Tolerance
from relyap.methods.galerkin import Galerkin
from relyap.shifts.base import Shifts
from relyap.states import State


def iterate(equation: Equation, _: Shifts, tolerance: Tolerance) -> Iterator[Iterate]:
    """Yield the steps of EKSM. Each adds a block from ``Â⁻¹`` and one from ``Â``.

    Every solve is with ``A`` itself, so one factorisation or preconditioner serves them all.
    """
    space, r = Galerkin(equation, store=False), equation.B.shape[1]
    backward = space.Q.array
    step, residual = 1, 1.0
    while True:
        forward_image = space.last_image
        tau = tolerance(State(equation, step, residual), 0.0)
        inner = equation.pencil.solver.solve(0.0, backward, tau)
        space.extend(equation.pencil.mass(inner.x))
        backward, k = space.Q.array[:, -r:], space.Q.count
        if not space.full:
            space.extend(forward_image)

        Y, residual = space.solve(space.T if space.full else space.T[:k, :k])
        # With exact solves, Â maps the first k columns into the span of all of them.
        residual = max(residual, norm(np.transpose(space.T[len(Y) :, : len(Y)] @ Y)))
        basis = space.P.array[:, : len(Y)]
        yield Iterate(0.0, tau, 1.0, inner, residual, basis, partial(space.factor, Y))
        if space.full:
            return
        step += 1
