"""Preconditioned Krylov solves that stop on the plain residual norm."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from relyap.backends.native.kernels import loops
from relyap.backends.native.preconditioners import Incomplete
from relyap.backends.native.products import by_groups, product
from relyap.backends.native.workspace import Workspace, WorkspaceSolver
from relyap.linalg.blocks import Array, norm, orthonormaliser

BlockMap = Callable[[Array], Array]
Preconditioner = Incomplete | Callable[[complex], BlockMap] | None

LOOPS = {"bicgstab": loops.bicgstab, "minres": loops.minres, "cg": loops.cg}
_RESTART = 100


def block_minres(
    A: BlockMap, M: BlockMap, r: Array, atol: float, maxiter: int
) -> tuple[Array, int]:
    """Minimise the residual, in the norm of `M`, over the block Krylov space of all columns.

    The directions P are kept with ``(A P)ᵀ M (A P) = I`` by a three-term recurrence. In this
    form of block MINRES, dependent columns simply drop out.
    """
    x, P = np.zeros_like(r), M(r)
    recent: list[tuple[Array, Array, Array]] = []
    for iteration in range(maxiter):
        if not atol < norm(r) < np.inf or P.shape[1] == 0:
            return x, iteration
        Q = A(P)
        for P_old, Q_old, U_old in recent:
            overlap = U_old.T @ Q
            P, Q = P - P_old @ overlap, Q - Q_old @ overlap
        U = M(Q)
        if not np.isfinite(products := Q.T @ U).all():
            return x, iteration
        basis = orthonormaliser(products)
        P, Q, U = P @ basis, Q @ basis, U @ basis
        step = U.T @ r
        x, r = x + P @ step, r - Q @ step
        recent, P = [*recent[-1:], (P, Q, U)], U
    return x, maxiter


def restarted_gmres(
    A: BlockMap, M: BlockMap, r: Array, atol: float, maxiter: int
) -> tuple[Array, float]:
    """Apply SciPy's GMRES to ``A M``. It needs more memory, but cannot break down."""
    n, counts = len(r), list[float]()
    operator = LinearOperator((n, n), lambda y: A(M(y.reshape(n, 1))), dtype=r.dtype)
    settings = {"restart": _RESTART, "maxiter": -(-maxiter // _RESTART), "callback_type": "pr_norm"}
    columns = [
        gmres(operator, b, rtol=0, atol=atol / r.shape[1], callback=counts.append, **settings)[0]
        for b in r.T
    ]
    return M(np.column_stack(columns)), len(counts) / r.shape[1]


class Krylov(WorkspaceSolver):
    """BiCGstab, GMRES, MINRES, CG or block MINRES.

    With a complex shift the matrix is not Hermitian, so BiCGstab stands in for the last three.
    `preconditioner` is an `Incomplete` factorisation, or maps a shift to a function of a block.
    """

    def __init__(
        self, workspace: Workspace, name: str, preconditioner: Preconditioner, maxiter: int = 1000
    ) -> None:
        super().__init__(workspace)
        self.name, self._preconditioner, self._maxiter = name, preconditioner, maxiter

    def correct(self, shift: complex, rhs: Array, atol: float) -> tuple[Array, float]:
        """Iterate until each of the r columns has a residual of ``atol / r``, as in the paper."""
        name, r = "bicgstab" if shift.imag and self.name != "gmres" else self.name, rhs.shape[1]
        A, M = self._operators(shift)
        if name not in LOOPS:
            method = restarted_gmres if name == "gmres" else block_minres
            return method(_as_function(A), _as_function(M), rhs, atol, self._maxiter)
        compiled = not (callable(A) or callable(M))
        loop: Any = LOOPS[name]
        if not compiled:
            loop, A, M = loop.__wrapped__, _as_function(A), _as_function(M)
        counts = []
        scale = norm(rhs)

        def run(b: Array) -> Array:
            x, work = np.empty_like(b), np.empty((loops.WORK_VECTORS, *b.shape), b.dtype)
            limit = np.full((1, *b.shape[1:]), (atol / scale / r) ** 2, b.dtype)
            counts.append(loop(A, M, b / scale, x, work, limit, self._maxiter))
            return x * scale

        return by_groups(run, rhs) if compiled else run(rhs), sum(counts) / r

    def _operators(self, shift: complex) -> tuple[Any, Any]:
        choice = self._preconditioner
        if isinstance(choice, Incomplete):
            M: Any = choice(self.workspace.pattern, shift)
        else:
            M = None if choice is None else choice(shift)
        if self.pencil.assembled:
            return self.workspace.pattern.shifted(shift), M
        return lambda X: self.pencil.shifted(shift, X), M


def _as_function(operator: Any) -> Any:
    if callable(operator):
        return operator
    return lambda X: product(operator, X)
