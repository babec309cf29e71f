from types import SimpleNamespace

import numpy as np
import oracles
import pytest
import scipy.linalg as la
import spectra
from spectra import STABLE, UNSTABLE, beside_rod, rod, solvers_of, spiral

from relyap.equations.base import Equation
from relyap.methods.dense import StandardForm
from relyap.pencils import modes
from relyap.pencils.modes import Mode
from relyap.solving import stability
from relyap.solving.driver import Run
from relyap.solving.stability import Stability

MODE = Mode(1.0, np.eye(2, 1))
UNSURE, SURE = (Stability(None, certain, -np.ones(1)) for certain in (False, True))


def by_eigenvalues(solvers):
    return stability.from_schur_form(solvers, StandardForm.of(solvers.pencil))


@pytest.mark.parametrize(
    ("mode", "poles", "left", "failed"),
    [
        (None, [], None, False),
        (None, [-1e-30 + 1j], None, False),
        (None, [-1, 1j], None, True),
        (MODE, [-1], None, True),
        (None, [-1], MODE, True),
    ],
)
def test_a_test_fails_by_a_mode_or_a_pole(mode, poles, left, failed):
    assert Stability(mode, False, np.array(poles), left).failed is failed


@pytest.mark.parametrize("judge", [by_eigenvalues, stability.probe])
@pytest.mark.parametrize("name", ["real", "tiny", "mass", "free rod", "oscillator", "penalty 1e18"])
def test_an_unstable_pencil_fails_with_its_mode(judge, name):
    matrices, value, accuracy = UNSTABLE[name]
    test = judge(solvers_of(*matrices))
    assert test.certain
    assert test.failed
    assert abs(test.mode.value - value) <= accuracy * abs(value)


@pytest.mark.parametrize("judge", [by_eigenvalues, stability.probe])
@pytest.mark.parametrize("name", ["rod", "tiny", "light damping", "penalty 1e30"])
def test_a_stable_pencil_passes(judge, name):
    test = judge(solvers_of(*STABLE[name]))
    assert (test.mode, test.left, test.certain, test.failed) == (None, None, True, False)


@pytest.mark.parametrize("value", [0.0, 0.5])
def test_an_eigenvalue_that_is_not_verified_leaves_doubt(monkeypatch, value):
    monkeypatch.setattr(modes, "among", lambda *_: None)
    test = by_eigenvalues(solvers_of(np.diag([value, -1])))
    assert (test.mode, test.certain, test.failed) == (None, False, True)
    assert sorted(test.poles) == [-1, value]


def test_the_poles_of_a_probe_are_its_shifts_without_conjugates():
    test = stability.probe(solvers_of(la.block_diag(spiral(-1 + 2j), -3)), shifts=[-1 + 2j, -3.0])
    assert test.certain
    assert test.poles.tolist() == [-3, -1 + 2j]


@pytest.fixture
def runs(monkeypatch):
    """Record the arguments of each run. Runs end at the `residuals`, if there are any left."""
    record, drive = SimpleNamespace(calls=[], residuals=[]), stability.drive

    def spy(equation, iterates, **options):
        record.calls.append(SimpleNamespace(start=equation.B, **options))
        if not record.residuals:
            return drive(equation, iterates, **options)
        run = Run.empty(equation)
        run.residual = record.residuals.pop(0)
        run.steps.append(SimpleNamespace(shift=-len(record.calls)))
        run.status = "converged" if run.residual <= options["target"] else "stagnated"
        return run

    monkeypatch.setattr(stability, "drive", spy)
    return record


@pytest.mark.parametrize("value", [0.0, 1e-9, 0.5])
def test_a_mode_with_two_thousandths_of_its_usual_share_is_found(runs, value):
    n = 16
    stability.probe(solvers_of(-np.eye(n)))
    Q = la.qr(runs.calls[0].start)[0]
    v = 2e-3 / np.sqrt(n) * Q[:, :1] + Q[:, 1:2]
    v /= la.norm(v)
    test = stability.probe(solvers_of((1 + value) * v @ v.T - np.eye(n)))
    assert test.mode.value == pytest.approx(value, rel=1e-3, abs=1e-15)


@pytest.mark.parametrize(
    ("chances", "certain"),
    [
        ([0.9e-3], True),
        ([1.1e-3, 0.8], True),
        ([0.02, 0.04], True),
        ([0.02, 0.06], False),
        ([2e-3, 0.6], False),
        ([0.04], False),
        ([np.inf], False),
    ],
)
def test_the_chances_of_a_miss_multiply_to_one_in_a_thousand(runs, chances, certain):
    """A run that ends with ‖w‖ misses a mode whose share, usually 1/√n, is below that."""
    n = 25
    runs.residuals = [chance**2 / n for chance in chances]
    test = stability.probe(solvers_of(-np.eye(n)))
    assert (test.mode, test.certain, len(test.poles)) == (None, certain, len(chances))
    assert len({call.start.tobytes() for call in runs.calls}) == len(runs.calls) == len(chances)


def test_inner_residuals_stay_below_the_share_of_a_mode(monkeypatch):
    plans, plan = [], stability.Plan
    monkeypatch.setattr(stability, "Plan", lambda *parts: plans.append(plan(*parts)) or plans[-1])
    stability.probe(solvers_of(-np.eye(25)))
    assert [each.method for each in plans] == ["adi"]
    assert 0 < plans[0].eps <= 1e-3 / 25


def test_a_draw_fixes_the_vector(runs):
    solvers = solvers_of(-np.eye(3))
    stability.probe(solvers)
    for draw in 0, 1:
        stability.probe(solvers, draw)
    default, first, second = (call.start for call in runs.calls)
    assert np.array_equal(default, first)
    assert abs(first.T @ second) < 0.99


def test_a_run_that_goes_badly_ends_at_the_first_mode(monkeypatch):
    bases, search = [], modes.in_basis
    monkeypatch.setattr(modes, "in_basis", lambda *both: bases.append(both[1]) or search(*both))
    assert stability.probe(solvers_of(np.diag([0, -1])), shifts=[-1.0]).mode.value == 0
    assert len(bases) == 1
    assert bases[0].shape[1] < 100


def test_a_run_that_diverges_at_once_is_searched_too():
    test = stability.probe(solvers_of([[1 + 1e-9]]), shifts=[-1.0])
    assert (test.mode.value, test.certain) == (1 + 1e-9, True)


@pytest.mark.parametrize("judge", [stability.probe, stability.examine])
def test_only_the_chosen_rows_are_probed(judge):
    solvers, rows = solvers_of(beside_rod(0.5, 2)), np.array([False, True, True])
    assert not judge(solvers, rows=rows).failed
    assert judge(solvers, rows=~rows).mode.value == 0.5


@pytest.fixture
def probes(monkeypatch):
    """Record the arguments of each probe, and answer with the next of the `results`."""
    record = SimpleNamespace(calls=[], results=[])

    def scripted(solvers, draw=0, rows=None, shifts="minimal"):
        record.calls.append((solvers, draw, shifts))
        return record.results.pop(0) if record.results else UNSURE

    monkeypatch.setattr(stability, "probe", scripted)
    return record


@pytest.mark.parametrize(
    ("shifts", "tried"),
    [(None, ["minimal"]), ([-1.0], [[-1.0]]), ([-1.0], [[-1.0], "minimal"])],
)
def test_the_first_certain_probe_decides(probes, shifts, tried):
    solvers = solvers_of(rod(2))
    probes.results = [*[UNSURE] * (len(tried) - 1), SURE]
    assert stability.examine(solvers, 7, shifts=shifts) is SURE
    assert probes.calls == [(solvers, 7, each) for each in tried]


def test_a_mode_may_show_on_the_left_only(probes):
    solvers = solvers_of(rod(2))
    probes.results = [UNSURE, Stability(MODE, True, np.zeros(0))]
    test = stability.examine(solvers)
    assert test.left is MODE
    assert test.mode is None
    assert [call[:2] for call in probes.calls] == [(solvers, 0), (solvers.transposed, 0)]


@pytest.mark.parametrize(
    ("kind", "rows", "count"), [("sparse", None, 2), ("matvec", None, 1), ("sparse", np.ones(2), 1)]
)
def test_the_eigenvalues_decide_if_no_probe_does(probes, kind, rows, count):
    test = stability.examine(solvers_of(np.diag([0.5, -1]), kind=kind), rows=rows)
    assert test.mode.value == 0.5
    assert len(probes.calls) == count


@pytest.mark.usefixtures("probes")
def test_doubt_remains_if_the_eigenvalues_take_too_much_memory(monkeypatch):
    monkeypatch.setattr(stability.dense, "fits", lambda n, *, riccati: (n, riccati) != (2, False))
    assert stability.examine(solvers_of(rod(2))) is UNSURE


def unexcited(block, *, mass=False, output=1.0):
    """Return matrices, and a factor that solves their equation but leaves `block` in the loop."""
    k, rng = len(np.atleast_2d(block)), np.random.default_rng(0)
    A = beside_rod(block, 2)
    B, C = np.eye(k + 2, 1, -k), rng.standard_normal((2, k + 2))
    A[k:, :k] = 1
    C[:, :k] *= output
    Z = np.vstack([np.zeros((k, 2)), la.cholesky(oracles.solution(rod(2), B[k:], C[:, k:])).T])
    if not mass:
        return (A, B, C, None), Z
    A, E = spectra.with_mass(A)
    return (A, E @ B, C, E), Z


def stabilised(matrices, Z):
    A, B, C, E = matrices
    solvers = solvers_of(A, E)
    equation = Equation.normalised(solvers.pencil, B, C)
    Z, test = stability.stabilise(equation, solvers, Z / equation.scale)
    return equation.scale * Z, test


@pytest.mark.parametrize("mass", [False, True])
@pytest.mark.parametrize(
    "block",
    [-0.5, 0.5, spiral(0.2 + 3j), np.diag([0.5, 2]), 0.5 * np.eye(2)],
    ids=["stable", "real", "pair", "two", "double"],
)
def test_bernoulli_steps_lead_to_the_stabilising_solution(block, mass):
    matrices, Z = unexcited(block, mass=mass)
    assert oracles.residual(*matrices, Z) < 1e-13
    Z, test = stabilised(matrices, Z)
    assert test.certain
    assert not test.failed
    assert oracles.distance(Z, oracles.solution(*matrices)) < 1e-9


def decoupled(value, output):
    """The equation of a lone mode beside one that the factor has settled."""
    matrices = np.diag([value, -1.5]), 2 * np.eye(2, 1, -1), np.diag([output, 1.0]), None
    return matrices, np.eye(2, 1, -1)


@pytest.mark.parametrize("output", [1e-12, 1, 1e12])
def test_a_lone_mode_is_reflected_in_any_units(output):
    Z, test = stabilised(*decoupled(2.0, output))
    assert not test.failed
    assert abs(Z[0, 1]) == pytest.approx(2 / output, rel=1e-12, abs=0)


@pytest.mark.parametrize(("value", "output"), [(0.0, 1), (2.0, 0)])
def test_a_mode_on_the_axis_or_out_of_reach_is_reported(value, output):
    matrices, Z = decoupled(value, output)
    same, test = stabilised(matrices, Z)
    assert np.array_equal(same, Z)
    assert test.mode.value == value


@pytest.fixture
def findings(monkeypatch):
    """Each test of a loop finds the next of the `modes`, and then none."""
    record = SimpleNamespace(draws=[], modes=[])

    def scripted(solvers, draw=0):
        record.draws.append(draw)
        return Stability(record.modes.pop(0), True, np.zeros(0)) if record.modes else SURE

    monkeypatch.setattr(stability, "examine", scripted)
    return record


@pytest.mark.parametrize("time", [1e-6, 1e6])
@pytest.mark.parametrize(
    ("seen", "gain", "reflected"),
    [(1e-6, 0, True), (1e-10, 0, False), (1e-10, 1e2, False), (1e-10, 1e6, True)],
)
def test_an_output_that_cancels_counts_only_if_the_feedback_moved_the_mode(
    findings, seen, gain, reflected, time
):
    """The closed loop has the mode (1, 1), whose output cancels to the part `seen`."""
    C, Z = np.array([[1, seen - 1]]), np.sqrt(gain * time) * np.eye(2, 1)
    E = np.eye(2) / time
    findings.modes = [Mode(time, np.ones((2, 1)))]
    result, test = stabilised((np.eye(2) + E @ Z @ Z.T @ C.T @ C, np.eye(2), C, E), Z)
    assert (result.shape[1], test.failed) == ((2, False) if reflected else (1, True))


@pytest.mark.parametrize("mode", [Mode(0.0, np.eye(2, 1)), Mode(1.0, np.eye(2, 1, -1))])
def test_a_step_that_cannot_be_taken_keeps_the_factor_and_the_mode(findings, monkeypatch, mode):
    if mode.value:
        monkeypatch.setattr(stability.small, "riccati", lambda *_: None)
    findings.modes = [mode]
    matrices, Z = decoupled(1e-17, 1)
    same, test = stabilised(matrices, Z)
    assert np.array_equal(same, Z)
    assert test.mode is mode


def test_the_last_test_is_of_the_loop_that_is_returned(findings, monkeypatch):
    monkeypatch.setattr(stability, "MOST_MODES", 2)
    findings.modes = [Mode(1.0, v[:, None]) for v in np.eye(4)]
    Z, test = stabilised((np.eye(4), np.zeros((4, 1)), np.eye(4), None), np.zeros((4, 0)))
    assert oracles.distance(Z, np.diag([2, 2, 0, 0])) < 1e-14
    assert test.mode.vector[2] == 1
    assert findings.draws == [0, 1, 2]
