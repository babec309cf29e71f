"""Hankel singular values and balanced truncation, judged by the reduced model's own error."""

from typing import Any

import numpy as np

from relyap.arguments import require_between, require_count
from relyap.errors import InputError
from relyap.linalg.blocks import Array
from relyap.reduction.balancing import Balancing
from relyap.reduction.model import ReducedModel

__all__ = [
    "Balancing",
    "ReducedModel",
    "balanced_truncation",
    "check_request",
    "hankel_singular_values",
]


def check_request(order: int | None, tol: float | None) -> None:
    """Raise `InputError` if both are given, or one is not usable."""
    if order is not None and tol is not None:
        raise InputError("Give either order, or tol for the error bound, but not both.")
    if order is not None:
        require_count("order", order)
    if tol is not None:
        require_between("tol", tol, np.inf)


def hankel_singular_values(
    A: Any,
    B: Any,
    C: Any,
    E: Any = None,
    *,
    D: Any = None,
    rtol: float | None = None,
    **options: Any,
) -> Array:
    """Return the leading Hankel singular values of ``E x' = A x + B u``, ``y = C x``, descending.

    They do not depend on `D`, or on the units of states and equations. `rtol` bounds the true
    residuals of both Gramians; by default these are solved to 1e-12, as far as rounding errors
    allow. `options` go to `solve_lyapunov`.
    """
    return Balancing(A, B, C, E, rtol, D, **options).hsv


def balanced_truncation(
    A: Any,
    B: Any,
    C: Any,
    E: Any = None,
    *,
    D: Any = None,
    order: int | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    **options: Any,
) -> ReducedModel:
    """Reduce a stable system to an `order`, or to an absolute H-infinity error bound `tol`.

    The feed-through `D` is kept. A request beyond the numerical rank gives the largest stable
    model, and a warning. `rtol` and `options` are those of `hankel_singular_values`.
    """
    if order is None and tol is None:
        raise InputError("Give either order, or tol for the error bound.")
    check_request(order, tol)
    return Balancing(A, B, C, E, rtol, D, **options).truncate(order, tol)
