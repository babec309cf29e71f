"""The look of every figure, and the two that the command draws. No display is needed."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from relyap.io.atomic import replacing
from relyap.linalg.blocks import Array
from relyap.reduction import ReducedModel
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
_WIDE = 100  # On a narrower range, the labels of a logarithmic axis collide.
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
    model: ReducedModel, omegas: Array, gains: Array, band: Sequence[float] | None, *paths: Path
) -> None:
    """Plot the singular values, and the `gains` of the full and reduced models and the error.

    Negative frequencies, which differ for a complex model, get a mirrored panel of their own.
    """
    signs = [-1, 1] if omegas.min() < 0 else [1]
    with figure(3.2, *paths) as drawing:
        widths = [1.0, *[1.3 / len(signs)] * len(signs)]
        left, *panels = drawing.subplots(1, len(widths), width_ratios=widths)
        _singular_values(left, model)
        for axes, sign in zip(panels, signs, strict=True):
            own = sign * omegas > 0
            _gains(axes, model, abs(omegas[own]), gains[:, own], band)
            axes.set_xlabel(f"frequency ${'-' * (sign < 0)}\\omega$ (rad/s)")
        point = r"e^{\mathrm{i}\omega T}" if model.dt else r"\mathrm{i}\omega"
        panels[0].set_ylabel(rf"$\|G({point})\|_2$")
        if model.dt:
            panels[-1].set_title(f"sample time $T$ = {model.dt:g}")
        if len(panels) > 1:
            panels[0].invert_xaxis()
            panels[1].sharey(panels[0])
            panels[0].autoscale(axis="y")
            panels[1].tick_params(labelleft=False)
        entries = zip(
            *(axes.get_legend_handles_labels() for axes in (left, panels[0])), strict=True
        )
        handles, labels = (first + second for first, second in entries)
        drawing.legend(handles, labels, loc="outside lower center", ncols=len(labels))


def _singular_values(axes: Any, model: ReducedModel) -> None:
    index, kept = np.arange(1, len(model.hsv) + 1), model.balanced_order
    axes.plot(index[:kept], model.hsv[:kept], "o", color=BLUE, label="kept")
    axes.plot(index[kept:], model.hsv[kept:], ".", color="0.6", label="truncated")
    axes.set(yscale="log" if model.hsv.any() else "linear", ylabel="Hankel singular value")
    count_along_x(axes, "index")
    count = len(model.unstable_poles)
    parts = [f"{count} unstable or marginal pole{'s' * (count > 1)}"] * (count > 0)
    if parts := parts + ["the polynomial part"] * (model.E is not None):
        axes.set_title("also kept: " + " and\n".join(parts))


def _gains(
    axes: Any, model: ReducedModel, omegas: Array, gains: Array, band: Sequence[float] | None
) -> None:
    labels = "full model", f"order {model.order}", "error"
    styles = zip(gains, labels, (BLUE, ORANGE, GREEN), ("-", "--", "-"), strict=True)
    for gain, label, colour, dashes in styles:
        axes.plot(omegas, gain, dashes, color=colour, label=label)
    ends = omegas.min(), omegas.max()
    valid = np.clip(band or ends, *ends)
    axes.plot(valid, [model.error_bound] * 2, ":", color="0.3", label="error bound")
    if band:
        axes.axvspan(*valid, color=SKY, alpha=0.15, lw=0, label="band")
    axes.set(xscale="log" if ends[1] > _WIDE * ends[0] else "linear", xlim=ends)
    if (gains > 0).any():
        axes.set_yscale("log", nonpositive="mask")
