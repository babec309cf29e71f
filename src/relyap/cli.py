"""The command: arguments in, a library call, a summary out."""

import argparse
import io
import math
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from tqdm import tqdm

from relyap import __version__
from relyap.clock import Stopwatch
from relyap.errors import ConvergenceError, InputError
from relyap.io import hdf5, writing
from relyap.io.reading import ROLES, read_with_sources
from relyap.reduction import Balancing, check_request
from relyap.solution import Step
from relyap.solving.inputs import require_matrices, system_equation
from relyap.solving.options import INNER, LYAPUNOV_METHODS, RULES, Options
from relyap.solving.solve import solve
from relyap.system import System

NOT_CONVERGED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_FREQUENCIES = 120


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "relyap",
        description="Low-rank solvers for large Lyapunov and Riccati equations.",
        epilog="Exit status: 0 solved, 1 not converged, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"relyap {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, output: str, plot: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        system = "a .mat, .h5 or .npz file; or a folder or common stem of Matrix Market files"
        sub.add_argument("system", metavar="SYSTEM", help=system)
        sub.add_argument(
            "-o",
            "--output",
            metavar="OUT",
            type=Path,
            required=True,
            help=f".h5, .mat or .npz, for {output}",
        )
        sub.add_argument(
            "--plot", metavar="FILE", type=Path, help=f".png, .pdf or .svg, for {plot}"
        )
        for role in ROLES:
            sub.add_argument(f"--{role}", metavar="NAME", help=f"the name of {role} in SYSTEM")
        sub.add_argument("--method", choices=["auto", *LYAPUNOV_METHODS, "radi"], default="auto")
        sub.add_argument("--inner", choices=["auto", *INNER], default="auto")
        sub.add_argument("--rule", choices=["auto", *RULES], default="auto")
        sub.add_argument("--maxiter", type=int, help="the most outer steps")
        return sub

    sub = command("solve", "Solve A X E' + E X A' + B B' = 0 for X = Z Z'.", "Z", "the convergence")
    sub.add_argument(
        "--riccati", action="store_true", help="subtract E X C' C X E'; OUT gets the feedback K too"
    )
    sub.add_argument(
        "--trans", action="store_true", help="solve the dual equation, with the constant term C' C"
    )
    sub.add_argument("--rtol", type=float, default=1e-8, help="bound on the true residual (1e-8)")

    sub = command(
        "reduce",
        "Reduce a system by balanced truncation: by default, to the smallest model whose error "
        "bound is a thousandth of the largest Hankel singular value.",
        "A, B, C, D and hsv",
        "the singular values and frequency responses",
    )
    size = sub.add_mutually_exclusive_group()
    size.add_argument("--order", metavar="K", type=int, help="the order of the reduced model")
    size.add_argument("--tol", metavar="T", type=float, help="the bound on its H-infinity error")
    sub.add_argument("--rtol", type=float, help="bound on the Gramians' true residuals")

    summary = (
        "Reproduce the paper in DIRECTORY. Options after it go to Snakemake, which runs there."
    )
    sub = commands.add_parser(
        "reproduce", help="Reproduce the paper.", description=summary, allow_abbrev=False
    )
    sub.add_argument("directory", metavar="DIRECTORY", type=Path)
    sub.add_argument("--quick", action="store_true", help="use small problems")
    return parser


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
            digits = -math.log10(min(max(step.computed_residual, 1e-16), 1.0))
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


def _read(args: argparse.Namespace, **equation: bool) -> System:
    """Read the system, and check the outputs before the work starts."""
    system, sources = read_with_sources(args.system, vars(args), equation or None)
    writing.check_target(args.output, writing.SUFFIXES, sources)
    if args.plot:
        writing.check_target(args.plot, (".png", ".pdf", ".svg"), sources)
    return system


def _solve(args: argparse.Namespace) -> int:
    watch, failure = Stopwatch(), None
    with _working() as show:
        system = _read(args, riccati=args.riccati, trans=args.trans)
        equation = system_equation(system, riccati=args.riccati, trans=args.trans)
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
    return 0


def _reduce(args: argparse.Namespace) -> int:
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
        grid = np.geomspace(abs(poles).min() / 30, abs(poles).max() * 30, _FREQUENCIES)
        frequencies = np.union1d(grid, poles.imag[poles.imag > -poles.real])  # Resonances too.
        with _working():
            gains = balancing.gains(
                model, tqdm(frequencies, "response", disable=None, delay=0.5, leave=False)
            )
        plotting.reduction(
            model.hsv, len(model.A), model.error_bound, frequencies, gains, args.plot
        )
    return 0


def _complain(message: object, status: int = 0) -> int:
    print(f"relyap: {message}", file=sys.stderr)
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = _parser()
    args, others = parser.parse_known_args(arguments)
    if others and args.command != "reproduce":
        parser.error(f"unrecognised arguments: {' '.join(others)}")
    try:
        if args.command == "reproduce":
            from relyap.study.reproduce import reproduce  # The workflow needs a POSIX system.

            reproduce(args.directory, others, args.quick)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _complain(f"warning: {message}")  # type: ignore[assignment]
            return _solve(args) if args.command == "solve" else _reduce(args)
    except ConvergenceError as error:
        return _complain(f"not converged: {error} No result was written.", NOT_CONVERGED)
    except (InputError, OSError) as error:
        return _complain(error, BAD_INPUT)
    except MemoryError as error:
        return _complain(f"the problem does not fit in memory. {error}", NOT_CONVERGED)
    except KeyboardInterrupt:
        return _complain("interrupted", INTERRUPTED)
