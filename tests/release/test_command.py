"""Scripts that call the release's command, and the examples of its docs."""

import json
import pkgutil
import shlex
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import h5py
import numpy as np
import oracles
import pytest
import scipy.io
import scipy.sparse as sp

import relyap

pytestmark = pytest.mark.usefixtures("results")


def command(line):
    """Call what an installed script calls; an upgrade in place does not rewrite that script."""
    return pkgutil.resolve_name("relyap.cli:main")(shlex.split(line, comments=True))


def layout(path):
    """Return the number of dimensions of each array in an output; None for an attribute."""
    if path.endswith(".h5"):
        with h5py.File(path) as file:
            names = []
            file.visit(names.append)
            return dict.fromkeys(file.attrs) | {n: getattr(file[n], "ndim", None) for n in names}
    arrays = np.load(path) if path.endswith(".npz") else scipy.io.loadmat(path)
    return {name: np.ndim(array) for name, array in arrays.items()}


@pytest.mark.parametrize("page", ["README", "reference", "tutorial"])
def test_the_examples_run_as_they_stood(page, recorded):
    names = {}
    for language, code in json.loads((recorded / "examples.json").read_text("utf-8"))[page]:
        if language == "python":
            exec(code, names)
        else:
            assert not any(command(line.removeprefix("relyap")) for line in code.splitlines())
    assert "relyap" in names


@pytest.mark.parametrize("suffix", ["h5", "mat", "npz"])
@pytest.mark.parametrize(
    ("name", "words"),
    [("solve", "solve"), ("lqr", "solve --riccati --trans"), ("reduce", "reduce --order 3")],
)
def test_an_output_holds_all_that_it_held(name, words, suffix):
    assert command(f"{words} system.mat --output new.{suffix}") == 0
    assert layout(f"{name}.{suffix}").items() <= layout(f"new.{suffix}").items()


@pytest.mark.parametrize("plot", ["png", "pdf", "svg"])
def test_every_flag(plot):
    A, B, C, E = oracles.problem(6, mass=True)
    scipy.io.savemat("own.mat", {"p": A, "q": B, "r": C, "s": E})
    flags = "own.mat --A p --B q --C r --E s --method rksm --inner gmres --rule relax2 --maxiter 90"
    assert command(f"solve {flags} --rtol 1e-10 -o z.h5 --plot z.{plot}") == 0
    with h5py.File("z.h5") as file:
        assert [file.attrs[k] for k in ("method", "inner", "rule")] == ["rksm", "gmres", "relax2"]
        assert oracles.residual(A, B, None, E, file["Z"][()]) <= 1e-10
    assert command(f"reduce {flags} --rtol 1e-9 --tol 1e-3 -o r.npz --plot r.{plot}") == 0
    assert 0 < np.load("r.npz")["error_bound"] <= 1e-3
    assert all(Path(f"{name}.{plot}").stat().st_size for name in "zr")


def test_every_choice_of_a_flag(capsys):
    choices = (
        "auto adi radi rksm eksm dense direct dilu bicgstab gmres minres cg block-minres "
        "scale-free fixed relax1 relax2 theory1 theory2"
    )
    for name in ("solve", "reduce"):
        with pytest.raises(SystemExit):
            command(f"{name} --help")
        offered = capsys.readouterr().out.translate(str.maketrans("{,}", "   ")).split()
        assert set(choices.split()) <= set(offered)


def test_the_exit_status():
    assert command("solve system.mat -o z.h5 --method adi --maxiter 1 --plot z.png") == 1
    assert (Path("z.h5").exists(), Path("z.png").exists()) == (False, True)
    assert command("solve absent.mat -o z.h5") == command("solve system.mat -o system.mat") == 2


def test_the_script_and_the_module():
    assert metadata.entry_points(group="console_scripts")["relyap"].name == "relyap"
    printed = subprocess.check_output([sys.executable, "-m", "relyap", "--version"], text=True)
    assert printed.split() == ["relyap", relyap.__version__]


def test_every_format_of_a_system():
    A, B, _, E = oracles.problem(3, mass=True)
    csr = {key: getattr(A, key) for key in ("data", "indices", "indptr")}
    Path("parts").mkdir()
    for name, M in {"A": A, "B": sp.csr_array(B), "M": E}.items():
        scipy.io.mmwrite(f"{name}25.mtx", M)
        sp.save_npz(f"parts/{name}.npz", M)
    scipy.io.savemat("struct.mat", {"Problem": {"a": A, "b": B}})
    np.savez("csr.npz", B=B, A_shape=A.shape, **{f"A_{key}": v for key, v in csr.items()})
    with h5py.File("csr.h5", "w") as file:
        file.update({"B": B} | {f"A/{key}": v for key, v in csr.items()})
        file["A"].attrs["shape"] = A.shape
    Path("market").mkdir()
    for path in Path().glob("*.mtx"):
        path.rename("market" / path)
    for path in ("market", "parts", "struct.mat", "csr.npz", "csr.h5"):
        system = relyap.read_system(path)
        assert np.allclose(oracles.dense(system.A), A.toarray())
        assert np.allclose(oracles.dense(system.B), B)
        assert (system.E is None) == ("." in path)
