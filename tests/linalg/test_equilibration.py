import numpy as np
import pytest
import scipy.sparse as sp

from relyap import gallery
from relyap.linalg.equilibration import equilibrated


@pytest.mark.parametrize("time", [1e-9, 1.0, 1e6])
def test_units_of_rows_columns_and_time_are_undone(time):
    flow = gallery.stokes(6)
    draws = np.random.default_rng(0).uniform(-8, 8, (2, len(flow.B)))
    left, right = map(sp.diags_array, 10**draws)
    A, E = left @ flow.A @ right, time * left @ flow.E @ right
    units, gamma = equilibrated(A, E)
    assert 0.5 <= gamma * time / equilibrated(flow.A, flow.E)[1] <= 2
    size = units.rows[:, None] * (abs(A) + gamma * abs(E)).toarray() * units.columns
    assert np.abs(np.log2([size.sum(axis=0), size.sum(axis=1)])).max() < 1.5
    assert (np.frexp([*units.rows, *units.columns, gamma])[0] == 0.5).all()


def test_a_symmetric_pencil_stays_so():
    flow = gallery.stokes(6)
    units, _ = equilibrated(flow.A, flow.E)
    assert np.array_equal(units.rows, units.columns)
