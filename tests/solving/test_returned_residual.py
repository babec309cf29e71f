"""The residual of the very numbers that a solve returns, where rounding errors reach rtol."""

import numpy as np
import pytest
import rational
import scipy.linalg as la

from relyap import ConvergenceError, solve_riccati


@pytest.mark.parametrize("method", ["dense", "radi"])
def test_no_riccati_factor_is_returned_with_a_residual_above_rtol(method):
    """The outputs barely see the unstable mode, so that X is large and C X cancels."""
    returned = 0
    for seed in range(3):
        rng = np.random.default_rng(seed)
        Q = la.qr(rng.standard_normal((4, 4)))[0]
        A, C = Q @ np.diag([1.0, -1, -2, -3]) @ Q.T, np.array([[1e-2, 1e2, 1, 1]]) @ Q.T
        B = rng.standard_normal((4, 1))
        for rtol in np.geomspace(1e-6, 1e-5, 3):
            try:
                Z = solve_riccati(A, B, C, method=method, rtol=rtol).Z
            except ConvergenceError:
                continue
            returned += 1
            assert rational.residual(A, B, C, None, Z) <= rtol
    assert returned
