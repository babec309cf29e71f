"""The rules for LR-ADI, against the printed formulas and the gap that they allow at worst."""

from types import SimpleNamespace

import numpy as np
import pytest

from relyap.relaxation import Relax1, Relax2, ScaleFree, Theory1, Theory2
from relyap.states import AdiState

EPS, W, SIGMA = 1e-3, 0.25, 0.7
REAL, PAIR = -2.5, -4 + 3j


def close(value, rel=1e-12):
    return pytest.approx(value, rel=rel, abs=0)


def allowed(rule, shift, k=1, u=0.0, w=W, eps=EPS, sigma=SIGMA):
    """Return the rule's bound on ``‖s_k‖``."""
    equation = SimpleNamespace(pencil=SimpleNamespace(resolvent_norm={shift: sigma}.get))
    return w * rule.tolerance(AdiState(equation, k, w * w, None, None, None, u), shift, eps)


def real_columns(alpha):
    """Return the weights of (Re v, Im v) in the new columns (Benner, Kürschner and Saak, 2013)."""
    if not alpha.imag:
        return np.array([[np.sqrt(-2 * alpha), 0]])
    delta = alpha.real / alpha.imag
    return 2 * np.sqrt(-alpha.real) * np.array([[1, delta], [0, np.hypot(1, delta)]])


def gain(alpha):
    """Return the weight of the worst ``s`` in a new column, over that of a real one."""
    first = real_columns(alpha)[0]
    return np.linalg.norm(first) / first[0]


def test_the_first_tolerances_of_the_papers_table():
    assert allowed(Relax1(), REAL, w=1.0, eps=1e-8) == close(5e-11)
    assert allowed(Relax2(), REAL, w=1.0, eps=1e-8) == close(5e-11)


@pytest.mark.parametrize("shift", [REAL, PAIR])
def test_relaxadi_prac(shift):
    k, u, last = 7, 1e-5, 7 if shift == REAL else 8
    assert allowed(Relax1(j_max=20), shift, k, u) == close(EPS / (4 * 20 * W))
    second = (last * EPS / 20 - 2 * u) / (4 * W)
    assert allowed(Relax2(j_max=20), shift, k, u) == close(second / gain(shift))


@pytest.mark.parametrize("shift", [REAL, PAIR])
@pytest.mark.parametrize("w", [W, 1e-2])
@pytest.mark.parametrize(("kind", "share"), [(Theory1, EPS / 20), (Theory2, 3 * EPS / 20 - 2e-5)])
def test_a_theoretical_rule_spends_its_share_in_the_worst_case(kind, share, w, shift):
    s = allowed(kind(j_max=20, tau_max=0.9), shift, 3, 1e-5, w)
    # The proof of Theorem 10, if the estimate of the resolvent is too low by a factor of 1.1.
    v, columns = 1.1 * SIGMA * (w + s), real_columns(shift)
    assert 2 * np.sum(columns**2) * s * v == close(len(columns) * share)


@pytest.mark.parametrize("kind", [Relax2, Theory2])
def test_an_overspent_budget_asks_for_the_tightest_solve(kind):
    assert allowed(kind(), REAL, 2, u=1.0) == W * kind().tau_min


def test_a_vanishing_estimate_of_the_resolvent_is_not_taken_at_its_word():
    # σ γ² counts as one, and then 2 s (w + s) is the share.
    s = allowed(Theory1(), REAL, sigma=0.0)
    assert 2 * s * (W + s) == close(EPS / 50)


@pytest.mark.parametrize("kind", [ScaleFree, Theory1, Theory2])
def test_the_rules_that_promise_a_gap_can_ask_for_full_precision(kind):
    assert allowed(kind(), REAL, w=1.0, eps=1e-30) < 10 * np.finfo(float).eps


@pytest.mark.parametrize("j_max", [1, 10])
def test_the_scale_free_gap_follows_its_budget_and_never_reaches_eps(j_max):
    u, k = 0.0, 1
    for shift in [REAL, PAIR, PAIR, REAL, REAL] * 40:
        s = allowed(ScaleFree(j_max=j_max), shift, k, u)
        u += 2 * W * s * gain(shift)  # The paper's estimate, γ² ‖E v‖ ≤ 2 ‖w‖.
        k += len(real_columns(shift))
        assert 2 * u == close(EPS * (k - 1) / (k - 1 + j_max))
    assert 0.95 * EPS < 2 * u < EPS


@pytest.mark.parametrize("shift", [REAL, PAIR])
def test_an_overspent_scale_free_step_keeps_a_quarter_of_its_own_share(shift):
    rule = ScaleFree(j_max=6)
    on_budget = allowed(rule, shift, 4, u=EPS * 3 / (3 + 6) / 2)
    assert allowed(rule, shift, 4, u=EPS) == close(on_budget / 4)
