"""The dense solver for small equations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from relyap.backends.pivoting import factorise
from relyap.equations.base import Equation, Pencil
from relyap.linalg import matrices, precise, small
from relyap.linalg.blocks import EPS, Array, by_parts

_CORRECTIONS = 8
# A correction that is not half of the one before has met rounding.
_PROGRESS = 0.5
# Products with extra digits need many temporary arrays, so the residual is formed in parts.
_PARTS = 6
# The memory that a solve may choose to take, and how many n×n arrays this solver needs.
AFFORDABLE_BYTES, _LYAPUNOV_ARRAYS, _RICCATI_ARRAYS = 8e9, 20, 36

Map = Callable[[Array], Array]


@dataclass(frozen=True)
class _Equivalence:
    """A linear map and its transpose, as functions of a block."""

    forward: Map
    backward: Map

    @property
    def T(self) -> _Equivalence:
        return _Equivalence(self.backward, self.forward)


@dataclass(frozen=True, eq=False)
class StandardForm:
    """The matrix ``T = left A right``, where ``left E right = I``."""

    pencil: Pencil
    T: Array
    left: _Equivalence
    right: _Equivalence
    _original: StandardForm | None = None

    @classmethod
    def of(cls, pencil: Pencil, *, balance: bool = True) -> StandardForm:
        """Invert ``E``, `balance` the result, and sort the states."""
        rows, factors = np.ones((pencil.n, 1)), None
        if pencil.E is not None:
            rows = 1 / np.abs(matrices.entries(pencil.E)).max(axis=1, keepdims=True)
            factors = factorise(pencil.explicit[1] * rows)
            assert factors is not None  # A singular E is refused at the door.

        def inverse(F: Array, trans: bool) -> Array:
            return by_parts(lambda part: factors(part, trans), F) if factors else F

        T = inverse(rows * matrices.entries(pencil.A), False)
        scales = np.ones(len(T))
        if balance:
            T, scales = small.balanced(T)
        # The QR algorithm keeps small eigenvalues accurate if the large entries come first.
        order = np.argsort(-np.abs(T.diagonal()), kind="stable")
        back, d = np.argsort(order), scales[:, None]
        left = _Equivalence(
            lambda F: (inverse(rows * F, False) / d)[order],
            lambda F: rows * inverse(F[back] / d, True),
        )
        right = _Equivalence(lambda Y: d * Y[back], lambda Y: (d * Y)[order])
        return cls(pencil, T[np.ix_(order, order)], left, right)

    def transposed(self, pencil: Pencil) -> StandardForm:
        """Return the form of the transposed `pencil`, which shares the Schur form."""
        return StandardForm(pencil, self.T.T, self.right.T, self.left.T, self)

    @cached_property
    def operator(self) -> small.LyapunovOperator:
        """The Schur form of `T`."""
        if self._original:
            return self._original.operator.transposed()
        return small.LyapunovOperator(self.T)

    @property
    def noise(self) -> float:
        """The size of the rounding errors in a well-conditioned eigenvalue."""
        return EPS * float(np.linalg.norm(self.T))


def fits(n: int, *, riccati: bool) -> bool:
    """Whether this solver may be chosen without being asked for."""
    return 8 * n * n * (_RICCATI_ARRAYS if riccati else _LYAPUNOV_ARRAYS) <= AFFORDABLE_BYTES


def solve(equation: Equation, form: StandardForm) -> Array | None:
    """Return a factor of the solution; None if no stabilising one was found.

    A solution with a small residual can still be so indefinite that its factor has a large one.
    So it is corrected from a residual with extra digits, until it is right to the last ones.
    """
    B, C = equation.B, equation.C

    def congruence(side: _Equivalence, Y: Array) -> Array:
        X = side.forward(side.forward(Y).T)
        return np.asarray((X + X.T) / 2)

    if C is None:
        operator, constant = form.operator, form.left.forward(B)
        with np.errstate(all="ignore"):
            Y: Array | None = operator.solve(constant @ constant.T)
    else:
        output = form.right.backward(C.T).T
        if (Y := small.riccati(form.T, form.left.forward(B), output)) is not None:
            operator = small.LyapunovOperator(form.T - Y @ output.T @ output)
    if Y is None:
        return None
    with np.errstate(all="ignore"):
        X, before = congruence(form.right, Y), 1.0
        del Y
        for _ in range(_CORRECTIONS):
            change = congruence(form.left, _residual(equation, X))
            change = congruence(form.right, operator.solve(change))
            size = np.abs(change).max() / np.abs(X).max()
            if not size < _PROGRESS * before:
                break
            X += change
            if size * size <= EPS * before:  # The next change would be as much smaller again.
                break
            before = size
    return small.semidefinite_factor(X) if np.isfinite(X).all() else np.zeros((len(X), 0))


def _residual(equation: Equation, X: Array) -> Array:
    """Return the residual of a symmetric matrix, with no loss from cancellation."""
    (A, E), B, C = equation.pencil.explicit, equation.B, equation.C
    parts = [
        slice(*ends) for ends in pairwise(np.unique(np.linspace(0, len(X), _PARTS + 1, dtype=int)))
    ]
    high, low, R = (np.empty_like(X) for _ in range(3))
    for part in parts:
        EX = precise.exactly(X[part]) if equation.pencil.E is None else precise.product(E[part], X)
        high[:, part], low[:, part] = precise.product(A, EX.high.T)
        low[:, part] += A @ EX.low.T
    factors = [(1, precise.exactly(B))]
    if C is not None:
        XC = precise.product(X, C.T)
        K = precise.product(E, XC.high)
        factors.append((-1, precise.Pair(K.high, K.low + E @ XC.low)))
    for part in parts:
        terms = [precise.Pair(high[part], low[part]), precise.Pair(high[:, part], low[:, part]).T]
        for sign, F in factors:
            terms.append(precise.pair_product(precise.Pair(*(sign * M[part] for M in F)), F.T))
        R[part] = precise.total(terms).rounded()
    return R
