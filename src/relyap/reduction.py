"""Hankel singular values and balanced truncation, by the square-root method."""

import warnings
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg as la

from relyap.blocks import EPS, Array, norm
from relyap.certify import certified, default_solvers
from relyap.equation import Equation
from relyap.errors import ConvergenceError, InputError
from relyap.inputs import as_block, as_feedthrough, as_pencil
from relyap.options import Options, require_between, require_count
from relyap.solution import Solution
from relyap.threads import team

# Small singular values need more accuracy than a single solve does, as far as rounding allows.
_AIM, _ACCEPTED = 1e-12, 1e-8
# So many frequencies are sampled, and the error between them may be so many times larger.
_SAMPLES, _UNSAMPLED = 5, 5


def tightly(solve: Callable[[float], Solution], rtol: float | None, aim: float = _AIM) -> Solution:
    """Solve to `rtol`; by default to `aim`, settling for 1e-8 if rounding errors forbid that."""
    try:
        return solve(aim if rtol is None else rtol)
    except ConvergenceError as error:
        if rtol is not None or error.cause == "unstable":
            raise
        return error.solution if error.solution.residual <= _ACCEPTED else solve(_ACCEPTED)


@dataclass(frozen=True, eq=False, repr=False)
class ReducedModel:
    """A stable, balanced model ``x' = A x + B u``, ``y = C x``.

    Attributes:
        hsv: The Hankel singular values of the full model, descending.
        error_bound: Twice the sum of the truncated values, plus an allowance for the error of
            the Gramians. It bounds the H-infinity error if that allowance, an estimate, holds.
    """

    A: Array
    B: Array
    C: Array
    hsv: Array
    error_bound: float
    D: Array = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.D is None:
            object.__setattr__(self, "D", np.zeros((len(self.C), self.B.shape[1])))

    def __repr__(self) -> str:
        return f"ReducedModel(order={len(self.A)}, error_bound={self.error_bound:.2e})"


class Balancing:
    """Both Gramian factors of a system, and the singular value decomposition of ``Zqᵀ E Zp``."""

    def __init__(
        self, A: Any, B: Any, C: Any, E: Any, rtol: float | None, D: Any = None, **options: Any
    ) -> None:
        pencil = self._pencil = as_pencil(A, E)
        self._B = as_block("B", B, pencil.n, wide=False)
        self._C = as_block("C", C, pencil.n, wide=True).T
        self._D = as_feedthrough(D, len(self._C), self._B.shape[1])
        chosen = Options.of(options, rtol=rtol, compress=False)
        # The transposed solvers reuse the orderings and the kept factorisations.
        self._solvers = cache(lambda: default_solvers(pencil, chosen, False))

        def gramian(equation: Equation, solvers: Callable[[], Any]) -> Solution:
            def solve(tolerance: float) -> Solution:
                settings = replace(chosen, rtol=tolerance)
                settings.check(equation)
                return certified(equation, settings, solvers)

            return tightly(solve, rtol)

        P = gramian(Equation.normalised(pencil, self._B), self._solvers)
        dual = Equation.normalised(pencil.transposed(), self._C.T)
        Q = gramian(dual, lambda: self._solvers().transposed)
        self._Zp, self._Zq, self._dense = P.Z, Q.Z, "dense" in (P.method, Q.method)
        self._U, hsv, self._Vt = np.linalg.svd(Q.Z.T @ pencil.mass(P.Z), full_matrices=False)
        self.hsv: Array = hsv[: pencil.n]
        # An estimate of the error of each value; smaller ones are not resolved.
        self._noise = 10 * max(P.residual, Q.residual, EPS) * float(hsv.max(initial=0.0))

    def truncate(self, order: int | None, tol: float | None) -> ReducedModel:
        """Return the model of this `order`, or the smallest whose bound is at most `tol`."""
        hsv = self.hsv
        if order is None and tol is None:
            tol = 1e-3 * float(hsv.max(initial=0.0))
        rank = int(np.count_nonzero(hsv > self._noise))
        weights = hsv[:rank] ** -0.5
        V, W = self._Zp @ (self._Vt[:rank].T * weights), self._Zq @ (self._U[:, :rank] * weights)
        A, B, C = W.T @ self._pencil.times(V), W.T @ self._B, self._C @ V

        def stable(k: int) -> bool:
            # Approximate Gramians, or a cut between equal values, do not guarantee this.
            return bool(la.eigvals(A[:k, :k]).real.max() < 0)

        largest = next(filter(stable, range(rank, 0, -1)), 0)
        poles = np.abs(la.eigvals(A[:largest, :largest]))
        grid = [0.0, *(np.geomspace(poles.min(), poles.max(), _SAMPLES) if largest else ())]
        responses = self._responses(grid)

        def sampled_error(k: int) -> float:
            reduced = (_response(A[:k, :k], B[:k], C[:, :k], omega) for omega in grid)
            return max(norm(G - H) for G, H in zip(responses, reduced, strict=True))

        # What the Gramians have missed shows as the error of the largest model.
        allowance = (rank + 1) * self._noise + _UNSAMPLED * sampled_error(largest)
        bounds = 2 * (np.append(np.cumsum(hsv[::-1])[::-1], 0.0) + allowance)

        def bound(k: int) -> float:
            error = sampled_error(k)
            return float(bounds[k] if error <= bounds[k] else bounds[k] + 2 * error)

        if tol is None:
            k = next(filter(stable, range(min(order or 0, rank), 0, -1)), 0)
        else:
            enough = (k for k in range(1, rank) if bounds[k] <= tol and bound(k) <= tol)
            k = next(filter(stable, enough), largest)
        if k != order if tol is None else bound(k) > tol:
            asked = f"Order {order}" if tol is None else f"An error bound of {tol:.1e}"
            warnings.warn(
                f"{asked} cannot be had: the numerical rank is {rank}, and the largest stable "
                f"model within the request has order {k}, with a bound of {bound(k):.1e}.",
                stacklevel=3,
            )
        return ReducedModel(A[:k, :k].copy(), B[:k].copy(), C[:, :k].copy(), hsv, bound(k), self._D)

    def _responses(self, frequencies: Iterable[float]) -> list[Array]:
        """Return the full model's frequency response, by dense solves if the Gramians were."""

        def resolvent(shift: complex) -> Array:
            if self._dense:
                return np.linalg.solve(self._pencil.shifted(shift, np.eye(len(self._B))), self._B)
            return self._solvers().shifted.solve(shift, self._B, EPS * norm(self._B)).x

        with team():
            return [-self._C @ resolvent(complex(0, -w) if w else 0.0) for w in frequencies]

    def gains(self, model: ReducedModel, frequencies: Collection[float]) -> Array:
        """Return the norms of the full response, the reduced one and their difference, as rows."""
        full = self._responses(frequencies)
        reduced = (_response(model.A, model.B, model.C, omega) for omega in frequencies)
        return np.array([[*map(norm, (G, H, G - H))] for G, H in zip(full, reduced, strict=True)]).T


def _response(A: Array, B: Array, C: Array, omega: float) -> Array:
    return np.asarray(C @ np.linalg.solve(1j * omega * np.eye(len(A)) - A, B))


def check_request(order: int | None, tol: float | None) -> None:
    """Raise `InputError` if both are given, or one is not usable."""
    if order is not None and tol is not None:
        raise InputError("Give either order, or tol for the error bound, but not both.")
    if order is not None:
        require_count("order", order)
    if tol is not None:
        require_between("tol", tol, np.inf)


def hankel_singular_values(
    A: Any, B: Any, C: Any, E: Any = None, *, rtol: float | None = None, **options: Any
) -> Array:
    """Return the leading Hankel singular values of ``E x' = A x + B u``, ``y = C x``, descending.

    `rtol` bounds the true residuals of both Gramians. By default they are solved to 1e-12, or to
    at least 1e-8 where rounding errors forbid that. `options` go to `solve_lyapunov`.
    """
    return Balancing(A, B, C, E, rtol, **options).hsv


def balanced_truncation(
    A: Any,
    B: Any,
    C: Any,
    E: Any = None,
    *,
    order: int | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    **options: Any,
) -> ReducedModel:
    """Reduce a stable system to an `order`, or to an absolute H-infinity error bound `tol`.

    A request beyond the numerical rank gives the largest stable model, and a warning. `rtol` and
    `options` are those of `hankel_singular_values`.
    """
    if order is None and tol is None:
        raise InputError("Give either order, or tol for the error bound.")
    check_request(order, tol)
    return Balancing(A, B, C, E, rtol, **options).truncate(order, tol)
