import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import eigs, eigsh, spsolve

from relyap import InputError, gallery


def response(system, s):
    return system.C @ spsolve(sp.csc_array(s * system.E - system.A), system.B)


@pytest.mark.parametrize("size", [2, 3, 5])
def test_the_orders_are_as_documented(size):
    orders = {
        gallery.stokes: 3 * size**2 - 2 * size - 1,
        gallery.elastic3d: 24 * size * (size + 1) ** 2,
        gallery.rlc: 5 * size**2 - 4 * size + 8,
    }
    for build, n in orders.items():
        system = build(size)
        assert system.A.shape == system.E.shape == (n, n) == (len(system.B), system.C.shape[1])


def test_stokes_has_the_known_slowest_mode():
    # That of the unit square is also the buckling load of a clamped plate, 5.3036 π².
    system = gallery.stokes(40, viscosity=0.5)
    slowest = eigs(system.A, 1, system.E, sigma=0, v0=system.B[:, 0])[0][0]
    assert slowest == pytest.approx(-0.5 * 5.3036 * np.pi**2, rel=4e-3)


def test_stokes_has_one_mode_for_each_value_of_the_stream_function():
    system = gallery.stokes(5)
    assert np.linalg.matrix_rank(system.A.toarray()) == len(system.B)
    poles = la.eigvals(system.A.toarray(), system.E.toarray())
    assert np.count_nonzero(np.abs(poles) < 1e4) == 4**2


def test_the_response_of_stokes_converges_with_the_grid():
    coarse, fine = (response(gallery.stokes(size), 10j) for size in (24, 48))
    assert la.norm(coarse - fine) < 0.02 * la.norm(fine)


def test_the_solid_bends_and_rings_like_a_beam():
    system, young, shear, area = gallery.elastic3d(5), 210e9, 210e9 / 2.6, 0.25 * 0.2
    half = len(system.B) // 2
    K, M = -system.A[half:, :half], system.E[half:, half:]
    moments = area * np.array([0.25, 0.2]) ** 2 / 12
    timoshenko = 1 / (3 * young * moments) + 1.2 / (shear * area)
    compliance = np.diag(system.C[:, :half] @ spsolve(K.tocsc(), system.B[half:]))
    assert compliance / [1 / (young * area), *timoshenko] == pytest.approx(1, rel=0.06)
    lowest = np.sqrt(eigsh(K, 1, M, sigma=0, v0=np.ones(half))[0][0])
    assert lowest == pytest.approx(3.516 * np.sqrt(young * moments[1] / (7850 * area)), rel=0.02)


def test_the_solid_has_rayleigh_damping():
    system = gallery.elastic3d(1, alpha=3.0, beta=1e-6)
    poles = la.eigvals(la.solve(system.E.toarray(), system.A.toarray()))
    assert -2 * poles.real == pytest.approx(3 + 1e-6 * np.abs(poles) ** 2)


@pytest.mark.parametrize("omega", [0.0, 1e8, 3e9, 1e11])
def test_the_circuit_has_the_impedance_of_its_network(omega):
    s, line = 1j * omega, np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
    wire = 0.1 + s * 1e-10 / (1 + s * 1e-10)
    links = np.kron(line, np.eye(3)) + np.kron(np.eye(3), line) + np.diag(np.eye(9)[0])
    impedance = la.inv(links / wire + s * 1e-8 / 9 * np.eye(9))[np.ix_([4, 8], [4, 8])]
    assert response(gallery.rlc(3), s) == pytest.approx(impedance + s * 1e-11 * np.eye(2))


@pytest.mark.parametrize("value", [-1.0, np.nan, "1"])
@pytest.mark.parametrize(
    ("build", "name"),
    [(gallery.stokes, "viscosity"), (gallery.elastic3d, "alpha"), (gallery.elastic3d, "beta")],
)
def test_bad_parameters_are_named(build, name, value):
    with pytest.raises(InputError, match=name):
        build(2, **{name: value})
