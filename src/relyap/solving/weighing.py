"""Weigh the states and a residual by solves with the shifted pencil, which no units can distort."""

from collections.abc import Sequence

import numpy as np

from relyap.backends.solvers import Solvers
from relyap.equations.base import Equation
from relyap.linalg.blocks import EPS, Array, column_norms, gram, norm
from relyap.pencils.modes import SEED
from relyap.pencils.scaling import Scaler
from relyap.shifts.base import reflected
from relyap.solving.frame import Frame

# So many random combinations stand for more inputs or outputs; the kernels take them in one pass.
_COMBINATIONS = 4
# One shift stands for the poles that it damps by this factor: on the real axis, 9 times off.
_COVERED = 0.8
# The dense solver resolves all poles alike, and a sample of them will do.
_DENSE_SAMPLE = 12
# A response that cancels beyond this part of its terms, as by symmetry, counts as zero if it is
# also within so many times the rounding errors of a solve.
_CANCELLED, _NOISE = 1e-6, 1e6
# A feedback is linear in X, whose own rounding errors show in a response as their square root.
_UNFELT = 1e-4
# A first survey has so many frequencies in a decade, within these counts.
_PER_DECADE, _FEWEST, _MOST = 0.7, 3, 12
# It stays next to the imaginary axis: with real shifts, waves would die out on their way.
_DAMPING = 1e-4
# Loose solves show a state only within so many digits of the largest, so surveys are repeated.
_SURVEYS = 4


def spread_out(poles: Array, covered: float) -> Array:
    """Return some stable poles, the least damped first, of which one is near each of the others.

    A shift is near a pole that it damps by the factor `covered`.
    """
    poles = reflected(poles[poles != 0])
    poles, kept = poles[np.argsort(-poles.real, kind="stable")], []
    while len(poles):
        kept.append(poles[0])
        poles = poles[np.abs(poles - poles[0]) > covered * np.abs(poles + np.conj(poles[0]))]
    return np.array(kept, complex)


def shifts_for(frame: Frame, poles: Array) -> list[complex]:
    """Return shifts at which solves show the modes with these poles."""
    shifts = spread_out(poles, _COVERED)
    if frame.dense and len(shifts):
        # Far from normality, the response on the axis can dwarf that at the poles' mirror images.
        on_axis = complex(_DAMPING * shifts[0].real, shifts[0].imag)
        sample = np.unique(np.linspace(0, len(shifts) - 1, _DENSE_SAMPLE).astype(int))
        shifts = np.append(shifts[np.argsort(np.abs(shifts))][sample], on_axis)
    return [shift if shift.imag else shift.real for shift in shifts.tolist()]


def _few(block: Array) -> Array:
    """Return a few combinations of the columns, with no entry above one."""
    if block.shape[1] > _COMBINATIONS:
        block = block @ np.random.default_rng(SEED).standard_normal((block.shape[1], _COMBINATIONS))
    return np.asarray(block / (np.abs(block).max(initial=0.0) or 1.0))


def weighted_error(
    equation: Equation, Z: Array, dual: Solvers, C: Array, shifts: Sequence[complex]
) -> tuple[float, float]:
    """Estimate the relative error of ``X`` as outputs `C` see it, and the rounding level of that.

    For ``v = (A + αE)⁻ᵀ Cᵀ``, where `dual` solves, ``vᴴ R v`` is the error of the squared Hankel
    values of the modes near α, and ``|Re α| vᴴ E X Eᵀ v`` is their size. Neither has a unit.
    """
    pencil, rhs, z = equation.pencil.transposed(), _few(C.T), column_norms(Z.T)[:, None]
    B = equation.stated[0] / equation.scale
    K = np.zeros((len(Z), 0)) if equation.C is None else equation.feedback(Z)
    error = noise = size = 0.0
    for shift in shifts:
        V = dual.roughly(shift, rhs)
        if rhs.any() and not V.any():  # The solve has failed, so nothing is known.
            return 1.0, 0.0
        V = np.hstack([V.real, V.imag]) if shift.imag else V
        a, e, b, k = gram(Z, pencil.times(V)), gram(Z, pencil.mass(V)), B.T @ V, K.T @ V
        error = max(error, norm(a.T @ e + e.T @ a + b.T @ b - k.T @ k))
        stiffness, mass = (norm(z * terms) for terms in pencil.magnitudes(V))
        noise = max(noise, EPS * (norm(e) * stiffness + norm(a) * mass + norm(k) ** 2))
        least = min(_CANCELLED * mass, _NOISE * EPS * stiffness / abs(shift))
        least = least if equation.C is None else _UNFELT * mass
        size = max(size, -shift.real * max(norm(e), least) ** 2, norm(b) ** 2, norm(k) ** 2)
    return (error / size, noise / size) if size else (0.0, 0.0)


def better_frame(
    frame: Frame, solvers: Solvers, B: Array, C: Array, shifts: Sequence[complex]
) -> Frame | None:
    """Return the frame in units that suit `B` and `C`; None if the present ones do.

    The responses at the `shifts`, from `solvers`, estimate the diagonals of both Gramians.
    """
    dual, inputs, outputs = solvers.transposed, _few(B), _few(C.T)
    p, q = np.zeros((2, len(B)))
    if not (inputs.any() and outputs.any()):
        return None
    for shift in shifts:
        p += abs(shift) * column_norms(solvers.roughly(shift, inputs).T) ** 2
        q += abs(shift) * column_norms(dual.pencil.mass(dual.roughly(shift, outputs)).T) ** 2
    units = Scaler(frame.pencil).from_gramians(p, q)
    return None if units is None else frame.rescaled(units)


def surveyed(frame: Frame, B: Array, C: Array) -> Frame | None:
    """Return a better frame for the given `B` and `C`, when the poles are not known."""
    found = None
    for _ in range(_SURVEYS if frame.given.has_transpose else 0):
        current = found or frame
        with current.threads():
            solvers = current.solvers
            decades = np.log10(solvers.largest / solvers.smallest)
            count = int(np.clip(np.ceil(_PER_DECADE * decades) + 1, _FEWEST, _MOST))
            shifts = (1j - _DAMPING) * np.geomspace(solvers.smallest, solvers.largest, count)
            parts = current.inputs(B), current.outputs(C), shifts.tolist()
            if (better := better_frame(current, solvers, *parts)) is None:
                break
        found = better
    return found


def first_frame(frame: Frame, B: Array, C: Array) -> Frame:
    """Return the frame to start in.

    A survey is cheap beside a dense solve. Before an iteration it is made only if the entries
    show that the units are off; otherwise `weighted_error` will tell afterwards.
    """
    if units := Scaler(frame.pencil).from_entries():
        frame = frame.rescaled(units)
    lopsided = units is not None and not np.array_equal(units.rows, units.columns)
    return (surveyed(frame, B, C) if lopsided or frame.dense else None) or frame
