"""Nothing passes with a residual above rtol, and a failure is retried only where that can help."""

import numpy as np
import oracles
import pytest
import scipy.linalg as la
from making import checked

from relyap import ConvergenceError, solve_lyapunov, solve_riccati
from relyap.methods import dense
from relyap.pencils.stability import Stability
from relyap.relaxation import Fixed
from relyap.solving import attempt, certify, probing
from relyap.solving.frame import Frame
from relyap.solving.options import Options

A, B, C, _ = oracles.problem(5)


def run(A=A, B=B, C=None, enough=None, first=False, floor_will_do=False, **choices):
    """Return the outcome, the steps of each attempt, and the frame."""
    equation, attempts = checked(A, B, C), []

    def record(step):
        attempts.extend([[]] if step.step == 1 else [])
        attempts[-1].append(step)

    options = Options(callback=record, **choices)
    frame = Frame.of(equation.pencil, options)
    frame.dense = first
    extra = {"floor_will_do": True} if floor_will_do else {}
    return certify.certified(equation, frame, options, enough, **extra), attempts, frame


def sloppy(least):
    """Return a solver that leaves `atol`, but at least this part of the right-hand side."""

    def solve(shift, rhs, atol, trans):
        part = max(0.99 * atol / la.norm(rhs, 2), least)
        return (1 - part) * la.solve(A.toarray() + shift * np.eye(25), rhs)

    return solve


@pytest.mark.parametrize(("excess", "passes"), [(0.99, True), (1.01, False)])
@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("riccati", [False, True])
def test_a_dense_factor_passes_up_to_rtol_and_no_further(
    monkeypatch, riccati, compress, excess, passes
):
    # Both scalar equations have X = 1, and a residual of 1e-6 times `excess` at this X.
    X = 1 + 1e-6 * excess * (0.75 if riccati else 1)
    monkeypatch.setattr(dense, "solve", lambda equation, _: np.sqrt([[X]]) / equation.scale)
    options = {"rtol": 1e-6, "method": "dense", "compress": compress}
    try:
        solution = (
            solve_riccati(-1, 3**0.5, 1, **options) if riccati else solve_lyapunov(-2, 2, **options)
        )
        assert passes
    except ConvergenceError as error:
        solution = error.solution
        assert not passes
    assert solution.residual == pytest.approx(1e-6 * excess, rel=1e-4)


@pytest.mark.parametrize("riccati", [False, True])
def test_an_iterate_passes_up_to_rtol_and_no_further(riccati):
    options = {"shifts": [-3.0], "maxiter": 4, "compress": False, "C": C if riccati else None}
    Z = run(**options)[0].solution.Z * la.norm(B)
    true = oracles.residual(A, B, options["C"], None, Z)
    assert run(rtol=1.01 * true, **options)[0].cause is None
    outcome, attempts, _ = run(rtol=0.99 * true, **options)
    assert (outcome.cause, len(attempts), outcome.loop) == ("maxiter", 1, None)
    assert (run(enough=1.01 * true, **options)[0].loop is not None) == riccati


def test_the_computed_residual_and_the_gap_get_half_of_rtol_each():
    outcome, (steps,), _ = run(shifts=[-9.0], rtol=1e-4, inner=sloppy(0), rule=Fixed(j_max=100))
    assert steps[-1].computed_residual <= 5e-5 < steps[-2].computed_residual
    assert steps[0].tau == pytest.approx(5e-5 / 100)
    assert outcome.solution.steps == tuple(steps)
    assert outcome.solution.Z.flags.owndata


def test_the_aim_is_rtol_even_if_less_is_enough():
    outcome, _, _ = run(method="adi", rtol=1e-12, enough=1e-3, compress=False)
    assert outcome.solution.residual < 1e-12


def test_the_parts_that_were_asked_for_are_used_and_named():
    solution = run(method="rksm", rule="relax1", shifts="wachspress", inner="direct")[0].solution
    assert (solution.method, solution.rule, solution.shifts) == ("rksm", "relax1", "wachspress")
    solution = run(method="adi")[0].solution
    assert (solution.rule, solution.shifts) == ("scale-free", "minimal")


@pytest.mark.parametrize("method", ["dense", "adi"])
def test_compression_is_an_option(method):
    full, cut = (
        run(method=method, rtol=1e-3, shifts=[-1.0], compress=c)[0].solution for c in (False, True)
    )
    assert cut.Z.shape[1] < full.Z.shape[1]
    assert cut.residual == pytest.approx(oracles.residual(A, B, None, None, cut.Z * la.norm(B)))


def test_a_gap_is_mended_by_a_run_with_tighter_solves():
    outcome, (first, second), _ = run(method="adi", inner=sloppy(0), rule=Fixed(tau=1e-3))
    assert (outcome.cause, outcome.solution.rule) == (None, "scale-free")
    assert second[-1].gap_bound < 1e-8 / 50 < first[-1].gap_bound


def test_a_gap_that_stalls_a_run_ends_it_early():
    _, attempts, _ = run(shifts=[-300.0], inner=sloppy(0), rule=Fixed(tau=0.1), maxiter=99)
    assert len(attempts[0]) < len(attempts[1]) / 2


def test_the_users_limit_on_the_steps_is_not_spent_twice():
    outcome, attempts, _ = run(method="adi", inner=sloppy(0), rule=Fixed(tau=0.1), maxiter=8)
    assert (outcome.cause, len(attempts)) == ("maxiter", 1)


def test_near_the_floor_all_precision_is_tried_and_the_best_iterate_is_told():
    outcome, attempts, _ = run(method="rksm", projection="implicit", rtol=5e-17, compress=False)
    assert (outcome.cause, len(attempts)) == ("rounding", 3)
    assert {step.tau for step in attempts[2]} == {1e-15}
    assert outcome.solution.residual < 1e-14


@pytest.mark.parametrize("choice", [{"rtol": 1e-30}, {"rtol": 5e-17, "floor_will_do": True}])
def test_nothing_is_repeated_if_the_floor_settles_it(choice):
    outcome, (steps,), frame = run(**choice)
    assert (outcome.cause, outcome.solution.method, frame.dense) == ("rounding", "adi", False)
    assert 1e-24 < steps[-1].computed_residual < 1e-16


@pytest.mark.parametrize("riccati", [False, True])
def test_an_iteration_stands_in_for_a_dense_solver_that_fails(monkeypatch, riccati):
    monkeypatch.setattr(dense, "solve", lambda *_: None if riccati else np.zeros((25, 0)))
    outcome, _, frame = run(C=C if riccati else None, first=True)
    assert (outcome.cause, frame.dense) == (None, False)
    outcome, _, frame = run(C=C if riccati else None, first=True, maxiter=5)
    assert (outcome.cause, frame.dense) == ("maxiter", False)


def test_the_best_failure_is_told_and_of_useless_ones_that_which_rounding_explains(monkeypatch):
    solve = dense.solve
    monkeypatch.setattr(dense, "solve", lambda *parts: (1 + 1e-6) * solve(*parts))
    outcome, attempts, frame = run(first=True, maxiter=2)
    assert (outcome.solution.method, frame.dense, len(attempts)) == ("dense", True, 1)
    chain = 9 * np.eye(12, k=1) - np.eye(12)
    monkeypatch.undo()
    assert run(chain, np.ones(12))[0].cause == "rounding"


def test_a_dense_feedback_that_does_not_stabilise_is_refused(monkeypatch):
    # X = 0 solves 2 X − X² = 0 exactly; the stabilising solution is 2.
    assert solve_riccati(1, 0, 1).feedback == pytest.approx(2)
    monkeypatch.setattr(dense, "solve", lambda *_: np.zeros((1, 0)))
    with pytest.raises(ConvergenceError, match="No stabilising solution could be") as caught:
        solve_riccati(1, 0, 1, method="dense")
    assert caught.value.cause == "rounding"


def test_a_mode_that_the_constant_term_misses_is_moved_and_the_residual_measured_again():
    outcome, _, _ = run(la.block_diag(A.toarray(), 2), np.append(B, 0), np.append(C[0], 1e-2))
    F, G = la.block_diag(A.toarray(), 2), np.append(B, 0)[:, None]
    Z = outcome.solution.Z * la.norm(B)
    assert oracles.distance(Z, oracles.solution(F, G, np.append(C[0], 1e-2)[None])) < 1e-6
    assert outcome.loop.certain


@pytest.mark.parametrize("method", ["adi", "rksm"])
def test_only_a_galerkin_method_needs_the_probe_and_only_once(monkeypatch, method):
    calls, probe = [], probing.probe
    monkeypatch.setattr(probing, "probe", lambda *parts: calls.append(1) or probe(*parts))
    run(method=method, rtol=5e-17)
    assert len(calls) == (method == "rksm")


@pytest.mark.parametrize("hidden", [False, True])
def test_a_factor_is_judged_with_extra_digits_when_it_counts(monkeypatch, hidden):
    def measure(equation, Z, *, threshold=None):
        """Only the careful measurement of the last factor shows that it misses."""
        return 3e-8 if threshold == 1e-8 and Z[-1].any() else 3e-9

    monkeypatch.setattr(attempt, "true_residual", measure)
    F = la.block_diag(A.toarray(), 2 if hidden else -2)
    matrices = F, np.append(B, not hidden), np.append(C[0], 1)
    outcome, _, _ = run(*matrices, method="radi", compress=False)
    assert outcome.solution.residual == 3e-8
    assert outcome.cause is not None
    assert outcome.loop.certain


@pytest.mark.parametrize("method", ["dense", "radi"])
def test_a_failure_by_rounding_keeps_the_test_of_its_loop(method):
    outcome, _, _ = run(C=C, method=method, rtol=1e-20, compress=False)
    assert (outcome.cause, outcome.loop.certain) == ("rounding", True)


def test_of_several_runs_the_best_iterate_is_told(monkeypatch):
    residuals = iter([3e-6, 1e-6, 2e-6])
    monkeypatch.setattr(attempt.Attempts, "_gap_stalls", lambda *_: True)
    monkeypatch.setattr(attempt, "true_residual", lambda *_, **__: next(residuals))
    outcome, attempts, _ = run(method="adi", compress=False)
    assert (outcome.solution.residual, len(attempts)) == (1e-6, 3)
    assert {step.tau for step in attempts[2]} == {1e-15}


@pytest.mark.parametrize("first", [False, True])
def test_an_unstable_pencil_ends_all_attempts_and_soon(first):
    outcome, attempts, _ = run(la.block_diag(A.toarray(), 0), np.ones(26), first=first)
    assert (outcome.cause, len(attempts)) == ("unstable", 1 - first)
    assert len(outcome.solution.steps) < 50
    if first:
        solution = outcome.solution
        assert (solution.Z.shape, solution.residual, solution.method) == ((26, 0), 1, "dense")


def test_a_success_ends_all_attempts():
    outcome, attempts, _ = run(first=True)
    assert (outcome.solution.method, attempts) == ("dense", [])


def test_an_uncompressed_factor_does_not_hold_on_to_its_buffer():
    assert run(method="adi", compress=False)[0].solution.Z.flags.owndata


def test_the_options_reach_the_run():
    steps = run(method="rksm", measure=True, shifts=[-2 + 1j, -2 - 1j, -5.0])[0].solution.steps
    assert [step.shift for step in steps[:3]] == [-2 + 1j, -2 - 1j, -5.0]
    assert steps[-1].true_residual == pytest.approx(steps[-1].computed_residual, rel=1e-2)
    implicit, explicit = (
        run(method="rksm", projection=p, inner=sloppy(0))[1][0][0] for p in ("implicit", "explicit")
    )
    assert implicit.gap_bound == pytest.approx(2 * explicit.gap_bound, rel=1e-3, abs=0)


def test_a_diverging_riccati_run_is_explained_by_the_open_loop(monkeypatch):
    unsure = Stability(None, False, np.array([-1.0]))
    monkeypatch.setattr(probing, "examine", lambda *_: unsure)
    F = la.block_diag(A.toarray(), 2)
    outcome, _, _ = run(F, np.ones(26), np.append(C[0], 0), method="radi")
    assert "mode at 2 is out of the feedback's reach" in outcome.detail
    outcome, _, _ = run(F, np.ones(26), np.append(C[0], 1), shifts=[-1.9], maxiter=6)
    assert outcome.cause == "maxiter"


def test_no_input_gives_no_columns():
    outcome, attempts, _ = run(B=0 * B)
    assert (outcome.solution.Z.shape, outcome.solution.residual, attempts) == ((25, 0), 0, [])
