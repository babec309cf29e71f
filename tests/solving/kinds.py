"""Equations of every kind, each made from a standard system whose solution SciPy gives."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator as as_operator

import relyap


def adjoint(M):
    return M.conj().T


def hermitian(M):
    return (M + adjoint(M)) / 2


def distance(M, right):
    return la.norm(M - right) / la.norm(right)


@dataclass
class Case:
    """``E x' = A x + B u``, ``y = C x``, and its finite part ``ξ' = F ξ + G u``, ``y = H ξ + D u``.

    On that part ``x = V ξ`` and ``ξ = W E x``.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    E: np.ndarray
    F: np.ndarray
    G: np.ndarray
    H: np.ndarray
    D: np.ndarray
    V: np.ndarray
    W: np.ndarray
    discrete: bool
    given: object
    Q: np.ndarray
    R: np.ndarray
    N: np.ndarray  # The cross term is Cᴴ N.

    @property
    def mass(self):
        return sp.csr_array(self.E)

    def lyapunov(self, trans=False, **options):
        """Return the solution, and its ``X`` on the finite part."""
        A, B, E = self.given, self.B, self.mass
        if trans:
            A, B, E = self._adjoint(), adjoint(B), adjoint(E)
        found = relyap.solve_lyapunov(A, B, E, trans=trans, discrete=self.discrete, **options)
        Z = self.W @ self.E @ found.Z
        return found, Z @ adjoint(Z)

    def riccati(self, trans=True, **options):
        """Return the solution of the control problem, or of its dual, and the control gain."""
        A, B, C, E = self.given, self.B, self.C, self.mass
        weights = {"Q": self.Q, "R": self.R, "S": adjoint(C) @ self.N}
        if not trans:
            A, B, C, E = self._adjoint(), adjoint(C), adjoint(B), adjoint(E)
        found = relyap.solve_riccati(
            A, B, C, E, trans=trans, discrete=self.discrete, **weights, **options
        )
        return found, found.feedback if trans else adjoint(found.feedback)

    def _adjoint(self):
        A = self.given
        return adjoint(A) if sp.issparse(A) else A.H

    def gramian(self):
        F, constant = self.F, self.G @ adjoint(self.G)
        if self.discrete:
            return la.solve_discrete_lyapunov(F, constant)
        return la.solve_continuous_lyapunov(F, -constant)

    def _cost(self):
        H, D, Q, N = self.H, self.D, self.Q, self.N
        R = self.R + adjoint(D) @ Q @ D + adjoint(D) @ N + adjoint(N) @ D
        return hermitian(adjoint(H) @ Q @ H), hermitian(R), adjoint(H) @ (Q @ D + N)

    def gain(self):
        """Return the optimal gain on the finite part."""
        F, G, (Q, R, S) = self.F, self.G, self._cost()
        if self.discrete:
            X = la.solve_discrete_are(F, G, Q, R, s=S)
            return la.solve(R + adjoint(G) @ X @ G, adjoint(G) @ X @ F + adjoint(S))
        return la.solve(R, adjoint(G) @ la.solve_continuous_are(F, G, Q, R, s=S) + adjoint(S))

    def lyapunov_residual(self, Z):
        AZ, EZ, B = self.A @ Z, self.E @ Z, self.E @ self.V @ self.G
        return la.norm(self._linear(AZ, EZ) + B @ adjoint(B), 2) / la.norm(B, 2) ** 2

    def riccati_residual(self, Z):
        P, (Q, R, S) = self.W @ self.E, self._cost()
        AZ, EZ, BZ = (adjoint(M) @ Z for M in (self.A, self.E, self.B))
        N = (AZ if self.discrete else EZ) @ adjoint(BZ) + adjoint(P) @ S
        quadratic = N @ la.solve(R + self.discrete * BZ @ adjoint(BZ), adjoint(N))
        constant = adjoint(P) @ Q @ P
        return la.norm(self._linear(AZ, EZ) + constant - quadratic, 2) / la.norm(constant, 2)

    def _linear(self, AZ, EZ):
        if self.discrete:
            return AZ @ adjoint(AZ) - EZ @ adjoint(EZ)
        return AZ @ adjoint(EZ) + EZ @ adjoint(AZ)


def case(kinds, seed=0, *, k=24, unstable=False, decades=0.0):
    """Return a system with the structures named in `kinds`, in shuffled rows and random units."""
    rng, kinds, m, p = np.random.default_rng(seed), set(kinds.split()), 2, 3

    def draw(*shape):
        real, imaginary = rng.standard_normal((2, *shape))
        return real + 1j * imaginary if "complex" in kinds else real

    if discrete := "discrete" in kinds:
        diagonal, coupling, outlier = rng.uniform(-0.6, 0.7, k), 0.08, 1.3
    else:
        diagonal, coupling, outlier = -np.geomspace(1, 30, k), 0.25, 0.7
    diagonal[0] = outlier if unstable else diagonal[0]
    bands = coupling * draw(k - 1).clip(-1.5, 1.5)
    F = np.diag(diagonal) + np.diag(bands, 1) - np.diag(bands.conj(), -1)
    extra = 4 if kinds & {"index1", "index2"} else 0
    n, nilpotent = k + extra, np.diag([1.0, 0, 1], 1) * ("index2" in kinds)
    G, H, G2, H2 = draw(k, m), draw(p, k), draw(extra, m), draw(p, extra)
    if "index2" in kinds:  # No output sees a derivative of an input.
        H2[:, 0], G2[3] = 0, 0
    A0, E0 = la.block_diag(F, np.eye(extra)), la.block_diag(np.eye(k), nilpotent[:extra, :extra])
    left, right = (
        10 ** rng.uniform(-decades, decades, (n, 1))
        * (np.eye(n) + np.diag(0.3 * draw(n - 1), side))[rng.permutation(n)]
        for side in (1, -1)
    )
    A, E = left @ A0 @ right.T, left @ E0 @ right.T
    given = as_operator(A) if "operator" in kinds else sp.csr_array(A)
    if "updated" in kinds:
        K, L = left[:, :k] @ draw(k, 2) / 8, draw(2, k) @ right.T[:k] / 8
        given = as_operator(sp.csr_array(A + K @ L)) - as_operator(K) @ as_operator(L)
    Q, R, N = np.eye(p), np.eye(m), np.zeros((p, m))
    if "weights" in kinds:
        W = draw(p + m, p + m + 1)
        W = W @ adjoint(W)
        Q, R, N = W[:p, :p], W[p:, p:], W[:p, p:]
    V, W = la.inv(right.T)[:, :k], la.inv(left)[:k]
    B, C = left @ np.vstack([G, G2]), np.hstack([H, H2]) @ right.T
    return Case(A, B, C, E, F, G, H, -H2 @ G2, V, W, discrete, given, Q, R, N)
