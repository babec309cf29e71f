"""The commands `solve` and `reduce`: a library call, and a summary of it."""

import argparse
import math
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from tqdm import tqdm

from relyap.clock import Stopwatch
from relyap.errors import ConvergenceError
from relyap.io import hdf5, writing
from relyap.io.reading import read_with_sources
from relyap.linalg.blocks import EPS
from relyap.reduction import Balancing, check_request
from relyap.solution import Step
from relyap.solving.inputs import require_matrices, system_equation
from relyap.solving.options import Options
from relyap.solving.solve import solve
from relyap.system import System

# The plot of a response has so many frequencies, and reaches this factor beyond the poles.
_FREQUENCIES, _BEYOND = 120, 30


@contextmanager
def _working() -> Iterator[Callable[[Step], None]]:
    """Yield a callback that draws a progress bar, and let Ctrl-C end the process at once.

    Python's own handler would wait for the running kernel. Nothing is written in this block.
    """
    own = threading.current_thread() is threading.main_thread()
    own = own and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    layout = "{bar} {n:.1f} digits, {desc} [{elapsed}]"
    with tqdm(total=8, disable=None, delay=0.5, leave=False, miniters=0, bar_format=layout) as bar:

        def show(step: Step) -> None:
            digits = -math.log10(min(max(step.computed_residual, EPS), 1.0))
            bar.total = max(bar.total, digits)
            bar.set_description_str(f"step {step.step}", refresh=False)
            bar.update(digits - bar.n)

        if own:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
        try:
            yield show
        finally:
            if own:
                signal.signal(signal.SIGINT, signal.default_int_handler)


def _read(args: argparse.Namespace, terms: str = "") -> System:
    """Read the system, and check the outputs before the work starts."""
    system, sources = read_with_sources(args.system, vars(args), terms)
    writing.check_target(args.output, writing.SUFFIXES, sources)
    if args.plot:
        writing.check_target(args.plot, (".png", ".pdf", ".svg"), sources)
    return system


def run_solve(args: argparse.Namespace) -> None:
    """Solve the equation, and write the factor."""
    failure = None
    with Stopwatch() as watch, _working() as show:
        system = _read(args, args.kind.roles[args.trans])
        equation = system_equation(args.kind, system, args.trans)
        options = Options(
            args.rtol, args.method, args.inner, args.rule, maxiter=args.maxiter, callback=show
        )
        try:
            solution = solve(equation, options, args.trans)
        except ConvergenceError as error:
            solution, failure = error.solution, error
    if failure is None:
        arrays = {"Z": solution.Z, "residual": solution.residual}
        if solution.feedback is not None:
            arrays["K"] = solution.feedback
        names = {key: getattr(solution, key) for key in ("method", "shifts", "inner", "rule")}
        writing.write(args.output, arrays, hdf5.step_columns(solution.steps), **names)
        parts = ", ".join(f"{key} {name}" for key, name in names.items() if name != "none")
        print(f"{system}\nSolved in {len(solution.steps)} steps and {watch.seconds:.2f} s: {parts}")
        n, k = solution.Z.shape
        print(f"Z is {n}×{k}, with true residual {solution.residual:.2e}")
        print(f"Wrote {args.output}")
    if args.plot:  # The history of a failure is worth seeing too.
        from relyap import plotting

        plotting.convergence(solution, args.rtol, args.plot)
    if failure:
        raise failure


def run_reduce(args: argparse.Namespace) -> None:
    """Reduce the system, and write the model."""
    check_request(args.order, args.tol)
    with _working() as show:
        system = _read(args)
        require_matrices(system, "BC")
        options = {key: vars(args)[key] for key in ("method", "inner", "rule", "maxiter")}
        balancing = Balancing(
            system.A, system.B, system.C, system.E, args.rtol, D=system.D, callback=show, **options
        )
        model = balancing.truncate(args.order, args.tol)
    writing.write(args.output, vars(model))
    print(f"{system}\nReduced to order {len(model.A)}, with error bound {model.error_bound:.2e}")
    print(f"Wrote {args.output}", flush=True)
    if args.plot and len(model.A):
        from relyap import plotting

        poles = np.linalg.eigvals(model.A)
        grid = np.geomspace(abs(poles).min() / _BEYOND, abs(poles).max() * _BEYOND, _FREQUENCIES)
        frequencies = np.union1d(grid, poles.imag[poles.imag > -poles.real])  # Resonances too.
        with _working():
            gains = balancing.gains(
                model, tqdm(frequencies, "response", disable=None, delay=0.5, leave=False)
            )
        plotting.reduction(
            model.hsv, len(model.A), model.error_bound, frequencies, gains, args.plot
        )
