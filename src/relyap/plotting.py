"""The look of every figure, and the two that the command draws. No display is needed."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from relyap.io.atomic import replacing
from relyap.linalg.blocks import Array
from relyap.solution import Solution

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
)
PAGE_WIDTH = 7.0  # Inches: both columns of a journal.
_STYLE: Any = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.grid": True,
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "axes.axisbelow": True,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "savefig.dpi": 200,
    "pdf.fonttype": 42,
}


@contextmanager
def figure(height: float, *paths: str | os.PathLike[str]) -> Iterator[Figure]:
    """Yield a page-wide figure, and save it under each path."""
    with mpl.rc_context(_STYLE):
        drawing = Figure(figsize=(PAGE_WIDTH, height), layout="constrained")
        yield drawing
        for path in paths:
            with replacing(path) as file:
                drawing.savefig(file, format=Path(path).suffix[1:].lower())


def count_along_x(axes: Any, label: str) -> None:
    """Label the x axis, and keep its ticks to whole numbers."""
    axes.set_xlabel(label)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))


def convergence(solution: Solution, rtol: float, path: Path) -> None:
    """Plot the computed residual and the inner tolerance per step, and the final true residual."""
    numbers = [step.step for step in solution.steps]
    with figure(3.5, path) as drawing:
        axes = drawing.subplots()
        axes.set_yscale("log")
        if numbers:
            computed = [step.computed_residual for step in solution.steps]
            axes.plot(numbers, computed, ".-", color=BLUE, label="computed residual")
            taus = [step.tau for step in solution.steps]
            axes.plot(numbers, taus, ":", color=ORANGE, label=r"inner tolerance $\tau$")
        axes.plot(
            len(numbers), solution.residual, "*", ms=9, color=RED, label="true residual of $Z$"
        )
        axes.axhline(rtol, color="0.4", ls="--", lw=0.8, label="rtol")
        axes.set_title(f"method {solution.method}, inner solver {solution.inner}")
        count_along_x(axes, "outer step")
        drawing.legend(loc="outside lower center", ncols=4)


def reduction(
    hsv: Array, order: int, bound: float, frequencies: Array, gains: Array, path: Path
) -> None:
    """Plot the singular values, and the `gains` of the full and reduced models and the error."""
    with figure(3.2, path) as drawing:
        left, right = drawing.subplots(1, 2)
        left.semilogy(range(1, order + 1), hsv[:order], "o", color=BLUE, label="kept")
        left.semilogy(
            range(order + 1, len(hsv) + 1), hsv[order:], ".", color="0.6", label="truncated"
        )
        left.set_ylabel("Hankel singular value")
        count_along_x(left, "index")
        styles = ("full model", BLUE, "-"), (f"order {order}", ORANGE, "--"), ("error", GREEN, "-")
        for gain, (label, colour, dashes) in zip(gains, styles, strict=True):
            right.loglog(frequencies, gain, dashes, color=colour, label=label)
        right.axhline(bound, color="0.4", ls=":", label="error bound")
        right.set(xlabel=r"frequency $\omega$ (rad/s)", ylabel=r"$\|G(\mathrm{i}\omega)\|_2$")
        drawing.legend(loc="outside lower center", ncols=6)
