import numpy as np
import pytest

from relyap.shifts.wachspress import optimal_shifts


@pytest.mark.parametrize("ratio", [1.0, 1e-1, 1e-4, 1e-10])
def test_wachspress_shifts_reach_the_tolerance_and_equioscillate(ratio):
    shifts, x = optimal_shifts(ratio, 1.0, 1e-8), np.geomspace(ratio, 1, 20_001)[:, None]
    left = np.prod((x + shifts) / (x - shifts), axis=1) ** 2
    assert left.max() <= 1e-8
    assert left[[0, -1]] == pytest.approx(left.max(), rel=0.05, abs=1e-30)
