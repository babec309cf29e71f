"""Build the inner solvers that the options ask for, or that suit the pencil."""

from collections.abc import Callable
from typing import Any

from relyap.backends.base import Refining, ShiftedSolver
from relyap.backends.ladder import Ladder
from relyap.backends.native.direct import Multifrontal
from relyap.backends.native.krylov import Krylov
from relyap.backends.native.preconditioners import Incomplete, incomplete_cholesky, incomplete_lu
from relyap.backends.native.splitting import Splitting
from relyap.backends.native.workspace import Workspace
from relyap.backends.pivoting import Pivoting
from relyap.backends.solvers import Solvers
from relyap.backends.user import UserSolver, user_preconditioner
from relyap.equations.base import Pencil

Builder = Callable[[Workspace, bool], ShiftedSolver]

# Factorisations are kept for later steps up to this much memory.
_KEEP_BYTES = 1e9
_DROP, _FINE_DROP = 1e-2, 1e-4
# Without entries there is no other solver to turn to.
_OPERATOR_MAXITER = 10_000


def build_solvers(workspace: Workspace, builder: Builder, trans: bool = False) -> Solvers:
    """Return the solvers for a pencil, which is the transpose of the user's if `trans`."""
    return Solvers(
        workspace.pencil,
        builder(workspace, trans),
        lambda: _mass_solver(Workspace(Pencil(workspace.pencil.E))),
        lambda: build_solvers(workspace.transposed(), builder, not trans),
    )


def direct(workspace: Workspace, keep_bytes: float = 0) -> Ladder:
    """Return the multifrontal solver, backed by one that pivots freely."""
    return Ladder(Multifrontal(workspace, keep_bytes), Pivoting(workspace.pencil))


def krylov(workspace: Workspace, name: str, drop: float, per_shift: bool) -> Krylov:
    """Return a Krylov solver with the incomplete factorisation that suits it."""
    factorise = incomplete_lu if name in ("bicgstab", "gmres") else incomplete_cholesky
    return Krylov(workspace, name, Incomplete(factorise, drop, per_shift))


def _mass_solver(workspace: Workspace) -> ShiftedSolver:
    if workspace.pencil.assembled:  # Mass matrices are well conditioned, whatever the mesh.
        return Ladder(Splitting(workspace, 50), Multifrontal(workspace), Pivoting(workspace.pencil))
    return Krylov(workspace, "bicgstab", None, _OPERATOR_MAXITER)


def dependable(inner: Any, preconditioner: Any, one_shift: bool) -> Builder:
    """Return a builder for the `inner` option, with stronger solvers to fall back on.

    `one_shift` tells that a single factorisation would serve the whole run.
    """

    def build(workspace: Workspace, trans: bool) -> ShiftedSolver:
        pencil = workspace.pencil
        name = inner if inner != "auto" else "minres" if pencil.symmetric else "bicgstab"
        rungs: list[Refining] = []
        if not isinstance(inner, str):
            rungs = [UserSolver(pencil, inner, trans)]
        elif preconditioner is not None or not pencil.assembled:
            M = preconditioner and user_preconditioner(preconditioner, trans)
            names = dict.fromkeys([name, "bicgstab", "gmres"][: 1 if pencil.assembled else 3])
            rungs = [Krylov(workspace, each, M, _OPERATOR_MAXITER) for each in names]
        elif inner == "auto":
            rungs = _iterative_rungs(workspace, one_shift)
        elif inner == "dilu":
            rungs = [Splitting(workspace, 1000)]
        elif inner != "direct":
            # The factorisation of A alone is a poor preconditioner for the largest shifts.
            rungs = [krylov(workspace, name, drop, True) for drop in (_DROP, _FINE_DROP)]
        if pencil.assembled:
            rungs += [Multifrontal(workspace, _KEEP_BYTES), Pivoting(workspace.pencil)]
        return Ladder(*rungs)

    return build


def _iterative_rungs(workspace: Workspace, one_shift: bool) -> list[Refining]:
    """Return the iterative solvers that are worth a try before a factorisation."""
    if workspace.band.plane:
        return []
    # A factorisation takes as long as about this many iterations.
    iterations = workspace.band.width**3 / len(workspace.pattern.indices) / (20 if one_shift else 2)
    rungs: list[Refining] = [Splitting(workspace, int(min(max(iterations, 50), 1000)))]
    if iterations > 2000:
        rungs.append(krylov(workspace, "bicgstab", _DROP / 10, True))
    return rungs
