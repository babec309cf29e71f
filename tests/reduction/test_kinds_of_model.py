"""Each kind of model is built from known parts, in shuffled rows and random units."""

from dataclasses import dataclass, field

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose

import relyap

pytestmark = pytest.mark.filterwarnings("error")
OMEGAS = np.geomspace(3e-3, 3, 40)
INPUTS, OUTPUTS = 2, 3
# For each name, a block of A in continuous and in discrete time.
TURN = np.array([[np.cos(0.7), np.sin(0.7)], [-np.sin(0.7), np.cos(0.7)]])
KEPT = {
    "unstable": ([[0.7]], [[1.3]]),
    "spiral": (0.2 * np.eye(2) + 2 * TURN - 2 * np.diag(TURN.diagonal()), 1.1 * TURN),
    "integrators": (np.zeros((2, 2)), np.eye(2)),
    "rigid": ([[0, 1], [0, 0]], [[1, 1], [0, 1]]),
    "undamped": ([[0, 1.3], [-1.3, 0]], TURN),
    "alternating": (None, [[-1]]),
}
# The nilpotent part of E.
ALGEBRAIC = {"index1": [0, 0], "index2": [1, 0], "index3": [1, 1]}


def adjoint(M):
    return M.conj().T


@dataclass
class Known:
    """A `system` with the stable part `F`, `G`, `H`, and the same `plainly`, block by block."""

    system: relyap.System
    plainly: tuple
    F: np.ndarray
    G: np.ndarray
    H: np.ndarray
    kept: list = field(default_factory=list)

    def gramians(self):
        sides = (self.F, self.G), (adjoint(self.F), adjoint(self.H))
        if self.system.dt:
            return [la.solve_discrete_lyapunov(F, G @ adjoint(G)) for F, G in sides]
        return [la.solve_continuous_lyapunov(F, -G @ adjoint(G)) for F, G in sides]

    @property
    def hsv(self):
        P, Q = self.gramians()
        return np.sqrt(np.sort(abs(la.eigvals(P @ Q)))[::-1])

    def response(self, omegas):
        return evaluated(*self.plainly, self.system.dt, omegas)


def evaluated(A, B, C, E, D, dt, omegas):
    points = np.exp(1j * np.asarray(omegas) * dt) if dt else 1j * np.asarray(omegas)
    E = np.eye(len(A)) if E is None else E
    return C @ np.linalg.solve(np.multiply.outer(points, E) - A, B[None]) + D


def errors(known, model, omegas=OMEGAS):
    """Return the errors, less the rounding errors of parts that grow without bound."""
    G = known.response(omegas)
    H = evaluated(model.A, model.B, model.C, model.E, model.D, model.dt, omegas)
    return np.linalg.norm(G - H, 2, axis=(1, 2)) - 1e-9 * abs(G).max(axis=(1, 2))


def build(kinds, seed=0, k=20, decades=3):
    rng, kinds = np.random.default_rng(seed), kinds.split()
    discrete = "discrete" in kinds

    def draw(*shape):
        real, imaginary = rng.standard_normal((2, *shape))
        return real + 1j * imaginary if "complex" in kinds else real

    diagonal = rng.uniform(-0.6, 0.7, k) if discrete else -np.geomspace(0.5, 30, k)
    bands = (0.08 if discrete else 0.25) * draw(k - 1).clip(-1.5, 1.5)
    F = np.diag(diagonal) + np.diag(bands, 1) - np.diag(bands.conj(), -1)
    kept = [np.array(KEPT[kind][discrete]) for kind in kinds if kind in KEPT]
    if "complex" in kinds and "unstable" in kinds:
        kept[0] = kept[0] * (1 + 0.3j)
    N = [np.diag(ALGEBRAIC[kind], 1) for kind in kinds if kind in ALGEBRAIC]
    finite = la.block_diag(F, *kept)
    A, E = la.block_diag(finite, *(np.eye(3) for _ in N)), la.block_diag(np.eye(len(finite)), *N)
    n = len(A)
    B, C, D = draw(n, INPUTS), draw(OUTPUTS, n), draw(OUTPUTS, INPUTS) * ("D" in kinds)
    # With few bits in each entry, the mixing keeps the multiple poles all but exact.
    left, right = (
        sp.diags_array(10 ** rng.uniform(-decades, decades, n))
        @ sp.csr_array(np.eye(n) + np.diag(rng.integers(-2, 3, n - 1) / 8, side))[
            rng.permutation(n)
        ]
        for side in (1, -1)
    )
    A1, E1 = (left @ sp.csr_array(M) @ right.T for M in (A, E))
    system = relyap.System(A1, left @ B, (right @ C.T).T, E1, D, 0.5 * discrete)
    poles = [pole for block in kept for pole in la.eigvals(block)]
    return Known(system, (A, B, C, E, D), F, B[:k], C[:, :k], poles)


def same_poles(found, expected):
    found, expected = (
        np.sort_complex(np.round(np.array(p, complex), 7)) for p in (found, expected)
    )
    assert_allclose(found, expected, atol=1e-7)


STRUCTURES = ["", *list(KEPT)[:-1], *ALGEBRAIC, "unstable spiral rigid index2 D"]
KINDS = [f"{time} {kind}" for time in ("continuous", "discrete") for kind in STRUCTURES]
KINDS += ["discrete alternating", "discrete alternating integrators index1"]
KINDS += [f"complex {kind}" for kind in ("D", "unstable", "rigid index2", "discrete unstable")]


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("kinds", KINDS)
def test_the_known_parts_are_recovered(kinds, seed):
    known = build(kinds, seed)
    model, hsv = relyap.reduce(known.system), known.hsv
    omegas = np.append(OMEGAS, -OMEGAS)
    assert_allclose(model.hsv[:5], hsv[:5], 1e-6)
    same_poles(model.unstable_poles, known.kept)
    assert model.error_bound / 100 < errors(known, model, omegas).max() <= model.error_bound
    tails = 2 * hsv[model.balanced_order :].sum(), 2 * hsv[model.balanced_order - 1 :].sum()
    assert tails[0] <= 1e-3 * hsv[0] < tails[1] * 1.001
    assert (model.E is not None) == any(kind in kinds for kind in ("index2", "index3"))
    assert model.dt == known.system.dt
    assert np.iscomplexobj(model.A) == ("complex" in kinds)


@pytest.mark.parametrize("kinds", KINDS)
def test_the_response_is_that_of_the_known_parts(kinds):
    known, omegas = build(kinds), [-2.0, 0.05, 1.0]
    assert_allclose(known.system.response(omegas), known.response(omegas), 1e-8)


LARGE = ["unstable spiral", "rigid undamped", "integrators index2", "discrete rigid unstable"]


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize("kinds", LARGE)
def test_probes_find_the_poles_of_a_system_that_is_not_treated_densely(as_if_large, kinds, seed):
    known = build(kinds, seed, k=60, decades=1)
    model = relyap.reduce(known.system, method="adi")
    same_poles(model.unstable_poles, known.kept)
    assert_allclose(model.hsv[:5], known.hsv[:5], 1e-6)
    assert errors(known, model).max() <= model.error_bound


@pytest.mark.parametrize("kinds", ["D", "index1", "discrete D", "complex", "integrators", "index2"])
def test_the_static_gain_is_matched_within_the_same_bound(kinds):
    known, slow = build(kinds), [1e-6]
    plain, matched = (relyap.reduce(known.system, order=9, match_dc=flag) for flag in (False, True))
    at_rest = [abs(known.response(slow) - model.response(slow)).max() for model in (plain, matched)]
    assert at_rest[1] < 1e-3 * at_rest[0]
    assert matched.error_bound == pytest.approx(plain.error_bound, 1e-3)
    assert errors(known, matched, np.geomspace(1e-2, 1e3, 60)).max() <= matched.error_bound


@pytest.mark.parametrize("kinds", ["D", "discrete D", "discrete unstable D", "discrete complex D"])
def test_truncation_keeps_the_feedthrough(kinds):
    system = build(kinds).system
    assert np.array_equal(relyap.reduce(system, order=4).D, system.D)


@pytest.mark.parametrize("kinds", ["unstable", "index2", "discrete integrators", "complex"])
def test_the_bound_holds_in_a_band_with_fewer_states(kinds):
    known, band = build(kinds), (0.5, 1.5)
    model = relyap.reduce(known.system, band=band, tol=1e-4)
    assert errors(known, model, np.linspace(*band, 50)).max() <= model.error_bound <= 1e-4
    assert model.order < relyap.reduce(known.system, tol=1e-4).order
    same_poles(model.unstable_poles, known.kept)


def test_kept_states_count_towards_the_order():
    system = build("unstable rigid index2").system  # A derivative of rank one takes two states.
    assert [relyap.reduce(system, order=k).balanced_order for k in (5, 8)] == [0, 3]
    with pytest.raises(relyap.InputError, match=r"order is 4, but 5 states .* 3 for .* 2 for"):
        relyap.reduce(system, order=4)


@pytest.mark.parametrize(
    "kinds", ["", "complex", "discrete D", "discrete index1", "discrete complex"]
)
def test_the_h2_norm_is_scipys(kinds):
    known = build(kinds)
    _, B, C, _, D = known.plainly
    D = D - C[:, len(known.F) :] @ B[len(known.F) :]
    squared = np.trace(known.H @ known.gramians()[0] @ adjoint(known.H)).real + la.norm(D) ** 2
    assert relyap.h2_norm(known.system) == pytest.approx(np.sqrt(squared), 1e-8)


@pytest.mark.parametrize("kinds", ["D", "index1", "index2", "discrete index2"])
def test_an_impulse_in_the_response_makes_the_h2_norm_infinite(kinds):
    assert relyap.h2_norm(build(kinds).system) == np.inf


@pytest.mark.parametrize(("kinds", "pole"), [("unstable", "0.7"), ("discrete integrators", "1")])
def test_so_does_a_pole_that_is_not_stable_and_it_is_named(kinds, pole):
    with pytest.warns(UserWarning, match=f"pole at {pole}.$"):
        assert relyap.h2_norm(build(kinds).system) == np.inf


@pytest.mark.parametrize("kinds", ["index1", "index3", "complex"])
def test_the_older_entries_take_these_too(kinds):
    known = build(kinds)
    parts = [getattr(known.system, name) for name in "ABCE"]
    assert_allclose(relyap.hankel_singular_values(*parts)[:5], known.hsv[:5], 1e-6)
    model = relyap.balanced_truncation(*parts, tol=1e-3)
    assert errors(known, model).max() <= model.error_bound <= 1e-3


@pytest.mark.parametrize(
    ("kinds", "pole"), [("unstable", "0.7."), ("complex unstable", r"0.7\+0.21j")]
)
def test_but_they_send_an_unstable_system_to_reduce(kinds, pole):
    parts = [getattr(build(kinds).system, name) for name in "ABCE"]
    with pytest.raises(relyap.ConvergenceError, match=f"at {pole}.*relyap.reduce") as refusal:
        relyap.balanced_truncation(*parts, order=4)
    assert refusal.value.cause == "unstable"


@pytest.mark.parametrize("kinds", ["unstable index2", "discrete unstable", "complex discrete"])
def test_a_users_solver_sees_only_the_given_matrices(kinds):
    known, solved = build(kinds, decades=0), []
    A, E = known.system.A.toarray(), known.system.E.toarray()

    def inner(shift, rhs, atol, trans):
        solved.append(shift)
        return np.linalg.solve((A + shift * E).T if trans else A + shift * E, rhs)

    model = relyap.reduce(known.system, inner=inner)
    assert solved
    assert_allclose(model.hsv[:5], known.hsv[:5], 1e-6)


@pytest.mark.parametrize(
    "band", [(2, 1), (1, 1), (-1, 1), (1, 2, 3), 5, "ab", (0, np.nan), (0, 1j)]
)
def test_a_band_is_two_rising_frequencies(band):
    with pytest.raises(relyap.InputError, match=r"band is .* must be \(low, high\)"):
        relyap.reduce(build("").system, band=band)


def test_a_band_starts_below_the_nyquist_frequency():
    with pytest.raises(relyap.InputError, match=r"no frequency above 6\.28"):
        relyap.reduce(build("discrete").system, band=(7, 8))


@pytest.mark.parametrize("function", [relyap.reduce, relyap.h2_norm])
def test_a_system_is_needed_with_its_inputs_and_outputs(function):
    with pytest.raises(relyap.InputError, match="read_system"):
        function("plant.mat")
    with pytest.raises(relyap.InputError, match="C"):
        function(relyap.System([[-1]], [1]))
