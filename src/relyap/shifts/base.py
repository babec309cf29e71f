"""What shift strategies share."""

from collections.abc import Iterable
from itertools import cycle
from typing import Any, Protocol

import numpy as np

from relyap.linalg.blocks import Array

# Closer to the real axis, a pair costs complex arithmetic and magnifies inner errors for no gain.
_NEARLY_REAL = 0.2
# A shift on the axis would damp nothing, and its step has no real form.
_LEAST_DAMPING = 1e-14


class Shifts(Protocol):
    """Gives one shift per call. A complex shift stands for its conjugate pair."""

    def __call__(self, state: Any) -> complex:
        """Return the shift for the step that `state` describes; a real shift is a float."""


def reflected(values: Array) -> Array:
    """Return the values mirrored into the open left half-plane, unless they are zero."""
    return np.asarray(
        -np.maximum(np.abs(values.real), _LEAST_DAMPING * np.abs(values)) + 1j * values.imag
    )


def as_shift(value: complex) -> complex:
    """Return the shift for a stable value: a float if nearly real, else in the upper half."""
    if abs(value.imag) <= _NEARLY_REAL * abs(value):
        return -float(abs(value))
    return complex(value.real, abs(value.imag))


def candidates(values: Array) -> Array:
    """Return the distinct shifts that some eigenvalue estimates suggest."""
    usable = values[np.isfinite(values) & (values != 0)]
    return np.unique([complex(as_shift(value)) for value in reflected(usable[usable.imag >= 0])])


def damping(values: Array, shifts: Array) -> Array:
    """Return the factor by which each shift or pair (rows) multiplies each mode (columns)."""
    alpha = shifts[:, None]
    factor = (values - alpha.conj()) / (values + alpha)
    second = np.where(alpha.imag == 0, 1.0, (values - alpha) / (values + alpha.conj()))
    return np.asarray(factor * second)


class Cyclic:
    """Given shifts, repeated as often as needed."""

    def __init__(self, shifts: Iterable[complex]) -> None:
        self._shifts = cycle(shifts)

    def __call__(self, state: Any) -> complex:
        """Return the next shift of the cycle."""
        return next(self._shifts)
