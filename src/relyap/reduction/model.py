"""What a reduction returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from relyap.linalg.blocks import Array


@dataclass(frozen=True, eq=False)
class ReducedModel:
    """A stable, balanced model ``x' = A x + B u``, ``y = C x + D u``.

    Attributes:
        hsv: The Hankel singular values of the full model, descending.
        error_bound: A bound on the H-infinity error: twice the sum of the truncated values, plus
            an allowance for the error of the Gramians, which is measured at sampled frequencies.
        D: The full model's feed-through; zero if it has none.
    """

    A: Array
    B: Array
    C: Array
    hsv: Array
    error_bound: float
    D: Any = None

    def __post_init__(self) -> None:
        if self.D is None:
            object.__setattr__(self, "D", np.zeros(np.shape(self.C)[:1] + np.shape(self.B)[1:]))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()  # A pickle may have no D.

    def __repr__(self) -> str:
        return f"ReducedModel(order={len(self.A)}, error_bound={self.error_bound:.2e})"
