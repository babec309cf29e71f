"""Time solvers in turns, each in a process of its own, and judge their results."""

import multiprocessing
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from math import inf
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
import problems
import scipy.linalg as la
import scipy.sparse as sp

import relyap
from relyap import System
from relyap.study.provenance import peak_memory_mb

RTOL = 1e-8
# There are three rounds, and more up to this number while they have taken under these seconds.
_ROUNDS, _SECONDS = 15, 30.0
# A setting of pyMOR stays in the race if its first run is within this factor of the best.
_SLACK = 1.3
# The previous contender's BLAS threads spin for a moment before they sleep.
_PAUSE = 0.2


@dataclass(frozen=True)
class Result:
    """The median time of warm runs, and the quality and cost of what they returned."""

    setting: str
    seconds: float
    columns: int
    residual: float
    megabytes: float


def _relyap(task: str, s: System) -> Callable[[], Any]:
    if task == "lyapunov":
        return lambda: relyap.solve_lyapunov(s.A, s.B, s.E, rtol=RTOL).Z
    if task == "riccati":
        return lambda: relyap.solve_riccati(s.A, s.B, s.C, s.E, trans=True, rtol=RTOL).Z
    from relyap.pymor import LyapunovSolver

    return _reduction(s, LyapunovSolver())


def _pymor(task: str, s: System, setting: str) -> Callable[[], Any]:
    from pymor.bindings.scipy import ScipyBicgStabSolver, ScipySpSolveSolver
    from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
    from pymor.solvers.matrix_equations.equations import LyapunovEquation, RiccatiEquation
    from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver

    if task == "reduction":
        return _reduction(s, None)
    inner = None
    if "MMD" in setting:
        inner = ScipySpSolveSolver(permc_spec="MMD_AT_PLUS_A")
    elif "BiCGstab" in setting:
        inner = ScipyBicgStabSolver(tol=1e-10)
    # SuperLU wants columns, and products are faster by rows.
    layout = sp.csr_matrix if "BiCGstab" in setting else sp.csc_matrix
    A, E = layout(s.A), None if s.E is None else layout(s.E)
    if task == "riccati":
        radi = RADIRiccatiSolver(radi_tol=RTOL, shifted_system_solver=inner)
        equation = RiccatiEquation.from_matrices
        return lambda: equation(A, E, s.B, s.C, trans=True).solve_lr(radi).to_numpy()
    shifts = "wachspress_shifts" if "Wachspress" in setting else "projection_shifts"
    adi = ADILyapunovSolver(adi_tol=RTOL, adi_shifts=shifts, shifted_system_solver=inner)
    return lambda: LyapunovEquation.from_matrices(A, E, s.B).solve_lr(adi).to_numpy()


def _reduction(s: System, solver: Any) -> Callable[[], Any]:
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import BTReductor
    from pymor.solvers.matrix_equations.default import MatrixEquationSolvers

    def reduce() -> None:
        solvers = MatrixEquationSolvers(lyapunov_lr=solver)
        A, E = sp.csc_matrix(s.A), sp.csc_matrix(s.E)
        BTReductor(
            LTIModel.from_matrices(A, s.B, s.C, E=E, matrix_equation_solvers=solvers)
        ).reduce(20)

    return reduce


def residual(task: str, s: System, Z: Any) -> float:
    """Return the relative residual of a factor, with no code of either contender."""
    A, E, B = s.A, sp.eye_array(len(Z)) if s.E is None else s.E, s.B
    if task == "riccati":
        A, E, B = A.T, E.T, s.C.T
    R = la.qr(np.hstack([A @ Z, E @ Z, B]), mode="raw", overwrite_a=True)[1]
    AZ, EZ, RB = np.split(R, [Z.shape[1], 2 * Z.shape[1]], axis=1)
    core = AZ @ EZ.T + EZ @ AZ.T + RB @ RB.T
    if task == "riccati":
        core -= (EZ @ Z.T @ s.B) @ (EZ @ Z.T @ s.B).T
    return float(la.norm(core, 2) / la.norm(B.T @ B, 2))


def _work(task: str, problem: str, setting: str, pipe: Connection) -> None:
    """Solve once for each true message; after a false one, judge the last result."""
    system = problems.build(problem)
    if setting != "relyap" or task == "reduction":
        from pymor.core.logger import set_log_levels

        set_log_levels({"pymor": "ERROR"})
    run = _relyap(task, system) if setting == "relyap" else _pymor(task, system, setting)
    pipe.send("built")
    while pipe.recv():
        Z, start = None, time.perf_counter()
        try:
            Z = run()
        except Exception as error:
            sys.exit(f"{setting} fails on {problem}: {error}")
        pipe.send(time.perf_counter() - start)
    megabytes = peak_memory_mb()
    quality = (0, np.nan) if Z is None else (Z.shape[1], residual(task, system, Z))
    pipe.send((*quality, megabytes))


class _Contender:
    """A solver that waits for its turn in a process of its own."""

    def __init__(self, task: str, problem: str, setting: str) -> None:
        self.setting = setting
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(
            target=_work, args=(task, problem, setting, theirs), daemon=True
        )
        self._process.start()
        theirs.close()
        self._pipe.recv()

    def run(self, limit: float = inf) -> float:
        """Return the seconds for one solve; infinity if it fails or takes over `limit`."""
        time.sleep(_PAUSE)
        with suppress(EOFError, BrokenPipeError):
            self._pipe.send(True)
            if self._pipe.poll(limit if limit < inf else None):
                return float(self._pipe.recv())
        self.stop()
        return inf

    def result(self, seconds: float) -> Result:
        """Judge the last factor, and end the process."""
        self._pipe.send(False)
        result = Result(self.setting, seconds, *self._pipe.recv())
        self.stop()
        return result

    def stop(self) -> None:
        """End the process."""
        self._process.kill()
        self._process.join()


def _promising(task: str, problem: str, settings: Sequence[str]) -> list[_Contender]:
    """Warm up pyMOR with each setting, and keep those that might be the fastest."""
    first: dict[_Contender, float] = {}
    for setting in settings:
        contender = _Contender(task, problem, setting)
        first[contender] = contender.run(_SLACK * min(first.values(), default=inf))
    kept = [c for c, seconds in first.items() if seconds < _SLACK * min(first.values())]
    for contender in set(first) - set(kept):
        contender.stop()
    return kept


def race(task: str, ours: Sequence[str], settings: Sequence[str] = ()) -> list[Result]:
    """Time relyap on the problems `ours`, and pyMOR's best of `settings` on the first of them.

    The contenders take turns, so that a change in the machine's speed hits them all.
    """
    field = [_Contender(task, problem, "relyap") for problem in ours]
    for contender in field:
        contender.run()
    field += _promising(task, ours[0], settings)
    rounds: list[list[float]] = []
    while len(rounds) < 3 or (len(rounds) < _ROUNDS and np.sum(rounds) < _SECONDS):
        rounds.append([contender.run() for contender in field])
    medians = map(float, np.median(rounds, axis=0))
    results = [c.result(seconds) for c, seconds in zip(field, medians, strict=True)]
    mine, theirs = results[: len(ours)], results[len(ours) :]
    if any(result.residual > RTOL for result in mine):
        raise RuntimeError(f"relyap missed the tolerance on one of {ours}: {mine}")
    sound = [result for result in theirs if not result.residual > 2 * RTOL]
    if settings and not sound:
        raise RuntimeError(f"pyMOR solved {ours[0]} with none of the settings {settings}")
    return mine + sorted(sound, key=lambda result: result.seconds)[:1]
