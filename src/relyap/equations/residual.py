"""The true residual of a factor, without an n×n matrix and without any recurrence."""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from relyap.equations.base import Equation
from relyap.linalg import precise
from relyap.linalg.blocks import EPS, Array, column_norms, combine, gram, norm, orthonormaliser

# Up to this n·k², the QR factorisation takes a few milliseconds.
_QR_WORK = 2e6
# With a random block of this width, the chance that the start all but misses the dominant
# eigenvector is the fourth power of that for one vector, and a pass over Z costs the same.
_BLOCK = 4
_MAX_PASSES = 40
# Lanczos stops once the extreme Ritz value grows by less than this fraction in a pass.
_SETTLED = 1e-3
# What Lanczos then lacks is well within this ratio.
_CLOSE = 0.95
# A measurement in double precision may be off by so many rounding levels.
_DOUBT = 16.0


def true_residual(equation: Equation, Z: Array, *, threshold: float | None = None) -> float:
    """Return ``‖A Z Zᵀ Eᵀ + E Z Zᵀ Aᵀ − E Z Zᵀ Cᵀ C Z Zᵀ Eᵀ + B Bᵀ‖₂``.

    A result of at most `threshold` can be relied on. If rounding errors could have put it there,
    it is measured again with more digits, from the very numbers that the user has and gets.
    """
    residual = _in_double_precision(equation, Z, threshold)
    if threshold and residual <= threshold < residual + _DOUBT * rounding_level(equation, Z):
        residual = max(residual, _precisely(equation, Z))
    return residual


def rounding_level(equation: Equation, Z: Array) -> float:
    """Estimate the change in the residual from rounding the entries of `Z`, or the products."""
    z = column_norms(Z.T)[:, None]
    a, e = equation.pencil.magnitudes(z)
    size = norm(a)
    if equation.C is not None:
        size += norm(equation.feedback(Z)) * norm((np.abs(equation.C) @ z).T)
    return EPS * (1 + size * norm(e)) / _reference(equation, Z)


def _reference(equation: Equation, Z: Array) -> float:
    """Return the norm of the constant term; if there is none, that of the quadratic term."""
    if equation.B.size or equation.C is None:
        return 1.0
    return norm(equation.feedback(Z)) ** 2 or 1.0


def _in_double_precision(equation: Equation, Z: Array, threshold: float | None) -> float:
    """Use Lanczos for a large factor, and else a QR factorisation.

    Lanczos approaches the norm from below, so a value just under `threshold` is not left
    to it. Nor is an operator, which may lack a transpose.
    """
    n, k = Z.shape
    if equation.B.size and equation.pencil.assembled and n * k * k > _QR_WORK:
        estimate = _lanczos(residual_operator(equation, Z), n)
        if estimate is not None and not (threshold and _CLOSE < estimate / threshold <= 1):
            return max(estimate, _quadratic_noise(equation, Z))
    return _by_qr(equation, Z) / _reference(equation, Z)


def _precisely(equation: Equation, Z: Array) -> float:
    """Return the residual of ``scale Z`` in the stated equation, by products with extra digits."""
    pencil, (B, C), unit = equation.pencil, equation.stated, precise.power_of_two(equation.scale)
    reference = _reference(equation, Z) * float(equation.scale / unit) ** 2
    Z, constant = equation.scale * Z / unit, precise.exactly(B / unit)
    AZ = precise.product(pencil.A, Z)
    EZ = precise.exactly(Z) if pencil.E is None else precise.product(pencil.E, Z)
    terms = [(1, AZ, EZ), (1, EZ, AZ), (1, constant, constant)]
    if C is not None:
        K = precise.pair_product(EZ, precise.product(C * unit, Z).T)
        terms.append((-1, K, K))
    Q = la.qr(np.hstack([AZ.rounded(), EZ.rounded(), B]), mode="economic")[0]
    left = precise.Pair(*(np.hstack([sign * F[i] for sign, F, _ in terms]) for i in (0, 1)))
    right = precise.Pair(*(np.hstack([F[i] for _, _, F in terms]) for i in (0, 1)))
    RQ = precise.pair_product(left, precise.pair_product(right.T, precise.exactly(Q))).rounded()
    # Q misses the range of R by rounding errors, which count here to first order.
    inside = Q.T @ RQ
    outside = la.qr(RQ - Q @ inside, mode="raw")[1]
    core = np.block([[inside, outside.T], [outside, np.zeros_like(outside)]])
    return float(np.abs(np.linalg.eigvalsh(core)).max()) / reference


def _quadratic_noise(equation: Equation, Z: Array) -> float:
    """Return the rounding error of the quadratic term and of the linear ones that cancel it."""
    return 0.0 if equation.C is None else 4 * EPS * norm(equation.feedback(Z)) ** 2


def _by_qr(equation: Equation, Z: Array) -> float:
    k = Z.shape[1]
    terms = np.empty((len(Z), 2 * k + equation.B.shape[1]), order="F")
    if k:
        terms[:, :k], terms[:, k : 2 * k] = equation.pencil.times(Z), equation.pencil.mass(Z)
    terms[:, 2 * k :] = equation.B
    if terms.size == 0:
        return 0.0
    R = la.qr(terms, mode="raw", overwrite_a=True, check_finite=False)[1]
    AZ, EZ, B = R[:, :k], R[:, k : 2 * k], R[:, 2 * k :]
    with np.errstate(over="ignore", invalid="ignore"):
        core = AZ @ EZ.T + EZ @ AZ.T + B @ B.T
        terms_size = 2 * column_norms(AZ) @ column_norms(EZ)
        if equation.C is not None:
            K = EZ @ (equation.C @ Z).T
            core -= K @ K.T
            terms_size += np.sum(K * K)
    if not np.isfinite(core).all():
        return np.inf
    # Large terms can cancel exactly and swallow the constant one, so that nothing seems left.
    return float(max(np.abs(np.linalg.eigvalsh(core)).max(), 2 * EPS * terms_size))


def residual_operator(equation: Equation, Z: Array) -> Callable[[Array], Array]:
    """Return the function that applies the residual to a real block."""
    pencil, B = equation.pencil, equation.B
    K = None if equation.C is None else equation.feedback(Z)

    dual = pencil.transposed()

    def apply(V: Array) -> Array:
        both = combine(Z, gram(Z, np.hstack([dual.mass(V), dual.times(V)])))  # Two passes over Z.
        result = pencil.times(both[:, : V.shape[1]])
        result += pencil.mass(both[:, V.shape[1] :])
        result += B @ (B.T @ V)
        if K is not None:
            result -= K @ (K.T @ V)
        return result

    return apply


def _lanczos(apply: Callable[[Array], Array], n: int) -> float | None:
    """Return the norm of a symmetric operator by block Lanczos; None if it does not settle."""
    W = apply(np.random.default_rng(0).uniform(-1, 1, (n, _BLOCK)))
    recent: list[Array] = []
    T = np.zeros((0, 0))
    previous = 0.0
    for _ in range(_MAX_PASSES):
        if not np.isfinite(norm(W)):
            return np.inf
        V = W @ orthonormaliser(W.T @ W, 1e-10)
        if V.shape[1] == 0:
            return previous
        W = apply(V)
        recent = [*recent[-1:], V]
        coupling = [gram(U, W) for U in recent]
        for U, coefficients in zip(recent, coupling, strict=True):
            W -= U @ coefficients
        column = np.vstack(coupling)
        T = np.pad(T, (0, V.shape[1]))
        T[-len(column) :, -V.shape[1] :] = column
        values, vectors = np.linalg.eigh(T, UPLO="U")
        top = int(np.argmax(np.abs(values)))
        estimate = float(abs(values[top]))
        defect = column_norms(W @ vectors[-V.shape[1] :, [top]])[0]
        if defect <= _SETTLED * estimate or (
            estimate - previous <= _SETTLED * estimate and defect <= 0.05 * estimate
        ):
            return estimate
        previous = estimate
    return None
