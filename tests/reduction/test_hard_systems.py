"""Systems on which a small residual says little about the reduced model."""

import numpy as np
import oracles
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose
from reduction import systems
from scipy import signal

from relyap import ConvergenceError, balanced_truncation, hankel_singular_values, solve_riccati

pytestmark = pytest.mark.filterwarnings("error")
METHODS = pytest.mark.parametrize("method", ["dense", "adi", "rksm"])


def rod(n=40):
    """Return heat conduction, heated and measured all along."""
    A = n**2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    return A, np.full((n, 1), n**-0.5), np.full((1, n), n**-0.5), None


@METHODS
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_resonators_in_other_units_are_in_the_model_and_in_its_bound(method, unit):
    peaks = {5.0: 2.0, 90.0: 0.5, 1500.0: 1e-3}
    natural = systems.parallel(rod(), *(systems.resonator(w, 5e-4, p) for w, p in peaks.items()))
    units = np.append(np.ones(40), np.full(6, unit))
    model = balanced_truncation(
        *systems.in_units(natural, 1 / units, units), tol=0.01, method=method
    )
    assert len(model.A) == 5
    assert_allclose(model.hsv[:7], systems.hankel_values(natural)[:7], 1e-6)
    assert 9e-4 < systems.error(natural, model, list(peaks)) <= model.error_bound <= 0.01


@METHODS
@pytest.mark.parametrize("entry", [hankel_singular_values, balanced_truncation])
@pytest.mark.parametrize(
    ("plant", "place"),
    [
        (systems.lag(0.02, 1e-9, 1e-9), r"0\.02\."),
        (systems.lag(0, 1e-9, 1e-9), "0, on the imaginary axis"),
        (([[0.5, 30], [-30, 0.5]], [[0], [1e-9]], [[1e-9, 0]], None), r"0\.5[+-]30j"),
    ],
    ids=["drift", "integrator", "flutter"],
)
def test_a_faint_unstable_pole_is_refused_and_named(method, entry, plant, place):
    request = {"order": 3} if entry is balanced_truncation else {}
    with pytest.raises(ConvergenceError, match=f"eigenvalue at {place}") as refusal:
        entry(*systems.parallel(rod(), plant), method=method, **request)
    assert refusal.value.cause == "unstable"


@pytest.mark.parametrize("method", ["auto", "adi"])
@pytest.mark.parametrize("form", ["plain", "symmetric"])
def test_a_stiff_structure_in_si_units_is_reduced(method, form):
    """A simply supported steel beam by differences, whose modes are sines."""
    n, length, bending, density = 60, 2.0, 4e3, 6.0
    h = length / (n + 1)
    second = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) / h**2
    K, M, load = bending * h * second @ second, density * h * np.eye(n), np.eye(n)[17]
    F = K if form == "symmetric" else np.eye(n)
    A, E = np.block([[0 * F, F], [-K, -2 * M - 5e-5 * K]]), la.block_diag(F, M)
    B, C = np.append(0 * load, load), np.append(load, 0 * load)
    model = balanced_truncation(sp.csr_array(A), B, C, sp.csr_array(E), order=4, method=method)

    angles = np.pi * np.arange(1, n + 1) / (n + 1)
    omega = np.sqrt(bending / density) * (2 * np.sin(angles / 2) / h) ** 2
    shapes = np.sqrt(2 / (density * length)) * np.sin(18 * angles)
    modes = [
        (np.array([[0, w], [-w, -2 - 5e-5 * w**2]]), [[0], [shape]], [[shape / w, 0]], None)
        for w, shape in zip(omega, shapes, strict=True)
    ]
    modal = systems.parallel(*modes)
    hsv = systems.hankel_values(modal)
    assert_allclose(model.hsv[:6], hsv[:6], 1e-5)
    assert systems.error(modal, model, omega) <= model.error_bound < 2.2 * hsv[4:].sum()


@pytest.mark.parametrize("method", ["auto", "adi"])
@pytest.mark.parametrize("cutoff", [0.02, 3e3])
def test_a_filter_in_companion_form_is_not_called_unstable(method, cutoff):
    A, B, C, _ = signal.tf2ss(*signal.butter(9, 1.0, analog=True))
    # This is the companion form for the cutoff, whose Hankel values are those for any other.
    powers = cutoff ** np.arange(9)
    system = cutoff * A * powers / powers[:, None], B, cutoff * C * powers, None
    model = balanced_truncation(*system, order=6, method=method)
    assert_allclose(model.hsv[:8], systems.hankel_values((A, B, C, None))[:8], 1e-6)
    assert systems.error((cutoff * A, cutoff * B, C, None), model) <= model.error_bound


@pytest.mark.parametrize("method", ["auto", "adi"])
def test_a_cascade_of_amplifiers_is_not_called_unstable(method):
    n, gain = 6, 500.0
    A, B, C = np.eye(n, k=-1) - np.eye(n), np.eye(n, 1), np.eye(1, n, n - 1)
    model = balanced_truncation(gain * np.tril(A, -1) - np.eye(n), B, C, order=3, method=method)
    assert_allclose(model.hsv, gain ** (n - 1) * systems.hankel_values((A, B, C, None)), 1e-6)
    assert systems.error((A, B, gain ** (n - 1) * C, None), model) <= model.error_bound


@pytest.mark.parametrize("method", ["adi", "rksm"])
def test_an_unstable_state_that_no_port_reaches_is_no_pole(method):
    A, B, C, _ = systems.parallel(rod(), systems.lag(0.5, 0, 0))
    model = balanced_truncation(A, B, C, order=3, method=method)
    assert_allclose(model.hsv[:3], systems.hankel_values(rod())[:3], 1e-6)
    assert systems.error(rod(), model) <= model.error_bound


@pytest.mark.parametrize("seed", [0, 3, 7])
def test_a_loose_rtol_is_not_blamed_on_rounding_errors(seed):
    A, B, _ = oracles.hard_pencil("non-normal", 14, seed)
    C = np.random.default_rng(seed).standard_normal((1, 14)) * np.geomspace(1e-3, 1, 14)
    model = balanced_truncation(A, B, C, order=3, method="adi", rtol=1e-2)
    assert systems.error((A, B, C, None), model) <= model.error_bound < model.hsv[0]


@pytest.mark.parametrize("n", [100, 800])
def test_a_response_that_is_zero_by_symmetry_is_no_cause_for_a_refusal(n):
    A, even, _, _ = rod(n)
    odd = np.linspace(-1, 1, n)
    assert hankel_singular_values(A, even, odd)[0] < 1e-9 * hankel_singular_values(A, odd, odd)[0]
    assert la.norm(solve_riccati(A, even, odd, trans=True).feedback) < 1e-8
