"""The commands `solve` and `reduce`: a library call, and a summary of it."""

import argparse
import math
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from tqdm import tqdm

from relyap.clock import Stopwatch
from relyap.errors import ConvergenceError, InputError
from relyap.io import hdf5, ports, sampling, writing
from relyap.io.reading import Reading, read
from relyap.io.weights import WEIGHTS
from relyap.linalg.blocks import EPS
from relyap.reduction import Balancing, check_request
from relyap.solution import Step
from relyap.solving.options import Options
from relyap.solving.solve import solve_system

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


def _read(args: argparse.Namespace, terms: str = "") -> Reading:
    """Read the system for an equation of these `terms`, or else for a reduction.

    Say how it was understood, and check the outputs before the work starts.
    """
    options = {key: vars(args)[key] for key in ("dt", "rayleigh", "inputs", "outputs")}
    reading = read(args.system, vars(args), terms, complete=not terms, **options)
    writing.check_target(args.output, writing.SUFFIXES, reading.sources)
    if args.plot:
        writing.check_target(args.plot, (".png", ".pdf", ".svg"), reading.sources)
    print(reading.system, *reading.remarks, sep="\n", flush=True)
    if absent := "".join(role for role in terms or "BC" if getattr(reading.system, role) is None):
        raise ports.missing(absent, f"found only {reading.system}")
    return reading


def _require_damping(args: argparse.Namespace, reading: Reading) -> None:
    if reading.undamped:
        raise InputError(
            f"{args.system} has no damping, so no mode decays and no Gramian exists. Add the "
            "damping ALPHA M + BETA K with --rayleigh ALPHA BETA, which gives the mode at ω rad/s "
            "the damping ratio (ALPHA/ω + BETA ω)/2, or name a matrix with --damping NAME."
        )


def _question_time(args: argparse.Namespace, reading: Reading, *, refuse: bool) -> None:
    """Tell the user if a model with no sample time has the poles of a discrete one."""
    if not reading.presumed_continuous:
        return
    poles = sampling.census(reading.system, if_likely_discrete=True)
    message = (
        f"{args.system} stores no sample time, but looks like a model in discrete time: it is "
        "largely unstable as a continuous one, and its poles keep to the unit disc. Give the "
        "sample time with --dt T (--dt 1 if it is unknown), or --dt 0 if it is continuous."
    )
    if refuse and poles.surely_discrete:
        raise InputError(message)
    if poles.suggests_discrete:
        warnings.warn(message, stacklevel=2)


def run_solve(args: argparse.Namespace) -> None:
    """Solve the equation, and write the factor."""
    failure, controls = None, args.kind.gives_feedback
    if not controls and any(vars(args)[role] for role in WEIGHTS):
        raise InputError("--Q, --R and --S weight a Riccati equation: add --riccati.")
    with Stopwatch() as watch, _working() as show:
        reading = _read(args, args.kind.roles[args.trans])
        if not controls:
            _require_damping(args, reading)
        _question_time(args, reading, refuse=False)
        options = Options(
            args.rtol, args.method, args.inner, args.rule, maxiter=args.maxiter, callback=show
        )
        try:
            solution = solve_system(
                args.kind, reading.system, options, args.trans, **reading.weights
            )
        except ConvergenceError as error:
            solution, failure = error.solution, error
    if failure is None:
        arrays = {"Z": solution.Z, "residual": solution.residual}
        if solution.feedback is not None:
            arrays["K"] = solution.feedback
        names = {key: getattr(solution, key) for key in ("method", "shifts", "inner", "rule")}
        writing.write(args.output, arrays, hdf5.step_columns(solution.steps), **names)
        parts = ", ".join(f"{key} {name}" for key, name in names.items() if name != "none")
        print(f"Solved in {len(solution.steps)} steps and {watch.seconds:.2f} s: {parts}")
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
        reading = _read(args)
        system = reading.system
        _require_damping(args, reading)
        _question_time(args, reading, refuse=True)
        options = {key: vars(args)[key] for key in ("method", "inner", "rule", "maxiter")}
        balancing = Balancing(
            system.A, system.B, system.C, system.E, args.rtol, D=system.D, callback=show, **options
        )
        model = balancing.truncate(args.order, args.tol)
    writing.write(args.output, vars(model))
    print(f"Reduced to order {len(model.A)}, with error bound {model.error_bound:.2e}")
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
