"""Run the methods on one equation, check the true residual, and recover or say why that failed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from relyap.backends.feedback import closed_loop
from relyap.equations.base import Equation
from relyap.equations.compression import compress
from relyap.equations.residual import true_residual
from relyap.linalg.blocks import EPS, Array
from relyap.linalg.threads import team
from relyap.methods import dense
from relyap.pencils import modes
from relyap.pencils.modes import Mode
from relyap.relaxation import Fixed, Rule, ScaleFree
from relyap.solution import Solution
from relyap.solving import diagnosis, stability, strategy
from relyap.solving.diagnosis import Outcome
from relyap.solving.driver import Run, drive
from relyap.solving.frame import Frame
from relyap.solving.options import RULES, SHIFTS, Options
from relyap.solving.plan import Plan

# The computed residual and the gap may each take this part of the tolerance.
_PART = 0.5
# The second attempt has this part of the gap's budget, and the third solves as well as it can.
_TIGHTER, _FULL_PRECISION = 0.01, Fixed(tau=1e-15, tau_min=1e-15)
# No true residual is ever smaller.
_LEAST_TARGET = EPS / 100


def certified(
    equation: Equation,
    frame: Frame,
    options: Options,
    enough: float | None = None,
    *,
    floor_will_do: bool = False,
) -> Outcome:
    """Solve an equation of the frame's pencil; the factor is that of the normal form.

    The iteration aims at ``options.rtol``. The outcome has no cause if the true residual is at
    most that, or at most `enough`. With `floor_will_do`, nothing more is tried once rounding
    errors explain the residual. Afterwards ``frame.dense`` tells which method gave the outcome.
    """
    n = equation.pencil.n
    if equation.B.size == 0 and equation.C is None:
        return Outcome(Solution(np.zeros((n, 0)), 0.0))
    solve, outcomes = _Solve(equation, frame, options, enough, floor_will_do), list[Outcome]()
    for method, maxiter in strategy.attempts(equation, options, frame.dense, outcomes):
        frame.dense = method == "dense"
        outcome = solve.densely() if frame.dense else solve.iteratively(method, maxiter)
        if outcome.cause in (None, "unstable"):
            return outcome
        outcomes.append(outcome)
        if solve.ends(outcome):
            break
    # Where no method has come near, one that rounding errors explain tells the most.
    best = min(
        outcomes, key=lambda o: (min(o.solution.residual, diagnosis.USELESS), not o.at_floor)
    )
    frame.dense = best.solution.method == "dense"
    return best


@dataclass
class _Solve:
    equation: Equation
    frame: Frame
    options: Options
    enough: float | None
    floor_will_do: bool
    _mode: Mode | None = None
    _probed: bool = False

    @property
    def _accepted(self) -> float:
        return self.enough or self.options.rtol

    def ends(self, outcome: Outcome) -> bool:
        """Whether a failure is the last word."""
        return outcome.final or (self.floor_will_do and outcome.at_floor)

    def _checked(self, Z: Array, estimate: float) -> tuple[Array, float]:
        if self.options.compress and estimate < self._accepted and Z.size:
            return compress(self.equation, Z, self._accepted, estimate)
        return Z, true_residual(self.equation, Z, threshold=self._accepted)

    def densely(self) -> Outcome:
        """Run the dense solver, and judge stability by the eigenvalues."""
        equation, form, solvers = self.equation, self.frame.form, self.frame.solvers
        nothing = Solution(np.zeros((equation.pencil.n, 0)), 1.0, method="dense")
        if equation.C is None and (mode := stability.from_schur_form(solvers, form).mode):
            return diagnosis.unstable(nothing, mode)
        Z, loop = dense.solve(equation, form), None
        if Z is not None and equation.C is not None:
            closed = closed_loop(solvers, equation.feedback(Z), equation.C)
            loop = stability.from_schur_form(closed, dense.StandardForm.of(closed.pencil))
        if Z is None or (loop and loop.failed):
            return diagnosis.of_dense_refusal(equation, solvers, form, nothing)
        estimate = true_residual(equation, Z) if self.options.compress else 0.0
        solution = Solution(*self._checked(Z, estimate), method="dense")
        if solution.residual <= self._accepted:
            return Outcome(solution, loop=loop)
        return replace(diagnosis.rounding(equation, solution, self._accepted), loop=loop)

    def iteratively(self, method: str, maxiter: int) -> Outcome:
        """Run `method`, and again with tighter inner solves while the gap is to blame."""
        options = self.options
        rule = options.rule
        if not isinstance(rule, Rule):
            rule = RULES.get(rule, ScaleFree)()
        shifts = options.shifts if isinstance(options.shifts, str) else options.given_shifts()
        shifts = SHIFTS[method][0] if shifts == "auto" else shifts
        outcomes = []
        with team():
            solvers, eps = self.frame.solvers, _PART * options.rtol
            self.equation = replace(self.equation, pencil=solvers.pencil)  # Compiled products.
            plan = Plan(method, shifts, rule, eps, solvers, options.projection)
            for attempt in (
                plan,
                replace(plan, rule=ScaleFree(), eps=_TIGHTER * eps),
                replace(plan, rule=_FULL_PRECISION, projection="explicit"),
            ):
                outcome = self._attempt(attempt, maxiter)
                outcomes.append(outcome)
                if outcome.cause in (None, "unstable"):
                    return outcome
                limited = outcome.cause == "maxiter" and options.maxiter
                if limited or self.ends(outcome) or not outcome.tighten:
                    break
        best = min(outcomes, key=lambda outcome: outcome.solution.residual)
        return replace(outcome, solution=best.solution, loop=best.loop)

    def _attempt(self, plan: Plan, maxiter: int) -> Outcome:
        equation, options, rtol = self.equation, self.options, self._accepted
        run = Run.empty(equation)
        if equation.B.size:
            run = drive(
                equation,
                plan.iterates(equation),
                target=max(_PART * options.rtol, _LEAST_TARGET),
                maxiter=maxiter,
                measure=options.measure,
                callback=options.callback,
                hopeless=lambda run: self._gap_stalls(run) or bool(self._diagnose(run, plan)),
            )
        Z, residual = self._checked(run.factor(), run.residual)
        loop = None
        if equation.C is not None and (residual <= rtol or run.status != "maxiter"):
            stabilised, loop = stability.stabilise(equation, plan.solvers, Z)
            if stabilised is not Z:
                Z, residual = stabilised, true_residual(equation, stabilised, threshold=rtol)

        Z = Z if Z.flags.owndata else Z.copy("K")
        solution = Solution(Z, residual, tuple(run.steps), *plan.names)
        if residual > rtol and not self._gap_stalls(run):
            mode = (
                self._diagnose(run, plan)
                if equation.C is None
                else modes.in_basis(plan.solvers, run.basis)
            )
            if mode and (outcome := diagnosis.of_open_loop(equation, plan.solvers, solution, mode)):
                return outcome
        if loop and loop.failed:
            return diagnosis.of_closed_loop(equation, plan.solvers, solution, loop)
        if residual <= rtol:
            return Outcome(solution, loop=loop)
        return replace(diagnosis.of_run(equation, solution, run, rtol), loop=loop)

    def _gap_stalls(self, run: Run) -> bool:
        """Whether loose inner solves have parted the true residual from the computed one."""
        loose = any(not s.missed and s.inner_residual > self._accepted for s in run.steps[:2])
        return loose and true_residual(self.equation, run.factor()) > 2 * run.residual

    def _diagnose(self, run: Run, plan: Plan) -> Mode | None:
        """Return an unstable mode that explains the failure of a Lyapunov solve."""
        if self.equation.C is None and self._mode is None:
            self._mode = modes.in_basis(plan.solvers, run.basis)
            # ADI's last columns are drawn to such a mode; those of a Galerkin basis are not.
            if self._mode is None and plan.method != "adi" and not self._probed:
                self._mode, self._probed = stability.probe(plan.solvers).mode, True
        return self._mode
