"""A linear time-invariant system."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False, repr=False)
class System:
    """The matrices of ``E x' = A x + B u``, ``y = C x``; ``None`` where absent."""

    A: Any
    B: Any = None
    C: Any = None
    E: Any = None

    def __repr__(self) -> str:
        shapes = (
            f"{name}: {'×'.join(map(str, matrix.shape))}"
            for name, matrix in vars(self).items()
            if matrix is not None
        )
        return f"System({', '.join(shapes)})"
