"""A pencil in working units, with all that is computed once to solve with it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from relyap.backends.feedback import closed_loop
from relyap.backends.pivoting import pivoting_solvers
from relyap.backends.solvers import Solvers
from relyap.backends.user import UserSolver, user_preconditioner
from relyap.equations.base import Equation, Pencil
from relyap.linalg.blocks import Array, norm
from relyap.linalg.matrices import Updated
from relyap.linalg.threads import team
from relyap.methods.dense import StandardForm
from relyap.pencils.scaling import Units
from relyap.solving.options import SYMMETRIC_INNER, Options

# pyMOR solves with a low-rank update once or twice for a model. Up to this order, SuperLU is done
# in less time and memory than it takes to load the kernels.
_NOT_WORTH_COMPILING = 5000


@dataclass(eq=False)
class Frame:
    """The pencil `given` in `units`. It is the transpose of the user's if `trans`.

    Attributes:
        dense: Whether the dense method has taken over, for this pencil and its transpose.
    """

    given: Pencil
    options: Options
    trans: bool
    units: Units
    dense: bool = False
    _original: Frame | None = None

    @classmethod
    def of(cls, pencil: Pencil, options: Options, trans: bool = False) -> Frame:
        """Return the frame in the given units."""
        return cls(pencil, options, trans, Units.given(pencil.n))

    def rescaled(self, units: Units) -> Frame:
        """Return the frame with `units` applied to the working pencil."""
        return replace(self, units=self.units.then(units), _original=None)

    def transposed(self) -> Frame:
        """Return the frame of the transposed pencil, which shares this one's factorisations."""
        given, units = self.given.transposed(), self.units.transposed()
        return Frame(given, self.options, not self.trans, units, self.dense, self)

    @cached_property
    def pencil(self) -> Pencil:
        """The pencil in working units."""
        return self.units.apply(self.given)

    def threads(self) -> AbstractContextManager[None]:
        """Return the context in which `solvers` have their threads: the team's, or BLAS's."""
        return nullcontext() if self.dense else team()

    def inputs(self, B: Array) -> Array:
        """Return a given n×m matrix in working units."""
        return np.asarray(self.units.rows[:, None] * B)

    def outputs(self, C: Array) -> Array:
        """Return a given p×n matrix in working units."""
        return np.asarray(C * self.units.columns)

    def equation(self, given: Equation) -> Equation:
        """Return an equation of the given pencil in working units."""
        if self.units.trivial:
            return given
        B, C = given.stated
        return Equation.normalised(self.pencil, self.inputs(B), C if C is None else self.outputs(C))

    @cached_property
    def form(self) -> StandardForm:
        """The dense standard form."""
        if self._original:
            return self._original.form.transposed(self.pencil)
        # Balancing suits the fastest modes, and would undo units that suit the important ones.
        return StandardForm.of(self.pencil, balance=self.units.trivial)

    @property
    def solvers(self) -> Solvers:
        """The shifted solvers; beside the dense method, some that need no compilation."""
        return self._pivoting if self.dense else self._chosen

    @cached_property
    def _pivoting(self) -> Solvers:
        if self._original:
            return self._original._pivoting.transposed
        return pivoting_solvers(self.pencil)

    @cached_property
    def _chosen(self) -> Solvers:
        """The solvers that the options ask for."""
        if self._original:
            return self._original._chosen.transposed
        A, options = self.pencil.A, self.options
        # The user's own solver or preconditioner includes a low-rank update.
        own = options.preconditioner is not None or not isinstance(options.inner, str)
        if own or not isinstance(A, Updated):
            return self._compiled(self.pencil)
        base = self.pencil.sparse_part
        plain = options.inner == "auto" and base.n <= _NOT_WORTH_COMPILING
        return closed_loop(pivoting_solvers(base) if plain else self._compiled(base), A.K, A.C)

    def _compiled(self, pencil: Pencil) -> Solvers:
        """Only now is Numba imported."""
        from relyap.backends.choice import build_solvers, dependable
        from relyap.backends.native.workspace import Workspace

        inner, preconditioner = self.options.inner, self.options.preconditioner
        if not self.units.trivial:
            if not isinstance(inner, str):
                inner = self._own_solver
            elif inner in SYMMETRIC_INNER and not pencil.symmetric:
                inner = "bicgstab"
            preconditioner = preconditioner and self._own_preconditioner
        builder = dependable(inner, preconditioner, self.options.method == "eksm")
        return build_solvers(Workspace(pencil), builder, self.trans)

    def _in_given_units(self, solve: Callable[[Array], Array], rhs: Array, trans: bool) -> Array:
        units = self.units if trans == self.trans else self.units.transposed()
        return np.asarray((solve((rhs.T / units.rows).T).T / units.columns).T)

    def _own_solver(self, shift: complex, rhs: Array, atol: float, trans: bool) -> Array:
        solver, part = UserSolver(self.given, self.options.inner, trans), atol / norm(rhs)
        return self._in_given_units(
            lambda b: solver.correct(shift, b, part * norm(b))[0], rhs, trans
        )

    def _own_preconditioner(self, shift: complex, trans: bool) -> Any:
        apply = user_preconditioner(self.options.preconditioner, trans)(shift)
        return lambda rhs: self._in_given_units(apply, rhs, trans)
