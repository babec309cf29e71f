"""Cover a band with expansions, which give the response in it and its Gramians."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from relyap.errors import ConvergenceError
from relyap.linalg.blocks import Array, beside, real_parts, zeros
from relyap.pencils.scaling import Scaler
from relyap.reduction import response
from relyap.reduction.band import quadrature
from relyap.reduction.band.expansion import Expansion, compressed, expand
from relyap.solution import Solution
from relyap.solving import weighing
from relyap.solving.frame import Frame

# A shift is this part of its slice's width right of the axis, so that it cannot sit on a pole.
_OFFSET = 1e-3
# An expansion takes so many steps, and more if a new shift costs much, within so many columns.
_STEPS, _FEWEST_STEPS, _COLUMNS = 50, 12, 300
# A slice is not halved more than so many times in a row for want of convergence.
_MOST_FAILURES = 12
# One shift shows the units that suit the frequencies within this factor; at most so many surveys.
_SURVEYED, _SURVEYS = 100.0, 4
# Beyond the first multiple of the fastest pole one expansion holds, and the second is infinity.
_BEYOND, _INFINITY = 4.0, 1e9
# The two sides are compared at so many points a panel.
_COMPARED = 2


@dataclass(frozen=True)
class Slice:
    """A part of the band, with expansions of the system and of its transpose that hold in it."""

    low: float
    high: float
    primal: Expansion
    dual: Expansion

    def discrepancy(self) -> float:
        """Return the largest difference between the responses that the two sides give."""
        edges = quadrature.panels((self.low, self.high), self.primal.poles)
        omegas = quadrature.grid(edges, _COMPARED)
        dual = self.dual.response(omegas).swapaxes(1, 2)
        return float(response.gains(self.primal.response(omegas) - dual).max())


class Sweep:
    """A system on a band.

    Attributes:
        frame: The pencil in units that suit the band; `B`, `C` and the factors are in these.
        low, high: The band, with a huge frequency for infinity.
        centre: A frequency well inside it.
        Zp, Zq: Factors of the band-limited Gramians.
    """

    def __init__(self, frame: Frame, B: Array, C: Array, band: tuple[float, float]) -> None:
        frame = replace(frame, few_shifts=True)
        if units := Scaler(frame.pair).from_entries():
            frame = frame.rescaled(units)
        self.low, self.high = band
        with frame.threads():
            self._fast = self.high
            if self.high == np.inf:
                self._fast = _BEYOND * max(frame.pencil.largest, self.low)
                self.high = _INFINITY * self._fast
            self.centre = self._shift(self.low, self.high).imag
            self.frame = self._weighed(frame, B, C)
            self.B, self.C = self.frame.inputs(B), self.frame.outputs(C)
            self.Zp, self.Zq = zeros(len(B)), zeros(len(B))
            self.slices: list[Slice] = []
            self._cover()

    def __call__(self, omegas: Array) -> Array:
        """Return the response at frequencies in the band, along the first axis."""
        values = np.empty((len(omegas), len(self.C), self.B.shape[1]), complex)
        owners = np.searchsorted([each.high for each in self.slices[:-1]], omegas)
        for index in np.unique(owners):
            values[owners == index] = self.slices[index].primal.response(omegas[owners == index])
        return values

    def solved(self, omegas: Array) -> Array:
        """Return the response from a solve at each frequency."""
        return response.of_system(self.frame, self.B, self.C, 1j * omegas)

    @cached_property
    def edges(self) -> Array:
        """The edges of panels that resolve the response."""
        parts = [
            quadrature.panels((each.low, each.high), each.primal.poles) for each in self.slices
        ]
        return np.unique(np.concatenate(parts))

    def edges_with(self, poles: Array) -> Array:
        """Return the edges of panels that also resolve a real model with these poles."""
        upper = poles.real + 1j * np.abs(poles.imag)
        return quadrature.panels(self.edges, upper)

    def _shift(self, low: float, high: float) -> complex:
        high = min(high, max(self._fast, 2 * low))
        return complex(_OFFSET * (high - low), (low + high) / 2)

    def _weighed(self, frame: Frame, B: Array, C: Array) -> Frame:
        """Return the frame in units that suit the band. The last shift is the first slice's."""
        first = self._shift(self.low, self.high)
        least = self.low if _SURVEYED * self.low > first.imag else frame.pencil.smallest
        count = max(int(np.log(first.imag / max(least, self.low)) / np.log(_SURVEYED)), 0)
        shifts = [-first / _SURVEYED**power for power in range(count, -1, -1)]
        for _ in range(_SURVEYS):
            parts = frame.inputs(B), frame.outputs(C), shifts
            if (better := weighing.better_frame(frame, frame.pencil, *parts)) is None:
                break
            frame = better
        return frame

    def _cover(self) -> None:
        """Expand in the middle of each gap, until there is none."""
        gaps = [(self.low, self.high, 0)]
        while gaps:
            low, high, failures = gaps.pop()
            start, stop = self._slice(low, high)
            failures = 0 if start < stop else failures + 1
            if failures > _MOST_FAILURES:
                message = f"The response could not be resolved near {start:.6g} rad/s."
                raise ConvergenceError(message, "stagnating", Solution(zeros(len(self.B)), 1.0))
            gaps += [(a, b, failures) for a, b in ((low, start), (stop, high)) if a < b]
        self.slices.sort(key=lambda each: each.low)

    def _slice(self, low: float, high: float) -> tuple[float, float]:
        """Add the slice around the middle of a gap, and return its ends."""
        pencil, B, C, shift = self.frame.pencil, self.B, self.C, self._shift(low, high)
        width = max(B.shape[1], len(C))
        steps = min(_STEPS + int(pencil.solver.setup_cost(width)), _COLUMNS // width)
        steps = max(steps, _FEWEST_STEPS)
        primal, V, reach = expand(pencil, B, C, shift, (low, high), steps)
        if reach[0] < reach[1]:
            dual, W, reach = expand(pencil.transposed, C.T, B.T, shift, reach, steps)
        if reach[0] < reach[1]:
            self.slices.append(Slice(*reach, primal, dual))
            self.Zp = compressed(beside(self.Zp, real_parts(V @ primal.factor(*reach))))
            self.Zq = compressed(beside(self.Zq, real_parts(W @ dual.factor(*reach))))
        return reach
