"""A finite-element problem on the unit cube."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from relyap.arguments import require_count
from relyap.system import System

_CONTROL_BOX = ((0.1, 0.3), (0.4, 0.6), (0.1, 0.3))
_CONTROL_STRENGTH = 100.0


def fem3d(
    size: int = 30, *, convection: float = 20.0, reaction: float = 100.0, gamma: float = 1.0
) -> System:
    """Return ``x' = Δx + convection ∂x/∂ξ₂ + reaction x + f u``, with Dirichlet boundaries.

    The elements are linear, on ``size³`` cubes of six tetrahedra, so ``n = (size − 1)³``. The
    source ``f`` is 100 on (0.1, 0.3)×(0.4, 0.6)×(0.1, 0.3), and the output is `gamma` times the
    integral of ``x``. This is a reconstruction: the paper's own matrices are not available.
    """
    import skfem  # Slow to import, and needed by this problem alone.

    require_count("size", size, 3)

    def operator(u: Any, v: Any, _: Any) -> Any:
        return (convection * u.grad[1] + reaction * u) * v - np.sum(u.grad * v.grad, axis=0)

    def source(v: Any, at: Any) -> Any:
        sides = zip(np.asarray(at.x), _CONTROL_BOX, strict=True)
        inside = np.all([(low < x) & (x < high) for x, (low, high) in sides], axis=0)
        return _CONTROL_STRENGTH * inside * v

    mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, size + 1)] * 3)
    basis = skfem.Basis(mesh, skfem.ElementTetP1())
    interior = np.flatnonzero(((mesh.p > 0) & (mesh.p < 1)).all(axis=0))
    A, E = (
        sp.csr_array(skfem.BilinearForm(form).assemble(basis))[interior][:, interior]
        for form in (operator, lambda u, v, _: u * v)
    )
    B = skfem.LinearForm(source).assemble(basis)[interior, None]
    return System(A, B, gamma * E.sum(axis=0)[None, :], E)
