"""What an outer method is given and what it yields."""

from collections.abc import Callable
from dataclasses import dataclass
from math import nan

from relyap.blocks import Array
from relyap.inner.base import InnerSolve
from relyap.states import State

Tolerance = Callable[[State, complex], float]


@dataclass(frozen=True)
class Iterate:
    """The outcome of one inner solve: one step, or two for a complex shift.

    Attributes:
        residual: The computed residual.
        basis: Columns that span the search space.
        factor: Returns ``Z``, which may take work.
        gap_bound: A bound on the distance of the true residual from the computed one.
    """

    shift: complex
    tau: float
    rhs_norm: float
    inner: InnerSolve
    residual: float
    basis: Array
    factor: Callable[[], Array]
    gap_bound: float = nan
