"""Time one solver on one problem, in a process of its own, and judge its result."""

import multiprocessing
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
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
# Runs repeat up to this number, but stop at three once they have taken the seconds below.
_RUNS, _SECONDS = 7, 5.0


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
    system = problems.build(problem)
    if setting != "relyap" or task == "reduction":
        from pymor.core.logger import set_log_levels

        set_log_levels({"pymor": "ERROR"})
    run = _relyap(task, system) if setting == "relyap" else _pymor(task, system, setting)
    pipe.send("built")
    run()
    pipe.send("warm")
    times: list[float] = []
    while len(times) < 3 or (len(times) < _RUNS and sum(times) < _SECONDS):
        Z, start = None, time.perf_counter()
        Z = run()
        times.append(time.perf_counter() - start)
    megabytes = peak_memory_mb()
    quality = (0, np.nan) if Z is None else (Z.shape[1], residual(task, system, Z))
    pipe.send(Result(setting, statistics.median(times), *quality, megabytes))


def measure(task: str, problem: str, setting: str, limit: float | None = None) -> Result | None:
    """Return the result; None if the solver fails, or its first run takes over `limit` seconds."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_work, args=(task, problem, setting, theirs))
    process.start()
    theirs.close()
    try:
        ours.recv()
        if not ours.poll(limit):
            return None
        ours.recv()
        result: Result = ours.recv()
        return result
    except EOFError:
        return None
    finally:
        process.kill()
        process.join()


def best_of_pymor(task: str, problem: str, settings: list[str]) -> Result:
    """Return pyMOR's fastest setting whose true residual is within twice the tolerance."""
    best = None
    for setting in settings:
        result = measure(task, problem, setting, best and 1.2 * best.seconds)
        sound = result and not result.residual > 2 * RTOL
        if result and sound and (best is None or result.seconds < best.seconds):
            best = result
    if best is None:
        raise RuntimeError(f"pyMOR solved {problem} with none of the settings {settings}")
    return best
