"""Choose a method, iterate, check the true residual, and recover or say why that failed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy.linalg as la

from relyap.blocks import EPS, Array, column_norms
from relyap.compression import compress
from relyap.driver import Run, drive
from relyap.equation import Equation, Pencil
from relyap.errors import Cause, ConvergenceError
from relyap.options import RULES, SHIFTS, Options
from relyap.outer import dense
from relyap.plan import Plan
from relyap.relaxation import Fixed, Rule, ScaleFree
from relyap.residual import true_residual
from relyap.solution import Solution
from relyap.stability import Mode, probe, stabilise, unstable_mode
from relyap.threads import team

if TYPE_CHECKING:
    from relyap.inner.solvers import Solvers

# Up to the first order the dense solver takes a fraction of a second; up to the second, it is
# worth waiting for when an iteration fails.
_DENSE_FIRST, _DENSE_LAST = 500, 2000
# The computed residual and the gap may each take this part of the tolerance.
_PART = 0.5
# The rounding errors in a residual are at most about this multiple of their simple estimate.
_ROUNDING = 100.0
# A Galerkin step costs the cube of the dimension; an ADI step does not grow.
_MAXITER = {"adi": 2000, "radi": 2000, "rksm": 500, "eksm": 500}
_GALERKIN_COLUMNS, _FACTOR_BYTES = 1500, 8e9


def default_solvers(pencil: Pencil, options: Options, trans: bool) -> Solvers:
    """Build the inner solvers. Only now is Numba imported."""
    from relyap.inner.choice import build_solvers, dependable
    from relyap.inner.workspace import Workspace

    builder = dependable(options.inner, options.preconditioner, options.method == "eksm")
    return build_solvers(Workspace(pencil), builder, trans)


@dataclass(frozen=True)
class _Outcome:
    """An attempt's result for the normal form, and the cause if it is not good enough."""

    solution: Solution
    cause: Cause | None = None
    detail: str = ""


def certified(equation: Equation, options: Options, solvers: Callable[[], Solvers]) -> Solution:
    """Return a solution whose true residual is at most ``options.rtol``, or raise."""
    outcome = _Solve(equation, options, solvers).outcome()
    solution = outcome.solution
    K = None if equation.C is None else equation.scale * equation.feedback(solution.Z)
    solution = replace(solution, feedback=K)
    np.multiply(solution.Z, equation.scale, out=solution.Z)
    if outcome.cause is None:
        return solution
    message = (
        f"{outcome.detail} The best iterate has a true residual of {solution.residual:.1e}, "
        f"and rtol is {options.rtol:.1e}."
    )
    raise ConvergenceError(message, outcome.cause, solution)


@dataclass
class _Solve:
    equation: Equation
    options: Options
    build_solvers: Callable[[], Solvers]
    _mode: Mode | None = None
    _probed: bool = False

    @cached_property
    def solvers(self) -> Solvers:
        return self.build_solvers()

    def outcome(self) -> _Outcome:
        options, n = self.options, self.equation.pencil.n
        if self.equation.B.size == 0 and self.equation.C is None:
            return _Outcome(Solution(np.zeros((n, 0)), 0.0))
        outcomes = []
        methods = [options.first_method(self.equation)]
        if options.automatic and n <= _DENSE_FIRST:
            methods = ["dense", *methods]
        elif options.automatic and options.maxiter is None:
            methods.append("dense" if n <= _DENSE_LAST else "rksm")
        for method in methods:
            outcome = self._dense() if method == "dense" else self._iterative(method)
            outcomes.append(outcome)
            if outcome.cause in (None, "unstable"):
                return outcome
            # The iterations share their rounding level; the dense solver's is a different one.
            if outcome.cause == "rounding" and "dense" not in methods:
                break
        return min(outcomes, key=lambda outcome: outcome.solution.residual)

    def _checked(self, Z: Array, estimate: float) -> tuple[Array, float]:
        rtol = self.options.rtol
        if self.options.compress and estimate < rtol and Z.size:
            return compress(self.equation, Z, rtol, estimate)
        return Z, true_residual(self.equation, Z, threshold=rtol)

    def _dense(self) -> _Outcome:
        equation, full = self.equation, dense.solve(self.equation)
        if full is None:
            nothing = Solution(np.zeros((equation.pencil.n, 0)), 1.0, method="dense")
            values = la.eigvals(*equation.pencil.dense())
            rightmost = values[values.real.argmax()]
            return self._unstable(nothing, rightmost if equation.C is None else None)
        Z, residual = self._checked(full, true_residual(equation, full))
        if equation.C is not None:  # A column can matter to stability and not to the residual.
            A, E = equation.pencil.dense()
            closed_loop = np.linalg.solve(E, A - equation.feedback(Z) @ equation.C)
            if np.linalg.eigvals(closed_loop).real.max() >= 0:
                Z, residual = full, true_residual(equation, full)
        solution = Solution(Z, residual, method="dense")
        return _Outcome(solution) if residual <= self.options.rtol else self._rounding(solution)

    def _iterative(self, method: str) -> _Outcome:
        """Run `method`, and again with tighter inner solves while the gap is to blame."""
        options = self.options
        rule = options.rule
        if not isinstance(rule, Rule):
            rule = RULES.get(rule, ScaleFree)()
        shifts = options.shifts if isinstance(options.shifts, str) else options.given_shifts()
        shifts = SHIFTS[method][0] if shifts == "auto" else shifts
        outcomes = []
        with team():
            self.equation = replace(self.equation, pencil=self.solvers.pencil)  # Compiled products.
            eps = _PART * options.rtol
            plan = Plan(method, shifts, rule, eps, self.solvers, options.projection)
            for attempt in (
                plan,
                replace(plan, rule=ScaleFree(), eps=eps / 100),
                replace(plan, rule=Fixed(tau=1e-15, tau_min=1e-15), projection="explicit"),
            ):
                outcome, gap_to_blame = self._attempt(attempt)
                outcomes.append(outcome)
                if outcome.cause in (None, "unstable"):
                    return outcome
                if not gap_to_blame:
                    break
        best = min(outcomes, key=lambda outcome: outcome.solution.residual)
        return replace(outcome, solution=best.solution)

    def _attempt(self, plan: Plan) -> tuple[_Outcome, bool]:
        equation, options, rtol = self.equation, self.options, self.options.rtol
        run = Run.empty(equation)
        if equation.B.size:
            run = drive(
                equation,
                plan.iterates(equation),
                target=max(_PART * rtol, EPS / _ROUNDING),
                maxiter=options.maxiter or self._maxiter(plan.method),
                measure=options.measure,
                callback=options.callback,
                hopeless=lambda run: self._gap_stalls(run) or bool(self._diagnose(run, plan)),
            )
        Z, residual = self._checked(run.factor(), run.residual)
        mode = None
        if residual > rtol and not self._gap_stalls(run):
            mode = self._diagnose(run, plan)
        if equation.C is not None and (residual <= rtol or run.status != "maxiter"):
            stabilised, mode = stabilise(equation, self.solvers, Z)
            if stabilised is not Z:
                Z, residual = stabilised, true_residual(equation, stabilised, threshold=rtol)

        Z = Z if Z.flags.owndata else Z.copy("K")
        solution = Solution(Z, residual, tuple(run.steps), *plan.names)
        if mode is not None:
            return self._unstable(solution, mode.value), False
        if residual <= rtol:
            return _Outcome(solution), False
        return self._failure(solution, run)

    def _gap_stalls(self, run: Run) -> bool:
        """Whether loose inner solves have parted the true residual from the computed one."""
        loose = any(not s.missed and s.inner_residual > self.options.rtol for s in run.steps[:2])
        return loose and true_residual(self.equation, run.factor()) > 2 * run.residual

    def _diagnose(self, run: Run, plan: Plan) -> Mode | None:
        """Return an unstable mode that explains the failure of a Lyapunov solve."""
        if self.equation.C is None and self._mode is None:
            self._mode = unstable_mode(self.solvers, run.basis)
            # ADI's last columns are drawn to such a mode; those of a Galerkin basis are not.
            if self._mode is None and plan.method != "adi" and not self._probed:
                self._mode, self._probed = probe(self.solvers)[0], True
        return self._mode

    def _failure(self, solution: Solution, run: Run) -> tuple[_Outcome, bool]:
        """Name the cause, and tell whether tighter inner solves could remove it."""
        floor, count = _rounding_level(self.equation, solution.Z), len(run.steps)
        inexact = any(step.inner_residual > 1e-13 * step.rhs_norm for step in run.steps)
        gap = solution.residual > 2 * run.residual or (inexact and run.status == "stagnated")
        if solution.residual <= _ROUNDING * floor and run.status != "maxiter":
            return self._rounding(solution), floor < 10 * self.options.rtol
        if run.status == "maxiter":
            detail = f"The iteration had not converged after {count} steps; raise maxiter."
            return _Outcome(solution, "maxiter", detail), gap and self.options.maxiter is None
        if run.status == "diverged":
            detail = f"The iteration diverged after {count} steps: the pencil is probably unstable."
            return _Outcome(solution, "unstable", detail), False
        reason = (
            "a shifted system could not be solved, as it is singular or the inner solver too weak"
            if run.status == "breakdown"
            else "the pencil may be nearly unstable, or the solution not of low rank"
        )
        detail = f"The iteration is stagnating after {count} steps: {reason}."
        return _Outcome(solution, "stagnating", detail), gap

    def _maxiter(self, method: str) -> int:
        n, r = self.equation.B.shape
        columns = _FACTOR_BYTES / (8 * n) if method.endswith("adi") else _GALERKIN_COLUMNS
        if self.options.automatic and n <= _DENSE_LAST:
            columns = n  # Beyond this the dense solver is the faster one.
        return int(min(_MAXITER[method], max(columns / r, 60)))

    def _rounding(self, solution: Solution) -> _Outcome:
        detail = "The tolerance is below what rounding errors allow for this equation; raise rtol."
        return _Outcome(solution, "rounding", detail)

    def _unstable(self, solution: Solution, value: complex | None) -> _Outcome:
        where = "" if value is None else f" at {value if value.imag else value.real:.3g}"
        if self.equation.C is None:
            detail = f"The pencil (A, E) is unstable: it has an eigenvalue{where}."
        else:
            detail = (
                f"There is no stabilising solution: an unstable mode{where} is out of the "
                "feedback's reach, or lies on the imaginary axis and is not penalised."
            )
        return _Outcome(solution, "unstable", detail)


def _rounding_level(equation: Equation, Z: Array) -> float:
    """Estimate the change in the residual that rounding the entries of `Z` causes."""
    pencil = equation.pencil
    noise = Z * np.random.default_rng(0).choice([-EPS, EPS], Z.shape)
    sizes = [
        [np.linalg.norm(column_norms(apply(X))) for X in (noise, Z)]
        for apply in (pencil.times, pencil.mass)
    ]
    return float(EPS + sizes[0][0] * sizes[1][1] + sizes[0][1] * sizes[1][0])
