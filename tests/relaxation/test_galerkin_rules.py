"""The rules for RKSM and EKSM, on states of the library's own iteration."""

from dataclasses import replace
from itertools import islice

import numpy as np
import oracles
import pytest
import scipy.linalg as la
from inexact import setup

from relyap.methods import rksm
from relyap.relaxation import Relax1, Relax2, ScaleFree
from relyap.shifts.base import Cyclic
from relyap.states import State

A, B, *_ = oracles.problem(6, r=2)
A, EPS, SHIFTS = A.toarray(), 1e-8, np.array([-0.5, -6.0, -2.0, -1.0])


def close(value, rel=1e-9):
    return pytest.approx(value, rel=rel, abs=0)


def before_step(k, scale=1.0):
    """Return the state before step k of an exact run on ``scale A``, its basis and ``B``."""
    equation, states = setup(scale * A, B), []

    def exactly(state, shift):
        Y, t = state.Y(), state.continuation(shift)
        states.append(replace(state, Y=lambda: Y, continuation={shift: t}.get))
        return 0.0

    shifts = Cyclic((scale * SHIFTS).tolist())
    steps = list(islice(rksm.iterate(equation, shifts, exactly, continuation="last"), k))
    return states[-1], steps[-1].basis, equation.B


def budget(k):
    return EPS * k / (k + 10)


def test_the_first_tolerances_of_the_papers_table():
    state = before_step(1)[0]
    for kind in (Relax1, Relax2):
        assert kind(delta=0.01).tolerance(state, -1.0, 1e-8) == close(2e-12)


@pytest.mark.parametrize("k", [2, 4])
@pytest.mark.parametrize("kind", [Relax1, Relax2])
def test_relax_sk_prac_for_blocks(kind, k):
    state, Q, B = before_step(k)
    sources, rule = np.split(Q[:, :-2], k - 1, axis=1), kind(delta=0.5, j_max=20, radius=None)
    H = Q.T @ np.hstack(
        [la.solve(A + a * np.eye(36), q) for a, q in zip(SHIFTS, sources, strict=False)]
    )
    row, V = H[-2:] @ la.inv(H[:-2]), Q[:, :-2]
    if kind is Relax2:
        row, V = np.hstack([-row, np.eye(2)]), Q
    weight = la.norm(row @ oracles.solution(V.T @ A @ V, V.T @ B), 2)
    assert rule.tolerance(state, -1.0, EPS) == close(0.5 * EPS / (20 * weight))


@pytest.mark.parametrize("kind", [Relax1, Relax2])
def test_a_practical_rule_is_the_printed_one_for_a_spectral_radius_of_ten(kind):
    state = before_step(3)[0]
    scaled = before_step(3, 10 / state.pencil.largest)[0]
    printed = kind(radius=None).tolerance(scaled, -1.0, EPS)
    assert kind().tolerance(state, -1.0, EPS) == close(printed)


@pytest.mark.parametrize("kind", [Relax1, Relax2])
def test_without_a_row_a_practical_rule_goes_by_the_residual(kind):
    state = before_step(3)[0]
    unsolved = replace(state, previous_Y=0 * state.previous_Y, Y=lambda: 0 * state.T)
    for each in (unsolved, State(None, 3, state.residual)):
        assert kind().tolerance(each, -1.0, EPS) == close(0.1 * EPS / (50 * state.residual))


@pytest.mark.parametrize("kind", [Relax1, Relax2, ScaleFree])
def test_a_zero_residual_allows_the_loosest_solve(kind):
    assert kind().tolerance(State(None, 3, 0.0), -1.0, EPS) == 0.1


@pytest.mark.parametrize(("shift", "last", "gain"), [(-2.0, 3, 1), (-4 + 3j, 4, 5 / 3)])
def test_the_scale_free_rule_for_eksm(shift, last, gain):
    tau = ScaleFree().tolerance(State(None, 3, 0.01), shift, EPS)
    assert tau * gain * 0.01 == close(budget(last) - budget(2))


@pytest.mark.parametrize("k", [1, 2, 4])
def test_the_scale_free_weight_is_the_last_row_of_the_inverse_hessenberg_matrix_times_Y(k):
    state, Q, B = before_step(k)
    T, sources, shift = Q.T @ A @ Q, np.split(np.eye(2 * k), k, axis=1), SHIFTS[k - 1]
    # On the basis, the exact solves so far are the Galerkin ones.
    H = np.hstack(
        [la.solve(T + a * np.eye(2 * k), e) for a, e in zip(SHIFTS, sources, strict=False)]
    )
    weight = la.norm(la.solve(H, oracles.solution(T, Q.T @ B))[-2:], 2)
    for residual, used in ((weight / 2, weight), (weight * 2, weight * 2)):
        tau = ScaleFree().tolerance(replace(state, residual=residual), shift, EPS)
        assert tau * used == close(budget(k) - budget(k - 1))


def test_the_scale_free_rule_does_not_depend_on_the_units_of_A():
    first, second = (
        ScaleFree().tolerance(replace(before_step(3, c)[0], residual=0.0), -2.0 * c, EPS)
        for c in (1, 1e6)
    )
    assert first == close(second)
    assert first < 1e-3


def test_a_shift_that_mirrors_a_ritz_value_gets_the_tightest_solve():
    state = replace(before_step(1)[0], T=np.diag([-SHIFTS[0], -1.0]))
    assert ScaleFree().tolerance(state, SHIFTS[0], EPS) == ScaleFree().tau_min
