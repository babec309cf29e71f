import numpy as np
import oracles
import pytest

from relyap import residual, solve_lyapunov, solve_riccati
from relyap.inputs import as_equation


@pytest.mark.parametrize("work", [0, np.inf], ids=["lanczos", "qr"])
@pytest.mark.parametrize("riccati", [False, True])
@pytest.mark.parametrize("noise", [0, 1e-7, 1])
def test_agrees_with_the_dense_residual(monkeypatch, work, riccati, noise):
    A, B, C, E = oracles.problem(20, r=3, mass=True)
    Z = (solve_riccati(A, B, C, E) if riccati else solve_lyapunov(A, B, E)).Z
    Z = Z + noise * np.random.default_rng(0).standard_normal(Z.shape)
    equation = as_equation(A, B, C, E, trans=False, riccati=riccati)
    monkeypatch.setattr(residual, "_QR_WORK", work)
    expected = oracles.residual(A, B, C if riccati else None, E, Z)
    assert residual.true_residual(equation, Z / equation.scale) == pytest.approx(expected, rel=5e-3)
