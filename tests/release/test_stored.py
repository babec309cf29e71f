"""What the release wrote opens whole."""

import pickle
from pathlib import Path

import h5py
import numpy as np
import oracles
import pytest
import scipy.io

import relyap
from relyap.study import records


@pytest.fixture
def objects(results):
    return pickle.loads(Path("objects.pickle").read_bytes())


def test_pickled_solutions(objects):
    s, gramian, lqr = (objects[name] for name in ("system", "gramian", "lqr"))
    assert repr(s) == "System(A: 64×64, B: 64×1, C: 1×64, E: 64×64)"
    residual = oracles.residual(s.A, s.B, None, s.E, gramian.Z)
    assert gramian.residual == pytest.approx(residual, rel=1e-3)
    assert type(gramian) is relyap.Solution
    assert {type(step) for step in gramian.steps} == {relyap.Step}
    assert "radi" in repr(lqr)
    assert np.allclose(lqr.feedback, s.B.T @ lqr.Z @ lqr.Z.T @ s.E)


def test_a_pickled_model_has_all_that_a_new_one_has(objects):
    s, model = objects["system"], objects["model"]
    new = relyap.balanced_truncation(s.A, s.B, s.C, s.E, order=3)
    assert type(model) is type(new)
    assert all(hasattr(model, name) for name in vars(new))
    assert np.allclose(model.hsv[:4], new.hsv[:4], rtol=1e-6, atol=0)


def test_pickled_rules_and_errors(objects):
    s, failure = objects["system"], objects["failure"]
    assert [rule.j_max for rule in objects["rules"]] == [7] * 6
    for rule in objects["rules"]:
        assert relyap.solve_lyapunov(s.A, s.B, s.E, method="adi", rule=rule).rule == rule.name
    assert (type(failure), failure.cause) == (relyap.ConvergenceError, "maxiter")
    assert len(failure.solution.steps) >= 2
    assert type(objects["input error"]) is relyap.InputError


@pytest.mark.parametrize("suffix", ["h5", "mat", "npz"])
def test_a_reduced_model_is_read_as_a_system(results, suffix):
    stored, system = scipy.io.loadmat("reduce.mat"), relyap.read_system(f"reduce.{suffix}")
    assert all(np.array_equal(oracles.dense(getattr(system, n)), stored[n]) for n in "ABC")


@pytest.mark.parametrize("name", ["heat3d", "fem3d-are"])
def test_a_problem(study, name):
    gallery = relyap.gallery
    built = gallery.heat3d(5, inputs=1) if name == "heat3d" else gallery.fem3d(5, gamma=1e4)
    stored = relyap.read_system(f"data/problems/{name}.h5")
    for role in "ABCE":
        ours, theirs = (oracles.dense(getattr(s, role), 1) for s in (built, stored))
        assert np.allclose(ours, theirs, rtol=1e-12, atol=0)


def test_runs_studies_and_solves(study, results):
    paths = [*Path("results").rglob("*.h5"), Path("solve.h5"), Path("lqr.h5")]
    assert len(paths) == 13
    for path in paths:
        record = records.read(str(path))
        with h5py.File(path) as file:
            np.testing.assert_equal(record.attributes, dict(file.attrs))
            assert record["format_version"] == 1
            for name, column in file["steps"].items():
                stored = (column.asstr() if column.dtype == object else column)[()]
                np.testing.assert_array_equal(record.steps[name], stored)
            np.testing.assert_array_equal(record.Y, file["Y"][()] if "Y" in file else None)
