import numpy as np
import oracles
import pytest
import scipy.linalg as la
import scipy.sparse as sp

from relyap import balanced_truncation, hankel_singular_values
from relyap.backends.native.multifrontal import Analysis

A, B, C, E = oracles.problem(24, r=2, mass=True)


def response(A, B, C, E, omega):
    return C @ la.solve(1j * omega * oracles.dense(E, len(B)) - oracles.dense(A), B)


@pytest.fixture(scope="module")
def expected():
    P, Q = oracles.solution(A, B, None, E), oracles.solution(A.T, C.T, None, E.T)
    return np.sqrt(np.sort(la.eigvals(P @ E.T @ Q @ E).real)[::-1][:10])


@pytest.mark.parametrize("method", ["auto", "dense", "rksm"])
def test_hankel_singular_values_agree_with_dense_gramians(method, expected):
    assert hankel_singular_values(A, B, C, E, method=method)[:10] == pytest.approx(
        expected, rel=1e-6
    )


def test_the_model_is_balanced_and_the_smallest_within_the_tolerance():
    model = balanced_truncation(A, B, C, E, tol=1e-3)
    k = len(model.A)
    for gramian in (oracles.solution(model.A, model.B), oracles.solution(model.A.T, model.C.T)):
        assert gramian == pytest.approx(np.diag(model.hsv[:k]), abs=1e-8 * model.hsv[0])
    errors = [
        la.norm(response(A, B, C, E, w) - response(model.A, model.B, model.C, None, w), 2)
        for w in (0, 0.1, 1, 10)
    ]
    assert model.hsv[k] / 10 < max(errors) <= model.error_bound <= 1e-3
    assert balanced_truncation(A, B, C, E, order=k - 1).error_bound > 1e-3


def test_the_gramians_share_their_ordering_and_factorisations(monkeypatch):
    calls, factorise = [], Analysis.factorise
    monkeypatch.setattr(Analysis, "factorise", lambda *args: calls.append(args) or factorise(*args))
    hankel_singular_values(A, B, C, E, shifts=[-0.1, -1.0, -2 + 2j, -5.0])
    assert len(calls) == 4
    assert len({analysis for analysis, _ in calls}) == 1


def _corners():
    """Input and output so far apart that the response is 1e-12 of the Gramians."""
    line = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(30, 30)) * 31**2
    return sp.kronsum(line, line) - 100 * sp.eye_array(900), np.eye(900, 1), np.eye(1, 900, 899)


def _slow_and_barely_excited():
    B = np.append(np.ones(699), 1e-8)[:, None]
    return sp.diags_array(-np.append(np.geomspace(1, 1e5, 699), 1e-9)), B, np.ones((1, 700))


@pytest.mark.parametrize("system", [_corners, _slow_and_barely_excited])
def test_the_bound_covers_what_a_small_residual_hides(system):
    A, B, C = system()
    model = balanced_truncation(A, B, C, order=4)
    for omega in (0, 1e-9, 30, 300):
        error = response(A, B, C, None, omega) - response(model.A, model.B, model.C, None, omega)
        assert abs(error) <= model.error_bound
