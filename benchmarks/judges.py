"""Measure a factor's residual and a model's error, with no code of any contender."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from relyap import System


def residual(task: str, s: System, Z: Any) -> float:
    """Return the relative residual of a factor, by Lanczos.

    With many inputs pyMOR's factor is nearly square, and leaves no memory for a copy.
    """
    n = len(Z)
    A, E, B = s.A, sp.eye_array(n) if s.E is None else s.E, s.B
    if task == "riccati":
        A, E, B = A.T, E.T, s.C.T
    gain = E @ (Z @ (Z.T @ s.B)) if task == "riccati" else np.zeros((n, 0))
    scale = la.norm(B.T @ B, 2)

    def times(x: Any) -> Any:
        linear = A @ (Z @ (Z.T @ (E.T @ x))) + E @ (Z @ (Z.T @ (A.T @ x)))
        return (linear + B @ (B.T @ x) - gain @ (gain.T @ x)) / scale

    start = np.random.default_rng(0).standard_normal(n)
    operator = LinearOperator((n, n), times, dtype=float)
    (largest,) = eigsh(operator, 1, v0=start, tol=1e-3, return_eigenvectors=False)
    return float(abs(largest))


def solved(matrix: Any, B: Any, *, symmetric: bool = False) -> Any:
    """Return SuperLU's solution, with one step of refinement."""
    matrix = sp.csc_array(matrix, dtype=complex)
    given = ("MMD_AT_PLUS_A", 0.0) if symmetric else ()
    factors = splu(matrix, *given, options={"SymmetricMode": symmetric})
    X = factors.solve(B.astype(complex))
    return X + factors.solve(B - matrix @ X)


def responses(s: System, omegas: Iterable[float]) -> dict[float, Any]:
    """Return a large system's response at each frequency."""
    E = sp.eye_array(len(s.B)) if s.E is None else s.E
    symmetric = all(abs(M - M.T).max() <= 1e-13 * abs(M).max() for M in map(sp.csr_array, (s.A, E)))
    return {w: s.C @ solved(1j * w * E - s.A, s.B, symmetric=symmetric) for w in omegas}


def error(model: Any, truth: dict[float, Any]) -> float:
    """Return a reduced model's largest error at the frequencies of `truth`."""
    E, D = np.eye(len(model.A)) if model.E is None else model.E, 0 if model.D is None else model.D
    return max(
        la.norm(model.C @ np.linalg.solve(1j * omega * E - model.A, model.B) + D - G, 2)
        for omega, G in truth.items()
    )


def frequencies(model: Any, count: int = 4) -> list[float]:
    """Return zero, some frequencies across a model's poles, and that of its sharpest resonance."""
    poles = la.eigvals(model.A, model.E)
    poles = poles[np.isfinite(poles)]
    sharpest = abs(poles[np.argmax(poles.real / abs(poles))].imag)
    return sorted({0.0, sharpest, *np.geomspace(abs(poles).min(), abs(poles).max(), count)})


def within_bound(model: Any, truth: dict[float, Any]) -> float:
    """Return the error of one of relyap's models, and raise if it exceeds the bound."""
    if not (found := error(model, truth)) <= model.error_bound:
        raise RuntimeError(f"relyap's error {found} exceeds its bound {model.error_bound}")
    return found
