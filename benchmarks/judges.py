"""Measure a factor's residual and a model's error, with no code of any contender."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh, splu

from relyap import System

# The QR factorisation takes so many rows at a time, which bounds its memory.
_ROWS = 200_000


def residual(task: str, s: System, Z: Any) -> float:
    """Return the relative residual of a factor."""
    A, E, B = s.A, sp.eye_array(len(Z)) if s.E is None else s.E, s.B
    if task == "riccati":
        A, E, B = A.T, E.T, s.C.T
    A, E, Z = sp.csr_array(A), sp.csr_array(E), np.ascontiguousarray(Z)
    R = np.zeros((0, 2 * Z.shape[1] + B.shape[1]))
    for rows in (slice(start, start + _ROWS) for start in range(0, len(Z), _ROWS)):
        terms = np.vstack([R, np.hstack([A[rows] @ Z, E[rows] @ Z, B[rows]])])
        R = la.qr(terms, mode="raw", overwrite_a=True)[1]
    AZ, EZ, RB = np.split(R, [Z.shape[1], 2 * Z.shape[1]], axis=1)
    core = AZ @ EZ.T + EZ @ AZ.T + RB @ RB.T
    if task == "riccati":
        core -= (EZ @ (Z.T @ s.B)) @ (EZ @ (Z.T @ s.B)).T
    # With many inputs, pyMOR's core has thousands of rows, and all its eigenvalues take minutes.
    start = np.random.default_rng(0).standard_normal(len(core))
    (largest,) = eigsh(core / la.norm(B.T @ B, 2), 1, v0=start, tol=1e-3, return_eigenvectors=False)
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
