"""Low-rank solvers for large Lyapunov and Riccati equations, with relaxed inner solves.

The names in ``__all__`` here, in `relyap.gallery`, `relyap.relaxation` and `relyap.pymor` are the
public interface. Every other module is private.
"""

from relyap import gallery, relaxation
from relyap.errors import ConvergenceError, InputError
from relyap.io.reading import read_system
from relyap.reduction import (
    ReducedModel,
    balanced_truncation,
    h2_norm,
    hankel_singular_values,
    reduce,
)
from relyap.solution import Solution, Step
from relyap.solving.solve import solve_lyapunov, solve_riccati
from relyap.system import System

__version__ = "0.1.0"
__all__ = [
    "ConvergenceError",
    "InputError",
    "ReducedModel",
    "Solution",
    "Step",
    "System",
    "balanced_truncation",
    "gallery",
    "h2_norm",
    "hankel_singular_values",
    "read_system",
    "reduce",
    "relaxation",
    "solve_lyapunov",
    "solve_riccati",
]
