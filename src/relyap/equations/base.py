"""The normal form in which the inner code sees every equation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from relyap.errors import InputError
from relyap.linalg import matrices
from relyap.linalg.blocks import EPS, Array, orthonormaliser
from relyap.linalg.threads import serial_blas

# With this share of nonzeros, dense arithmetic is the faster.
_FULL = 0.1


@dataclass(frozen=True, eq=False)
class Pencil:
    """The pair ``(A, E)``: of the kinds in `matrices`; ``E = None`` is ``I``."""

    A: Any
    E: Any = None

    @classmethod
    def of(cls, A: Any, E: Any) -> Pencil:
        """Return the pencil, with an identity ``E`` left out."""
        identity = sp.issparse(E) and E.nnz == E.shape[0] and (E.diagonal() == 1).all()
        return cls(A, None if identity else E)

    @property
    def n(self) -> int:
        """The order of the matrices."""
        return int(self.A.shape[0])

    @property
    def matrices(self) -> list[Any]:
        """``A``, and ``E`` unless it is the identity."""
        return [self.A] if self.E is None else [self.A, self.E]

    @property
    def assembled(self) -> bool:
        """Whether the entries are at hand, not only products with vectors."""
        return all(sp.issparse(matrix) for matrix in self.matrices)

    @property
    def sparse_part(self) -> Pencil:
        """The pencil without a low-rank update of ``A``."""
        return Pencil(self.A.base, self.E) if isinstance(self.A, matrices.Updated) else self

    @cached_property
    def symmetric(self) -> bool:
        """Whether both matrices are symmetric to rounding, which is enough to choose a solver."""
        return all(map(matrices.is_symmetric, self.matrices))

    @cached_property
    def has_transpose(self) -> bool:
        """Whether there are products with the transpose, which an operator may lack."""
        try:
            if not self.assembled:
                self.transposed().shifted(1.0, np.ones((self.n, 1)))
        except InputError:
            return False
        return True

    def transposed(self) -> Pencil:
        """Return ``(Aᵀ, Eᵀ)``."""
        return type(self)(*map(matrices.transposed, self.matrices))

    def times(self, X: Array) -> Array:
        """Return ``A X``."""
        return np.asarray(self.A @ X)

    def mass(self, X: Array) -> Array:
        """Return ``E X``, which is `X` itself for the identity."""
        return X if self.E is None else np.asarray(self.E @ X)

    def shifted(self, shift: complex, X: Array) -> Array:
        """Return ``(A + shift E) X``."""
        return np.asarray(self.times(X) + shift * self.mass(X))

    def magnitudes(self, X: Array) -> tuple[Array, Array]:
        """Return ``|A| |X|`` and ``|E| |X|``, which set the rounding errors of the products."""
        mass = np.abs(X) if self.E is None else matrices.magnitude(self.E, X)
        return matrices.magnitude(self.A, X), mass

    @cached_property
    def explicit(self) -> tuple[Any, Any]:
        """Both matrices with their entries: sparse, or as arrays if that is no waste."""
        if not self.assembled or sum(M.nnz for M in self.matrices) > _FULL * self.n**2:
            return self.dense()
        return self.A, sp.eye_array(self.n, format="csr") if self.E is None else self.E

    def dense(self) -> tuple[Array, Array]:
        """Return both matrices as arrays."""
        mass = np.eye(self.n) if self.E is None else matrices.entries(self.E)
        return matrices.entries(self.A), mass


@dataclass(frozen=True, eq=False)
class Equation:
    """``A X Eᵀ + E X Aᵀ − E X Cᵀ C X Eᵀ + B Bᵀ = 0`` with ``‖B‖₂ = 1`` (or ``B = 0``).

    ``C = None`` makes it a Lyapunov equation. A factor of its solution, multiplied by
    `scale`, solves the equation with the ``B`` and ``C`` that were `stated`.
    """

    pencil: Pencil
    B: Array
    C: Array | None
    scale: float
    stated: tuple[Array, Array | None]

    @classmethod
    def normalised(cls, pencil: Pencil, B: Array, C: Array | None = None) -> Equation:
        """Scale ``B`` to unit norm and ``C`` to match, and drop dependent columns of ``B``."""
        stated, largest = (B, C), float(np.abs(B).max(initial=0.0))
        if largest == 0:
            return cls(pencil, np.zeros((pencil.n, 0)), C, 1.0, stated)
        B = B / largest
        with serial_blas:
            products = B.T @ B
            # A column is compared at unit length: it may be small only because of its units.
            independent = orthonormaliser(products, 4 * EPS)
            if independent.shape[1] < B.shape[1]:
                B = B @ np.linalg.qr(products @ independent)[0]
        size = float(np.sqrt(np.linalg.eigvalsh(products)[-1]))
        B, scale = np.ascontiguousarray(B / size), largest * size
        return cls(pencil, B, None if C is None else C * scale, scale, stated)

    def feedback(self, Z: Array) -> Array:
        """Return ``K = E Z Zᵀ Cᵀ``, for which the closed loop is ``A − K C``."""
        assert self.C is not None
        return self.pencil.mass(Z @ (self.C @ Z).T)
