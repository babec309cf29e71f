"""Units for the rows, the columns and the time of a pencil, from its entries alone."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from relyap.linalg.units import Units

# The logarithms are fitted to this relative residual, in at most so many iterations.
_TOLERANCE, _ITERATIONS = 1e-6, 300
# An entry this many powers of two below the fit may be an assembly error, and loses its weight
# in each of so many fits.
_OUTLIER, _FITS = 8.0, 3


def equilibrated(A: Any, E: Any) -> tuple[Units, float]:
    """Return units and a rate γ for which the entries of ``A`` and ``γ E`` are near one.

    This is Ward's fit of the logarithms (1981). It gives the same pencil from any units, and
    needs no nonsingular ``E``.
    """
    n, a, e = A.shape[0], A.tocoo(), E.tocoo()
    count = a.nnz + e.nnz
    entry = np.concatenate([np.arange(count), np.arange(count), np.arange(a.nnz, count)])
    unknown = np.concatenate([a.row, e.row, n + a.col, n + e.col, np.full(e.nnz, 2 * n)])
    terms = sp.csr_array((np.ones(len(entry)), (entry, unknown)), shape=(count, 2 * n + 1))
    sizes, weights = np.log2(np.abs(np.append(a.data, e.data))), np.ones(count)
    x = np.zeros(2 * n + 1)
    for _ in range(_FITS):
        normal = sp.csr_array(terms.T @ (terms * weights[:, None]))
        jacobi = sp.diags_array(1 / np.maximum(normal.diagonal(), _TOLERANCE))
        x = cg(normal, -terms.T @ (weights * sizes), x, rtol=_TOLERANCE, maxiter=_ITERATIONS, M=jacobi)[0]
        weights = 1 / np.maximum(-(sizes + terms @ x) / _OUTLIER, 1.0) ** 4
        if weights.min(initial=1.0) == 1:
            break
    # A factor that moves between all rows and all columns changes nothing but a symmetry.
    rows, columns = x[:n], x[n:-1]
    drift = np.mean(rows - columns) / 2
    units = Units(2.0 ** np.rint(rows - drift), 2.0 ** np.rint(columns + drift))
    return units, float(2.0 ** np.rint(x[-1]))
