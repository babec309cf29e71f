import numpy as np
import oracles
import pytest

from relyap.backends.choice import BACKENDS, dependable
from relyap.linalg.pair import MatrixPair
from relyap.pencils.matrix import MatrixPencil


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("inner", ["direct", "dilu", "bicgstab", "cg"])
def test_a_real_shift_may_come_as_a_complex_number_and_with_a_complex_block(inner):
    A, B, _, E = oracles.problem(6, r=2, mass=True, symmetric=True)
    solver = MatrixPencil(MatrixPair(A, E), dependable(BACKENDS[inner], None, False)).solver
    for shift, rhs in (-2 + 0j, B), (-2.0, B + 1j * B[::-1]), (-2 + 0j, 1j * B), (-2.0, B):
        x = solver.solve(shift, rhs, 1e-11).x
        assert x == pytest.approx(np.linalg.solve((A - 2 * E).toarray(), rhs), abs=1e-9)
    assert solver.name == inner
