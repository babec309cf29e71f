"""The library's inner objects, from plain matrices. A ``C`` makes an equation a Riccati one."""

from relyap import System
from relyap.equations.lyapunov import Lyapunov
from relyap.equations.riccati import Riccati
from relyap.linalg.pair import MatrixPair
from relyap.pencils.matrix import MatrixPencil
from relyap.solving.inputs import as_equation


def plain(A, E=None):
    """Return the pencil of unchecked matrices, with direct solvers."""
    return MatrixPencil(MatrixPair(A, E))


def normalised(pencil, B, C=None):
    return (Lyapunov if C is None else Riccati).normalised(pencil, B, C)


def checked(A, B, C=None, E=None):
    return as_equation(Lyapunov if C is None else Riccati, System(A, B, C, E), False)
