"""The compiled tools, and what they compute once for a pair and its transpose."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from numba import config

from relyap.backends.base import Refining
from relyap.backends.native.direct import Factorisations, Multifrontal
from relyap.backends.native.krylov import CompiledKrylov
from relyap.backends.native.pattern import CompiledPair
from relyap.backends.native.preconditioners import incomplete_cholesky, incomplete_lu
from relyap.backends.native.products import product, to_kernel
from relyap.backends.native.splitting import Splitting
from relyap.backends.toolkit import Toolkit
from relyap.linalg.pair import MatrixPair


class Workspace(Toolkit):
    """Our own solvers in place of SciPy's. Those that need entries get a `CompiledPair`."""

    _krylov = CompiledKrylov
    pair: Any

    def __init__(self, pair: MatrixPair, original: Workspace | None = None) -> None:
        compiled = CompiledPair.like(pair)
        super().__init__(compiled if pair.assembled else pair, original)
        self._factors: Factorisations = original._factors if original else Factorisations(compiled)

    def direct(self, keep_bytes: float = 0) -> list[Refining]:
        """Return the multifrontal solver, backed by one that pivots freely."""
        return [Multifrontal(self.pair, self._factors, self.band, keep_bytes), self.pivoting]

    def cheap(self, maxiter: int) -> Refining:
        """Return the solver ``dilu``."""
        return Splitting(self.pair, self.band, maxiter)

    def definite(self) -> bool:
        factors = self._factors.analysis(self.band).factorise(0.0)
        return factors is not None and factors.definite()

    def _graph(self) -> Any:
        return self.pair.pattern.to_scipy(self.pair.pattern.a)

    def _factoriser(self, definite: bool, drop: float) -> Callable[[complex], Any]:
        pattern, factorise = self.pair.pattern, incomplete_cholesky if definite else incomplete_lu
        return lambda shift: factorise(pattern.to_scipy(pattern.shifted(shift).data), drop)


@cache
def _check_products() -> None:
    """The true residual is measured with these products, so nothing else would notice."""
    X = np.arange(25.0).reshape(5, 5)  # One group of four columns, and one vector.
    if not np.array_equal(product(to_kernel(sp.csr_array(X)), X), X @ X):
        raise ArithmeticError("a compiled product is wrong")


def tools_for(pair: MatrixPair) -> Toolkit:
    """Return the workspace, unless the user has turned the compiler off."""
    if config.DISABLE_JIT:
        return Toolkit(pair)
    if pair.assembled:
        _check_products()
    return Workspace(pair)
