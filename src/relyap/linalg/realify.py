"""Complex matrices as real ones of twice the size, with each entry a 2×2 block."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from relyap.linalg.blocks import Array

# The blocks of one and of the imaginary unit.
_ONE, _I = np.eye(2), np.array([[0, -1], [1, 0]])


def realified(matrix: Any) -> Any:
    """Return the real matrix. Products carry over, and its transpose is that of the adjoint."""
    if not sp.issparse(matrix):
        return np.kron(matrix.real, _ONE) + np.kron(matrix.imag, _I)
    result = sp.csr_array(sp.kron(matrix.real, _ONE, "csr") + sp.kron(matrix.imag, _I, "csr"))
    result.eliminate_zeros()
    return result


def complexified(matrix: Array) -> Array:
    """Return the complex array whose `realified` form is nearest to this one."""
    rows = matrix[::2] + 1j * matrix[1::2]
    return np.asarray((rows[:, ::2] - 1j * rows[:, 1::2]) / 2)
