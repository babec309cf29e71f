"""Record what a release offers and writes: python record.py CHECKOUT FOLDER.

CHECKOUT holds the release's files. Its source, not the installed one, writes into FOLDER.
"""

import contextlib
import inspect
import json
import os
import pickle
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

STUDY = """
only: [heat3d, fem3d-are]
keep_factors: true
runs:
  lyapunov: {rksm: [fixed, relax2], eksm: [], adi: [fixed, relax2], auto: [auto]}
  riccati: {rksm: [], radi: [fixed], auto: []}
problems:
  heat3d: {size: 5, parameters: {inputs: 1}, runs: {eksm: [exact], adi: [fixed, relax2]}}
  fem3d-are: {size: 5}
studies:
  decay: {heat3d: {}}
  units: {heat3d: {size: 5}}
  gap: {heat3d: {size: 5}}
  spread: {heat3d: {size: 5}}
unit_exponents: [0, 4]
seeds: 2
"""
# Runs name their host, which is nobody else's business.
ANONYMOUS = "import platform\nplatform.node = lambda: 'host'\n"


def examples(checkout):
    """Return the code blocks of each page."""
    pages = [checkout / "README.md", *sorted((checkout / "docs").glob("*.md"))]
    fenced = re.compile(r"^```(python|sh|yaml)\n(.*?)^```", re.DOTALL | re.MULTILINE)
    return {page.stem: found for page in pages if (found := fenced.findall(page.read_text()))}


def signatures():
    """Return name, kind and default of each argument of each public function and class."""
    import relyap.pymor

    found = {}
    for module in (relyap, relyap.gallery, relyap.relaxation, relyap.pymor):
        for name in module.__all__:
            with contextlib.suppress(TypeError, ValueError):  # A module, or a bare exception.
                arguments = inspect.signature(getattr(module, name)).parameters.values()
                found[f"{module.__name__}.{name}"] = {
                    a.name: f"{a.kind.name} {'' if a.default is a.empty else repr(a.default)}"
                    for a in arguments
                }
    return found


def results():
    """Write the command's outputs and the library's objects into the current folder."""
    import scipy.io

    import relyap
    from relyap import relaxation
    from relyap.cli import main

    s = relyap.gallery.fem3d(5)
    scipy.io.savemat("system.mat", vars(s))
    commands = {"solve": "solve", "lqr": "solve --riccati --trans", "reduce": "reduce --order 3"}
    for name, words in commands.items():
        for suffix in ("h5", "mat", "npz"):
            assert main([*words.split(), "system.mat", "-o", f"{name}.{suffix}"]) == 0
    objects = {
        "system": s,
        "gramian": relyap.solve_lyapunov(s.A, s.B, s.E, method="adi"),
        "lqr": relyap.solve_riccati(s.A, s.B, s.C, s.E, trans=True, method="radi"),
        "model": relyap.balanced_truncation(s.A, s.B, s.C, s.E, order=3),
        "rules": [getattr(relaxation, n)(j_max=7) for n in relaxation.__all__ if n != "Rule"],
        "input error": relyap.InputError("bad"),
    }
    try:
        relyap.solve_lyapunov(s.A, s.B, s.E, method="adi", maxiter=2)
    except relyap.ConvergenceError as error:
        objects["failure"] = error
    Path("objects.pickle").write_bytes(pickle.dumps(objects))


def study(source):
    """Run a small study in the current folder, and keep the workflow with its HDF5 files."""
    Path("mine.yaml").write_text(STUDY)
    with tempfile.TemporaryDirectory() as site:
        Path(site, "sitecustomize.py").write_text(ANONYMOUS)
        command = [sys.executable, "-m", "relyap", "reproduce", ".", "--configfile", "mine.yaml"]
        paths = os.pathsep.join([site, str(source)])
        subprocess.run(command, env=os.environ | {"PYTHONPATH": paths}, check=True)
    for made in (".snakemake", "results/logs", "results/figures"):
        shutil.rmtree(made)
    Path("results/report.html").unlink()


def record(checkout, folder):
    sys.path.insert(0, str(checkout / "src"))
    for name, content in {"examples": examples(checkout), "signatures": signatures()}.items():
        text = json.dumps(content, indent=1, ensure_ascii=False)
        (folder / f"{name}.json").write_text(text + "\n", encoding="utf-8")
    for name, write in {"results": results, "study": lambda: study(checkout / "src")}.items():
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            write()
            shutil.make_archive(str(folder / name), "zip")


if __name__ == "__main__":
    record(*(Path(argument).resolve() for argument in sys.argv[1:]))
