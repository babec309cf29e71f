"""A plot's frequencies show what marks each kind of model."""

import numpy as np
import pytest
import scipy.linalg as la

from relyap import ReducedModel, System
from relyap.reduction import comparison


def pair(A, E=None, dt=None):
    """Return a system, and a model with twice its gain."""
    A, B = np.array(A), np.ones((len(A), 1))
    return System(A, B, B.T, E, dt=dt), ReducedModel(A, B, 2 * B.T, np.ones(1), 1.0, E=E, dt=dt)


def compared(system, model, omegas):
    return comparison.compared(comparison.sampled(system, omegas), model, omegas)


def test_a_narrow_peak_is_hit():
    system, model = pair([[-1e-4, 7], [-7, -1e-4]])
    full, reduced, error = compared(system, model, comparison.frequencies(system, model, None))
    assert full.max() == pytest.approx(1e4, rel=1e-3)
    assert np.allclose([reduced / 2, error], full)


def test_a_complex_model_has_its_peak_at_a_negative_frequency():
    system, model = pair([[-1e-3 - 5j]])
    omegas = comparison.frequencies(system, model, None)
    assert omegas[compared(system, model, omegas)[0].argmax()] == -5
    assert omegas.max() == -omegas.min()


def test_a_discrete_model_ends_at_the_nyquist_frequency():
    omegas = comparison.frequencies(*pair(np.diag([1, 0.99, 0]), dt=0.1), None)
    assert omegas.max() == pytest.approx(10 * np.pi)
    assert 1e-3 < omegas.min() < 1e-2


def test_a_polynomial_part_shows_however_late_it_grows():
    system, model = pair(np.diag([-1.0, 1, 1]), la.block_diag(1, 1e-7 * np.eye(2, k=1)))
    gain = compared(system, model, comparison.frequencies(system, model, None))[0]
    assert 5 * gain.min() < gain[-1] < 1e4 * gain.min()


def test_a_narrow_band_fills_much_of_the_plot():
    omegas = comparison.frequencies(*pair([[-1.0]]), [100, 101])
    assert 0.3 < np.mean((omegas > 100) & (omegas < 101)) < 0.7


def test_a_pole_leaves_a_gap():
    gains = compared(*pair([[0.0]]), np.array([0, 2.0]))
    assert np.array_equal(gains, [[np.nan, 0.5], [np.nan, 1], [np.nan, 0.5]], equal_nan=True)
