from types import SimpleNamespace

import numpy as np
import pytest

from relyap.shifts import minimal


def first_shift(values, feedback=False):
    solver = SimpleNamespace(prepared=(), setup_cost=lambda columns: 0.0)
    state = SimpleNamespace(pencil=SimpleNamespace(solver=solver), W=np.ones((9, 1)))
    state.equation = SimpleNamespace(gives_feedback=feedback)
    values = np.append(values, np.conj(values))
    return minimal._plan(state, values, np.eye(len(values)), 1)[0]


def test_a_real_shift_serves_well_damped_modes():
    """Each of the pairs would remove its own modes, and do little for the others."""
    assert first_shift(np.array([1, 3, 9]) * (-4 + 3j)) == pytest.approx(-15)


def test_a_feedback_keeps_to_the_ritz_values():
    values = np.array([1, 3, 9]) * (-4 + 3j)
    assert first_shift(values, feedback=True) in values


def test_lightly_damped_modes_get_their_own_shift():
    values = np.array([1, 3, 9]) * (-0.1 + 3j)
    assert first_shift(values) in values
