"""Orderings of the unknowns: a narrow band for iterative solves, little fill for direct ones."""

from dataclasses import dataclass

import numpy as np
import pymetis
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from relyap.backends.native.pattern import Pattern
from relyap.linalg.blocks import Array

# The squared width is about n on a plane mesh, and grows beyond it in three dimensions.
_PLANE = 3.0
# Minimum degree takes quadratic time on rows much longer than this.
_LONG_ROW = 128
# Nested dissection takes a time proportional to n, and saves one proportional to the cubed width.
# It pays from this ratio of the two, which a square grid reaches at 500².
_DISSECTION_PAYS = 150


@dataclass(frozen=True)
class Band:
    """An ordering, and the mean distance in it from a row's first entry to the diagonal.

    That `width` estimates the size of a separator, and so the cost of a direct solve.
    """

    order: Array
    width: float

    @property
    def plane(self) -> bool:
        """Whether separators are no larger than those of a two-dimensional mesh."""
        return self.width**2 <= _PLANE * len(self.order)


def narrow_band(pattern: Pattern) -> Band:
    """Return the reverse Cuthill-McKee ordering.

    It is used even on a well-ordered grid: consecutive unknowns are then seldom neighbours, so
    a triangular solve need not wait for the row before.
    """
    order = reverse_cuthill_mckee(pattern.to_scipy(pattern.a), symmetric_mode=True).astype(np.int64)
    rank = np.empty(pattern.n, np.int32)
    rank[order] = np.arange(pattern.n)
    first = np.minimum.reduceat(rank.take(pattern.indices), pattern.indptr[:-1].astype(np.int64))
    return Band(order, float(np.mean(rank - first)))


def little_fill(pattern: Pattern, band: Band) -> Array:
    """Return nested dissection; on all but the largest plane meshes, the quicker minimum degree."""
    graph = pattern.to_scipy(np.full(len(pattern.indices), 1e-9))
    modest = band.plane and band.width**3 < _DISSECTION_PAYS * pattern.n
    if modest and np.diff(pattern.indptr).max() <= _LONG_ROW:
        # SciPy gives out SuperLU's ordering only with a factorisation; this one drops everything.
        graph.setdiag(1.0)
        settings = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        banded = graph[band.order][:, band.order].T  # Ties are broken best in a local order.
        factors = spilu(banded, 0.9, 1, None, "MMD_AT_PLUS_A", relax=1, panel_size=1, **settings)
        return np.asarray(band.order[np.argsort(factors.perm_c)])
    graph.setdiag(0.0)
    graph.eliminate_zeros()
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    return np.asarray(pymetis.nested_dissection(adjacency)[0], np.int64)
