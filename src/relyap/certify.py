"""Choose a method, iterate, check the true residual, and recover or say why that failed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from relyap import diagnosis
from relyap.blocks import EPS, Array
from relyap.compression import compress
from relyap.diagnosis import Outcome
from relyap.driver import Run, drive
from relyap.equation import Equation, Pencil
from relyap.errors import ConvergenceError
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
# With so many inputs that this many steps would fill the space, there is no low rank to exploit.
_USUAL_STEPS = 20
# The computed residual and the gap may each take this part of the tolerance.
_PART = 0.5
_ALMOST = 1e-8
# No true residual is ever smaller.
_LEAST_TARGET = EPS / 100
# A Galerkin step costs the cube of the dimension; an ADI step does not grow.
_MAXITER = {"adi": 2000, "radi": 2000, "rksm": 500, "eksm": 500}
_GALERKIN_COLUMNS, _FACTOR_BYTES = 1500, 8e9


def default_solvers(pencil: Pencil, options: Options, trans: bool) -> Solvers:
    """Build the inner solvers. Only now is Numba imported."""
    from relyap.inner.choice import build_solvers, dependable
    from relyap.inner.workspace import Workspace

    builder = dependable(options.inner, options.preconditioner, options.method == "eksm")
    return build_solvers(Workspace(pencil), builder, trans)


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

    def outcome(self) -> Outcome:
        options, n = self.options, self.equation.pencil.n
        if self.equation.B.size == 0 and self.equation.C is None:
            return Outcome(Solution(np.zeros((n, 0)), 0.0))
        outcomes = []
        methods = [options.first_method(self.equation)]
        crowded = n <= min(_DENSE_LAST, _USUAL_STEPS * self.equation.B.shape[1])
        if options.automatic and (n <= _DENSE_FIRST or crowded):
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

    def _dense(self) -> Outcome:
        equation, full = self.equation, dense.solve(self.equation)
        if full is None:
            return diagnosis.of_dense_refusal(equation)
        Z, residual = self._checked(full, true_residual(equation, full))
        if equation.C is not None:  # A column can matter to stability and not to the residual.
            A, E = equation.pencil.dense()
            closed_loop = np.linalg.solve(E, A - equation.feedback(Z) @ equation.C)
            if np.linalg.eigvals(closed_loop).real.max() >= 0:
                Z, residual = full, true_residual(equation, full)
        solution = Solution(Z, residual, method="dense")
        return Outcome(solution) if residual <= self.options.rtol else diagnosis.rounding(solution)

    def _iterative(self, method: str) -> Outcome:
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
                outcome = self._attempt(attempt)
                outcomes.append(outcome)
                if outcome.cause in (None, "unstable"):
                    return outcome
                if not outcome.tighten or (outcome.cause == "maxiter" and options.maxiter):
                    break
        best = min(outcomes, key=lambda outcome: outcome.solution.residual)
        return replace(outcome, solution=best.solution)

    def _attempt(self, plan: Plan) -> Outcome:
        equation, options, rtol = self.equation, self.options, self.options.rtol
        run = Run.empty(equation)
        if equation.B.size:
            run = drive(
                equation,
                plan.iterates(equation),
                target=max(_PART * rtol, _LEAST_TARGET),
                maxiter=options.maxiter or self._maxiter(plan.method),
                measure=options.measure,
                callback=options.callback,
                hopeless=lambda run: self._gap_stalls(run) or bool(self._diagnose(run, plan)),
            )
        Z, residual = self._checked(run.factor(), run.residual)
        mode = None
        if residual > rtol and not self._gap_stalls(run):
            mode = self._diagnose(run, plan)
            if mode and mode.value.real < 0 and residual < _ALMOST:
                mode = None  # Slow, but stable enough for the iteration to have resolved it.
        if equation.C is not None and (residual <= rtol or run.status != "maxiter"):
            stabilised, mode = stabilise(equation, self.solvers, Z)
            if stabilised is not Z:
                Z, residual = stabilised, true_residual(equation, stabilised, threshold=rtol)

        Z = Z if Z.flags.owndata else Z.copy("K")
        solution = Solution(Z, residual, tuple(run.steps), *plan.names)
        if mode is not None:
            return diagnosis.of_mode(equation, solution, mode)
        if residual <= rtol:
            return Outcome(solution)
        return diagnosis.of_run(equation, solution, run, rtol)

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

    def _maxiter(self, method: str) -> int:
        n, r = self.equation.B.shape
        columns = _FACTOR_BYTES / (8 * n) if method.endswith("adi") else _GALERKIN_COLUMNS
        if self.options.automatic and _DENSE_FIRST < n <= _DENSE_LAST:
            columns = n  # Beyond this the dense solver is the faster one.
        return int(min(_MAXITER[method], max(columns / r, 60)))
