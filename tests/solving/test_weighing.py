from types import SimpleNamespace

import numpy as np
import oracles
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose
from reduction import systems
from scipy.sparse.linalg import LinearOperator

from relyap.equations.base import Equation
from relyap.pencils.scaling import Units
from relyap.solving import weighing

EPS = np.finfo(float).eps
DENSE, SPARSE = SimpleNamespace(dense=True), SimpleNamespace(dense=False)


def damping(poles, shifts):
    """The ADI factor of each pole (a row) for each shift."""
    return np.abs(np.subtract.outer(poles, shifts) / np.add.outer(poles, np.conj(shifts)))


@pytest.mark.parametrize("covered", [0.15, 0.8])
def test_the_kept_poles_cover_all_others_and_not_each_other(covered):
    rng = np.random.default_rng(0)
    poles = -(10 ** rng.uniform(0, 2, 200)) + 30j * rng.random(200)
    kept = weighing.spread_out(poles, covered)
    assert np.isin(kept, poles).all()
    assert kept[0] == poles.max()
    assert damping(poles, kept).min(axis=1).max() <= covered
    assert (damping(kept, kept) + np.eye(len(kept))).min() > covered


def test_unstable_poles_are_mirrored_and_integrators_left_out():
    assert weighing.spread_out(np.array([0, 1, -1, 50.0]), 0.5).tolist() == [-1, -50]
    assert weighing.spread_out(np.array([0, 1, 3j]), 0.5).size == 2


@pytest.mark.parametrize("frame", [DENSE, SPARSE])
def test_no_poles_need_no_shifts(frame):
    assert weighing.shifts_for(frame, np.zeros(0)) == []


def test_a_shift_a_decade_covers_a_real_spectrum_in_real_arithmetic():
    poles = -np.geomspace(1, 1e20, 300)
    shifts = weighing.shifts_for(SPARSE, poles)
    assert {type(shift) for shift in shifts} == {float}
    assert damping(poles, shifts).min(axis=1).max() < 0.9
    assert 15 < len(shifts) < 30


@pytest.mark.parametrize("count", [1, 3, 100])
def test_dense_shifts_sample_the_poles_and_go_to_the_axis_at_the_least_damped(count):
    poles = -np.random.default_rng(1).uniform(0.01, 0.02, count) + 1j * np.arange(1, count + 1)
    *sample, on_axis = weighing.shifts_for(DENSE, poles)
    assert on_axis.imag == poles.max().imag
    assert 1e-3 * poles.max().real < on_axis.real < 0
    assert min(count, 8) <= len(set(sample)) == len(sample) <= 20
    assert {poles[0], poles[-1]} <= set(sample) <= set(poles)
    assert np.diff(np.imag(sample)).max(initial=0) <= 15


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_a_few_repeatable_combinations_stand_for_many_columns(size):
    few = weighing._few(size * np.eye(30))
    assert few.all()
    assert 2 <= np.linalg.matrix_rank(few) == few.shape[1] <= 8
    assert np.abs(few).max() == 1
    assert np.array_equal(few, weighing._few(size * np.eye(30)))
    assert_allclose(weighing._few(size * np.diag([1, -2])), np.diag([0.5, -1]))


def weighed(system, Z, shifts, quadratic=None):
    A, B, C, E = system
    frame = systems.frame(A, E, dense=True)
    equation = Equation.normalised(frame.pencil, B, quadratic)
    return weighing.weighted_error(
        equation, Z / equation.scale, frame.solvers.transposed, C, shifts
    )


@pytest.mark.parametrize(
    ("X", "shift", "error"), [(2, -4.0, 0), (1.98, -4.0, 0.01), (0, -4.0, 1), (3, -24.0, 1 / 9)]
)
def test_a_lag_shows_the_relative_error_of_its_gramian(X, shift, error):
    """Its Gramian is 2. A faster shift judges the error beside a larger size."""
    found, _ = weighed(systems.lag(-4, 4, 5), np.sqrt([[X]]), [shift])
    assert found == pytest.approx(error, abs=1e-14)


@pytest.mark.parametrize(("X", "quadratic"), [(2.0, None), (1.0, np.sqrt([[8.0]]))])
def test_without_cancellation_the_noise_is_the_machine_precision(X, quadratic):
    error, noise = weighed(systems.lag(-4, 4, 5), np.sqrt([[X]]), [-1.0], quadratic)
    assert error < 1e-14
    assert noise / EPS == pytest.approx(1)


def test_a_feedback_that_is_far_too_large_is_wrong_by_its_own_size():
    error, _ = weighed(systems.lag(-1), np.array([[1e3]]), [-1.0], np.eye(1))
    assert error == pytest.approx(1, 1e-5)


@pytest.mark.parametrize("stiff", ["A", "E"])
def test_the_noise_is_what_rounding_the_entries_does_to_the_hankel_value(stiff):
    spring, b = np.eye(2) + 1e6 * np.array([[1, -1], [-1, 1]]), np.ones((2, 1))
    system = (-spring, b, b.T, None) if stiff == "A" else (-np.eye(2), b, b.T, spring)
    _, noise = weighed(system, b / np.sqrt(2), [-1.0])
    assert 0.3 < noise / (2e6 * EPS) < 3


@pytest.mark.parametrize("riccati", [False, True])
@pytest.mark.parametrize("shifts", [[-0.5], [-3 + 2j], [-1.0, -2 + 5j, -90.0]], ids=str)
def test_the_error_is_the_dense_residual_as_the_outputs_see_it(riccati, shifts):
    A, B, C, E = system = systems.generic(mass=True)
    quadratic = C if riccati else None
    Z = 0.9 * la.cholesky(oracles.solution(A, B, quadratic, E), lower=True)
    R = oracles.residual_matrix(A, B, quadratic, E, Z @ Z.T)
    errors, sizes = [], []
    for shift in shifts:
        V = la.solve((A + shift * E).T, C.T)
        V = np.hstack([V.real, V.imag])
        errors.append(la.norm(V.T @ R @ V, 2))
        sizes += [-shift.real * la.norm(V.T @ E @ Z, 2) ** 2, la.norm(V.T @ B, 2) ** 2]
    assert weighed(system, Z, shifts, quadratic)[0] == pytest.approx(max(errors) / max(sizes))


def test_neither_error_nor_noise_has_a_unit():
    system, rng = systems.generic(mass=True), np.random.default_rng(2)
    Z, shifts = rng.standard_normal((5, 3)), np.array([-1, -4 + 3j])
    rows, columns = 10 ** rng.uniform(-3, 3, (2, 5))
    A, B, C, E = systems.in_units(system, rows, columns)
    found = weighed((1e4 * A, 1e2 * B, 1e-7 * C, E), Z / columns[:, None], 1e4 * shifts)
    assert_allclose(found, weighed(system, Z, shifts), 1e-6)


@pytest.mark.parametrize(("asymmetry", "least", "most"), [(1e-14, 0, 1e-6), (1e-7, 0.9, 1.1)])
@pytest.mark.parametrize("rate", [1e-8, 1e8])
def test_only_a_response_that_cancels_to_rounding_counts_as_zero(asymmetry, least, most, rate):
    system = -rate * np.eye(2), np.ones((2, 1)), np.array([[1.0, -1]]), None
    Z = np.array([[1], [1 + asymmetry]]) / np.sqrt(2 * rate)
    assert least <= weighed(system, Z, [-rate])[0] / 2 <= most


@pytest.mark.parametrize(("C", "shifts"), [([[0.0]], [-1.0]), ([[1.0]], []), ([], [-1.0])], ids=str)
def test_what_no_output_sees_has_no_error(C, shifts):
    A, B, _, E = systems.lag(-1)
    assert weighed((A, B, np.reshape(C, (-1, 1)), E), np.ones((1, 1)), shifts) == (0, 0)


@pytest.mark.parametrize(("share", "error"), [(0, 1), (1, 0)])
def test_only_a_failed_solve_vouches_for_nothing(share, error):
    equation = Equation.normalised(systems.frame(-np.eye(2), dense=True).pencil, np.eye(2, 1))
    dual = SimpleNamespace(roughly=lambda shift, rhs: share * rhs / (shift - 1))
    found = weighing.weighted_error(equation, np.eye(2, 1) / np.sqrt(2), dual, np.eye(1, 2), [-1.0])
    assert found == pytest.approx((error, 0))


def waste(frame, system):
    """How much larger the Gramians are in the frame's units than in the best ones."""
    A, B, C, E = systems.in_units(system, frame.units.rows, frame.units.columns)
    P, Q = systems.gramians((A, B, C, E))
    p, q = np.diag(P), np.diag(E.T @ Q @ E)
    return np.sqrt(p.sum() * q.sum()) / np.sqrt(p * q).sum()


def lags(unit):
    """Decoupled lags, so that no entry of A shows the unit of the first."""
    return systems.parallel(systems.lag(-1, unit, 1 / unit), systems.lag(-9), systems.lag(-50))


def improved(system, shifts):
    A, B, C, E = system
    frame = systems.frame(A, E, dense=True)
    return weighing.better_frame(frame, frame.solvers, B, C, shifts)


def test_units_change_only_if_they_hide_a_state():
    assert improved(lags(1), [-1.0, -30.0]) is None
    assert waste(improved(lags(1e-6), [-1.0, -30.0]), lags(1e-6)) < 3


@pytest.mark.parametrize("silent", [1, 2], ids=["B", "C"])
def test_no_solve_is_made_for_a_system_without_a_response(silent):
    system = [0 * part if i == silent else part for i, part in enumerate(lags(1e-6)[:3])]
    frame = systems.frame(system[0], dense=True)
    solvers = SimpleNamespace(transposed=None)
    assert weighing.better_frame(frame, solvers, *system[1:], [-1.0]) is None


def test_the_responses_estimate_the_diagonals_of_both_gramians(monkeypatch):
    """Over logarithmically even frequencies, their sum is the integral that defines these."""
    found = []
    monkeypatch.setattr(weighing.Scaler, "from_gramians", lambda _, *pq: found.extend(pq))
    A, B, C, E = systems.generic(3, 2, 2, mass=True)
    B[0] = C[:, 1] = 0
    improved((A, B, C, E), 1j * np.geomspace(1e-3, 1e4, 30))
    P, Q = systems.gramians((A, B, C, E))
    for estimate, exact in zip(found, (np.diag(P), np.diag(E.T @ Q @ E)), strict=True):
        assert_allclose(estimate / estimate.sum(), exact / exact.sum(), 0.02)


def test_a_survey_finds_good_units_without_the_poles():
    for unit in (1, 1e-6):
        A, B, C, _ = lags(unit)
        found = weighing.surveyed(systems.frame(A, dense=True), B, C)
        assert found is None if unit == 1 else waste(found, lags(unit)) < 3


def test_an_operator_without_a_transpose_is_not_surveyed():
    A, B, C, _ = lags(1e-6)
    operator = LinearOperator((3, 3), A.dot, dtype=float)
    assert weighing.surveyed(systems.frame(operator, dense=False), B, C) is None


@pytest.mark.parametrize(("decades", "least", "most"), [(0, 1, 4), (8, 6, 9), (60, 9, 20)])
def test_a_survey_runs_up_the_axis_at_a_bounded_cost(monkeypatch, decades, least, most):
    shifts, frame = [], systems.frame(-np.eye(2), dense=True)
    vars(frame.solvers).update(smallest=1e-3, largest=10.0 ** (decades - 3))
    monkeypatch.setattr(weighing, "better_frame", lambda *args: shifts.extend(args[-1]))
    weighing.surveyed(frame, np.ones((2, 1)), np.ones((1, 2)))
    assert least <= len(shifts) <= most
    assert_allclose(np.imag(shifts), np.logspace(-3, decades - 3, len(shifts)))
    assert all(-1e-2 * shift.imag < shift.real < 0 for shift in shifts)


@pytest.mark.parametrize("gains", [2, np.inf])
def test_surveys_build_on_each_other_and_come_to_an_end(monkeypatch, gains):
    seen = []

    def doubled(frame, solvers, B, C, shifts):
        seen.append(B.item() / C.item())
        step = Units(np.array([2.0]), np.array([0.5]))
        return frame.rescaled(step) if len(seen) <= gains else None

    monkeypatch.setattr(weighing, "better_frame", doubled)
    found = weighing.surveyed(systems.frame(-np.eye(1), dense=True), np.eye(1), np.eye(1))
    assert 3 <= len(seen) <= min(gains + 1, 10)
    assert seen == [4**i for i in range(len(seen))]
    assert found.units.rows == 2 ** min(gains, len(seen))


@pytest.mark.parametrize(
    ("link", "mass", "dense", "rescaled", "surveyed"),
    [
        (1, 1, True, None, True),
        (1, 1, False, False, False),
        (1, 1e12, False, True, False),
        (1e6, 1, False, True, True),
    ],
)
def test_an_iteration_starts_with_a_survey_only_if_the_entries_are_lopsided(
    link, mass, dense, rescaled, surveyed
):
    A = la.block_diag(-1, mass * np.array([[-3, link], [1 / link, -3]]))
    B, C = np.array([[1e-6], [mass], [mass / link]]), np.array([[1e6, 1, link]])
    system = A, B, C, np.diag([1, mass, mass])
    frame = weighing.first_frame(systems.frame(A, system[3], dense=dense), B, C)
    assert (waste(frame, system) < 10) == surveyed
    assert frame.units.trivial == (rescaled is False)
