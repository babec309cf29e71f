"""A linear time-invariant system."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False, repr=False)
class System:
    """The matrices of ``E x' = A x + B u``, ``y = C x + D u``; ``None`` where absent."""

    A: Any
    B: Any = None
    C: Any = None
    E: Any = None
    D: Any = None

    def __post_init__(self) -> None:
        # The class's default stands in, so that scipy.io.savemat can write vars(system).
        if self.D is None:
            object.__delattr__(self, "D")

    def __repr__(self) -> str:
        shapes = (
            f"{name}: {'×'.join(map(str, np.shape(matrix) or (1, 1)))}"
            for name, matrix in vars(self).items()
            if matrix is not None
        )
        return f"System({', '.join(shapes)})"
