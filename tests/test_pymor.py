import numpy as np
import oracles
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from pymor.algorithms.to_matrix import to_matrix
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import LowRankOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.reductors.bt import BTReductor, LQGBTReductor
from pymor.solvers.matrix_equations.equations import LyapunovEquation, RiccatiEquation

import relyap
import relyap.pymor
from relyap.linalg.pair import MatrixPair
from relyap.pymor import LyapunovSolver, RiccatiSolver, solvers

A, B, C, E = oracles.problem(r=2, mass=True)


@pytest.mark.parametrize("trans", [False, True])
def test_lyapunov(trans):
    equation = LyapunovEquation.from_matrices(A, E, C if trans else B, trans=trans)
    Z = equation.solve_lr(LyapunovSolver(options={"method": "adi"})).to_numpy()
    assert oracles.residual(*((A.T, C.T, None, E.T) if trans else (A, B, None, E)), Z) <= 1e-10


@pytest.mark.parametrize("trans", [False, True])
def test_riccati_with_a_weight(trans):
    R = np.array([[2.0, 1.0], [1.0, 3.0]])
    Z = RiccatiEquation.from_matrices(A, None, B, C, R=R, trans=trans).solve_lr(RiccatiSolver())
    F, G, H = (A.toarray(), B, C.T) if trans else (A.toarray().T, C.T, B)
    assert oracles.distance(Z.to_numpy(), la.solve_continuous_are(F, G, H @ H.T, R)) < 1e-8


@pytest.mark.parametrize(
    ("reductor", "used"), [(BTReductor, "solve_lyapunov"), (LQGBTReductor, "solve_riccati")]
)
def test_one_argument_makes_the_reductors_use_relyap_on_sparse_matrices(
    monkeypatch, reductor, used
):
    A, B, C, E = oracles.problem(33, r=2, mass=True)
    formats, solve = [], getattr(relyap, used)

    def spy(A, *others, **options):
        formats.append(A.format)
        return solve(A, *others, **options)

    monkeypatch.setattr(relyap.pymor, used, spy)
    ours, theirs = (
        reductor(LTIModel.from_matrices(A, B, C / 30, E=E, matrix_equation_solvers=choice)).reduce(
            8
        )
        for choice in (solvers(), None)
    )
    assert formats == ["csr", "csr"]
    assert ours.transfer_function.eval_tf(0.3j) == pytest.approx(
        theirs.transfer_function.eval_tf(0.3j), rel=1e-5
    )


@pytest.mark.parametrize("inner", ["auto", "direct"])
@pytest.mark.parametrize("inverted", [False, True])
@pytest.mark.parametrize("trans", [False, True])
def test_a_low_rank_update_is_never_formed(monkeypatch, trans, inverted, inner):
    core, sparse = np.array([[2.0, 1.0], [0.0, 3.0]]), NumpyMatrixOperator(A)
    left, right = (sparse.source.from_numpy(block / 20) for block in (B, C.T))
    operator = sparse - 0.5 * LowRankOperator(left, core, right, inverted=inverted)
    F = A - B @ (la.inv(core) if inverted else core) @ C / 800
    equation = LyapunovEquation(operator, NumpyMatrixOperator(E), left, trans=trans)
    monkeypatch.setattr(relyap.pymor, "to_matrix", lambda part: to_matrix(part).tocsr())
    monkeypatch.setattr(MatrixPair, "dense", None)
    Z = equation.solve_lr(LyapunovSolver(options={"method": "adi", "inner": inner})).to_numpy()
    assert oracles.residual(F.T if trans else F, B / 20, None, E.T if trans else E, Z) <= 1e-10


@pytest.mark.parametrize("trans", [False, True])
def test_discrete_time(trans):
    F = A / 10 + 0.2 * sp.eye_array(len(B))
    equation = LyapunovEquation.from_matrices(
        F, None, C if trans else B, trans=trans, cont_time=False
    )
    F, G = (F.T, C.T) if trans else (F, B)
    X = la.solve_discrete_lyapunov(F.toarray(), G @ G.T)
    assert oracles.distance(equation.solve_lr(LyapunovSolver()).to_numpy(), X) < 1e-8


@pytest.mark.parametrize("trans", [False, True])
def test_a_cross_term(trans):
    A, B, C, E = oracles.problem(5, r=2, mass=True)
    D, R = np.array([[0.5, 0.2], [-0.3, 0.4]]), np.array([[2.0, 1.0], [1.0, 3.0]])
    equation = RiccatiEquation.from_matrices(A, E, B, C, R, C.T @ D if trans else D @ B.T, trans)
    F, G, H, M = (A, B, C.T, E) if trans else (A.T, C.T, B, E.T)
    S = H @ (D if trans else D.T)
    X = la.solve_continuous_are(F.toarray(), G, H @ H.T, R, M.toarray(), S, balanced=False)
    assert oracles.distance(equation.solve_lr(RiccatiSolver()).to_numpy(), X) < 1e-8


@pytest.mark.parametrize("trans", [False, True])
def test_complex_data(trans):
    F, G = A + 1j * sp.diags_array(np.linspace(0, 2, len(B))), B + 1j * C.T
    operator = NumpyMatrixOperator(F)
    equation = LyapunovEquation(operator, None, operator.source.from_numpy(G), trans=trans)
    Z, F = equation.solve_lr(LyapunovSolver()).to_numpy(), F.toarray()
    X = la.solve_continuous_lyapunov(F.conj().T if trans else F, -G @ G.conj().T)
    assert la.norm(Z @ Z.conj().T - X) < 1e-8 * la.norm(X)
