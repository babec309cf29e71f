"""Run the benchmarks: python benchmarks/run.py [SUITE ...]. Nothing else should be running."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import contest
import pandas as pd
import problems

from relyap import plotting
from relyap.linalg.threads import thread_limit
from relyap.study import formats, provenance

OUTPUT = Path(__file__).parents[1] / "results" / "benchmarks"
Rows = Iterator[dict[str, str]]

# pyMOR's settings, the likely best first: a later one is dropped as soon as it is clearly slower.
_PLANE = ["BiCGstab", "MMD", "default"]
_SOLID = ["BiCGstab", "MMD"]
_BANDED = ["default", "MMD", "BiCGstab"]
_SYMMETRIC = ["Wachspress", "default", "MMD Wachspress", "BiCGstab Wachspress"]
_SIZES = {"heat3d": (25, 35, 50, 72, 108), "cd2d": (100, 200, 350, 632, 1000)}


def _against_pymor(task: str, settings: dict[str, list[str]]) -> Rows:
    for problem in filter(problems.available, settings):
        ours, theirs = contest.race(task, [problem], settings[problem])
        row = {
            "problem": problem,
            "pyMOR's best": theirs.setting,
            "pyMOR s": f"{theirs.seconds:.2f}",
            "relyap s": f"{ours.seconds:.2f}",
            "ratio": f"{theirs.seconds / ours.seconds:.1f}",
            "peak MB": f"{theirs.megabytes:.0f} / {ours.megabytes:.0f}",
        }
        if ours.columns:
            row["columns"] = f"{theirs.columns} / {ours.columns}"
            row["residual"] = f"{theirs.residual:.0e} / {ours.residual:.0e}"
        yield row


def lyapunov() -> Rows:
    """The six problems that the defaults were tuned on."""
    settings = {"cd2d": _PLANE, "heat3d": [*_SOLID, "BiCGstab Wachspress"], "fem3d": _SOLID}
    settings |= {"msd": _BANDED, "rail_20209": _SYMMETRIC, "rail_79841": _SYMMETRIC[:2]}
    return _against_pymor("lyapunov", settings)


def others() -> Rows:
    """Other sizes and coefficients, and other pencils."""
    settings = {"cd2d-other": _PLANE, "heat3d:40": _SOLID, "heat3d-other": _SOLID}
    settings |= {"fem3d-other": _SOLID, "msd-other": _BANDED}
    settings |= {"diffusion": _SOLID, "membrane": _BANDED}
    return _against_pymor("lyapunov", settings)


def riccati() -> Rows:
    """The equation of optimal control, against pyMOR's RADI."""
    return _against_pymor("riccati", {"cd2d": _PLANE, "rail_20209": _BANDED[:2]})


def reduction() -> Rows:
    """pyMOR's BTReductor to order 20, with its own solver and with ours."""
    return _against_pymor("reduction", {"rail_20209": ["default"]})


def structured() -> Rows:
    """A flow, a circuit and a solid, reduced with one thread; times are the processor's."""
    import structures

    for name, problem in structures.PROBLEMS.items():
        for contender, outcome, error in structures.compare(problem):
            row = {"problem": name, "contender": contender, "seconds": outcome.failure}
            row |= dict.fromkeys(("peak MB", "order", "error", "bound"), "")
            if outcome.model:
                row |= {
                    "seconds": f"{outcome.seconds:.0f}",
                    "peak MB": f"{outcome.megabytes:.0f}",
                    "order": str(len(outcome.model.A)),
                    "error": f"{error:.2e}",
                    "bound": f"{outcome.bound:.2e}" if outcome.bound >= 0 else "none",
                }
            yield row


def dense() -> Rows:
    """Reductions that are small or of full rank, against dense solves."""
    import machine

    for problem, reference, ours, theirs in machine.dense_reductions():
        times = {"reference s": theirs, "relyap s": ours, "ratio": ours / theirs}
        yield {"problem": problem, "reference": reference} | {
            k: f"{v:.2f}" for k, v in times.items()
        }


def orderings() -> Rows:
    """The cost of a random permutation of the unknowns."""
    for problem in filter(
        problems.available, ("cd2d", "heat3d", "fem3d", "msd", "rail_20209", "rail_79841")
    ):
        given, shuffled = (
            result.seconds for result in contest.race("lyapunov", [problem, f"{problem}:shuffled"])
        )
        times = {"given s": given, "shuffled s": shuffled, "ratio": shuffled / given}
        yield {"problem": problem} | {key: f"{value:.2f}" for key, value in times.items()}


def scaling() -> Rows:
    """Time and memory as the grid grows."""
    with plotting.figure(3.0, OUTPUT / "scaling.png") as drawing:
        panels = drawing.subplots(1, 2)
        for name, power, paper, colour in (
            ("heat3d", 3, 50, plotting.BLUE),
            ("cd2d", 2, 200, plotting.RED),
        ):
            raced = contest.race("lyapunov", [f"{name}:{size}" for size in _SIZES[name]])
            results = dict(zip(_SIZES[name], raced, strict=True))
            for axes, key in zip(panels, ("seconds", "megabytes"), strict=True):
                values = [getattr(result, key) for result in results.values()]
                axes.loglog(
                    [size**power for size in results], values, "o-", color=colour, label=name
                )
                axes.set(xlabel="unknowns $n$", ylabel=key)
            for size, result in results.items():
                yield {
                    "problem": name,
                    "n": f"{size**power:,}",
                    "seconds": f"{result.seconds:.2f}",
                    "over the paper's size": f"{result.seconds / results[paper].seconds:.1f}",
                    "peak MB": f"{result.megabytes:.0f}",
                    "columns": str(result.columns),
                }
        panels[0].loglog([1e4, 1e6], [0.03, 3], ":", color="0.4", label="proportional to $n$")
        panels[0].legend()


def bandwidth() -> Rows:
    """The inner loop's memory traffic, beside what the machine can do."""
    import machine

    for threads in sorted({1, thread_limit()}):
        yield {
            "loop": f"STREAM triad, {threads} thread(s)",
            "GB/s": f"{machine.stream(threads):.0f}",
        }
    for size in (50, 108):
        yield {
            "loop": f"CG on heat3d at {size}³, 1 thread",
            "GB/s": f"{machine.inner_loop(size):.0f}",
        }


def start() -> Rows:
    """The waits in a fresh process."""
    import machine

    return ({"wait": what, "seconds": f"{time:.1f}"} for what, time in machine.start_up().items())


def main() -> None:
    """Print each suite's table, and keep it under results/benchmarks."""
    equations = lyapunov, others, orderings, scaling, riccati
    suites = {f.__name__: f for f in (*equations, reduction, structured, dense, bandwidth, start)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=", ".join(suites))
    names = parser.parse_args().suites or list(suites)
    if unknown := set(names) - set(suites):
        parser.error(f"unknown suite: {', '.join(unknown)}")
    OUTPUT.mkdir(parents=True, exist_ok=True)
    print(f"{provenance.processor()}; {thread_limit()} threads; {provenance.versions()}")
    if problems.FOLDER is None:
        print("RELYAP_BENCHMARKS is not set, so the rail problems are left out.")
    for name in names:
        print(f"\n## {name}\n\n{suites[name].__doc__}\n", flush=True)
        if rows := list(suites[name]()):
            table = formats.markdown(pd.DataFrame(rows))
            (OUTPUT / f"{name}.md").write_text(table, encoding="utf-8")
            print(table, flush=True)


if __name__ == "__main__":
    main()
