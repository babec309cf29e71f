"""The two solvers that users call."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from relyap.equations.base import Equation
from relyap.equations.lyapunov import Lyapunov
from relyap.equations.riccati import Riccati
from relyap.errors import InputError
from relyap.relaxation import Rule
from relyap.solution import Solution, Step
from relyap.solving import factor, feedback, strategy
from relyap.solving.frame import Frame
from relyap.solving.inputs import Matrices, as_equation, as_matrix, system_equation
from relyap.solving.options import Options


def solve_lyapunov(
    A: Any,
    B: Any,
    E: Any = None,
    *,
    trans: bool = False,
    rtol: float = 1e-8,
    method: str = "auto",
    inner: Any = "auto",
    rule: str | Rule = "auto",
    shifts: Any = "auto",
    preconditioner: Callable[[complex, bool], Any] | None = None,
    projection: str = "explicit",
    maxiter: int | None = None,
    compress: bool = True,
    callback: Callable[[Step], object] | None = None,
) -> Solution:
    """Solve ``A X Eᵀ + E X Aᵀ + B Bᵀ = 0`` for a low-rank factor, ``X ≈ Z Zᵀ``.

    Args:
        A: A real n×n matrix, sparse or dense, or a ``LinearOperator``.
        B: n×r; p×n with `trans`.
        E: A nonsingular n×n matrix or operator; the identity by default.
        trans: Solve ``Aᵀ X E + Eᵀ X A + Bᵀ B = 0`` instead.
        rtol: The bound on the true residual, in the spectral norm, over that of ``B Bᵀ``.
        method: ``auto``, ``adi``, ``rksm``, ``eksm`` or ``dense``.
        inner: ``auto``, ``direct``, ``dilu``, ``bicgstab``, ``gmres``, ``minres``, ``cg``,
            ``block-minres``, or a function ``solve(shift, rhs, atol, trans)`` that returns the
            solution for ``A + shift E`` (its transpose if ``trans``), or an object with that
            method.
        rule: ``auto``, ``scale-free``, ``fixed``, ``relax1``, ``relax2``, ``theory1``,
            ``theory2``, or a rule from `relyap.relaxation`.
        shifts: ``auto``, a strategy's name, or numbers with negative real part, used cyclically.
        preconditioner: ``preconditioner(shift, trans)`` returns an approximate inverse of
            ``A + shift E``, as a function of a block, an operator, or an object with ``solve``.
        projection: For RKSM: ``explicit``, ``stored`` or ``implicit``.
        maxiter: The most outer steps.
        compress: Whether to cut ``Z`` to about the fewest columns that meet `rtol`.
        callback: Called with each `Step` as it ends.

    Returns:
        A solution whose true residual, measured from ``Z``, is at most `rtol`.

    Raises:
        InputError: A matrix or an option cannot be used.
        ConvergenceError: No such factor was found; it holds the cause and the best iterate.
    """
    equation = as_equation(Lyapunov, Matrices(A, B, B, E), trans, "B")
    choices = method, inner, rule, shifts, preconditioner, projection
    return solve(equation, Options(rtol, *choices, maxiter, compress, callback), trans)


def solve_riccati(
    A: Any,
    B: Any,
    C: Any,
    E: Any = None,
    *,
    trans: bool = False,
    rtol: float = 1e-8,
    **options: Any,
) -> Solution:
    """Find the stabilising solution of ``A X Eᵀ + E X Aᵀ − E X Cᵀ C X Eᵀ + B Bᵀ = 0``.

    ``B`` is n×m and ``C`` is p×n. With `trans` the equation is that of optimal control,
    ``Aᵀ X E + Eᵀ X A − Eᵀ X B Bᵀ X E + Cᵀ C = 0``, and ``u = −solution.feedback x`` is the
    optimal input. ``A`` may be unstable. The other options, the guarantee and the errors are
    those of `solve_lyapunov`, with the method ``radi`` in place of ``adi``.
    """
    equation = as_equation(Riccati, Matrices(A, B, C, E), trans)
    # solve_riccati(**vars(system)) passes a feed-through, if the system has one.
    if (D := options.pop("D", None)) is not None and abs(as_matrix("D", D)).sum():
        warnings.warn("The Riccati equation does not use the feed-through D.", stacklevel=2)
    return solve(equation, Options.of(options, rtol=rtol), trans)


def solve_system(
    kind: type[Equation],
    system: Any,
    options: Options,
    trans: bool,
    *,
    Q: Any = None,
    R: Any = None,
    S: Any = None,
) -> Solution:
    """Solve an equation of a system, which may lack some matrices."""
    if system.dt or any(weight is not None for weight in (Q, R, S)):
        raise InputError("This takes neither a sample time nor weights.")
    return solve(system_equation(kind, system, trans), options, trans)


def solve(equation: Equation, options: Options, trans: bool) -> Solution:
    """Solve an equation in normal form, which is the transpose of the user's if `trans`."""
    options.check(equation)
    frame = Frame.of(equation.pencil, options, strategy.starts_dense(equation, options))
    outcome = (feedback.settle if equation.gives_feedback else factor.settle)(equation, frame)
    outcome = replace(outcome, solution=equation.delivered(outcome.solution, trans))
    if outcome.cause:
        raise outcome.error(options.rtol)
    if outcome.loop and not outcome.loop.certain:
        warnings.warn(
            "No unstable mode of the closed loop was found, but its stability could not be "
            "confirmed either; it may be very lightly damped.",
            stacklevel=3,
        )
    return outcome.solution
