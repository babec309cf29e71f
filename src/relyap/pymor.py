"""relyap as pyMOR's low-rank Lyapunov and Riccati solver. It needs the extra ``pymor``.

>>> model = LTIModel.from_matrices(A, B, C, E=E, matrix_equation_solvers=solvers())
"""

from typing import Any

import numpy as np
import scipy.linalg as la
from pymor.algorithms.to_matrix import to_matrix
from pymor.solvers.matrix_equations.default import MatrixEquationSolvers
from pymor.solvers.matrix_equations.interface import LyapunovSolverLR, RiccatiSolverLR

from relyap.errors import InputError
from relyap.reduction import tightly
from relyap.solve import solve_lyapunov, solve_riccati

__all__ = ["LyapunovSolver", "RiccatiSolver", "solvers"]

# The default of pyMOR's own low-rank solvers.
_AIM = 1e-10


def _matrices(equation: Any) -> tuple[Any, Any]:
    """Convert the operators one by one: the equation's ``to_matrices`` would make them dense."""
    return to_matrix(equation.A), None if equation.E is None else to_matrix(equation.E)


class LyapunovSolver(LyapunovSolverLR):  # type: ignore[misc]
    """Solves with `relyap.solve_lyapunov`, to which the dictionary `options` goes.

    The true residual is at most `rtol`: by default 1e-10, or 1e-8 where rounding forbids that.
    """

    def __init__(self, rtol: float | None = None, options: dict[str, Any] | None = None) -> None:
        self.rtol, self.options = rtol, options

    def _solve(self, equation: Any) -> Any:
        if not equation.cont_time:
            raise InputError("relyap solves continuous-time equations only.")
        (A, E), B, trans = _matrices(equation), equation.B.to_numpy(), bool(equation.trans)
        # Compression spares the residual, but would cost the small Hankel singular values.
        options: dict[str, Any] = {"trans": trans, "compress": False} | (self.options or {})
        solution = tightly(
            lambda rtol: solve_lyapunov(A, B.T if trans else B, E, rtol=rtol, **options),
            self.rtol,
            _AIM,
        )
        return equation.A.source.from_numpy(solution.Z)


class RiccatiSolver(RiccatiSolverLR):  # type: ignore[misc]
    """Solves with `relyap.solve_riccati`; the arguments are those of `LyapunovSolver`."""

    def __init__(self, rtol: float | None = None, options: dict[str, Any] | None = None) -> None:
        self.rtol, self.options = rtol, options

    def _solve(self, equation: Any) -> Any:
        if equation.S is not None and equation.S.to_numpy().any():
            raise InputError("relyap does not solve Riccati equations with a cross term S.")
        (A, E), trans = _matrices(equation), bool(equation.trans)
        B, Ct = equation.B.to_numpy(), equation.C.to_numpy()
        if equation.R is not None:  # The weight goes into the quadratic term's factor.
            if not np.allclose(equation.R, equation.R.T) or la.eigvalsh(equation.R)[0] <= 0:
                raise InputError("R must be symmetric and positive definite.")
            weight = np.linalg.inv(la.cholesky(equation.R))
            B, Ct = (B @ weight, Ct) if trans else (B, Ct @ weight)
        options: dict[str, Any] = {"trans": trans, "compress": False} | (self.options or {})
        solution = tightly(
            lambda rtol: solve_riccati(A, B, Ct.T, E, rtol=rtol, **options), self.rtol, _AIM
        )
        return equation.A.source.from_numpy(solution.Z)


def solvers(rtol: float | None = None, **options: Any) -> Any:
    """Return pyMOR's ``MatrixEquationSolvers`` with both low-rank solvers set to relyap's."""
    return MatrixEquationSolvers(
        lyapunov_lr=LyapunovSolver(rtol, options), riccati_lr=RiccatiSolver(rtol, options)
    )
