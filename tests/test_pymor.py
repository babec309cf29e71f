import numpy as np
import oracles
import pytest
import scipy.linalg as la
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


def test_equations_outside_our_class_are_refused():
    with pytest.raises(relyap.InputError, match="continuous-time"):
        LyapunovEquation.from_matrices(A, E, B, cont_time=False).solve_lr(LyapunovSolver())
    with pytest.raises(relyap.InputError, match="cross term"):
        RiccatiEquation.from_matrices(A, E, B, C, S=B, trans=True).solve_lr(RiccatiSolver())
