"""The normal form in which the inner code sees every equation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from relyap.blocks import EPS, Array, orthonormaliser
from relyap.threads import serial_blas


@dataclass(frozen=True, eq=False)
class Pencil:
    """The pair ``(A, E)``: real CSR arrays or linear operators; ``E = None`` is the identity."""

    A: Any
    E: Any = None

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

    @cached_property
    def symmetric(self) -> bool:
        """Whether both matrices are symmetric to rounding, judged by two random vectors."""
        x, y = np.random.default_rng(0).uniform(-1, 1, (2, self.n))

        def is_symmetric(matrix: Any) -> bool:
            forward, backward = y * (matrix @ x), x * (matrix @ y)
            return bool(abs(np.sum(forward - backward)) <= 32 * EPS * np.linalg.norm(forward))

        return all(map(is_symmetric, self.matrices))

    def transposed(self) -> Pencil:
        """Return ``(Aᵀ, Eᵀ)``."""
        return type(self)(*(M.T.tocsr() if sp.issparse(M) else M.T for M in self.matrices))

    def times(self, X: Array) -> Array:
        """Return ``A X``."""
        return np.asarray(self.A @ X)

    def mass(self, X: Array) -> Array:
        """Return ``E X``, which is `X` itself for the identity."""
        return X if self.E is None else np.asarray(self.E @ X)

    def shifted(self, shift: complex, X: Array) -> Array:
        """Return ``(A + shift E) X``."""
        return np.asarray(self.times(X) + shift * self.mass(X))

    def dense(self) -> tuple[Array, Array]:
        """Return both matrices as arrays."""
        identity = np.eye(self.n)
        return self.times(identity), self.mass(identity)


@dataclass(frozen=True, eq=False)
class Equation:
    """``A X Eᵀ + E X Aᵀ − E X Cᵀ C X Eᵀ + B Bᵀ = 0`` with ``‖B‖₂ = 1`` (or ``B = 0``).

    ``C = None`` makes it a Lyapunov equation. A factor of its solution, multiplied by
    `scale`, solves the equation that the user gave.
    """

    pencil: Pencil
    B: Array
    C: Array | None = None
    scale: float = 1.0

    @classmethod
    def normalised(cls, pencil: Pencil, B: Array, C: Array | None = None) -> Equation:
        """Scale ``B`` to unit norm and ``C`` to match, and drop dependent columns of ``B``."""
        largest = float(np.abs(B).max(initial=0.0))
        if largest == 0:
            return cls(pencil, np.zeros((pencil.n, 0)), C)
        B = B / largest
        with serial_blas:
            products = B.T @ B
            # A column is compared at unit length: it may be small only because of its units.
            independent = orthonormaliser(products, 4 * EPS)
            if independent.shape[1] < B.shape[1]:
                B = B @ np.linalg.qr(products @ independent)[0]
        size = float(np.sqrt(np.linalg.eigvalsh(products)[-1]))
        B, scale = np.ascontiguousarray(B / size), largest * size
        return cls(pencil, B, None if C is None else C * scale, scale)

    def feedback(self, Z: Array) -> Array:
        """Return ``K = E Z Zᵀ Cᵀ``, for which the closed loop is ``A − K C``."""
        assert self.C is not None
        return self.pencil.mass(Z @ (self.C @ Z).T)
